"""Precoders are tuned alike, and a run says when its methods or its statistics mislead."""

import numpy as np
import pytest

from milac_hw import load_setup
from milac_hw.files import load_statistics
from milac_hw.studies import sweep
from support import digital_rzf, milac, milac_json, run_blocks

UNEQUAL = {"training__scheme": "digital", "channel__path_gain_db": [-80, -100, -115, -120]}


def summary(*arguments, **keys):
    return run_blocks(*arguments, **keys)[0].summary()


def own_rzf(channel, noise, power):
    return digital_rzf(channel, noise * channel.shape[1] / power)


@pytest.mark.parametrize("architecture", ["single", "cascade"])
def test_a_users_rzf_that_is_tuned_for_the_rate_has_our_rate_and_cost(architecture):
    keys = {"precoding__architecture": architecture, "precoding__power": "drive"}
    ours = summary("desk", 8, **keys)
    own, by_span = (
        summary("desk", 8, **keys, precoding__method=own_rzf, precoding__tune_for=aim) for aim in ("rate", "auto")
    )
    assert own["sum_rate"] == pytest.approx(ours["sum_rate"], rel=1e-3)
    assert own["tuning_operations"] == pytest.approx(ours["tuning_operations"], rel=0.05)
    assert not any("tune_for" in line for line in own["advice"])
    assert any('precoding.tune_for = "rate"' in line for line in by_span["advice"])


def test_rzf_can_be_tuned_for_its_span():
    by_rate, by_span = (summary("desk", 8, precoding__tune_for=aim) for aim in ("rate", "span"))
    assert by_span["synthesis_error_db"] < by_rate["synthesis_error_db"] - 3


@pytest.mark.parametrize(
    "keys", [{"training__scheme": "digital"}, {"board__cell": "ideal"}, {"board__cell": "lossless"}]
)
def test_rzf_equal_gives_each_beam_the_same_power(keys):
    exact = {"training__estimator": "perfect", "channel__rank_floor": 1e-12, "channel__path_gain_db": [-90, -110]}
    (block,) = run_blocks("desk", **keys, **exact, precoding__method="rzf-equal")[1]
    beams = digital_rzf(block.channel, 2e-11)
    heard = np.abs(block.channel.T @ (beams / np.linalg.norm(beams, axis=0))) ** 2 / 2
    assert block.sinr == pytest.approx(heard.diagonal() / (heard.sum(axis=1) - heard.diagonal() + 1e-11), rel=1e-4)


def test_a_starved_user_draws_advice_and_the_advice_helps():
    plain, equal = (summary("bench", 30, **UNEQUAL, precoding__method=name) for name in ("rzf", "rzf-equal"))
    assert any("user 1 has a strong path" in line for line in plain["advice"])
    assert not any("strong path" in line for line in equal["advice"] + summary("desk", 30)["advice"])
    assert equal["sum_rate"] > 1.3 * plain["sum_rate"]


@pytest.mark.parametrize(
    ("keys", "blocks"),
    [
        ({"training.scheme": "digital", "precoding.method": "wmmse"}, 100),
        ({"training.scheme": "digital"}, 100),
        ({"precoding.power": "drive"}, 40),
    ],
)
def test_counting_the_estimation_error_raises_the_rate(keys, blocks):
    setup = load_setup("bench", keys | {"channel.path_gain_db": [-80, -90, -100, -105]})
    plain, robust = sweep(setup, {"precoding.robust": [False, True]}, blocks=blocks, workers=1).rows
    assert robust["sum_rate"] > 1.03 * plain["sum_rate"]


@pytest.mark.parametrize(
    "keys", [{"twin__angle_offset_deg": 25}, {"twin__path_gain_offset_db": -8}, {"twin__path_gain_offset_db": 8}]
)
def test_statistics_that_do_not_fit_withdraw_the_closed_form(keys):
    found = summary("bench", 40, board__cell="lossless", **keys)
    assert found["nmse_theory_db"] is None
    assert any("no longer fit the statistics" in line for line in found["advice"])


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"training__snr_db": 30},
        {"training__snr_db": -15},
        {"training__statistics": "learned"},
        {"channel__speed_m_per_s": 0.5, "training__snr_db": 20},
    ],
)
def test_statistics_that_fit_draw_no_remark(keys):
    for seed in (1, 2, 3):
        assert summary("bench", 40, seed, board__cell="lossless", **keys)["nmse_theory_db"] is not None


def test_saved_statistics_know_their_array():
    run = "run", "bench", "--set=board.cell=ideal", "--blocks=1"
    milac(*run, "--save-statistics=line.stats")
    assert load_statistics("line.stats").array == (1, 16)
    advice = milac_json(*run, "--set=training.statistics_file=line.stats", "--set=system.array=[4,4]")["advice"]
    assert any("an array of 1×16 antennas" in line for line in advice)


def test_a_plain_run_names_the_key_in_place_of_a_misleading_power():
    printed = milac("run", "--blocks=1").stdout
    assert "Mbit/J" not in printed
    assert "precoding.power" in printed
    assert "Mbit/J" in milac("run", "--blocks=1", "--set=precoding.power=drive").stdout


def test_the_calibrations_error_is_reported_apart_from_the_span_error():
    accuracy_db = milac_json("calibrate", "desk", "--set=twin.line_phase_deg=30", "--out=b.cal")["accuracy_db"]
    found = milac_json("run", "desk", "--set=twin.line_phase_deg=30", "--calibration=b.cal", "--blocks=3")
    assert found["calibration_error_db"] == pytest.approx(-accuracy_db, abs=12)
    assert found["calibration_error_db"] < found["expected_error_db"] - 10
    assert summary("desk")["calibration_error_db"] is None


def test_loss_never_buys_bits_per_joule():
    keys = {"board__cell": "butler", "power__amplifiers": "behind", "precoding__power": "drive"}
    low, high = (summary("desk", 10, **keys, board__selector_loss_db=loss) for loss in (0, 6))
    assert high["power_parts"]["amplifiers_w"] == low["power_parts"]["amplifiers_w"]
    assert high["bits_per_joule"] < low["bits_per_joule"]

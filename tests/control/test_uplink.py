"""Data from the users."""

import numpy as np
import pytest
from scipy.special import erfc

from milac_hw import BaseStation, Design, load_setup, run_setup
from milac_hw.boards import Butler, FrontEnd, TunableBoard
from milac_hw.control import Uplink
from milac_hw.radio import OneRing
from milac_hw.records import open_run
from milac_hw.simulator import Twin
from milac_hw.studies import compare, sweep
from support import milac, virtual_lab

UP = {"uplink.share": 0.4, "uplink.transmit_dbm": 20, "system.antennas": 8, "system.users": 3}
BAND = {"system.subcarriers": 8, "system.symbol_rate_hz": 1e7, "channel.delay_spread_s": 2e-8}
PERFECT = {"training.estimator": "perfect", "channel.rank_floor": 1e-9}


def mmse_rate(channel, transfer, at_antennas):
    heard = transfer.T @ channel * 0.1**0.5
    noise = 1e-11 * (transfer.T @ transfer.conj() if at_antennas else np.eye(len(heard)))
    errors = np.linalg.inv(np.eye(heard.shape[1]) + heard.conj().T @ np.linalg.solve(noise, heard))
    return -np.log2(errors.diagonal().real).sum()


@pytest.mark.parametrize("noise", ["antennas", "receivers"])
@pytest.mark.parametrize("band", [{}, BAND])
@pytest.mark.parametrize("keys", [{"training.scheme": "digital"}, {"system.chains": 4}, {"board.cell": "butler"}])
def test_the_rate_is_that_of_linear_mmse_behind_the_front_end(keys, band, noise):
    for block in run_setup(
        load_setup("desk", UP | PERFECT | keys | band | {"system.uplink_noise": noise}), blocks=2
    ).blocks:
        each = zip(block.channel.reshape(-1, 8, 3), block.response.reshape(-1, *block.response.shape[-2:]), strict=True)
        assert block.uplink_sum_rate == pytest.approx(
            np.mean([mmse_rate(*own, noise == "antennas") for own in each]), rel=2e-3
        )
        assert block.uplink_measured_sum_rate == pytest.approx(block.uplink_sum_rate, rel=0.08)


@pytest.mark.parametrize("band", [{}, BAND])
@pytest.mark.parametrize(
    "keys",
    [
        {"board.cell": "ideal"},
        {"board.cell": "ideal", "precoding.architecture": "cascade"},
        {"precoding.architecture": "cascade"},
        {"board.cell": "ideal", "training.tracking_share": 0.5, "channel.rank_floor": 0.1},
    ],
)
def test_a_board_whose_precoder_cannot_listen_is_set_for_the_uplink(keys, band):
    digital, own = (
        run_setup(load_setup("desk", UP | PERFECT | band | more), blocks=4)
        for more in ({"training.scheme": "digital"}, keys)
    )
    assert 0.88 * digital.uplink_sum_rate < own.uplink_sum_rate < 1.001 * digital.uplink_sum_rate
    assert own.measured_sum_rate == pytest.approx(own.sum_rate, rel=0.08)


def test_the_bit_errors_are_those_of_theory():
    keys = UP | {
        "system.users": 1,
        "uplink.transmit_dbm": 10,
        "downlink.modulation": "qpsk",
        "downlink.sounding_symbols": 4000,
    }
    result = run_setup(load_setup("desk", keys | {"downlink.data_symbols": 20_000}), blocks=12)
    sinrs = np.array([block.uplink_sinr for block in result.blocks])
    assert result.uplink_bit_error_rate == pytest.approx(erfc(np.sqrt(sinrs / 2)).mean() / 2, rel=0.05)
    assert result.uplink_evm == pytest.approx(np.sqrt((1 / sinrs).mean()), rel=0.05)


def test_the_uplink_takes_its_share_of_the_time_and_leaves_the_downlinks_rate():
    down, both = (run_setup(load_setup("desk", UP | {"uplink.share": own}), blocks=3) for own in (0, 0.4))
    assert down.uplink_sum_rate is None
    assert both.sum_rate == down.sum_rate
    assert both.effective_sum_rate == pytest.approx(0.6 * down.effective_sum_rate)
    assert both.uplink_effective_sum_rate / both.uplink_sum_rate == pytest.approx(0.4 * down.data_share)
    assert both.power_parts["amplifiers_w"] < 0.61 * down.power_parts["amplifiers_w"]
    only_up = run_setup(load_setup("desk", UP | {"uplink.share": 1}), blocks=3)
    assert (only_up.effective_sum_rate, only_up.uplink_sum_rate) == (0, pytest.approx(both.uplink_sum_rate))


def test_on_the_clock_the_uplink_ages_and_a_board_pays_for_switching_to_it():
    keys = UP | {"board.cell": "ideal", "timing.clock": "modelled", "training.snr_db": 20, "uplink.transmit_dbm": 40}
    slow, fast = (run_setup(load_setup("desk", keys | {"channel.speed_m_per_s": own}), blocks=10) for own in (0.1, 30))
    assert fast.uplink_sum_rate < 0.6 * slow.uplink_sum_rate
    assert slow.uplink_share == pytest.approx(slow.data_share * 0.4 / 0.6 - 20 / 1500)


def test_a_renewed_matrix_keeps_a_held_board_listening():
    keys = UP | {
        "board.cell": "lossless",
        "precoding.hold_blocks": 8,
        "channel.speed_m_per_s": 40,
        "training.snr_db": 20,
    }
    stale, renewed = (
        run_setup(load_setup("desk", keys | {"precoding.renew_digital": own}), blocks=16) for own in (False, True)
    )
    assert renewed.uplink_sum_rate > 1.3 * stale.uplink_sum_rate


def test_calibrated_chains_are_undone_before_detection():
    keys = [f"--set={name}={own}" for name, own in {"twin.chain_phase_deg": 180, "twin.chain_gain_db": 2}.items()]
    milac("calibrate", "desk", *keys, "--out=b.cal")
    up = {"uplink.share": 0.5, "uplink.transmit_dbm": 25, "training.snr_db": 25}
    found = run_setup(
        load_setup(load_setup("desk", [own[6:] for own in keys]), up | {"board.calibration": "b.cal"}), blocks=5
    )
    assert found.uplink_sum_rate == pytest.approx(run_setup(load_setup("desk", up), blocks=5).uplink_sum_rate, rel=0.05)
    assert found.uplink_measured_sum_rate == pytest.approx(found.uplink_sum_rate, rel=0.05)


def test_objects_files_and_studies_have_it():
    channel = OneRing(antennas=8, users=2, spacing=0.5)
    design = Design(FrontEnd([TunableBoard(2, 4), Butler(4, 8)]), channel.statistics, uplink=Uplink(share=0.5))
    result = BaseStation(design, Twin(design, channel)).run(3, out="r.milac")
    with open_run("r.milac") as run:
        assert run.summary() | {"out": "r.milac"} == result.summary()
        assert run.to_dataframe()["uplink_sum_rate"].mean() == pytest.approx(result.uplink_sum_rate)
    rows = sweep(design, {"uplink.share": [0, 0.5]}, channel=channel, blocks=3, workers=1).rows
    assert "uplink_sum_rate" not in rows[0]
    assert (rows[1]["uplink_sum_rate"], rows[1]["bits_per_joule"]) == pytest.approx(
        (result.uplink_sum_rate, result.bits_per_joule)
    )
    found = compare({"mine": design}, channel=channel, designs=["digital"], blocks=3, drops=2, workers=1)
    assert any(line.startswith("Uplink rate: it loses to digital") for line in found.verdict())


@pytest.mark.parametrize(
    "keys", [["emulator.signals=passband"], ["emulator.signals=analyzer", "emulator.board=controller"]]
)
def test_a_lab_gives_the_twins_uplink(keys):
    keys = [
        *keys,
        "uplink.share=0.5",
        "uplink.transmit_dbm=25",
        "training.snr_db=20",
        "downlink.modulation=qpsk",
        "downlink.data_symbols=200",
    ]
    with virtual_lab("desk", *keys, "channel.path_gain_db=-90") as (lab, bench):
        found = BaseStation(lab.setup, bench).run(3, out="r.milac")
    due = run_setup(load_setup("desk", [*keys, "channel.path_gain_db=-90"]), blocks=3)
    assert found.uplink_sum_rate == pytest.approx(due.uplink_sum_rate, rel=0.1)
    assert found.uplink_evm == pytest.approx(due.uplink_evm, rel=0.25)

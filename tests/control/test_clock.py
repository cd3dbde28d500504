"""The clocks, against timelines worked out by hand and closed forms."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.special import j0

from milac_hw import BaseStation, InstrumentError, load_setup, open_bench, run_setup
from milac_hw.drivers import diagnose
from milac_hw.records import open_run, replay
from milac_hw.studies import sweep
from support import milac, milac_json, run_blocks, virtual_lab

# desk: 2 frames of 2 symbols, and 21 cells of 12 bits. A block is 1,500 symbols of 1 µs.
MODELLED = {"timing__clock": "modelled", "timing__operations_per_s": 1e18}
STILL = MODELLED | {"channel__speed_m_per_s": 0}


def test_the_latency_is_the_sum_of_its_modelled_parts():
    keys = {"timing__operations_per_s": 2e9, "timing__link_bits_per_s": 3e6, "timing__extra_delay_s": 1e-4}
    station, blocks = run_blocks("desk", 3, **MODELLED | keys)
    counts, summary = station.plan.operations, station.summary()
    for block in blocks:
        host_s = (counts.estimation + counts.beamforming + counts.normalisation + block.tuning_operations) / 2e9
        parts = {"host_s": host_s, "link_s": 21 * 12 / 3e6, "settling_s": 1e-5, "extra_delay_s": 1e-4}
        assert block.latency_parts == pytest.approx(parts)
    assert summary["latency_s"] == pytest.approx(np.mean([block.latency_s for block in blocks]))
    assert summary["latency_s"] == pytest.approx(sum(summary["latency_parts"].values()))


@pytest.mark.parametrize(
    ("keys", "switches", "lost_symbols"),
    [
        # To each frame, back to the old precoder, and on to the new one.
        ({"timing__extra_delay_s": 3e-4}, 4, 4 + 4 * 50),
        # The new one is ready 2.52 µs after the last pilot, so the board waits for it.
        ({}, 3, 4 + 3 * 50 + 2.52),
        ({"precoding__renew_digital": True}, 3, 6 + 3 * 50 + 2.52),
        # A setting from an earlier block is loaded in place of the switch back.
        ({"precoding__renew_digital": True, "timing__extra_delay_s": 2e-3}, 3, 6 + 3 * 50),
        # Training leaves a cascade's precoder as it is.
        ({"precoding__architecture": "cascade", "timing__extra_delay_s": 3e-4}, 3, 4 + 3 * 50),
        ({"training__scheme": "digital"}, 0, 2),
    ],
)
def test_each_switch_takes_its_settling_time_out_of_the_block(keys, switches, lost_symbols):
    block = run_blocks("desk", 4, **STILL | keys, board__settling_s=5e-5)[1][-1]
    assert block.switches == switches
    assert block.effective_sum_rate == pytest.approx(block.sum_rate * (1 - lost_symbols / 1500))


def test_a_board_that_settles_for_longer_than_a_block_sends_only_while_it_is_held():
    station, blocks = run_blocks("desk", 8, **STILL, board__settling_s=1e-3)
    assert not any(block.effective_sum_rate for block in blocks)
    assert any("leave only 0% of the time" in advice for advice in station.summary()["advice"])
    blocks = run_blocks("desk", 20, **STILL, board__settling_s=1e-3, precoding__hold_blocks=10)[1]
    assert sum(block.data_share for block in blocks[10:]) == pytest.approx(10 - 3006.52 / 1500)


@pytest.mark.parametrize(
    ("keys", "period"),
    [
        ({"timing__link_bits_per_s": 252 / 3.2e-3}, 3),
        ({"timing__link_bits_per_s": 252 / 1.4e-3}, 1),
        ({"timing__extra_delay_s": 3.2e-3}, 1),
        ({"precoding__hold_blocks": 4, "timing__clock": "ideal"}, 4),
    ],
)
def test_a_slow_link_skips_blocks_and_a_pure_delay_does_not(keys, period):
    blocks = run_blocks("desk", 9, **STILL | keys)[1]
    assert [block.index for block in blocks if len(block.captures)] == list(range(0, 9, period))
    assert [block.index for block in blocks if block.tuning_operations] == list(range(0, 9, period))
    assert all(block.data_share == 1 for block in blocks if not block.switches)


def test_a_delayed_precoder_is_an_earlier_blocks_and_a_slow_host_skips():
    prompt = run_blocks("desk", 7, **MODELLED)[1]
    late = run_blocks("desk", 7, **MODELLED, timing__extra_delay_s=3.3e-3)[1]
    for block in range(2, 7):
        np.testing.assert_array_equal(late[block].configuration, prompt[block - 2].configuration)
    station, _ = run_blocks("paper", 9, timing__clock="modelled", training__scheme="digital")
    slow = station.summary()["latency_s"] * 1e10 / 4e-3
    station, _ = run_blocks("paper", 9, **MODELLED | {"timing__operations_per_s": slow}, training__scheme="digital")
    assert station.summary()["precoders"] == 3


@pytest.mark.parametrize("delay_s", [0, 4e-3])
def test_an_aged_beam_has_the_gain_that_j0_predicts(delay_s):
    """For one user and a perfect estimate, |hᴴ·w|² has the mean ρ²·M + 1 − ρ². A low rate is linear in it."""
    keys = {"system.antennas": 32, "system.users": 1, "channel.model": "iid", "channel.path_gain_db": -150}
    keys |= {"training.scheme": "digital", "training.estimator": "perfect", "channel.speed_m_per_s": 15}
    setup = load_setup("paper", keys | {"timing.clock": "modelled", "timing.extra_delay_s": delay_s})
    rates = run_setup(setup, blocks=400).to_dataframe()["sum_rate"][4:]
    squared = j0(2 * np.pi * 15 / 0.2998 * (delay_s + np.linspace(0, 1.5e-3, 50))) ** 2
    assert rates.mean() * np.log(2) / 1e-4 == pytest.approx((squared * 31 + 1).mean(), rel=0.05)


def test_time_costs_nothing_on_the_ideal_clock_and_the_run_says_what_would_not_fit():
    usual = run_blocks("desk", 2)[0].summary()
    slow = run_blocks("desk", 2, board__settling_s=1, timing__operations_per_s=1e6, timing__extra_delay_s=1)[
        0
    ].summary()
    assert (slow["effective_sum_rate"], slow["latency_s"]) == (usual["effective_sum_rate"], 0)
    (advice,) = [own["text"] for own in slow["remarks"] if own["code"] == "too-slow"]
    assert "3 switches would settle for 3 s and tuning would take" in advice


@pytest.mark.parametrize(
    "keys", [{}, {"precoding__power": "drive"}, {"board__cell": "ideal"}, {"precoding__architecture": "cascade"}]
)
def test_two_speeds_keep_most_of_what_an_old_precoder_loses(keys):
    keys = {"board__cell": "lossless", "training__snr_db": 20, "channel__speed_m_per_s": 10} | keys | MODELLED
    keys |= {"timing__link_bits_per_s": 1e12, "system__transmit_dbm": 40}
    fresh, old, renewed = (
        run_blocks("bench", 40, **keys, **more)[0].summary()["sum_rate"]
        for more in ({}, {"precoding__hold_blocks": 4}, {"precoding__hold_blocks": 4, "precoding__renew_digital": True})
    )
    assert fresh - renewed < (fresh - old) / 2


def test_a_block_that_fails_leaves_the_timeline_as_it_was(monkeypatch):
    keys = {"timing.clock": "modelled", "timing.extra_delay_s": 2e-3, "precoding.renew_digital": True}
    expected = run_setup(setup := load_setup("desk", keys), blocks=5).to_dataframe()["effective_sum_rate"]

    def fail():
        raise InstrumentError("lost")

    with open_bench(setup) as bench:
        station, rates = BaseStation(setup, bench), []
        for _ in range(5):
            with monkeypatch.context() as patch:
                patch.setattr(bench.downlink_receiver, "fetch", fail)
                with pytest.raises(InstrumentError):
                    station.run_block()
            rates.append(station.run_block().effective_sum_rate)
    assert rates == pytest.approx(list(expected))


def test_a_run_with_skipped_blocks_is_recorded_exported_replayed_and_reported():
    keys = ["timing.clock=modelled", "timing.link_bits_per_s=1e5", "channel.speed_m_per_s=3"]
    printed = milac_json("run", "desk", "--blocks", 5, "--out", "slow.milac", *(f"--set={key}" for key in keys))
    with open_run("slow.milac") as run:
        assert run.summary() == {name: value for name, value in printed.items() if name != "out"}
        assert (len(again := replay(run, "mmse").estimates), again[1].tolist()) == (3, run[2].estimate.tolist())
        captures = run[4].captures
    for suffix in ("npz", "csv"):
        milac("export", "slow.milac", "--out", f"slow.{suffix}")
    with np.load("slow.npz") as arrays:
        assert np.isnan(arrays["latency_link_s"]).tolist() == [False, True, False, True, False]
        np.testing.assert_array_equal(arrays["captures"][4], captures)
    rows = list(csv.DictReader(Path("slow.csv").read_text().splitlines()))
    assert [row["latency_link_s"] for row in rows[:2]] == ["0.00252", ""]
    milac("report", "slow.milac", "--out", "slow.html")
    assert "link 2.52 ms" in Path("slow.html").read_text("utf-8")


def test_a_sweep_shows_the_latency_and_trusts_only_independent_blocks():
    setup = load_setup("desk", {"board.cell": "lossless", "timing.link_bits_per_s": 1e6, "timing.extra_delay_s": 1e-3})
    grid = {"timing.clock": ["ideal", "modelled"], "channel.speed_m_per_s": [1, 100]}
    result = sweep(setup, grid, blocks=20, workers=1)
    assert [row["latency_extra_delay_s"] for row in result.rows] == pytest.approx([0, 0, 1e-3, 1e-3])
    assert [row["sum_rate_ci"] is None for row in result.rows] == [True, False, True, False]
    assert result.rows[3]["nmse_db"] is not None
    assert "latency (s)" in result.table()[0]


def test_the_measured_clock_and_doctor_time_a_bench_over_visa():
    """A board's driver waits while the cells settle, so that time is the least that can be measured."""
    keys = ["board.settling_s=0.004", "system.coherence_symbols=1000000", "precoding.renew_digital=true"]
    with virtual_lab("desk", *keys, "timing.clock=measured", "training.snr_db=20") as (lab, bench):
        station = BaseStation(lab.setup, bench, forecasts=False)
        block = station.run_block()
    assert block.latency_parts["settling_s"] > 0.004
    assert min(block.latency_parts["host_s"], block.latency_parts["link_s"]) > 0
    assert (block.renewal_frames, block.switches) == (1, 3)
    assert block.sum_rate > 0.8 * run_blocks("desk", training__snr_db=20)[1][0].sum_rate
    timing = diagnose(load_setup("desk", keys))[-1]
    figures = timing.figures
    assert figures["age_s"] > 0.504
    assert j0(2 * np.pi * figures["speed_m_per_s"] * figures["age_s"] / 0.2998) == pytest.approx(0.95, abs=1e-3)
    assert "The users may move at up to" in timing.detail

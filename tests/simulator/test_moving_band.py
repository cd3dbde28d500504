"""Doppler's interference between subcarriers, data through old precoders, and bands with a long delay spread."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc, j0

from milac_hw import BaseStation, Design, load_setup, make_plan, run_setup
from milac_hw.control import ModelledClock
from milac_hw.radio import Uncorrelated
from milac_hw.radio._propagation import Drift, over_a_symbol
from milac_hw.simulator import Twin
from support import gaussian, relative

BAND = {"frequency_hz": 3.5e9, "subcarriers": 64, "symbol_rate_hz": 9.6e5, "coherence_symbols": 2070}


@pytest.mark.parametrize("speed", [30, 83.3, 400])
def test_the_interference_between_subcarriers_is_clarkes(speed):
    channel = Uncorrelated(antennas=4, users=1, speed_m_per_s=speed, path_gain_db=-60, delay_spread_s=5e-7)
    twin = Twin(Design(None, channel.statistics, **BAND), channel)
    drive, useful, leaked = gaussian(1, 64, 4, 1), 0, 0
    for block in range(0, 3000, 10):
        twin.channel_emulator.set_block(block)
        twin.channel_emulator.set_time(1e-3)
        own, others = (np.abs(twin.probe.downlink(drive)[0]) ** 2).sum(axis=(0, 1))
        useful, leaked = useful + own, leaked + others
    turns = speed * 3.5e9 / 299_792_458 / 15e3
    kept = quad(lambda x: 2 * (1 - x) * j0(2 * np.pi * turns * x), 0, 1)[0]
    assert leaked / (useful + leaked) == pytest.approx(1 - kept, rel=0.1)


def test_drift_is_a_channel_that_changes_from_sample_to_sample():
    count, parts, speeds = 16, gaussian(1, 3, 16, 2, 3), np.array([0.1, -0.07, 0.02])

    def at(time):
        return np.tensordot(np.exp(2j * np.pi * speeds * time), parts, 1)

    symbols, tones = (
        gaussian(2, count, 3, 1),
        np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(count) - 8) / count),
    )
    samples = np.array([np.tensordot(tones[n], at((n + 0.5) / count) @ symbols, 1) for n in range(count)])
    mean, *changes = over_a_symbol(at, 0, 1, 5)
    due = np.tensordot(tones.conj().T, samples, 1) / count - mean @ symbols
    assert relative(Drift(np.array(changes)).added(symbols), due) < 0.02


def test_the_users_measure_that_interference_too():
    channel = Uncorrelated(antennas=4, users=1, speed_m_per_s=83.3, path_gain_db=-60)
    design = Design(
        None, channel.statistics, estimator="perfect", clock=ModelledClock(), **BAND | {"coherence_symbols": 207}
    )
    result = BaseStation(design, Twin(design, channel)).run(60)
    at_rest = BaseStation(design, Twin(design, channel.replace(speed_m_per_s=0))).run(5)
    assert 7 < result.sum_rate < 10.5 < 16 < at_rest.sum_rate
    assert result.measured_sum_rate == pytest.approx(result.sum_rate, abs=0.6)


def test_the_bit_errors_count_the_data_that_left_through_an_old_precoder():
    keys = {"training.scheme": "digital", "channel.model": "iid", "training.snr_db": 60, "system.transmit_dbm": 80}
    keys |= {"channel.path_gain_db": -90, "downlink.modulation": "qpsk", "timing.clock": "modelled"}
    result = run_setup(
        load_setup("desk", keys | {"timing.operations_per_s": 1e20, "timing.extra_delay_s": 5e-4}), blocks=300
    )
    due = []
    for old, new in zip(result.blocks, result.blocks[1:], strict=False):
        heard = new.channel.T @ old.drive
        leaks = heard[[0, 1], [1, 0]] / heard.diagonal()
        # The other user's four symbols move each part of this one's.
        moved = 1 + np.outer(leaks, [1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]).real
        due.append([erfc(1e9 * moved).mean() / 2, (np.abs(leaks) ** 2).mean()])
    found = [[block.bit_error_rate, block.evm**2] for block in result.blocks[1:]]
    assert np.mean(found, axis=0)[0] == pytest.approx(500 / 1498 * np.mean(due, axis=0)[0], rel=0.03)
    np.testing.assert_allclose(np.array(found)[:, 1], 500 / 1498 * np.array(due)[:, 1], rtol=0.02)
    assert {block.constellation.shape for block in result.blocks} == {(2, 128)}


WIDE = {"system.subcarriers": 512, "system.symbol_rate_hz": 3e7, "system.coherence_symbols": 20_000}
WIDE |= {"channel.delay_spread_s": 5e-7, "channel.path_gain_db": -90, "training.snr_db": 10}


@pytest.mark.parametrize(
    "keys", [{"training.scheme": "digital"}, {"board.cell": "lossless", "precoding.renew_digital": True}]
)
def test_a_band_in_stretches_is_estimated_nearly_as_well_as_a_whole_one(keys, monkeypatch):
    setup = load_setup("desk", WIDE | keys)
    in_stretches = run_setup(setup, blocks=6)
    assert len(make_plan(setup)._stretches) > 8
    assert in_stretches.nmse_db == pytest.approx(in_stretches.nmse_theory_db, abs=0.7)
    monkeypatch.setattr("milac_hw.radio._band_estimation._MOST_MODES", 512)
    whole = run_setup(setup, blocks=6)
    assert 0 < in_stretches.nmse_theory_db - whole.nmse_theory_db < 0.4
    assert in_stretches.sum_rate == pytest.approx(whole.sum_rate, rel=0.01)
    assert in_stretches.operations["estimation"] < whole.operations["estimation"] / 3


def test_a_long_delay_spread_is_learned_and_trained_for():
    keys = {"board.cell": "lossless", "training.statistics": "learned", "training.repeats": "auto"}
    learned = run_setup(load_setup("desk", WIDE | keys | {"precoding.power": "drive"}), blocks=3)
    assert learned.nmse_db < -14

"""Renewal, the one-pass tuner and the clock on a band, each against a figure that does not pass through it."""

import numpy as np
import pytest

from milac_hw import BaseStation, load_setup, open_bench
from support import band

ONE_PASS = {"precoding.tuning": "direct", "precoding.tuner_draws": 8}
CLEAR = {"training.snr_db": 30}


def blocks_of(name, keys, count=6):
    with open_bench(setup := load_setup(name, keys)) as bench:
        station = BaseStation(setup, bench, forecasts=False)
        return [station.run_block() for _ in range(count)]


def mean_rate(name, keys, count=6):
    return np.mean([block.sum_rate for block in blocks_of(name, keys, count)])


def test_renewal_on_a_band_keeps_the_rate_of_a_good_estimate_and_mends_a_wrong_model():
    keys, renewed = band(8, 2e7) | CLEAR, {"precoding.renew_digital": True}
    assert mean_rate("desk", keys | renewed) == pytest.approx(mean_rate("desk", keys), rel=0.03)
    keys |= {"twin.line_phase_deg": 180}
    assert mean_rate("desk", keys | renewed) > 1.1 * mean_rate("desk", keys)


def test_one_pass_on_a_flat_band_sets_the_board_as_well_as_on_one_carrier():
    """Without delay spread, every subcarrier has the same channel."""
    on_band = blocks_of("bench", band(4, 1e5, 0.0) | ONE_PASS | CLEAR | {"channel.angles_deg": [-50, -10]})
    for block in on_band:
        beams = np.linalg.qr(block.transfer[0])[0]
        assert np.linalg.norm(beams.T @ block.channel[0]) ** 2 > 0.6 * np.linalg.norm(block.channel[0]) ** 2


def test_the_search_sets_the_board_for_each_subcarriers_own_channel():
    """On a band this wide the board differs much between the edges, so a setting for the mirrored band is worse."""
    keys = band(8, 2.4e8, 4e-9) | CLEAR | {"precoding.power": "drive", "system.transmit_dbm": 20}
    leads = []
    for block in blocks_of("bench", keys):
        passed = [np.abs(block.transfer.mT @ own) ** 2 for own in (block.channel, block.channel[::-1])]
        leads.append(np.log(passed[0].sum() / passed[1].sum()))
    assert np.mean(leads) > 0.1


def test_a_renewed_matrix_arrives_only_once_the_host_has_found_it():
    """The boards are wrong, so all data before the renewed matrix is poor. A slow host sends more of that."""
    keys = {"timing.clock": "modelled", "precoding.renew_digital": True, "precoding.hold_blocks": 1000} | CLEAR
    rates = {
        speed: np.mean([own.sum_rate for own in blocks_of("desk", keys | {"timing.operations_per_s": speed})[1:]])
        for speed in (1e15, 4e6)
    }
    assert rates[4e6] < 0.85 * rates[1e15]

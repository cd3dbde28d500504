"""Repeated pilots, and where the uplink's noise arises."""

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, load_setup, make_plan
from milac_hw.records import open_run, replay
from milac_hw.studies import sweep
from support import milac, run_blocks, virtual_lab

LS = {"training__estimator": "ls", "channel__rank_floor": 1e-9}


def error_per_entry(blocks, path_gains):
    """The mean squared error of an entry of Ĥ, over its user's path gain, if all users' gains are equal."""
    return np.mean([block.error_energy for block in blocks]) / blocks[0].channel.size / path_gains[0]


@pytest.mark.parametrize(
    "keys", [{"training__scheme": "digital"}, {"board__cell": "ideal"}, {"board__cell": "lossless"}]
)
def test_repeats_divide_the_noise_of_least_squares(keys):
    station, blocks = run_blocks("desk", 150, **LS, **keys, training__repeats=5, channel__path_gain_db=-95)
    assert error_per_entry(blocks, station.plan.path_gains) == pytest.approx(1 / 5, rel=0.15)
    assert blocks[0].effective_sum_rate == pytest.approx(blocks[0].sum_rate * (1 - station.plan.frames * 10 / 1500))


@pytest.mark.parametrize("emulator", [(), ("emulator.signals=analyzer",)])
def test_instruments_send_the_repeats(emulator):
    keys = "training.estimator=ls", "training.repeats=16", "channel.path_gain_db=-95", "channel.rank_floor=1e-9"
    with virtual_lab("desk", "board.cell=lossless", *keys, *emulator) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        estimates = [station.plan.subspace.basis @ station.run_block().estimate for _ in range(8)]
    channels = [block.channel for block in run_blocks(load_setup("desk", ["board.cell=lossless", *keys]), 8)[1]]
    assert np.mean(np.abs(np.subtract(estimates, channels)) ** 2) / 10**-9.5 == pytest.approx(1 / 16, rel=0.5)


@pytest.mark.parametrize(
    ("keys", "lengths"), [({"training.scheme": "digital"}, [1, 12, 24, 48]), ({"training.snr_db": 15}, [1, 2, 4, 8])]
)
def test_auto_is_within_two_percent_of_the_best_length(keys, lengths):
    setup = load_setup("bench", {"board.cell": "ideal"} | keys)
    *fixed, auto = sweep(setup, {"training.repeats": [*lengths, "auto"]}, blocks=300, workers=1).rows
    assert auto["effective_sum_rate"] > 0.98 * max(row["effective_sum_rate"] for row in fixed)


def test_a_run_with_repeats_is_replayed():
    milac("run", "desk", "--set=training.repeats=auto", "--blocks=2", "--out=r.milac")
    with open_run("r.milac") as run:
        assert run.plan.repeats > 1
        assert replay(run, "mmse").change_db < -200


@pytest.mark.parametrize("repeats", [0, 2.5, "often", 400])
def test_bad_repeats_are_refused(repeats):
    with pytest.raises(InputError, match=r"training\.repeats"):
        make_plan(load_setup("desk", {"training.repeats": repeats}))


@pytest.mark.parametrize(("place", "expected"), [("antennas", 1), ("receivers", 100), ("lnas", 2)])
def test_a_networks_loss_costs_what_friis_says(place, expected):
    """Behind 20 dB of gain, a loss of 20 dB and a receiver add (100·2 − 1)/100 to a noise factor of 2."""
    keys = {"board__cell": "butler", "board__splitter_loss_db": 0, "board__selector_loss_db": 20}
    station, blocks = run_blocks("desk", 150, **LS, **keys, system__uplink_noise=place, channel__path_gain_db=-95)
    assert error_per_entry(blocks, station.plan.path_gains) == pytest.approx(expected, rel=0.15)

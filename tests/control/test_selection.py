"""More users than RF chains."""

import itertools

import numpy as np
import pytest

from milac_hw import BaseStation, Design, MilacError, load_setup, run_setup
from milac_hw.boards import Butler, FrontEnd, TunableBoard
from milac_hw.control._selection import greedy_users
from milac_hw.radio import OneRing, RegularisedZeroForcing
from milac_hw.records import open_run, replay, write_report
from milac_hw.simulator import Twin
from support import gaussian, virtual_lab

MANY = {"system.antennas": 8, "system.users": 6, "system.chains": 2, "training.snr_db": 15}
UNEQUAL = MANY | {"board.cell": "lossless", "channel.path_gain_db": [-85, -85, -85, -105, -105, -105]}


def rzf_rate(channel, noise):
    beams = channel.conj() @ np.linalg.inv(
        channel.T @ channel.conj() + noise * channel.shape[1] * np.eye(channel.shape[1])
    )
    heard = np.abs(channel.T @ beams / np.linalg.norm(beams)) ** 2
    return np.log2(1 + heard.diagonal() / (heard.sum(axis=1) - heard.diagonal() + noise)).sum()


@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_the_greedy_rule_is_near_an_exhaustive_search(noise):
    shares = []
    for channel in gaussian(1, 60, 4, 7) * np.linspace(0.5, 1.5, 7):
        chosen = greedy_users((channel.T @ channel.conj())[None], np.ones(7), 3, RegularisedZeroForcing(), noise, 1.0)
        sets = [list(own) for size in (1, 2, 3) for own in itertools.combinations(range(7), size)]
        shares.append(rzf_rate(channel[:, chosen], noise) / max(rzf_rate(channel[:, own], noise) for own in sets))
    assert np.mean(shares) > 0.97
    assert np.mean(np.isclose(shares, 1)) > 0.5


def rates_of(rule, blocks=90, **keys):
    result = run_setup(load_setup("desk", UNEQUAL | {"precoding.user_selection": rule} | keys), blocks=blocks)
    return np.log2(1 + np.array([block.sinr for block in result.blocks]))


def test_each_rule_does_what_it_is_for():
    greedy, fair, in_turn = (rates_of(rule) for rule in ("greedy", "fair", "round-robin"))
    assert ((in_turn > 0).sum(axis=0) == 30).all()
    assert all(((own > 0).sum(axis=1) <= 2).all() for own in (greedy, fair, in_turn))
    assert greedy.sum() > fair.sum() > in_turn.sum()
    assert (
        np.log(fair.mean(axis=0)).sum() > np.log(in_turn.mean(axis=0)).sum() > np.log(greedy.mean(axis=0) + 1e-3).sum()
    )


def test_a_held_precoder_starves_nobody():
    rates = rates_of("round-robin", 18, **{"precoding.hold_blocks": 3, "channel.speed_m_per_s": 1})
    assert ((rates > 0).sum(axis=0) == 6).all()


def test_the_served_users_get_what_they_would_get_alone():
    keys = UNEQUAL | {"board.cell": "ideal", "precoding.architecture": "cascade", "training.estimator": "perfect"}
    for block in run_setup(load_setup("desk", keys | {"channel.rank_floor": 1e-9}), blocks=8).blocks:
        assert block.sum_rate == pytest.approx(rzf_rate(block.channel[:, block.users], 1e-11), rel=1e-3)
        assert not np.delete(block.sinr, block.users).any()
        assert not np.delete(block.measured_sinr, block.users).any()


BAND = {"system.subcarriers": 8, "system.symbol_rate_hz": 1e7}
TIMED = {"timing.clock": "modelled", "channel.speed_m_per_s": 5, "precoding.renew_digital": True}


@pytest.mark.parametrize("more", [{}, BAND | TIMED | {"training.repeats": "auto", "precoding.robust": True}])
@pytest.mark.parametrize(
    "keys",
    [
        {"board.cell": "ideal"},
        {"board.cell": "butler", "precoding.tune_for": "rate"},
        {"board.cell": "phase-shifter", "precoding.method": "zf"},
        {"precoding.architecture": "cascade", "precoding.method": "wmmse"},
        {"precoding.tuning": "direct", "precoding.tuner_draws": 8, "precoding.power": "drive"},
        {"training.scheme": "digital", "system.antennas": 2, "system.chains": None},
        {"training.statistics": "learned", "uplink.share": 0.3},
    ],
)
@pytest.mark.usefixtures("blank_figures")
def test_every_front_end_serves_some_and_records_it(keys, more):
    result = run_setup(
        load_setup("desk", MANY | keys | more | {"downlink.modulation": "qpsk"}), blocks=4, out="r.milac"
    )
    assert result.sum_rate > 3
    assert result.measured_sum_rate == pytest.approx(result.sum_rate, rel=0.15)
    assert result.bit_error_rate < 0.2
    with open_run("r.milac") as run:
        assert all(np.flatnonzero(block.sinr).tolist() == block.users.tolist() for block in run if not more)
        assert run.summary() | {"out": "r.milac"} == result.summary()
        assert replay(run).sum_rate > 3
    if "uplink.share" in keys:
        write_report("r.milac", "r.html")


def test_a_rule_of_your_own_and_a_precoder_that_is_told_whom_it_serves():
    channel, told = OneRing(antennas=8, users=5, spacing=0.5), []

    def neediest(estimate, mean_rates, most, context):
        assert (estimate.shape, most) == ((8, 5), 2)
        return np.argsort(mean_rates)[: 1 + context.block % 2]

    def matched(estimate, _noise_w, _transmit_w, context):
        told.append(context.users)
        return estimate.conj()

    design = Design(
        FrontEnd([TunableBoard(2, 4), Butler(4, 8)]), channel.statistics, user_selection=neediest, precoder=matched
    )
    result = BaseStation(design, Twin(design, channel)).run(3, out="r.milac")
    assert [block.users.tolist() for block in result.blocks] == [[0], [1, 2], [3]]
    assert list(dict.fromkeys(told)) == [(0,), (1, 2), (3,)]
    assert "neediest is not counted" in repr(result)


@pytest.mark.parametrize(
    ("found", "message"),
    [
        ([0, 1, 2], "chose 3 users, but 2 RF chains"),
        ([], "chose 0"),
        ([1, 1], "different whole"),
        ([0, 6], "from 0 to 5"),
        ([0.5], "whole"),
        (3, "not a list"),
    ],
)
def test_a_bad_choice_is_refused_by_name(found, message):
    def mine(*_):
        return found

    with pytest.raises(MilacError, match=f"mine.*{message}"):
        rates_of(mine, 1)


def test_a_lab_serves_the_same_users_as_the_twin():
    keys = [
        "system.users=4",
        "system.chains=2",
        "precoding.user_selection=round-robin",
        "training.snr_db=20",
        "twin.seed=1",
    ]
    with virtual_lab("desk", *keys) as (lab, bench):
        found = BaseStation(lab.setup, bench).run(2, out="r.milac")
    due = run_setup(load_setup("desk", keys), blocks=2)
    assert [block.users.tolist() for block in found.blocks] == [[0, 1], [2, 3]]
    assert found.sum_rate == pytest.approx(due.sum_rate, rel=0.1)

"""Stages of different kinds in cascade. scikit-rf joins them independently."""

from pathlib import Path

import numpy as np
import pytest
import skrf
from objects import BAND, BOARD, CHANNEL, LEVELS, MIXED, station_of

from milac_hw import BaseStation, Design, InputError, open_bench
from milac_hw.boards import Butler, FrontEnd, IdealBoard, LosslessBoard, PhaseShifters, TunableBoard
from milac_hw.calibration import calibrate
from milac_hw.circuits import SwitchedCapacitor
from milac_hw.control import Downlink, ModelledClock
from milac_hw.records import open_run, replay, write_report
from milac_hw.simulator import HiddenErrors, Twin, emulate
from milac_hw.tuning import OnePass, Search
from support import gaussian, orthonormal

SMALL = TunableBoard(inputs=2, outputs=4)


def lossy_network(ports, seed=1):
    """It is passive, reflects at both sides, and is not reciprocal."""
    s = 0.1 * gaussian(seed, ports, ports)
    inputs = ports - 8
    s[inputs:, :inputs] += 0.7 * CHANNEL.statistics.groups[0].basis[:, :1].conj() @ np.eye(1, inputs)
    s[inputs:, 1:inputs] += 0.7 * CHANNEL.statistics.groups[1].basis[:, : inputs - 1].conj()
    s[:inputs, inputs:] += s[inputs:, :inputs].T * np.exp(1j * np.arange(1, inputs + 1))[:, None]
    s *= 0.95 / np.linalg.norm(s, 2)
    return skrf.Network(frequency=skrf.Frequency.from_f([9e8, 1.1e9], unit="Hz"), s=[s, s], z0=50)


def joined(networks, chains):
    """The transmission from the RF chains to the antennas."""
    whole, *others = networks
    for other in others:
        whole = skrf.network.connect(whole, chains, other, 0, whole.nports - chains)
    return whole.s[0, chains:, :chains]


def sinr_through(transmission, block, design):
    heard = np.abs(block.channel.T @ transmission @ block.drive) ** 2
    return heard.diagonal() / (heard.sum(axis=1) - heard.diagonal() + design.noise_w)


@pytest.mark.parametrize("band", [{}, BAND], ids=["carrier", "band"])
@pytest.mark.parametrize("tuner", [Search(), OnePass(draws=4)], ids=["search", "one pass"])
def test_a_board_before_a_butler_matrix_runs_on_the_twin_and_in_the_virtual_lab(band, tuner):
    channel = CHANNEL.replace(antennas=16, users=4)
    design = Design(FrontEnd([TunableBoard(4, 8), Butler(8, 16)]), channel.statistics, tuner=tuner, **band, **LEVELS)
    on_twin, digital = (station_of(own, channel).run(8) for own in (design, design.replace(front_end=None)))
    assert 0.8 * digital.sum_rate < on_twin.sum_rate < 1.01 * digital.sum_rate
    assert on_twin.nmse_db == pytest.approx(on_twin.summary()["nmse_theory_db"], abs=3)
    with emulate(design, channel=channel) as lab, open_bench(lab) as bench:
        in_lab = BaseStation(design, bench).run(8)
    assert in_lab.measured_sum_rate == pytest.approx(on_twin.measured_sum_rate, rel=0.05)


@pytest.mark.parametrize(
    "stages",
    [
        [SMALL, Butler(4, 8)],
        [SMALL, lossy_network(12)],
        [TunableBoard(2, 3, SwitchedCapacitor()), TunableBoard(3, 4), PhaseShifters(4, 8)],
        [
            skrf.Network(
                frequency=skrf.Frequency.from_f([1e9], unit="Hz"),
                s=[0.9 * np.block([[0.1 * np.eye(2), orthonormal(1, 2, 2)], [orthonormal(2, 2, 2), np.zeros((2, 2))]])],
                z0=50,
            ),
            TunableBoard(2, 8),
        ],
        [lossy_network(10)],
    ],
    ids=["Butler", "network behind", "three stages", "network before", "network alone"],
)
def test_the_run_file_gives_each_stage_and_their_cascade_gives_the_sinr(stages):
    design = BOARD.replace(front_end=FrontEnd(stages))
    result = station_of(design).run(3, out="run.milac")
    with open_run("run.milac") as run:
        assert list(run.networks()) == list(design.routes[1].names)
        for position, block in enumerate(run):
            transmission = joined(run.networks(position).values(), 2)
            assert sinr_through(transmission, block, design) == pytest.approx(block.sinr, rel=1e-6)
            assert np.linalg.norm(transmission @ block.drive) ** 2 == pytest.approx(design.transmit_w, rel=1e-6)
        assert replay(run, "mmse").change_db < -200
        assert run.summary()["sum_rate"] == result.sum_rate


def test_pilots_pass_a_network_that_is_not_reciprocal_in_their_own_direction():
    design = BOARD.replace(front_end=FrontEnd([SMALL, lossy_network(12)]), pilot_snr_db=80)
    result = station_of(design).run(20)
    assert result.nmse_db == pytest.approx(result.summary()["nmse_theory_db"], abs=2)
    assert result.nmse_db < -5


def test_pilots_may_have_stages_of_their_own():
    design = MIXED.replace(receive_front_end=IdealBoard(2, 8))
    assert [route.names for route in design.routes] == [("main",), ("stage_a", "stage_b")]
    own, shared = (station_of(each).run(40) for each in (design, MIXED))
    assert own.nmse_db < shared.nmse_db - 1
    assert own.sum_rate == pytest.approx(shared.sum_rate, rel=0.1)


def test_a_later_stage_may_be_the_one_that_is_set_in_every_block():
    design = BOARD.replace(front_end=FrontEnd([LosslessBoard(2, 3), TunableBoard(3, 8)], tuned=1))
    result = station_of(design).run(4)
    assert len(result.blocks[0].configuration) == 11 * 12 // 2
    assert result.sum_rate > 0.75 * station_of(design.replace(front_end=None)).run(4).sum_rate


def test_a_mixed_front_end_works_with_the_clock_and_renewal():
    moving, timed = CHANNEL.replace(speed_m_per_s=30), MIXED.replace(clock=ModelledClock(extra_delay_s=1e-3), **BAND)
    stale, renewed = (
        station_of(timed.replace(downlink=Downlink(renew_digital=own)), moving).run(20) for own in (False, True)
    )
    assert renewed.sum_rate > stale.sum_rate


def test_each_stage_refuses_codes_outside_its_own_range():
    design = MIXED.replace(front_end=FrontEnd([SMALL.replace(cell=SwitchedCapacitor()), Butler(4, 8)]))
    with emulate(design, channel=CHANNEL) as lab, open_bench(lab) as drivers:
        for bench in (Twin(design, CHANNEL), drivers):
            for name, cells, top in (("main", 21, 31), ("stage_b", 4, 7)):
                bench.boards[name].store(0, np.full(cells, top))
                with pytest.raises(InputError, match=f"{top}"):
                    bench.boards[name].store(0, np.full(cells, top + 1))


@pytest.mark.parametrize("band", [{}, BAND], ids=["carrier", "band"])
def test_the_tunable_stage_calibrates(band):
    design, errors = MIXED.replace(**band), HiddenErrors(cell_spread=0.1, dac_gain_error=0.05, stray_coupling_db=-35)
    calibration = calibrate(design, Twin(design, CHANNEL, errors=errors))
    assert list(calibration.boards) == ["main"]
    blind, calibrated = (
        station_of(design.replace(calibration=own), errors=errors).run(10) for own in (None, calibration)
    )
    assert calibrated.sum_rate == pytest.approx(station_of(design).run(10).sum_rate, rel=0.1)
    assert blind.sum_rate < calibrated.sum_rate - 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: FrontEnd([SMALL, Butler(3, 8)]), r"TunableBoard.* 4 outputs.*Butler.* 3 inputs"),
        (lambda: MIXED.replace(front_end=FrontEnd([SMALL, lossy_network(11)])), "FixedNetwork"),
        (
            lambda: Design(FrontEnd([SMALL.replace(frequency_hz=1e9), Butler(4, 8, frequency_hz=2e9)])),
            r"Butler.*2e\+09",
        ),
        (lambda: FrontEnd([SMALL, "butler"]), "a stage must be a board"),
        (lambda: FrontEnd([]), "stage"),
        (lambda: FrontEnd([SMALL, lossy_network(12)], tuned=1), "tuned"),
    ],
)
def test_stages_that_do_not_fit_are_refused_by_name(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_faulty_cells_are_on_the_stage_that_has_cells():
    design = BOARD.replace(front_end=FrontEnd([Butler(2, 4), TunableBoard(4, 8)]))
    sound, faulty = (station_of(design, errors=HiddenErrors(stuck_cells=count)).run(6) for count in (0, 60))
    assert faulty.sum_rate < 0.8 * sound.sum_rate


def test_an_isolator_needs_another_way_for_the_pilots_and_is_reported():
    s = np.eye(16, k=-8)
    isolator = skrf.Network(frequency=skrf.Frequency.from_f([1e9], unit="Hz"), s=[s], z0=50)
    design = BOARD.replace(front_end=FrontEnd([BOARD.front_end, isolator]))
    with pytest.raises(InputError, match="add a receive_front_end"):
        station_of(design)
    result = station_of(design.replace(receive_front_end=BOARD.front_end)).run(6, out="run.milac")
    assert result.sum_rate == pytest.approx(station_of(BOARD).run(6).sum_rate, rel=0.05)
    write_report("run.milac", "run.html")
    assert "Admittance heat maps" in Path("run.html").read_text("utf-8")
    with pytest.raises(InputError, match="replay takes what open_run returns"):
        replay("run.milac")

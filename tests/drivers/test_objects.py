"""A lab that is put together from drivers, without a setup."""

import subprocess
import sys

import numpy as np
import pytest
from objects import BOARD, CHANNEL, station_of

from milac_hw import (
    BaseStation,
    InputError,
    ManualBoard,
    Setup,
    StateError,
    compile_matrix,
    load_setup,
    open_bench,
    open_board,
)
from milac_hw.boards import TunableBoard
from milac_hw.calibration import bring_up, calibrate
from milac_hw.conformance import conform
from milac_hw.devices import Bench
from milac_hw.drivers import open_driver
from milac_hw.simulator import HiddenErrors, VirtualInstruments, emulate
from milac_hw.studies import sweep
from support import gaussian, relative

SMALL = CHANNEL.replace(antennas=4)
DESIGN = BOARD.replace(front_end=TunableBoard(2, 4), statistics=SMALL.statistics)
ERRORS = HiddenErrors(cell_spread=0.05, line_phase_deg=40)


def driver_of(lab, role, design=DESIGN, **more):
    options = dict(lab.instruments[role])
    return open_driver(options.pop("driver"), options.pop("address", None), design, role=role, **options, **more)


def test_a_board_and_an_analyzer_are_brought_up_calibrated_and_set_without_a_setup(monkeypatch):
    monkeypatch.setattr(Setup, "__init__", lambda *_, **__: pytest.fail("a Setup was made"))
    board, wanted = TunableBoard(2, 4), gaussian(1, 4, 2)
    with emulate(DESIGN, channel=SMALL, errors=ERRORS, instruments=VirtualInstruments(board="controller")) as lab:
        bench = Bench.of(
            open_driver("milac-board", lab.instruments["main"]["address"], board),
            open_driver("pna", lab.instruments["analyzer"]["address"], board),
        )
        assert bring_up(board, bench).passed
        calibration = calibrate(board, bench)
        for given, outcome in ((board, "failed"), (DESIGN.replace(calibration=calibration), "passed")):
            assert [own.outcome for own in conform(given, bench, examples=3, only=["B2"])] == [outcome]
        errors = []
        for design in (DESIGN, DESIGN.replace(calibration=calibration)):
            by_hand = ManualBoard(design, bench)
            by_hand.set(wanted)
            errors.append(relative(by_hand.measure().to_network().s, by_hand.predict().to_network().s))
        assert errors[1] < 0.02 < 0.2 < errors[0]
        assert np.array_equal(bench.boards["main"].read_back(), compile_matrix(wanted, design).synthesis.configuration)
        bench.close()


@pytest.mark.parametrize("instruments", [{}, {"board": "qdac2", "signals": "passband"}])
@pytest.mark.usefixtures("blank_figures")
def test_a_bench_of_drivers_runs_the_loop_and_a_sweep(instruments):
    with emulate(DESIGN, channel=SMALL, instruments=VirtualInstruments(**instruments)) as lab:
        drivers = []
        for role in lab.instruments:
            drivers.append(driver_of(lab, role, through=drivers))
        with Bench.of(*drivers) as bench:
            result = BaseStation(DESIGN, bench).run(3)
            low, high = sweep(DESIGN, {"transmit_dbm": [-25, -15]}, bench=bench, blocks=2, out="sweep").rows
    assert result.path.exists()
    assert result.measured_sum_rate == pytest.approx(station_of(DESIGN, SMALL).run(3).measured_sum_rate, rel=0.1)
    assert high["sum_rate"] > low["sum_rate"] + 2


def test_an_analyzer_stands_in_for_the_radios():
    instruments = VirtualInstruments(signals="analyzer", analyzer_ports=2)
    with emulate(DESIGN, channel=SMALL, instruments=instruments) as lab:
        drivers = []
        for role in ("main", "analyzer", "channel_emulator"):
            drivers.append(driver_of(lab, role))
        with driver_of(lab, "switch") as switch, pytest.raises(InputError, match="open the switch with user_ports="):
            open_driver("sounder", None, DESIGN, through=[*drivers, switch])
        drivers.append(driver_of(lab, "switch", user_ports=[7, 8]))
        drivers.append(open_driver("sounder", None, DESIGN, through=drivers))
        with Bench.of(*drivers) as bench:
            result = BaseStation(DESIGN, bench).run(2)
    assert result.measured_sum_rate == pytest.approx(station_of(DESIGN, SMALL).run(2).measured_sum_rate, rel=0.15)


def test_a_driver_of_another_package_still_reads_a_setup(monkeypatch):
    from milac_hw.drivers import _lab

    sites, load = [], _lab.load_entry_point
    monkeypatch.setattr(
        _lab, "load_entry_point", lambda *given: lambda site: (sites.append(site), load(*given)(site))[1]
    )
    board = TunableBoard(2, 4, frequency_hz=9e8, settling_s=2e-4)
    with emulate(DESIGN, channel=SMALL) as lab, driver_of(lab, "main", board):
        setup = sites[0].setup
    assert (setup.system.frequency_hz, setup.board.settling_s, setup.board.bias_v) == (9e8, 2e-4, (0, 10))
    assert setup.instruments["main"]["address"] == lab.instruments["main"]["address"]


def test_closing_leaves_the_board_safe_and_frees_its_address():
    with emulate(DESIGN, channel=SMALL) as lab:
        board = driver_of(lab, "main")
        board.store(0, np.full(21, 77))
        board.select(0)
        with pytest.raises(InputError, match="two drivers have the role main"):
            Bench.of(board, board)
        board.close()
        board.close()
        with pytest.raises(StateError, match="closed"):
            Bench.of(board)
        with driver_of(lab, "main") as again:
            assert np.array_equal(again.read_back(), DESIGN.front_end.encoding.safe())


@pytest.mark.parametrize("ending", ["", "raise RuntimeError", "os.kill(os.getpid(), 15); time.sleep(9)"])
def test_a_board_that_is_left_open_is_made_safe_when_python_exits(ending):
    with emulate(DESIGN, channel=SMALL, instruments=VirtualInstruments(board="controller")) as lab:
        script = f"""
import os, time, numpy
from milac_hw.boards import TunableBoard
from milac_hw.drivers import open_driver
def forgotten():
    board = open_driver("milac-board", {lab.instruments["main"]["address"]!r}, TunableBoard(2, 4))
    board.store(0, numpy.full(21, 77))
    board.select(0)
    print(board.read_back()[0], flush=True)
forgotten()
{ending}
"""
        assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=False).stdout.split() == [
            b"77"
        ]
        assert not lab._rig.boards["main"].driven.any()


def test_a_setups_bench_and_board_stay_open_without_with():
    setup = load_setup("desk")
    with emulate(setup) as lab:
        bench = open_bench(lab.setup)
        assert BaseStation(setup, bench).run_block().measured_sum_rate > 1
        bench.close()
        with pytest.raises(StateError, match="closed"):
            BaseStation(setup, bench)
        board = open_board(lab.setup)
        board.set(np.eye(4, 2))
        assert relative(board.measure().scattering, board.predict().scattering) < 0.05
        board.close()


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        (("qdac", "x", DESIGN), {}, "did you mean qdac2"),
        (("qdac2", None, DESIGN), {}, "address"),
        (("pna", "x", DESIGN), {"role": "analyser"}, "did you mean analyzer"),
        (("pna", "x", DESIGN), {"if_bandwith_hz": 10}, "if_bandwith_hz of analyzer; did you mean bandwidth_hz"),
        (("pna", "x", "desk"), {}, "Design"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_reached(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        open_driver(*arguments, **options)

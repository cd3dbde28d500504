"""A bad state is named or measured again, and a good one is never blamed."""

import numpy as np
import pytest

from milac_hw import CheckError, load_setup, open_bench
from milac_hw.calibration import _judge, calibrate, fit_plan, write_plan
from support import calibrated, gaussian, measured, true_accuracy_db, write_network

POINT = load_setup("bench-imperfect", ["system.antennas=4", "system.users=2", "board.serial=a"])
ETCHED = load_setup("desk-pcb", ["board.serial=a", "board.model=network"])


def measure_plan(setup, spoil):
    files = write_plan(setup, "plan")
    states = np.array([np.loadtxt(path, delimiter=",", skiprows=1)[:, 2] for path in files], int)
    spoil(states)
    for number, (path, s) in enumerate(zip(files, measured(setup, 1, states), strict=True)):
        write_network(path.with_suffix(".s6p"), s + 3e-4 * gaussian(number, 6, 6), [setup.system.frequency_hz])


@pytest.mark.parametrize("state", [2, 11, 19])
def test_a_stale_file_is_named(state):
    measure_plan(POINT, lambda states: states.__setitem__(state - 1, states[state - 2]))
    with pytest.raises(CheckError, match=f"disagree with the others: state {state}; measure them again"):
        fit_plan(POINT, "plan")


def test_a_stale_repeat_is_left_out_with_a_warning(caplog):
    measure_plan(POINT, lambda states: states.__setitem__(23, states[22]))
    assert true_accuracy_db(fit_plan(POINT, "plan"), POINT) > 45
    assert "disagree with the others: state 24, so the fit leaves them out" in caplog.text


@pytest.mark.parametrize(("setup", "state"), [(POINT, 1), (POINT, 8), (POINT, 21), (ETCHED, 5), (ETCHED, 50)])
def test_a_state_that_was_set_wrongly_is_named(setup, state):
    measure_plan(setup, lambda states: states.__setitem__(state - 1, np.arange(21) * 997 % 4096))
    with pytest.raises(CheckError, match=f"disagree with the others: state {state}; measure them again"):
        fit_plan(setup, "plan")


@pytest.mark.parametrize(("name", "stale", "again"), [("desk-pcb", 11, 1), ("desk-pcb", 50, 1), ("desk-vna", 100, 15)])
def test_a_live_bench_measures_it_again(name, stale, again, caplog):
    taken, totals, setup = [], [], load_setup(name, ["board.model=network"])
    with open_bench(setup) as bench:
        measure = bench.analyzers["main"].measure

        def once_stale(frequency_hz):
            taken.append(taken[-1] if len(taken) == stale else measure(frequency_hz))
            return taken[-1]

        bench.analyzers["main"].measure = once_stale
        found = calibrate(setup, bench, chains=False, journal="sweeps", progress=lambda _, n: totals.append(n))
    assert f"the others: state {stale % 61 + 1}; measuring them again" in caplog.text
    assert len(taken) == totals[-1] + again
    assert found.boards["main"].accuracy_db > calibrated(setup, chains=False).boards["main"].accuracy_db - 1


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_fit_that_diverges_blames_no_state(seed, monkeypatch, caplog):
    """Each lumped fit goes wild, and less so the fewer states it has, as if those left out had been bad."""

    class Wild:
        def __init__(self, drawn, states, _measured):
            self.size, self.curves, self.topology = 10.0 ** (len(states) - 15), drawn.curves, drawn.topology

        def scattering(self, codes):
            return np.array([self.size * gaussian([seed, *own], 6, 6) ** 3 for own in codes])

    monkeypatch.setattr(_judge, "fit_lumped", Wild)
    monkeypatch.setattr(_judge, "faults_of", lambda _: ())
    assert calibrated(load_setup("desk-pcb"), seed, chains=False).boards["main"].accuracy_db > 55
    assert "disagree" not in caplog.text

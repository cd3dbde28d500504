"""Calibration through switches that reflect, leak and differ from way to way."""

import itertools

import numpy as np
import pytest
import skrf

from milac_hw import CheckError, load_setup, open_bench
from milac_hw.calibration import calibrate, check_drift, fit_plan, load_calibration, trim, write_plan
from support import calibrated, gaussian, measured, milac_json, orthonormal, relative, virtual_lab, write_network

BOARD = load_setup("desk-pcb", ["board.serial=a", "board.model=network"])
ONE_WAY, BOTH_WAYS = list(itertools.combinations(range(6), 2)), list(itertools.permutations(range(6), 2))


def network(s):
    return skrf.Network(f=[9e8], s=np.array(s, complex)[None], z0=50)


class Switch:
    """One 14-port for each connection, which scikit-rf joins to the board. It shares no code with the twin's."""

    def __init__(self, seed, reflection, phase_deg, leakage):
        rng = np.random.default_rng(seed)
        self.near, self.far = reflection * np.exp(2j * np.pi * rng.random((2, 2, 6)))
        self.off = reflection * np.exp(2j * np.pi * rng.random(6))
        self.through = rng.uniform(0.92, 1, (2, 6)) * np.exp(1j * np.radians(phase_deg) * rng.uniform(-1, 1, (2, 6)))
        self.leaks = leakage * np.exp(2j * np.pi * rng.random((2, 6)))

    def seen(self, board, pair):
        s = np.diag([0, 0, *self.off])
        s[:2, 2:] = self.leaks
        s[:2, [2 + port for port in pair]] = 0
        for side, port in enumerate(pair):
            s[side, side], s[2 + port, 2 + port] = self.near[side, port], self.far[side, port]
            s[side, 2 + port] = self.through[side, port]
        return skrf.network.connect(network(s + np.triu(s, 1).T), 2, network(board), 0, 6).s[0]


def offline(switch, pairs, columns=(1, 1), gain=1):
    files = write_plan(BOARD, "plan")
    states = [np.loadtxt(path, delimiter=",", skiprows=1)[:, 2].astype(int) for path in files]
    for number, (path, s) in enumerate(zip(files, measured(BOARD, 1, states), strict=True)):
        for first, second in pairs:
            seen = (gain * switch.seen(s, (first, second)) + 3e-4 * gaussian([number, first, second], 2, 2)) * columns
            row = " ".join(f"{value.real} {value.imag}" for value in seen.T.ravel())
            path.with_name(f"{path.stem}_p{first + 1}{second + 1}.s2p").write_text(f"# Hz S RI R 50\n9e8 {row}\n")
    return fit_plan(BOARD, "plan").boards["main"]


@pytest.mark.parametrize(
    ("figures", "pairs", "columns"),
    [
        ((0.1, 10, 10**-2.7), ONE_WAY, (1, 1)),
        ((0.18, 40, 0), ONE_WAY, (1, 1)),
        ((0.1, 10, 10**-2.8), BOTH_WAYS, (1, 0)),
        ((0, 10, 0), BOTH_WAYS, (1, 0)),
    ],
    ids=["ordinary", "poor", "one path", "one path and unequal cables alone"],
)
def test_offline_the_model_and_the_ways_predict_new_sweeps(figures, pairs, columns):
    switch = Switch(1, *figures)
    board = offline(switch, pairs, columns)
    states = board.model.curves.nearest_codes(np.random.default_rng(5).uniform(-1, 1, (6, 21)))
    true = [switch.seen(s, pair) * columns for s in measured(BOARD, 1, states) for pair in pairs]
    predicted = [board.ways.seen(s, pair) * columns for s in board.model.scattering(states) for pair in pairs]
    assert board.accuracy_db >= 42
    assert relative(predicted, np.array(true)) < 10 ** (-42 / 20)
    assert 0.8 < np.linalg.norm(board.model.scattering(states), 2, axis=(1, 2)).max() < 1.02


def test_an_analyzers_gain_is_not_taken_for_the_switchs():
    with pytest.raises(CheckError, match="of gain; calibrate the analyzer"):
        offline(Switch(1, 0.1, 10, 0), ONE_WAY, gain=1.5)


@pytest.mark.parametrize("keys", [(), ("emulator.analyzer=litevna", "emulator.switch=scpi-switch")], ids=str)
def test_live_on_the_virtual_lab(keys):
    with virtual_lab("desk-vna", *keys, seed=2) as (lab, bench):
        assert calibrate(lab.setup, bench).boards["main"].accuracy_db >= 42


def test_a_four_port_analyzer_behind_the_switch():
    assert calibrated(load_setup("desk-vna", ["emulator.analyzer_ports=4"])).boards["main"].accuracy_db >= 42


def test_a_leaky_switch_is_named_before_more_states_are_measured():
    totals = []
    with pytest.raises(CheckError, match=r"The switch leaks.* --only A2"):
        calibrated(load_setup("desk-vna", ["twin.switch_isolation_db=30"]), progress=lambda _, n: totals.append(n))
    assert set(totals) == {24 * 15}


def test_the_stored_ways_serve_the_drift_check_and_trimming():
    assert milac_json("calibrate", "desk-vna", "--out=board.cal")["switch_errors_db"]["main"] > -20
    setup = load_setup("desk-vna", {"board.calibration": "board.cal"})
    with open_bench(setup) as bench:
        drift = check_drift(setup, bench, load_calibration("board.cal"))
        tried = trim(orthonormal(3, 4, 2), setup, bench, rounds=1)
    assert (drift.drifted, drift.accuracy_db > 42) == (False, True)
    assert tried[0].error_db < -25


def test_the_twins_switch_has_the_figures_of_its_keys():
    def sweeps(**keys):
        perfect = {"switch_return_loss_db": 200, "switch_isolation_db": 200, "switch_loss_db": 0, "cable_phase_deg": 0}
        setup = load_setup("desk-vna", {f"twin.{key}": value for key, value in (perfect | keys).items()})
        with open_bench(load_setup(setup, {"twin.analyzer_noise_db": None})) as bench:
            bench.boards["main"].store(0, codes)
            bench.boards["main"].select(0)
            switch, analyzer = bench.switches["main"], bench.analyzers["main"]
            return np.array([switch.connect(pair) or analyzer.measure(9e8).s[0] for pair in BOTH_WAYS])

    codes = np.arange(21) * 150
    (bare,) = measured(BOARD, 1, [codes])
    perfect = np.array([bare[np.ix_(pair, pair)] for pair in BOTH_WAYS])
    assert relative(sweeps(), perfect) < 1e-8
    assert 0.1 < np.abs(sweeps(switch_return_loss_db=20) - perfect).max() < 0.8
    assert 10**-2.5 < np.abs(sweeps(switch_isolation_db=50) - perfect).max() < 10**-1.7
    turned = sweeps(cable_phase_deg=10) / perfect
    np.testing.assert_allclose(np.abs(turned), 1, atol=1e-7)
    assert 10 < np.degrees(np.abs(np.angle(turned))).max() < 100


def test_one_stale_pair_among_a_states_files_is_named():
    switch = Switch(2, 0.1, 10, 0)
    offline(switch, ONE_WAY)
    write_network("plan/main-31_p34.s2p", skrf.Network("plan/main-50_p34.s2p").s, [9e8])
    with pytest.raises(CheckError, match="disagree with the others: state 31;"):
        fit_plan(load_setup(BOARD, ["board.model_accuracy_db=50"]), "plan")

"""Errors that all states share, and calibrations that no longer hold."""

import itertools
import shutil

import numpy as np
import pytest

from milac_hw import CheckError, InputError, load_setup, make_plan
from milac_hw.calibration import calibrate, fit_plan, write_plan
from support import ROOT, make_one_path, measured, milac, true_accuracy_db, virtual_lab, write_network

SETUP = load_setup("bench-imperfect", ["system.antennas=4", "system.users=2", "board.serial=a"])
BOTH_WAYS, ONE_WAY = list(itertools.permutations(range(6), 2)), list(itertools.combinations(range(6), 2))


def offline(spoil, connections=(tuple(range(6)),)):
    files = write_plan(SETUP, "plan", states=16)
    states = [np.loadtxt(path, delimiter=",", skiprows=1)[:, 2].astype(int) for path in files]
    for path, s in zip(files, measured(SETUP, 1, states), strict=True):
        for ports in connections:
            name = "".join(f"-p{port + 1}" for port in ports)
            write_network(f"plan/{path.stem}{name}.s{len(ports)}p", spoil(s, list(ports)))
    return fit_plan(SETUP, "plan")


def one_path(s, ports):
    return s[np.ix_(ports, ports)] * [1, 0]


def mirrored(s, ports):
    return np.column_stack([s[ports, ports[0]], s[ports[::-1], ports[0]]])


@pytest.mark.parametrize(("spoil", "pairs"), [(one_path, BOTH_WAYS), (mirrored, [*ONE_WAY, (5, 2)])])
def test_a_one_path_analyzers_files_give_the_board(spoil, pairs):
    assert true_accuracy_db(offline(spoil, pairs), SETUP) > 45


def test_a_missing_reflection_is_asked_for():
    with pytest.raises(InputError, match=r"ports 6 and 6 .* must also be turned round"):
        offline(one_path, ONE_WAY)


def test_a_one_path_analyzer_behind_a_switch_is_turned_round():
    with virtual_lab(SETUP, "emulator.analyzer_ports=2", "emulator.board=controller") as (lab, bench):
        make_one_path(bench)
        assert true_accuracy_db(calibrate(lab.setup, bench, states=16, chains=False), SETUP) > 45


def poorly_ended(s, ports, reflection=0.1):
    others = [port for port in range(6) if port not in ports]
    returned = np.linalg.solve(np.eye(4) / reflection - s[np.ix_(others, others)], s[np.ix_(others, ports)])
    return s[np.ix_(ports, ports)] + s[np.ix_(ports, others)] @ returned


def loosely_ended(s, ports):
    """The loads reflect with another phase each time that they are screwed on."""
    return poorly_ended(s, ports, 0.1 * np.exp(1j * (7 * ports[0] + 3 * ports[1] ** 2)))


def test_poor_loads_on_the_unused_ports_are_corrected():
    assert true_accuracy_db(offline(poorly_ended, ONE_WAY), SETUP) > 45


@pytest.mark.parametrize(
    ("spoil", "connections", "cause"),
    [
        (lambda s, _: np.abs(s) / 3, [tuple(range(6))], "have no phase"),
        (
            lambda s, _: s * np.outer(*[np.arange(6) != 3] * 2) + np.diag(np.arange(6) == 3),
            [tuple(range(6))],
            "port 4 ",
        ),
        (loosely_ended, ONE_WAY, "do not always end in the same loads"),
    ],
)
def test_data_that_is_wrong_in_every_state_is_refused(spoil, connections, cause):
    with pytest.raises(CheckError, match=cause):
        offline(spoil, connections)


def test_a_loss_in_every_state_draws_a_warning(caplog):
    offline(lambda s, _: s / 4)
    assert "an attenuator or an uncorrected cable" in caplog.text


def test_a_calibration_is_void_once_the_codes_mean_something_else():
    with virtual_lab("desk") as (lab, bench):
        calibrate(lab.setup, bench, states=12, chains=False).save("board.cal")
    setup = load_setup(lab.setup, {"board.calibration": "board.cal"})
    in_order = [[1, channel] for channel in range(1, 22)]
    make_plan(load_setup(setup, {"instruments.main.channels": in_order, "instruments.main.gain": 1.0}))
    changes = {"board.bias_v": [2, 10], "instruments.main.gain": 2, "instruments.main.channels": in_order[::-1]}
    for key, value in changes.items():
        with pytest.raises(InputError, match=f"made with {key} = "):
            make_plan(load_setup(setup, {key: value}))
    write_plan(SETUP, "plan")
    with pytest.raises(InputError, match=r"the plan was made with board\.bias_v"):
        fit_plan(load_setup(SETUP, {"board.bias_v": [0, 5]}), "plan")


def test_an_older_calibration_opens_with_a_warning():
    shutil.copytree(ROOT / "tests/stored/1", ".", dirs_exist_ok=True)
    done = milac("run", "setup.toml", "--blocks=1", "--calibration=board.cal", process=True)
    assert done.stderr.count("does not record its bias") == 1

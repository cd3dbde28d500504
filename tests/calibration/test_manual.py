"""One board by hand, against the twin's analyzer read directly."""

import re

import numpy as np
import pytest

from milac_hw import InputError, ManualBoard, StateError, load_setup, open_bench, open_board
from milac_hw.simulator import emulate
from support import calibrated, gaussian, measured, orthonormal, relative, write_network

WANTED = 3 * orthonormal(3, 4, 2)
FLAWED = {"twin.cell_spread": 0.05, "twin.line_phase_deg": 360}


def directly(setup, compiled):
    """S of a fresh twin with the same hidden errors, and neither noise nor a switch."""
    return next(measured(setup, 1, [compiled.synthesis.configuration]))


@pytest.mark.parametrize(
    "keys", [FLAWED, {"board.cell": "lossless"}, {"board.cell": "ideal"}], ids=["varactor", "lossless", "ideal"]
)
def test_a_measurement_is_what_the_twins_analyzer_reads(keys):
    setup = load_setup("desk", keys)
    with open_board(setup) as board:
        compiled = board.set(WANTED)
        predicted, found = board.predict(), board.measure()
    s = directly(setup, compiled)
    matrix = s[2:, :2] / 2 @ compiled.digital / compiled.gain
    assert relative(found.scattering, s) < 1e-9
    assert relative(found.matrix, matrix) < 1e-9
    assert relative(predicted.matrix, WANTED) < 0.05
    assert predicted.accuracy_db is None
    if keys is FLAWED:
        assert found.error_db == pytest.approx(20 * np.log10(relative(matrix, WANTED)))
        assert found.accuracy_db == pytest.approx(-20 * np.log10(relative(predicted.scattering, s)))
        assert found.accuracy_db < 10
    else:
        assert relative(found.matrix, WANTED) < 1e-6


def test_a_calibration_makes_the_prediction_true_through_an_imperfect_switch():
    switch = {"twin.switch_return_loss_db": 20, "twin.switch_loss_db": 0.6, "twin.cable_phase_deg": 10}
    calibrated(load_setup("desk", FLAWED | switch), chains=False).save("board.cal")
    with open_board(load_setup("desk", FLAWED | switch | {"board.calibration": "board.cal"})) as board:
        assert board.bench.switches
        board.set(WANTED)
        found = board.measure()
    assert found.accuracy_db > 35
    assert relative(found.matrix, WANTED) < 0.05


def test_the_antennas_load_counts():
    write_network("array.s4p", reflection := 0.4 * orthonormal(5, 4, 4) @ orthonormal(5, 4, 4).T)
    with open_board(load_setup("desk", {"system.antennas_file": "array.s4p"})) as board:
        compiled = board.set(WANTED)
        found = board.measure()
    s = found.scattering
    loaded = np.linalg.solve(np.eye(4) - s[2:, 2:] @ reflection, s[2:, :2])
    assert relative(found.matrix, loaded / 2 @ compiled.digital / compiled.gain) < 1e-9
    assert found.error_db == pytest.approx(compiled.error_db, abs=0.01)


def test_a_person_moves_the_cables_where_there_is_no_switch():
    setup = load_setup("desk", FLAWED | {"emulator.analyzer_ports": 2})
    with emulate(setup) as lab, open_bench(lab.setup) as bench:
        cables = bench.switches.pop("main")

        def move_cables(instruction):
            assert not bench.boards["main"].read_back().any()
            cables.connect([int(port) - 1 for port in re.findall(r"to port (\d)", instruction)])

        unprompted = ManualBoard(lab.setup, bench)
        unprompted.set(WANTED)
        with pytest.raises(InputError, match="or a prompt that asks you to move the cables"):
            unprompted.measure()
        board = ManualBoard(lab.setup, bench, prompt=move_cables)
        compiled, found = board.set(WANTED), board.measure()
        assert np.array_equal(bench.boards["main"].read_back(), compiled.synthesis.configuration)
    assert relative(found.scattering, directly(setup, compiled)) < 1e-4


def test_the_board_is_left_safe_and_cannot_be_set_afterwards():
    def interrupted():
        nonlocal board
        with open_board(load_setup("desk")) as board:
            board.set(WANTED)
            assert board.bench.boards["main"].read_back().any()
            raise KeyboardInterrupt

    board = None
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    for step in (board.measure, lambda: board.set(WANTED)):
        with pytest.raises(StateError, match="closed"):
            step()
    assert not board.bench.boards["main"].read_back().any()


def test_mistakes_are_named():
    with open_board(setup := load_setup("desk")) as board:
        with pytest.raises(StateError, match=r"call set\(matrix\) first"):
            board.predict()
        with pytest.raises(InputError, match=r"4×2 matrix, not shape \(2, 4\)"):
            board.set(gaussian(1, 2, 4))
    with pytest.raises(InputError, match="no board stage_a"), open_board(setup, board="stage_a"):
        pass
    with pytest.raises(InputError, match=r"open_board takes a Setup; pass it load_setup\('desk'\)"), open_board("desk"):
        pass

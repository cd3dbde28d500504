"""Compiling a matrix for a board of any form: a setup's, a design's, or one on its own."""

import math
from typing import Any, cast

import attrs

from milac_hw._arrays import Array, within_limit
from milac_hw._errors import InputError
from milac_hw._limits import MAX_CELLS
from milac_hw._parts import part_from
from milac_hw._words import naming_arguments, naming_keys, with_arguments
from milac_hw.analysis._compile import Compiled, Placed, check_shape, compile_in, compile_on, in_words
from milac_hw.boards._antennas import AntennaArray
from milac_hw.boards._bias import calibrated_model
from milac_hw.boards._calibration import load_calibration
from milac_hw.boards._front_end import TRAINING_BOARD, FrontEnd
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import Stage, as_stage
from milac_hw.control._design import Design
from milac_hw.setup._boards import stage_of
from milac_hw.setup._schema import Setup, check_setup
from milac_hw.tuning._tuners import Search

_MAX_PORTS = math.isqrt(8 * MAX_CELLS)


def compile_matrix(matrix: Array, setup: Setup | Design | Stage, *, board: str = "main") -> Compiled:
    """Find the configuration of a board that gives a matrix A: S21/2·digital ≈ gain·A. No bench is opened.

    Args:
        matrix: A, (outputs, inputs), complex and at any scale.
        setup: A board of A's size, or a design that has one. A design or a setup also gives the antennas and any
            calibration. A setup's board is sized to A.
        board: The stage that is meant, by its name.
    """
    matrix = within_limit(matrix).astype(complex)
    if matrix.ndim != 2 or not matrix.size or sum(matrix.shape) > _MAX_PORTS:
        raise InputError(
            f"cannot compile shape {matrix.shape}: it must be a matrix of at most {_MAX_PORTS} ports in all"
        )
    outputs, inputs = matrix.shape
    if not isinstance(setup, Setup):
        return _for_objects(matrix, setup, board)
    with naming_keys():
        network: Any = setup.system.antennas_file
        stage, array = stage_of(setup, inputs, outputs, board), AntennaArray(outputs, network=network)
        placed = Placed(
            stage,
            part_from(Search, setup.board),
            array.scattering(setup.system.frequency_hz),
            setup.system.transmit_dbm,
        )
        if setup.board.calibration is None:
            return compile_on(stage.model, matrix, placed)
        calibration = load_calibration(setup.board.calibration)
        model = calibrated_model(calibration, board, stage, setup.instruments.get(board))
        return compile_on(model, matrix, placed, known=[calibration.boards[board]])


def _for_objects(matrix: Array, given: Design | Stage, name: str) -> Compiled:
    if isinstance(given, FrontEnd):
        given = Design(given)
    if isinstance(given, Design):
        return compile_in(given, name, matrix)
    if not isinstance(given, Stage | BoardKind):
        check_setup(given, "compile_matrix")
    if name != TRAINING_BOARD:
        raise InputError(f"a board on its own has no stage {name}; leave out board=")
    stage, usual = as_stage(given), cast(float, attrs.fields(Design).transmit_dbm.default)
    with naming_arguments():
        check_shape(matrix, stage.model, "the board")
        return in_words(compile_on(stage.model, matrix, Placed(stage, Search(), None, usual)), with_arguments)

"""Sharpening one configuration on the board itself: measure, correct, repeat."""

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.calibration._manual import ManualBoard
from milac_hw.calibration._measure import Prompt
from milac_hw.calibration._states import calibrated_boards
from milac_hw.control._compile import Compiled, compile_on
from milac_hw.devices._bench import Bench
from milac_hw.files._touchstone import OptionalNetwork
from milac_hw.setup._schema import Setup

_TOO_FAR = (
    "the board differs too much from its design to be trimmed without a calibration; calibrate it, and pass "
    "--calibration"
)


def trim(
    matrix: Array,
    setup: Setup,
    bench: Bench,
    *,
    board: str = "main",
    rounds: int = 3,
    fixture: OptionalNetwork = None,
    prompt: Prompt | None = None,
) -> list[Compiled]:
    """Compile a matrix, and then measure the board, correct the model by that measurement and tune again.

    The configuration with the least measured error is left applied, from slot 0.

    Args:
        matrix: The complex matrix, (outputs, inputs), of the board's own size.
        setup: The board's design, and its calibration if it has one.
        bench: The instruments, from `open_bench`.
        board: "main", or "stage_a" or "stage_b" of a cascade.
        rounds: The number of corrections.
        fixture, prompt: As for `calibrate`.

    Returns:
        Every configuration in the order tried, each with its `error_db` as measured.
    """
    calibrated_boards(setup)  # refuses boards that take no codes
    manual = ManualBoard(setup, bench, board=board, fixture=fixture, prompt=prompt)
    compiled, tried = manual._compile(matrix), []
    for remaining in range(max(rounds, 0), -1, -1):
        model, codes = compiled.model, np.asarray(compiled.synthesis.configuration)
        s = manual._sweep(codes)
        local = model.corrected(codes, (s + s.T) / 2)
        measured = compile_on(local, matrix, setup, codes, refine=False)
        if measured.synthesis.advice and setup.board.calibration is None:
            measured = attrs.evolve(measured, synthesis=attrs.evolve(measured.synthesis, advice=_TOO_FAR))
        tried.append(measured)
        if remaining:
            compiled = compile_on(local, matrix, setup, codes)
    manual._apply(min(tried, key=lambda result: result.error_db).synthesis.configuration)
    return tried

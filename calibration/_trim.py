"""Sharpening one configuration on the board itself: measure, correct, repeat."""

import functools

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.analysis._compile import Compiled, compile_in, compile_on, in_words, placed_in
from milac_hw.boards._stage import Stage
from milac_hw.calibration._manual import ManualBoard
from milac_hw.calibration._measure import Prompt
from milac_hw.calibration._states import calibrated_boards
from milac_hw.control._adapters import Setup, as_designed
from milac_hw.control._design import Design, in_its_words
from milac_hw.devices._bench import Bench
from milac_hw.files._touchstone import OptionalNetwork

_TOO_FAR = (
    "the board differs too much from its design to be trimmed without a calibration; calibrate it, and pass "
    "--calibration"
)


def trim(
    matrix: Array,
    setup: Setup | Design | Stage,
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
        setup: The board, or a design or a setup that has it, with any calibration.
        bench: The instruments.
        board: The stage that is meant, by its name.
        rounds: The number of corrections.
        fixture, prompt: As for `calibrate`.

    Returns:
        Every configuration in the order tried, each with its `error_db` as measured.
    """
    calibrated_boards(as_designed(setup, "trim"))  # refuses boards that take no codes
    manual = ManualBoard(setup, bench, board=board, fixture=fixture, prompt=prompt)
    compiled, placed, tried = compile_in(manual._design, board, matrix), placed_in(manual._design, board), []
    for remaining in range(max(rounds, 0), -1, -1):
        model, codes = compiled.model, np.asarray(compiled.synthesis.configuration)
        s = manual._sweep(codes)
        local = model.corrected(codes, (s + s.T) / 2)
        measured = compile_on(local, matrix, placed, codes, refine=False)
        if measured.synthesis.advice and manual._design.calibration is None:
            measured = attrs.evolve(measured, synthesis=attrs.evolve(measured.synthesis, advice=_TOO_FAR))
        tried.append(in_words(measured, functools.partial(in_its_words, manual._design)))
        if remaining:
            compiled = compile_on(local, matrix, placed, codes)
    manual._apply(min(tried, key=lambda result: result.error_db).synthesis.configuration)
    return tried

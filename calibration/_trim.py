"""Sharpening one configuration on the board itself: measure, correct, repeat."""

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.calibration._measure import Meter, Prompt
from milac_hw.calibration._measurements import Fixture
from milac_hw.calibration._states import calibrated_boards
from milac_hw.control._compile import Compiled, compile_matrix, compile_on
from milac_hw.devices._bench import Bench, check_identity
from milac_hw.files._touchstone import OptionalNetwork
from milac_hw.planning._plan import make_plan
from milac_hw.setup._schema import Setup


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
    """`compile_matrix`, and then `rounds` corrections. The best is left applied, from slot 0.

    The list holds every configuration in the order tried, each with its error as measured.
    """
    models, frequency = calibrated_boards(setup), setup.system.frequency_hz
    if board not in models or np.shape(matrix) != (
        size := (models[board].topology.outputs, models[board].topology.inputs)
    ):
        wanted = f"a {size[0]}×{size[1]} matrix" if board in models else f"one of the boards {', '.join(models)}"
        raise InputError(f"trimming runs on the setup's own board, so it needs {wanted}")
    check_identity(plan := make_plan(setup, bench.seed), bench, board)
    meter = Meter(bench, board, frequency, prompt)
    de_embedding, compiled, tried = (
        Fixture(fixture, frequency, meter.ports),
        compile_matrix(matrix, setup, board=board),
        [],
    )
    for remaining in range(max(rounds, 0), -1, -1):
        model, codes = compiled.model, np.asarray(compiled.synthesis.configuration)
        (s,) = de_embedding.remove(meter.measure(codes[None], plan.ways(board)))
        local = model.corrected(codes, (s + s.T) / 2)
        tried.append(compile_on(local, matrix, setup, codes, refine=False))
        if remaining:
            compiled = compile_on(local, matrix, setup, codes)
    bench.boards[board].store(0, min(tried, key=lambda result: result.error_db).synthesis.configuration)
    bench.boards[board].select(0)
    return tried

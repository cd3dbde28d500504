"""Opening one board of a setup's bench."""

import contextlib

from milac_hw.calibration._manual import ManualBoard
from milac_hw.calibration._measure import Prompt
from milac_hw.files._touchstone import OptionalNetwork
from milac_hw.setup._benches import open_bench
from milac_hw.setup._schema import Setup, check_setup


def open_board(
    setup: Setup, seed: int = 1, *, board: str = "main", fixture: OptionalNetwork = None, prompt: Prompt | None = None
) -> ManualBoard:
    """Open one board of a setup's bench, to drive it by hand. It goes to its safe state when it is closed.

    For objects, use `ManualBoard(design, bench)`.

    Args:
        setup: The twin, a virtual lab or instruments. With `board.calibration`, the calibrated model is used.
        seed: Chooses the twin's hidden errors and its noise.
        board, fixture, prompt: As for `ManualBoard`.

    Returns:
        The board. Close it, or use it in a with block.
    """
    check_setup(setup, "open_board")
    with contextlib.ExitStack() as stack:
        manual = ManualBoard(
            setup, stack.enter_context(open_bench(setup, seed)), board=board, fixture=fixture, prompt=prompt
        )
        stack.pop_all()
    return manual

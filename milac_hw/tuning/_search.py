"""Tuning a board of real cells for an objective, again and again."""

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._bias_lines import Cells, controls
from milac_hw.tuning._optimiser import Optimiser
from milac_hw.tuning._synthesis import Synthesis, Tuning, achieved, digital_matrix, shortfall

# The most steps, and the gain that is no longer worth them: for each block, and for what is tuned once.
_EFFORT = {False: (40, 3e-3), True: (300, 2e-5)}
_FINE_CODES = 255
_OTHER_STARTS = 3
_ENOUGH_SHARE = 0.6
# A larger board's cost flattens sooner, and its steps are cheap beside a solve.
_FEW_CELLS = 300


class AimedTuner:
    """Made once for a board and its load. Every search starts from the best positions for the `usual` objective."""

    def __init__(self, board: Cells, tuning: Tuning, usual: Aim | None) -> None:
        self._board, self._tuning, self._exact = board, tuning, board.circuit(tuning.load, rough=False)
        self._lines = lines = controls(board, tuning)
        self._starts = [lines.first_start()]
        if usual is not None:
            self._starts = [Optimiser(lines).minimise(usual, self._starts[0], *_EFFORT[False])[0]]
        # A board with few codes for its transmission has poor local optima, and cheap steps.
        if len(lines.movable) < 2 * board.topology.inputs * board.topology.outputs:
            self._starts += list(np.random.default_rng(0).uniform(-1, 1, (_OTHER_STARTS, len(lines.movable))))

    def _search(self, aim: Aim, optimiser: Optimiser) -> tuple[Array, float]:
        (steps, tolerance), rounding_steps = _EFFORT[self._tuning.thorough], 0
        tolerance *= min(_FEW_CELLS / len(self._lines.movable), 1) ** 0.4
        if self._board.curves.max_code < _FINE_CODES:
            tolerance, rounding_steps = tolerance / 10, 20 if self._tuning.thorough else 8
        found = [optimiser.minimise(aim, start, steps, tolerance) for start in self._starts]
        positions, cost = min(found, key=lambda own: own[1])
        if rounding_steps:
            positions = optimiser.round(aim, positions, rounding_steps)
        return self._lines.codes(positions), cost

    def __call__(self, aim: Aim) -> Synthesis:
        board, optimiser = self._board, Optimiser(self._lines)
        codes, cost = self._search(aim, optimiser)
        realised = self._exact.solve(board.cell_admittances(codes)).s
        result = achieved(codes, realised, digital_matrix(realised, aim.target, "full"), aim.target, self._tuning.load)
        result = attrs.evolve(result, operations=optimiser.operations + optimiser.operations_each)
        share = aim(realised)[0] / (aim(aim.target)[0] or cost or 1)
        if share >= _ENOUGH_SHARE or not cost:
            return result
        result = attrs.evolve(result, saturated=board.saturated(codes))
        return shortfall(
            result, f"the board keeps only {share:.0%} of what a lossless one would", board.remedies(result)
        )

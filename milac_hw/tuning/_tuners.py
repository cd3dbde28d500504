"""How long a descent runs, and from where, for an aim and for a large matrix."""

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._progress import working_on
from milac_hw.tuning._aims import Aim, Match
from milac_hw.tuning._descent import Descent
from milac_hw.tuning._synthesis import Synthesis, Tuning, achieved, digital_matrix, shortfall

if TYPE_CHECKING:
    from milac_hw.boards._cells import CellBoard

# The most steps, and the gain that is no longer worth them: for each block, and for what is tuned once.
_EFFORT = {False: (40, 3e-3), True: (300, 2e-5)}
_FINE_CODES = 255
_ENOUGH_SHARE = 0.6
_WORTH_A_STAGE = 0.1
# A larger board's cost flattens sooner, and its steps are cheap beside a solve.
_FEW_CELLS = 300


class AimedTuner:
    """Made once for a board and its load. Every descent starts from the best for the `usual` aim."""

    def __init__(self, model: "CellBoard", tuning: Tuning, usual: Aim | None) -> None:
        self._model, self._tuning, self._exact = model, tuning, model.circuit(tuning.load, rough=False)
        self._descent = Descent(model.circuit(tuning.load, rough=True), model.curves, model.lines_of_cells)
        self._start = self._descent.start
        # A board with few codes for its transmission has poor local optima, and cheap steps.
        scarce = len(self._start) < 2 * model.topology.inputs * model.topology.outputs
        self._more_starts = np.random.default_rng(0).uniform(-1, 1, (3 * scarce, len(self._start)))
        if usual is not None:
            self._start = self._descent.minimise(usual, self._start, *_EFFORT[False], self._descent.movable)[0]

    def __call__(self, aim: Aim) -> Synthesis:
        model, descent, load, thorough = self._model, self._descent, self._tuning.load, self._tuning.thorough
        descent.evaluations = 0
        coarse = model.curves.max_code < _FINE_CODES
        steps, tolerance = _EFFORT[thorough]
        tolerance /= 10 if coarse else 1
        tolerance *= min(_FEW_CELLS / len(descent.start), 1) ** 0.4
        found = (
            descent.minimise(aim, own, steps, tolerance, descent.movable) for own in (self._start, *self._more_starts)
        )
        positions, cost = min(found, key=lambda own: own[1])
        codes = descent.codes(aim, positions, coarse * (20 if thorough else 8))
        realised = self._exact.respond(model.cell_admittances(codes))[0]
        result = achieved(codes, realised, digital_matrix(realised, aim.target, "full"), aim.target, load)
        result = attrs.evolve(result, operations=(descent.evaluations + 1) * descent.operations_each)
        if (share := aim(realised)[0] / (aim(aim.target)[0] or cost or 1)) >= _ENOUGH_SHARE or not cost:
            return result
        result = attrs.evolve(result, saturated=model.saturated(codes))
        return shortfall(result, f"the board keeps {share:.0%} of what a lossless one would", model.remedies(result))


def match_codes(model: "CellBoard", target: Array, tuning: Tuning) -> tuple[Array, int]:
    """As `optimise_codes`, for any size. The weight on the drive falls in stages, while the error falls with it."""
    target, curves = target * math.sqrt(target.shape[1] / energy(target)), model.curves
    circuit, error = model.circuit(tuning.load, rough=True), Match(target, 1e-9, tuning.mixing)
    descent, least = Descent(circuit, curves, model.lines_of_cells), math.inf
    positions, weights = descent.start, np.geomspace(max(0.03, tuning.loss_weight), tuning.loss_weight, 4)
    if tuning.start is not None:
        positions, weights = curves.position[tuning.start], weights[-1:]
    for stage, weight in enumerate(weights, 1):
        working_on(f"tuning, stage {stage} of up to {len(weights)}")
        aim, steps = Match(target, weight, tuning.mixing), (100 if tuning.thorough else 15) * stage
        positions = descent.minimise(aim, positions, steps, 1e-6, descent.movable)[0]
        before, least = least, error(circuit.respond(curves.sampled(model.by_cell(positions))[0])[0])[0]
        if least > before - _WORTH_A_STAGE:
            break
    codes = descent.codes(aim, positions, 20 * (curves.max_code < _FINE_CODES))
    return codes, descent.evaluations * descent.operations_each

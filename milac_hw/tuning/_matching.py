"""The codes that make a board of real cells meet a matrix.

The cost is ‖F·D − T‖² + w·‖D‖², where F is the board's transmission, T the target and D the digital matrix. ‖D‖² is
the input power, so w trades error against insertion loss. It falls in stages: a heavy weight first finds positions of
low loss, and a light one then removes the error.
"""

import functools
import math
from typing import cast

import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._progress import working_on
from milac_hw.tuning._aims import Aim, Match
from milac_hw.tuning._bias_lines import BiasLines, Cells
from milac_hw.tuning._curvature import Curvature, GaussNewton
from milac_hw.tuning._optimiser import Optimiser
from milac_hw.tuning._synthesis import Tuning

# Up to here a stored Jacobian reaches a matrix sooner than gradients do.
_MOST_JACOBIAN_ENTRIES = 200_000
_GOOD_ERROR, _STARTS, _WEIGHT_STEP = 1e-4, 4, 8.0
# In nats of the cost or of the error.
_WORTH_A_STAGE, _WORTH_ROUNDING, _SETTLED = 0.1, 0.02, 0.02


class _Matching:
    """With gradients alone, which serves a board of any size."""

    rough = True

    def __init__(self, board: Cells, target: Array, tuning: Tuning) -> None:
        self._target, self._tuning = target * math.sqrt(target.shape[1] / energy(target)), tuning
        self._curves, self.lines = board.curves, BiasLines(board, tuning.load, rough=self.rough)
        self._aims: list[Match] = []
        self._optimiser, self._final = Optimiser(self.lines), self._aim(tuning.loss_weight)

    @property
    def operations(self) -> int:
        return self._optimiser.operations + sum(aim.operations for aim in self._aims)

    def _aim(self, weight: float) -> Match:
        self._aims.append(aim := Match(self._target, weight, self._tuning.mixing))
        return aim

    def _weights(self, first: float, count: int) -> Array:
        return np.geomspace(max(first, self._tuning.loss_weight), self._tuning.loss_weight, count)

    def _cost(self, positions: Array) -> float:
        return self._optimiser.cost(self._final, positions)

    def _log_error(self, positions: Array) -> float:
        return self._optimiser.cost(self._aim(1e-10), positions) - math.log(energy(self._target))

    def search(self) -> Array:
        """It ends once a lighter weight no longer lowers the error."""
        positions, error, weights = self.lines.first_start(), math.inf, self._weights(0.03, 4)
        for stage, weight in enumerate(weights, 1):
            working_on(f"tuning, stage {stage} of up to {len(weights)}")
            self._final, steps = self._aim(weight), (100 if self._tuning.thorough else 15) * stage
            positions = self._optimiser.minimise(self._final, positions, steps, 1e-6)[0]
            before, error = error, self._log_error(positions)
            if error > before - _WORTH_A_STAGE:
                break
        return positions

    def refined(self, positions: Array) -> Array:
        return self._optimiser.minimise(self._final, positions, 100 if self._tuning.thorough else 15, 1e-6)[0]

    def _in_stages(self, positions: Array) -> Array:
        return self._optimiser.round(self._final, positions, 20)

    def rounded(self, positions: Array) -> Array:
        nearest = self.lines.rounded(positions)
        if self._cost(nearest) < self._cost(positions) + _WORTH_ROUNDING:
            return nearest
        return min(nearest, self._in_stages(positions), key=self._cost)


class _SmallMatching(_Matching):
    """With the Jacobian, which takes the error much lower in the same time."""

    rough = False

    def __init__(self, board: Cells, target: Array, tuning: Tuning) -> None:
        super().__init__(board, target, tuning)
        self._optimiser = Optimiser(self.lines, self._curvature)

    def _curvature(self, aim: Aim) -> Curvature:
        return GaussNewton(functools.partial(self._linearised, cast(Match, aim)), self._spend)

    def _spend(self, operations: int) -> None:
        self._optimiser.operations += operations

    def _linearised(self, aim: Match, positions: Array) -> tuple[Array, Array]:
        return self.lines.linearised(aim, positions)

    def search(self) -> Array:
        """A thorough one starts again from elsewhere while the error is poor."""
        loss_weight = self._tuning.loss_weight
        found: list[Array] = []
        weights = self._weights(0.1, 1 + max(0, math.ceil(math.log(0.1 / loss_weight, _WEIGHT_STEP))))
        good = math.log(max(_GOOD_ERROR, 100 * loss_weight**2))
        positions: Array
        for positions in self.lines.around_quiet(
            np.random.default_rng(0).uniform(-0.5, 0.5, (_STARTS, len(self.lines.movable)))
        ):
            for weight in weights:
                positions = self._optimiser.minimise(self._aim(weight), positions, 12, _SETTLED)[0]
            if not self._tuning.thorough:
                return positions
            if self._log_error(positions) > good:
                positions = self._optimiser.minimise(self._final, positions, 60, 5e-4)[0]
            found.append(positions)
            if self._log_error(positions) <= good:
                break
        return min(found, key=self._cost)

    def refined(self, positions: Array) -> Array:
        return self._optimiser.minimise(self._final, positions, 8, _SETTLED)[0]

    def _in_stages(self, positions: Array) -> Array:
        influence = np.linalg.norm(self._linearised(self._final, positions)[1], axis=0)
        return self._walked(self._optimiser.round(self._final, positions, 3, influence))

    def _walked(self, positions: Array) -> Array:
        """Move single cells by one code while the linear model, and then the circuit, agree that it helps."""
        places, cost = self._curves.position, self._cost(positions)
        for moves in (32, 32, 8, 8, 2, 2, 1, 1, 1, 1):
            residual, jacobian = self._linearised(self._final, positions)
            codes = self._curves.nearest_codes(positions)
            curvature = (jacobian**2).sum(axis=0)
            for _ in range(moves):
                gradient = residual @ jacobian
                neighbours = np.clip(codes - np.sign(gradient).astype(int), 0, self._curves.max_code)
                distances = places[neighbours] - places[codes]
                changes = distances * (2 * gradient + distances * curvature)
                if changes[cell := changes.argmin()] >= 0:
                    break
                codes[cell] = neighbours[cell]
                residual += jacobian[:, cell] * distances[cell]
            if np.array_equal(places[codes], positions):
                break
            if (found := self._cost(places[codes])) < cost:
                positions, cost = places[codes], found
        return positions


def match_codes(board: Cells, target: Array, tuning: Tuning) -> tuple[Array, int]:
    """The codes for which the board and a digital matrix best give `target` (M, streams), and the operations spent."""
    small = len(board.curves.responsive) * 2 * target.size <= _MOST_JACOBIAN_ENTRIES
    matching = (_SmallMatching if small else _Matching)(board, target, tuning)
    positions = matching.search() if tuning.start is None else matching.refined(board.curves.position[tuning.start])
    return matching.lines.codes(matching.rounded(positions)), matching.operations

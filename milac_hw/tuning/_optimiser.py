"""The one optimiser: a descent within the controls' bounds, and then a staged rounding to their codes."""

import abc
from collections.abc import Callable

import numpy as np

from milac_hw._arrays import Array
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._curvature import MEMORY, Curvature, RecentSteps

_TRIES = 6
_ROUNDING_STAGES = 8


class Controls(abc.ABC):
    """A board as the optimiser sees it: one real position for each code, from −`limit` to `limit`.

    `movable` marks those that do anything, and `operations` counts the real operations of one `respond`. Of them,
    `gradient_operations` are spent only if the gradient is asked for.
    """

    limit: float
    movable: Array
    operations: int
    gradient_operations = 0

    @abc.abstractmethod
    def respond(self, positions: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The transmission F, and what takes a cost's derivative by F* to its gradient by the positions."""

    @abc.abstractmethod
    def rounded(self, positions: Array) -> Array:
        """The nearest positions that codes give."""

    def scaled(self, gradient: Array) -> Array:
        """A better step than the gradient itself, where one is known."""
        return gradient.copy()


class Optimiser:
    """It is deterministic and local. `operations` counts the real operations that it has spent.

    `curvature(aim)` makes what a search takes its steps from. By default that is L-BFGS.
    """

    def __init__(self, controls: Controls, curvature: Callable[[Aim], Curvature] | None = None) -> None:
        self._controls, self.operations = controls, 0
        self._curvature = curvature or (lambda _: RecentSteps(controls.scaled))
        self.operations_each = controls.operations - controls.gradient_operations

    def _evaluate(self, aim: Aim, positions: Array) -> tuple[float, Callable[[], Array]]:
        """The cost, and what gives its gradient by the positions. A step that fails never needs that."""
        self.operations += self.operations_each
        response, pull_back = self._controls.respond(positions)
        cost, by_response = aim(response)
        return cost, lambda: pull_back(by_response)

    def cost(self, aim: Aim, positions: Array) -> float:
        return self._evaluate(aim, positions)[0]

    def minimise(
        self, aim: Aim, positions: Array, steps: int, tolerance: float, free: Array | None = None
    ) -> tuple[Array, float]:
        """Better positions and their cost. It stops after `steps` steps, or once they gain less than `tolerance`."""
        limit, free = self._controls.limit, self._controls.movable if free is None else free
        cost, find_gradient = self._evaluate(aim, positions)
        curvature, gradient, costs = self._curvature(aim), find_gradient(), [cost]
        for _ in range(steps):
            moving = (positions * np.sign(gradient) > -limit) & free
            step = curvature.step(positions, gradient, moving)
            self.operations += self._controls.gradient_operations + 8 * MEMORY * len(moving)
            for _ in range(_TRIES):
                trial = np.minimum(np.maximum(positions - step, -limit), limit)
                trial_cost, find_gradient = self._evaluate(aim, trial)
                if trial_cost < cost:
                    break
                step = curvature.shorter(step)
            else:
                if curvature.forget():
                    continue
                break
            costs.append(trial_cost)
            if len(costs) > steps or curvature.has_settled(costs, tolerance):
                return trial, trial_cost
            trial_gradient = find_gradient()
            curvature.taken(trial - positions, (trial_gradient - gradient) * moving)
            positions, cost, gradient = trial, trial_cost, trial_gradient
        return positions, cost

    def round(self, aim: Aim, positions: Array, steps: int, influence: Array | None = None) -> Array:
        """Positions that codes give. They are fixed a share at a time, and the free ones take `steps` to adapt.

        Those of the most `influence` go first, where that is known, and else those that are nearest to a code.
        """
        free = self._controls.movable.copy()
        for stage in range(1, _ROUNDING_STAGES if steps else 0):
            nearest = self._controls.rounded(positions)
            order = np.abs(nearest - positions) if influence is None else -influence
            free &= order > np.quantile(order, stage / _ROUNDING_STAGES)
            positions = self.minimise(aim, np.where(free, positions, nearest), steps, 0, free)[0]
        return self._controls.rounded(positions)

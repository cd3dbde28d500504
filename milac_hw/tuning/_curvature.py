"""What turns a gradient into a step: the last few steps, for any objective, or a small least-squares one's Jacobian."""

import abc
import collections
import math
from collections.abc import Callable, Sequence

import numpy as np

from milac_hw._arrays import Array, solve

MEMORY = 5
# The rms length of the first step, where a cell's range is ±1.
_FIRST_STEP = 0.3


class Curvature(abc.ABC):
    @abc.abstractmethod
    def step(self, positions: Array, gradient: Array, moving: Array) -> Array:
        """What to subtract from the positions. Only those that are `moving` may change."""

    @abc.abstractmethod
    def shorter(self, step: Array) -> Array:
        """Another try, after a step that did not lower the cost."""

    @abc.abstractmethod
    def taken(self, moved: Array, gradient_change: Array) -> None:
        """Learn from a step that did."""

    @abc.abstractmethod
    def has_settled(self, costs: Sequence[float], tolerance: float) -> bool:
        """Whether the search should end, by the cost at its start and after each step."""

    def forget(self) -> bool:
        """After every try has failed: whether starting afresh could help."""
        return False


class RecentSteps(Curvature):
    """L-BFGS, from a first guess that `scaled` applies."""

    def __init__(self, scaled: Callable[[Array], Array]) -> None:
        self._scaled, self._scale = scaled, 0.0
        self._history = collections.deque[tuple[Array, Array, float]](maxlen=MEMORY)

    def step(self, positions: Array, gradient: Array, moving: Array) -> Array:
        step, weights = gradient * moving, []
        for moved, change, product in reversed(self._history):
            weights.append(moved.dot(step) / product)
            step -= weights[-1] * change
        step = self._scaled(step)
        step *= self._scale or _FIRST_STEP / (math.sqrt(step.dot(step) / len(step)) or 1)
        for moved, change, product in self._history:
            step += (weights.pop() - change.dot(step) / product) * moved
        step *= moving
        return step

    def shorter(self, step: Array) -> Array:
        return 0.3 * step

    def taken(self, moved: Array, gradient_change: Array) -> None:
        if (product := moved.dot(gradient_change)) > 0:
            self._history.append((moved, gradient_change, product))
            self._scale = product / gradient_change.dot(self._scaled(gradient_change))

    def has_settled(self, costs: Sequence[float], tolerance: float) -> bool:
        """Two steps together gain less than that share of the cost. One alone may be short by chance."""
        return len(costs) > 2 and costs[-3] - costs[-1] < tolerance * abs(costs[-1])

    def forget(self) -> bool:
        remembered = bool(self._history)
        self._history.clear()
        return remembered


class GaussNewton(Curvature):
    """Levenberg-Marquardt steps within ±1. `linearised(positions)` gives the residual and its Jacobian, both real.

    `spend` is told the real operations of each solve.
    """

    def __init__(self, linearised: Callable[[Array], tuple[Array, Array]], spend: Callable[[int], None]) -> None:
        self._linearised, self._spend, self._damping = linearised, spend, 0.1

    def step(self, positions: Array, gradient: Array, moving: Array) -> Array:
        self._positions, self._moving = positions, moving
        self._residual, self._jacobian = self._linearised(positions)
        return self._within_bounds()

    def shorter(self, step: Array) -> Array:
        self._damping *= 4
        return self._within_bounds()

    def taken(self, moved: Array, gradient_change: Array) -> None:
        self._damping /= 3

    def has_settled(self, costs: Sequence[float], tolerance: float) -> bool:
        """One step gains less than that share of the residual's energy, whose logarithm is the cost."""
        return costs[-2] - costs[-1] < tolerance

    def _within_bounds(self) -> Array:
        """Positions that a step takes past a limit stop there, and the others are solved again."""
        step, residual, free = np.zeros(len(self._positions)), self._residual, self._moving
        damping = self._damping * residual.dot(residual) + 1e-14
        for _ in range(3):
            step[free] = _damped_solve(self._jacobian[:, free], residual, damping)
            fewer, more = sorted((len(residual), int(free.sum())))
            self._spend(2 * fewer * more * (fewer + 1) + 2 * fewer**3 // 3 + 2 * fewer**2)
            beyond = free & (np.abs(self._positions - step) > 1)
            step[beyond] = self._positions[beyond] - np.sign(self._positions - step)[beyond]
            free = free & ~beyond
            if not beyond.any() or not free.any():
                break
            residual = residual - self._jacobian[:, beyond] @ step[beyond]
        return step


def _damped_solve(jacobian: Array, residual: Array, damping: float) -> Array:
    """(JᵀJ + damping)⁻¹·Jᵀ·residual, through the smaller of the two normal matrices."""
    rows, columns = jacobian.shape
    normal = jacobian @ jacobian.T if rows < columns else jacobian.T @ jacobian
    normal.flat[:: len(normal) + 1] += damping
    return solve(normal, residual) @ jacobian if rows < columns else solve(normal, residual @ jacobian)

"""Tuning without a Jacobian: projected L-BFGS on the cells' positions, with one factorisation for each step."""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from milac_hw._arrays import Array, lapack
from milac_hw.circuits._curves import CellCurves
from milac_hw.tuning._aims import Aim

# F, and what takes a cost's derivative by F* to g, such that the cost changes by Re(g·dy) for each cell.
Adjoint: TypeAlias = tuple[Array, Callable[[Array], Array]]

_MEMORY = 5
_PATIENCE = 2
# The rms lengths of the random start and of the first step, where a cell's range is ±1.
_SCATTER, _FIRST_STEP = 0.1, 0.3
_ROUNDING_STAGES = 8


class Circuit(NamedTuple):
    """A board under its load. `scaled` turns a gradient into a better step. `operations` are those of one `respond`."""

    respond: Callable[[Array], Adjoint]
    scaled: Callable[[Array], Array]
    operations: int


def solvers(*, rough: bool) -> tuple[Any, Any, Any]:
    """The type, and LAPACK's gesv and getrs for it. A search needs only the `rough` single precision."""
    kind = np.complex64 if rough else np.complex128
    solve, again = lapack().get_lapack_funcs(("gesv", "getrs"), dtype=kind)
    return kind, solve, again


class Descent:
    """`lines` is the bias line of each cell. `evaluations` counts the solves."""

    def __init__(self, circuit: Circuit, curves: CellCurves, lines: Array) -> None:
        self._circuit, self._curves, self.evaluations = circuit, curves, 0
        self._lines = None if np.array_equal(lines, np.arange(len(lines))) else lines
        self.movable = np.bincount(lines, curves.responsive) > 0
        quiet = curves.position[np.abs(curves.shared).argmin()]
        self.start = np.clip(quiet + _SCATTER * np.random.default_rng(0).standard_normal(len(self.movable)), -1, 1)
        self.operations_each = circuit.operations + (30 + 8 * _MEMORY) * len(lines)

    def _cost(self, aim: Aim, positions: Array) -> tuple[float, Array]:
        self.evaluations += 1
        values, slopes = self._curves.sampled(positions if self._lines is None else positions[self._lines])
        response, pull_back = self._circuit.respond(values)
        cost, by_response = aim(response)
        gradient = (pull_back(by_response) * slopes).real
        return cost, gradient if self._lines is None else np.bincount(self._lines, gradient)

    def minimise(self, aim: Aim, x: Array, steps: int, tolerance: float, free: Array) -> tuple[Array, float]:
        """It stops once a few steps together gain less than `tolerance` of the cost."""
        (cost, gradient), scaled = self._cost(aim, x), self._circuit.scaled
        history, costs, scale = collections.deque[tuple[Array, Array, float]](maxlen=_MEMORY), [cost], 0.0
        for _ in range(steps):
            moving = (x * np.sign(gradient) > -1) & free
            direction, weights = gradient * moving, []
            for step, change, product in reversed(history):
                weights.append(weight := step.dot(direction) / product)
                direction -= weight * change
            direction = scaled(direction)
            direction *= scale or _FIRST_STEP / (math.sqrt(direction.dot(direction) / len(x)) or 1)
            for step, change, product in history:
                direction += (weights.pop() - change.dot(direction) / product) * step
            direction *= moving
            for _ in range(6):
                trial = np.minimum(np.maximum(x - direction, -1), 1)
                found, slope = self._cost(aim, trial)
                if found < cost:
                    break
                direction *= 0.3
            else:
                if not history:
                    break
                history.clear()
                continue
            step, change = trial - x, (slope - gradient) * moving
            if (product := step.dot(change)) > 0:
                history.append((step, change, product))
                scale = product / change.dot(scaled(change))
            x, cost, gradient = trial, found, slope
            costs.append(cost)
            if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - cost < tolerance * abs(cost):
                break
        return x, cost

    def codes(self, aim: Aim, positions: Array, steps: int) -> Array:
        """Coarse codes are fixed a share at a time, the nearest first, and the free cells make up for them."""
        curves, free = self._curves, self.movable.copy()
        for stage in range(1, _ROUNDING_STAGES if steps else 0):
            nearest = curves.position[curves.nearest_codes(positions)]
            distances = np.abs(nearest - positions)
            free &= distances > np.quantile(distances, 1 - 0.6**stage)
            positions = self.minimise(aim, np.where(free, positions, nearest), steps, 0, free)[0]
        return np.where(self.movable, curves.nearest_codes(positions), 0)

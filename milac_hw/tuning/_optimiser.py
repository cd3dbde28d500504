"""Bounded Levenberg-Marquardt search for the codes that make a small board of real cells meet a matrix.

It minimises ‖F·D − T‖² + w·‖D‖², where F is the board's transmission, T the target and D the
digital matrix. ‖D‖² is the drive power, so w trades error against insertion loss. D is
eliminated in closed form, and w is lowered in steps: a heavy weight first finds a basin of
low loss, and a light one then removes the error.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, solve
from milac_hw.circuits._network import Y0, Load
from milac_hw.tuning._synthesis import Tuning

if TYPE_CHECKING:
    from milac_hw.boards._cells import CellBoard

_FIRST_WEIGHT = 0.1
_WEIGHT_STEP = 8.0
_STEPS_PER_WEIGHT = 12
_STARTS = 4
_GOOD_ERROR = 1e-4


@attrs.frozen(eq=False)
class _Point:
    """The cost at one position for each code, with the pieces of its Jacobian."""

    positions: Array
    slopes: Array
    factors: Callable[[], tuple[Array, Array]]
    digital: Array
    directions: Array
    shrink: Array
    residual: Array
    cost: float


class _Problem:
    def __init__(self, model: "CellBoard", target: Array, mixing: str, load: Load) -> None:
        self.curves, self.target, self.mixing, self.inputs = model.curves, target, mixing, model.topology.inputs
        self._respond, self._lines = model.response(load), model.lines_of_cells
        self._by_line = np.argsort(self._lines, kind="stable")
        self._starts = np.flatnonzero(np.diff(self._lines[self._by_line], prepend=-1))
        self.movable, self.operations = np.bincount(self._lines, model.curves.responsive) > 0, 0
        self._solve_operations = model.circuit(load, rough=False).operations

    def _whiten(self, directions: Array, shrink: Array, columns: Array) -> Array:
        """Apply (I + F·Fᴴ/w)^−½, which is what remains of a residual once D has done its best."""
        overlap = directions.conj().swapaxes(-1, -2) @ columns
        whitened: Array = columns - directions @ (shrink[..., None] * overlap)
        return whitened

    def evaluate(self, positions: Array, weight: float) -> _Point:
        values, slopes = self.curves.at_positions(positions[self._lines])
        response, factors = self._respond(values)
        self.operations += self._solve_operations
        streams = self.target.shape[1]
        if self.mixing == "full":
            directions, singular, right = np.linalg.svd(response, full_matrices=False)
            ridge = (singular / (singular**2 + weight))[:, None]
            digital = right.conj().T @ (ridge * (directions.conj().T @ self.target))
            directions, singular = directions[None], singular[None]
        else:
            used = response[:, :streams]
            norms = np.linalg.norm(used, axis=0)
            digital = np.eye(self.inputs, streams) * ((used.conj() * self.target).sum(axis=0) / (norms**2 + weight))
            directions, singular = (used / np.maximum(norms, 1e-300)).T[:, :, None], norms[:, None]
        shrink = 1 - np.sqrt(weight / (singular**2 + weight))
        residual = self._whiten(directions, shrink, self.target.T[:, :, None]).ravel()
        residual = np.concatenate([residual.real, residual.imag])
        return _Point(positions, slopes, factors, digital, directions, shrink, residual, float(residual @ residual))

    def jacobian(self, point: _Point) -> Array:
        """A cell's derivative has rank one."""
        to_antennas, from_inputs = point.factors()
        across = (point.digital.T @ from_inputs) * (self.curves.responsive * point.slopes / Y0)
        entries = self._whiten(point.directions, point.shrink, to_antennas[None]) * across[:, None, :]
        entries = entries.reshape(-1, len(self._lines))
        if not np.array_equal(self._lines, np.arange(len(self._lines))):
            entries = np.add.reduceat(entries[:, self._by_line], self._starts, axis=1)
        fewer, more = sorted((2 * len(entries), entries.shape[1]))
        self.operations += fewer**2 * more + 2 * fewer**3 // 3  # the one step that follows, at the least
        return np.concatenate([entries.real, entries.imag])

    def error(self, positions: Array) -> float:
        return self.evaluate(positions, 1e-12).cost / energy(self.target)


def _damped_step(jacobian: Array, residual: Array, damping: float) -> Array:
    rows, columns = jacobian.shape
    normal = jacobian @ jacobian.T if rows < columns else jacobian.T @ jacobian
    normal.flat[:: len(normal) + 1] += damping
    return -(solve(normal, residual) @ jacobian) if rows < columns else -solve(normal, residual @ jacobian)


def _bounded_step(point: _Point, jacobian: Array, free: Array, damping: float) -> Array:
    """Cells that a step takes past a limit stop there, and the others are solved again."""
    moved, residual = point.positions.copy(), point.residual
    for _ in range(3):
        moved[free] = point.positions[free] + _damped_step(jacobian[:, free], residual, damping)
        beyond = np.abs(moved) > 1
        moved, free = np.clip(moved, -1, 1), free & ~beyond
        if not beyond.any() or not free.any():
            break
        residual = residual + jacobian[:, beyond] @ (moved - point.positions)[beyond]
    return moved


def _descend(
    problem: _Problem, positions: Array, weight: float, steps: int, movable: Array, least_gain: float = 0.02
) -> Array:
    point, damping = problem.evaluate(positions, weight), 0.1
    for _ in range(steps):
        jacobian = problem.jacobian(point)
        gradient = point.residual @ jacobian
        free = movable & ~((np.abs(point.positions) >= 1) & (gradient * point.positions < 0))
        if not free.any():
            break
        for _ in range(8):
            trial = problem.evaluate(_bounded_step(point, jacobian, free, damping * point.cost + 1e-14), weight)
            if trial.cost < point.cost:
                break
            damping *= 4
        else:
            break
        settled = trial.cost > (1 - least_gain) * point.cost
        point, damping = trial, damping / 3
        if settled:
            break
    return point.positions


def _round_to_codes(problem: _Problem, positions: Array, weight: float) -> Array:
    """Fix the cells a share at a time, and let those still free make up for the rounding."""
    curves = problem.curves
    exact = problem.evaluate(positions, weight).cost
    best = curves.nearest_codes(positions)
    lowest = problem.evaluate(curves.position[best], weight).cost
    if lowest > 1.02 * exact:
        movable = problem.movable.copy()
        influence = np.linalg.norm(problem.jacobian(problem.evaluate(positions, weight)), axis=0)
        for share in np.array_split(np.argsort(-influence, kind="stable"), 8):
            positions = positions.copy()
            positions[share], movable[share] = curves.position[curves.nearest_codes(positions[share])], False
            positions = _descend(problem, positions, weight, 3, movable)
        staged = curves.nearest_codes(positions)
        if problem.evaluate(curves.position[staged], weight).cost < lowest:
            best = staged
        best = _walk_the_grid(problem, best, weight)
    return best


def _walk_the_grid(problem: _Problem, codes: Array, weight: float) -> Array:
    """Move single cells by one code while the linear model, and then the circuit, agree that it helps."""
    curves, cells = problem.curves, np.arange(len(codes))
    point = problem.evaluate(curves.position[codes], weight)
    for moves in (32, 32, 8, 8, 2, 2, 1, 1, 1, 1):
        jacobian, residual, walked = problem.jacobian(point), point.residual.copy(), codes.copy()
        curvature = (jacobian**2).sum(axis=0)
        for _ in range(moves):
            gradient = residual @ jacobian
            neighbours = np.clip(walked - np.sign(gradient).astype(int), 0, curves.max_code)
            distances = curves.position[neighbours] - curves.position[walked]
            changes = distances * (2 * gradient + distances * curvature)
            cell = cells[changes.argmin()]
            if changes[cell] >= 0:
                break
            walked[cell] = neighbours[cell]
            residual += jacobian[:, cell] * distances[cell]
        if np.array_equal(walked, codes):
            break
        trial = problem.evaluate(curves.position[walked], weight)
        if trial.cost < point.cost:
            codes, point = walked, trial
    return codes


def optimise_codes(model: "CellBoard", target: Array, tuning: Tuning) -> tuple[Array, int]:
    """Codes (cells,) for which the board and a digital matrix best give `target` (M, streams), and the operations.

    With `start`, the search only refines those codes. The result depends on the arguments alone.
    """
    curves = model.curves
    mixing, load, loss_weight, start, thorough = attrs.astuple(tuning, recurse=False)
    problem = _Problem(model, target * math.sqrt(target.shape[1] / energy(target)), mixing, load)
    if start is None:
        positions = _search(problem, loss_weight, thorough)
    else:
        positions = _descend(problem, curves.position[start], loss_weight, 8, problem.movable)
    codes = np.where(problem.movable, _round_to_codes(problem, positions, loss_weight), 0)
    return codes, problem.operations


def _search(problem: _Problem, loss_weight: float, thorough: bool) -> Array:
    curves, rng = problem.curves, np.random.default_rng(0)
    stages = max(0, math.ceil(math.log(_FIRST_WEIGHT / loss_weight, _WEIGHT_STEP)))
    weights = np.geomspace(loss_weight, max(_FIRST_WEIGHT, loss_weight), stages + 1)[::-1]
    quiet = curves.position[np.abs(curves.shared).argmin()]
    good = max(_GOOD_ERROR, 100 * loss_weight**2)
    found: list[tuple[float, Array]] = []
    for _ in range(_STARTS):
        positions: Array = np.clip(quiet + 0.5 * rng.uniform(-1, 1, len(problem.movable)), -1, 1)
        for weight in weights:
            positions = _descend(problem, positions, weight, _STEPS_PER_WEIGHT, problem.movable)
        if not thorough:
            return positions
        if problem.error(positions) > good:
            positions = _descend(problem, positions, loss_weight, 5 * _STEPS_PER_WEIGHT, problem.movable, 5e-4)
        found.append((problem.evaluate(positions, loss_weight).cost, positions))
        if problem.error(positions) <= good:
            break
    return min(found, key=lambda result: result[0])[1]

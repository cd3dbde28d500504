"""The search on a netlist: its cells descend along the gradient, and each switch in turn takes its best throw."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._optimiser import Controls, Optimiser
from milac_hw.tuning._synthesis import Synthesis, Tuning

# The most steps, the gain that is no longer worth them, the rounds and the starts: in each block, and if tuned once.
_EFFORT = {False: (40, 1e-3, 2, 1), True: (300, 2e-5, 6, 3)}
_FINE_CODES, _ROUNDING_STEPS, _SCATTER = 255, 5, 0.1


def states_of(model: Any, control: int, most: int) -> tuple[Array, Array]:
    """The cells that obey a `control` of a `NetlistModel`, and a code for each of its states, or for `most` of them."""
    groups = [own for own in model.groups if control in own.controls]
    count = groups[0].curves.max_code + 1
    states = np.arange(count) if count <= most else groups[0].curves.nearest_codes(np.linspace(-1, 1, most))
    cells = np.concatenate([own.cells[own.controls == control] for own in groups])
    return cells, -(-states * (model.max_code + 1) // count)


class _Cells(Controls):
    """The cells' places along their curves, while the switches stay as in `codes`."""

    limit = 1.0

    def __init__(self, model: Any, tuning: Tuning) -> None:
        known = [own for own in tuning.offsets_hz if model.is_known_at(model.frequency_hz + own)]
        self._model, self._is_band = model, bool(known) and len(known) == len(tuning.offsets_hz)
        offsets_hz = tuning.offsets_hz if self._is_band else (0.0,)
        self.frequencies_hz = [model.frequency_hz + own for own in offsets_hz]
        self.circuits = [model.circuit(model.frequency_hz + own, tuning.load.at(own)) for own in offsets_hz]
        self._groups = [(place, own) for place, own in enumerate(model.groups) if not own.is_switch]
        self.codes: Array = model.encoding.safe()
        self.movable = np.zeros(len(self.codes), bool)
        for _, group in self._groups:
            self.movable[group.controls] = model.held[group.controls] < 0
        self.gradient_operations = sum(own.operations for own in self.circuits) // 2
        self.operations = 3 * self.gradient_operations
        self.is_coarse = any(own.curves.max_code < _FINE_CODES for _, own in self._groups)

    def as_response(self, each: Sequence[Array]) -> Array:
        return np.array(each) if self._is_band else each[0]

    def respond(self, positions: Array) -> tuple[Array, Callable[[Array], Array]]:
        model, solutions, slopes = self._model, [], []
        for frequency_hz, circuit in zip(self.frequencies_hz, self.circuits, strict=True):
            values = model.admittances(self.codes, frequency_hz)
            slopes.append(np.zeros_like(values))
            for place, group in self._groups:
                free, found = (
                    self.movable[group.controls],
                    model.curves_at(frequency_hz)[place].sampled(positions[group.controls]),
                )
                values[group.cells[free]], slopes[-1][group.cells[free]] = found[0][free], found[1][free]
            solutions.append(circuit.solve(values))

        def pull_back(by_response: Array) -> Array:
            each = zip(solutions, by_response if self._is_band else [by_response], slopes, strict=True)
            by_cell = np.sum([(solution.pull_back(by) * own).real for solution, by, own in each], axis=0)
            return np.asarray(
                np.sum(
                    [np.bincount(own.controls, by_cell[own.cells], len(positions)) for _, own in self._groups], axis=0
                )
            )

        return self.as_response([own.s for own in solutions]), pull_back

    def positions(self, codes: Array) -> Array:
        found = np.zeros(len(codes))
        for _, group in self._groups:
            found[group.controls] = group.curves.position[group.own_codes(codes, self._model.max_code)]
        return found

    def with_cells_at(self, positions: Array) -> Array:
        codes = self.codes.copy()
        for _, group in self._groups:
            own = group.curves.nearest_codes(positions[group.controls])
            codes[group.controls] = -(-own * (self._model.max_code + 1) // (group.curves.max_code + 1))
        return codes

    def rounded(self, positions: Array) -> Array:
        return self.positions(self.with_cells_at(positions))

    def start(self, rng: np.random.Generator, scatter: float) -> Array:
        """Codes with the switches anywhere, and the cells near their smallest admittance."""
        self.codes = rng.integers(self._model.max_code + 1, size=len(self.codes))
        positions = scatter * rng.standard_normal(len(self.codes))
        for _, group in self._groups:
            positions[np.unique(group.controls)] += group.curves.position[np.abs(group.curves.shared).argmin()]
        return self.with_cells_at(np.clip(positions, -1, 1))


class NetlistSearch:
    """Made once for a `NetlistModel` and its load. Each search starts from the best codes for the `usual` objective."""

    def __init__(self, model: Any, tuning: Tuning, usual: Aim | None) -> None:
        self._model, self._tuning, self._cells, self._operations = model, tuning, _Cells(model, tuning), 0
        switches = {control for own in model.groups if own.is_switch for control in own.controls.tolist()}
        self._switches = {
            own: states_of(model, own, model.max_code + 1) for own in sorted(switches) if model.held[own] < 0
        }
        rng, count = np.random.default_rng(0), _EFFORT[tuning.thorough][3]
        self._starts = [self._cells.start(rng, 1 if own else _SCATTER) for own in range(count)]
        if tuning.start is not None:
            self._starts = [tuning.start]
        elif usual is not None:
            self._starts[0] = self._search(usual, self._starts[0])[0]

    def _throw(self, aim: Aim, codes: Array) -> tuple[Array, float]:
        """One round of the switches. A throw changes a few cells, so trying it needs no new factors."""
        model, cells, solutions = self._model, self._cells, list[Any]()
        cost = np.inf
        for control, (changing, states) in self._switches.items():
            if not solutions:
                values = [model.admittances(codes, own) for own in cells.frequencies_hz]
                solutions = [circuit.solve(own) for circuit, own in zip(cells.circuits, values, strict=True)]
                self._operations += cells.operations - cells.gradient_operations
                cost = aim(cells.as_response([own.s for own in solutions]))[0]
            trials = np.where(np.arange(len(codes)) == control, states[:, None], codes)
            each = [
                solution.changed(changing, (model.admittances(trials, own) - now)[:, changing])
                for solution, own, now in zip(solutions, cells.frequencies_hz, values, strict=True)
            ]
            costs = [aim(cells.as_response(own))[0] for own in zip(*each, strict=True)]
            self._operations += cells.gradient_operations * len(changing) // model.topology.inputs
            if min(costs) < cost - 1e-9:
                codes, cost, solutions = trials[np.argmin(costs)], min(costs), []
        return codes, cost

    def _search(self, aim: Aim, codes: Array) -> tuple[Array, float]:
        (steps, tolerance, rounds, _), cells, cost = _EFFORT[self._tuning.thorough], self._cells, np.inf
        for _ in range(rounds if self._switches else 1):
            before = cost
            if self._switches:
                codes, cost = self._throw(aim, codes)
            if cells.movable.any():
                cells.codes, optimiser = codes, Optimiser(cells)
                positions = optimiser.minimise(aim, cells.positions(codes), steps, tolerance)[0]
                positions = optimiser.round(aim, positions, _ROUNDING_STEPS * cells.is_coarse)
                codes, cost = cells.with_cells_at(positions), optimiser.cost(aim, positions)
                self._operations += optimiser.operations
            if cost > before - tolerance:
                break
        return codes, cost

    def __call__(self, aim: Aim) -> Synthesis:
        self._operations = 0
        codes = min((self._search(aim, own) for own in self._starts), key=lambda own: own[1])[0]
        result: Synthesis = self._model.assess(codes, aim.target, self._tuning)
        return attrs.evolve(result, advice=None, operations=result.operations + self._operations)

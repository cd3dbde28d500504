"""The model of a lumped board, from its measured states. It assumes smooth curves, and no formula."""

import itertools

import attrs
import numpy as np

from milac_hw._arrays import Array, power, transpose
from milac_hw._errors import CheckError
from milac_hw.boards._calibration import Fault
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._coded import CodedBoard
from milac_hw.calibration._faults import name_faults
from milac_hw.calibration._regression import (
    Design,
    fit_lines,
    mend_signs,
    pair_values,
    polynomials,
    robust_weights,
    rough_lines,
)
from milac_hw.calibration._states import travel
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._network import y_from_cells
from milac_hw.circuits._topology import Topology

_MOST_KNOTS = 32
_SAMPLES_PER_KNOT = 12
_HIGHEST_ORDER = 8
_GOOD_START = 0.03
# A cell is stuck if it moves less than this share of a typical cell's movement.
_STUCK = 0.1
# A code explains a cell if it leaves less than this share of that cell's movement.
_EXPLAINED = 0.25


def _pairs(topology: Topology) -> Array:
    """The cells, and then the pairs of ports that only stray coupling joins."""
    spare = np.triu(np.ones((topology.ports, topology.ports), bool))
    spare[topology.pairs[:, 0], topology.pairs[:, 1]] = False
    return np.concatenate([topology.pairs, np.argwhere(spare)])


def _padded(per_cell: Array, pairs: int) -> Array:
    return np.concatenate([per_cell, np.zeros((pairs - len(per_cell), *per_cell.shape[1:]), per_cell.dtype)])


def _movement(values: Array) -> Array:
    return np.asarray(values.std(axis=-1))


def _stray(topology: Topology, pairs: Array, values: Array) -> Array | None:
    """On a fully connected board, stray coupling is part of each cell's curve."""
    if len(pairs) == (cells := len(topology.pairs)):
        return None
    matrix = np.zeros((topology.ports, topology.ports), complex)
    first, second = pairs[cells:].T
    matrix[first, second] = matrix[second, first] = values[cells:].mean(axis=1)
    return y_from_cells(matrix)


class _Fit:
    """The unknowns, improved in turn. Arrays have a row for each of `pairs`."""

    def __init__(self, drawn: CellBoard, states: Array, s: Array, lines: Array) -> None:
        from scipy.interpolate import BSpline

        self.drawn, self.states, self.s, self.lines = drawn, states, s, lines
        self.curves, self.pairs, self.cells = drawn.cell_curves(), _pairs(drawn.topology), states.shape[1]
        self.wiring, self.varies = np.arange(self.cells), np.arange(len(self.pairs)) < self.cells
        count = min(_MOST_KNOTS, states.size // _SAMPLES_PER_KNOT, self.curves.max_code // 2)
        knots = np.concatenate([[-1] * 3, np.linspace(-1, 1, max(count, 2)), [1] * 3])
        self.splines = BSpline.design_matrix(np.clip(travel(self.curves), -1, 1), knots, 3)
        self.residuals = np.zeros((len(self.pairs), len(states)), complex)

    @property
    def codes(self) -> Array:
        return _padded(self.states.T[self.wiring], len(self.pairs))

    @property
    def values(self) -> Array:
        return pair_values(self.s, self.lines, self.pairs)

    @property
    def misfit(self) -> float:
        """The share of a typical cell's movement that is unexplained."""
        return float(np.median(_movement(self.residuals[: self.cells]) / _movement(self.values[: self.cells])))

    def design(self, order: int) -> Design:
        pooled = self.splines[self.codes.ravel()].toarray().reshape(*self.codes.shape, -1)
        return Design(
            polynomials(self.curves.position[self.codes], order, self.varies), pooled * self.varies[:, None, None]
        )

    def improve_lines(self, order: int) -> None:
        design = self.design(order)
        self.lines, self.residuals = fit_lines(self.s, self.lines, self.pairs, design)
        if (mended := mend_signs(self.s, self.lines, self.pairs, design)) is not self.lines:
            self.lines, self.residuals = fit_lines(self.s, mended, self.pairs, design)

    def improve_shared(self) -> None:
        """Each cell's own polynomial could hold the smooth part too. Light weights give it to the shared curve."""
        design, identity = self.design(2), np.eye(len(self.states))
        weigh = design.unexplained + 0.03 * (identity - 1 / len(identity)) + 1e-4 * identity
        weigh *= robust_weights(self.residuals)[:, None, None]
        columns, wanted = weigh @ design.pooled, weigh @ self.values[..., None]
        shared = self.splines @ np.linalg.lstsq(columns.reshape(wanted.size, -1), wanted.ravel(), rcond=1e-9)[0]
        self.curves = CellCurves.alike(shared, self.cells)

    def find_faults(self) -> None:
        values = self.values[: self.cells]
        movement = _movement(values)
        self.varies[: self.cells] = movement > _STUCK * np.median(movement)
        by_code = Design(
            polynomials(self.curves.position[self.states.T], 2, np.ones(self.cells, bool)), values
        ).unexplained
        self.wiring = np.arange(self.cells)
        left = _movement((by_code @ values[..., None])[..., 0])
        for cell in np.flatnonzero(self.varies[: self.cells] & (left > _EXPLAINED * movement)):
            if (others := _movement(by_code @ values[cell])).min() < _EXPLAINED * movement[cell]:
                self.wiring[cell] = others.argmin()

    def departures(self) -> Array:
        return np.asarray(self.values - self.varies[:, None] * self.curves.shared[self.codes])

    def best_order(self) -> int:
        """By leaving each state out in turn. The ends of the range are never extrapolated, so they are not scored."""
        departures, errors = self.departures(), []
        inner = (self.codes > 0) & (self.codes < self.curves.max_code)
        for order in range(1, min(_HIGHEST_ORDER, len(self.states) // 2, self.curves.max_code) + 1):
            unexplained = self.design(order).unexplained
            freedom = np.maximum(np.einsum("pss->ps", unexplained), 1e-6)
            errors.append(
                np.median(
                    (power((unexplained @ departures[..., None])[..., 0] / freedom) * inner).sum(axis=1)[self.varies]
                )
            )
        return int(np.argmin(errors)) + 1

    def model(self, order: int) -> CodedBoard:
        topology, responsive = self.drawn.topology, self.varies[: self.cells]
        curves = CellCurves(
            self.curves.shared, self.design(order).coefficients(self.departures())[: self.cells], responsive
        )
        followed = self.wiring[responsive]
        if len(set(followed)) < len(followed):
            if self.misfit > _GOOD_START:
                raise ValueError("no lumped board explains the cells")
            line = np.bincount(followed).argmax()
            names = " and ".join(
                topology.name(int(cell)) for cell in np.flatnonzero(responsive & (self.wiring == line))
            )
            raise CheckError(f"cells {names} follow the same code; look for a short between their bias lines")
        # Cells that ignore their code take the lines that are left, their own where possible.
        wiring, moved = self.wiring.copy(), ~responsive & np.isin(self.wiring, followed)
        wiring[moved] = np.setdiff1d(np.arange(self.cells), wiring[~moved])
        wiring_or_none = None if np.array_equal(wiring, np.arange(self.cells)) else wiring
        stray = _stray(topology, self.pairs, self.values)
        common, biased = (topology, self.drawn.cell, self.drawn.frequency_hz), self.drawn.biased
        return CodedBoard(*common, curves, None, wiring_or_none, biased, stray=stray, lines=self.lines)


def _best_start(drawn: CellBoard, states: Array, s: Array) -> _Fit:
    """The search is not convex, and a part may even tune the other way from its design."""
    fits = []
    for centred, mirrored in itertools.product((False, True), repeat=2):
        predicted = drawn.scattering(drawn.cell_curves().max_code - states if mirrored else states)
        lines = rough_lines(*(part - centred * part.mean(axis=0) for part in (s, predicted)))
        fits.append(fit := _Fit(drawn, states, s, lines))
        fit.improve_lines(2)
        fit.improve_shared()
        if fit.misfit < _GOOD_START:
            break
    return min(fits, key=lambda fit: fit.misfit)


def fit_lumped(drawn: CellBoard, states: Array, measured: Array) -> CodedBoard:
    """From codes (states, cells) and S (states, N, N). The design only gives the lines a start."""
    fit = _best_start(drawn, states, (measured + transpose(measured)) / 2)
    for _ in range(2):
        fit.find_faults()
        fit.improve_lines(3)
        fit.improve_shared()
    fit.improve_lines(fit.best_order())
    return fit.model(fit.best_order())


def update_lumped(model: CodedBoard, states: Array, measured: Array, order: int = 1) -> CodedBoard:
    """Follow a small change from a few states: new lines, and a new polynomial of this `order` for each cell."""
    curves, topology, s = model.cell_curves(), model.topology, (measured + transpose(measured)) / 2
    pairs, cells = _pairs(topology), len(topology.pairs)
    codes = states if model.wiring is None else states[:, model.wiring]
    own = polynomials(_padded(curves.position[codes.T], len(pairs)), order, _padded(curves.responsive, len(pairs)))
    design = Design(own, own[..., :0], _padded(model.cell_admittances(states).T, len(pairs)))
    lines, _ = fit_lines(s, rough_lines(s, attrs.evolve(model, lines=None).scattering(states)), pairs, design)
    # Negating every line changes nothing, and the earlier sign is kept.
    lines = -lines if model.lines is not None and np.vdot(model.lines, lines).real < 0 else lines
    changes = pair_values(s, lines, pairs) - design.known
    departures = np.pad(curves.departures, ((0, 0), (0, max(0, order + 1 - curves.departures.shape[1]))))
    departures[:, : order + 1] += design.coefficients(changes)[:cells]
    updated = attrs.evolve(curves, departures=departures)
    return attrs.evolve(model, curves=updated, lines=lines, stray=_stray(topology, pairs, changes))


def faults_of(model: CodedBoard) -> tuple[Fault, ...]:
    idle = np.flatnonzero(~model.curves.responsive)
    return name_faults(
        model.topology, model.curves.shared, idle, model.curves.departures[idle, 0], model.lines_of_cells
    )

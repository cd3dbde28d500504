"""The model of an electrically large board, from its measured states. It needs no layout, and can start from one."""

import math

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from milac_hw._arrays import Array, energy, power, solve, transpose, widened
from milac_hw._gauss_newton import Linearisation, gauss_newton
from milac_hw.boards._calibration import Fault
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._network import NetworkBoard
from milac_hw.calibration._descent import Data, Unknowns, descend
from milac_hw.calibration._faults import name_faults
from milac_hw.calibration._regression import accuracy_db, rough_lines
from milac_hw.calibration._selections import Start
from milac_hw.calibration._states import travel
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._multiport import Multiport
from milac_hw.circuits._network import Y0, split

_OWN_SPREADS = (0.05, 0.005, 0.005)
_SHARED_TERMS = 12
_THRU_SPREAD, _FIXED = 0.1, 1e-9
# How far the network is expected to move from one fitted frequency to the next.
_NEARBY_SPREAD = 0.02
# A line is idle if it moves S less than this share of a typical line's energy, and hardly above the misfit.
_IDLE = 1e-3
# Slopes that are this alike belong to one cell.
_SAME_CELL = 0.8
_FAIR_DRAWING_DB = 15.0


class _Terms:
    """A cell's value x is its nominal admittance, from −1 to 1 over its range, plus small smooth terms.

    A and B absorb a cell's scale, offset, loss and package, and the square of x with them. So a
    cell's own terms start at the cube. The shared ones follow cells of another law than was drawn.
    """

    def __init__(self, curves: CellCurves, reference: complex) -> None:
        self._curves, self._reference = curves, reference
        swing = curves.shared - reference
        self.scale = complex(swing[np.abs(swing).argmax()])
        self.x = swing / self.scale
        self._own = curves.position[:, None] ** np.arange(3, 3 + len(_OWN_SPREADS))
        shared = chebyshev.chebvander(travel(curves), _SHARED_TERMS)[:, 1:]
        self._shared = shared - shared[curves.nearest_codes(np.zeros(1))]

    def data(self, codes: Array, s: Array) -> Data:
        return Data(s, self.x[codes], self._own[codes], self._shared[codes])

    def theta(self, network: Multiport) -> Array:
        a = network.transfer * np.sqrt(-2 * self.scale / Y0)
        return np.block([[network.s, a], [a.T, -self.scale / Y0 * network.impedance]])

    def network(self, theta: Array, ports: int) -> Multiport:
        s, a, _, b = split(theta, ports)
        return Multiport(s, a / np.sqrt(-2 * self.scale / Y0), -b * Y0 / self.scale, self._reference)

    def curves(self, found: Unknowns) -> CellCurves:
        """Each cell's terms, as Chebyshev series in the new shared curve's position."""
        fitted = CellCurves.alike(self._curves.shared + self.scale * self._shared @ found.shared, len(found.own))
        codes = np.unique(fitted.nearest_codes(np.cos(np.linspace(0, np.pi, 257))))
        series = np.linalg.pinv(chebyshev.chebvander(fitted.position[codes], min(8, len(codes) - 1))) @ self._own[codes]
        return attrs.evolve(fitted, departures=self.scale * found.own @ series.T)


def _blind_start(terms: _Terms, wiring: Array, states: Array, s: Array) -> Array:
    """Near mid-range S is linear in x, and a line's slope is the sum of a·aᵀ over its cells."""
    ports, design = s.shape[1], np.column_stack([np.ones(len(states)), terms.x[states]])
    mean, *slopes = np.linalg.lstsq(design, s.reshape(len(s), -1), rcond=None)[0].reshape(-1, ports, ports)
    a = np.empty((ports, len(wiring)), complex)
    for line, slope in enumerate(slopes):
        cells = np.flatnonzero(wiring == line)
        # The eigenvectors of this real form factor a symmetric matrix, also where its singular values are equal.
        sizes, vectors = np.linalg.eigh(np.block([[slope.real, slope.imag], [slope.imag, -slope.real]]))
        largest = -1 - np.arange(len(cells)) % ports
        a[:, cells] = (vectors[:ports] + 1j * vectors[ports:])[:, largest] * np.sqrt(np.abs(sizes[largest]))
    return np.block([[mean, a], [a.T, np.zeros((len(wiring),) * 2)]])


def fit_network(
    drawn: CellBoard, wiring: Array, states: Array, measured: Array, noise: float, start: Start, *, free_thru: bool
) -> tuple[NetworkBoard, complex]:
    """From codes (states, lines) and S (states, N, N), one stage of states after another.

    With `free_thru` it also finds the factor by which all measured transmissions must be multiplied. Else that is 1.
    """
    s, stage = (measured + transpose(measured)) / 2, start.stages
    terms, narrowest = _Terms(drawn.curves, drawn.curves.middle), stage == stage.min()
    if start.blind or drawn.network is None:
        theta, spread = _blind_start(terms, wiring, states[narrowest], s[narrowest]), 0.2
    else:
        lines = rough_lines(s[narrowest][:8], drawn.scattering(states[narrowest][:8]))
        theta, spread = terms.theta(drawn.network.behind(lines)), 0.4 / math.sqrt(len(wiring))
    own_spreads = np.tile(_OWN_SPREADS, (len(wiring), 1))
    found = prior = Unknowns(theta, 0j * own_spreads, np.zeros(_SHARED_TERMS, complex), np.zeros(1, complex))
    data, thru_spread = terms.data(states[:, wiring], s), np.array([_THRU_SPREAD if free_thru else _FIXED])
    for widest in np.unique(stage):
        shared_spreads = np.full(_SHARED_TERMS, 0.01 * start.radii[widest])
        spreads = Unknowns(np.full(theta.shape, spread), own_spreads, shared_spreads, thru_spread)
        steps, gain = (30, 0.02) if widest == stage.max() else (4 if len(wiring) > 100 else 12, 0.15)
        found, misfit = descend(found, data[stage <= widest], prior, spreads.flat(), noise / 2, steps=steps, gain=gain)
    common = drawn.topology, drawn.cell, drawn.frequency_hz, terms.curves(found), None, wiring, drawn.biased
    model = NetworkBoard(*common, network=terms.network(found.theta, s.shape[1]))
    widest_states = states[np.argsort(-stage, kind="stable")[:8]]
    return _without_idle_lines(model, widest_states, misfit), 1 + complex(found.thru[0]) if free_thru else 1


def refit_network(
    start: NetworkBoard, states: Array, measured: Array, noise: float, *, free_thru: bool
) -> tuple[NetworkBoard, complex]:
    """As `fit_network`, for the same cells in a network that is near that of `start`."""
    s, terms = (measured + transpose(measured)) / 2, _Terms(start.curves, start.network.reference)
    x = (start.cell_admittances(states) - start.network.reference) / terms.scale
    theta = terms.theta(start.network.behind(_same_sign(rough_lines(s[:8], start.scattering(states[:8])))))
    prior = Unknowns(theta, np.zeros((x.shape[1], 0), complex), np.zeros(0, complex), np.zeros(1, complex))
    spreads = np.r_[np.full(theta.size, _NEARBY_SPREAD), _THRU_SPREAD if free_thru else _FIXED]
    no_terms = np.zeros((*x.shape, 0))
    found = descend(prior, Data(s, x, no_terms, no_terms), prior, spreads, noise / 2, steps=12, gain=0.05)[0]
    return attrs.evolve(start, network=terms.network(found.theta, s.shape[1])), 1 + complex(found.thru[0])


def _without_idle_lines(model: NetworkBoard, states: Array, misfit: float) -> NetworkBoard:
    curves, wiring, values = model.curves, model.lines_of_cells, model.cell_admittances(states)
    reach = np.mean([power(model.network.with_cells(own).transfer).sum(axis=0) ** 2 for own in values], axis=0)
    moved = np.bincount(wiring, reach * 4 * values.var(axis=0) / Y0**2)
    idle = ((moved < _IDLE * np.median(moved)) & (moved < 10 * misfit * model.topology.ports**2))[wiring]
    departures = np.where(idle[:, None], 0, curves.departures)
    departures[idle, 0] = values.mean(axis=0)[idle]
    return attrs.evolve(model, curves=CellCurves(curves.shared, departures, ~idle))


def follow(model: NetworkBoard, states: Array, measured: Array) -> NetworkBoard:
    """Follow drift from a few states: new port lines, and a new offset and slope for each cell."""
    s, ports, upper = (measured + transpose(measured)) / 2, model.topology.ports, np.triu_indices(model.topology.ports)
    positions = model.curves.position[model.by_cell(states)] * model.curves.responsive
    by_lines = np.eye(ports)[upper[0]] + np.eye(ports)[upper[1]]

    def changed(old: NetworkBoard, unknowns: Array) -> NetworkBoard:
        departures = widened(old.curves.departures, max(2, old.curves.departures.shape[1])).copy()
        departures[:, :2] += Y0 * unknowns[ports:].reshape(2, -1).T
        curves = attrs.evolve(old.curves, departures=departures)
        return attrs.evolve(old, curves=curves, network=old.network.behind(np.exp(unknowns[:ports])))

    def cost(at: NetworkBoard) -> float:
        return energy((s - at.scattering(states))[:, *upper])

    def linearise(at: NetworkBoard) -> Linearisation[NetworkBoard]:
        solved = [at.network.with_cells(own) for own in at.cell_admittances(states)]
        predicted, transfer = np.array([one.s[upper] for one in solved]), np.array([one.transfer for one in solved])
        by_cells, residual = -2 * transfer[:, upper[0]] * transfer[:, upper[1]], (s[:, *upper] - predicted).ravel()
        columns = np.concatenate([predicted[..., None] * by_lines, by_cells, by_cells * positions[:, None]], axis=2)
        columns = columns.reshape(len(residual), -1)
        normal, gradient = columns.conj().T @ columns, residual @ columns.conj()
        ridge = (100 * power(residual).mean() + 1e-12) * np.eye(len(normal))
        return cost, lambda damping: changed(at, solve(normal + (1 + damping) * ridge, gradient))

    start = attrs.evolve(model, network=model.network.behind(_same_sign(rough_lines(s, model.scattering(states)))))
    return gauss_newton(start, linearise, steps=8, least_gain=1e-4)


def _same_sign(lines: Array) -> Array:
    return lines if lines.real.sum() > 0 else -lines


def _likeness(model: NetworkBoard, drawn: CellBoard) -> Array:
    """How alike each line's slope at mid-range is to each drawn line's, (lines, lines), from 0 to 1."""
    middle = np.full(len(drawn.curves.responsive), drawn.curves.middle)
    expected = drawn.circuit().solve(middle)
    states = drawn.curves.nearest_codes(np.random.default_rng(0).uniform(-0.5, 0.5, (8, len(drawn.topology.pairs))))
    lines = rough_lines(*(s - s.mean(axis=0) for s in (model.scattering(states), drawn.scattering(states))))

    def slopes(transfer: Array, wiring: Array) -> Array:
        summed = np.zeros((len(states[0]), len(lines), len(lines)), complex)
        np.add.at(summed, wiring, transfer.T[:, :, None] * transfer.T[:, None, :])
        flat = summed.reshape(len(summed), -1)
        return np.asarray(flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300))

    found = slopes(model.network.transfer, model.lines_of_cells)
    return np.asarray(np.abs(found.conj() @ slopes(lines[:, None] * expected.transfer, drawn.lines_of_cells).T))


def identified(
    model: NetworkBoard, drawn: CellBoard, states: Array, measured: Array
) -> tuple[NetworkBoard, tuple[Fault, ...]]:
    """The model with its cells in the design's order, and their faults, as far as the design can tell them.

    Without a drawing that resembles the board, crossed lines do not show, and a dead cell is like a stuck one.
    """
    from scipy.optimize import linear_sum_assignment

    lines, likeness = model.lines_of_cells, _likeness(model, drawn)
    working, obeyed = np.bincount(lines, model.curves.responsive) > 0, np.arange(len(likeness))
    if np.median(likeness.diagonal()[working]) > _SAME_CELL and np.ptp(np.bincount(lines)) == 0:
        strange = np.flatnonzero(~working | (likeness.diagonal() < _SAME_CELL * likeness.max(axis=1)))
        scores = np.where(working[:, None], likeness, 0) + 0.3 * np.eye(len(likeness))
        obeyed[strange] = strange[linear_sum_assignment(scores[np.ix_(strange, strange)].T, maximize=True)[1]]
    order = (
        np.arange(len(lines)).reshape(len(obeyed), -1)[obeyed].ravel()
        if (np.diff(obeyed) < 0).any()
        else np.arange(len(lines))
    )
    network, curves = model.network, model.curves
    model = attrs.evolve(
        model,
        network=attrs.evolve(
            network, transfer=network.transfer[:, order], impedance=network.impedance[np.ix_(order, order)]
        ),
        curves=CellCurves(curves.shared, curves.departures[order], curves.responsive[order]),
        wiring=lines[order],
    )
    idle, values = np.flatnonzero(~working[obeyed]), None
    if len(idle) and drawn.network is not None:
        start = attrs.evolve(drawn.curves, responsive=model.curves.responsive)
        common = drawn.topology, drawn.cell, drawn.frequency_hz, start, None, model.wiring
        physical = follow(NetworkBoard(*common, network=drawn.network), states[:16], measured[:16])
        if accuracy_db(physical.scattering(states[:16]), measured[:16]) > _FAIR_DRAWING_DB:
            values = physical.curves.departures[np.searchsorted(lines, idle), 0]
    return model, name_faults(drawn.topology, drawn.curves.shared, idle, values, obeyed)

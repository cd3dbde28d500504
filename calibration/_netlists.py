"""Fitting a netlist: each part may differ a little from its drawing, and each port has a line and a reflection."""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from milac_hw._arrays import Array, energy
from milac_hw._errors import InputError
from milac_hw._gauss_newton import Linearisation, gauss_newton
from milac_hw.boards._netlist import Connectors, NetlistModel, with_parts
from milac_hw.boards._netlist_search import states_of
from milac_hw.calibration._regression import rough_lines
from milac_hw.circuits._cells import Branch
from milac_hw.circuits._network import Y0

# A part is expected to be off by about this share, and a port by the second.
_PART_ERROR, _PORT_ERROR = 0.05, 0.5
_TERMS, _STEPS, _ITERATIONS, _DIFFERENCE = 4, 25, 150, 1e-6
# A control is stuck if holding it takes away this share of the misfit. The levels that are tried for a cell.
_STUCK_GAIN, _LEVELS, _MOST_STUCK = 0.1, 9, 12
_AMPLE = 1e-5


class _Errors(NamedTuple):
    """How a board differs from a model of it. `ports` holds their gains' logarithms and their reflections."""

    lines: Array
    parts: Array
    delays: Array
    ports: Array
    mismatches: Array
    curves: Array


class _Problem:
    """`measured` is (frequencies, states, N, N). The point of the fit is all errors, over their expected sizes."""

    def __init__(self, start: NetlistModel, states: Array, frequencies_hz: Array, measured: Array) -> None:
        self.start, self._states, self._frequencies_hz, self._measured = start, states, frequencies_hz, measured
        copper, ports = start.copper, start.topology.ports
        self._shapes = [(3, len(copper.lines.nodes)), (2, len(copper.part_nodes)), (ports,), (2, ports, 2), (ports, 2)]
        self._shapes.append((len(copper.cell_nodes), _TERMS, 2))
        self._ends = np.cumsum([np.prod(own) for own in self._shapes])
        self.size, self._half_width_hz = int(self._ends[-1]), float(np.ptp(frequencies_hz)) / 2 or np.inf
        self._ranges = np.zeros(len(copper.cell_nodes))
        for group in start.groups:
            self._ranges[group.cells] = (
                0 if group.is_switch else np.abs(group.curves.shared - group.curves.middle).max()
            )

    def _errors(self, point: Array) -> _Errors:
        found = [own.reshape(shape) for own, shape in zip(np.split(point, self._ends[:-1]), self._shapes, strict=True)]
        lines, parts, delays, *paired = found
        ports, mismatches, curves = (own[..., 0] + 1j * own[..., 1] for own in paired)
        return _Errors(
            _PART_ERROR * lines,
            _PART_ERROR * parts,
            _PORT_ERROR * delays / (2 * np.pi * self._half_width_hz),
            _PORT_ERROR * ports,
            _PORT_ERROR * Y0 * mismatches,
            _PART_ERROR * self._ranges[:, None] * curves,
        )

    def _copper(self, errors: _Errors) -> Any:
        copper, (impedance, delay, loss), (value, resistance) = self.start.copper, *map(np.exp, errors[:2])
        lines, parts = copper.lines, copper.parts
        scaled = {"impedance_ohm": lines.impedance_ohm * impedance, "delay_s": lines.delay_s * delay}
        lines = attrs.evolve(lines, **scaled, copper_loss=lines.copper_loss * loss**4)
        parts = Branch(
            parts.resistance_ohm * value * resistance**4, parts.inductance_h * value, parts.elastance_per_f * value
        )
        return attrs.evolve(copper, lines=lines, parts=parts)

    def model(self, point: Array) -> NetlistModel:
        start, errors = self.start, self._errors(point)
        shunts = np.arange(start.topology.ports)[:, None].repeat(2, axis=1)
        groups = [
            own
            if own.is_switch
            else attrs.evolve(own, curves=attrs.evolve(own.curves, departures=self._departures(own, errors)))
            for own in start.groups
        ]
        known = start.connectors
        connectors = Connectors(
            known.gains * np.exp(errors.ports[0]), known.delays_s + errors.delays, known.reflections + errors.ports[1]
        )
        copper = with_parts(self._copper(errors), shunts, errors.mismatches)
        return attrs.evolve(start, copper=copper, groups=groups, connectors=connectors)

    @staticmethod
    def _departures(group: Any, errors: _Errors) -> Array:
        known = group.curves.departures
        return np.asarray(np.pad(known, ((0, 0), (0, _TERMS - known.shape[1]))) + errors.curves[group.cells])

    def missed(self, model: NetlistModel) -> Array:
        found = [[model.off_carrier(own, hz) for own in self._states] for hz in self._frequencies_hz]
        return np.asarray(self._measured - np.array(found))

    def _slopes(self, point: Array, frequency_hz: float) -> list[tuple[Array, Array]]:
        """For each kind of error of the copper: the place in the point that moves each arm, and how fast."""
        copper, found = self.start.copper, []
        lines, parts = np.arange(len(copper.lines.nodes)), np.arange(len(copper.part_nodes))
        before, first = self._copper(self._errors(point)).admittances(frequency_hz), 0
        for count in (len(lines),) * 3 + (len(parts),) * 2:
            moved = point.copy()
            moved[first : first + count] += _DIFFERENCE
            slopes = (self._copper(self._errors(moved)).admittances(frequency_hz) - before) / _DIFFERENCE
            places = np.minimum(first + np.r_[np.tile(lines, 3), parts], self.size - 1)
            found.append((places, slopes))
            first += count
        return found

    def jacobian(self, point: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """Its products with a step, and with a misfit. An arm changes S by a term of rank one."""
        from scipy.sparse import hstack

        model, copper, ports = self.model(point), self.start.copper, self.start.topology.ports
        shunts = np.arange(ports)[:, None].repeat(2, axis=1)
        arms = model.whole(model.frequency_hz).ordered(
            hstack([copper.arms, copper.incidence(shunts), copper.incidence(copper.cell_nodes)])
        )
        solutions = [
            [model.whole(hz).solve(own).across(arms) for own in model.admittances(self._states, hz)]
            for hz in self._frequencies_hz
        ]
        heard, driven, s = (
            np.array([[getattr(own, name) for own in row] for row in solutions])
            for name in ("transfer", "excitation", "s")
        )
        heard *= -2 / Y0
        slopes, offsets_hz = (
            [self._slopes(point, hz) for hz in self._frequencies_hz],
            self._frequencies_hz - model.frequency_hz,
        )
        terms = np.zeros((len(self._states), len(copper.cell_nodes), _TERMS))
        for group in model.groups:
            codes = group.own_codes(np.where(model.held < 0, self._states, model.held), model.max_code)
            terms[:, group.cells] = chebyshev.chebvander(group.curves.position[codes], _TERMS - 1)
        turns, fixed, sizes = -2j * np.pi * offsets_hz[:, None], copper.arms.shape[1], self._errors(np.ones(self.size))

        def forward(step: Array) -> Array:
            errors = self._errors(step)
            changes = np.empty((*s.shape[:2], arms.shape[1]), complex)
            changes[..., :fixed] = np.array([sum(own * step[places] for places, own in row) for row in slopes])[:, None]
            changes[..., fixed : fixed + ports], changes[..., fixed + ports :] = (
                errors.mismatches,
                (terms * errors.curves).sum(axis=-1),
            )
            lines = (errors.ports[0] + turns * errors.delays)[:, None, None]
            through = (heard * changes[:, :, None]) @ driven.swapaxes(-1, -2)
            return np.asarray(through + s * (lines + lines.swapaxes(-1, -2)) + np.diag(errors.ports[1]))

        def backward(missed: Array) -> Array:
            by_arm, by_entry = (heard * (missed.conj() @ driven)).sum(axis=2), (missed.conj() * s).sum(axis=1)
            by_line = by_entry.sum(axis=1) + by_entry.sum(axis=2)
            paired = [
                _PORT_ERROR * np.array([by_line.sum(axis=0), missed.conj().sum(axis=(0, 1)).diagonal()]),
                _PORT_ERROR * Y0 * by_arm[..., fixed : fixed + ports].sum(axis=(0, 1)),
                sizes.curves.real * (terms * by_arm[..., fixed + ports :].sum(axis=0)[..., None]).sum(axis=0),
            ]
            delays = sizes.delays * (turns * by_line).real.sum(axis=0)
            found = np.concatenate(
                [np.zeros(self._ends[1]), delays, *(own.conj().ravel().view(float) for own in paired)]
            )
            for row, own in zip(slopes, by_arm[..., :fixed].sum(axis=1), strict=True):
                found += sum(np.bincount(places, (slope * own).real, self.size) for places, slope in row)
            return found

        return forward, backward

    def linearise(self, point: Array) -> Linearisation[Array]:
        """The errors' expected sizes count against a noise as large as the present misfit."""
        from scipy.sparse.linalg import LinearOperator, lsmr

        missed, (forward, backward) = self.missed(self.model(point)), self.jacobian(point)
        weight = energy(missed) / missed.size + 1e-14
        operator = LinearOperator(
            (2 * missed.size, self.size),
            lambda step: forward(step).ravel().view(float),
            lambda flat: backward(np.ascontiguousarray(flat).view(complex).reshape(missed.shape)),
            dtype=float,
        )

        def step(damping: float) -> Array:
            held = weight * (1 + 10 * damping)
            centre = -point * weight / held
            left = (missed - forward(centre)).ravel().view(float)
            return np.asarray(point + centre + lsmr(operator, left, held**0.5, atol=1e-9, maxiter=_ITERATIONS)[0])

        return lambda own: energy(self.missed(self.model(own))) + weight * energy(own), step

    def fitted(self, steps: int) -> NetlistModel:
        return self.model(gauss_newton(np.zeros(self.size), self.linearise, steps=steps, least_gain=0.02))


def _behind_its_lines(model: NetlistModel, states: Array, frequencies_hz: Array, measured: Array) -> NetlistModel:
    """A first guess at each port's line. Its square is free of the sign that S leaves open."""
    predicted = ([model.off_carrier(own, hz) for own in states] for hz in frequencies_hz)
    lines = np.array([rough_lines(s, np.array(own)) for s, own in zip(measured, predicted, strict=True)])
    turns, known = np.unwrap(np.angle(lines**2), axis=0) / 2, model.connectors
    delays_s = known.delays_s + (turns[0] - turns[-1]) / (2 * np.pi * (np.ptp(frequencies_hz) or 1))
    return attrs.evolve(model, connectors=Connectors(known.gains * lines[len(lines) // 2], delays_s, known.reflections))


def _most_stuck(model: NetlistModel, states: Array, measured: Array) -> tuple[int, int] | None:
    """The control and the code at which holding it explains the most of the misfit, if that is much."""
    hz, values = model.frequency_hz, model.admittances(states, model.frequency_hz)
    solutions = [model.whole(hz).solve(own) for own in values]
    wanted, costs = measured - np.diag(model.connectors.reflections), {}
    for control in np.flatnonzero(model.held < 0).tolist():
        cells, codes = states_of(model, control, _LEVELS)
        held = model.admittances(np.where(np.arange(len(model.held)) == control, codes[:, None], 0), hz)[:, cells]
        each = zip(solutions, values, wanted, strict=True)
        found = np.sum(
            [(np.abs(own.changed(cells, held - now[cells]) - s) ** 2).sum(axis=(1, 2)) for own, now, s in each], axis=0
        )
        costs[control, int(codes[found.argmin()])] = found.min()
    before = energy(np.array([own.s for own in solutions]) - wanted)
    best = min(costs, key=costs.__getitem__, default=None)
    return best if best is not None and costs[best] < (1 - _STUCK_GAIN) * before else None


def fit_netlist(drawn: NetlistModel, states: Array, frequencies_hz: Array, measured: Array) -> NetlistModel:
    """Stuck controls are sought before the fit, so that no healthy part bends to make up for them, and after it."""
    middle, model = len(frequencies_hz) // 2, drawn
    if not all(map(drawn.is_known_at, frequencies_hz)):
        raise InputError("a cell or a network of the netlist is not known across the band; calibrate on one carrier")
    for _ in range(_MOST_STUCK):
        start = _behind_its_lines(attrs.evolve(drawn, held=model.held), states, frequencies_hz, measured)
        if (stuck := _most_stuck(model := start, states, measured[middle])) is None:
            problem = _Problem(start, states, frequencies_hz, measured)
            model = problem.fitted(_STEPS)
            is_ample = energy(problem.missed(model)) < _AMPLE * energy(measured)
            if is_ample or (stuck := _most_stuck(model, states, measured[middle])) is None:
                break
        model = attrs.evolve(model, held=np.where(np.arange(len(model.held)) == stuck[0], stuck[1], model.held))
    return attrs.evolve(model, band_hz=(float(frequencies_hz[0]), float(frequencies_hz[-1])))

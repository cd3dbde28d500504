"""How well a guess at a board's cells explains a few sweeps, through cables and switches that are not corrected.

The sweeps have all cells at the lowest bias, and then one cell at a time at its highest. Only the errors of the ways,
and one error that all cells share, are fitted. That is rough, because every part differs from its design, but a faulty
cell is far off.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw.boards._cells import CellBoard
from milac_hw.circuits._network import Y0
from milac_hw.circuits._sweeps import Sweeps, driven_ports

# The usual misfit of an entry of S, and the usual size of a way's error. Larger misfits count for less.
_MISFIT, _WAY_ERROR = 0.06, 0.2
# The usual error of the admittance that all cells share, over Y0.
_SHARED_ERROR = 0.05
_MOST_STEPS = 25
_WEIGHTS_AT_REST = (0, 10, 100)
_STARTS, _SWEEPS, _INERTIA = 64, 20, 0.3


class Entries(NamedTuple):
    """Measured entries of S. Those of a `cell` of 0 or more are changes, from the lowest bias to its highest.

    `heard` and `driven` are board ports, and `receiver` and `source` the analyzer's ports on them.
    """

    cell: Array
    heard: Array
    driven: Array
    receiver: Array
    source: Array
    value: Array

    def by_cell(self, values: Array) -> Array:
        """The sum of one value for each entry, over each cell's changes."""
        sums = np.zeros(self.cell.max() + 2, values.dtype)
        np.add.at(sums, self.cell + 1, values)
        return sums[1:]


def entries_of(sweeps: Sweeps) -> Entries:
    """State 0 has every cell at the lowest bias, and state c + 1 has cell c at the highest."""
    rows = []
    for (state, ports), s in sweeps.items():
        values = s - sweeps[0, ports] if state else s
        for source in np.flatnonzero(driven_ports(sweeps[0, ports])):
            rows += [
                (state - 1, port, ports[source], own, source, values[own, source]) for own, port in enumerate(ports)
            ]
    return Entries(*map(np.array, zip(*rows, strict=True)))


def _half_turns(entries: Entries, shape: tuple[int, ...]) -> Array:
    """Each way's phasor against its port's others, but for its sign, or 0. A change in a reflection shows it."""
    own = (entries.cell >= 0) & (entries.heard == entries.driven)
    changes = np.zeros((*shape, entries.cell.max() + 1), complex)
    changes[entries.source[own], entries.driven[own], entries.cell[own]] = entries.value[own]
    first = changes[changes.any(axis=2).argmax(axis=0), np.arange(shape[1])]
    products = (changes * first.conj()).sum(axis=2)
    return np.asarray(np.exp(0.5j * np.angle(products)) * (products != 0))


def _way_phasors(turns: Array, halves: Array) -> Array:
    """The phasors u, (analyzer ports, N), for which u·uᵀ is most like `turns`, and which keep to the `halves`."""
    turns, rng = turns.reshape(halves.size, -1), np.random.default_rng(0)
    turns = turns + turns.T
    found = np.exp(2j * np.pi * rng.random((_STARTS, *halves.shape)))
    for port in [*range(halves.shape[1])] * _SWEEPS:
        pulls, own = found.reshape(_STARTS, -1).conj() @ turns[:, port :: halves.shape[1]], halves[:, port]
        pulls = pulls + np.abs(turns).max() * _INERTIA * found[..., port]
        lined = pulls * own.conj()
        signs = np.where((lined * lined[:, [np.abs(own).argmax()]].conj()).real < 0, -1, 1)
        pulls = np.where(own == 0, pulls, (lined * signs).sum(axis=1, keepdims=True) * signs * own)
        found[..., port] = np.exp(1j * np.angle(pulls))
    flat = found.reshape(_STARTS, -1).conj()
    return np.asarray(found[((flat @ turns) * flat).real.sum(axis=1).argmax()])


class Explanation(NamedTuple):
    """`step_s` is the step in each cell's admittance that fits its changes, and `share` how much of them it fits.

    `cost_of(guess)` is roughly what another guess would cost, without a fit of its own.
    """

    cost: float
    step_s: Array
    share: Array
    cost_of: Callable[["Guess"], float]


class Guess:
    """The cells have `admittances_s` at the lowest bias, and step by `steps_s` to the highest."""

    def __init__(self, model: CellBoard, entries: Entries, admittances_s: Array, steps_s: Array) -> None:
        self._circuit, self._admittances_s = model.circuit(), admittances_s
        self._entries, self._steps, self._changes = entries, steps_s / Y0, entries.cell >= 0
        self._ports, self._analyzer_ports = model.topology.ports, entries.receiver.max() + 1
        # Most steps of the fit change only the ways.
        self._solved = functools.cache(self._solve)

    def _solve(self, shared_error: complex) -> tuple[Array, Array, Array]:
        solution = self._circuit.solve(self._admittances_s + Y0 * shared_error)
        return solution.s, solution.transfer, solution.impedance(np.eye(len(self._admittances_s))).diagonal()

    def _patterns(self, terms: Array, shared_error: complex) -> tuple[Array, Array]:
        """Each entry of S, or of the pattern in which its cell moves S, and the impedance that each cell sees.

        The rows of `terms` are the logarithm of each port's line, its match, and then each way's two errors.
        """
        (line, match), (directivity, tracking) = terms[:2], np.split(terms[2:], 2)
        cell, heard, driven, receiver, source, _ = self._entries
        s, bare_transfer, bare_impedances = self._solved(shared_error)
        bounce = np.linalg.inv(np.eye(self._ports) - s * match)
        transfer, gains = bounce @ bare_transfer, np.exp(line + tracking)
        inner = np.where(
            self._changes, -2 * transfer[heard, cell] * transfer[driven, cell], (bounce @ s)[heard, driven]
        )
        direct = directivity[source, driven] * (~self._changes & (heard == driven))
        impedances = bare_impedances + 2 * (bare_transfer * match[:, None] * transfer).sum(axis=0)
        return direct + gains[receiver, heard] * gains[source, driven] * inner, impedances

    def _predicted(self, terms: Array, shared_error: complex = 0) -> Array:
        patterns, impedances = self._patterns(terms, shared_error)
        strengths = self._steps / (1 + impedances * self._steps)
        return np.asarray(patterns * np.where(self._changes, strengths[self._entries.cell], 1))

    def expected_moves(self) -> Array:
        """How far each cell would move S through perfect ways, as the root of the energy of its entries."""
        perfect = np.zeros((2 + 2 * self._analyzer_ports, self._ports), complex)
        return np.sqrt(self._entries.by_cell(power(self._predicted(perfect))))

    def _starts(self) -> list[Array]:
        """An entry is turned by the phases of both its ways, which may be any. Every cell has one vote on them.

        A cell near a null can vote for the wrong sign. So the sweeps at the lowest bias vote too, in further counts.
        """
        entries, zeros = self._entries, np.zeros((2 + 2 * self._analyzer_ports, self._ports), complex)
        products, shape = entries.value * self._predicted(zeros).conj(), (self._analyzer_ports, self._ports)
        of_cells = self._changes * products / np.maximum(entries.by_cell(np.abs(products)), 1e-12)[entries.cell]
        at_rest = products * (~self._changes & (entries.heard != entries.driven))
        found: list[Array] = []
        for weight in _WEIGHTS_AT_REST:
            turns = np.zeros(shape * 2, complex)
            np.add.at(
                turns, (entries.receiver, entries.heard, entries.source, entries.driven), of_cells + weight * at_rest
            )
            phasors = _way_phasors(turns, _half_turns(entries, shape))
            if all(np.ptp(np.sign((phasors * own.conj()).real[turns.any(axis=(2, 3))])) for own in found):
                found.append(phasors)
        return [np.r_[zeros[: -shape[0]], 1j * np.angle(own)] for own in found]

    def explain(self, trusted: Array) -> Explanation:
        """Only the changes of the `trusted` cells take part in the fit."""
        return min((self._fit(trusted, start) for start in self._starts()), key=lambda own: own.cost)

    def _fit(self, trusted: Array, start: Array) -> Explanation:
        from scipy.optimize import least_squares

        entries = self._entries
        used = ~self._changes | trusted[entries.cell]

        def unpacked(unknowns: Array) -> tuple[Array, complex]:
            values = np.ascontiguousarray(unknowns).view(complex)
            return values[:-1].reshape(start.shape), complex(values[-1])

        def residuals(unknowns: Array, guess: Guess = self) -> Array:
            terms, shared_error = unpacked(unknowns)
            misfits = (guess._predicted(terms, shared_error) - entries.value)[used] / _MISFIT
            return np.asarray(
                np.r_[misfits, (terms - start)[1:].ravel() / _WAY_ERROR, shared_error / _SHARED_ERROR].view(float)
            )

        first = np.r_[start.ravel(), 0].view(float)
        found = least_squares(residuals, first, loss="soft_l1", ftol=1e-3, max_nfev=_MOST_STEPS)
        patterns, impedances = self._patterns(*unpacked(found.x))
        overlaps, sizes = entries.by_cell(entries.value * patterns.conj()), entries.by_cell(power(patterns))
        strengths, moved = overlaps / sizes, np.maximum(entries.by_cell(power(entries.value)), 1e-30)

        def cost_of(guess: Guess) -> float:
            missed = residuals(found.x, guess) / (1 + found.fun**2) ** 0.25
            return float(np.sum((missed - found.jac @ np.linalg.lstsq(found.jac, missed)[0]) ** 2))

        steps_s = Y0 * strengths / (1 - impedances * strengths)
        return Explanation(found.cost, steps_s, power(overlaps) / sizes / moved, cost_of)

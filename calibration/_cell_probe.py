"""How well a guess at a board's cells explains a few sweeps, through cables and switches that are not corrected.

The sweeps have all cells at the lowest bias, and then one cell at a time at its highest. Only the errors of the ways,
and one error that all cells share, are fitted. That is rough, because every part differs from its design, but a faulty
cell is far off.
"""

import functools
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


class Explanation(NamedTuple):
    """`step_s` is the step in each cell's admittance that fits its changes, and `share` how much of them it fits."""

    cost: float
    step_s: Array
    share: Array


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

    def _first_terms(self) -> Array:
        """Entry (i, k) is turned by the lines of both its ports. Every cell has one vote on those turns."""
        entries, terms = self._entries, np.zeros((2 + 2 * self._analyzer_ports, self._ports), complex)
        products = entries.value * self._predicted(terms).conj() * self._changes
        votes = products / np.maximum(entries.by_cell(np.abs(products)), 1e-12)[entries.cell]
        turns = np.zeros((self._ports, self._ports), complex)
        np.add.at(turns, (entries.heard, entries.driven), votes)
        turns += turns.T
        # The diagonal gives each line but for its sign, which the other entries settle.
        halves = np.exp(0.5j * np.angle(turns.diagonal()))
        signs = np.linalg.eigh((turns / np.outer(halves, halves)).real * (1 - np.eye(self._ports)))[1][:, -1]
        terms[0] = 1j * (np.angle(halves) + np.pi * (signs < 0))
        return terms

    def explain(self, trusted: Array) -> Explanation:
        """Only the changes of the `trusted` cells take part in the fit."""
        from scipy.optimize import least_squares

        entries, start = self._entries, self._first_terms()
        used = ~self._changes | trusted[entries.cell]

        def unpacked(unknowns: Array) -> tuple[Array, complex]:
            values = np.ascontiguousarray(unknowns).view(complex)
            return values[:-1].reshape(start.shape), complex(values[-1])

        def residuals(unknowns: Array) -> Array:
            terms, shared_error = unpacked(unknowns)
            misfits = (self._predicted(terms, shared_error) - entries.value)[used] / _MISFIT
            return np.asarray(np.r_[misfits, terms[1:].ravel() / _WAY_ERROR, shared_error / _SHARED_ERROR].view(float))

        first = np.r_[start.ravel(), 0].view(float)
        found = least_squares(residuals, first, loss="soft_l1", ftol=1e-3, max_nfev=_MOST_STEPS)
        patterns, impedances = self._patterns(*unpacked(found.x))
        overlaps, sizes = entries.by_cell(entries.value * patterns.conj()), entries.by_cell(power(patterns))
        strengths, moved = overlaps / sizes, np.maximum(entries.by_cell(power(entries.value)), 1e-30)
        return Explanation(found.cost, Y0 * strengths / (1 - impedances * strengths), power(overlaps) / sizes / moved)

"""A board's circuit at a lower order, solved for many settings at once. Training needs a million solves."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from milac_hw._arrays import Array, decibels, energy, times, transpose
from milac_hw.circuits._circuit import Circuit, Factors, Solution
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._network import Y0

_DIAGONAL_ROUNDS = 6
_TRIAL_SETTINGS = 16


def _diagonal_and_modes(impedance: Array, rank: int) -> tuple[Array, Array, Array]:
    """d, U and C, with impedance ≈ diag(d) + U·C·Uᵀ. The diagonal is each cell's own via and pads."""
    diagonal = np.zeros(len(impedance), complex)
    for _ in range(_DIAGONAL_ROUNDS):
        rest = impedance - np.diag(diagonal)
        modes = np.linalg.svd(rest)[0][:, :rank]
        coupling = modes.conj().T @ rest @ modes.conj()
        diagonal = impedance.diagonal() - ((modes @ coupling) * modes).sum(axis=1)
    return diagonal, modes, coupling


class ReducedCircuit:
    """The cells meet through `rank` modes of the copper. A lumped board has exactly one for each port.

    `solution` is the board with every cell at the admittance `reference`. `operations` are those of one setting.
    """

    def __init__(self, solution: Solution, reference: complex, rank: int) -> None:
        impedance = solution.impedance(np.eye(solution.excitation.shape[1]))
        diagonal, modes, coupling = _diagonal_and_modes(impedance, rank)
        self._reference, self._s = np.complex64(reference), solution.s.astype(np.complex64)
        self._diagonal, self._modes, self._uncoupling, self._driven, self._heard = (
            np.ascontiguousarray(part, np.complex64)
            for part in (diagonal, modes, np.linalg.inv(coupling), solution.excitation, solution.transfer)
        )
        # The modes' matrix is symmetric, so only its upper triangle is computed.
        first, second = np.triu_indices(rank)
        self._products = np.ascontiguousarray(self._modes[:, first] * self._modes[:, second])
        self._entries = np.zeros((rank, rank), int)
        self._entries[first, second] = self._entries[second, first] = np.arange(len(first))
        self.operations = 8 * self._products.size + 3 * rank**3

    def respond(self, admittances: Array) -> tuple[Array, Callable[[Array], Array]]:
        """As `Circuit.respond`, with a first axis of settings. Arrays of cell voltages are (settings, ports, cells)."""
        offsets = (admittances.astype(np.complex64) - self._reference) / np.float32(Y0)
        shrink = 1 / (1 + self._diagonal * offsets)
        loads = offsets * shrink
        matrices = (loads @ self._products).take(self._entries, axis=1)
        matrices += self._uncoupling
        sources = times(loads[:, None] * self._driven, self._modes)
        factors = [Factors(matrix.T, source.T) for matrix, source in zip(matrices, sources, strict=True)]
        voltages = self._driven - times(np.array([own.solution.T for own in factors]), self._modes.T)

        def pull_back(by_s: Array) -> Array:
            heard = times(transpose(by_s).conj().astype(np.complex64), self._heard)
            sources = times(loads[:, None] * heard, self._modes)
            adjoint = np.array([own.solve(source.T).T for own, source in zip(factors, sources, strict=True)])
            heard -= times(adjoint, self._modes.T)
            return np.asarray((heard * voltages).sum(axis=1) * shrink**2 * np.float32(-4 / Y0))

        return self._s - 2 * transpose(times(loads[:, None] * voltages, self._heard.T)), pull_back


def reduced_to(
    circuit: Circuit, curves: CellCurves, errors_db: Sequence[float], rng: np.random.Generator
) -> list[ReducedCircuit]:
    """For each of the descending `errors_db`, a small circuit that is that accurate on random settings."""
    cells = len(curves.responsive)
    settings = curves.sampled(np.clip(0.8 * rng.standard_normal((_TRIAL_SETTINGS, cells)), -1, 1))[0]
    exact = np.array([circuit.solve(own).s for own in settings])
    solution, rank = circuit.solve(np.full(cells, curves.middle)), min(exact.shape[2], cells)
    most = int(np.linalg.matrix_rank(solution.impedance(np.eye(cells)), rtol=1e-7))
    found: list[ReducedCircuit] = []
    while len(found) < len(errors_db):
        reduced = ReducedCircuit(solution, curves.middle, rank := min(rank, most))
        error_db = decibels(energy(reduced.respond(settings)[0] - exact) / energy(exact))
        found += [reduced for wanted in errors_db[len(found) :] if error_db < wanted or rank == most]
        rank = math.ceil(1.18 * rank)
    return found

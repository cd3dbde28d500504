"""The circuit of a lumped board, arranged for speed: one LU gives its transmission and a whole gradient."""

import functools

import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._circuit import Circuit, Factors, Solution, precision, symmetric_solve
from milac_hw.circuits._network import Y0, Load, behind_lines
from milac_hw.circuits._topology import Topology

# A row of cells also adds up on Y's diagonal, which makes its sum N times as stiff. This much of it is taken out.
_ROW_SHARE = 0.9


class _Pattern:
    """Where the cells stand in the nodal matrix. A shunt's far end is node N, the ground."""

    def __init__(self, topology: Topology) -> None:
        ports, (first, second) = topology.ports, topology.pairs.T
        self.first, self.far, self.flat = first, np.where(first == second, ports, second), first * ports + second
        self.cell_at = np.full((ports, ports), len(first))  # an absent cell is the zero after the last
        self.cell_at[first, second] = self.cell_at[second, first] = np.arange(len(first))
        self.diagonal = slice(None, None, ports + 1)
        self.row_share = np.r_[_ROW_SHARE / (np.bincount(np.r_[first, self.far])[:ports] + 1), 0]
        self.is_full = 2 * len(first) == ports * (ports + 1)


_pattern = functools.lru_cache(maxsize=4)(_Pattern)


class NodalCircuit(Circuit):
    """Cells between the ports, beside the admittance matrix `stray`, and behind each port's transmission `lines`.

    With a `load`, the inputs are driven and the antennas heard. Without one, every port is both.
    It solves (fixed + Y/Y0)·V = drives, and s = direct + readout·V.
    """

    def __init__(
        self, topology: Topology, stray: Array | None, lines: Array | None, load: Load | None, *, rough: bool
    ) -> None:
        ports, inputs, kind = topology.ports, topology.inputs, precision(rough=rough)
        lines = np.ones(ports) if lines is None else lines
        fixed, drives = np.eye(ports, dtype=complex), np.diag(lines)
        self.direct: Array | None = None
        if load is None:
            readout, self.direct = 2 * drives, -np.diag(lines**2)
        else:
            seen = None if load.reflection is None else behind_lines(load.reflection, lines[inputs:])
            fixed[inputs:, inputs:] = loading = Load(seen).admittance(topology.outputs)
            to_antennas = load.forward(lines[inputs:, None] * (np.eye(topology.outputs) + loading))
            readout, drives = np.pad(to_antennas, ((0, 0), (inputs, 0))), drives[:, :inputs]
        if stray is not None:
            fixed += stray / Y0
        self.topology, self.pattern, self.readout = topology, _pattern(topology), readout.astype(kind)
        self.fixed = fixed
        # Matched antennas take each output's own voltage, so the product with `readout` is only a scaling.
        matched = load is not None and load.reflection is None and load.through is None
        self._scales = self.readout.diagonal(inputs)[:, None].astype(complex) if matched else None
        self._fixed, self._drives = np.ascontiguousarray(fixed.T, kind), np.asfortranarray(drives, kind)
        self._ones = np.ones(ports, kind)
        self.gradient_operations = 30 * ports**2 * drives.shape[1]
        self.operations = 8 * ports**3 // 3 + 16 * ports**2 * drives.shape[1] + self.gradient_operations

    def _matrix(self, admittances: Array) -> Array:
        values = np.zeros(len(admittances) + 1, self._ones.dtype)
        np.multiply(admittances, -1 / Y0, values[:-1], casting="same_kind")
        # This builds the transpose, which is the matrix itself in LAPACK's order.
        matrix = values.take(self.pattern.cell_at)
        matrix.ravel()[self.pattern.diagonal] = -matrix.dot(self._ones)
        matrix += self._fixed
        return matrix.T

    def solve(self, admittances: Array) -> Solution:
        return _NodalSolution(self, Factors(self._matrix(admittances), self._drives))

    @property
    def transmission_operations(self) -> int:
        ports, driven = self._drives.shape
        readout = self.readout if self._scales is None else self._scales
        return int(4 * ports**3 // 3 + ports**2 * (8 * driven + 6) + 8 * readout.size * driven)

    def transmission(self, admittances: Array) -> Array:
        voltages = symmetric_solve(self._matrix(admittances), self._drives)
        if self._scales is not None:
            return np.asarray(self._scales * voltages[self.topology.inputs :])
        return np.asarray(self.readout.dot(voltages) + (0 if self.direct is None else self.direct), complex)

    def scaled(self, gradient: Array) -> Array:
        pattern, nodes = self.pattern, len(self.pattern.row_share)
        if not pattern.is_full:
            return gradient.copy()
        rows = np.bincount(pattern.first, gradient, nodes) + np.bincount(pattern.far, gradient, nodes)
        rows = (rows - rows[:-1].sum() / (2 * nodes - 2)) * pattern.row_share
        step: Array = gradient - rows.take(pattern.first) - rows.take(pattern.far)
        return step


class _NodalSolution(Solution):
    def __init__(self, circuit: NodalCircuit, factors: Factors) -> None:
        self._circuit, self._factors = circuit, factors
        self.s = circuit.readout.dot(factors.solution).astype(complex, copy=False)
        if circuit.direct is not None:
            self.s += circuit.direct

    @functools.cached_property
    def excitation(self) -> Array:
        return self._across_cells(self._factors.solution).T

    @functools.cached_property
    def transfer(self) -> Array:
        adjoint = self._factors.solve(self._circuit.readout.T / 2, transposed=True)
        return self._across_cells(adjoint).T

    def impedance(self, currents: Array) -> Array:
        return self._across_cells(self._factors.solve(self._circuit.topology.incidence @ currents))

    def _across_cells(self, voltages: Array) -> Array:
        """From node voltages (N, n) to those of the cells, (cells, n)."""
        pattern, grounded = self._circuit.pattern, np.concatenate([voltages, np.zeros_like(voltages[:1])])
        return np.asarray(grounded.take(pattern.first, axis=0) - grounded.take(pattern.far, axis=0))

    def pull_back(self, by_s: Array) -> Array:
        """By products of node voltages, so that no array has a size of ports times cells."""
        readout, pattern, voltages = self._circuit.readout, self._circuit.pattern, self._factors.solution
        weights = (by_s.conj() * (-2 / Y0)).astype(readout.dtype, copy=False)
        adjoint = self._factors.solve(readout.T.dot(weights), transposed=True)
        both = np.concatenate([adjoint, voltages], axis=1).dot(np.concatenate([voltages, adjoint], axis=1).T).ravel()
        own = np.zeros(len(voltages) + 1, both.dtype)
        own[:-1] = both[pattern.diagonal] / 2
        both[pattern.diagonal] = 0
        gradient: Array = own.take(pattern.first) + own.take(pattern.far) - both.take(pattern.flat)
        return gradient

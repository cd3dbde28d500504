"""A fixed reciprocal network with connectors, and inner ports that end in cells."""

import functools

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._circuit import Circuit, Factors, Solution, precision, symmetric_solve
from milac_hw.circuits._network import Y0, Load, split


@attrs.frozen(eq=False)
class Multiport:
    """S = s − 2·W·X·(I + Z·X)⁻¹·Wᵀ, where X = diag(y − reference)/Y0 for cells of admittance y.

    `s` (N, N), W = `transfer` (N, P) and Z = `impedance` (P, P) are those of a `Solution`, with
    every inner port ended in the admittance `reference`.
    """

    s: Array
    transfer: Array
    impedance: Array
    reference: complex

    @classmethod
    def about(cls, solution: Solution, reference: complex) -> "Multiport":
        """From a solution in which every cell has the admittance `reference`."""
        transfer = solution.transfer
        return cls(solution.s, transfer, solution.impedance(np.eye(transfer.shape[1])), reference)

    @classmethod
    def from_scattering(cls, s: Array, connectors: int) -> "Multiport":
        """From S of the connectors and then the inner ports, all at 50 Ω."""
        outer, transfer, _, inner = split(s, connectors)
        return cls(outer, transfer / 2, (inner + np.eye(len(inner))) / 2, Y0)

    def with_cells(self, admittances: Array) -> Solution:
        return MultiportCircuit(self).solve(admittances)

    def behind(self, lines: Array) -> "Multiport":
        return attrs.evolve(self, s=self.s * np.outer(lines, lines), transfer=lines[:, None] * self.transfer)

    def behind_connectors(self, reflections: Array) -> "Multiport":
        """Each port behind a lossless 2-port, which reflects `reflections` (N,) towards the outside."""
        inner = self.loaded(0, np.diag(-reflections.conj())).behind(np.sqrt(1 - np.abs(reflections) ** 2))
        return attrs.evolve(inner, s=inner.s + np.diag(reflections))

    def loaded(self, inputs: int, reflection: Array | None) -> "Multiport":
        """With a load on the outputs. Outgoing waves there are still those that enter the load."""
        if reflection is None:
            return self
        back = np.zeros_like(self.s)
        back[inputs:, inputs:] = reflection
        bounce = np.linalg.inv(np.eye(len(back)) - self.s @ back)
        transfer = bounce @ self.transfer
        return Multiport(
            bounce @ self.s, transfer, self.impedance + 2 * self.transfer.T @ back @ transfer, self.reference
        )


class MultiportCircuit(Circuit):
    """With a `load`, the first `inputs` ports are driven and the antennas heard. Without one, every port is both.

    The load must be reciprocal, as antennas and boards of real cells are.
    """

    def __init__(self, network: Multiport, inputs: int = 0, load: Load | None = None, *, rough: bool = False) -> None:
        self.direct, self.readout, drives = network.s, network.transfer, network.transfer
        if load is not None:
            network = network.loaded(inputs, load.reflection)
            self.direct = load.forward(network.s[inputs:, :inputs])
            self.readout = load.forward(network.transfer[inputs:])
            drives = network.transfer[:inputs]
        kind, cells = precision(rough=rough), len(network.impedance)
        self.inner, self._drives = np.asfortranarray(network.impedance, kind), np.asfortranarray(drives.T, kind)
        self._reference = network.reference
        self.gradient_operations = 8 * cells * len(drives) * (cells + len(self.direct))
        self.operations = 8 * cells**3 // 3 + 2 * self.gradient_operations

    def solve(self, admittances: Array) -> Solution:
        x = ((admittances - self._reference) / Y0).astype(self.inner.dtype)
        matrix = self.inner * x
        matrix.flat[:: len(x) + 1] += 1
        return _MultiportSolution(self, x, Factors(matrix, self._drives))

    @property
    def transmission_operations(self) -> int:
        cells, driven = self._drives.shape
        return int(4 * cells**3 // 3 + 12 * cells**2 + 8 * cells * driven * (cells + len(self.direct) + 2))

    def transmission(self, admittances: Array) -> Array:
        """X·(I + Z·X)⁻¹ is √X·(I + √X·Z·√X)⁻¹·√X, whose matrix is symmetric."""
        roots = np.sqrt((admittances - self._reference) / Y0 + 0j).astype(self.inner.dtype)[:, None]
        matrix = roots * self.inner * roots.T
        matrix.flat[:: len(roots) + 1] += 1
        return np.asarray(self.direct - 2 * self.readout @ (roots * symmetric_solve(matrix, roots * self._drives)))


class _MultiportSolution(Solution):
    """Z is symmetric, so the same factors serve what is driven and what is heard."""

    def __init__(self, circuit: MultiportCircuit, x: Array, factors: Factors) -> None:
        self._circuit, self._factors = circuit, factors
        self.s = circuit.direct - 2 * circuit.readout @ (x[:, None] * factors.solution)

    @property
    def excitation(self) -> Array:
        return np.asarray(self._factors.solution.T)

    @functools.cached_property
    def transfer(self) -> Array:
        return self._factors.solve(self._circuit.readout.T).T

    def impedance(self, currents: Array) -> Array:
        return self._factors.solve(self._circuit.inner @ currents)

    def pull_back(self, by_s: Array) -> Array:
        """With one right-hand side for each driven port, not for each heard one."""
        adjoint = self._factors.solve(self._circuit.readout.T @ by_s.conj())
        return np.asarray(-4 / Y0 * (adjoint * self._factors.solution).sum(axis=1))

"""The one sparse solver: a board's copper at one frequency, with any admittances in its cells."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.circuits._circuit import Circuit, Solution
from milac_hw.circuits._copper import Copper
from milac_hw.circuits._network import Y0, Load, behind_lines

# A unit current gives no node of a sound circuit this many times the voltage that it gives across 50 Ω.
_RINGING = 1e10
_NAMED_NODES = 4
# Nodes times right-hand sides, in one solve.
_MOST_ENTRIES = 1 << 20


def _splu(matrix: Any, ordering: str) -> Any:
    """Nodal matrices have a symmetric pattern, and pivots on the diagonal keep their factors sparse."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), ordering, diag_pivot_thresh=0.01, relax=1, panel_size=1, options=options)


@functools.lru_cache(maxsize=8)
def _order_of(copper: Copper) -> Array:
    """The order of elimination that keeps the factors sparse. Finding it takes as long as they do."""
    from scipy.sparse import identity

    cells = copper.incidence(copper.cell_nodes)
    pattern = abs(copper.matrix(copper.carrier_hz)) + abs(cells @ cells.T)
    return np.asarray(np.argsort(_splu(pattern + 2 * pattern.sum() * identity(copper.size), "MMD_AT_PLUS_A").perm_c))


class SparseCircuit(Circuit):
    """It solves P·V = drives for P = Y/Y0, with 50 Ω on each connector.

    With a `load`, the first `inputs` ports are driven and the antennas heard. Without one, every port is both.
    `feeds`, (N,), are the transmissions of matched lines before the connectors.
    """

    def __init__(
        self, copper: Copper, frequency_hz: float, feeds: Array | None = None, inputs: int = 0, load: Load | None = None
    ) -> None:
        from scipy.sparse import coo_array

        ports, self._copper, self._frequency_hz = copper.connectors, copper, frequency_hz
        feeds = np.ones(ports) if feeds is None else feeds
        ends, drives = np.eye(ports, dtype=complex), np.diag(feeds)
        self.readout, self.direct = 2 * drives, -np.diag(feeds**2)
        if load is not None:
            seen = None if load.reflection is None else behind_lines(load.reflection, feeds[inputs:])
            ends[inputs:, inputs:] = loading = Load(seen).admittance(ports - inputs)
            to_antennas = load.forward(feeds[inputs:, None] * (np.eye(ports - inputs) + loading))
            self.readout, drives = np.pad(to_antennas, ((0, 0), (inputs, 0))), drives[:, :inputs]
            self.direct = np.zeros((len(to_antennas), inputs))
        fixed = copper.matrix(frequency_hz) + coo_array((ends[ends != 0], ends.nonzero()), (copper.size,) * 2)
        self._order = _order_of(copper)
        self._fixed, self.ports = fixed.tocsr()[self._order][:, self._order].tocsc(), np.argsort(self._order)[:ports]
        self.drives, self.cells = drives, self.ordered(copper.incidence(copper.cell_nodes))

    def ordered(self, incidence: Any) -> Any:
        """An incidence of the copper, with its nodes in the order of this circuit."""
        return incidence.tocsr()[self._order].tocsc()

    def _matrix(self, admittances: Array) -> Any:
        cells = self.cells
        scaled = type(cells)(
            (cells.data * np.repeat(admittances / Y0, np.diff(cells.indptr)), cells.indices, cells.indptr), cells.shape
        )
        return self._fixed + scaled @ cells.T

    def solve(self, admittances: Array) -> "SparseSolution":
        try:
            return SparseSolution(self, _splu(self._matrix(admittances), "NATURAL"), self.cells)
        except RuntimeError:
            self.check(admittances)
            raise

    def check(self, admittances: Array) -> None:
        """Raise InputError, with the nodes concerned, if the circuit is singular."""
        from scipy.sparse import identity

        size, names = self._copper.size, self._copper.names
        probe = np.random.default_rng(0).uniform(1, 2, size) + 0j
        ringing = np.abs(_splu(self._matrix(admittances) + 1e-13 * identity(size), "NATURAL").solve(probe))
        ringing = ringing[np.argsort(self._order)]
        if not ringing.max() < _RINGING:
            nodes = [names[own] for own in np.flatnonzero(ringing[: len(names)] > 0.1 * ringing.max())[:_NAMED_NODES]]
            raise InputError(
                f"the circuit is singular at {self._frequency_hz:g} Hz: nothing damps a resonance at the nodes "
                f"{', '.join(nodes) or 'inside a network'}; give the parts there some loss"
            )

    @functools.cached_property
    def operations(self) -> int:  # type: ignore[override]
        """They follow from how the factors fill in. The matrix costs about two columns."""
        factors = _splu(self._matrix(np.full(self.cells.shape[1], Y0, complex)), "NATURAL")
        eliminating = (np.diff(factors.L.indptr) - 1) @ np.bincount(factors.U.indices)
        return int(8 * (eliminating + (factors.L.nnz + factors.U.nnz) * (self.drives.shape[1] + 2)))


class SparseSolution(Solution):
    """`cells` is the incidence of the pairs of nodes that count as its cells."""

    def __init__(self, circuit: SparseCircuit, factors: Any, cells: Any) -> None:
        self._circuit, self._factors, self._cells = circuit, factors, cells
        self._voltages = (
            self._solved(circuit.drives) if cells.shape[0] * circuit.drives.shape[1] <= _MOST_ENTRIES else None
        )
        at_ports = self._driven(lambda voltages: voltages[circuit.ports])
        self.s = circuit.readout @ at_ports + circuit.direct

    def _solved(self, currents: Array, transposed: str = "N") -> Array:
        right = np.zeros((self._cells.shape[0], currents.shape[1]), complex, order="F")
        right[self._circuit.ports] = currents
        return np.asarray(self._factors.solve(right, transposed))

    def _read(self, read: Callable[[Array], Array], currents: Array, transposed: str = "N") -> Array:
        """What is `read` from the voltages, for `currents` into the ports. A large circuit takes a few at a time."""
        step = max(_MOST_ENTRIES // self._cells.shape[0], 1)
        return np.hstack(
            [read(self._solved(currents[:, at : at + step], transposed)) for at in range(0, currents.shape[1], step)]
        )

    def _driven(self, read: Callable[[Array], Array]) -> Array:
        return self._read(read, self._circuit.drives) if self._voltages is None else read(self._voltages)

    def across(self, cells: Any) -> "SparseSolution":
        """The same solution, with other pairs of nodes as its `cells`."""
        other = copy.copy(self)
        other._cells = cells
        vars(other).pop("transfer", None)
        return other

    @property
    def excitation(self) -> Array:
        return self._driven(self._cells.T.dot).T

    @functools.cached_property
    def transfer(self) -> Array:
        return self._read(self._cells.T.dot, self._circuit.readout.T / 2, "T").T

    def impedance(self, currents: Array) -> Array:
        return np.asarray(self._cells.T @ self._factors.solve(self._cells @ currents + 0j))

    def pull_back(self, by_s: Array) -> Array:
        """With one right-hand side for each driven port, not for each heard one."""
        adjoint = self._read(self._cells.T.dot, self._circuit.readout.T @ by_s.conj(), "T")
        return np.asarray(-2 / Y0 * (adjoint * self.excitation.T).sum(axis=1))

    def changed(self, cells: Array, changes: Array) -> Array:
        """`s`, (n, heard, driven), if a few `cells` changed their admittances by each row of `changes`, (n, cells)."""
        chosen, steps = self._cells[:, cells].toarray() + 0j, changes[:, :, None] / Y0
        spread, nodes = self._factors.solve(chosen), np.flatnonzero(chosen.any(axis=1))
        inner, driven = (
            chosen[nodes].T @ spread[nodes],
            self._driven(lambda voltages: chosen[nodes].T @ voltages[nodes]),
        )
        drawn = np.linalg.solve(np.eye(len(cells)) + steps * inner, steps * driven)
        return np.asarray(self.s - self._circuit.readout @ spread[self._circuit.ports] @ drawn)

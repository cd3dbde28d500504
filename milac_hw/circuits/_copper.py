"""Etched boards as circuits of lossy transmission lines and small parts, solved node by node."""

import math
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._cells import Branch
from milac_hw.circuits._circuit import Solution
from milac_hw.circuits._multiport import Multiport
from milac_hw.circuits._network import Y0

_LIGHT_M_PER_S = 299_792_458.0
_COPPER_OHM_M = 1.72e-8
_ROUGHNESS = 1.3


@attrs.frozen
class Substrate:
    permittivity: float
    loss_tangent: float
    height_m: float

    def microstrip(self, impedance_ohm: float, frequency_hz: float) -> tuple[float, float, float]:
        """Per metre: the delay, and the nepers that the copper and the substrate take. The width is by Hammerstad."""
        er = self.permittivity
        a = impedance_ohm / 60 * math.sqrt((er + 1) / 2) + (er - 1) / (er + 1) * (0.23 + 0.11 / er)
        b = 377 * math.pi / (2 * impedance_ohm * math.sqrt(er))
        if a > 1.49:
            width = 8 * math.exp(a) / (math.exp(2 * a) - 2)
        else:
            width = (
                2 / math.pi * (b - 1 - math.log(2 * b - 1) + (er - 1) / (2 * er) * (math.log(b - 1) + 0.39 - 0.61 / er))
            )
        filling = (1 + 1 / math.sqrt(1 + 12 / width)) / 2
        effective = 1 + filling * (er - 1)
        delay = math.sqrt(effective) / _LIGHT_M_PER_S
        surface_ohm = _ROUGHNESS * math.sqrt(math.pi * frequency_hz * 4e-7 * math.pi * _COPPER_OHM_M)
        copper = surface_ohm / (impedance_ohm * width * self.height_m)
        return delay, copper, math.pi * frequency_hz * delay * self.loss_tangent * filling * er / effective


@attrs.frozen(eq=False)
class Lines:
    """Lines between `nodes` (n, 2). Their losses are in nepers at the carrier, and act as series resistance."""

    nodes: Array
    impedance_ohm: Array
    delay_s: Array
    copper_loss: Array
    dielectric_loss: Array

    def resistance_ohm(self, over_carrier: float) -> Array:
        loss = self.copper_loss * math.sqrt(over_carrier) + self.dielectric_loss * over_carrier
        return np.asarray(2 * self.impedance_ohm * loss)


class _CopperSolution(Solution):
    def __init__(self, factors: Any, cells: Any, feeds: Array) -> None:
        self._factors, self._cells = factors, cells
        self._voltages = factors.solve(np.eye(cells.shape[0], len(feeds), dtype=complex) * feeds)
        self.s = 2 * feeds[:, None] * self._voltages[: len(feeds)] - np.diag(feeds**2)

    @property
    def excitation(self) -> Array:
        return np.asarray((self._cells.T @ self._voltages).T)

    @property
    def transfer(self) -> Array:
        return self.excitation

    def impedance(self, currents: Array) -> Array:
        return np.asarray(self._cells.T @ self._factors.solve(self._cells @ currents + 0j))


@attrs.frozen(eq=False)
class Copper:
    """The first nodes are the connectors. A part or a cell between nodes (k, k) goes to ground.

    `neighbours` (n, 2) are nodes side by side on two traces, whose coupling a drawing leaves out.
    """

    carrier_hz: float
    connectors: int
    lines: Lines
    part_nodes: Array
    parts: Branch
    cell_nodes: Array
    neighbours: Array

    def _incidence(self, pairs: Array) -> Any:
        from scipy.sparse import csc_array

        first, second = pairs.T
        nodes, columns = max(self.lines.nodes.max(), self.part_nodes.max()) + 1, np.arange(len(pairs))
        entries = np.r_[np.ones(len(pairs)), -1.0 * (first != second)]
        return csc_array((entries, (np.r_[first, second], np.r_[columns, columns])), (nodes, len(pairs)))

    def _solver(self, admittances: Array, frequency_hz: float) -> Any:
        """The factors of P = Y/Y0, with 50 Ω on each connector. A line is its π equivalent."""
        from scipy.sparse.linalg import splu

        lines, omega = self.lines, 2 * math.pi * frequency_hz
        series = lines.resistance_ohm(frequency_hz / self.carrier_hz) + 1j * omega * lines.impedance_ohm * lines.delay_s
        angle = np.sqrt(series * 1j * omega * lines.delay_s / lines.impedance_ohm)
        end, outer = angle / series * np.tanh(angle / 2), np.arange(self.connectors)
        grounded = np.concatenate([*lines.nodes.T, outer])[:, None].repeat(2, axis=1)
        incidence = self._incidence(np.concatenate([lines.nodes, grounded, self.part_nodes, self.cell_nodes]))
        values = [
            angle / series / np.sinh(angle),
            end,
            end,
            np.full(len(outer), Y0),
            self.parts.admittance(frequency_hz),
        ]
        return splu((incidence * (np.concatenate([*values, admittances]) / Y0) @ incidence.T).tocsc())

    def solve_operations(self) -> int:
        """Those of `with_cells`, which follow from how the factors fill in. The matrix costs about two columns."""
        factors = self._solver(np.full(len(self.cell_nodes), Y0, complex), self.carrier_hz)
        eliminating = (np.diff(factors.L.indptr) - 1) @ np.bincount(factors.U.indices)
        return int(8 * (eliminating + factors.nnz * (self.connectors + 2)))

    def with_cells(self, admittances: Array, frequency_hz: float, feeds: Array | None = None) -> Solution:
        """`feeds` (connectors,) is the transmission of a matched line before each connector."""
        feeds = np.ones(self.connectors) if feeds is None else feeds
        return _CopperSolution(self._solver(admittances, frequency_hz), self._incidence(self.cell_nodes), feeds)

    def multiport(self, reference: complex, frequency_hz: float) -> Multiport:
        return Multiport.about(self.with_cells(np.full(len(self.cell_nodes), reference), frequency_hz), reference)

    def as_made(self, rng: np.random.Generator, etching: float, spread: float, coupling: float) -> "Copper":
        """Etching changes the lines, for the whole board and a little for each. `spread` scatters the parts.

        `coupling` is the capacitance between neighbours, over that of one section of trace.
        """
        lines, parts = self.lines, self.parts
        draws = rng.standard_normal((2, 1)) + 0.5 * rng.standard_normal((2, len(lines.nodes)))
        impedance, delay = np.exp(etching * draws * [[1], [0.3]])
        factors = np.exp(spread * rng.standard_normal(len(self.part_nodes)))
        pairs = self.neighbours if coupling else self.neighbours[:0]
        mutual = coupling * np.median(lines.delay_s / lines.impedance_ohm) * rng.uniform(0.5, 1.5, len(pairs))
        return attrs.evolve(
            self,
            lines=attrs.evolve(lines, impedance_ohm=lines.impedance_ohm * impedance, delay_s=lines.delay_s * delay),
            part_nodes=np.concatenate([self.part_nodes, pairs]),
            parts=Branch(
                np.r_[parts.resistance_ohm * factors, 0 * mutual],
                np.r_[parts.inductance_h * factors, 0 * mutual],
                np.r_[parts.elastance_per_f * factors, 1 / mutual],
            ),
        )

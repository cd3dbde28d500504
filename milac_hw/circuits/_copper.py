"""What joins a board's cells, as a circuit of lossy transmission lines, small parts and networks."""

import functools
import math
from collections.abc import Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._cells import Branch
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


class Swept(Protocol):
    """A network's S, (F, n, n), against frequency."""

    @property
    def frequency_hz(self) -> Array: ...

    @property
    def s(self) -> Array: ...

    def at(self, frequency_hz: float) -> Array: ...


@attrs.frozen(eq=False)
class Copper:
    """The first nodes are the connectors. A part or a cell between nodes (k, k) goes to ground.

    `neighbours` (n, 2) are nodes side by side on two traces, whose coupling a drawing leaves out.
    Each of the `networks` has the nodes of its ports. `names` are the nodes', for messages.
    """

    carrier_hz: float
    connectors: int
    lines: Lines
    part_nodes: Array
    parts: Branch
    cell_nodes: Array
    neighbours: Array
    networks: Sequence[tuple[Array, Swept]] = ()
    names: Sequence[str] = ()

    @functools.cached_property
    def nodes(self) -> int:
        every = self.lines.nodes, self.part_nodes, self.cell_nodes, *(nodes for nodes, _ in self.networks)
        return 1 + max(int(own.max(initial=self.connectors - 1)) for own in every)

    @property
    def size(self) -> int:
        """The unknowns: each node's voltage, and then the wave into each port of a network."""
        return self.nodes + sum(len(nodes) for nodes, _ in self.networks)

    def incidence(self, pairs: Array) -> Any:
        from scipy.sparse import csc_array

        (first, second), columns = pairs.T, np.arange(len(pairs))
        entries = np.r_[np.ones(len(pairs)), -1.0 * (first != second)]
        return csc_array((entries, (np.r_[first, second], np.r_[columns, columns])), (self.size, len(pairs)))

    @functools.cached_property
    def arms(self) -> Any:
        """The incidence of the lines' π equivalents, as series arms and then each end, and then of the parts."""
        grounded = self.lines.nodes.T.reshape(-1, 1).repeat(2, axis=1)
        return self.incidence(np.concatenate([self.lines.nodes, grounded, self.part_nodes]))

    def admittances(self, frequency_hz: float) -> Array:
        """Those of the `arms`."""
        lines, omega = self.lines, 2 * math.pi * frequency_hz
        series = lines.resistance_ohm(frequency_hz / self.carrier_hz) + 1j * omega * lines.impedance_ohm * lines.delay_s
        angle = np.sqrt(series * 1j * omega * lines.delay_s / lines.impedance_ohm)
        end = angle / series * np.tanh(angle / 2)
        return np.concatenate([angle / series / np.sinh(angle), end, end, self.parts.admittance(frequency_hz)])

    def matrix(self, frequency_hz: float) -> Any:
        """Y/Y0 without the cells. A network enters by its waves a, as V = (I + S)·a, so that it needs no Y."""
        from scipy.sparse import block_array, block_diag, identity

        matrix = self.arms * (self.admittances(frequency_hz) / Y0) @ self.arms.T
        if not self.networks:
            return matrix
        s = block_diag([network.at(frequency_hz) for _, network in self.networks])
        ports = self.incidence(np.concatenate([nodes for nodes, _ in self.networks])[:, None].repeat(2, axis=1))
        ports, unit, known = ports[: self.nodes], identity(s.shape[0]), slice(self.nodes)
        return block_array([[matrix.tocsr()[known, known], ports @ (unit - s)], [-ports.T, unit + s]])

    def as_made(self, rng: np.random.Generator, etching: float, spread: float, coupling: float) -> "Copper":
        """Etching changes the lines, for the whole board and a little for each. `spread` scatters the parts.

        `coupling` is the capacitance between neighbours, over that of one section of trace.
        """
        lines, parts = self.lines, self.parts
        draws = rng.standard_normal((2, 1)) + 0.5 * rng.standard_normal((2, len(lines.nodes)))
        impedance, delay = np.exp(etching * draws * [[1], [0.3]])
        factors = np.exp(spread * rng.standard_normal(len(self.part_nodes)))
        pairs = self.neighbours if coupling else self.neighbours[:0]
        mutual = (
            coupling
            * np.median(lines.delay_s / lines.impedance_ohm if len(pairs) else 0)
            * rng.uniform(0.5, 1.5, len(pairs))
        )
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

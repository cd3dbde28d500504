"""An electrically large board: a fixed reciprocal network whose inner ports end in tunable cells."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, weighted_sum
from milac_hw._errors import InputError
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._kind import BoardKind, Packed
from milac_hw.boards._specimen import COPPER, COPPER_FLAWS, Flaws, Specimen
from milac_hw.boards._true_cells import TrueCells
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._circuit import Circuit, Solution
from milac_hw.circuits._copper import Copper
from milac_hw.circuits._multiport import Multiport, MultiportCircuit
from milac_hw.circuits._network import Load, delay_lines
from milac_hw.circuits._sparse import SparseCircuit
from milac_hw.files._netlist import copper_parts, passive_parts
from milac_hw.files._port_order import Reordered
from milac_hw.files._touchstone import Touchstone


@attrs.frozen(eq=False, slots=False)
class NetworkBoard(CellBoard):
    """`network` holds at the carrier. A field solver's `file` may know other frequencies too."""

    network: Multiport = attrs.field(kw_only=True)
    file: Touchstone | None = attrs.field(default=None, kw_only=True)

    stray: ClassVar[None] = None
    lines: ClassVar[None] = None

    def is_known_at(self, frequency_hz: float) -> bool:
        try:
            return frequency_hz == self.frequency_hz or self._bare_at(frequency_hz) is not None
        except InputError:
            return False

    def _bare_at(self, frequency_hz: float) -> Multiport | None:
        """The network without its port lines."""
        if self.file is None:
            return None
        s = self.file.at(frequency_hz)
        return Multiport.from_scattering((s + s.T) / 2, self.topology.ports)

    def circuit(self, load: Load | None = None, *, rough: bool = False, frequency_hz: float | None = None) -> Circuit:
        network, frequency_hz = self.network, self._known(frequency_hz)
        if frequency_hz != self.frequency_hz:
            network, feeds = cast(Multiport, self._bare_at(frequency_hz)), self._feeds(frequency_hz)
            network = network if feeds is None else network.behind(feeds)
        return MultiportCircuit(network, self.topology.inputs, load, rough=rough)

    def with_lines(self, degrees: Array) -> Self:
        return attrs.evolve(self, lines_deg=degrees, network=self.network.behind(delay_lines(degrees)))

    def sensitivity(self, configuration: Array, drive: Array) -> float:
        """Waves that reach the cells, from the drive and from the outputs, meet the errors of the inner network."""
        offsets = (values := self.cell_admittances(configuration)) - self.network.reference
        inputs = self.topology.inputs
        reach = (
            self.network.with_cells(values).transfer
            * offsets
            / np.abs(self.curves.shared - self.network.reference).max()
        )
        return (1 + energy(reach[inputs:]) / self.topology.outputs) * (
            1 + energy(drive.T @ reach[:inputs]) / energy(drive)
        )

    def corrected(self, codes: Array, measured: Array) -> "NetworkBoard":
        """What the model misses here joins its fixed part."""
        network = attrs.evolve(self.network, s=self.network.s + measured - self.scattering(codes))
        common = self.topology, self.cell, self.frequency_hz, self.curves, None, self.wiring, self.biased
        return NetworkBoard(*common, network=network, drawing=self.drawing or self)

    def build(self, flaws: Flaws) -> Specimen:
        flaws.refuse(self.cell, "stray_coupling_db", *COPPER_FLAWS)
        return NetworkSpecimen(self, flaws) if self.band is None else self.band.specimen(flaws)

    def blended(self, boards: Sequence[Self], weights: Array) -> Self:
        names = "s", "transfer", "impedance"
        parts = {name: weighted_sum(weights, [getattr(own.network, name) for own in boards]) for name in names}
        curves = self.curves.blended([own.curves for own in boards], weights)
        return attrs.evolve(self, curves=curves, network=attrs.evolve(self.network, **parts))

    def pack(self) -> Packed:
        description, arrays = super().pack()
        own = {f"network_{name}": np.asarray(value) for name, value in attrs.asdict(self.network).items()}
        return description | {"kind": "network"}, arrays | own


class NetworkSpecimen(Specimen):
    """Where the network is known at the carrier alone, it is the same at every frequency."""

    def __init__(self, model: NetworkBoard, flaws: Flaws) -> None:
        super().__init__(model, flaws)
        self._model, self._cells = model, TrueCells(model, flaws, reshaped=True)

    def _bare(self, configuration: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        admittances = self._cells.admittances(configuration, previous, frequency_hz, block)
        return (self._model.cell_ports(admittances, frequency_hz) or self._model.network.with_cells(admittances)).s


def bare_network(copper: Copper, reference: complex, frequency_hz: float) -> Multiport:
    """With each cell as an inner port that ends in the admittance `reference`."""
    solution = SparseCircuit(copper, frequency_hz).solve(np.full(len(copper.cell_nodes), reference))
    return Multiport.about(solution, reference)


@attrs.frozen(eq=False, slots=False)
class EtchedBoard(NetworkBoard):
    """A network that follows from a layout. Its twin solves the copper itself, node by node."""

    copper: Copper = attrs.field(kw_only=True)

    def is_known_at(self, frequency_hz: float) -> bool:
        return True

    def _bare_at(self, frequency_hz: float) -> Multiport:
        return bare_network(self.copper, self.network.reference, frequency_hz)

    @functools.cached_property
    def solve_operations(self) -> int:
        return SparseCircuit(self.copper, self.frequency_hz).operations

    def cell_ports(self, admittances: Array, frequency_hz: float) -> Solution:
        """For one set of admittances, solving the sparse copper is far cheaper than reducing it to a network."""
        return self._sparse(frequency_hz).solve(admittances)

    @functools.cached_property
    def _sparse(self) -> Callable[[float], SparseCircuit]:
        return functools.lru_cache(64)(lambda own: SparseCircuit(self.copper, own, self._feeds(own)))

    def build(self, flaws: Flaws) -> Specimen:
        flaws.refuse(self.cell, "stray_coupling_db")
        made = self.copper.as_made(flaws.rng(COPPER), flaws.etching_error, flaws.cell_spread, flaws.trace_coupling)
        return NetworkSpecimen(attrs.evolve(self, copper=made), flaws)

    def elements(self, configuration: Array) -> Iterable[str]:
        parts = cast(CellLaw, self.law).parts(self.by_cell(configuration), self.frequency_hz)
        cells = passive_parts(self.copper.cell_nodes, parts, self.frequency_hz, "c")
        return self._behind_lines([*copper_parts(self.copper), *cells])


def taken_ports(model: BoardKind) -> list[dict[str, Any]] | None:
    """For a board from a file: each port's number and name there, its role, and which input, output or cell it is."""
    if not isinstance(model, NetworkBoard) or not isinstance(file := model.file, Reordered):
        return None
    topology = model.topology
    uses = [("input", str(number + 1)) for number in range(topology.inputs)]
    uses += [("output", str(number + 1)) for number in range(topology.outputs)]
    uses += [("cell", topology.name(line)) for line in model.lines_of_cells]
    names = file.port_names or [""] * len(uses)
    return [
        {"port": place + 1, "name": name or None, "role": role, "which": which}
        for place, name, (role, which) in zip(file.places, names, uses, strict=True)
    ]

"""A board that has a size: a fixed reciprocal network whose inner ports end in tunable cells."""

from collections.abc import Callable, Iterable
from typing import ClassVar, Self, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._errors import InputError
from milac_hw.boards._cells import CellBoard, Response, TrueCells
from milac_hw.boards._kind import Packed
from milac_hw.boards._specimen import COPPER, COPPER_FLAWS, Flaws, Specimen
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._copper import Copper
from milac_hw.circuits._multiport import CellPorts, Multiport
from milac_hw.circuits._network import Y0, Load, behind_lines, delay_lines
from milac_hw.files._netlist import copper_parts, passive_parts
from milac_hw.files._touchstone import Touchstone
from milac_hw.tuning._descent import Adjoint, Circuit, solvers

# Inner ports times states that are solved at once.
_BATCH_ENTRIES = 4_000_000


@attrs.frozen(eq=False, slots=False)
class NetworkBoard(CellBoard):
    """`network` holds at the carrier. A field solver's `file` may know other frequencies too."""

    network: Multiport = attrs.field(kw_only=True)
    file: Touchstone | None = attrs.field(default=None, kw_only=True)

    stray: ClassVar[None] = None
    lines: ClassVar[None] = None

    def scattering(self, configuration: Array) -> Array:
        admittances = self.cell_admittances(np.asarray(configuration))
        states = admittances.reshape(-1, admittances.shape[-1])
        batches = np.array_split(states, min(len(states), 1 + states.size * states.shape[1] // _BATCH_ENTRIES))
        s = np.concatenate([self.network.with_cells(batch).s for batch in batches])
        return s.reshape(*admittances.shape[:-1], *s.shape[1:])

    def cell_ports(self, admittances: Array, frequency_hz: float) -> CellPorts | None:
        if frequency_hz == self.frequency_hz:
            return self.network.with_cells(admittances)
        if self.file is None:
            return None
        try:
            s = self.file.at(frequency_hz)
        except InputError:
            return None
        bare = Multiport.from_scattering((s + s.T) / 2, self.topology.ports, Y0)
        return self._fed(bare.with_cells(admittances), frequency_hz)

    def _fed(self, ports: CellPorts, frequency_hz: float) -> CellPorts:
        if self.lines_deg is None:
            return ports
        lines = delay_lines(self.lines_deg, frequency_hz / self.frequency_hz)
        return CellPorts(behind_lines(ports.s, lines), lines[:, None] * ports.transfer, ports.impedance)

    def with_lines(self, degrees: Array) -> Self:
        return attrs.evolve(self, lines_deg=degrees, network=self.network.behind(delay_lines(degrees)))

    def circuit(self, load: Load, *, rough: bool) -> Circuit:
        inputs, (kind, solve, again) = self.topology.inputs, solvers(rough=rough)
        network = self.network.loaded(inputs, load.reflection)
        direct, to_antennas = load.forward(network.s[inputs:, :inputs]), load.forward(network.transfer[inputs:])
        impedance, driven = np.asfortranarray(network.impedance, kind), network.transfer[:inputs].T.astype(kind)
        diagonal = np.diag_indices(cells := len(impedance))

        def respond(admittances: Array) -> Adjoint:
            x = ((admittances - network.reference) / Y0).astype(kind)
            matrix = impedance * x
            matrix[diagonal] += 1
            factors, pivots, voltages, _ = solve(matrix, driven, overwrite_a=True)

            def pull_back(by_response: Array) -> Array:
                adjoint = again(factors, pivots, (to_antennas.T @ by_response.conj()).astype(kind))[0]
                return np.asarray(-4 / Y0 * (adjoint * voltages).sum(axis=1))

            return direct - 2 * to_antennas @ (x[:, None] * voltages), pull_back

        return Circuit(respond, np.copy, 8 * cells**3 // 3 + 16 * cells * inputs * (cells + len(direct)))

    def response(self, load: Load) -> Callable[[Array], Response]:
        inputs, network = self.topology.inputs, self.network.loaded(self.topology.inputs, load.reflection)

        def respond(admittances: Array) -> Response:
            s, transfer, _ = network.with_cells(admittances)
            return load.forward(s[inputs:, :inputs]), lambda: (load.forward(transfer[inputs:]), 2 * transfer[:inputs])

        return respond

    def sensitivity(self, configuration: Array, drive: Array) -> float:
        """Waves that reach the cells, from the drive and from the outputs, meet the errors of the inner network."""
        offsets, inputs = (
            (values := self.cell_admittances(configuration)) - self.network.reference,
            self.topology.inputs,
        )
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
        return NetworkSpecimen(self, flaws)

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


@attrs.frozen(eq=False, slots=False)
class EtchedBoard(NetworkBoard):
    """A network that follows from a layout. Its twin solves the copper itself, node by node."""

    copper: Copper = attrs.field(kw_only=True)

    def cell_ports(self, admittances: Array, frequency_hz: float) -> CellPorts:
        return self._fed(self.copper.with_cells(admittances, frequency_hz), frequency_hz)

    def build(self, flaws: Flaws) -> Specimen:
        flaws.refuse(self.cell, "stray_coupling_db")
        made = self.copper.as_made(flaws.rng(COPPER), flaws.etching_error, flaws.cell_spread, flaws.trace_coupling)
        return NetworkSpecimen(attrs.evolve(self, copper=made), flaws)

    def elements(self, configuration: Array) -> Iterable[str]:
        branches = cast(CellLaw, self.law).branches(self.by_cell(configuration))
        cells = passive_parts(self.copper.cell_nodes, branches, self.frequency_hz, "c")
        return self._behind_lines([*copper_parts(self.copper), *cells])

"""What joins a board's cells: nothing but points, etched traces, or a field solver's network."""

import abc
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels
from milac_hw._errors import InputError, suggest
from milac_hw._parts import Part, argument
from milac_hw.boards._coded import CodedBoard
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._network import EtchedBoard, NetworkBoard, bare_network
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._copper import Copper, Substrate
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._layouts import crossbar, mesh, mesh_lines
from milac_hw.circuits._multiport import Multiport
from milac_hw.circuits._topology import Topology
from milac_hw.files._held import Held
from milac_hw.files._objects import as_touchstone
from milac_hw.files._port_order import in_board_order
from milac_hw.files._touchstone import Touchstone

_MOST_INNER_PORTS = 3000
# A field solver's S may be this far from passive or reciprocal.
_SOLVER_ERROR = 0.01

Diodes: TypeAlias = int | tuple[int, ...]


def lines_of_cells(diodes: Diodes, lines: int) -> Array:
    """The bias line of each inner port."""
    if not isinstance(diodes, int) and len(diodes) != lines:
        raise InputError(f"board.diodes has {len(diodes)} numbers, but the board has {lines} bias lines")
    return np.repeat(np.arange(lines), diodes)


def _check_size(cells: int) -> None:
    if cells > _MOST_INNER_PORTS:
        raise InputError(
            f"a board with a layout or a network file may have {_MOST_INNER_PORTS} cells, and this one has "
            f'{cells}; use fewer antennas, or board.layout = "point"'
        )


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Layout(Part):
    """Traces of no length, which make a lumped board."""

    def join(self, topology: Topology, law: CellLaw, label: str, frequency_hz: float, diodes: Diodes) -> BoardKind:
        """The model of a board of this `topology` at `frequency_hz`.

        Its cells follow `law`, and are called `label`. `diodes` of them share each bias line.
        """
        return CodedBoard.drawn(topology, label, frequency_hz, law)


@attrs.frozen(eq=False, kw_only=True, repr=False)
class _Etched(Layout):
    permittivity: float = argument(3.55, "The substrate's relative permittivity.", low=1, high=20)
    loss_tangent: float = argument(0.0027, "The substrate's loss tangent.", low=0, high=0.2)
    height_m: float = argument(0.508e-3, "The substrate's thickness.", low=1e-6, high=0.01)

    @abc.abstractmethod
    def _drawn(
        self, topology: Topology, frequency_hz: float, substrate: Substrate
    ) -> tuple[Topology, Array | None, Copper]:
        """The cells that it really has, each one's bias line if they share lines, and the copper."""

    def join(self, topology: Topology, law: CellLaw, label: str, frequency_hz: float, diodes: Diodes) -> BoardKind:
        if diodes != 1:
            raise InputError("a layout has cells of its own, so it takes no board.diodes")
        substrate = Substrate(self.permittivity, self.loss_tangent, self.height_m)
        topology, wiring, copper = self._drawn(topology, frequency_hz, substrate)
        curves = CellCurves.of(law, frequency_hz, len(copper.cell_nodes))
        network = bare_network(copper, curves.middle, frequency_hz)
        return EtchedBoard(
            topology, label, frequency_hz, curves, law, wiring, law.biased, network=network, copper=copper
        )


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Crossbar(_Etched):
    """A microstrip trace for each port, with a cell wherever two traces cross.

    Example:
        >>> board = TunableBoard(inputs=2, outputs=4, layout=Crossbar(pitch_m=5e-3))
        >>> board.to_network(np.full(21, 2000)).is_reciprocal()
        True
    """

    pitch_m: float = argument(5e-3, "The distance between neighbouring taps of a crossbar.", low=1e-5, high=1)
    trace_ohm: float = argument(50.0, "The characteristic impedance of a crossbar's traces.", low=10, high=200)
    inductor_q: float = argument(60.0, "The Q of the inductor that resonates each trace.", positive=True)

    def _drawn(self, topology: Topology, frequency_hz: float, substrate: Substrate) -> tuple[Topology, None, Copper]:
        _check_size(len(topology.pairs))
        return (
            topology,
            None,
            crossbar(topology, frequency_hz, substrate, self.pitch_m, self.trace_ohm, self.inductor_q),
        )


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Mesh(_Etched):
    """A mesh of couplers and phase shifters, each of which has two cells on one bias line."""

    def _drawn(self, topology: Topology, frequency_hz: float, substrate: Substrate) -> tuple[Topology, Array, Copper]:
        if topology.kind != "full":
            raise InputError("a mesh has cells of its own, so it takes no board.topology")
        _check_size(2 * (lines := mesh_lines(topology.inputs, topology.outputs)))
        topology = Topology.numbered(topology.inputs, topology.outputs, lines)
        return topology, np.arange(lines).repeat(2), mesh(topology, frequency_hz, substrate)


@attrs.frozen(eq=False, repr=False)
class SolvedCopper(Layout):
    """The board without its cells, as a field solver gives it."""

    network: Touchstone = argument(
        attrs.NOTHING, "It has a port for each connector, and then one for each cell.", convert=as_touchstone
    )

    def join(self, topology: Topology, law: CellLaw, label: str, frequency_hz: float, diodes: Diodes) -> BoardKind:
        file, path, ports = self.network, self.network.source, self.network.s.shape[1]
        if topology.kind == "numbered":
            count = (ports - topology.ports) // diodes if isinstance(diodes, int) else len(diodes)
            topology = Topology.numbered(topology.inputs, topology.outputs, max(count, 1))
        wiring = lines_of_cells(diodes, len(topology.pairs))
        _check_size(len(wiring))
        if ports != topology.ports + len(wiring):
            raise InputError(
                f"{path} has {ports} ports, but the board needs {topology.ports + len(wiring)}: {topology.ports} "
                f"connectors and then {len(wiring)} cells; check the board's size, board.topology and board.diodes"
            )
        file = in_board_order(file, topology, wiring)
        s = file.at(frequency_hz)
        if (largest := np.linalg.norm(s, 2)) > 1 + _SOLVER_ERROR:
            raise InputError(
                f"{path} has {decibels(largest**2):.2f} dB of gain at the carrier, but a bare board is passive; "
                "check the solver's ports and its convergence"
            )
        if (defect := np.abs(s - s.T).max()) > _SOLVER_ERROR:
            raise InputError(
                f"{path} is not reciprocal: Sik and Ski differ by up to {defect:.3f}; check that it holds all "
                "S-parameters, and not only one direction's"
            )
        curves = CellCurves.of(law, frequency_hz, len(wiring))
        bare = Multiport.from_scattering((s + s.T) / 2, topology.ports)
        network = Multiport.about(bare.with_cells(np.full(len(wiring), curves.middle)), curves.middle)
        return NetworkBoard(topology, label, frequency_hz, curves, law, wiring, law.biased, network=network, file=file)


def as_layout(value: Any) -> Layout:
    """From a layout, the name of one, or a network in any form."""
    names = {"point": Layout, "crossbar": Crossbar, "mesh": Mesh}
    if isinstance(value, str) and not Path(value).suffix and not isinstance(value, Held):
        if value not in names:
            raise InputError(f"layout cannot be {value!r}; {suggest(value, names)}, or give a network")
        return names[value]()
    return value if isinstance(value, Layout) else SolvedCopper(value)

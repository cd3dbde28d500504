"""What joins a setup's cells: nothing but points, a layout, or a field solver's network."""

import numpy as np

from milac_hw._arrays import Array, decibels
from milac_hw._errors import InputError
from milac_hw.boards._coded import CodedBoard
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._network import EtchedBoard, NetworkBoard
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._copper import Substrate
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._layouts import crossbar, mesh, mesh_lines
from milac_hw.circuits._multiport import Multiport
from milac_hw.circuits._topology import Topology
from milac_hw.files._touchstone import read_touchstone
from milac_hw.planning._port_files import in_board_order
from milac_hw.setup._schema import Setup

_MOST_INNER_PORTS = 3000
# A field solver's S may be this far from passive or reciprocal.
_SOLVER_ERROR = 0.01


def lines_of_cells(setup: Setup, lines: int) -> Array:
    """The bias line of each inner port."""
    diodes = setup.board.diodes
    if not isinstance(diodes, int) and len(diodes) != lines:
        raise InputError(f"board.diodes has {len(diodes)} numbers, but the board has {lines} bias lines")
    return np.repeat(np.arange(lines), diodes)


def _check_size(cells: int) -> None:
    if cells > _MOST_INNER_PORTS:
        raise InputError(
            f"a board with a layout or a network file may have {_MOST_INNER_PORTS} cells, and this one has "
            f'{cells}; use fewer antennas, or board.layout = "point"'
        )


def _from_file(setup: Setup, path: str, topology: Topology, law: CellLaw) -> BoardKind:
    file, frequency, diodes = read_touchstone(path), setup.system.frequency_hz, setup.board.diodes
    ports = file.s.shape[1]
    if topology.kind == "numbered":
        count = (ports - topology.ports) // diodes if isinstance(diodes, int) else len(diodes)
        topology = Topology.numbered(topology.inputs, topology.outputs, max(count, 1))
    wiring = lines_of_cells(setup, len(topology.pairs))
    _check_size(len(wiring))
    if ports != topology.ports + len(wiring):
        raise InputError(
            f"{path} has {ports} ports, but the board needs {topology.ports + len(wiring)}: {topology.ports} "
            f"connectors and then {len(wiring)} cells; check the board's size, board.topology and board.diodes"
        )
    file = in_board_order(file, topology, wiring)
    s = file.at(frequency)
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
    curves = CellCurves.of(law, frequency, len(wiring))
    bare = Multiport.from_scattering((s + s.T) / 2, topology.ports)
    network = Multiport.about(bare.with_cells(np.full(len(wiring), curves.middle)), curves.middle)
    return NetworkBoard(
        topology, str(setup.board.cell), frequency, curves, law, wiring, law.biased, network=network, file=file
    )


def _etched(setup: Setup, topology: Topology, law: CellLaw) -> BoardKind:
    board, frequency = setup.board, setup.system.frequency_hz
    substrate, wiring = Substrate(board.permittivity, board.loss_tangent, board.height_m), None
    if board.layout == "mesh":
        _check_size(2 * (lines := mesh_lines(topology.inputs, topology.outputs)))
        topology, wiring = Topology.numbered(topology.inputs, topology.outputs, lines), np.arange(lines).repeat(2)
        copper = mesh(topology, frequency, substrate)
    else:
        _check_size(len(topology.pairs))
        copper = crossbar(topology, frequency, substrate, board.pitch_m, board.trace_ohm, board.inductor_q)
    curves = CellCurves.of(law, frequency, len(copper.cell_nodes))
    network = copper.multiport(curves.middle, frequency)
    return EtchedBoard(
        topology, str(board.cell), frequency, curves, law, wiring, law.biased, network=network, copper=copper
    )


def joined(setup: Setup, name: str, topology: Topology, law: CellLaw) -> BoardKind:
    """The board called `name`, of cells that follow `law`."""
    board, key = setup.board, "network" if name == "main" else f"{name}_network"
    if board.network is not None:
        if (path := getattr(board, key, None)) is None:
            raise InputError(
                f'board.network is the main board; give board.{key} too, or set precoding.architecture = "single"'
            )
        return _from_file(setup, path, topology, law)
    if board.layout != "point":
        return _etched(setup, topology, law)
    return CodedBoard.drawn(topology, str(board.cell), setup.system.frequency_hz, law)

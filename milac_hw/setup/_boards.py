"""A setup's boards as objects. pyproject.toml registers each kind."""

from typing import Any, TypeVar

import attrs
import numpy as np

from milac_hw._errors import InputError, MethodError, MilacError
from milac_hw._functions import describe_error, load_function
from milac_hw._parts import arguments_of, part_from
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._layouts import Crossbar, Layout, Mesh, SolvedCopper
from milac_hw.boards._stage import (
    Butler,
    IdealBoard,
    LosslessBoard,
    NetlistBoard,
    OwnBoard,
    PhaseShifters,
    Stage,
    TunableBoard,
)
from milac_hw.boards._switched import SwitchedCrossbar
from milac_hw.circuits._cells import CellLaw, TableCell
from milac_hw.circuits._netlist import Netlist
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._tuned_parts import Surroundings, SwitchedCapacitor, Varactor
from milac_hw.setup._hardware_sections import BOARDS
from milac_hw.setup._schema import Setup

S = TypeVar("S", bound=Stage)


def _stage(kind: type[S], setup: Setup, topology: Topology | None = None, /, **others: Any) -> S:
    """Its other arguments are the keys of the same names."""
    sizes = {} if topology is None else {"inputs": topology.inputs, "outputs": topology.outputs}
    known = {"frequency_hz": setup.system.frequency_hz, "fitted_model": setup.board.model} | sizes
    names = {field.name for field in arguments_of(kind)}
    return part_from(kind, setup.board, **{name: own for name, own in known.items() if name in names} | others)


def ideal(setup: Setup, topology: Topology) -> Stage:
    return _stage(IdealBoard, setup, topology)


def lossless(setup: Setup, topology: Topology) -> Stage | CellLaw:
    board = setup.board
    if board.bits is None or board.range_s is None:
        return _stage(LosslessBoard, setup, topology)
    ends = np.array([0, (1 << board.bits) - 1])
    return TableCell(int(ends[1]), ends, np.array([-1j, 1j]) * board.range_s, setup.system.frequency_hz, biased=False)


def varactor(setup: Setup, _: Topology) -> CellLaw:
    return part_from(Varactor, setup.board, frequency_hz=setup.system.frequency_hz, bits=setup.board.bits or 12)


def dtc(setup: Setup, _: Topology) -> CellLaw:
    return part_from(SwitchedCapacitor, setup.board, frequency_hz=setup.system.frequency_hz, bits=setup.board.bits or 5)


def cell_from(setup: Setup, path: str, max_code: int | None) -> CellLaw:
    from milac_hw.files._cell_tables import table_cell

    fixed = part_from(Surroundings, setup.board, frequency_hz=setup.system.frequency_hz).fixed
    return table_cell(path, setup.system.frequency_hz, max_code, setup.board.bias_v, fixed)


def table(setup: Setup, _: Topology) -> CellLaw:
    return cell_from(setup, setup.board.table or "", setup.board.bits and (1 << setup.board.bits) - 1)


def phase_shifter(setup: Setup, topology: Topology) -> Stage:
    board = setup.board
    if board.topology not in ("full", "subarrays") or board.layout != "point" or board.network:
        raise InputError('phase shifters take board.topology = "full" or "subarrays", and no layout or network')
    return _stage(PhaseShifters, setup, topology, bits=board.bits or 6, subarrays=board.topology == "subarrays")


def butler(setup: Setup, topology: Topology) -> Stage:
    board = setup.board
    if board.topology != "full" or board.layout != "point" or board.network or board.bits:
        raise InputError("a Butler matrix is fixed, so it takes no board.topology, layout, network or bits")
    return _stage(Butler, setup, topology)


def switched(setup: Setup, topology: Topology) -> Stage:
    """Its other arguments are in board.options."""
    board = setup.board
    if board.topology != "full" or board.layout != "point" or board.network or board.bits:
        raise InputError(
            "a switched crossbar has its own circuit, so it takes no board.topology, layout, network or bits"
        )
    stage = _stage(SwitchedCrossbar, setup, topology, frequency_hz=None, capacitor_q=200.0)
    if "board.model_accuracy_db" not in setup.given:
        stage = stage.replace(model_accuracy_db=attrs.fields(SwitchedCrossbar).model_accuracy_db.default)
    return stage.replace(**board.options or {})


def layout_named(setup: Setup, name: str | None) -> Layout | None:
    return {"crossbar": part_from(Crossbar, setup.board), "mesh": part_from(Mesh, setup.board)}.get(name or "")


def _layout(setup: Setup, name: str) -> Layout | None:
    board, key = setup.board, "network" if name == "main" else f"{name}_network"
    if board.network is None:
        return layout_named(setup, board.layout)
    if (path := getattr(board, key, None)) is None:
        raise InputError(
            f'board.network is the main board; give board.{key} too, or set precoding.architecture = "single"'
        )
    return SolvedCopper(path)


def _port_lines(setup: Setup, inputs: int, outputs: int, name: str) -> str | tuple[float, ...] | None:
    """Stage A has none. Stage B has the main board's lines at the antennas, and none at its inputs."""
    stated, chains = setup.board.port_lines, setup.system.rf_chains
    if name == "stage_a" or stated is None or name == "main" or isinstance(stated, str):
        return None if name == "stage_a" else stated
    if len(stated) != chains + outputs:
        raise InputError(f"board.port_lines has {len(stated)} lengths, but the board has {chains + outputs} ports")
    return (0.0,) * inputs + stated[chains:]


def stage_of(setup: Setup, inputs: int, outputs: int, name: str = "main") -> Stage:
    """The setup's kind of board at the given size."""
    board, made = setup.board, load_function(BOARDS, setup.board.cell)
    topology = Topology(
        board.topology, inputs, outputs, [(first - 1, second - 1) for first, second in board.cells or ()]
    )
    lines = _port_lines(setup, inputs, outputs, name)
    try:
        made = made if isinstance(made, BOARDS.objects) else made(setup, topology)
        if isinstance(made, Netlist):
            made, lines = _stage(NetlistBoard, setup, netlist=made, port_lines=lines, bias_v=None), None
        if isinstance(made, CellLaw):
            if setup.twin.etching_error and board.layout == "point" and not setup.twin.layout:
                raise InputError("twin.etching_error needs a layout; set board.layout or twin.layout")
            drawn = {"topology": board.cells or board.topology, "layout": _layout(setup, name), "port_lines": lines}
            drawn |= {"bias_v": None} if isinstance(made, Varactor) else {}
            return _stage(TunableBoard, setup, topology, cell=made, label=str(board.cell), **drawn)
    except (MilacError, MemoryError):
        raise
    except Exception as error:
        raise MethodError(f"the kind of board {board.cell} raised {describe_error(error)}") from error
    if isinstance(made, BoardKind):
        return _stage(OwnBoard, setup, kind=made, port_lines=lines, frequency_hz=made.frequency_hz)
    if not isinstance(made, Stage):
        raise MethodError(f"the kind of board {board.cell} returned {type(made).__name__}, not a BoardKind or CellLaw")
    if lines is not None:
        raise InputError(f"a board of {made.model.cell} cells takes no board.port_lines")
    if made.size != (inputs, outputs):
        raise InputError(f"board.cell is {made!r}, but board {name} needs {inputs} inputs and {outputs} outputs")
    return made if made.frequency_hz else made.replace(frequency_hz=setup.system.frequency_hz)


def stage_around(setup: Setup, model: BoardKind) -> Stage:
    """For a model that has its port lines already."""
    return _stage(OwnBoard, setup, kind=model, port_lines=None, frequency_hz=model.frequency_hz)

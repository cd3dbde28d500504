"""A setup's boards: their cells, their sizes and their models. pyproject.toml registers each kind."""

import functools
import math

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, MethodError, MilacError
from milac_hw._functions import describe_error, load_function
from milac_hw.boards._butler import ButlerBoard
from milac_hw.boards._ideal import IdealBoard
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._lossless import LosslessBoard
from milac_hw.boards._phase_shifters import PhaseShifterBoard
from milac_hw.circuits._cells import Branch, CellLaw, FixedParts, SwitchedCapacitor, TableCell, Varactor
from milac_hw.circuits._network import Load, array_load
from milac_hw.circuits._topology import Topology
from milac_hw.files._cell_tables import table_cell
from milac_hw.files._touchstone import read_touchstone
from milac_hw.planning._copper import joined
from milac_hw.planning._port_files import in_array_order
from milac_hw.planning._statistics import stage_ports
from milac_hw.radio._band import Band
from milac_hw.setup._hardware_sections import BOARDS
from milac_hw.setup._schema import Setup


def _max_code(setup: Setup, default_bits: int) -> int:
    return (1 << (setup.board.bits or default_bits)) - 1


def fixed_parts(setup: Setup) -> FixedParts:
    board = setup.board
    resistance = 2 * math.pi * setup.system.frequency_hz * board.inductor_h / board.inductor_q
    inductor = [Branch(resistance, board.inductor_h) if board.inductor_h else Branch(math.inf)]
    if board.inductor_srf_hz is not None:
        inductor.append(Branch(0.0, 0.0, (2 * math.pi * board.inductor_srf_hz) ** 2 * board.inductor_h))
    return FixedParts(tuple(inductor), 0.0 if board.blocking_f is None else 1 / board.blocking_f, board.bias_ohm)


def ideal(setup: Setup, topology: Topology) -> BoardKind:
    return IdealBoard(topology, "ideal", setup.system.frequency_hz)


def lossless(setup: Setup, topology: Topology) -> BoardKind | CellLaw:
    board, frequency = setup.board, setup.system.frequency_hz
    if board.bits is None or board.range_s is None:
        return LosslessBoard(topology, "lossless", frequency)
    ends = np.array([0, _max_code(setup, board.bits)])
    return TableCell(int(ends[1]), ends, np.array([-1j, 1j]) * board.range_s, frequency, biased=False)


def varactor(setup: Setup, _: Topology) -> CellLaw:
    board = setup.board
    diode = board.cjo_f, board.vj_v, board.grading, board.cp_f, board.rs_ohm, board.ls_h
    return Varactor(_max_code(setup, 12), board.bias_v, *diode, fixed_parts(setup))


def dtc(setup: Setup, _: Topology) -> CellLaw:
    part = setup.board.capacitance_f, setup.board.capacitor_q, setup.system.frequency_hz
    return SwitchedCapacitor(_max_code(setup, 5), *part, fixed_parts(setup), biased=False)


def table(setup: Setup, _: Topology) -> CellLaw:
    board, frequency = setup.board, setup.system.frequency_hz
    max_code = board.bits and _max_code(setup, board.bits)
    return table_cell(board.table or "", frequency, max_code, board.bias_v, fixed_parts(setup))


def phase_shifter(setup: Setup, topology: Topology) -> BoardKind:
    board = setup.board
    if board.topology not in ("full", "subarrays") or board.layout != "point" or board.network:
        raise InputError('phase shifters take board.topology = "full" or "subarrays", and no layout or network')
    sizes, losses_db = (topology.inputs, topology.outputs), (board.shifter_loss_db, board.splitter_loss_db)
    return PhaseShifterBoard.drawn(
        *sizes, setup.system.frequency_hz, board.bits or 6, losses_db, subarrays=board.topology == "subarrays"
    )


def butler(setup: Setup, topology: Topology) -> BoardKind:
    board = setup.board
    if board.topology != "full" or board.layout != "point" or board.network or board.bits:
        raise InputError("a Butler matrix is fixed, so it takes no board.topology, layout, network or bits")
    losses_db = board.splitter_loss_db, board.selector_loss_db
    return ButlerBoard.drawn(topology.inputs, topology.outputs, setup.system.frequency_hz, *losses_db)


def _port_lines(setup: Setup, topology: Topology, name: str) -> Array:
    """Stage B has the main board's lines at the antennas, and none at its inputs. A chirp turns antenna m by π·m²/M."""
    stated, antennas = setup.board.port_lines, topology.outputs
    if stated == "chirp":
        return np.pad(180 * (-(np.arange(antennas) ** 2) % (2 * antennas)) / antennas, (topology.inputs, 0))
    lengths, inputs = np.array(stated, float), topology.inputs if name == "main" else setup.system.rf_chains
    if len(lengths) != inputs + antennas:
        raise InputError(f"board.port_lines has {len(lengths)} lengths, but the board has {inputs + antennas} ports")
    return lengths if name == "main" else np.pad(lengths[inputs:], (topology.inputs, 0))


def drawn_model(setup: Setup, inputs: int, outputs: int, name: str = "main") -> BoardKind:
    """The setup's kind of board at the given size, as designed."""
    board, draw = setup.board, load_function(BOARDS, setup.board.cell)
    listed = [(first - 1, second - 1) for first, second in board.cells or ()]
    topology = Topology(board.topology, inputs, outputs, listed)
    try:
        made = draw(setup, topology)
        if isinstance(made, CellLaw):
            made = joined(setup, name, topology, made)
    except (MilacError, MemoryError):
        raise
    except Exception as error:
        raise MethodError(f"the kind of board {board.cell} raised {describe_error(error)}") from error
    if not isinstance(made, BoardKind):
        raise MethodError(f"the kind of board {board.cell} returned {type(made).__name__}, not a BoardKind or CellLaw")
    if not made.exact:
        made.topology.check_size()
    return (
        made if board.port_lines is None or name == "stage_a" else made.with_lines(_port_lines(setup, topology, name))
    )


def drawn_models(setup: Setup) -> dict[str, BoardKind]:
    """The boards that the loop needs, by name. Their inputs face the RF chains."""
    if setup.training.scheme == "digital":
        return {}
    chains, antennas = setup.system.rf_chains, setup.system.antennas
    sizes = {"main": (chains, antennas)}
    if setup.precoding.architecture == "cascade":
        if setup.board.topology == "custom":
            raise InputError('board.cells describes one board, so it needs precoding.architecture = "single"')
        dimension = stage_ports(setup)
        sizes |= {"stage_a": (chains, dimension), "stage_b": (dimension, antennas)}
    return {name: drawn_model(setup, *size, name) for name, size in sizes.items()}


def antenna_scattering(setup: Setup, antennas: int | None = None) -> Array | None:
    """The array's S at the carrier, or None for matched antennas."""
    if (path := setup.system.antennas_file) is None:
        return None
    s = in_array_order(read_touchstone(path)).at(setup.system.frequency_hz)
    return _checked_antennas(s, path, antennas or setup.system.antennas)


def band_antennas(setup: Setup) -> Array | None:
    """The array's S on each of several subcarriers, (N, M, M), or None for matched antennas or one carrier."""
    system = setup.system
    if (path := system.antennas_file) is None or system.subcarriers == 1:
        return None
    file = in_array_order(read_touchstone(path))
    frequencies_hz = system.frequency_hz + system.band.offsets_hz
    return np.array([_checked_antennas(file.at(own), path, system.antennas) for own in frequencies_hz])


def antenna_load(band: Band, at_carrier: Array | None, on_subcarriers: Array | None) -> Load:
    """From `antenna_scattering` and `band_antennas`."""
    if on_subcarriers is None:
        return array_load(at_carrier)
    whole = attrs.evolve(band, used=None)
    elsewhere = functools.lru_cache(maxsize=64)(lambda offset_hz: array_load(whole.near(on_subcarriers, offset_hz)))
    return attrs.evolve(array_load(at_carrier), elsewhere=elsewhere)


def _checked_antennas(s: Array, path: str, antennas: int) -> Array:
    if len(s) != antennas:
        raise InputError(f"{path} has {len(s)} ports, but the board has {antennas} antennas")
    if np.linalg.norm(s, 2) >= 1:
        raise InputError(
            f"{path} does not describe a radiating array: ‖S‖₂ is {np.linalg.norm(s, 2):.4f}, and must be below "
            "1; check the analyzer's calibration"
        )
    if np.abs(s - s.T).max() > 0.02:
        raise InputError(
            f"{path} is not reciprocal: Sik and Ski differ by up to {np.abs(s - s.T).max():.3f}; check that it "
            "holds all S-parameters, and not only one direction's"
        )
    # An array is reciprocal, so the small difference that remains is measurement noise.
    return np.asarray((s + s.T) / 2)

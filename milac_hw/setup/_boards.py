"""A setup's boards: their cells, their sizes and their models."""

import math
import re
from pathlib import Path

import numpy as np

from milac_hw._errors import InputError
from milac_hw._limits import MAX_BITS
from milac_hw.files._arrays import is_text, read_matrix
from milac_hw.files._disk import read_text
from milac_hw.files._matrix_text import column_titles
from milac_hw.files._touchstone import read_touchstone
from milac_hw.maths._arrays import Array
from milac_hw.maths._cells import Branch, CellLaw, SwitchedCapacitor, TableCell, Varactor
from milac_hw.maths._model import BoardModel, CellCurves
from milac_hw.maths._topology import Topology
from milac_hw.setup._channels import subspace
from milac_hw.setup._schema import Setup

_DEFAULT_BITS = {"varactor": 12, "dtc": 5}
_TABLE_COLUMNS = ("code", "conductance", "susceptance")


def _in_title_order(path: str, table: Array) -> Array:
    """The three columns by their titles, where a text file has them."""
    titles = column_titles(read_text(Path(path)), "conductance") if is_text(Path(path)) else []
    if scaled := [title for title in titles if re.search(r"(?i)(?:\b|_)(?:[muµμn]s|(?:milli|micro)siemens)\b", title)]:
        raise InputError(f"{path} has the column {scaled[0]!r}; give admittances in siemens")
    found = [[place for place, title in enumerate(titles) if name in title.lower()] for name in _TABLE_COLUMNS]
    if len(titles) != table.shape[1] or any(len(places) != 1 for places in found):
        return table
    return table[:, [place for (place,) in found]]


def table_cell(path: str, frequency_hz: float, max_code: int | None) -> TableCell:
    """Columns: code and complex admittance, or code, conductance and susceptance, in siemens."""
    table = _in_title_order(path, read_matrix(path))
    if table.shape[1] != (2 if table.imag.any() else 3) or len(table) < 2:
        raise InputError(f"{path} needs two or more rows of code, conductance and susceptance, not shape {table.shape}")
    table = table[np.argsort(table[:, 0].real)]
    codes, values = table[:, 0].real, table[:, 1] if table.shape[1] == 2 else table[:, 1] + 1j * table[:, 2]
    if (table[:, 0] != np.rint(codes)).any() or (np.diff(codes) == 0).any():
        raise InputError(f"the codes in the first column of {path} must be different whole numbers")
    if codes[-1] >= 1 << MAX_BITS:
        raise InputError(f"{path} has codes of more than {MAX_BITS} bits, which is the limit")
    max_code = int(codes[-1]) if max_code is None else max_code
    if codes[0] != 0 or codes[-1] != max_code:
        raise InputError(f"{path} covers codes {codes[0]:.0f} to {codes[-1]:.0f}, but the board has 0 to {max_code}")
    if (values.real < 0).any():
        raise InputError(f"{path} has a negative conductance at code {codes[values.real.argmin()]:.0f}")
    if (values == values[0]).all():
        raise InputError(f"the admittance in {path} does not change with the code")
    return TableCell(max_code, codes, values, frequency_hz)


def cell_law(setup: Setup) -> CellLaw | None:
    """The law of the cells as drawn, or None where they take any value."""
    board, frequency = setup.board, setup.system.frequency_hz
    bits = board.bits or _DEFAULT_BITS.get(board.cell)
    if board.table is not None:
        return table_cell(board.table, frequency, None if bits is None else (1 << bits) - 1)
    if bits is None:
        return None
    max_code = (1 << bits) - 1
    if board.range_s is not None:
        return TableCell(max_code, np.array([0, max_code]), np.array([-1j, 1j]) * board.range_s, frequency)
    resistance = 2 * math.pi * frequency * board.inductor_h / board.inductor_q
    inductor = Branch(resistance, board.inductor_h) if board.inductor_h else Branch(math.inf)
    if board.cell == "dtc":
        return SwitchedCapacitor(max_code, board.capacitance_f, board.capacitor_q, frequency, inductor)
    return Varactor(
        max_code, board.bias_v, board.cjo_f, board.vj_v, board.grading, board.cp_f, board.rs_ohm, board.ls_h, inductor
    )


def drawn_model(setup: Setup, inputs: int, outputs: int) -> BoardModel:
    """The setup's kind of board at the given size, as drawn."""
    listed = [(first - 1, second - 1) for first, second in setup.board.cells or ()]
    topology, frequency = Topology(setup.board.topology, inputs, outputs, listed), setup.system.frequency_hz
    law = cell_law(setup)
    if law is None:
        return BoardModel(topology, setup.board.cell, frequency)
    shared = law.admittance(np.arange(law.max_code + 1), frequency)
    return BoardModel(topology, setup.board.cell, frequency, CellCurves.alike(shared, len(topology.pairs)), law)


def drawn_models(setup: Setup) -> dict[str, BoardModel]:
    """The boards that the loop needs, by name. Their inputs face the RF chains."""
    if setup.training.scheme == "digital":
        return {}
    chains, antennas = setup.system.users, setup.system.antennas
    sizes = {"main": (chains, antennas)}
    if setup.precoding.architecture == "cascade":
        if setup.board.topology == "custom":
            raise InputError('board.cells describes one board, so it needs precoding.architecture = "single"')
        dimension = subspace(setup).dimension
        sizes |= {"stage_a": (chains, dimension), "stage_b": (dimension, antennas)}
    return {name: drawn_model(setup, *size) for name, size in sizes.items()}


def antenna_scattering(setup: Setup, antennas: int | None = None) -> Array | None:
    """The array's S at the carrier, or None for matched antennas."""
    path, antennas = setup.system.antennas_file, antennas or setup.system.antennas
    if path is None:
        return None
    s = read_touchstone(path).at(setup.system.frequency_hz)
    if len(s) != antennas:
        raise InputError(f"{path} has {len(s)} ports, but the board has {antennas} antennas")
    if np.linalg.norm(s, 2) >= 1:
        raise InputError(f"{path} does not describe a radiating array: ‖S‖₂ is {np.linalg.norm(s, 2):.4f}, not below 1")
    if np.abs(s - s.T).max() > 0.02:
        raise InputError(f"{path} is not reciprocal: Sik and Ski differ by up to {np.abs(s - s.T).max():.3f}")
    # An array is reciprocal, so the small difference that remains is measurement noise.
    return np.asarray((s + s.T) / 2)

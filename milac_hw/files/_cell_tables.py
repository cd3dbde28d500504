"""A cell's admittance against its code, from a user's or a vendor's table."""

import logging
import math
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._limits import MAX_BITS
from milac_hw._remarks import announce
from milac_hw._words import naming_arguments
from milac_hw.circuits._cells import FixedParts, TableCell
from milac_hw.circuits._tuned_parts import Surroundings
from milac_hw.files._cell_columns import read_columns
from milac_hw.files._cell_networks import SweptCell, whole_cells
from milac_hw.files._held import located
from milac_hw.files._objects import file_or_held
from milac_hw.files._reading import reading

_log = logging.getLogger("milac_hw.files")
# For a table against volts, as for a varactor.
_DEFAULT_MAX_CODE = 4095


def _capacitor(columns: dict[str, Array], frequency_hz: float, path: str) -> Array:
    capacitance, omega = columns["capacitance"], 2 * math.pi * frequency_hz
    for name in ("capacitance", "quality", "parallel resistance"):
        if name in columns and (columns[name] <= 0).any():
            raise InputError(f"its {name} must be positive")
    leak = 1 / columns["parallel resistance"] if "parallel resistance" in columns else columns.get("conductance", 0)
    resistance = columns.get("resistance", 0)
    if not columns.keys() & {"resistance", "parallel resistance", "conductance"}:
        if not columns.keys() & {"quality", "dissipation"}:
            announce(
                _log, "lossless-cell", f"{path} gives neither Q nor a resistance, so its capacitor is taken as lossless"
            )
        dissipation = 1 / columns["quality"] if "quality" in columns else columns.get("dissipation", 0)
        resistance = dissipation / (2 * math.pi * columns.get("frequency", frequency_hz) * capacitance)
    lead = resistance + 1j * omega * columns.get("inductance", 0)
    return np.asarray(1 / (lead + 1 / (leak + 1j * omega * capacitance)))


def _whole_cell(columns: dict[str, Array]) -> Array | None:
    if "admittance" in columns:
        values = columns["admittance"]
    elif columns.keys() >= {"conductance", "susceptance"}:
        return columns["conductance"] + 1j * columns["susceptance"]
    elif columns.keys() >= {"resistance", "reactance"}:
        return np.asarray(1 / (columns["resistance"] + 1j * columns["reactance"]))
    elif "impedance" in columns:
        values = 1 / columns["impedance"]
    else:
        return None
    # A column of real numbers may well hold magnitudes.
    return values if values.imag.any() else None


def _at_carrier(columns: dict[str, Array], frequency_hz: float) -> tuple[dict[str, Array], bool]:
    """The rows at the carrier, or all of them and False where they hold at one other frequency."""
    if "frequency" not in columns:
        return columns, True
    chosen = np.isclose(columns["frequency"], frequency_hz, rtol=1e-9)
    if chosen.any():
        return {name: column[chosen] for name, column in columns.items()}, True
    if "capacitance" not in columns or np.ptp(columns["frequency"]) or columns["frequency"][0] <= 0:
        raise InputError(f"it has no rows at the carrier's frequency, {frequency_hz:.9g} Hz")
    return columns, False


def _codes(columns: dict[str, Array], max_code: int | None, bias_v: tuple[float, float]) -> tuple[Array, int]:
    settings = columns["code" if "code" in columns else "volts"]
    first, last = settings.real.min(), settings.real.max()
    if len(settings) < 2:
        raise InputError("it needs two or more rows")
    if "code" not in columns:
        (low, high), max_code = bias_v, max_code or _DEFAULT_MAX_CODE
        if len(set(settings)) < len(settings):
            raise InputError("it gives one bias twice")
        if first > low + 1e-9 or last < high - 1e-9:
            raise InputError(f"it covers {first:g} to {last:g} V, but board.bias_v is {low:g} to {high:g} V")
        return (settings.real - low) / (high - low) * max_code, max_code
    if (settings != np.rint(settings.real)).any() or len(set(settings)) < len(settings):
        raise InputError("its codes must be different whole numbers; title a column of volts 'bias (V)'")
    if last >= 1 << MAX_BITS:
        raise InputError(f"it has codes of more than {MAX_BITS} bits, which is the limit")
    max_code = int(last) if max_code is None else max_code
    if first != 0 or last != max_code:
        raise InputError(f"it covers codes {first:.0f} to {last:.0f}, but the board has 0 to {max_code}")
    return settings.real, max_code


def table_cell(
    path: str, frequency_hz: float, max_code: int | None, bias_v: tuple[float, float], fixed: FixedParts
) -> TableCell:
    """Admittance or impedance is the whole cell's. Capacitance and Touchstone files give the tuned part alone."""
    with reading(path, "cell table"), np.errstate(all="ignore"):
        columns, titles = read_columns(located(path), frequency_hz)
        columns, at_carrier = _at_carrier(columns, frequency_hz)
        values = _whole_cell(columns) if at_carrier else None
        files = columns.get("part") if values is None else None
        if files is not None:
            values = whole_cells(files.tolist(), fixed, frequency_hz)
        elif values is None and "capacitance" in columns:
            values = fixed.whole_cell(_capacitor(columns, frequency_hz, path), frequency_hz)
        if values is None or not columns.keys() & {"code", "volts"}:
            raise InputError(
                f"its titles are {', '.join(map(repr, titles))}, but it needs a code or bias, and then capacitance, "
                "conductance and susceptance, resistance and reactance, or a complex admittance or impedance"
            )
        codes, max_code = _codes(columns, max_code, bias_v)
        if not np.isfinite(values).all():
            raise InputError("it has an impedance of zero")
        if (values.real < 0).any():
            raise InputError(f"it has a negative conductance at code {codes[values.real.argmin()]:.0f}")
        if (values == values[0]).all():
            raise InputError("its admittance does not change with the code")
    order = np.argsort(codes)
    table = max_code, codes[order], values[order], frequency_hz
    return TableCell(*table) if files is None else SweptCell(*table, tuple(files[order]), fixed)


def read_cell(
    table: Any,
    frequency_hz: float,
    *,
    bits: int | None = None,
    bias_v: tuple[float, float] = (0.0, 10.0),
    **fixed_parts: float | None,
) -> TableCell:
    """Read a cell's tuning curve. docs/files.md lists the forms that it may have.

    The setting's column is titled code, state or setting, or else V, VR, bias or voltage. Codes must include 0 and the
    highest code. Units may stand in the titles, in a row of their own, or after each number. A table without titles
    holds the code and the admittance, in S. Q holds at the carrier, unless its title gives a frequency, as in "Q @ 50
    MHz". A frequency column selects the rows at the carrier. Each Touchstone file is a 1-port, or a 2-port with the
    part in series or in shunt.

    Args:
        table: A file, an array, a mapping of columns or a DataFrame. It lists the cell against its code or its bias.
        frequency_hz: The carrier.
        bits: The number of bits in a code. By default the table's own codes count, or else it is 12.
        bias_v: The bias at the lowest and at the highest code, for a table against bias.
        fixed_parts: The inductor and the other parts around the tuned one, named as for `Varactor`.
    """
    with naming_arguments("read_cell"):
        fixed = Surroundings(frequency_hz=frequency_hz, **fixed_parts).fixed  # type: ignore[arg-type]
        return table_cell(file_or_held(table, "cell table"), frequency_hz, bits and (1 << bits) - 1, bias_v, fixed)

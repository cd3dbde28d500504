"""The columns of a cell table, by quantity and in SI units."""

import cmath
import re
from pathlib import Path

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._limits import MAX_BITS
from milac_hw.files._arrays import array_or_text, checked
from milac_hw.files._cell_networks import folder_columns, read_parts
from milac_hw.files._cell_titles import Title, parse_title, parse_unit, unit_scale
from milac_hw.files._foreign import refuse_markers
from milac_hw.files._held import Held
from milac_hw.files._matrix_text import titled_rows
from milac_hw.files._sheets import Row, Sheet, entry, numbers, split_sheet
from milac_hw.files._touchstone import is_touchstone

# Without a unit these are SI, unless they are so large that a prefix must be missing.
_LARGEST_BARE = {"capacitance": 1e-6, "inductance": 1e-3}
# A cell that never has less than this is a short circuit at 50 Ω.
_SHORT_S = 0.5


def _by_position(table: Array) -> dict[str, Array]:
    if table.ndim != 2 or table.shape[1] != (2 if table.imag.any() else 3) or len(table) < 2:
        raise InputError(f"it needs two or more rows of code, conductance and susceptance, not shape {table.shape}")
    values = table[:, 1] if table.shape[1] == 2 else table[:, 1] + 1j * table[:, 2]
    if np.abs(values).min() > _SHORT_S:
        raise InputError(
            f"read as siemens, every cell is a short circuit of {np.abs(values).min():.3g} S or more; "
            "give each column a title with its unit, such as 'C (pF)' or 'B (mS)'"
        )
    return {"code": table[:, 0], "admittance": values}


def _is_units(fields: list[str]) -> bool:
    units = [unit for field in fields if (unit := field.strip("()[]- "))]
    return bool(units) and all(map(parse_unit, units))


def _titles(sheet: Sheet, rows: list[Row]) -> tuple[list[Title], list[Row]]:
    """From the header that names the most quantities, and any row of units below it."""
    headers, width = list(sheet.headers), min(len(fields) for _, fields in rows)
    if headers and len(rows) > 1 and _is_units(rows[0][1]):
        headers, rows = [*headers, rows[0][1]], rows[1:]
    if len(headers) > 1 and _is_units(headers[-1]):
        units = [unit.strip("()[]- ") for unit in headers.pop()] + [""] * len(headers[-1])
        headers[-1] = [f"{name} ({unit})" if unit else name for name, unit in zip(headers[-1], units, strict=False)]
    widest = max(len(fields) for _, fields in rows)
    if headers and len(headers[-1]) == width - 1 and sheet.quoted_labels:  # R's row names have no title.
        headers[-1] = ["", *headers[-1]]
    fitting = [header for header in headers if width <= len(header) <= widest + 1 or header == sheet.titles != []]
    parsed = [[parse_title(text) for text in header] for header in reversed(fitting) if len(header) > 1]
    return max(parsed, key=lambda titles: len({title.quantity for title in titles} - {None}), default=[]), rows


def _codes(fields: list[str], title: str) -> list[str]:
    """In decimal."""
    binary = len(fields) > 2 and len(set(map(len, fields))) == 1 and re.fullmatch("[01]+", "".join(fields))
    base = 16 if "hex" in title.lower() else 2 if binary or "bin" in title.lower() else None
    form = re.compile(r"[\da-f]+" if base else r"0x[\da-f]+|0b[01]+", re.IGNORECASE)
    return [str(int(field, base or 0)) if form.fullmatch(field) else field for field in fields]


def _column(title: Title, place: int, rows: list[Row]) -> Array:
    quantity, fields = title.quantity or "", [row[place] if place < len(row) else "" for _, row in rows]
    values, scale = [], title.scale
    for (line, _), field in zip(rows, _codes(fields, title.text) if quantity == "code" else fields, strict=True):
        own = re.fullmatch(r"(.*[\d.]) *([^\d\s.()ij]+)", field, re.IGNORECASE)
        number, factor = field, scale
        if own and parse_unit(own[2]):
            number, factor = own[1], unit_scale(quantity, own[2], title.text)
        if not cmath.isfinite(value := entry(line, place, number)):
            raise InputError(f"line {line}: {title.text!r} is NaN or infinite")
        refuse_markers(np.array([value]))
        values.append(value * (factor or 1))
    column = np.array(values)
    if column.imag.any() and quantity not in ("admittance", "impedance"):
        raise InputError(f"the column {title.text!r} holds complex numbers")
    if scale is None and np.abs(column).max() > _LARGEST_BARE.get(quantity, np.inf):
        raise InputError(f"the title {title.text!r} needs the unit of its {quantity}, as in 'C (pF)' or 'Ls (nH)'")
    full_scale = column.real.max() in [(1 << bits) - 1 for bits in range(3, MAX_BITS + 1)]
    if quantity == "volts" and full_scale and "v" not in (title.text + fields[0]).lower():
        raise InputError(f"the column {title.text!r} may hold codes or volts; title it 'code' or 'bias (V)'")
    return column if quantity in ("admittance", "impedance") else column.real


def _by_title(titles: list[Title], rows: list[Row], path: Path | Held, frequency_hz: float) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    quantities = [title.quantity for title in titles]
    for line, fields in rows:
        if len(fields) > len(titles) and quantities[-1] != "note":
            raise InputError(f"line {line}: {len(fields)} entries under {len(titles)} titles")
    for place, title in enumerate(titles):
        quantity = title.quantity
        if quantity in (None, "note", "polar", "unknown") or (quantity == "volts" and "code" in quantities):
            continue
        if quantities.count(quantity) > 1:
            rivals = [other for other in titles if other.quantity == quantity]
            if sum(other.frequency_hz == frequency_hz for other in rivals) != 1:
                raise InputError(f"the columns {rivals[0].text!r} and {rivals[1].text!r} both give {quantity}")
            if title.frequency_hz != frequency_hz:
                continue
        if quantity == "file":
            names = [fields[place].replace("\\", "/") if place < len(fields) else "" for _, fields in rows]
            if any(is_touchstone(Path(name)) for name in names):
                if isinstance(path, Held):
                    raise InputError("a table that lists Touchstone files must be a file itself; save it beside them")
                columns["part"] = read_parts(path.parent / name for name in names)
            continue
        columns[str(quantity)] = _column(title, place, rows)
        # Capacitance and resistance hardly change with frequency, but the others hold at one only.
        if title.frequency_hz and quantity not in ("capacitance", "resistance", "inductance"):
            columns["frequency"] = np.full(len(rows), title.frequency_hz)
    return columns


def _sheet_or_array(path: Path | Held) -> Sheet | Array:
    if isinstance(path, Held) and (header := path.content("cell table")[0]):
        return Sheet(list(enumerate(header["rows"], 1)), [header["titles"]], header["titles"])
    found = array_or_text(path)
    return split_sheet(found) if isinstance(found, str) else found


def read_columns(path: Path | Held, frequency_hz: float) -> tuple[dict[str, Array], list[str]]:
    """The columns, and all the titles. "part" holds any Touchstone files."""
    if isinstance(path, Path) and path.is_dir():
        return folder_columns(path), []
    if isinstance(path, Path) and is_touchstone(path):
        raise InputError("one Touchstone file holds one bias; name the folder that has a file for each")
    if not isinstance(sheet := _sheet_or_array(path), Sheet):
        return _by_position(checked(sheet)), []
    numbered, rows = titled_rows(sheet)
    titles, rows = _titles(sheet, rows)
    texts = [title.text for title in titles]
    if {title.quantity for title in titles} <= {None, "note", "code", "volts"}:
        settings = [title for title in titles if title.text][1:]
        if len(titles) == len(rows[0][1]) and any(title.quantity in ("code", "volts") for title in settings):
            raise InputError(f"its titles, {', '.join(texts)}, do not say which columns hold the cell's values")
        index = int(numbered[:1] == [""])
        columns = _by_position(checked(numbers(rows, index)))
        if titles[index:] and titles[index].quantity == "volts":
            columns = {"volts": _column(titles[index], index, rows), "admittance": columns["admittance"]}
        return columns, texts
    if not {"code", "volts"} & {title.quantity for title in titles}:
        first = next(place for place, title in enumerate(titles) if title.text)
        if titles[first].quantity is None:
            titles[first] = Title(titles[first].text, "code")
    return _by_title(titles, rows, path, frequency_hz), texts

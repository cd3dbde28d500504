"""A tunable part from its Touchstone files, one for each bias or state."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.circuits._cells import Branch, FixedParts, Packaged, TableCell, between_codes
from milac_hw.circuits._network import Y0, y_from_s
from milac_hw.files._touchstone import Touchstone, is_touchstone, read_touchstone

_VOLTS = re.compile(r"(?i)(?<![\d.,])((?:(?<![^_ ])-)?\d+(?:[.,p]\d+)?) ?(m?)v(\d*)(?![a-z])")
_CODE = re.compile(r"(?i)(?:state|code)[ _-]?(\d+)")
# How far a 2-port may be from a single element, which leaves room for its pads.
_MISFIT = 0.2


def part_admittance(file: Touchstone, frequency_hz: float) -> complex:
    """Of a 1-port, or of the one element that a 2-port holds in series or in shunt."""
    s = file.at(frequency_hz)
    if len(s) == 1:
        return complex(y_from_s(s)[0, 0])
    if len(s) == 2:
        (s11, s12), (s21, s22) = s
        series, shunt = (max(abs(s21 + sign * s11 - 1), abs(s12 + sign * s22 - 1)) for sign in (1, -1))
        if series <= min(shunt, _MISFIT):
            return complex(2 * Y0 * s21 / ((1 + s11) * (1 + s22) - s12 * s21))
        if shunt <= _MISFIT and s21:
            return complex(Y0 * ((1 - s11) * (1 - s22) - s12 * s21) / (2 * s21))
    raise InputError(
        f"{file.source} is neither a 1-port nor a 2-port of one part in series or in shunt; de-embed its fixture"
    )


def whole_cells(files: Sequence[Touchstone], fixed: FixedParts, frequency_hz: float) -> Array:
    parts = np.array([part_admittance(file, frequency_hz) for file in files])
    # Rounding in a lossless part's file is no gain.
    return fixed.whole_cell(np.where(np.abs(parts.real) < 1e-6 * np.abs(parts), 1j * parts.imag, parts), frequency_hz)


@attrs.frozen(eq=False, repr=False)
class SweptCell(TableCell):
    """A table whose `files`, one for each listed code, give the tuned part at every frequency that they cover."""

    files: tuple[Touchstone, ...]
    fixed: FixedParts
    _tables: dict[float, Array | None] = attrs.field(factory=dict, init=False)

    def _table(self, frequency_hz: float) -> Array | None:
        if frequency_hz not in self._tables:
            try:
                self._tables[frequency_hz] = whole_cells(self.files, self.fixed, frequency_hz)
            except InputError:
                self._tables[frequency_hz] = None
        return self._tables[frequency_hz]

    def known_at(self, frequency_hz: float) -> bool:
        return self._table(frequency_hz) is not None

    def parts(self, codes: Array, frequency_hz: float) -> Sequence[Branch | Packaged]:
        table = self._table(frequency_hz)
        return self.branches(codes) if table is None else between_codes(self.codes, table, codes, frequency_hz)


def read_parts(paths: Iterable[Path]) -> Array:
    """A column of files."""
    return np.array([read_touchstone(path) for path in paths], object)


def _setting(path: Path) -> tuple[str, float]:
    volts, codes = _VOLTS.findall(path.stem), _CODE.findall(path.stem)
    if len(codes) == 1:
        return "code", float(codes[0])
    if len(volts) != 1 or (volts[0][2] and not volts[0][0].lstrip("-").isdigit()):
        raise InputError(f"the name {path.name} must give one bias or state, as in part_2.5V.s2p or part_state3.s2p")
    number, milli, decimals = volts[0]
    value = float(f"{number}.{decimals}" if decimals else re.sub("[,pP]", ".", number))
    return "volts", value / 1000 if milli else value


def folder_columns(folder: Path) -> dict[str, Array]:
    """The settings that the files' names give, and the files."""
    paths = sorted(path for path in folder.iterdir() if is_touchstone(path) and not path.name.startswith("."))
    settings = [_setting(path) for path in paths]
    if len({quantity for quantity, _ in settings}) != 1:
        raise InputError("a folder must hold Touchstone files that are all named by their bias, or all by their state")
    return {settings[0][0]: np.array([value for _, value in settings]), "part": read_parts(paths)}

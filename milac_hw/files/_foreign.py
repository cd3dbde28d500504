"""Formats and markers that are recognised only to be refused by name."""

import re
from pathlib import Path

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.files._disk import read_start

_EXPORT = "export the measurement as Touchstone (.s2p and so on)"
_FROM_R = "save the matrix with write.csv"
_BINARY = {
    b"\x80": "a pickle, which is never loaded; save the array with numpy.save",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"Octave-1-": "in Octave's binary format; save it with -v7 or -text",
    b"\x1f\x8b": f"compressed with gzip, as R's .rds and .RData files are; unpack it, or in R {_FROM_R}",
    b"RDX": f"in R's own format; {_FROM_R}",
    b"X\n\0\0": f"in R's own format; {_FROM_R}",
    b"version https://git-lfs": "only Git LFS's pointer to the data; fetch the data with git lfs pull",
    b"PAR1": "a Parquet file; save the table with to_csv",
    b"ARROW1": "a Feather file; save the table with to_csv",
}
_ANALYZER_STATES = {".csa", ".cst", ".sta", ".zvx", ".znx", ".chx"}
_ANALYZER_TEXTS = {
    r"^[ \t]*CITIFILE\b": "a CITI file",
    r"^!CSV A\.|^BEGIN CH\d+_DATA": "an analyzer's CSV export",
    r"^[ \t]*BEGIN +(?:ACDATA|\w+[ \t]*\n[ \t]*[%#])": "an MDIF file",
    r"^[^!#%\n]{0,40}(?:freq|stimulus).{0,200}(?<![a-z])S[\[(]?\d,?\d|^\W*# Channel \d+\W*# Trace \d"
    r"|^\W*Frequency\W+Formatted Data": "an analyzer's table of traces",
}
_OTHER_TEXTS = {
    r"^[ \t]*(?:#[ \t]*[kmg]?hz[ \t]+[syzhg][ \t]+(?:ri|ma|db)\b|\[version\][ \t]*2)": (
        "a Touchstone file, not a table; where a network is wanted, name it .s2p for 2 ports, and so on"
    ),
    r"^%%MatrixMarket": "a Matrix Market file; read it with scipy.io.mmread and save it with numpy.save",
}
# SCPI's not-a-number and infinity.
_MARKERS = (9.91e37, 9.9e37)


def refuse_binary(path: Path) -> None:
    start = read_start(path, 32)
    for mark, what in _BINARY.items():
        if start.startswith(mark):
            raise InputError(f"it is {what}")
    if path.suffix.lower() in _ANALYZER_STATES and b"\0" in start[:16]:
        raise InputError(f"it is an analyzer's saved state; {_EXPORT}")


def _first_found(patterns: dict[str, str], text: str) -> str | None:
    return next((what for pattern, what in patterns.items() if re.search(pattern, text[:8192], re.I | re.M)), None)


def refuse_analyzer_text(text: str) -> None:
    if what := _first_found(_ANALYZER_TEXTS, text):
        raise InputError(f"it is {what}, which is not read; {_EXPORT}")


def refuse_text(text: str) -> None:
    """Text whose numbers would pass for a table's."""
    refuse_analyzer_text(text)
    if what := _first_found(_OTHER_TEXTS, text):
        raise InputError(f"it is {what}")


def refuse_markers(values: Array) -> None:
    for part in (values.real, values.imag):
        for large in np.unique(part[(np.abs(part) > 9.8e37) & (np.abs(part) < 1e38)]):
            # The tolerance allows for a marker that passed through single precision.
            if np.isclose(abs(large), _MARKERS, rtol=1e-6).any():
                raise InputError(f"it holds {large:.3g}, which is an instrument's marker for no value; measure again")

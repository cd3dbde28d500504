"""Numeric arrays from NumPy, MATLAB, Octave, HDF5 and text files. The content decides the format, not the name."""

import functools
import zipfile
from pathlib import Path

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.files._disk import PathLike, read_start, read_text
from milac_hw.files._foreign import refuse_binary, refuse_markers, refuse_text
from milac_hw.files._hdf5 import is_hdf5, read_hdf5
from milac_hw.files._held import Held, located
from milac_hw.files._matlab import is_matlab, read_matlab
from milac_hw.files._matrix_text import parse_matrix
from milac_hw.files._octave import is_octave, read_octave
from milac_hw.files._reading import read_npy, reading
from milac_hw.files._variables import Node, Stored, choose

_KINDS = "NumPy, MATLAB or HDF5"


def _read_npz(path: Path, variable: str | None) -> Array:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise InputError("it is a workbook; save the sheet as CSV")

        def load(member: str) -> Array:
            with archive.open(member) as file:
                return read_npy(file)

        variables: dict[str, Node] = {}
        for member in archive.namelist():
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
            if header[2].kind not in "SU":
                variables[member.removesuffix(".npy")] = Stored(header[0], functools.partial(load, member))
        return choose(variables, variable)


def _refuse_variable(variable: str | None) -> None:
    if variable is not None:
        raise InputError(f"only .npz, .mat and HDF5 files hold named variables, so {variable!r} cannot be chosen")


def array_or_text(path: Path | Held, variable: str | None = None) -> Array | str:
    """The array in a file that says what it holds, or else the text of a plain table."""
    if isinstance(path, Held):
        _refuse_variable(variable)
        return path.content("array", "cell table")[1]["values"]
    start = read_start(path, 4096)
    if start.startswith(b"PK"):
        return _read_npz(path, variable)
    if is_hdf5(start):
        return read_hdf5(path, variable, matlab=start.startswith(b"MATLAB "))
    if is_matlab(path, start):
        return read_matlab(path, variable)
    if start.startswith(b"\x93NUMPY"):
        _refuse_variable(variable)
        with path.open("rb") as file:
            return read_npy(file)
    refuse_binary(path)
    if is_octave(text := read_text(path)):
        return read_octave(text, variable)
    refuse_text(text)
    _refuse_variable(variable)
    return text


def _as_complex(array: Array) -> Array:
    if array.dtype.kind not in "biufc" or array.size == 0:
        raise InputError("it holds no numbers")
    array = np.ascontiguousarray(array, complex)
    refuse_markers(array)
    return array


def checked(array: Array) -> Array:
    """As complex numbers, each of them a true value."""
    array = _as_complex(array)
    if not np.isfinite(array).all():
        place = np.argwhere(~np.isfinite(array))[0] + 1
        raise InputError(f"entry {tuple(place.tolist())}, counting from 1, is NaN, infinite or missing")
    return array


def _numbers_in(path: PathLike, variable: str | None) -> Array:
    found = array_or_text(located(path), variable)
    return parse_matrix(found) if isinstance(found, str) else found


def read_with_gaps(path: PathLike, variable: str | None) -> Array:
    """`read_array`, but with NaN for each entry that is missing or not finite."""
    with reading(path, _KINDS):
        array = _as_complex(_numbers_in(path, variable))
        return np.where(np.isfinite(array), array, np.nan)


def read_array(path: PathLike, variable: str | None = None) -> Array:
    """A finite complex array from .npy, .npz, MATLAB, Octave, HDF5 or text.

    Axes are in the order that MATLAB or h5py shows. A variable is named as in MATLAB: "ch.H", "R{2}" or "user(2).H". A
    cell array of equal matrices, or a field of every struct, as in "user.H", is stacked along a new last axis. An HDF5
    complex number may be a compound of r and i, or of real and imag.

    Args:
        path: The file, whose content decides its format, or the value of a setup's `channel.file`.
        variable: Which of the file's arrays, as in "H", "ch.H", "R{2}" or "group/name". One array needs no name.

    Returns:
        The array, with its axes as the saving program showed them.
    """
    with reading(path, _KINDS):
        return checked(_numbers_in(path, variable))


def read_matrix(path: PathLike, variable: str | None = None) -> Array:
    """`read_array`, for a file that must hold exactly two dimensions.

    In text, complex numbers may be written as 1+2i, (1+2j) or 1 + 2i, between commas, tabs, spaces or semicolons.
    Decimal commas, comments and the brackets that MATLAB, NumPy and R print are understood. Column titles, labels and
    row numbers are left out, and columns such as h1_re and h1_im are joined. NaN, empty entries, decibels and polar
    columns are refused.

    Three kinds of text cannot be told from a plain matrix: pandas' numbering around whole numbers without its empty
    corner, lines such as 0,5 without a title, and a file that was cut at the end of a row.

    Args:
        path: The file.
        variable: Which of the file's arrays, where it holds several.

    Returns:
        The complex matrix, (rows, columns).
    """
    array = read_array(path, variable)
    if array.ndim != 2:
        raise InputError(f"{path} holds an array of shape {array.shape}, but a matrix has two dimensions")
    return array

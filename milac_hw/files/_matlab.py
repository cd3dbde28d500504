"""MAT-files before version 7.3."""

import functools
import re
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array, check_size
from milac_hw.files._variables import Cells, Node, Stored, choose, structs, unreadable

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
TEXT_CLASSES = {"char", "string", "datetime", "function", "function_handle"}


def is_matlab(path: Path, start: bytes) -> bool:
    # Version 4 has no signature, but begins with a small 32-bit number.
    version_4 = path.suffix.lower() == ".mat" and b"\0\0" in (start[:2], start[2:4]) and start[:2] != b"\xff\xfe"
    return version_4 or (start.startswith(b"MATLAB ") and b"MAT-file" in start[:128])


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value)


def _node(value: Any) -> Node:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if value is None or isinstance(value, MatlabFunction):
        return None
    if isinstance(value, MatlabOpaque):
        names = [field.decode() if isinstance(field, bytes) else field for field in value.item(0)]
        kind = [name for name in names if isinstance(name, str)][-1]
        return None if kind in TEXT_CLASSES else unreadable(kind)
    if value.dtype.names:
        return structs(value.shape, {key: list(map(_node, value[key].ravel("F"))) for key in value.dtype.names})
    if value.dtype.hasobject:
        return Cells(value.shape, list(map(_node, value.ravel("F"))))
    return Stored(value.shape, lambda: _dense(value)) if value.dtype.kind in "biufc" else None


def read_matlab(path: Path, variable: str | None) -> Array:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Any:
        return loadmat(str(path), appendmat=False, variable_names=[name])[name]

    def dense(name: str) -> Array:
        return _dense(load(name))

    variables: dict[str, Node] = {}
    try:
        listed = whosmat(str(path), appendmat=False)
    except TypeError:  # SciPy cannot list a file that holds an object, such as a string or a table.
        loaded = loadmat(str(path), appendmat=False)
        return choose({name: _node(value) for name, value in loaded.items() if name[:2] != "__"}, variable)
    for name, shape, kind in listed:
        if name.startswith("__") or kind in TEXT_CLASSES:
            continue
        if kind in NUMERIC_CLASSES:
            variables[name] = Stored(shape, functools.partial(dense, name))
        elif variable is None or re.split(r"[.{(]", variable)[0] == name:
            check_size(shape)
            variables[name] = _node(load(name))
        else:
            variables[name] = unreadable(kind)
    return choose(variables, variable)

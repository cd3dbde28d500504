"""HDF5 files: plain ones, and those of MATLAB 7.3 and Octave, which store arrays with the axes reversed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array, check_size
from milac_hw._errors import InputError
from milac_hw.files._matlab import NUMERIC_CLASSES, TEXT_CLASSES
from milac_hw.files._variables import EMPTY, Cells, Node, Stored, choose, structs, unreadable

_PARTS = (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary"))


def is_hdf5(start: bytes) -> bool:
    return any(start.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


def _text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """Links to other files are never followed."""
    import h5py

    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink) and not name.startswith("#"):
            yield name, group[name]


def _values(dataset: Any) -> Array:
    check_size(dataset.shape)
    if dataset.external or dataset.is_virtual:
        raise InputError(f"the numbers of {dataset.name} lie in other files; save them in this one")
    stored = np.asarray(dataset[()])
    if not stored.dtype.names:
        return stored
    fields = {name.lower(): name for name in stored.dtype.names}
    for real, imaginary in _PARTS:
        if fields.keys() == {real, imaginary}:
            return np.asarray(stored[fields[real]] + 1j * stored[fields[imaginary]])
    raise InputError(f"{dataset.name} has the fields {', '.join(stored.dtype.names)}, not a real and an imaginary part")


def _array(item: Any, *, reverse: bool) -> Node:
    if getattr(item, "shape", None) is None or item.dtype.kind not in "biufcV":
        return None
    shape = (*item.shape, *item.dtype.shape)
    return Stored(shape[::-1], lambda: _values(item).T) if reverse else Stored(shape, lambda: _values(item))


def _sparse(group: Any) -> Stored:
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

    def load() -> Array:
        from scipy.sparse import csc_array

        if "data" not in group:
            return np.zeros(shape)
        matrix = csc_array(tuple(_values(group[name]) for name in ("data", "ir", "jc")), shape)
        matrix.check_format()
        return np.asarray(matrix.toarray())

    return Stored(shape, load)


def _referred(dataset: Any) -> list[Node]:
    return [_matlab(dataset.file[reference]) for reference in _values(dataset).ravel()]


def _matlab(item: Any) -> Node:
    kind = _text(item.attrs.get("MATLAB_class", "double" if hasattr(item, "dtype") else "struct"))
    if kind in TEXT_CLASSES:
        return None
    if "MATLAB_empty" in item.attrs:
        return EMPTY
    if "MATLAB_sparse" in item.attrs:
        return _sparse(item)
    if kind == "cell":
        return Cells(item.shape[::-1], _referred(item))
    if kind != "struct":
        return _array(item, reverse=True) if kind in NUMERIC_CLASSES else unreadable(kind)
    fields = dict(_members(item))
    # In an array of structs, each field is a table of references without a class.
    tables = [field for field in fields.values() if getattr(field, "dtype", None) == "O"]
    if tables and "MATLAB_class" not in tables[0].attrs:
        return structs(tables[0].shape[::-1], {name: _referred(field) for name, field in fields.items()})
    return {name: _matlab(field) for name, field in fields.items()}


def _octave(group: Any) -> Node:
    kind, value = _text(group["type"][()]), group["value"]
    if "string" in kind:
        return None
    if "OCTAVE_EMPTY_MATRIX" in value.attrs:
        return EMPTY
    if kind == "scalar struct":
        return {name: _octave(field) for name, field in _members(value)}
    if kind == "cell":
        items = sorted((int(name[1:]), item) for name, item in _members(value) if name != "dims")
        return Cells(tuple(_values(value["dims"]).tolist()[::-1]), [_octave(item) for _, item in items])
    return _array(value, reverse=True) if hasattr(value, "dtype") and "range" not in kind else unreadable(kind)


def _plain(group: Any, prefix: str = "", above: tuple[Any, ...] = ()) -> Iterator[tuple[str, Node]]:
    import h5py

    for name, item in _members(group):
        if "OCTAVE_NEW_FORMAT" in item.attrs:
            yield prefix + name, _octave(item)
        elif not isinstance(item, h5py.Group):
            yield prefix + name, _array(item, reverse=False)
        elif item not in (group, *above):
            yield from _plain(item, f"{prefix}{name}/", (group, *above))


def read_hdf5(path: Path, variable: str | None, *, matlab: bool) -> Array:
    import h5py

    with h5py.File(path, "r") as file:
        variables = {name: _matlab(item) for name, item in _members(file)} if matlab else dict(_plain(file))
        return choose(variables, variable and variable.strip("/"))

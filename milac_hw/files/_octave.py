"""The text that Octave's `save` writes by default."""

import math
import re
from collections.abc import Iterator

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.files._variables import EMPTY, Cells, Node, Stored, choose, structs, unreadable

_START = re.compile(r"(?m)^[#%] name: (\S+)[ \t]*\n[#%] type: (?:global )?(.*\S)[ \t]*$")
Record = tuple[str, str, str]


def is_octave(text: str) -> bool:
    return re.search(_START.pattern + r"\n(?:[#%] (?:rows|ndims|nnz|elements|base)\b|\S+\n\n)", text[:4096]) is not None


def _number(word: str) -> complex:
    return complex(*map(float, word.strip("()").replace("NA", "nan").split(",")))


def _array(kind: str, shape: tuple[int, ...], words: list[str], header: dict[str, str]) -> Array:
    values = np.array([_number(word) for word in words])
    count = 3 * int(header["nnz"]) if "sparse" in kind else min(shape) if "diagonal" in kind else math.prod(shape)
    if len(values) != count:
        raise InputError(f"its {kind} holds {len(values)} of {count} numbers; it may be cut short")
    if "sparse" not in kind and "diagonal" not in kind:
        return values.reshape(shape, order="F" if "ndims" in header else "C")
    matrix = np.zeros(shape, complex)
    if "sparse" in kind:
        matrix[values[::3].real.astype(int) - 1, values[1::3].real.astype(int) - 1] = values[2::3]
    else:
        np.fill_diagonal(matrix, values)
    return matrix


def _read(record: Record, following: Iterator[Record]) -> tuple[str, Node]:
    """A variable, which takes its fields or cells from the records that follow."""
    name, kind, body = record
    if kind == "null_matrix":
        return name, EMPTY
    if "string" in kind or kind.startswith("null") or kind == "function handle":
        return name, None
    header = dict(re.findall(r"(?m)^[#%] (\w+): *(\S+)", body))
    words = re.sub(r"(?m)^[#%].*", "", body).split()
    if "ndims" in header:
        shape, words = tuple(map(int, words[: int(header["ndims"])])), words[int(header["ndims"]) :]
    else:
        shape = int(header.get("rows", 1)), int(header.get("columns", 1))
    if kind == "cell":
        return name, Cells(shape, [_read(next(following), following)[1] for _ in range(math.prod(shape))])
    if kind in ("struct", "scalar struct"):
        fields = dict(_read(next(following), following) for _ in range(int(header["length"])))
        if kind == "scalar struct":
            return name, fields
        return name, structs(shape, {key: cells.items for key, cells in fields.items() if isinstance(cells, Cells)})
    if kind.endswith(("matrix", "scalar", "bool")) and "permutation" not in kind:
        return name, Stored(shape, lambda: _array(kind, shape, words, header))
    return name, unreadable(kind)


def read_octave(text: str, variable: str | None) -> Array:
    parts = _START.split(text)
    records = zip(parts[1::3], parts[2::3], parts[3::3], strict=True)
    variables = [_read(record, records) for record in records]
    if len(dict(variables)) != len(variables):
        raise InputError("it holds several variables of one name; save it again without -append")
    return choose(dict(variables), variable)

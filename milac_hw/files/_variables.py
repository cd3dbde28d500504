"""Choosing one array among a file's variables, which may lie in structs, cell arrays and groups."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NoReturn, TypeAlias

import attrs
import numpy as np

from milac_hw._arrays import Array, check_size
from milac_hw._errors import InputError

_MOST_LISTED = 12
_INDEX = re.compile(r"[{(]\d+[})]")


@attrs.frozen
class Stored:
    """An array that is not loaded yet. One of another `kind` may hold numbers, but cannot be read."""

    shape: tuple[int, ...]
    load: Callable[[], Array]
    kind: str | None = None


@attrs.frozen
class Cells:
    """A cell array, or an array of structs, in column-major order."""

    shape: tuple[int, ...]
    items: Sequence["Node"]
    brackets: str = "{}"


# A mapping is a struct, and None is anything without numbers.
Node: TypeAlias = Stored | Cells | Mapping[str, "Node"] | None
EMPTY = Stored((0, 0), lambda: np.empty((0, 0)))


def unreadable(kind: str) -> Stored:
    def refuse() -> NoReturn:
        raise InputError(f"its variable of the class {kind} cannot be read; save the numbers as a plain array")

    return Stored((), refuse, kind)


def structs(shape: tuple[int, ...], fields: Mapping[str, Sequence[Node]]) -> Node:
    """From each field's values over the elements."""
    items = [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
    return items[0] if len(items) == 1 else Cells(shape, items, "()")


def _stacked(shape: tuple[int, ...], arrays: Sequence[Stored]) -> Stored | None:
    """Arrays of one shape, joined along new last axes. Scalars keep the shape of what holds them.

    Among several such arrays, an empty one stands for NaN.
    """
    shapes = [array.shape for array in arrays if math.prod(array.shape)]
    if any(array.kind for array in arrays) or len(set(shapes)) != 1 or len(shapes) < min(len(arrays), 2):
        return None
    inner = shapes[0]
    whole = shape if math.prod(inner) == 1 else (*inner, *(length for length in shape if length > 1))

    def load() -> Array:
        parts = [array.load() if array.shape == inner else np.full(inner, np.nan) for array in arrays]
        return np.stack(parts, axis=-1).reshape(whole, order="F")

    return Stored(whole, load)


def _gathered(shape: tuple[int, ...], items: Sequence[Node]) -> Node:
    """One array for items that are arrays, and one struct of such arrays for items that are structs."""
    if len(arrays := [item for item in items if isinstance(item, Stored)]) == len(items):
        return _stacked(shape, arrays)
    if len(records := [item for item in items if isinstance(item, Mapping)]) == len(items):
        return {key: _gathered(shape, [record.get(key) for record in records]) for key in records[0]}
    return None


def _without_cells(node: Node) -> Node:
    if isinstance(node, Cells):
        return _gathered(node.shape, [_without_cells(item) for item in node.items])
    return {key: _without_cells(value) for key, value in node.items()} if isinstance(node, Mapping) else node


def _walk(name: str, node: Node, holder: str = "", gathered: Node = None) -> Iterator[tuple[str, Stored, str | None]]:
    """Each array under its name, with the name of the cell array that gathers it into a larger one, if any does.

    `holder` is the nearest cell array above `node`, and `gathered` is what it makes of `node` and its likes.
    """
    if isinstance(node, Stored):
        if math.prod(node.shape):
            yield name, node, holder if isinstance(gathered, Stored) else None
    elif isinstance(node, Cells):
        whole = _without_cells(node)
        yield from _walk(name, whole, holder, gathered)
        for number, item in enumerate(node.items, 1):
            yield from _walk(f"{name}{node.brackets[0]}{number}{node.brackets[1]}", item, name, whole)
    elif node is not None:
        for key, value in node.items():
            field = gathered.get(key) if isinstance(gathered, Mapping) else None
            yield from _walk(f"{name}.{key}" if name else key, value, holder, field)


def _listing(arrays: Mapping[str, Stored]) -> str:
    names = [f"{name} ({array.kind or '×'.join(map(str, array.shape)) or 'scalar'})" for name, array in arrays.items()]
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def choose(variables: Mapping[str, Node], variable: str | None) -> Array:
    """The named array, or the only one that is not a scalar: in the file, or in the named struct or group."""
    found = list(_walk("", variables))
    variable = variable and variable.replace("{:}", "").replace("(:)", "")
    chosen = next((array for name, array, _ in found if name == variable), None)
    if chosen is None:
        whole = {name: array for name, array, holder in found if holder is None}
        prefixes = ("",) if variable is None else tuple(variable + mark for mark in "./{(")
        within = {
            name: array
            for name, array, holder in found
            if name.startswith(prefixes) and (holder is None or not holder.startswith(variable or ""))
        }
        if variable is not None and not within:
            if parts := {name: array for name, array in whole.items() if _INDEX.sub("", name) == variable}:
                raise InputError(f"the parts of {variable!r} cannot be joined, since they differ: {_listing(parts)}")
            raise InputError(f"it has no numeric variable {variable!r}, only {_listing(whole) or 'other kinds'}")
        candidates = {name: array for name, array in within.items() if array.kind or math.prod(array.shape) > 1}
        candidates = candidates or within
        if not candidates:
            raise InputError("it holds no numeric array")
        if len(candidates) > 1:
            raise InputError(
                f"it holds several arrays, {_listing(candidates)}; name one with --variable or channel.variable"
            )
        (chosen,) = candidates.values()
    check_size(chosen.shape)
    return chosen.load()

"""A sweep's grid: the values at each point, and the labels that stand for them in its table."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from milac_hw._errors import InputError
from milac_hw._functions import Named, named
from milac_hw.files._held import Held
from milac_hw.radio._channel import Channel
from milac_hw.setup._loading import as_kept, load_setup, takes_file
from milac_hw.setup._schema import Setup


class Point(NamedTuple):
    """Both are by key."""

    labels: dict[str, Any]
    values: dict[str, Any]


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _kept(key: str, value: Any) -> Any:
    try:
        return named(_plain(as_kept(key, value)))
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _label(value: Any) -> Any:
    if isinstance(value, Held):
        return value.name
    if isinstance(value, Named) and isinstance(value.load(), Channel):
        return type(value.load()).__name__
    return str(value) if isinstance(value, str) else value


def _unlabelled(key: str, values: Iterable[Any]) -> list[tuple[Any, Any]]:
    """Objects that share a name, as lambdas do, get numbers too."""
    pairs: list[tuple[Any, Any]] = []
    for number, given in enumerate(values, 1):
        label = _label(value := _kept(key, given))
        if isinstance(value, Held | Named) and any(label == taken for taken, _ in pairs):
            label = f"{label} #{number}"
            if isinstance(value, Named):  # so that a run file tells them apart too
                value = Named(f"{value} #{number}", value.load())
        pairs.append((label, value))
    return pairs


def _all_valid(setup: Setup, key: str, values: Iterable[Any]) -> bool:
    try:
        for value in values:
            load_setup(setup, {key: _kept(key, value)})
    except InputError:
        return False
    return True


def _gives_labels(setup: Setup, key: str, values: Any) -> bool:
    """A mapping whose keys alone are valid values is taken as any other iterable is."""
    if not isinstance(values, Mapping):
        return False
    return not _all_valid(setup, key, values.keys()) or _all_valid(setup, key, values.values())


def _axis(setup: Setup, key: str, values: Any) -> list[tuple[Any, Any]]:
    """Each value with its label."""
    if _gives_labels(setup, key, values):
        if not all(isinstance(_plain(label), str | int | float) for label in values):
            raise InputError(f"the labels of {key} must be texts or numbers")
        return [(_plain(label), _kept(key, value)) for label, value in values.items()]
    # The rows of one array or table would otherwise pass for several.
    is_one_object = takes_file(key) and getattr(values, "ndim", 1) > 1
    if isinstance(values, str) or is_one_object or not isinstance(values, Iterable):
        raise InputError(f"the values of {key} must be a list, or a mapping from labels to values")
    return _unlabelled(key, values)


def grid_points(setup: Setup, grid: Mapping[str, Iterable[Any]], most: int) -> list[Point]:
    """Every combination, of which there may be `most`. The last key varies fastest."""
    axes = [_axis(setup, key, values) for key, values in grid.items()]
    if not axes or not 0 < math.prod(map(len, axes)) <= most:
        raise InputError(
            f"a sweep needs a key to vary, values for each key, and at most {most} points for so many blocks and drops"
        )
    points = []
    for pairs in itertools.product(*axes):
        labels, values = zip(*pairs, strict=True)
        points.append(Point(dict(zip(grid, labels, strict=True)), dict(zip(grid, values, strict=True))))
    return points

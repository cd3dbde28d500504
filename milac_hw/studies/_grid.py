"""A sweep's grid: the values at each point, and the labels that stand for them in its table."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from milac_hw._errors import InputError
from milac_hw._functions import Named, named
from milac_hw._parts import Part, typed
from milac_hw.files._held import Held
from milac_hw.radio._channel import Channel
from milac_hw.setup._loading import takes_file
from milac_hw.studies._experiments import Experiment, plain_value
from milac_hw.tuning._direct_tuner import DirectTuner

_LONGEST_LABEL = 24


class Point(NamedTuple):
    """Both are by key. The values change the study's experiment, unless the point has an `experiment` of its own.

    `name` and `tuner` are as in `Task`.
    """

    labels: dict[str, Any]
    values: dict[str, Any]
    experiment: Experiment | None = None
    name: str = ""
    tuner: DirectTuner | None = None


def _kept(experiment: Experiment, key: str, value: Any) -> Any:
    try:
        return experiment.kept(key, value)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _label(value: Any) -> Any:
    if isinstance(value, Held):
        return value.name
    if isinstance(value, Named) and isinstance(value.load(), Channel):
        return type(value.load()).__name__
    if isinstance(value, str) or (callable(value) and not isinstance(value, Part)):
        return str(named(value))
    is_plain = (
        value is None
        or isinstance(value, int | float | dict)
        or (isinstance(value, list | tuple) and not isinstance(next(iter(value), 0), Part))
    )
    if is_plain:
        return value
    return text if len(text := typed(value)) <= _LONGEST_LABEL else type(value).__name__


def _unlabelled(experiment: Experiment, key: str, values: Iterable[Any]) -> list[tuple[Any, Any]]:
    """Objects that share a name, as lambdas do, get numbers too."""
    pairs: list[tuple[Any, Any]] = []
    for number, given in enumerate(values, 1):
        value = _kept(experiment, key, given)
        label = "digital" if key == "front_end" and value is None else _label(value)
        if isinstance(label, str) and type(value) is not str and any(label == taken for taken, _ in pairs):
            label = f"{label} #{number}"
            if isinstance(value, Named):  # so that a run file tells them apart too
                value = Named(f"{value} #{number}", value.load())
        pairs.append((label, value))
    return pairs


def _all_valid(experiment: Experiment, key: str, values: Iterable[Any]) -> bool:
    try:
        for value in values:
            experiment.changed({key: _kept(experiment, key, value)})
    except InputError:
        return False
    return True


def _gives_labels(experiment: Experiment, key: str, values: Any) -> bool:
    """A mapping whose keys alone are valid values is taken as any other iterable is."""
    if not isinstance(values, Mapping):
        return False
    return not _all_valid(experiment, key, values.keys()) or _all_valid(experiment, key, values.values())


def _axis(experiment: Experiment, key: str, values: Any) -> list[tuple[Any, Any]]:
    """Each value with its label."""
    if _gives_labels(experiment, key, values):
        if not all(isinstance(plain_value(label), str | int | float) for label in values):
            raise InputError(f"the labels of {key} must be texts or numbers")
        return [(plain_value(label), _kept(experiment, key, value)) for label, value in values.items()]
    # The rows of one array or table would otherwise pass for several.
    is_one_object = takes_file(key) and getattr(values, "ndim", 1) > 1
    if isinstance(values, str) or is_one_object or not isinstance(values, Iterable):
        raise InputError(f"the values of {key} must be a list, or a mapping from labels to values")
    return _unlabelled(experiment, key, values)


def grid_points(
    experiment: Experiment, grid: Mapping[str, Iterable[Any]], check_count: Callable[[int], None]
) -> list[Point]:
    """Every combination. The last key varies fastest."""
    axes = [_axis(experiment, key, values) for key, values in grid.items()]
    if not axes or not all(axes):
        raise InputError("a sweep needs a key to vary, and values for each key")
    check_count(math.prod(map(len, axes)))
    points = []
    for pairs in itertools.product(*axes):
        labels, values = zip(*pairs, strict=True)
        points.append(Point(dict(zip(grid, labels, strict=True)), dict(zip(grid, values, strict=True))))
    return points

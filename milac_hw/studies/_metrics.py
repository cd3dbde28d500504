"""Users' own measures of a block."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from milac_hw._errors import InputError, MethodError
from milac_hw._functions import Plugin, UserFunction, carried
from milac_hw._parts import kind_of
from milac_hw.analysis._results import Block

_METRICS = Plugin("", "metric")


class Metric(NamedTuple):
    """`code` is a digest, which changes with the function."""

    name: str
    function: UserFunction
    code: str

    def __call__(self, block: Block) -> float:
        try:
            value = self.function(block)
        except MethodError as error:
            raise MethodError(f"in block {block.index}, for the column {self.name}, {error}") from error.__cause__
        value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
        if not isinstance(value, numbers.Real) or not math.isfinite(value):
            found = f"shape {value.shape}" if isinstance(value, np.ndarray) else kind_of(value)
            raise MethodError(
                f"in block {block.index}, the metric {self.name} returned {found}, not one finite real number"
            )
        return float(value)


def as_metrics(given: Mapping[str, Callable[[Block], Any] | str] | None, taken: Collection[str]) -> tuple[Metric, ...]:
    """The names that are `taken` are the table's own columns."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError('metrics must give each function a name, as in {"worst_sinr": function}')
    metrics = []
    for name, function in given.items():
        if not isinstance(name, str) or name in taken or name.endswith("_ci"):
            raise InputError(f"a metric cannot be called {name!r}; give it a name that no other column has")
        loaded, code = carried(_METRICS, UserFunction.loaded(_METRICS, function).name)
        metrics.append(Metric(name, UserFunction(_METRICS, loaded), code))
    return tuple(metrics)

"""The objects that serve in place of each kind of file."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import within_limit
from milac_hw._errors import InputError
from milac_hw.files._held import Held, is_label, packed
from milac_hw.files._touchstone import Touchstone, from_network, read_touchstone

_ACCEPTED = {
    "calibration": "a Calibration",
    "statistics": "a Statistics",
    "tuner": "a DirectTuner",
    "array": "an array",
    "network": "a skrf.Network or a Touchstone",
    "cell table": "an array, a mapping of columns or a DataFrame",
    "analyzer correction": "an analyzer's Correction",
}


def _is_instance(value: object, package: str, name: str) -> bool:
    """A package that nobody has imported has no objects, so it need not be loaded or even installed."""
    return isinstance(value, getattr(sys.modules.get(package), name, ()))


def _array(value: Any, kind: str) -> Held:
    try:
        values = within_limit(value)
    except InputError:
        raise
    except ValueError:
        raise InputError("the array's rows differ in length") from None
    except (TypeError, RuntimeError) as error:
        raise InputError(f"NumPy cannot read this {type(value).__name__} ({error})") from None
    if np.ma.is_masked(value):
        values = np.where(value.mask, np.nan, values)
    return Held(kind, f"{kind} {'×'.join(map(str, values.shape))}", {}, {"values": values})


def _columns(columns: Mapping[Any, Any]) -> Held:
    """As the text of a sheet, so that titles and units mean what they do in a file."""
    shapes = {np.asarray(column, object).shape for column in columns.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or not shape[0]:
        raise InputError("a table's columns must be lists of one length, each under its title")
    fields = [[str(value) for value in np.asarray(column, object)] for column in columns.values()]
    header = {"titles": list(map(str, columns)), "rows": list(zip(*fields, strict=True))}
    return Held("cell table", "cell table", header, {})


def _frame(frame: Any) -> Held:
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    if not frame.columns.is_unique:
        raise InputError("two of the table's columns have the same title")
    if any(isinstance(title, str) for title in frame.columns):
        return _columns(dict(frame.items()))
    return _array(frame, "cell table")


def hold(value: Any, kind: str) -> Any:
    """An object as a `Held`. Anything else stays as it is, for `refusal` to judge."""
    if kind == "network" and is_network(value):
        return packed(from_network(value))
    if kind == "cell table" and _is_instance(value, "pandas", "DataFrame"):
        return _frame(value)
    if kind == "cell table" and isinstance(value, Mapping):
        return _columns(value)
    is_array = isinstance(value, list | tuple) or (hasattr(value, "__array__") and not np.isscalar(value))
    if kind in ("array", "cell table") and is_array:
        return _array(value, kind)
    return packed(value)


def refusal(value: object, kind: str) -> str | None:
    """Why a result of `hold` cannot stand for a file of this kind, as the rest of a sentence about its key."""
    wanted = f"must be a file's name or, in Python, {_ACCEPTED[kind]}"
    if isinstance(value, Held):
        return None if value.kind == kind else f"{wanted}, not the {value.kind} that was given"
    if is_label(value):
        return (
            f"is {value}, which only names an object that was passed in Python; text cannot hold the object, "
            "so save it as a file and name that file, or pass the object again"
        )
    if value is None or isinstance(value, str | os.PathLike):
        return None
    return f"{wanted}, not {type(value).__name__}"


def file_or_held(value: Any, kind: str) -> str:
    """What a reader of this kind of file takes, from a file's name or from the object itself."""
    if why := refusal(value := hold(value, kind), kind):
        raise InputError(f"the {kind} {why}")
    return value if isinstance(value, Held) else str(os.fspath(value))


def as_touchstone(value: Any) -> Touchstone:
    """From a file's name, a `skrf.Network` or a `Touchstone`."""
    if isinstance(value, Touchstone):
        return value
    if is_network(value):
        return attrs.evolve(from_network(value), source=value.name or "the network")
    return read_touchstone(file_or_held(value, "network"))


def is_network(value: object) -> bool:
    return _is_instance(value, "skrf", "Network")

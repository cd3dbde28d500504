"""Typed, documented, validated keys, for setup sections and drivers' options alike."""

import functools
import math
import os
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import attrs

from milac_hw._errors import InputError, suggest
from milac_hw._functions import Named, Plugin, named, named_object
from milac_hw._parts import BadValueError, as_chosen, as_type, check_range, described_type
from milac_hw.files._held import Held
from milac_hw.files._objects import hold, refusal

T = TypeVar("T")
_type_hints: Callable[[type], dict[str, Any]] = functools.cache(typing.get_type_hints)


def key(
    default: Any,
    doc: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    positive: bool = False,
    choices: tuple[object, ...] = (),
    path: bool = False,
    holds: str | None = None,
    plugin: Plugin | None = None,
    own: type | None = None,
    table: bool = False,
) -> Any:
    """An attrs field for a key of a setup or of a driver's options, with its documentation and its range.

    Args:
        default: Its value where it is not given, or `attrs.NOTHING` if it is required.
        doc: Its meaning, in one sentence.
        low, high: The least and the greatest number allowed.
        positive: Whether numbers must be above 0.
        choices: The only values allowed, if any are listed.
        path: Whether it names a file, relative to the setup file.
        holds: The kind of file that it names. Such a key takes the object itself as well.
        plugin: For a key that names a function or is given one, the kind of function.
        own: A class whose objects, or their names, the key takes beside its `choices`.
        table: Whether it holds any keys of its own.
    """

    def validate(_: object, field: "attrs.Attribute[Any]", value: Any) -> None:
        if holds and (why := refusal(value, holds)):
            raise BadValueError(f"{field.name} {why}")
        if own and not isinstance(value, str):
            given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
            raise BadValueError(f"{field.name} must be text, or an object of a subclass of {own.__name__}, not {given}")
        if not ((own or plugin) and isinstance(value, str) and ":" in value):
            check_range(field, value)

    def convert(value: Any) -> Any:
        if holds:
            return hold(value, holds)
        if own:
            return named_object(value) if isinstance(value, own) else value
        return named_object(value) if plugin and isinstance(value, plugin.objects) else named(value)

    path = path or holds is not None
    metadata = {"doc": doc, "choices": choices, "path": path, "holds": holds, "plugin": plugin, "own": own}
    metadata |= {"low": low, "high": high, "positive": positive}
    converter = convert if holds or own or plugin else None
    return attrs.field(default=default, validator=validate, converter=converter, hash=not table, metadata=metadata)


def key_like(part: Any, name: str, doc: str | None = None) -> Any:
    """The key for an argument of a part, with its default, its range and, unless `doc` is given, its meaning."""
    field = attrs.fields_dict(part)[name]
    limits = {limit: field.metadata[limit] for limit in ("low", "high", "positive", "choices")}
    return key(as_chosen(field.default), doc or field.metadata["doc"], **limits)


def plain_name(name: str) -> str:
    return name.replace("\u200b", "").strip().lower()


def _as_listed(choices: tuple[object, ...], value: Any) -> Any:
    """The choice that a text in any letter case means."""
    if isinstance(value, tuple):
        return tuple(_as_listed(choices, item) for item in value)
    if not isinstance(value, str) or value in choices:
        return value
    return next((choice for choice in choices if str(choice).lower() == plain_name(value)), value)


def _structured(field: "attrs.Attribute[Any]", kind: Any, value: Any) -> Any:
    if field.converter is not None:
        value = cast(Callable[[Any], Any], field.converter)(value)
        if isinstance(value, Held | Named):
            return value
    if (field.metadata.get("holds") or field.metadata.get("own")) and not isinstance(value, str | os.PathLike):
        return value  # its validator says which objects the key takes
    value = as_type(value, kind)
    return _as_listed(choices, value) if (choices := field.metadata.get("choices")) else value


def structure(cls: type[T], table: Mapping[str, Any], section: str) -> T:
    """Build an attrs class of `key` fields from a TOML table. One error names every bad key."""
    fields: dict[str, attrs.Attribute[Any]] = attrs.fields_dict(cls)  # type: ignore[arg-type]
    kinds = _type_hints(cls)
    values, faults = {}, []
    spellings = {name.lower(): name for name in fields}
    table = {name if name in fields else spellings.get(plain_name(name), name): value for name, value in table.items()}
    for name, value in table.items():
        if name not in fields:
            faults.append(f"unknown key {section}.{name}; {suggest(name, fields)}")
        elif value is not None:
            try:
                values[name] = _structured(fields[name], kinds[name], value)
                if (validator := fields[name].validator) is not None:
                    validator(None, fields[name], values[name])
                elif "low" in fields[name].metadata:
                    check_range(fields[name], values[name])
            except BadValueError as error:
                faults.append(f"{section}.{error}")
            except InputError as error:
                faults.append(f"{section}.{name}: {error}")
            except (TypeError, ValueError, OverflowError):
                faults.append(f"{section}.{name} must be {described_type(kinds[name])}, not {value!r}")
    missing = [name for name, field in fields.items() if field.default is attrs.NOTHING and name not in table]
    faults += [f"{section}.{name} is missing" for name in missing]
    if faults:
        raise InputError("\n".join(faults))
    return cls(**values)

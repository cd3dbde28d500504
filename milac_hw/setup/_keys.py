"""Typed, documented, validated keys, for setup sections and drivers' options alike."""

import math
import numbers
import os
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar, cast

import attrs
import cattrs

from milac_hw._errors import InputError, suggest
from milac_hw._functions import Named, Plugin, named, named_object
from milac_hw.files._held import Held
from milac_hw.files._objects import hold, refusal
from milac_hw.setup._spelling import plain_name

T = TypeVar("T")
Table: TypeAlias = dict[str, Any]


class _BadValueError(InputError):
    """Starts with the key's bare name, so that its section can be put in front."""


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [leaf for item in value for leaf in _leaves(item)]
    return [] if value is None else [value]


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
            raise _BadValueError(f"{field.name} {why}")
        if own and not isinstance(value, str):
            given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
            raise _BadValueError(
                f"{field.name} must be text, or an object of a subclass of {own.__name__}, not {given}"
            )
        if own and ":" in value:
            return
        for leaf in _leaves(value):
            if choices and leaf not in choices:
                raise _BadValueError(f"{field.name} cannot be {leaf!r}; {suggest(str(leaf), map(str, choices))}")
            if isinstance(leaf, int | float):
                if isinstance(leaf, float) and not math.isfinite(leaf):
                    raise _BadValueError(f"{field.name} must be finite, not {leaf}")
                if positive and leaf <= 0:
                    raise _BadValueError(f"{field.name} must be above 0, not {leaf}")
                if not low <= leaf <= high:
                    bound = f"at least {low:g}" if leaf < low else f"at most {high:g}"
                    raise _BadValueError(f"{field.name} must be {bound}, not {leaf}")

    def convert(value: Any) -> Any:
        if holds:
            return hold(value, holds)
        if own:
            return named_object(value) if isinstance(value, own) else value
        return named(value)

    path = path or holds is not None
    metadata = {"doc": doc, "choices": choices, "path": path, "holds": holds, "plugin": plugin, "own": own}
    converter = convert if holds or own or plugin else None
    return attrs.field(default=default, validator=validate, converter=converter, hash=not table, metadata=metadata)


def _strict(kind: type, *accepted: type) -> Callable[[Any, Any], Any]:
    def structure(value: Any, _: Any) -> Any:
        if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
            raise TypeError
        if kind is int and cast(float, value) % 1:
            raise TypeError
        return kind(value)

    return structure


def _union_members(kind: Any) -> list[Any]:
    return [member for member in typing.get_args(kind) if member is not types.NoneType]


def _structure_union(value: Any, kind: Any) -> Any:
    for member in _union_members(kind):
        try:
            return _CONVERTER.structure(value, member)
        except (TypeError, ValueError):
            continue
    raise TypeError


def _is_tuple(kind: Any) -> bool:
    return typing.get_origin(kind) is tuple


def _structure_tuple(value: Any, kind: Any) -> Any:
    members = typing.get_args(kind)
    if isinstance(value, str | Mapping):
        raise TypeError
    items = list(value)
    kinds = [members[0]] * len(items) if members[-1] is Ellipsis else members
    return tuple(_CONVERTER.structure(item, member) for item, member in zip(items, kinds, strict=True))


def _structure_table(value: Any, _: Any) -> Any:
    if not isinstance(value, Mapping):
        raise TypeError
    return dict(value)


_CONVERTER = cattrs.Converter(detailed_validation=False)
_CONVERTER.register_structure_hook(int, _strict(int, numbers.Real))
_CONVERTER.register_structure_hook(float, _strict(float, numbers.Real))
_CONVERTER.register_structure_hook(bool, _strict(bool, bool))
_CONVERTER.register_structure_hook(str, _strict(str, str, os.PathLike))
_CONVERTER.register_structure_hook_func(lambda kind: isinstance(kind, types.UnionType), _structure_union)
_CONVERTER.register_structure_hook_func(_is_tuple, _structure_tuple)
_CONVERTER.register_structure_hook_func(lambda kind: kind == Table, _structure_table)


def _describe(kind: Any) -> str:
    if isinstance(kind, types.UnionType):
        return " or ".join(_describe(member) for member in _union_members(kind))
    if _is_tuple(kind):
        return "[" + ", ".join("…" if item is Ellipsis else _describe(item) for item in typing.get_args(kind)) + "]"
    return {int: "a whole number", float: "a number", bool: "true or false", str: "text", Table: "a table"}[kind]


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
    value = _CONVERTER.structure(value, kind)
    return _as_listed(choices, value) if (choices := field.metadata.get("choices")) else value


def structure(cls: type[T], table: Mapping[str, Any], section: str) -> T:
    """Build an attrs class of `key` fields from a TOML table. One error names every bad key."""
    fields: dict[str, attrs.Attribute[Any]] = attrs.fields_dict(cls)  # type: ignore[arg-type]
    kinds = typing.get_type_hints(cls)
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
            except _BadValueError as error:
                faults.append(f"{section}.{error}")
            except InputError as error:
                faults.append(f"{section}.{name}: {error}")
            except (TypeError, ValueError, OverflowError):
                faults.append(f"{section}.{name} must be {_describe(kinds[name])}, not {value!r}")
    missing = [name for name, field in fields.items() if field.default is attrs.NOTHING and name not in table]
    faults += [f"{section}.{name} is missing" for name in missing]
    if faults:
        raise InputError("\n".join(faults))
    return cls(**values)

"""The base of the objects that users put together: frozen, checked as they are made, and printed as they are typed."""

import functools
import inspect
import math
import numbers
import os
import re
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeAlias, TypeVar, cast

import attrs
import cattrs

from milac_hw._display import brief
from milac_hw._errors import InputError, suggest
from milac_hw._words import naming_arguments

Table: TypeAlias = dict[str, Any]
Pairs = tuple[tuple[int, int], ...]
_LINE = re.compile(r"\S.{0,103}(?= |$)")  # textwrap would take a tenth of the time to import the package
_SIZES = ("inputs", "outputs", "antennas", "users")
_PLAIN = (int, float, bool, str, types.NoneType, Ellipsis)


class BadValueError(InputError):
    """Starts with the bare name of a key or an argument, so that its owner can be put in front."""


class UsualText(str):
    """A default that can be told from the same value as a user chose it."""


class UsualNumber(int):
    """As `UsualText`."""


class UsualFalse(UsualNumber):
    """As `UsualText`. Python's bool can have no subclass."""

    def __repr__(self) -> str:
        return "False"


def is_usual(value: object) -> bool:
    return isinstance(value, UsualText | UsualNumber)


def as_chosen(value: Any) -> Any:
    plain = {UsualText: str, UsualNumber: int, UsualFalse: bool}.get(type(value))
    return value if plain is None else plain(value)


def _leaves(value: Any) -> list[Any]:
    if isinstance(value, tuple | list):
        return [leaf for item in value for leaf in _leaves(item)]
    return [] if value is None else [value]


def argument(
    default: Any,
    doc: str,
    *,
    low: float = -math.inf,
    high: float = math.inf,
    positive: bool = False,
    choices: tuple[object, ...] = (),
    convert: Callable[[Any], Any] | None = None,
    kw_only: bool = False,
) -> Any:
    """A field of a `Part`, with its meaning and its range. `convert` takes the other forms that a user may give."""
    limits = {"low": low, "high": high, "positive": positive, "choices": choices}
    metadata = {"doc": doc, "convert": convert, "path": False, "plugin": None} | limits
    field = functools.partial(attrs.field, default=default, metadata=metadata)
    # A plain False would overrule a class whose arguments are all keywords.
    return field(kw_only=True) if kw_only else field()


def check_range(field: "attrs.Attribute[Any]", value: Any) -> None:
    low, high, positive, choices = (field.metadata[name] for name in ("low", "high", "positive", "choices"))
    for leaf in _leaves(value):
        if choices and leaf not in choices:
            raise BadValueError(f"{field.name} cannot be {leaf!r}; {suggest(str(leaf), map(str, choices))}")
        if isinstance(leaf, int | float):
            if isinstance(leaf, float) and not math.isfinite(leaf):
                raise BadValueError(f"{field.name} must be finite, not {leaf}")
            if positive and leaf <= 0:
                raise BadValueError(f"{field.name} must be above 0, not {leaf}")
            if not low <= leaf <= high:
                bound = f"at least {low:g}" if leaf < low else f"at most {high:g}"
                raise BadValueError(f"{field.name} must be {bound}, not {leaf}")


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


def described_type(kind: Any) -> str:
    if isinstance(kind, types.UnionType):
        return " or ".join(described_type(member) for member in _union_members(kind))
    if _is_tuple(kind):
        return (
            "[" + ", ".join("…" if item is Ellipsis else described_type(item) for item in typing.get_args(kind)) + "]"
        )
    return {int: "a whole number", float: "a number", bool: "true or false", str: "text", Table: "a table"}[kind]


def as_type(value: Any, kind: Any) -> Any:
    """Numbers, texts and lists as the annotation `kind` wants them. Anything else raises TypeError or ValueError."""
    return _CONVERTER.structure(value, kind)


@functools.cache
def _is_plain(kind: Any) -> bool:
    if isinstance(kind, types.UnionType) or _is_tuple(kind):
        return all(map(_is_plain, typing.get_args(kind)))
    return kind in _PLAIN


def _checked(field: "attrs.Attribute[Any]", value: Any) -> Any:
    kind: Any = field.type
    if value is None and field.default is None:
        return None
    if (convert := field.metadata["convert"]) is not None:
        value = convert(value)
    elif _is_plain(kind):
        try:
            value = value if type(value) is kind else as_type(value, kind)
        except (TypeError, ValueError, OverflowError):
            wanted = described_type(kind).replace("true or false", "True or False")
            raise BadValueError(f"{field.name} must be {wanted}, not {value!r}") from None
    elif not isinstance(value, kind):
        wanted = " or ".join(own.__name__ for own in _union_members(kind) or [kind])
        raise BadValueError(f"{field.name} must be an object of the class {wanted}, not {kind_of(value)}")
    check_range(field, value)
    return value


def kind_of(value: object) -> str:
    """What a wrong argument is, for a message."""
    if isinstance(value, type):
        return f"the class {value.__name__} itself"
    return repr(value) if value is None or isinstance(value, str | int | float) else type(value).__name__


def arguments_of(cls: Any) -> "Sequence[attrs.Attribute[Any]]":
    return _arguments(cls)


@functools.cache
def _arguments(cls: Any) -> "Sequence[attrs.Attribute[Any]]":
    """In the order that a user would type them: the positional ones, the sizes, and the rest."""
    fields = (field for field in attrs.fields(cls) if "doc" in field.metadata)
    return sorted(fields, key=lambda field: (field.kw_only, field.kw_only and field.name not in _SIZES))


def is_default(field: "attrs.Attribute[Any]", value: Any) -> bool:
    if value is field.default or type(value) is not type(field.default):
        return value is field.default
    return bool(value == field.default) or (isinstance(value, Part) and repr(value) == repr(field.default))


def typed(value: object) -> str:
    """A value as it would be typed, if that is short."""
    if isinstance(value, tuple) and value and isinstance(value[0], Part):
        return repr(list(value))
    return repr(value) if isinstance(value, Part | str) or hasattr(value, "name") else brief(value)


def documented(cls: type, heading: str = "Args") -> None:
    """Add each field's meaning to the docstring, which is where help() looks."""
    lines = []
    for field in arguments_of(cls):
        choices = ", ".join(map(repr, field.metadata["choices"]))
        text = f"{field.name}: {field.metadata['doc']}" + f" One of {choices}." * bool(choices)
        lines.append("    " + "\n        ".join(_LINE.findall(text)))
    summary, example, rest = inspect.cleandoc(cls.__doc__ or "").partition("\n\nExample:")
    cls.__doc__ = summary + f"\n\n{heading}:\n" * bool(lines) + "\n".join(lines) + example + rest


class Part:
    """A subclass is a frozen attrs class of `argument` fields. `_faults` has the rules between them."""

    __slots__ = ()

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        documented(cls)
        cls.__repr__ = Part.__repr__  # type: ignore[method-assign]

    def __attrs_post_init__(self) -> None:
        with naming_arguments(type(self).__name__):
            for field in arguments_of(type(self)):
                if "convert" in field.metadata and (value := getattr(self, field.name)) is not field.default:
                    object.__setattr__(self, field.name, _checked(field, value))
            for fault in self._faults():
                raise InputError(fault)

    def _faults(self) -> Iterator[str]:
        return iter(())

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed. The `changes` are named as in the constructor."""
        check_arguments(self, changes)
        return attrs.evolve(self, **changes)  # type: ignore[misc]

    def __repr__(self) -> str:
        values = [(field, getattr(self, field.name)) for field in arguments_of(type(self))]
        given = (f"{field.name}={typed(value)}" for field, value in values if not is_default(field, value))
        return f"{type(self).__name__}({', '.join(given)})"


def check_arguments(part: Part, names: Iterable[str]) -> None:
    known = [field.name for field in arguments_of(type(part))]
    for name in set(names).difference(known):
        raise InputError(f"{type(part).__name__} has no argument {name}; {suggest(name, known)}")


P = TypeVar("P")


def part_from(cls: type[P], source: object, /, **others: Any) -> P:
    """A part whose arguments are the attributes of the same names in `source`, unless they are among the `others`."""
    names = (field.name for field in arguments_of(cls))
    return cls(**{name: getattr(source, name) for name in names if hasattr(source, name)} | others)

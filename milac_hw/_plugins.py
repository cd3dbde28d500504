"""What packages register as entry points. Ours are found in the same way as anyone's."""

import functools
import sys
from importlib import metadata
from typing import Any

from milac_hw._errors import InputError, suggest
from milac_hw._exports import imported


@functools.cache
def _entry_points(group: str, _path: tuple[str, ...]) -> dict[str, metadata.EntryPoint]:
    """Ours come last, so that no other package takes their names."""
    points = sorted(metadata.entry_points(group=group), key=lambda point: point.module.startswith("milac_hw."))
    return {point.name: point for point in points}


def registered_name(group: str, name: str) -> str | None:
    """The spelling under which a name in any letter case is registered."""

    def matches() -> list[str]:
        return [own for own in _entry_points(group, tuple(sys.path)) if own.lower() == name.strip().lower()]

    if not matches():
        _entry_points.cache_clear()  # it may have been installed meanwhile
    found = matches()
    return name if name in found else max(found, default=None)


def is_ours(group: str, name: str) -> bool:
    """Whether this package registered the name."""
    point = _entry_points(group, tuple(sys.path)).get(name)
    return point is not None and point.module.startswith("milac_hw.")


def entry_point(group: str, name: str, kind: str) -> metadata.EntryPoint:
    """Find one, without importing it."""
    registered = registered_name(group, name)
    if not (found := _entry_points(group, tuple(sys.path))):
        raise InputError(f"no {kind} is registered; install milac-hw with pip instead of running it from its folder")
    if registered is None:
        raise InputError(f"unknown {kind} {name!r}; {suggest(name, sorted(found))}")
    return found[registered]


def load_entry_point(group: str, name: str, kind: str) -> Any:
    imported((found := entry_point(group, name, kind)).module)
    return found.load()

"""A setup as a run file keeps it: its keys as text, and beside them the objects that it holds."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

from milac_hw._arrays import Array
from milac_hw.files._archive import prefixed, with_prefix
from milac_hw.files._held import Held
from milac_hw.setup._loading import from_tables, to_tables, with_given
from milac_hw.setup._schema import SECTIONS, Setup, chosen_in


def _held_in(table: Mapping[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Held]]:
    for name, value in table.items():
        if isinstance(value, Held):
            yield (*above, name), value
        elif isinstance(value, Mapping):
            yield from _held_in(value, (*above, name))


def pack_setup(setup: Setup) -> tuple[dict[str, Any], dict[str, Array]]:
    tables, objects = to_tables(setup), []
    arrays: dict[str, Array] = {}
    for number, (place, held) in enumerate(_held_in(tables)):
        header, own = held.content(held.kind)
        objects.append({"key": place, "kind": held.kind, "name": held.name, "header": header})
        arrays |= prefixed(f"object/{number}", own)
    return {"setup": tables, "given": sorted(setup.given), "objects": objects}, arrays


def unpack_setup(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Setup:
    """Runs before version 3 have no objects. Before version 5, a default counts as not given."""
    tables = copy.deepcopy(header["setup"])
    for number, stored in enumerate(header.get("objects", ())):
        *sections, name = stored["key"]
        table = tables
        for section in sections:
            table = table[section]
        table[name] = Held(stored["kind"], stored["name"], stored["header"], with_prefix(arrays, f"object/{number}"))
    setup = from_tables(tables)
    changed = (f"{section}.{name}" for section in SECTIONS for name in chosen_in(setup, section))
    return with_given(setup, header.get("given", changed))

"""Whatever a release offered is still there. Each JSON file here is one release's listing."""

import copy
import json
import runpy
from pathlib import Path

import pytest

from milac_hw import load_setup

FOLDER = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text("utf-8")) for path in FOLDER.glob("*.json")}


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(runpy.run_path(str(FOLDER / "surface.py"))["surface"]()))


# One drop gave intervals that held far less often than they claimed, so compare now takes several.
CORRECTED = (
    "names / milac_hw.studies.compare / arguments: drops has another default",
    "commands / compare / --drops / default was 1, and is None",
)


def broken_arguments(then, now):
    """Positional arguments keep their places, all keep their defaults, and new ones have a default."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if name not in places:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and places[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in ("required", places[name][2]):
            yield f"{name} has another default"
    for name, kind, default in now:
        if default == "required" and not kind.startswith("VAR") and name not in [old for old, _, _ in then]:
            yield f"{name} is new and required"


def breaks(then, now, path=()):
    where = " / ".join(path)
    if isinstance(then, dict):
        for name, value in then.items():
            yield from breaks(value, now[name], (*path, name)) if name in now else [f"{where} / {name} is gone"]
    elif path[-1] == "abstract":
        yield from (f"{where}: {name} is new" for name in now if name not in then)
    elif path[-1] == "choices":
        # A key may stop listing its values, as long as it still takes them.
        yield from (f"{where}: {value} is gone" for value in then if now and value not in now)
    elif path[-1] == "bases" or len(path) == 1:
        yield from (f"{where}: {name} is gone" for name in then if name not in now)
    elif isinstance(then, list):
        yield from (f"{where}: {fault}" for fault in broken_arguments(then, now or []))
    elif then not in (None, "required", now):
        yield f"{where} was {then}, and is {now}"


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_released_is_missing(release, today):
    assert [fault for fault in breaks(RELEASES[release], today) if fault not in CORRECTED] == []


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_choice_is_still_taken(release):
    for section, keys in RELEASES[release]["keys"].items():
        for name, key in keys.items():
            for value in key["choices"]:
                needs = {"measured": {"channel.file": "h.npy"} if section == "channel" else {}}
                needs |= {"table": {"board.table": "cell.csv"}}
                needs |= {"stem": {"board.cell": "dtc"}, "custom": {"board.cell": "dtc", "board.cells": [[1, 17]]}}
                needs |= {"numbered": {"board.cell": "dtc", "board.network": "bare.s9p"}}
                needs |= {"subarrays": {"board.cell": "phase-shifter"}}
                needs |= {layout: {"board.cell": "dtc"} for layout in ("crossbar", "mesh")}
                setup = load_setup("paper", {f"{section}.{name}": value} | needs.get(value, {}))
                assert getattr(getattr(setup, section), name) == value


@pytest.mark.parametrize(
    ("path", "change"),
    [
        (("names",), lambda names: names.pop("milac_hw.maths.cascade")),
        (("names", "milac_hw.load_setup", "arguments"), list.reverse),
        (("names", "milac_hw.load_setup", "arguments"), lambda found: found.append(["x", "KEYWORD_ONLY", "required"])),
        (("names", "milac_hw.make_plan", "arguments", 1), lambda seed: seed.__setitem__(2, "2")),
        (("names", "milac_hw.devices.Board", "abstract"), lambda methods: methods.append("blink")),
        (("objects", "desk: model"), lambda members: members.pop("curves")),
        (("commands", "run"), lambda flags: flags.pop("--blocks")),
        (("commands", "run", "--seed"), lambda flag: flag.update(default="2")),
        (("keys", "system"), lambda keys: keys.pop("users")),
        (("keys", "training", "scheme", "choices"), list.pop),
        (("driver options", "LinkOptions", "timeout_s"), lambda key: key.update(default="1.0")),
        (("entry points",), list.pop),
    ],
)
def test_the_guard_sees_each_kind_of_break(path, change):
    changed = part = copy.deepcopy(RELEASES["ff2d90a"])
    for step in path:
        part = part[step]
    change(part)
    assert list(breaks(RELEASES["ff2d90a"], changed))

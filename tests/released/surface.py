"""List what a release offers to programs. `python surface.py > COMMIT.json` stores the installed one's."""

import importlib
import inspect
import json
import pkgutil
import re
import tempfile
from importlib import metadata, resources
from pathlib import Path

import attrs
import typer

import milac_hw
from milac_hw.calibration import calibrate
from milac_hw.cli._app import app
from milac_hw.devices import Board
from milac_hw.drivers import Link, LinkOptions
from milac_hw.records import RunWriter, open_run
from milac_hw.simulator import emulate

# Private by their names, but written by subclasses.
HOOKS = {Board: ("_store", "_select")}


def without_address(text):
    return re.sub(r"<[\w.]+\.(\w+) object at 0x\w+>", r"<\1>", text)


def plain(value):
    if attrs.has(type(value)) and type(value).__name__.endswith("Setup") and value == type(value)():
        return f"{type(value).__name__}()"  # a section may gain keys, and each key's default is listed apart
    return "required" if value is inspect.Parameter.empty or value is attrs.NOTHING else without_address(repr(value))


def arguments(function):
    return [
        [name, parameter.kind.name, plain(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def is_ours(cls):
    return cls.__module__.startswith("milac_hw")


def members(instance_or_class):
    """Each public attribute, with its arguments where it is a method."""
    cls = instance_or_class if inspect.isclass(instance_or_class) else type(instance_or_class)
    inherited = {name for base in cls.__mro__ if not is_ours(base) for name in dir(base)}
    protocol = ("__call__", "__enter__", "__getitem__", "__iter__", "__len__")
    found = {}
    for name in dir(instance_or_class):
        if name not in inherited and (not name.startswith("_") or name in (*protocol, *HOOKS.get(cls, ()))):
            value = inspect.getattr_static(cls, name, None)
            found[name] = (
                arguments(getattr(cls, name)) if inspect.isfunction(value) or type(value) is classmethod else None
            )
    return found


def public_modules():
    names = [info.name for info in pkgutil.walk_packages(milac_hw.__path__, "milac_hw.") if "._" not in info.name]
    packages = ("milac_hw", "milac_hw.calibration", "milac_hw.drivers", "milac_hw.simulator")
    return [importlib.import_module(name) for name in sorted({*names, *packages})]


def names():
    found = {}
    for module in public_modules():
        for name in module.__all__:
            value, entry = getattr(module, name), {}
            if inspect.isclass(value):
                entry["bases"] = [base.__name__ for base in value.__mro__ if issubclass(base, Exception)]
                entry["abstract"] = sorted(getattr(value, "__abstractmethods__", ()))
                entry["members"] = members(value)
            if callable(value) and not entry.get("bases"):
                entry["arguments"] = arguments(value)
            found[f"{module.__name__}.{name}"] = entry
    return found


def live_objects(folder):
    """What programs are handed, though they never import its class or its attributes are set at run time."""
    found = {}
    for name in ("paper", "desk"):
        setup = milac_hw.load_setup(name)
        with milac_hw.open_bench(setup) as bench:
            station = milac_hw.BaseStation(setup, bench)
            with RunWriter(folder / name, station) as writer, open_run(folder / name) as run:
                plan = station.plan
                own = {"station": station, "combiner": station.combiner, "precoder": station.precoder, "run": run}
                own |= {"writer": writer, "plan": plan, "subspace": plan.subspace, "group": plan.subspace.groups[0]}
                own |= {"estimator": plan.estimator(), "model": plan.models["main"], "setup.board": setup.board}
                found |= {f"{name}: {role}": members(value) for role, value in own.items()}
    with emulate(setup) as lab, milac_hw.open_bench(lab.setup) as bench:
        calibration, model = calibrate(lab.setup, bench, states=12), plan.models["main"]
        with Link(lab.setup.instruments["channel_emulator"]["address"]) as link:
            own = {"lab": lab, "link": link, "curves": model.curves, "law": model.law}
            own |= {"calibrated model": calibration.boards["main"].model, "chains": calibration.uplink_chains}
            found |= {role: members(value) for role, value in own.items()}
    return found


def commands():
    root = typer.main.get_command(app)
    return {
        name: {
            parameter.name if parameter.param_type_name == "argument" else flag: {
                "default": "required" if parameter.required else str(parameter.default),
                "place": place if parameter.param_type_name == "argument" else None,
            }
            for place, parameter in enumerate(command.params)
            for flag in (*parameter.opts, *parameter.secondary_opts)
        }
        for name, command in [("", root), *root.commands.items()]
    }


def keys(cls):
    return {
        field.name: {"default": plain(field.default), "choices": list(field.metadata["choices"])}
        for field in attrs.fields(cls)
    }


def subclasses(cls):
    return [cls, *(found for child in cls.__subclasses__() if is_ours(child) for found in subclasses(child))]


def surface():
    points = metadata.distribution("milac-hw").entry_points
    for point in points:
        point.load()
    sections = {field.name: field.type for field in attrs.fields(milac_hw.Setup) if attrs.has(field.type)}
    with tempfile.TemporaryDirectory() as folder:
        objects = live_objects(Path(folder))
    return {
        "names": names(),
        "objects": objects,
        "commands": commands(),
        "keys": {name: keys(cls) for name, cls in sections.items()},
        "driver options": {cls.__name__: keys(cls) for cls in subclasses(LinkOptions)},
        "built-in setups": sorted(path.name for path in (resources.files("milac_hw.setup") / "builtin").iterdir()),
        "entry points": sorted(f"{point.group}: {point.name}" for point in points),
    }


if __name__ == "__main__":
    parts = [
        f"{json.dumps(part)}: " + json.dumps(value, ensure_ascii=False).replace('}, "', '},\n "')
        for part, value in surface().items()
    ]
    print("{" + ",\n".join(parts) + "}")

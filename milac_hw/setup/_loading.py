"""Setups to and from TOML."""

import math
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeAlias

import attrs
import tomli_w

from milac_hw._errors import InputError, suggest
from milac_hw._functions import Named, carried, check_name
from milac_hw._keys import plain_name, structure
from milac_hw._limits import MAX_SETUP_BYTES
from milac_hw._plugins import is_ours, registered_name
from milac_hw.files._disk import UNDECODED, PathLike, check_version, is_shipped, read_text, user_path
from milac_hw.files._held import is_label, packed
from milac_hw.setup._loop_sections import CHANNELS
from milac_hw.setup._schema import FORMAT_VERSION, SECTIONS, Setup, is_chosen
from milac_hw.setup._spelling import plain_key, plain_toml, with_plain_keys, with_plain_names

BUILT_IN = (
    "paper",
    "bench",
    "desk",
    "bench-imperfect",
    "desk-pcb",
    "bench-pcb",
    "desk-vna",
    "bench-board",
    "desk-board",
    "desk-radio",
    "switched-16",
    "switched-64",
    "switched-256",
)
Overrides: TypeAlias = Mapping[str, Any] | Iterable[str]
Tables: TypeAlias = dict[str, Any]

_FIELDS = {f"{section}.{field.name}": field for section, cls in SECTIONS.items() for field in attrs.fields(cls)}
_PATH_KEYS = [name for name, field in _FIELDS.items() if field.metadata["path"]]
_PLUGIN_KEYS = {name: field.metadata["plugin"] for name, field in _FIELDS.items() if field.metadata["plugin"]}
_PATH_NAMES = "|".join([*(name.split(".")[1] for name in _PATH_KEYS), "visa_library", "correction"])
_QUOTED_PATH = re.compile(rf'(?im)(^[^\S\n]*(?:\w+\.)*(?:{_PATH_NAMES})[^\S\n]*=[^\S\n]*)"([^"\n]*\\[^"\n]*)"')


def _keep_backslashes(match: re.Match[str]) -> str:
    """In "C:\\new\\table.csv" TOML would see a line feed and a tab, which no path holds."""
    if "\\" not in match[2].replace("\\\\", ""):
        return match[0]
    return match[1] + '"' + match[2].replace("\\", "\\\\") + '"'


def _resolve(path: str, folder: Path) -> str:
    if is_label(path) or is_shipped(path):
        return path
    if UNDECODED in path:
        raise InputError(f"the path {path!r} is in a legacy code page; save the setup file as UTF-8")
    given = user_path(path.replace("\\", "/"))
    return str(given if re.match(r"[A-Za-z]:", path) else (folder / given).absolute())


def _merge(base: Tables, changes: Mapping[str, Any]) -> Tables:
    merged = dict(base)
    for name, value in changes.items():
        below = merged.get(name)
        merged[name] = _merge(below, value) if isinstance(below, dict) and isinstance(value, Mapping) else value
    return merged


def _resolve_paths(tables: Tables, folder: Path) -> None:
    for section, name in (dotted.split(".") for dotted in _PATH_KEYS):
        table = tables.get(section)
        if isinstance(table, dict) and isinstance(table.get(name), str | Path):
            table[name] = _resolve(os.fspath(table[name]), folder) if table[name] else None
    for table in _roles(tables).values():
        if table.get("driver") == "nanovna" and isinstance(table.get("correction"), str):
            table["correction"] = _resolve(table["correction"], folder)


def _respell(table: Any, name: str, group: str | None, words: Iterable[str] = ()) -> None:
    """Write a value as the entry point of `group`, or the one of `words`, that it names in any letter case."""
    value = table.get(name) if isinstance(table, dict) else None
    if isinstance(value, str) and not isinstance(value, Named) and ":" not in value:
        registered = group and registered_name(group, value)
        table[name] = registered or (plain_name(value) if plain_name(value) in words else value)


def _in_our_spelling(written: Mapping[str, Any]) -> Tables:
    tables = with_plain_names(written)
    for dotted, plugin in _PLUGIN_KEYS.items():
        section, name = dotted.split(".")
        _respell(tables.get(section), name, plugin.group or None, plugin.names)
    _respell(tables.get("system"), "backend", "milac_hw.backends")
    _respell(tables.get("system"), "noise_dbm", None, ["thermal"])
    _respell(tables.get("training"), "repeats", None, ["auto"])
    _respell(tables.get("board"), "port_lines", None, ["chirp"])
    for role, written_table in _roles(tables).items():
        table = {"driver" if plain_name(str(key)) == "driver" else key: item for key, item in written_table.items()}
        _respell(table, "driver", "milac_hw.drivers", ["sounder"])
        if _has_our_driver(table):
            table = with_plain_keys(table, f"instruments.{role}.")
        tables["instruments"][role] = table
    return tables


def _roles(tables: Tables) -> dict[str, Any]:
    instruments = tables.get("instruments")
    roles = instruments.items() if isinstance(instruments, dict) else ()
    return {role: table for role, table in roles if isinstance(table, Mapping)}


def _has_our_driver(table: Mapping[str, Any]) -> bool:
    """Only then is it known that the options are in lower case. Another package's may differ by case alone."""
    driver = table.get("driver")
    return isinstance(driver, str) and (driver == "sounder" or is_ours("milac_hw.drivers", driver))


def _changed(tables: Tables, changes: Tables) -> Tables:
    """A change need not name its role's driver, so its options get their spelling only now."""
    merged = _merge(tables, changes)
    for role, table in _roles(merged).items():
        if _has_our_driver(table):
            merged["instruments"][role] = {plain_name(str(key)): item for key, item in table.items()}
    return merged


def built_in(source: PathLike) -> str | None:
    """The built-in setup that a name in any letter case means. A file called Desk still comes before desk."""
    if not isinstance(source, str) or plain_name(source) not in BUILT_IN:
        return None
    return plain_name(source) if source in BUILT_IN or not Path(source).is_file() else None


def _keys_in(tables: Tables) -> dict[str, Any]:
    sections = ((name, table) for name, table in tables.items() if name in SECTIONS and isinstance(table, Mapping))
    return {f"{name}.{key}": value for name, table in sections for key, value in table.items()}


def _read_tables(source: PathLike) -> tuple[Tables, set[str], set[str]]:
    """Also the keys that a user gave, and those of them that are a version 1 file's, which lists defaults too."""
    path = user_path(os.fspath(source))
    if name := built_in(source):
        text = (resources.files(__package__) / "builtin" / f"{name}.toml").read_text("utf-8")
    elif not path.exists() and not path.suffix:
        raise InputError(f"{source} is neither a file nor a built-in setup; {suggest(str(source), BUILT_IN)}")
    else:
        text = read_text(path, MAX_SETUP_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty; milac init writes a setup to start from")
    try:
        tables = _in_our_spelling(tomllib.loads(plain_toml(_QUOTED_PATH.sub(_keep_backslashes, text))))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; replace the curly quotes with straight ones" if re.search("=\\s*[\u201c\u2018]", text) else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from None
    if UNDECODED in str(tables):
        raise InputError(f"{path} has a value in a legacy code page; save the file as UTF-8")
    check_version(path, "setup", version := tables.pop("version", FORMAT_VERSION), FORMAT_VERSION)
    _resolve_paths(tables, path.parent)
    base = tables.pop("base", None)
    if base is not None and plain_name(str(base)) not in BUILT_IN:
        raise InputError(f"base must name a built-in setup, not {base!r}; {suggest(str(base), BUILT_IN)}")
    given = set() if name else {key for key, value in _keys_in(tables).items() if value is not None}
    tables = tables if base is None else _changed(_read_tables(plain_name(base))[0], tables)
    return tables, given, given if version == 1 else set()


def parse_value(text: str) -> Any:
    """A TOML value, or else the bare word itself."""
    try:
        return tomllib.loads(f"value = {plain_toml(text)}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def split_assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"{text!r} must have the form section.key=value")
    return plain_key(name), value


def _override_tables(overrides: Overrides) -> Tables:
    if isinstance(overrides, Mapping):
        pairs = list(overrides.items())
    else:
        texts = map(split_assignment, [overrides] if isinstance(overrides, str) else overrides)
        pairs = [(name, text.strip().strip("\"' ") if _is_text(name) else parse_value(text)) for name, text in texts]
    tables: Tables = {}
    for name, value in pairs:
        for part in reversed(name.split(".")):
            value = {part: value}
        tables = _merge(tables, _in_our_spelling(value))
    _resolve_paths(tables, Path.cwd())
    return tables


def _is_text(dotted: str) -> bool:
    return dotted in _FIELDS and _FIELDS[dotted].type in (str, str | None)


def _misplaced(section: str, name: str) -> str | None:
    if f"{section}.{name}" in _FIELDS:
        return None
    if homes := [dotted for dotted in _FIELDS if dotted.endswith(f".{name}")]:
        return f"unknown key {f'{section}.' if section else ''}{name}; did you mean {' or '.join(homes)}?"
    return None


def _unknown_functions(tables: Mapping[str, Any]) -> Iterator[str]:
    for dotted, plugin in _PLUGIN_KEYS.items():
        section, name = dotted.split(".")
        if isinstance(table := tables.get(section), Mapping) and isinstance(table.get(name), str):
            try:
                check_name(plugin, table[name])
            except InputError as error:
                yield f"{dotted}: {error}"


def with_functions(setup: Setup) -> tuple[Setup, str]:
    """The setup with users' functions and channel loaded into it, and a digest of their code."""
    found = {key: carried(plugin, attrgetter(key)(setup)) for key, plugin in _PLUGIN_KEYS.items()}
    if setup.channel.own:
        found["channel.model"] = carried(CHANNELS, setup.channel.model)
    loaded = load_setup(setup, {key: name for key, (name, _) in found.items()})
    return with_given(loaded, setup.given), "".join(code for _, code in found.values())


def from_tables(tables: Mapping[str, Any], faults: Iterable[str] = ()) -> Setup:
    """The functions that it names need not be installed, so that any run file opens."""
    sections: dict[str, Any] = {}
    faults = list(faults)
    for name, table in tables.items():
        if not isinstance(table, Mapping) or name not in (*SECTIONS, "instruments"):
            known = suggest(name, [*SECTIONS, "instruments"] if isinstance(table, Mapping) else _FIELDS)
            faults.append(_misplaced("", name) or f"unknown section or key {name}; {known}")
        elif name == "instruments":
            faults += [f"instruments.{role} must be a table" for role in table if not isinstance(table[role], Mapping)]
            sections[name] = table
        else:
            misplaced = {key: fault for key in table if (fault := _misplaced(name, key))}
            faults += misplaced.values()
            try:
                sections[name] = structure(SECTIONS[name], {k: v for k, v in table.items() if k not in misplaced}, name)
            except InputError as error:
                faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults))
    if "system" in sections and "antennas" not in tables["system"]:
        sections["system"] = attrs.evolve(sections["system"], antennas=math.prod(sections["system"].shape))
    return Setup(**sections)


def to_tables(setup: Setup, *, defaults: bool = True) -> Tables:
    """Every key that has a value, as plain data. Without `defaults`, a release with more keys gives the same."""
    tables = attrs.asdict(setup, filter=lambda field, value: value is not None and (defaults or value != field.default))
    return {name: table for name, table in tables.items() if table and name != "given"}


def named_files(setup: Setup) -> list[str]:
    paths = (attrgetter(dotted)(setup) for dotted in _PATH_KEYS)
    return [path for path in paths if path is not None and not (is_label(path) or is_shipped(path))]


def takes_file(dotted: str) -> bool:
    return dotted in _PATH_KEYS


def as_kept(dotted: str, value: Any) -> Any:
    """An object as its key would keep it, so that many setups can share one copy. The setup still checks it."""
    if dotted not in _FIELDS and isinstance(value, Mapping):  # a whole section, or a role
        return {name: as_kept(plain_key(f"{dotted}.{name}"), item) for name, item in value.items()}
    converter = _FIELDS[dotted].converter if dotted in _FIELDS else packed
    return value if converter is None else converter(value)


def load_setup(source: PathLike | Setup = "paper", overrides: Overrides = ()) -> Setup:
    """A setup from a built-in name, a TOML file or another setup, with some keys changed.

    A key that names a file also takes the object itself: a `Calibration`, a `Statistics`, a `DirectTuner`, an array, a
    `skrf.Network`, a table or a `Correction`. The setup keeps a copy, and the key's value becomes a label, which that
    file's reader accepts. Workers and run files carry these objects, but a setup that is written as text does not.

    Args:
        source: A built-in name such as "bench", the path of a TOML file, or a `Setup`.
        overrides: {"section.key": value}, where None restores the default, or a list of "section.key=value" texts.
            A key that names a file also takes the object itself, which is copied. A key that names a function takes
            the function, and `channel.model` takes a `Channel`.

    Returns:
        The checked setup. One `InputError` names every bad key.
    """
    return load_in_steps(source, overrides)


def load_in_steps(source: PathLike | Setup, *steps: Overrides) -> Setup:
    """Only the end of all the steps need be valid."""
    tables, given, doubtful = (
        (to_tables(source), set(source.given), set()) if isinstance(source, Setup) else _read_tables(source)
    )
    for changes in map(_override_tables, steps):
        tables, keys = _changed(tables, changes), _keys_in(changes)
        given = given - keys.keys() | {key for key, value in keys.items() if value is not None}
        doubtful -= keys.keys()
    setup = from_tables(tables, _unknown_functions(tables))
    return with_given(setup, given - {key for key in doubtful if not is_chosen(setup, key)})


def with_given(setup: Setup, keys: Iterable[str]) -> Setup:
    return attrs.evolve(setup, given=frozenset(keys).intersection(_FIELDS))


def format_value(value: object) -> str:
    if isinstance(value, tuple | list):
        return "[" + ", ".join(map(format_value, value)) + "]"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{format_value(name)} = {format_value(item)}" for name, item in value.items()) + "}"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip()


def describe_key(field: "attrs.Attribute[Any]") -> str:
    choices = ", ".join(map(format_value, field.metadata["choices"]))
    return str(field.metadata["doc"]) + (f" One of {choices}." if choices else "")


def to_toml(setup: Setup, *, commented: bool = False) -> str:
    """A file that loads as `setup`, unless that holds objects. With `commented`, it also explains every key."""
    lines = [f"version = {FORMAT_VERSION}"]
    for name, cls in SECTIONS.items():
        body = []
        for field in attrs.fields(cls):
            value = getattr(getattr(setup, name), field.name)
            assignment = f"{field.name} = {'' if value is None else format_value(value)}".rstrip()
            shown = value is not None and is_chosen(setup, f"{name}.{field.name}")
            if commented:
                body += [f"# {describe_key(field)}", assignment if shown else f"# {assignment}", ""]
            elif shown:
                body.append(assignment)
        if body:
            lines += ["", *([f"# {cls.__doc__.splitlines()[0]}"] if commented else []), f"[{name}]", *body]
    for role, options in setup.instruments.items():
        lines += ["", tomli_w.dumps({"instruments": {role: {}}}).strip()]
        lines += [f"{name} = {format_value(value)}" for name, value in options.items() if value is not None]
    return "\n".join(lines).replace("\n\n\n", "\n\n").rstrip() + "\n"


def is_choice(dotted: str) -> bool:
    """Whether a key's values are labels, even where they are numbers."""
    return dotted in _FIELDS and bool(_FIELDS[dotted].metadata["choices"] or dotted.endswith(".seed"))

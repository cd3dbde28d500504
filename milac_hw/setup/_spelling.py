"""Names in any letter case, and the spaces that a copy from a web page brings. Users' own text stays as it is."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from milac_hw._errors import InputError
from milac_hw._keys import plain_name

# TOML's four kinds of string and its comments come first, so that nothing is changed inside them.
_PIECES = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|' + r"'''.*?'{3,5}|" + r'"(?:\\.|[^"\\\n])*"|' + r"'[^'\n]*'|#[^\n]*"
    r"|(?P<space>[^\S\n]|\u200b)|(?P<truth>(?<![\w.-])(?i:true|false)(?![\w.-]|\s*=))",
    re.DOTALL,
)


def plain_toml(text: str) -> str:
    """With ordinary spaces between its strings, and true and false in lower case."""

    def plain(piece: re.Match[str]) -> str:
        if piece["space"]:
            return "" if piece[0] == "\u200b" else " "
        return piece[0].lower() if piece["truth"] else piece[0]

    return _PIECES.sub(plain, text)


def plain_key(dotted: str) -> str:
    """As in "Training.SNR_dB". What follows a key or a role, as in board.options, is left as it was written."""
    parts = dotted.split(".")
    return ".".join([*map(plain_name, parts[:2]), *parts[2:]])


def _by_plain_name(entries: Iterable[tuple[Any, Any]], above: str) -> dict[str, Any]:
    found = {}
    for written, value in entries:
        if (name := plain_name(str(written))) in found:
            raise InputError(f"{above}{name} is given twice, in different letter case; remove one")
        found[name] = value
    return found


def with_plain_keys(table: Mapping[str, Any], above: str) -> dict[str, Any]:
    """A table with its own keys in lower case. `above` is its dotted name, for messages."""
    return _by_plain_name(table.items(), above)


def with_plain_names(tables: Mapping[str, Any]) -> dict[str, Any]:
    """With the sections, their keys and the roles in lower case. A section that is spelled in two ways is joined."""
    sections: dict[str, list[tuple[Any, Any]]] = defaultdict(list)
    others = []
    for written, value in tables.items():
        if isinstance(value, Mapping):
            sections[plain_name(str(written))].extend(value.items())
        else:
            others.append((written, value))
    joined = [(name, _by_plain_name(entries, f"{name}.")) for name, entries in sections.items()]
    return _by_plain_name([*others, *joined], "")

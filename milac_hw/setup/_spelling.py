"""Names in any letter case, and the spaces that a copy from a web page brings. Users' own text stays as it is."""

import re
from collections.abc import Mapping
from typing import Any

from milac_hw._errors import InputError

# TOML's four kinds of string and its comments come first, so that nothing is changed inside them.
_PIECES = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|' + r"'''.*?'{3,5}|" + r'"(?:\\.|[^"\\\n])*"|' + r"'[^'\n]*'|#[^\n]*"
    r"|(?P<space>[^\S\n]|\u200b)|(?P<truth>(?<![\w.-])(?i:true|false)(?![\w.-]|\s*=))",
    re.DOTALL,
)


def plain_name(name: str) -> str:
    return name.replace("\u200b", "").strip().lower()


def plain_toml(text: str) -> str:
    """With ordinary spaces between its strings, and true and false in lower case."""

    def plain(piece: re.Match[str]) -> str:
        if piece["space"]:
            return "" if piece[0] == "\u200b" else " "
        return piece[0].lower() if piece["truth"] else piece[0]

    return _PIECES.sub(plain, text)


def _levels_of_names(section: str) -> int:
    """Sections hold keys, and [instruments] holds roles that do. Anything deeper, as in board.options, is a user's."""
    return 2 if section == "instruments" else 1


def plain_key(dotted: str) -> str:
    """As in "Training.SNR_dB"."""
    section, *rest = dotted.split(".")
    levels = _levels_of_names(section := plain_name(section))
    return ".".join([section, *map(plain_name, rest[:levels]), *rest[levels:]])


def _with_plain_keys(table: Any, levels: int, above: str = "") -> Any:
    if not levels or not isinstance(table, Mapping):
        return table
    found = {}
    for written, value in table.items():
        if (name := plain_name(str(written))) in found:
            raise InputError(f"{above}{name} is given twice, in different letter case; remove one")
        found[name] = _with_plain_keys(value, levels - 1, f"{above}{name}.")
    return found


def with_plain_names(tables: Mapping[str, Any]) -> dict[str, Any]:
    """With the sections, the roles and the keys in lower case."""
    sections = _with_plain_keys(tables, 1)
    return {name: _with_plain_keys(table, _levels_of_names(name), f"{name}.") for name, table in sections.items()}

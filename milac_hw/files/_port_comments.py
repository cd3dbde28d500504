"""What field solvers say about their ports in the comments of a Touchstone file."""

import re

import attrs

from milac_hw._errors import InputError

RENORMALISE = "export it again with every port renormalised to 50 Ω"
# HFSS and scikit-rf write "Port[1] = name". The brackets are optional, and a colon serves too.
_NAME = re.compile(r"(?i)port *\[? *(\d+) *\]? *[=:] *(.+)")
# CST writes: Touchstone port 1 = CST MWS port 3 ("name")
_CST_NAME = re.compile(r'(?i)touchstone port *(\d+) *=.*?(port *\d+) *(?:\("(.*)"\))?.*')
# Sigrity and Clarity write a line "name::net" for each port, in order.
_NAME_AND_NET = re.compile(r"([^\s:]+)::(\S+)")
_NOT_RENORMALISED = re.compile(
    r"(?i)\b(?:not? +(?:been +)?|non-?|un-?|without +)(?:re-?)?normali[sz](?:e|ed|ation|ing)\b"
    r"|\bre-?normali[sz]\w* *[:=] *(?:no|off|false)\b|\bgenerali[sz]ed s[- ]param"
)
_WAVES = re.compile(
    r"(?i)(?:s-parameters? uses?|according to) the (power|pseudo|travell?ing) (?:definition|convention)"
)
_IMPEDANCES = re.compile(r"(?i)port impedance\s*([-+\d][-+\d\s.e]*)")
_NUMBERS = re.compile(r"(?i)[-+\d\s.e]+")
# Sonnet gives R and X of each port after TERM, or R, X, L and C after FTERM. An & continues the line.
_TERMINATIONS = re.compile(r"(?i)(f?term)\s+(\d\S*\s[-+\d\s.e]+)(&?)")


@attrs.define
class PortComments:
    """`names` are by port number. `impedances` holds a list of real and imaginary parts for each frequency.

    `terminations` is one such list for all frequencies. `waves` is "power", "pseudo" or "traveling".
    """

    names: dict[int, str] = attrs.Factory(dict)
    impedances: list[list[str]] = attrs.Factory(list)
    terminations: list[str] = attrs.Factory(list)
    waves: str | None = None
    renormalised: bool = True
    on_nets: list[tuple[str, str]] = attrs.Factory(list)

    def port_names(self, ports: int) -> tuple[str, ...]:
        """A name for each port, which is empty where the file gives none. Without any, there are no entries."""
        if not self.names and len(self.on_nets) == ports:
            names = tuple(name for name, _ in self.on_nets)
            return names if len(set(names)) == ports else tuple(map("::".join, self.on_nets))
        names = tuple(self.names.get(number, "") for number in range(1, ports + 1))
        return names if any(names) else ()


def _note(found: PortComments, comment: str) -> None:
    if named := _NAME_AND_NET.fullmatch(comment):
        found.on_nets.append((named[1], named[2]))
    elif named := _NAME.fullmatch(comment):
        found.names.setdefault(int(named[1]), named[2])
    elif named := _CST_NAME.fullmatch(comment):
        found.names.setdefault(int(named[1]), named[3] or named[2])
    elif ends := _TERMINATIONS.fullmatch(comment):
        if ends[1].lower() == "fterm" or ends[3]:
            raise InputError(f"its ports have the terminations of Sonnet's {ends[1].upper()} comment; {RENORMALISE}")
        found.terminations = ends[2].split()
    if waves := _WAVES.search(comment):
        found.waves = waves[1].lower().replace("travelling", "traveling")
    if _NOT_RENORMALISED.search(comment):
        found.renormalised = False


def read_port_comments(text: str) -> PortComments:
    found, listing = PortComments(), False
    for line in text.split("\n"):
        data, mark, comment = (part.strip() for part in line.partition("!"))
        if data or not mark:
            listing = False
        elif start := _IMPEDANCES.fullmatch(comment):
            found.impedances.append(start[1].split())
            listing = True
        elif listing and _NUMBERS.fullmatch(comment):
            found.impedances[-1] += comment.split()
        else:
            listing = False
            _note(found, comment)
    return found

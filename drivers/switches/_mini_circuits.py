"""Mini-Circuits RC switch boxes, on their Telnet port. They speak no SCPI."""

import re
import time
from collections.abc import Sequence

import attrs

from milac_hw._errors import InputError, InstrumentError
from milac_hw._keys import key
from milac_hw.devices._capabilities import Switch, connections
from milac_hw.drivers.link._link import Link, Message, RefusedError
from milac_hw.drivers.link._site import Linked, LinkOptions, Site, board_model
from milac_hw.drivers.link._wire import Reader, integer
from milac_hw.drivers.switches._switch import check_ports, switch_ports

# A state for each (unit, switch), both from 0.
States = dict[tuple[int, int], int]


@attrs.frozen(kw_only=True)
class MiniCircuitsOptions(LinkOptions):
    """Mini-Circuits RC boxes of SPDT, SP4T or SP6T switches. Ports and units count from 1."""

    paths: tuple[str, ...] = key(
        attrs.NOTHING,
        'The switch states of each path. "1-3: A=3 2C=0" joins analyzer port 1 to board port 3, and 2C is '
        "switch C of unit 2.",
    )
    idle: str = key(
        "",
        'The states of the switches that no closed path uses, such as "A=1 B=1". Switches that are not listed '
        "take state 0.",
    )
    settling_s: float = key(0.03, "The time that the relays are given to settle.", low=0, high=60)


class _AnsweringLink(Link):
    """The box has no *IDN? and no error queue, and answers every command with 1 if it obeyed."""

    _identity_query = b"SN?"
    _line_end = b"\r\n"

    def write(self, *messages: Message, repeatable: bool = True, extra_s: float = 0) -> None:
        for message in map(str, messages):
            # One answer may be garbled, and setting a switch again does no harm.
            if all((reply := self.query(message, extra_s=extra_s)) != "1" for _ in range(1 + repeatable)):
                raise RefusedError(f"{self.name}: {message}: refused with {reply!r}; check its 24 V supply")

    def _clear_errors(self, reader: Reader, deadline: float, *, first: bool) -> None:
        pass

    def try_error_query(self) -> None:
        pass


class _Box:
    def __init__(self, link: Link) -> None:
        self.link, self.model = link, link.query("MN?", twice=True).removeprefix("MN=")
        if (found := re.match(r"RC-([1-8])SP([D46])T", self.model)) is None:
            raise InstrumentError(f"{link.name} is {self.model!r}, not an RC box of SPDT, SP4T or SP6T switches")
        self.switches, self._throws = int(found[1]), found[2]
        # An SPDT has the states 0 and 1. The others count their ports from 1, and are open at 0.
        self.highest = 1 if self._throws == "D" else int(self._throws)

    def set(self, switch: int, state: int) -> None:
        letter = chr(ord("A") + switch)
        self.link.write(f"SET{letter}={state}" if self._throws == "D" else f"SP{self._throws}T{letter}:STATE:{state}")

    def get(self, switch: int) -> int:
        if self._throws == "D":
            return self.link.query("SWPORT?", integer, twice=True) >> switch & 1
        return self.link.query(f"SP{self._throws}T{chr(ord('A') + switch)}:STATE?", integer, twice=True)


class MiniCircuitsSwitch(Linked, Switch):
    """Switches that neither `paths` nor `idle` names are left alone."""

    def __init__(self, site: Site) -> None:
        options, self._name = site.options(MiniCircuitsOptions), f"instruments.{site.role}"
        self._ports, self._settling_s = switch_ports(site), options.settling_s
        super().__init__(options, site.connect_all(options, expected="^SN=", error_query="", link_class=_AnsweringLink))
        self._boxes = [_Box(link) for link in self.links]
        self._paths: dict[tuple[int, int], States] = {}
        for path in options.paths:
            found = re.fullmatch(r"\s*([1-9]\d?)-([1-9]\d{0,4})\s*:(.*)", path)
            if found is None or int(found[2]) > self._ports:
                raise InputError(
                    f'{self._name}.paths has {path!r}; write "1-3: A=3", with board ports up to {self._ports}'
                )
            if (ends := (int(found[1]) - 1, int(found[2]) - 1)) in self._paths:
                raise InputError(f"{self._name}.paths lists {found[1]}-{found[2]} twice")
            self._paths[ends] = self._states(found[3])
        self._idle = {switch: 0 for states in self._paths.values() for switch in states} | self._states(options.idle)
        for ports in connections(board_model(site).topology.ports, max([2, *(own + 1 for own, _ in self._paths)])):
            self._route(ports)

    @property
    def identity(self) -> str:
        return " + ".join(f"Mini-Circuits,{box.model},{box.link.identity.removeprefix('SN=')}" for box in self._boxes)

    def _states(self, text: str) -> States:
        states = {}
        for word in text.upper().replace(",", " ").split():
            if (found := re.fullmatch(r"([1-9]\d?)?([A-Z])=(\d\d?)", word)) is None:
                raise InputError(f"{self._name} has {word!r}, where a switch's state such as A=1 or 2C=0 is due")
            unit, switch, state = int(found[1] or 1) - 1, ord(found[2]) - ord("A"), int(found[3])
            if unit >= len(self._boxes) or switch >= self._boxes[unit].switches or state > self._boxes[unit].highest:
                raise InputError(f"{self._name} has {word}, which is no state of {self.identity}")
            states[unit, switch] = state
        return states

    def _route(self, board_ports: Sequence[int]) -> States:
        states: States = {}
        for own, port in enumerate(board_ports):
            if (path := self._paths.get((own, port))) is None:
                raise InputError(f"{self._name}.paths lacks {own + 1}-{port + 1}")
            if any(states.get(switch, state) != state for switch, state in path.items()):
                raise InputError(f"{self._name}.paths: {own + 1}-{port + 1} needs a switch that another path is using")
            states |= path
        return self._idle | states

    def connect(self, board_ports: Sequence[int]) -> None:
        check_ports(board_ports, self._ports)
        states = self._route(board_ports)
        for (unit, switch), state in states.items():
            self._boxes[unit].set(switch, state)
        time.sleep(self._settling_s)
        for (unit, switch), state in states.items():
            if (found := self._boxes[unit].get(switch)) != state:
                name = self._boxes[unit].link.name
                raise InstrumentError(f"{name}: switch {chr(ord('A') + switch)} is in state {found}, not {state}")

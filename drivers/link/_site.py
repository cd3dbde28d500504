"""What a driver is given: its place on the bench, its options and its links."""

import contextlib
import functools
import re
import string
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs

from milac_hw._errors import InputError, InstrumentError
from milac_hw._keys import key, structure
from milac_hw.boards._front_end import TRAINING_BOARD, board_of
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import Stage
from milac_hw.control._adapters import Setup, as_designed
from milac_hw.control._design import Design
from milac_hw.control._plan import Plan, make_plan
from milac_hw.devices._bench import SIGNAL_ROLES
from milac_hw.devices._capabilities import Instrument
from milac_hw.drivers.link._link import Link
from milac_hw.drivers.link._locks import reserved
from milac_hw.setup._describing import setup_for

T = TypeVar("T")


@attrs.frozen(kw_only=True)
class LinkOptions:
    """The options that every driver takes.

    Args:
        address: The VISA address or serial port, or one for each unit.
        timeout_s, visa_library, baud_rate: As for `Link`.
        setup_commands: The user's own commands, which are sent once connected.
    """

    address: str | tuple[str, ...] = key(
        attrs.NOTHING, "The VISA address, or a serial port such as COM3. An instrument of several units takes a list."
    )
    timeout_s: float = key(3.0, "The longest time to wait for a reply.", positive=True, high=3600)
    visa_library: str = key(
        "@py", 'The VISA library. The default is pyvisa-py. For a vendor\'s library, give "@ivi" or its path.'
    )
    baud_rate: int = key(921_600, "The baud rate of a serial port.", low=50)
    setup_commands: tuple[str, ...] = key((), "Commands of your own, which are sent after connecting.")


@attrs.frozen(eq=False)
class Site:
    """One role on a bench. A driver is a callable that takes a site and returns an instrument.

    Attributes:
        setup: The whole setup. In a lab that was built from objects, it is one that describes the design.
        role: The instrument's role, such as "main", "analyzer" or "uplink_source".
        model: The nominal model of the board that the role belongs to, if any.
        channels: How many channels a source or a receiver needs.
        design: The base station that the bench is for, with its carrier and its band.
        tables: The driver and the options of each role on the bench.
    """

    _setup: Setup | None
    role: str
    model: BoardKind | None
    channels: int
    _links: dict[str, Link]
    _stack: contextlib.ExitStack
    _opened: Mapping[str, Any] = types.MappingProxyType({})
    design: Design = attrs.field(kw_only=True, default=None)
    tables: Mapping[str, Mapping[str, Any]] = attrs.field(kw_only=True, default=None)
    _connected: list[Link] = attrs.field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        if self.design is None:
            object.__setattr__(self, "design", as_designed(self.setup, "Site"))
            object.__setattr__(self, "tables", self.setup.instruments)

    @functools.cached_property
    def setup(self) -> Setup:
        """The whole setup, or else one that describes the design."""
        return self._setup or setup_for(self.design, self.design.stages.get(board_in(self.role)), self.tables)

    @property
    def stage(self) -> Stage:
        """The board that the role belongs to, with its bias range and its settling time."""
        board_model(self)
        return self.design.stages[board_in(self.role)]

    def options(self, cls: type[T]) -> T:
        """The role's table as an instance of `cls`, an attrs class of `key` fields. InputError names every bad key."""
        table = {name: value for name, value in self.tables[self.role].items() if name != "driver"}
        return structure(cls, table, f"instruments.{self.role}")

    def connect_all(
        self, options: LinkOptions, *, expected: str = "", error_query: str = "SYST:ERR?", link_class: type[Link] = Link
    ) -> list[Link]:
        """Connect to each unit. Roles with the same address share a link, and the bench closes it.

        Args:
            options: The addresses, and how to talk to them.
            expected: A regular expression that each unit's reply to *IDN? must hold.
            error_query: How a unit reports errors, as for `Link`.
            link_class: A subclass of `Link`, for an instrument that does not follow SCPI's rules.

        Returns:
            A link for each address, in their order.
        """
        addresses, faults = unit_addresses(options), []
        if len(set(addresses)) != len(addresses) or not addresses:
            raise InputError(f"instruments.{self.role}.address must list each unit once")
        for address in addresses:
            try:
                if address not in self._links:
                    settings = {name: getattr(options, name) for name in ("timeout_s", "visa_library", "baud_rate")}
                    self.reserve(address)
                    link = link_class(address, name=self.role, error_query=error_query, **settings)
                    self._links[address] = self._stack.enter_context(link)
                self._connected.append(link := self._links[address])
                if not re.search(expected, link.identity, re.IGNORECASE):
                    raise InstrumentError(
                        f"{link.name} is {link.identity!r}, which this driver is not for; check the address and "
                        "the driver"
                    )
                link.write(*options.setup_commands)
            except InstrumentError as error:
                faults.append(str(error))
        if faults:
            raise InstrumentError("\n".join(faults))
        return [self._links[address] for address in addresses]

    def connect(self, options: LinkOptions, *, expected: str = "", error_query: str = "SYST:ERR?") -> Link:
        """The link of a driver that has one unit. `options`, `expected` and `error_query` are as for `connect_all`."""
        if len(unit_addresses(options)) != 1:
            raise InputError(f"instruments.{self.role}.address must be one address for this driver")
        return self.connect_all(options, expected=expected, error_query=error_query)[0]

    def reserve(self, address: str) -> None:
        """Keep other processes off `address` until the bench closes. `connect` does this by itself."""
        self._stack.enter_context(reserved(address))

    def peer(self, role: str) -> Any:
        """The instrument of another `role`, which this one works through. Boards are opened before all others."""
        if role in self._opened:
            return self._opened[role]
        if role in self.tables:
            raise InstrumentError(f"{self.role} works through {role}, which did not open")
        lacking = "setup lacks" if self._setup else "drivers in through= lack"
        raise InputError(f"instruments.{self.role} needs [instruments.{role}], which the {lacking}")

    def on_close(self, action: Callable[[], object]) -> None:
        """Run `action` when the bench closes, while the links are still open."""
        self._stack.callback(action)


def links_at(site: Site) -> list[Link]:
    """Those that its driver has asked for."""
    return site._connected


def board_in(role: str) -> str:
    """The name of the board that a role belongs to. Sources and receivers count as the training board's."""
    if role in (*SIGNAL_ROLES, "channel_emulator", "sounder"):
        return TRAINING_BOARD
    return board_of(role, "analyzer") or board_of(role, "switch") or role


def plan_at(site: Site, seed: int) -> Plan:
    return make_plan(site._setup or site.design, seed)


def unit_addresses(options: LinkOptions) -> Sequence[str]:
    return [options.address] if isinstance(options.address, str) else options.address


def board_model(site: Site) -> BoardKind:
    if site.model is None:
        raise InputError(f"instruments.{site.role} is not a board, so it cannot have a board's driver")
    return site.model


def check_template(site: Site, option: str, template: str, fields: Mapping[str, Any]) -> None:
    """A template must use each of `fields`, given with a sample value, and nothing else."""
    try:
        used = {name for _, name, _, _ in string.Formatter().parse(template) if name is not None}
        if used == set(fields):
            template.format(**fields)
            return
    except (ValueError, KeyError, IndexError):
        pass
    wanted = " and ".join(f"{{{name}}}" for name in fields) or "no braces"
    raise InputError(f"instruments.{site.role}.{option} must hold {wanted}, and no other field or rounding")


class Linked(Instrument):
    """An instrument behind one link for each unit. `link` is the first of `links`."""

    def __init__(self, options: LinkOptions, links: Sequence[Link]) -> None:
        self._recorded, self.links, self.link = attrs.asdict(options), links, links[0]
        for link in links:
            link.try_error_query()

    @property
    def identity(self) -> str:
        """Without the firmware version, so that an update does not void a calibration."""
        return " + ".join(",".join(part.strip() for part in link.identity.split(",")[:3]) for link in self.links)

    def settings(self) -> dict[str, Any]:
        options = {name: value for name, value in self._recorded.items() if value not in (None, (), [])}
        return {"idn": [link.identity for link in self.links], **options}

    def reconnect(self) -> None:
        for link in self.links:
            link.reconnect()

    @property
    def recoveries(self) -> int:
        """How often a link was lost, after which its unit may have restarted."""
        return sum(link.recoveries for link in self.links)

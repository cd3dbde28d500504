"""Opening drivers: one by its address, or all that a setup lists, which is the "visa" back end."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from milac_hw._errors import InputError, InstrumentError, MilacError, suggest
from milac_hw._plugins import load_entry_point
from milac_hw.boards._front_end import board_role
from milac_hw.boards._stage import Stage
from milac_hw.control._adapters import Setup, as_designed
from milac_hw.control._design import Design, speaking_for
from milac_hw.devices._bench import SIGNAL_ROLES, Bench, Sounding, assemble, held_open, lend, lender, roles_of
from milac_hw.devices._board import Board, watch_links
from milac_hw.devices._capabilities import ChannelEmulator, Instrument, NetworkAnalyzer, Receiver, Source, Switch
from milac_hw.devices._radio import Radio
from milac_hw.drivers.analyzers._sounder import Sounder
from milac_hw.drivers.link._link import Link
from milac_hw.drivers.link._locks import reserved
from milac_hw.drivers.link._site import Site, board_in, links_at

# The boards that a setup can have. A sweep may turn to a scheme or an architecture without some of them.
_USUAL_BOARDS = ("main", "stage_a", "stage_b")


class Lab(NamedTuple):
    """`tables` hold each role's driver and options."""

    setup: Setup | None
    design: Design
    tables: Mapping[str, Mapping[str, Any]]


Driver = str | Callable[[Site], Instrument]


def _kinds(boards: Iterable[str]) -> dict[str, type[Instrument]]:
    """The capability of each role that a bench of these boards can have."""
    kinds: dict[str, Any] = dict.fromkeys(boards := list(boards), Board)
    kinds |= {role: Source if role.endswith("source") else Receiver for role in SIGNAL_ROLES}
    kinds |= {"channel_emulator": ChannelEmulator} | {board_role("analyzer", name): NetworkAnalyzer for name in boards}
    return kinds | {board_role("switch", name): Switch for name in boards}


def _loaded(driver: Driver) -> tuple[Any, str]:
    if isinstance(driver, str):
        return load_entry_point("milac_hw.drivers", driver, "driver"), driver
    return driver, getattr(driver, "__name__", type(driver).__name__)


def _open(site: Site, kind: type[Instrument]) -> Instrument:
    given = site.tables[site.role].get("driver")
    if not isinstance(given, str) and not callable(given):
        raise InputError(f"instruments.{site.role}.driver is missing")
    driver, name = _loaded(given)
    wrong_kind = InputError(f"instruments.{site.role} needs a {kind.__name__}, which the driver {name} is not")
    if isinstance(driver, type) and not issubclass(driver, kind):
        raise wrong_kind
    if not isinstance(instrument := driver(site), kind):
        raise wrong_kind
    if isinstance(instrument, Board):
        watch_links(instrument, links_at(site))
    return instrument


def _reserve(lab: Lab, stack: contextlib.ExitStack) -> None:
    """All before the first is reached, so that a lab in use hears nothing from us."""
    for table in lab.tables.values():
        listed = table.get("address")
        for address in listed if isinstance(listed, list | tuple) else [listed]:
            if isinstance(address, str):
                stack.enter_context(reserved(address))


def _sounder(site: Site, seed: int) -> dict[str, Any]:
    if site.tables["sounder"].get("driver") != "sounder":
        raise InputError('instruments.sounder.driver must be "sounder"')
    if doubled := [role for role in SIGNAL_ROLES if role in site.tables]:
        raise InputError(f"instruments.sounder takes the place of instruments.{doubled[0]}; remove one of them")
    sounder = Sounder(site, seed)
    sounding = Sounding(sounder.shares_cables, sounder.remark, sounder.input_routes, sounder.raw_gains)
    return {**sounder.ends(), "sounder": sounding}


def _other_end(lab: Lab, role: str, radio: Radio) -> dict[str, Radio]:
    """A radio both sends and receives, so one table gives it two roles."""
    other = SIGNAL_ROLES[-1 - SIGNAL_ROLES.index(role)]
    if lab.tables.get(other, lab.tables[role]) != lab.tables[role]:
        raise InputError(f"the radio of instruments.{role} also serves as {other}; remove instruments.{other}")
    return {other: radio}


def _open_role(
    lab: Lab, role: str, links: dict[str, Link], stack: contextlib.ExitStack, opened: dict[str, Any], seed: int
) -> dict[str, Any]:
    design, kinds = lab.design, _kinds([*_USUAL_BOARDS, *lab.design.stages])
    if role not in (*kinds, "sounder"):
        raise InputError(f"unknown role instruments.{role}; {suggest(role, [*kinds, 'sounder'])}")
    stage, is_of_a_board = design.stages.get(board_in(role)), role not in (*SIGNAL_ROLES, "channel_emulator")
    channels = design.chains if role in ("uplink_receiver", "downlink_source", "sounder") else design.users
    model = stage.model if stage and is_of_a_board else None
    site = Site(lab.setup, role, model, channels, links, stack, opened, design=design, tables=lab.tables)
    if role == "sounder":
        return _sounder(site, seed)
    if (is_of_a_board and stage is None) or isinstance(opened.get(role), Radio):
        return {}
    instrument = _open(site, kinds[role])
    return {role: instrument} | (_other_end(lab, role, instrument) if isinstance(instrument, Radio) else {})


def open_roles(lab: Lab, stack: contextlib.ExitStack, seed: int = 1) -> tuple[dict[str, Any], dict[str, MilacError]]:
    """Every instrument that opens, and the error of each that does not. No output changes."""
    _reserve(lab, stack)
    links: dict[str, Link] = {}
    opened: dict[str, Any] = {}
    faults = {}
    # A switch may work through its board, and the sounder through both.
    for role in sorted(lab.tables, key=lambda role: (role == "sounder", role not in lab.design.stages)):
        try:
            opened |= _open_role(lab, role, links, stack, opened, seed)
        except MilacError as error:
            faults[role] = error
    return {role: opened[role] for role in (*lab.design.stages, *opened) if role in opened}, faults


@contextlib.contextmanager
def open_instruments(lab: Lab, seed: int) -> Iterator[Bench]:
    with contextlib.ExitStack() as stack:
        opened, faults = open_roles(lab, stack, seed)
        bench = attrs.evolve(assemble(opened, seed), options=lab.tables)
        if faults:
            with contextlib.suppress(MilacError):
                bench.safe()
            kind = InputError if any(isinstance(fault, InputError) for fault in faults.values()) else InstrumentError
            raise kind("\n".join(map(str, faults.values())))
        yield bench


def lab_of(setup: Setup) -> Lab:
    return Lab(setup, as_designed(setup, "open_bench"), setup.instruments)


def open_lab(setup: Setup, seed: int) -> contextlib.AbstractContextManager[Bench]:
    return open_instruments(lab_of(setup), seed)


def _usual_role(driver: Driver, design: Design) -> str:
    """That of the only kind of instrument that the driver can be."""
    if driver == "sounder":
        return "sounder"
    found, name = _loaded(driver)
    roles = [
        role
        for role, kind in _kinds(list(design.stages)[:1]).items()
        if isinstance(found, type) and issubclass(found, kind)
    ]
    if len(roles) != 1:
        raise InputError(
            f"say which role the driver {name} has, as role=; {suggest('', roles or _kinds(design.stages))}"
        )
    return roles[0]


def open_driver(
    driver: Driver,
    address: str | Sequence[str] | None,
    design: Design | Stage,
    *,
    role: str | None = None,
    through: Iterable[Instrument] = (),
    **options: Any,
) -> Any:
    """Open one instrument by its address. `Bench.of` puts several together.

    It stays open until it or its bench is closed, works in a with block, and is left safe when Python exits.

    Args:
        driver: Your own class, or a driver's name, such as "qdac2" or "pna". docs/instruments.md lists them.
        address: Its VISA address or serial port, or one for each unit. None if it works only through others.
        design: The design that it serves, or just the board.
        role: A stage's name for a board, "analyzer", "switch", "uplink_source", "uplink_receiver", "downlink_source",
            "downlink_receiver" or "channel_emulator". Another stage's analyzer is "stage_b_analyzer", and so on.
            By default it follows from the driver, and the board is "main".
        through: Open drivers that it works through or shares a connection with, such as the board whose pins drive a
            switch. The driver "sounder" takes the board, its analyzer and any switch, and stands for all four sources
            and receivers.
        options: The driver's options, as in docs/setup.md. A switch takes the `user_ports` of a sounder that it serves.

    Returns:
        The instrument: a `Board`, a `NetworkAnalyzer`, a `Source`, and so on.
    """
    known = design if isinstance(design, Design) else as_designed(design, "open_driver")
    role = role or _usual_role(driver, known)
    opened: dict[str, Any] = {}
    own: dict[str, Mapping[str, Any]] = {}
    if role == "switch" and "user_ports" in options:
        own["sounder"] = {"driver": "sounder", "user_ports": options.pop("user_ports")}
    own[role] = {"driver": driver, **({} if address is None else {"address": address}), **options}
    tables: dict[str, Mapping[str, Any]] = {}
    links: dict[str, Link] = {}
    for peer in through:
        opened, tables = opened | roles_of(lender(peer)), tables | dict(lender(peer).options)
        links |= {link.address: link for link in getattr(peer, "links", ())}
    if role == "sounder" and "switch" in tables:
        if "sounder" not in tables or options:
            raise InputError("a switch must know the users' ports, so open the switch with user_ports=, and not this")
        own = {role: tables[role]}
    tables |= own

    @contextlib.contextmanager
    def opening() -> Iterator[Bench]:
        with contextlib.ExitStack() as stack:
            with speaking_for(known):
                _reserve(lab := Lab(None, known, tables), stack)
                if not (found := _open_role(lab, role, links, stack, opened, 1)):
                    raise InputError(f"the design has no board for the role {role}; {suggest(role, known.stages)}")
            yield attrs.evolve(assemble(found, 1), options=own)

    bench = held_open(opening(), real=True)
    return lend(bench, next(iter(bench.instruments())))

"""The "visa" back end: a bench of the instruments that a setup lists."""

import contextlib
from collections.abc import Iterator
from typing import Any

from milac_hw._errors import InputError, InstrumentError, MilacError, suggest
from milac_hw._plugins import load_entry_point
from milac_hw.devices._bench import SIGNAL_ROLES, Bench, Sounding, board_role
from milac_hw.devices._board import Board
from milac_hw.devices._capabilities import ChannelEmulator, Instrument, NetworkAnalyzer, Receiver, Source, Switch
from milac_hw.drivers.analyzers._sounder import Sounder
from milac_hw.drivers.link._link import Link
from milac_hw.drivers.link._locks import reserved
from milac_hw.drivers.link._site import Site
from milac_hw.planning._boards import drawn_models
from milac_hw.setup._schema import BOARD_NAMES, Setup

# Each role's capability, and the board that it belongs to.
_ROLES: dict[str, tuple[type[Instrument], str | None]] = {
    **{name: (Board, name) for name in BOARD_NAMES},
    **{role: (Source if role.endswith("source") else Receiver, None) for role in SIGNAL_ROLES},
    "channel_emulator": (ChannelEmulator, None),
    **{board_role("analyzer", name): (NetworkAnalyzer, name) for name in BOARD_NAMES},
    **{board_role("switch", name): (Switch, name) for name in BOARD_NAMES},
}


def _open(site: Site, kind: type[Instrument]) -> Instrument:
    name = site.setup.instruments[site.role].get("driver")
    if not isinstance(name, str):
        raise InputError(f"instruments.{site.role}.driver is missing")
    driver = load_entry_point("milac_hw.drivers", name, "driver")
    wrong_kind = InputError(f"instruments.{site.role} needs a {kind.__name__}, which the driver {name} is not")
    if isinstance(driver, type) and not issubclass(driver, kind):
        raise wrong_kind
    if not isinstance(instrument := driver(site), kind):
        raise wrong_kind
    return instrument


def _reserve(setup: Setup, stack: contextlib.ExitStack) -> None:
    """All before the first is reached, so that a lab in use hears nothing from us."""
    for table in setup.instruments.values():
        listed = table.get("address")
        for address in listed if isinstance(listed, list | tuple) else [listed]:
            if isinstance(address, str):
                stack.enter_context(reserved(address))


def _sounder(site: Site, seed: int) -> dict[str, Any]:
    if site.setup.instruments["sounder"].get("driver") != "sounder":
        raise InputError('instruments.sounder.driver must be "sounder"')
    if doubled := [role for role in SIGNAL_ROLES if role in site.setup.instruments]:
        raise InputError(f"instruments.sounder takes the place of instruments.{doubled[0]}; remove one of them")
    sounder = Sounder(site, seed)
    return {**sounder.ends(), "sounder": Sounding(sounder.shares_cables, sounder.remark, sounder.input_routes)}


def open_roles(
    setup: Setup, stack: contextlib.ExitStack, seed: int = 1
) -> tuple[dict[str, Any], dict[str, MilacError]]:
    """Every instrument that opens, and the error of each that does not. No output changes."""
    models, system = drawn_models(setup), setup.system
    chains = system.rf_chains if models else system.antennas
    _reserve(setup, stack)
    links: dict[str, Link] = {}
    opened: dict[str, Any] = {}
    faults = {}
    # A switch may work through its board, and the sounder through both.
    for role in sorted(setup.instruments, key=lambda role: (role == "sounder", role not in BOARD_NAMES)):
        try:
            if role == "sounder":
                opened |= _sounder(Site(setup, role, models.get("main"), chains, links, stack, opened), seed)
                continue
            if role not in _ROLES:
                raise InputError(f"unknown role instruments.{role}; {suggest(role, [*_ROLES, 'sounder'])}")
            kind, board = _ROLES[role]
            if board is not None and board not in models:
                continue  # a sweep may turn to a scheme or an architecture without this board
            channels = chains if role in ("uplink_receiver", "downlink_source") else system.users
            site = Site(setup, role, models.get(board or ""), channels, links, stack, opened)
            opened[role] = _open(site, kind)
        except MilacError as error:
            faults[role] = error
    return opened, faults


def assemble(opened: dict[str, Any], seed: int) -> Bench:
    def by_board(kind: str) -> dict[str, Any]:
        return {name: opened[role] for name in BOARD_NAMES if (role := board_role(kind, name)) in opened}

    return Bench(
        seed,
        {name: opened[name] for name in BOARD_NAMES if name in opened},
        analyzers=by_board("analyzer"),
        switches=by_board("switch"),
        hardware=True,
        sounding=opened.get("sounder"),
        **{role: opened.get(role) for role in (*SIGNAL_ROLES, "channel_emulator")},
    )


@contextlib.contextmanager
def open_lab(setup: Setup, seed: int) -> Iterator[Bench]:
    with contextlib.ExitStack() as stack:
        opened, faults = open_roles(setup, stack, seed)
        bench = assemble(opened, seed)
        if faults:
            with contextlib.suppress(MilacError):
                bench.safe()
            kind = InputError if any(isinstance(fault, InputError) for fault in faults.values()) else InstrumentError
            raise kind("\n".join(map(str, faults.values())))
        yield bench

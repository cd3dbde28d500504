"""A board biased by off-the-shelf DACs. Its slots live in this process."""

import abc
import contextlib
import time
from collections.abc import Mapping

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InputError, InstrumentError
from milac_hw._keys import key
from milac_hw._parts import Pairs
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board, BoardInfo, empty_slot
from milac_hw.drivers.link._link import EarlierError, Link
from milac_hw.drivers.link._site import Linked, LinkOptions, Site, board_model, unit_addresses
from milac_hw.drivers.link._wire import voltage

_MOST_SETUPS = 8
_SLOTS = 4096
# A read-back may be off by its last digit, but by no more than this: "5" need not mean a digit of 1 V.
_COARSEST_DIGIT_V = 0.01


@attrs.frozen(kw_only=True)
class DacOptions(LinkOptions):
    """A board biased by DACs."""

    channels: Pairs | None = key(
        None,
        "Each cell's [unit, channel], with units counted from 1. If unset, the cells take the channels in order.",
        low=0,
    )
    gain: float = key(
        1.0,
        "The reverse bias for each volt from the DAC. Give the gain of any amplifier, and make it negative if "
        "the DAC feeds the anode.",
    )


@attrs.frozen
class DacUnit:
    """What one unit offers. `step_v` is the most by which its read-back may differ from a setting."""

    channels: range
    range_v: tuple[float, float]
    step_v: float
    error_query: str = "SYST:ERR?"
    expected: str = ""


def _cell_map(site: Site, options: DacOptions, unit: DacUnit, cells: int) -> list[tuple[int, int]]:
    units, name = len(unit_addresses(options)), f"instruments.{site.role}"
    offered = [(index, channel) for index in range(1, units + 1) for channel in unit.channels]
    if len(offered) < cells:
        raise InputError(f"{name} has {len(offered)} DAC channels for {cells} cells; list more units in its address")
    if options.channels is None:
        return offered[:cells]
    if len(options.channels) != cells or len(set(options.channels)) != cells:
        raise InputError(f"{name}.channels must list {cells} different [unit, channel] pairs, one for each cell")
    if unknown := set(options.channels) - set(offered):
        raise InputError(f"{name}.channels lists {list(min(unknown))}, which is no channel of its {units} units")
    return list(options.channels)


class DacBoard(Linked, Board):
    """Only the cells that changed are sent. A unit whose outputs are in doubt is set up again."""

    def __init__(self, site: Site, options: DacOptions, unit: DacUnit, extra_settling_s: float = 0) -> None:
        board, self.info = site.stage, BoardInfo.of(board_model(site), _SLOTS)
        if (volts := board_model(site).volts(np.arange((self.info.max_code or 0) + 1), board.bias_range_v)) is None:
            raise InputError(f"a DAC biases varactor or table cells, but board.cell is {board.model.cell!r}")
        if options.gain == 0:
            raise InputError(f"instruments.{site.role}.gain must not be 0")
        self._volts = volts / options.gain + 0.0
        if self._volts.min() < unit.range_v[0] or self._volts.max() > unit.range_v[1]:
            raise InputError(
                f"board.bias_v needs {self._volts.min():g} to {self._volts.max():g} V from instruments.{site.role}, "
                f"which gives {unit.range_v[0]:g} to {unit.range_v[1]:g} V; narrow it, or add an amplifier and its gain"
            )
        self._map = _cell_map(site, options, unit, len(self.info.topology.pairs))
        super().__init__(options, site.connect_all(options, expected=unit.expected, error_query=unit.error_query))
        self._step_v, self._settling_s = unit.step_v, board.settling_s + extra_settling_s
        self._slots: dict[int, Array] = {}
        self._active: int | None = None
        self._applied: Array | None = None
        self._set_up_at = 0

    @abc.abstractmethod
    def _stage(self, link: Link, volts: Mapping[int, float], afresh: bool) -> None:
        """Send one unit's new voltages by channel, and with `afresh` its settings too."""

    @abc.abstractmethod
    def _commit(self, link: Link) -> None:
        """Make one unit's staged voltages appear."""

    @abc.abstractmethod
    def _query(self, channel: int) -> str:
        """The query for a channel's present voltage."""

    def _apply(self, codes: Array) -> None:
        """A unit that restarts within a write gets its voltages again and reads back well, but its outputs are off."""
        for _ in range(_MOST_SETUPS):
            afresh, self._set_up_at = self._set_up_at != self.recoveries, self.recoveries
            self._send(codes, afresh=afresh)
            if self._set_up_at == self.recoveries:
                return
        self._applied = self._active = None
        raise InstrumentError(f"{self.links[0].name}: the link failed in each of {_MOST_SETUPS} settings of the bias")

    def _send(self, codes: Array, *, afresh: bool) -> None:
        """Every unit is tried, so that one that is down leaves no other biased."""
        before, self._applied, self._active = None if afresh else self._applied, None, None
        by_unit: dict[int, dict[int, float]] = {}
        for cell in range(len(codes)) if before is None else np.flatnonzero(codes != before).tolist():
            unit, channel = self._map[cell]
            by_unit.setdefault(unit, {})[channel] = float(self._volts[codes[cell]])
        staged, failures = [], []
        for unit, volts in by_unit.items():
            try:
                # An earlier query's error is logged. It must not fail the new voltages, which may be the safe state.
                with contextlib.suppress(EarlierError):
                    self.links[unit - 1].check_errors()
                self._stage(self.links[unit - 1], volts, before is None)
            except InstrumentError as error:
                failures.append(str(error))
                continue
            staged.append(self.links[unit - 1])
        for link in staged:
            try:
                self._commit(link)
            except InstrumentError as error:
                failures.append(str(error))
        if failures:
            raise InstrumentError("\n".join(failures))
        time.sleep(self._settling_s)
        self._applied = codes

    def _store(self, slot: int, configuration: Configuration) -> None:
        self._slots[slot] = np.array(configuration, np.int64)

    def _select(self, slot: int) -> None:
        if slot not in self._slots:
            raise empty_slot(slot)
        self._apply(self._slots[slot])
        self._active = slot

    def _read_volts(self, cell: int, *, twice: bool) -> tuple[float, float]:
        """The read-back, and how far it may be from the setting."""
        unit, channel = self._map[cell]
        volts, digit = self.links[unit - 1].query(self._query(channel), voltage, twice=twice)
        return volts, self._step_v + min(digit, _COARSEST_DIGIT_V)

    def _first_wrong_cell(self, codes: Array) -> tuple[str, bool] | None:
        """What is wrong, and whether the cell is at rest, as after a power cut."""
        for cell, wanted in enumerate(self._volts[codes]):
            for twice in (False, True):
                volts, slack = self._read_volts(cell, twice=twice)
                if abs(volts - wanted) <= slack:
                    break
            else:
                unit, channel = self._map[cell]
                wrong = f"{self.links[unit - 1].name}: the read-back {self._query(channel)} is {volts:g} V"
                return f"{wrong}, not {wanted:g} V", min(abs(volts), abs(volts - self._volts[0])) <= slack
        self._check_errors()
        return None

    def _check_errors(self) -> None:
        for link in self.links:
            link.check_errors()

    def active_slot(self) -> int | None:
        if self._applied is not None and (wrong := self._first_wrong_cell(self._applied)) is not None:
            self._applied = self._active = None
            if not wrong[1]:
                raise CaptureError(f"{wrong[0]}; check the channel's load and range, and the DAC's bits")
        return self._active

    def read_back(self) -> Configuration:
        volts, slack = np.array([self._read_volts(cell, twice=True) for cell in range(len(self._map))]).T
        self._check_errors()
        codes: Array = np.rint((volts - self._volts[0]) / (self._volts[1] - self._volts[0])).astype(np.int64)
        # A DAC that is coarser than the codes cannot tell neighbours apart.
        likely = np.zeros_like(codes) if self._applied is None else self._applied
        return np.where(np.abs(volts - self._volts[likely]) <= slack, likely, codes)

    def safe(self) -> None:
        zeros = np.zeros(len(self._map), np.int64)
        for last in (False, True):
            self._applied = None
            self._apply(zeros)
            if (wrong := self._first_wrong_cell(zeros)) is None:
                return
            if last:
                raise InstrumentError(f"{wrong[0]}, the safe bias")

    def reset(self) -> None:
        self._slots.clear()
        self.safe()

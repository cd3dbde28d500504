"""The board capability: slots of configurations, and an atomic switch between them."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding, Values
from milac_hw.boards._kind import BoardKind
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._values import Configuration
from milac_hw.devices._capabilities import Instrument


@attrs.frozen(eq=False)
class BoardInfo:
    """What a board accepts.

    Args:
        topology: Its ports and cells.
        slots: How many configurations it stores.
        max_code: The largest code of a cell. None if the board takes `CellValues`, to which the next three apply.
        range_s: The largest admittance of a cell, in siemens. None for no limit.
        lossless: Whether the cells must be lossless and reciprocal.
        stable_only: Whether a network that would be unstable is refused.
    """

    topology: Topology
    slots: int
    max_code: int | None = None
    range_s: float | None = None
    lossless: bool = False
    stable_only: bool = True

    @classmethod
    def of(cls, model: BoardKind, slots: int, range_s: float | None = None) -> "BoardInfo":
        """For a board that follows `model`, with this many `slots`, and with cell values up to `range_s` siemens."""
        return cls(model.topology, slots, model.encoding.max_code, range_s, model.encoding.lossless)

    @functools.cached_property
    def encoding(self) -> Encoding:
        """The form of the board's configurations, which also checks and stores them."""
        if self.max_code is None:
            return Values(self.topology, lossless=self.lossless, range_s=self.range_s, stable_only=self.stable_only)
        return Codes(self.topology, max_code=self.max_code)

    def safe_configuration(self) -> Configuration:
        """Every code at 0, which is the lowest bias, or every cell an open circuit."""
        return self.encoding.safe()

    def check_slot(self, slot: int) -> None:
        """Raise InputError unless `slot` is a whole number from 0 to slots − 1."""
        if not isinstance(slot, int | np.integer) or not 0 <= slot < self.slots:
            raise InputError(f"slot {slot} does not exist: the board has slots 0 to {self.slots - 1}")

    def check(self, configuration: Configuration) -> None:
        """Raise InputError unless the board may be sent this `configuration`."""
        self.encoding.check(configuration)


class Board(Instrument):
    """Stores configurations in slots, and applies one at a time.

    Storing never changes what is applied, even in the active slot. The public methods check
    their arguments before a back end's `_store` or `_select` is reached.

    Attributes:
        info: What it accepts.
        reads_back: Set it to False if the instrument cannot be asked for its outputs. `read_back` may then answer from
            memory, and the conformance verdict says that it is untested.

    Example:
        >>> with open_bench(load_setup("desk")) as bench:
        ...     board = bench.boards["main"]
        ...     board.store(3, np.full(21, 1000))
        ...     board.select(3)
        ...     board.active_slot(), int(board.read_back()[0])
        (3, 1000)
    """

    info: BoardInfo
    reads_back: bool = True
    _watched_links: Sequence[Any] = ()

    def store(self, slot: int, configuration: Configuration) -> None:
        """Keep a configuration in a slot, without applying it.

        Args:
            slot: From 0 to `info.slots` − 1.
            configuration: Integer codes, (cells,), in the order of `info.topology.pairs`, or else `CellValues`.
        """
        self.info.check_slot(slot)
        self.info.check(configuration)
        self._store(int(slot), self.info.encoding.snapshot(configuration))

    def select(self, slot: int) -> None:
        """Apply a `slot` to every cell at once, and return when they have settled. An empty slot raises InputError."""
        self.info.check_slot(slot)
        self._select(int(slot))

    @abc.abstractmethod
    def _store(self, slot: int, configuration: Configuration) -> None:
        """For a driver to write: keep a checked `configuration` in a `slot`, and change no cell."""

    @abc.abstractmethod
    def _select(self, slot: int) -> None:
        """For a driver to write: apply a `slot` and wait until it has settled. An empty one raises InputError."""

    @abc.abstractmethod
    def active_slot(self) -> int | None:
        """Ask the board which slot it applied last. None in the safe state, as after a power cut."""

    @abc.abstractmethod
    def read_back(self) -> Configuration:
        """Ask the board what it applies now."""

    @abc.abstractmethod
    def safe(self) -> None:
        """Apply `info.safe_configuration()`. The slots keep their contents."""

    @abc.abstractmethod
    def reset(self) -> None:
        """Go to the safe state, and empty every slot."""

    def bad_commands(self) -> Mapping[str, Callable[[], None]]:
        """For the conformance suite: harmless but wrong commands, by description, that firmware must refuse."""
        return {}


def empty_slot(slot: int) -> InputError:
    return InputError(f"slot {slot} is empty; store a configuration first")


def watch_links(board: Board, links: Sequence[Any]) -> None:
    object.__setattr__(board, "_watched_links", links)


def replies_to(board: Board) -> int | None:
    """How many replies its driver's links have had. None if it has no link of ours."""
    links = getattr(board, "_watched_links", ())
    return sum(link.replies for link in links) if links else None

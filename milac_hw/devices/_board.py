"""The board capability: slots of configurations, and an atomic switch between them."""

import abc
import functools
from collections.abc import Callable, Mapping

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
    """What a board accepts. `max_code` is None where it takes cell values, up to `range_s`."""

    topology: Topology
    slots: int
    max_code: int | None = None
    range_s: float | None = None
    lossless: bool = False
    stable_only: bool = True

    @classmethod
    def of(cls, model: BoardKind, slots: int, range_s: float | None = None) -> "BoardInfo":
        return cls(model.topology, slots, model.encoding.max_code, range_s, model.encoding.lossless)

    @functools.cached_property
    def encoding(self) -> Encoding:
        if self.max_code is None:
            return Values(self.topology, lossless=self.lossless, range_s=self.range_s, stable_only=self.stable_only)
        return Codes(self.topology, max_code=self.max_code)

    def safe_configuration(self) -> Configuration:
        """Every code at 0, which is the lowest bias, or every cell an open circuit."""
        return self.encoding.safe()

    def check_slot(self, slot: int) -> None:
        if not isinstance(slot, int | np.integer) or not 0 <= slot < self.slots:
            raise InputError(f"slot {slot} does not exist: the board has slots 0 to {self.slots - 1}")

    def check(self, configuration: Configuration) -> None:
        """Raise InputError unless the board may be sent this."""
        self.encoding.check(configuration)


class Board(Instrument):
    """Stores configurations in slots, and applies one at a time.

    Storing never changes what is applied, even in the active slot. The public methods check
    their arguments before a back end's `_store` or `_select` is reached.
    """

    info: BoardInfo

    def store(self, slot: int, configuration: Configuration) -> None:
        self.info.check_slot(slot)
        self.info.check(configuration)
        self._store(int(slot), self.info.encoding.snapshot(configuration))

    def select(self, slot: int) -> None:
        """Switch every cell at once, and return when they have settled. An empty slot is InputError."""
        self.info.check_slot(slot)
        self._select(int(slot))

    @abc.abstractmethod
    def _store(self, slot: int, configuration: Configuration) -> None: ...

    @abc.abstractmethod
    def _select(self, slot: int) -> None: ...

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

"""The base of every device that computes admittances and pushes them to boards."""

import abc
from collections.abc import Mapping
from typing import Any

from milac_hw._errors import CaptureError, InputError
from milac_hw.boards._fixed import is_fixed
from milac_hw.circuits._values import Configuration
from milac_hw.devices._bench import required
from milac_hw.devices._board import Board
from milac_hw.devices._loop import Planned


def check_slots(name: str, board: Board, needed: int) -> None:
    if needed > board.info.slots:
        raise InputError(
            f"board {name} has {board.info.slots} slots, and this setup needs at least {needed}; use more "
            "RF chains or a higher channel.rank_floor, which take fewer frames"
        )


class Milac(abc.ABC):
    """The base of the devices that compute configurations and send them to boards.

    Args:
        plan: A `Plan` or a `Loop`, which gives the subspace and the boards' models.
        boards: Each `Board` by its name, as in `Bench.boards`.

    Attributes:
        sent: The latest configuration of each (board, slot).
        advice: What would help with each fixed target that was out of reach.
    """

    def __init__(self, plan: Planned, boards: Mapping[str, Board]) -> None:
        self.plan: Any = plan
        self._loop = plan.loop
        self.sent: dict[tuple[str, int], Configuration] = {}
        self.advice: list[str] = []
        self._boards, self._fixed = boards, {name for name, model in self._loop.models.items() if is_fixed(model)}
        self._selected: dict[str, int] = {}

    @abc.abstractmethod
    def prepare(self) -> None:
        """Upload what stays the same from block to block."""

    def verify(self) -> None:
        """Raise CaptureError if a board no longer applies what was selected, as after a reboot."""
        for name, slot in self._selected.items():
            if (active := self._boards[name].active_slot()) != slot:
                state = "its safe state" if active is None else f"slot {active}"
                raise CaptureError(f"board {name} was in {state} during a capture, not in slot {slot}")

    def reapply(self) -> None:
        """Select each board's last slot again, as is needed after `verify` fails."""
        for name, slot in self._selected.items():
            self._boards[name].select(slot)

    def _store(self, name: str, slot: int, configuration: Configuration) -> None:
        if name not in self._fixed:
            check_slots(name, board := required(self._boards.get(name), name), slot + 1)
            board.store(slot, configuration)
        self.sent[name, slot] = configuration

    def _select(self, name: str, slot: int) -> None:
        if name not in self._fixed:
            self._boards[name].select(slot)
            self._selected[name] = slot

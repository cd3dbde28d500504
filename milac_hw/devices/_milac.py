"""The base of every device that computes admittances and pushes them to boards."""

import abc
from collections.abc import Mapping

import attrs

from milac_hw._errors import CaptureError, InputError
from milac_hw.devices._bench import required
from milac_hw.devices._board import Board
from milac_hw.maths._arrays import Array
from milac_hw.maths._model import Configuration
from milac_hw.maths._network import Load
from milac_hw.maths._synthesis import REACHED_LOSS_DB, Synthesis, synthesise
from milac_hw.setup._plan import Plan

# The loop uses the realised matrices, so an error below this costs under 0.25 dB of array gain.
_HARMLESS_ERROR_DB = -12.5


class Milac(abc.ABC):
    """Knows its boards only as `Board` capabilities, and their models only from the plan.

    `sent` holds the latest configuration of each (board, slot), and `advice` what synthesis
    said of fixed targets that were out of reach.
    """

    def __init__(self, plan: Plan, boards: Mapping[str, Board]) -> None:
        self.plan = plan
        self.sent: dict[tuple[str, int], Configuration] = {}
        self.advice: list[str] = []
        self._boards = boards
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
        for name, slot in self._selected.items():
            self._boards[name].select(slot)

    def _store(self, name: str, slot: int, configuration: Configuration) -> None:
        board = required(self._boards.get(name), name)
        if slot >= board.info.slots:
            raise InputError(f"board {name} has {board.info.slots} slots, and this setup needs at least {slot + 1}")
        board.store(slot, configuration)
        self.sent[name, slot] = configuration

    def _select(self, name: str, slot: int) -> None:
        self._boards[name].select(slot)
        self._selected[name] = slot

    def _synthesise(self, name: str, target: Array, load: Load, mixing: str, *, thorough: bool) -> Synthesis:
        model, weight = self.plan.models[name], self.plan.setup.board.loss_weight
        result = synthesise(target, model, mixing=mixing, load=load, loss_weight=weight, thorough=thorough)
        harmless = result.error_db < _HARMLESS_ERROR_DB and result.insertion_loss_db < REACHED_LOSS_DB
        return attrs.evolve(result, advice=None) if harmless else result

"""A state machine over a board's operations, against a reference model of its slots."""

import attrs
from hypothesis import strategies as st

from milac_hw._errors import InputError
from milac_hw.circuits._values import Configuration
from milac_hw.conformance._boards import expect_state
from milac_hw.conformance._readings import Eye, eye_on
from milac_hw.conformance._trial import Trial, describe, expect_refusal
from milac_hw.conformance.strategies import configurations, slots
from milac_hw.devices._board import Board

_MOST_STEPS = 24


@attrs.frozen(eq=False)
class _Step:
    operation: str
    slot: int | None = None
    configuration: Configuration | None = None

    def __str__(self) -> str:
        return f"{self.operation}({', '.join(describe(a) for a in (self.slot, self.configuration) if a is not None)})"


class _Reference:
    """What the board must be in, after each step that both take."""

    def __init__(self, board: Board, eye: Eye | None) -> None:
        self._board, self._eye = board, eye
        self._slots: dict[int, Configuration] = {}
        self._active: int | None = None
        self._applied = board.info.safe_configuration()
        board.reset()

    def take(self, step: _Step) -> None:
        board = self._board
        match step:
            case _Step("upload", int(slot), configuration) if configuration is not None:
                board.store(slot, configuration)
                self._slots[slot] = configuration
            case _Step("switch", int(slot)) if slot in self._slots:
                board.select(slot)
                self._active, self._applied = slot, self._slots[slot]
            case _Step("switch", int(slot)):
                expect_refusal("selecting an empty slot", lambda: board.select(slot), InputError)
            case _Step("capture") if self._eye is not None:
                self._eye.expect("a capture does not show the applied configuration", self._applied)
            case _Step("reconnect"):
                board.reconnect()
            case _Step("safe" | "reset"):
                getattr(board, step.operation)()
                self._active, self._applied = None, board.info.safe_configuration()
                if step.operation == "reset":
                    self._slots.clear()
        expect_state(board, f"after {step.operation}", self._active, self._applied)


def state_machine(trial: Trial, name: str) -> None:
    board, eye = trial.bench.boards[name], eye_on(trial, name)
    operations = st.sampled_from(
        ["capture"] * 3 + ["switch", "upload"] * 4 + ["safe", "reset", "reconnect", "reconnect"]
    )

    @st.composite
    def step(draw: st.DrawFn) -> _Step:
        operation = draw(operations)
        slot = draw(slots(board.info)) if operation in ("upload", "switch") else None
        return _Step(operation, slot, draw(configurations(board.info)) if operation == "upload" else None)

    def check(steps: list[_Step]) -> None:
        reference = _Reference(board, eye)
        for one in steps:
            reference.take(one)

    # Hypothesis's own lists are short, and faults of state need long ones.
    lengths = st.integers(1, _MOST_STEPS)
    trial.for_all(check, steps=lengths.flatmap(lambda length: st.lists(step(), min_size=length, max_size=length)))

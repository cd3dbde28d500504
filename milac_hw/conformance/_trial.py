"""One requirement on one bench: its examples, its share of the time, and how it fails."""

import contextlib
import time
from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import hypothesis
import numpy as np
from hypothesis import strategies as st

from milac_hw._errors import MilacError
from milac_hw.boards._stage import USUAL_ACCURACY_DB
from milac_hw.circuits._values import CellValues
from milac_hw.control._plan import Plan
from milac_hw.devices._bench import Bench

T = TypeVar("T")
# The chance that one comparison fails through Gaussian noise alone. A run has fewer than a thousand.
FALSE_ALARM = 1e-9
_FEWEST_EXAMPLES = 3
_SHOWN_CELLS = 6


class BreachError(Exception):
    """The bench broke the contract. `case` is the smallest example that showed it."""

    def __init__(self, what: str, expected: object = None, actual: object = None) -> None:
        super().__init__(what)
        self.expected, self.actual = (None if value is None else describe(value) for value in (expected, actual))
        self.case: str | None = None


class LackError(Exception):
    """The bench lacks what the requirement needs."""


def need(instrument: T | None, what: str) -> T:
    if instrument is None:
        raise LackError(f"this bench has no {what}")
    return instrument


def describe(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} = {describe(item)}" for name, item in value.items())
    if isinstance(value, list):
        return "[" + "; ".join(map(describe, value)) + "]"
    if isinstance(value, CellValues) or (isinstance(value, np.ndarray) and value.dtype.kind == "i"):
        cells = value.matrix() if isinstance(value, CellValues) else value
        places = np.argwhere(cells)
        shown = [f"cell {','.join(map(str, place + 1))}: {cells[tuple(place)]:.7g}" for place in places[:_SHOWN_CELLS]]
        return "{" + ", ".join([*shown, f"{len(places)} set in all" if len(places) > len(shown) else "others 0"]) + "}"
    if isinstance(value, np.ndarray):
        return " ".join(np.array2string(value, precision=3, threshold=16, separator=", ").split())
    return f"{value:.6g}" if isinstance(value, float | complex) else str(value)


def expect(what: str, expected: object, actual: object) -> None:
    if expected != actual:
        raise BreachError(what, str(expected), str(actual))


def expect_refusal(what: str, action: Callable[[], object], kind: type[MilacError]) -> None:
    try:
        action()
    except kind:
        return
    raise BreachError(f"{what} was not refused", kind.__name__, "no error")


def noise_bound(count: int, lower: bool = False) -> float:
    """What the energy of `count` unit complex Gaussians passes with the chance `FALSE_ALARM`."""
    from scipy.special import gammainccinv, gammaincinv

    return float((gammaincinv if lower else gammainccinv)(count, FALSE_ALARM))


@attrs.define(eq=False)
class Trial:
    """`examples` counts those that ran. Once `budget_s` is spent, only the fewest are.

    `remark` is what a check that passes has measured, and `untested` why it could not see a read-back.
    All readings are taken at `offset_hz` from the carrier.
    """

    plan: Plan
    bench: Bench
    seed: int
    most_examples: int
    budget_s: float
    examples: int = 0
    remark: str | None = None
    untested: str | None = None
    offset_hz: float = 0.0
    _start: float = attrs.field(factory=time.monotonic)

    @property
    def accuracy_db(self) -> float:
        """The accuracy that the boards' models must have."""
        stated = [own.model_accuracy_db for own in self.plan.design.stages.values()]
        return min(stated or [self.plan.setup.board.model_accuracy_db if self.plan.setup else USUAL_ACCURACY_DB])

    @property
    def tolerance(self) -> float:
        """The error that the model may have, as a ratio of amplitudes."""
        return float(10 ** (-self.accuracy_db / 20))

    @property
    def frequency_hz(self) -> float:
        return self.plan.design.frequency_hz + self.offset_hz

    def out_of_time(self, done: int) -> bool:
        return done >= _FEWEST_EXAMPLES and time.monotonic() > self._start + self.budget_s

    def for_all(self, check: Callable[..., None], **strategies: st.SearchStrategy[Any]) -> None:
        """Raise the BreachError of the smallest failing example. Shrinking has a budget of its own."""
        breaches: list[BreachError] = []
        first, stop_shrinking = self.examples, 0.0

        @hypothesis.seed(self.seed)
        @hypothesis.settings(
            max_examples=self.most_examples,
            deadline=None,
            database=None,
            derandomize=False,
            phases=(hypothesis.Phase.generate, hypothesis.Phase.shrink),
            suppress_health_check=list(hypothesis.HealthCheck),
            report_multiple_bugs=False,
            verbosity=hypothesis.Verbosity.quiet,
        )
        @hypothesis.given(st.tuples(*strategies.values()))
        def run(values: tuple[Any, ...]) -> None:
            nonlocal stop_shrinking
            if time.monotonic() > stop_shrinking if breaches else self.out_of_time(self.examples - first):
                raise _OutOfTime
            self.examples += 1
            try:
                check(*values)
            except (BreachError, MilacError) as error:
                breaches.append(error if isinstance(error, BreachError) else BreachError(str(error)))
                breaches[-1].case = describe(dict(zip(strategies, values, strict=True)))
                stop_shrinking = stop_shrinking or time.monotonic() + max(self.budget_s, 1)
                raise BreachError("") from None

        # Noise can make a borderline failure pass when it is repeated. It was still a failure.
        with contextlib.suppress(BreachError, _OutOfTime, hypothesis.errors.Flaky):
            run()
        if breaches:
            raise breaches[-1]


class _OutOfTime(BaseException):
    """Not an Exception, so that Hypothesis stops instead of shrinking it."""

"""Running the requirements on a bench."""

import time
from collections.abc import Callable, Iterable

import attrs

from milac_hw._errors import InputError, MilacError, suggest
from milac_hw.conformance._requirements import REQUIREMENTS, Requirement
from milac_hw.conformance._trial import BreachError, LackError, Trial, need
from milac_hw.devices._bench import Bench, check_identity
from milac_hw.planning._boards import drawn_models
from milac_hw.planning._plan import make_plan
from milac_hw.setup._schema import Setup

DEFAULT_BUDGET_S = 60.0
DEFAULT_EXAMPLES = 12


@attrs.frozen
class Result:
    """One requirement on one subject: a board, a direction, or "bench".

    `outcome` is "passed", "failed" or "skipped", and `message` says why, or what was measured.
    A failure has its
    `expected` and `actual` values and its smallest `case`, where it has any.
    """

    requirement: str
    subject: str
    text: str
    outcome: str
    examples: int
    seconds: float
    message: str | None = None
    expected: str | None = None
    actual: str | None = None
    case: str | None = None

    def explain(self) -> str:
        """The message and the values, a line each."""
        parts = {"expected": self.expected, "actual": self.actual, "case": self.case}
        return "\n".join([self.message or self.outcome, *(f"{name}: {text}" for name, text in parts.items() if text)])


def subjects(setup: Setup, only: Iterable[str] = ()) -> list[tuple[Requirement, str]]:
    numbers, wanted = [requirement.number for requirement in REQUIREMENTS], [number.upper() for number in only]
    for number in wanted:
        if number not in numbers:
            raise InputError(f"there is no requirement {number}; {suggest(number, numbers)}")
    scopes = {"bench": ["bench"], "board": list(drawn_models(setup)) or ["main"], "direction": ["uplink", "downlink"]}
    return [(r, subject) for r in REQUIREMENTS if r.number in (wanted or numbers) for subject in scopes[r.scope]]


def run_trial(trial: Trial, requirement: Requirement, subject: str) -> Result:
    bench, start = trial.bench, time.monotonic()
    details: dict[str, str | None]
    try:
        if requirement.scope == "board":
            need(bench.boards.get(subject), f"board {subject}")
        elif requirement.number != "I1":
            for name in trial.plan.models:
                need(bench.boards.get(name), f"board {name}")
        if bench.channel_emulator is not None:
            bench.channel_emulator.set_block(0)
        requirement.check(trial, subject)
        outcome, details = "passed", {"message": trial.remark}
    except LackError as error:
        outcome, details = "skipped", {"message": str(error)}
    except (BreachError, MilacError) as error:
        outcome, details = "failed", {"message": str(error), **(vars(error) if isinstance(error, BreachError) else {})}
    finally:
        bench.safe()
    return Result(
        requirement.number, subject, requirement.text, outcome, trial.examples, time.monotonic() - start, **details
    )


def conform(
    setup: Setup,
    bench: Bench,
    *,
    seed: int = 1,
    budget_s: float = DEFAULT_BUDGET_S,
    examples: int = DEFAULT_EXAMPLES,
    only: Iterable[str] = (),
    progress: Callable[[int, int], None] | None = None,
) -> list[Result]:
    """Try each requirement, or `only` those numbers, on up to `examples` examples that `seed` chooses.

    The requirements share `budget_s`. Each still gets three examples, and a failure gets as long
    again to shrink. The boards' slots are overwritten.
    """
    if examples < 1 or not budget_s > 0:
        raise InputError("the examples and the time budget must be above 0")
    plan, work, results = make_plan(setup, bench.seed), subjects(setup, only), []
    for name in bench.boards:
        check_identity(plan, bench, name)
    end = time.monotonic() + budget_s
    for done, (requirement, subject) in enumerate(work):
        # Many requirements take far less than an even share, so each may take three.
        share = max(end - time.monotonic(), 0) * min(1, 3 / (len(work) - done + 2))
        results.append(run_trial(Trial(plan, bench, seed, examples, share), requirement, subject))
        if progress is not None:
            progress(done + 1, len(work))
    return results

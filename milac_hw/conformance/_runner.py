"""Running the requirements on a bench."""

import time
from collections.abc import Callable, Iterable

import attrs

from milac_hw._errors import InputError, MilacError, suggest
from milac_hw.boards._fixed import is_fixed
from milac_hw.boards._front_end import TRAINING_BOARD
from milac_hw.boards._stage import Stage
from milac_hw.calibration._radios import calibrate_radio
from milac_hw.conformance._requirements import REQUIREMENTS, Requirement
from milac_hw.conformance._trial import BreachError, LackError, Trial, need
from milac_hw.control._adapters import as_designed, recipe_of
from milac_hw.control._design import Design, in_its_words
from milac_hw.control._fitness import check_identity
from milac_hw.control._plan import plan_from
from milac_hw.devices._bench import Bench, base_radio
from milac_hw.setup._schema import Setup

DEFAULT_BUDGET_S = 60.0
DEFAULT_EXAMPLES = 12

# These compare the chains with each other, so a radio's are calibrated first.
_OF_BOTH_ENDS = ("S5", "S6", "S8")


@attrs.frozen
class Result:
    """The outcome of one requirement on one subject.

    Attributes:
        requirement: Its number, such as "B7".
        subject: A board's name, "uplink", "downlink" or "bench".
        text: What it requires.
        outcome: "passed", "failed" or "skipped".
        examples: How many examples were tried.
        seconds: How long that took.
        message: Why it failed or was skipped, or what was measured.
        expected, actual, case: A failure's two values and its smallest example, where it has them.
        untested: Why the source of a read-back was not tested, although the rest of its requirement was.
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
    untested: str | None = None

    def explain(self) -> str:
        """The message and the values, a line each."""
        parts = {"expected": self.expected, "actual": self.actual, "case": self.case}
        return "\n".join([self.message or self.outcome, *(f"{name}: {text}" for name, text in parts.items() if text)])


def subjects(design: Design, only: Iterable[str] = (), *, has_radio: bool = False) -> list[tuple[Requirement, str]]:
    numbers, wanted = [requirement.number for requirement in REQUIREMENTS], [number.upper() for number in only]
    for number in wanted:
        if number not in numbers:
            raise InputError(f"there is no requirement {number}; {suggest(number, numbers)}")
    boards = [name for name, model in design.models.items() if not is_fixed(model)]
    scopes = {"bench": ["bench"], "board": boards or [TRAINING_BOARD], "direction": ["uplink", "downlink"]}
    wanted = wanted or [
        r.number
        for r in REQUIREMENTS
        if (design.subcarriers > 1 or not r.needs_band) and (has_radio or not r.needs_radio)
    ]
    return [(r, subject) for r in REQUIREMENTS if r.number in wanted for subject in scopes[r.scope]]


def run_trial(trial: Trial, requirement: Requirement, subject: str, *, strict: bool = False) -> Result:
    bench, start = trial.bench, time.monotonic()
    details: dict[str, str | None]
    try:
        if requirement.scope == "board":
            need(bench.boards.get(subject), f"board {subject}")
        elif requirement.number != "I1":
            for name in (name for name, model in trial.plan.models.items() if not is_fixed(model)):
                need(bench.boards.get(name), f"board {name}")
        if bench.channel_emulator is not None:
            bench.channel_emulator.set_block(0)
        if requirement.number in _OF_BOTH_ENDS and (radio := base_radio(bench)) is not None and trial.plan.models:
            calibrate_radio(trial.plan, bench, radio)
        requirement.check(trial, subject)
        outcome, details = "passed", {"message": trial.remark, "untested": trial.untested}
    except LackError as error:
        outcome, details = (
            "failed" if strict else "skipped",
            {"message": "it could not be tested: " * strict + str(error)},
        )
    except (BreachError, MilacError) as error:
        outcome, details = "failed", {"message": str(error), **(vars(error) if isinstance(error, BreachError) else {})}
    finally:
        bench.safe()
    if message := details["message"]:
        details["message"] = in_its_words(trial.plan.design, message)
    return Result(
        requirement.number, subject, requirement.text, outcome, trial.examples, time.monotonic() - start, **details
    )


def conform(
    setup: Setup | Design | Stage,
    bench: Bench,
    *,
    seed: int = 1,
    budget_s: float = DEFAULT_BUDGET_S,
    examples: int = DEFAULT_EXAMPLES,
    only: Iterable[str] = (),
    progress: Callable[[int, int], None] | None = None,
    strict: bool = False,
) -> list[Result]:
    """Test whether a bench keeps the contract of its capabilities. The boards' slots are overwritten.

    Args:
        setup: What the bench should be: a design, a setup, or just its board.
        bench: The instruments.
        seed: Chooses the examples.
        budget_s: The time that the requirements share, in s. Each still gets three examples, and a failure gets as long
            again to find its smallest example.
        examples: The most examples for each requirement.
        only: The numbers of the requirements to try, such as ["B7"]. By default all are tried that apply.
        progress: Called after each result with the number that are done, and the total.
        strict: Whether a requirement that cannot be tested on this bench fails, instead of being skipped.

    Returns:
        A result for each requirement on each of its subjects. `Verdict` says what they add up to.
    """
    if examples < 1 or not budget_s > 0:
        raise InputError("the examples and the time budget must be above 0")
    known = setup if isinstance(setup, Setup | Design) else as_designed(setup, "conform")
    plan = plan_from(recipe_of(known, bench.seed, "conform", bench.scene), bench.seed)
    work, results = subjects(plan.design, only, has_radio=base_radio(bench) is not None), []
    for name in bench.boards.keys() & plan.models.keys():
        check_identity(plan.design, plan.calibration, bench, name)
    end = time.monotonic() + budget_s
    for done, (requirement, subject) in enumerate(work):
        # Many requirements take far less than an even share, so each may take three.
        share = max(end - time.monotonic(), 0) * min(1, 3 / (len(work) - done + 2))
        results.append(run_trial(Trial(plan, bench, seed, examples, share), requirement, subject, strict=strict))
        if progress is not None:
            progress(done + 1, len(work))
    return results

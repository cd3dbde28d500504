"""What a conformance run has shown, and what it leaves unknown."""

import collections
from collections.abc import Iterable

from milac_hw._display import View, shown
from milac_hw.conformance._requirements import REQUIREMENTS
from milac_hw.conformance._runner import Result

_RESPONSE = "B7"
# By a requirement's number, or else by its letter.
_UNKNOWN = {
    "I": "whether the instruments keep their identity",
    "B": "whether the board keeps its slots and its safe state",
    "B3": "whether the cells have settled when select() returns",
    **dict.fromkeys(("B7", "B8", "B12"), "whether each cell gets what the driver sends"),
    **dict.fromkeys(("B9", "B10"), "whether the board's measured S is physically possible"),
    "A": "whether an analyzer's sweeps are new, and of the right ports and frequencies",
    "S": "whether bursts arrive whole, in phase and on the right channels",
    "R": "whether a radio keeps its gain and its phase, and falls silent",
    "C": "whether each block gets its own channel",
    "L": "whether the whole loop agrees with theory",
}


@shown
class Verdict:
    """What the results of `conform` add up to. Print it.

    Args:
        results: What `conform` returned.

    Attributes:
        passed, failed, skipped: How many results had each outcome.
        ok: Whether some passed and none failed. That alone does not show that a driver works.
        complete: Whether it is `ok`, and nothing is `unknown`.
        unknown: A sentence for each thing that was not tested.
        text: The verdict in words.

    Example:
        >>> design = Design(TunableBoard(2, 4), (channel := OneRing(antennas=4, users=2)).statistics)
        >>> Verdict(conform(design, Twin(design, channel), only=["B1"], examples=1)).complete
        False
    """

    def __init__(self, results: Iterable[Result]) -> None:
        results = list(results)
        counts = collections.Counter(own.outcome for own in results)
        self.passed, self.failed, self.skipped = (counts[own] for own in ("passed", "failed", "skipped"))
        self.ok, tried = self.passed > 0 and not self.failed, {own.requirement for own in results}
        skipped, gaps = {own.requirement for own in results if own.outcome == "skipped"}, collections.defaultdict(list)
        for own in REQUIREMENTS:
            if own.number in skipped or not (own.number in tried or own.needs_band or own.needs_radio):
                gaps[_UNKNOWN.get(own.number, _UNKNOWN[own.number[0]])].append(own.number)
        self.unknown = (
            *(f"{what} ({', '.join(numbers)})" for what, numbers in gaps.items()),
            *(
                f"whether board {own.subject} reads back its true outputs, since {own.untested} ({own.requirement})"
                for own in results
                if own.untested
            ),
        )
        self.complete = self.ok and not self.unknown
        if self.failed:
            self.text = "The bench does not conform."
        elif _RESPONSE in skipped or _RESPONSE not in tried:
            self.text = (
                "Incomplete. A board's response was never measured, so this is no pass for its driver. "
                f"{_RESPONSE} measures it, with an analyzer, or with a mock that drives the virtual lab's wiring."
            )
        else:
            self.text = "The bench conforms." if self.complete else "What was tested conforms, but not all was tested."

    def _view(self) -> View:
        return View(verdict_lines(self))


def verdict_lines(verdict: Verdict) -> list[tuple[str, str]]:
    unknown = [("" if place else "Untested", own) for place, own in enumerate(verdict.unknown)]
    counts = f"{verdict.passed} passed, {verdict.failed} failed, {verdict.skipped} skipped."
    return [("Results", counts), *unknown, ("Verdict", verdict.text)]

"""What is known about a result beside its numbers."""

import logging
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from typing import NamedTuple

ADVICE, OUTSIDE, ASSUMPTION = "advice", "outside", "assumption"
_noticed: ContextVar["list[Remark] | None"] = ContextVar("noticed", default=None)


class Remark(NamedTuple):
    """One thing that a result must be read with. It stays with the result in every table, plot and file.

    Attributes:
        code: Its name, such as "distortion", which stays the same from release to release.
        text: What is the matter, and what would help.
        kind: "outside" if the result lies outside the model's range, and a real system would give another.
            "assumption" for what the model always takes for granted. "advice" for all else.
        points: In a study, the places in `rows` of the points that it concerns. The text is that of the first.
    """

    code: str
    text: str
    kind: str = ADVICE
    points: tuple[int, ...] = ()

    def __str__(self) -> str:
        return self.text


class Noticing:
    """Within it, whatever is announced is also added to `remarks`."""

    def __init__(self, remarks: list[Remark]) -> None:
        self._remarks = remarks

    def __enter__(self) -> None:
        self._token = _noticed.set(self._remarks)

    def __exit__(self, *_: object) -> None:
        _noticed.reset(self._token)


def notice(remark: Remark) -> None:
    if (remarks := _noticed.get()) is not None and remark not in remarks:
        remarks.append(remark)


def announce(log: logging.Logger, code: str, text: str) -> None:
    """For what a user should hear at once, and not only with the result."""
    log.warning("%s", text)
    notice(Remark(code, text))


def coded(code: str, texts: Iterable[str | None]) -> list[Remark]:
    return [Remark(code, text) for text in texts if text]


def unpacked(stored: Iterable[Sequence[str]]) -> list[Remark]:
    """From what JSON made of them."""
    return [Remark(str(code), str(text), str(kind)) for code, text, kind, *_ in stored]


def advice_in(remarks: Iterable[Remark]) -> list[str]:
    return [own.text for own in remarks if own.kind != ASSUMPTION]


def remark_lines(remarks: Iterable[Remark]) -> list[tuple[str, str]]:
    """The assumptions come first, so that what is wrong stands last."""
    ordered = sorted(remarks, key=lambda own: own.kind != ASSUMPTION)
    return [("Assumed" if own.kind == ASSUMPTION else "Advice", own.text) for own in ordered]

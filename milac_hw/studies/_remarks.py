"""A study's remarks: each is said once, with the points that it concerns."""

import re
from collections.abc import Sequence

from milac_hw._remarks import ADVICE, ASSUMPTION, OUTSIDE, Remark

_MOST_NAMED = 6
# These have one text for each key or file, whose figures do not change from point to point.
_BY_TEXT = ("unused-key", "overridden-key", "channel-file", "port-order", "lossless-cell")


def gathered(of_points: Sequence[Sequence[Remark]]) -> tuple[Remark, ...]:
    found: dict[tuple[str, str, str], Remark] = {}
    for place, remarks in enumerate(of_points):
        for own in remarks:
            known = found.setdefault(same := (own.code, own.kind, own.text * (own.code in _BY_TEXT)), own)
            found[same] = known._replace(points=tuple(dict.fromkeys([*known.points, place])))
    return tuple(found.values())


def _where(remark: Remark, names: Sequence[str], everywhere: str) -> str:
    own = list(dict.fromkeys(names[place] for place in remark.points))
    if len(remark.points) == len(names):
        return everywhere
    return "; ".join(own[:_MOST_NAMED]) + f"; and {len(own) - _MOST_NAMED} more" * (len(own) > _MOST_NAMED)


def remark_notes(remarks: Sequence[Remark], names: Sequence[str], everywhere: str, mark: str) -> list[str]:
    """`names` stand for the rows. What is `everywhere` has no list, and what is outside the model has a `mark`."""
    titles = {ASSUMPTION: "Assumed", ADVICE: "Advice", OUTSIDE: f"{mark} Outside the model"}
    notes = []
    for own in sorted(remarks, key=lambda own: list(titles).index(own.kind)):
        varies = len(own.points) > 1 and own.code not in _BY_TEXT and re.search(r"\d", own.text)
        first = f" The figures are for {names[own.points[0]]}." if varies else ""
        notes.append(f"{titles[own.kind]} ({_where(own, names, everywhere)}): {own.text}.{first}")
    return notes

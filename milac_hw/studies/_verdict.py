"""What a comparison measures, and its verdict in words."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from milac_hw._arrays import Array
from milac_hw.studies._means import interval

Row: TypeAlias = dict[str, Any]


class Measure(NamedTuple):
    """It is read from the design for this `power`. `sense` is 1 where more is better, and 0 where that is not known.

    `distortion` names the column that tells whether the board would distort, and so spoil this result.
    """

    label: str
    column: str
    power: str
    sense: int
    scale: float = 1.0
    distortion: str = ""

    def distorts(self, row: Row) -> bool:
        return bool(row.get(self.distortion))

    def marks(self, row: Row) -> str:
        """A star for distortion, and a dagger for any other reason why a rate is outside the model's range."""
        is_a_rate = self.column.startswith(("effective_sum_rate", "bits_per_joule"))
        return "*" * self.distorts(row) + "†" * (is_a_rate and bool(row.get("otherwise_outside")))

    def text(self, row: Row) -> str:
        if not isinstance(value := row.get(self.column), float) and not (self.sense and isinstance(value, int)):
            return "-" if value is None else value if isinstance(value, str) else f"{value:,}"
        width = row.get(f"{self.column}_ci") if self.column != "latency_s" else None
        form = "z.2f" if self.sense else ".3g"
        spread = "" if width is None else f" ± {width * self.scale:{form}}"
        return f"{value * self.scale:{form}}{spread}" + self.marks(row)


_RADIATED = Measure("rate, radiated (bit/s/Hz)", "effective_sum_rate", "radiated", 1)
_DRIVE = Measure("rate, input (bit/s/Hz)", "effective_sum_rate", "drive", 1, 1, "distorts")
_EFFICIENCIES = {
    "amplifiers before it, at equal radiated power": Measure(
        "Mbit/J, radiated", "bits_per_joule", "radiated", 1, 1e-6, "distorts"
    ),
    "amplifiers before it, at equal input power": Measure(
        "Mbit/J, input", "bits_per_joule", "drive", 1, 1e-6, "distorts"
    ),
    "amplifiers behind it": Measure("Mbit/J, behind", "bits_per_joule_behind", "radiated", 1, 1e-6, "distorts_behind"),
}
_BY_RADIATED, _BY_DRIVE, _BEHIND = _EFFICIENCIES.values()
MEASURES = (
    Measure("NMSE (dB)", "nmse_db", "radiated", -1),
    _RADIATED,
    _DRIVE,
    Measure("power, radiated (W)", "power_w", "radiated", -1),
    _BY_RADIATED,
    _BY_DRIVE,
    Measure("host (ms)", "host_s", "radiated", -1, 1e3),
    Measure("chains", "chains", "radiated", 0),
    Measure("cells", "cells", "radiated", 0),
    _BEHIND,
    Measure("latency (ms)", "latency_s", "radiated", -1, 1e3),
    Measure("pilots (symbols)", "training_symbols", "radiated", 0),
)
UPLINK = Measure("uplink rate (bit/s/Hz)", "uplink_effective_sum_rate", "radiated", 1)
METHODS = tuple(
    Measure(f"precoder, {word}", "method", power, 0) for power, word in (("radiated", "radiated"), ("drive", "input"))
)


class _Entry(NamedTuple):
    """One design's result on one measure."""

    measure: Measure
    row: Row
    samples: Array | None

    @property
    def value(self) -> float:
        return float(self.row[self.measure.column] * self.measure.scale)

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.measure.distorts(self.row), self.value


def _doubt(own: _Entry, other: _Entry) -> float | None:
    """Of their difference. Without samples, as in rows that a user put together, it cannot be paired."""
    if own.samples is not None and other.samples is not None and len(own.samples) == len(other.samples):
        return interval(own.samples * own.measure.scale - other.samples * other.measure.scale)
    widths = [entry.row.get(f"{entry.measure.column}_ci") for entry in (own, other)]
    return None if None in widths else math.hypot(*(width or 0 for width in widths)) * own.measure.scale


def _against(own: _Entry, other: _Entry, unit: str) -> str:
    lead, doubt, name = own.value - other.value, _doubt(own, other), other.row["design"]
    rival = name if name == "digital" else f'"{name}"'
    if doubt is None:
        return f"is {'above' if lead > 0 else 'below'} {rival} by {abs(lead):.2f} {unit}, with no interval"
    if abs(lead) <= doubt:
        return f"ties with {rival} ({lead:+z.2f} ± {doubt:.2f} {unit})"
    return f"{'beats' if lead > 0 else 'loses to'} {rival} by {abs(lead):.2f} ± {doubt:.2f} {unit}"


def verdict(rows: Sequence[Row], samples: Sequence[dict[str, Array]] | None, about: str | None = None) -> list[str]:
    """It is `about` one design, against each other one. By default it is about the best MiLAC, against each family."""

    def best(measures: Sequence[Measure], key: str, value: str) -> _Entry | None:
        entries = [
            _Entry(measure, row, None if samples is None else samples[place].get(measure.column))
            for measure in measures
            for place, row in enumerate(rows)
            if (row[key], row["power"]) == (value, measure.power) and row.get(measure.column) is not None
        ]
        return max(entries, key=lambda entry: entry.rank, default=None)

    efficiencies = list(_EFFICIENCIES.values())
    if (judged := best(efficiencies, *(("design", about) if about else ("family", "milac")))) is None:
        return []
    design, form = judged.row["design"], list(_EFFICIENCIES)[efficiencies.index(judged.measure)]
    lines = [
        f'The verdict is about "{design}". Among the boards of real cells, it gives the most bits per joule, with '
        f"{form}."
    ]
    others = [("family", "digital"), ("family", "small digital"), ("family", "hybrid")]
    if about:
        lines = [
            f'The verdict is about "{design}", the first design.'
            if about == rows[0]["design"]
            else f'The verdict is about "{design}".'
        ]
        others = [("design", name) for name in dict.fromkeys(row["design"] for row in rows) if name != about]
    for subject, unit, measures in (
        ("Rate at equal radiated power", "bit/s/Hz", [_RADIATED]),
        ("Rate at equal input power", "bit/s/Hz", [_DRIVE]),
        ("Uplink rate", "bit/s/Hz", [UPLINK]),
        ("Bits per joule, with each design's amplifiers in their best place", "Mbit/J", efficiencies),
    ):
        rivals = list(filter(None, (best(measures, *other) for other in others)))
        if (own := best(measures, "design", design)) is not None and rivals:
            parts = [_against(own, rival, unit) for rival in rivals]
            distorts = " Its board would distort at that input power." * own.measure.distorts(own.row)
            if outside := [entry.row["design"] for entry in (own, *rivals) if entry.row.get("otherwise_outside")]:
                distorts += f" See the remarks marked † on {' and '.join(dict.fromkeys(outside))}."
            lines.append(f"{subject}: it {'. It '.join(parts)}.{distorts}")
    return lines

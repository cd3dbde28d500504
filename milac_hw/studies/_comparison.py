"""A comparison's table, its verdict in words, and its page."""

import math
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, html_table, shown
from milac_hw._errors import InputError
from milac_hw._remarks import ADVICE, ASSUMPTION, OUTSIDE, Remark
from milac_hw.analysis._power import PARTS
from milac_hw.records._figures import add_notes, panels, save_figure
from milac_hw.records._page import folded, image, write_page
from milac_hw.setup._loading import to_toml
from milac_hw.setup._schema import Setup
from milac_hw.studies._axes import as_text, given_axes, without_offsets
from milac_hw.studies._conditions import Ran, conditions, stated_by
from milac_hw.studies._remarks import remark_notes
from milac_hw.studies._study import Study
from milac_hw.studies._table import bars_note, interval_note
from milac_hw.studies._verdict import MEASURES, METHODS, UPLINK, Measure, Row, verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOURS = {"digital": "#444444", "hybrid": "#d9822b", "bound": "#a9c7e8", "milac": "#1f66b0"}
_COLOURS |= {"small digital": "#999999"}


_POWERS = {"radiated": "radiated", "drive": "input"}
_ON_AXES = {
    "rate, radiated (bit/s/Hz)": "effective sum rate at equal radiated power (bit/s/Hz)",
    "rate, input (bit/s/Hz)": "effective sum rate at equal input power (bit/s/Hz)",
    "Mbit/J, radiated": "energy efficiency at equal radiated power (Mbit/J)",
    "Mbit/J, input": "energy efficiency at equal input power (Mbit/J)",
    "Mbit/J, behind": "energy efficiency with amplifiers behind (Mbit/J)",
    "host (ms)": "host's time for a block (ms)",
}
_MARKS = {"distortion": "*"}
_LEGEND = (
    "Rates are effective rates, after the time for training and for changing the boards' settings.",
    "radiated: each design radiates P_T, and amplifiers before the board make up for its loss.",
    "input: each design gets P_T as its input power, so its loss costs rate.",
    "behind: each design radiates P_T through an amplifier at each antenna, behind the board.",
    "host: the median time of up to five blocks on this computer. The modelled latency does not use it.",
)
_BOUNDS = "Ideal and lossless cells cannot be built. An ideal board has a cell for each direction between two ports."
_NOT_BUILT = "These cannot be built:"


@shown
@attrs.frozen(eq=False)
class Comparison(Study):
    """Digital, hybrid and MiLAC beamforming on the same channels.

    Attributes:
        setup: What the designs were derived from. None for designs of your own.
        rows: Two dictionaries for each "design", with the results of a `Sweep`. Their "power" is "radiated" where P_T
            is radiated, and "drive" where P_T is the input power. "bits_per_joule_behind" is with an amplifier at each
            antenna. "distorts" and "distorts_behind" tell whether the board is driven past its linear range.
        skipped: Why each design that is missing did not run.
        drops: The number of user drops.
        samples: For each row, each result's independent means, which are on the same channels in all rows.
        remarks, files, metrics: As in `Sweep`.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> result = compare({"mine": design}, designs=["digital"], channel=channel, blocks=2, drops=2, workers=1)
        >>> result.verdict()[0]
        'The verdict is about "mine", the first design.'
    """

    setup: Setup | None
    rows: list[Row]
    skipped: dict[str, str]
    drops: int = 1
    samples: list[dict[str, Array]] | None = None
    remarks: tuple[Remark, ...] = ()
    files: tuple[Path, ...] = ()
    metrics: tuple[str, ...] = ()
    _ran: Ran | None = attrs.field(default=None, kw_only=True, alias="_ran")
    _sinrs: list[Array] | None = attrs.field(default=None, kw_only=True, alias="_sinrs")
    _stem: ClassVar[str] = "compare"
    _formats: ClassVar[tuple[str, ...]] = ("csv", "html", "png", "pdf", "svg")

    @property
    def _naming(self) -> Sequence[str]:
        return "design", "power"

    def _label(self, row: Row) -> str:
        return f"{row['design']}, at equal {_POWERS[row['power']]} power"

    def _write(self, path: Path) -> None:
        return self._write_page(path) if path.suffix == ".html" else save_figure(self.plot(), path, 150)

    def _measures(self) -> list[Measure]:
        later = [own for own in (UPLINK, *METHODS) if any(own.column in row for row in self.rows)]
        own = [Measure(f"{name}, {word}", name, power, 0) for name in self.metrics for power, word in _POWERS.items()]
        return [*MEASURES, *later, *own]

    def _at(self, power: str) -> list[Row]:
        return [row for row in self.rows if row["power"] == power]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a line of text for each design."""
        columns = [[measure.text(row) for row in self._at(measure.power)] for measure in self._measures()]
        lines = zip((row["design"] for row in self._at("radiated")), *columns, strict=True)
        return ["design", *(measure.label for measure in self._measures())], [list(line) for line in lines]

    def _remark_notes(self, *kinds: str) -> list[str]:
        notes = []
        for remark in (own for own in self.remarks if own.kind in kinds):
            said = [self.rows[place]["design"] for place in remark.points]
            names = [
                row["design"] + f" at equal {_POWERS[row['power']]} power" * (said.count(row["design"]) == 1)
                for row in self.rows
            ]
            notes += remark_notes([remark], names, "in every design", _MARKS.get(remark.code, "†"))
        return notes

    def conditions(self) -> list[str]:
        """Sentences that state what was compared, and which figures are assumed."""
        stated = conditions(self.setup, self._ran or stated_by(cast(Setup, self.setup)), self.rows, self.drops)
        return stated + self._remark_notes(ASSUMPTION)

    def verdict(self) -> list[str]:
        """A few sentences that judge the best MiLAC of real cells against digital and the best other rival.

        Of your own designs, the first is judged against each other one. A difference is paired drop by drop, and it is
        a tie if its 95% confidence interval holds zero.
        """
        return verdict(self.rows, self.samples, None if self._ran is None else self._ran.about)

    def _bars(self, axis: Any, measure: Measure) -> None:
        rows = self._at(measure.power)
        values, errors = (
            measure.scale * np.array([row.get(name) for row in rows], float)
            for name in (measure.column, f"{measure.column}_ci")
        )
        bars = axis.barh(range(len(rows)), values, xerr=errors, color=[_COLOURS[row["family"]] for row in rows])
        for bar, row in zip(bars, rows, strict=True):
            bar.set(hatch="///" * bool(measure.marks(row)), edgecolor="white")
        axis.set_yticks(range(len(rows)), [as_text(row["design"]) for row in rows])
        axis.set(
            xlabel=as_text(_ON_AXES.get(measure.label, measure.label)), ylim=(len(rows) - 0.5, -0.5), axisbelow=True
        )
        without_offsets(axis)

    def plot(self, result: str | None = None, ax: Any = None, *, power: str = "radiated") -> "Figure":
        """Draw a bar for each design on each measure, and each design's power by its parts.

        Args:
            result: The one column to draw, such as "effective_sum_rate", which is the default on your own axis.
            ax: A matplotlib axis to draw that on.
            power: Whether that is for equal "radiated" power, or for equal input power, "drive".
        """
        shown = [
            own for own in self._measures() if (own.sense or own.column in self.metrics) and own.column != "power_w"
        ]
        if result is not None or ax is not None:
            offered = {own.column: own for own in sorted(shown, key=lambda own: own.power == power)}
            if (result := result or "effective_sum_rate") not in offered or power not in _POWERS:
                raise InputError(
                    f"cannot plot {result} at {power} power; choose from {', '.join(offered)}, at radiated or drive"
                )
            figure, (axis,) = (
                panels(1, 6.4, 1 + 0.17 * len(self.rows)) if ax is None else (ax.figure, given_axes(ax, 1))
            )
            self._bars(axis, offered[result]._replace(power=power))
            return cast("Figure", figure)
        lines = math.ceil(len(shown) / 2) + 1
        figure, axes = panels(len(shown) + 2, 11, lines * (0.8 + 0.085 * len(self.rows)), lines)
        for axis, measure in zip(axes, shown, strict=False):
            self._bars(axis, measure)
        for axis, held in zip(axes[-2:], _POWERS, strict=True):
            parts = np.array([[row[name] for row in self._at(held)] for name in PARTS])
            for name, widths, ends in zip(PARTS, parts, parts.cumsum(axis=0), strict=True):
                axis.barh(range(len(widths)), widths, left=ends - widths, label=name.removesuffix("_w"))
            axis.set(xlabel=f"power consumption (W), at equal {_POWERS[held]} power")
        names = [as_text(row["design"]) for row in self._at("drive")]
        for place, axis in enumerate(axes):
            axis.set_yticks(range(len(names)), [""] * len(names) if place % 2 else names)
            axis.set(ylim=(len(names) - 0.5, -0.5), axisbelow=True)
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=len(PARTS))
        notes = self._remark_notes(OUTSIDE)
        add_notes(
            figure, [bars_note(self.rows)] + ["A hatched bar lies outside the model's range."] * bool(notes) + notes
        )
        return figure

    def _write_page(self, path: Path) -> None:
        parts = [name.removesuffix("_w") + " (W)" for name in PARTS]
        watts = ([row["design"], row["power"], *(row[name] for name in PARTS)] for row in self.rows)
        designs = {} if self._ran is None else self._ran.designs
        described = (
            to_toml(self.setup) if self.setup else "\n\n".join(f"{name}: {own!r}" for name, own in designs.items())
        )
        sections = {
            "Verdict": _bullets(self.verdict() or ["No board of real cells could run, so there is no verdict."]),
            "Results": "".join(html_table(*own, tight=True) for own in narrow_tables(self))
            + _bullets(table_notes(attrs.evolve(self, skipped={})))
            + image(self.plot(), "The results as bars, which are hatched outside the model's range"),
            "Conditions": _bullets(self.conditions()),
            "Not run": html_table((), self.skipped.items()) if self.skipped else "<p>Every design ran.</p>",
            "Power": html_table(["design", "P_T is", *parts], watts)
            + folded("Setup", f"<pre>{escape(described)}</pre>"),
        }
        write_page(path, "Digital, hybrid and MiLAC", sections)

    def _view(self) -> View:
        header, lines = self.table()
        return View(_buildable_first(self, lines), header, [*table_notes(self), *self.conditions()], self.verdict())


def _buildable_first(result: Comparison, lines: list[list[str]]) -> list[list[str]]:
    bounds = {row["design"] for row in result.rows if row["family"] == "bound"}
    apart = [[_NOT_BUILT, *[""] * (len(lines[0]) - 1)]] * bool(bounds) + [line for line in lines if line[0] in bounds]
    return [line for line in lines if line[0] not in bounds] + apart


def narrow_tables(result: Comparison) -> list[tuple[list[str], list[list[str]]]]:
    """The table in parts that fit a page: the results, the costs, and any metrics."""
    header, lines = result.table()
    places = range(1, len(header) - 2 * len(result.metrics))
    results = [place for place in places if header[place].startswith(("NMSE", "rate", "Mbit/J", "uplink"))]
    parts = [results, [place for place in places if place not in results]]
    parts += [list(range(start, min(start + 6, len(header)))) for start in range(places.stop, len(header), 6)]
    lines = _buildable_first(result, lines)
    return [
        ([header[own] for own in (0, *part)], [[line[own] for own in (0, *part)] for line in lines]) for part in parts
    ]


def _bullets(lines: list[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def table_notes(result: Comparison) -> list[str]:
    has_bounds = any(row["family"] == "bound" for row in result.rows)
    notes = [*_LEGEND, *[_BOUNDS] * has_bounds, interval_note(result.rows)]
    if any(row.get("distorts") or row.get("distorts_behind") for row in result.rows):
        notes.append("* The board's input power is above its linear range. A real board would give less than this.")
    notes += result._remark_notes(ADVICE) + result._remark_notes(OUTSIDE)
    return notes + [f"Not run: {name}: {why}" for name, why in result.skipped.items()]

"""A comparison's table, its verdict in words, and its page."""

from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, dataframe, html_table, shown
from milac_hw._remarks import ADVICE, ASSUMPTION, OUTSIDE, Remark
from milac_hw.analysis._power import PARTS
from milac_hw.records._figures import add_notes, panels
from milac_hw.records._page import folded, image, write_page
from milac_hw.setup._loading import to_toml
from milac_hw.setup._schema import Setup
from milac_hw.studies._conditions import OwnRows, conditions, own_conditions
from milac_hw.studies._remarks import remark_notes
from milac_hw.studies._table import interval_note
from milac_hw.studies._verdict import MEASURES, Row, verdict

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_COLOURS = {"digital": "#444444", "hybrid": "#d9822b", "bound": "#a9c7e8", "milac": "#1f66b0"}


_POWERS = {"radiated": "radiated", "drive": "input"}
_MARKS = {"distortion": "*"}
_LEGEND = (
    "Rates are effective rates, after the time for training and for changing the boards' settings.",
    "radiated: each design radiates P_T, and amplifiers before the board make up for its loss.",
    "input: each design gets P_T as its input power, so its loss costs rate.",
    "behind: each design radiates P_T through an amplifier at each antenna, behind the board.",
    "host: the median time of up to five blocks on this computer. The modelled latency does not use it.",
)
_BOUNDS = (
    "Ideal and lossless cells cannot be built. An ideal board has a cell for each direction between two ports. At "
    "equal radiated power it inverts the channel by itself, as in the paper, and reflects most of its input power."
)


@shown
@attrs.frozen(eq=False)
class Comparison:
    """Digital, hybrid and MiLAC beamforming on the same channels.

    Attributes:
        setup: What the designs were derived from. None for designs of your own.
        rows: Two dictionaries for each "design", with the results of a `Sweep`. Their "power" is "radiated" where P_T
            is radiated, and "drive" where P_T is the input power. "bits_per_joule_behind" is with an amplifier at each
            antenna. "distorts" and "distorts_behind" tell whether the board is driven past its linear range.
        skipped: Why each design that is missing did not run.
        drops: The number of user drops.
        samples: For each row, each result's independent means, which are on the same channels in all rows.
        remarks, files: As in `Sweep`.
    """

    setup: Setup | None
    rows: list[Row]
    skipped: dict[str, str]
    drops: int = 1
    samples: list[dict[str, Array]] | None = None
    remarks: tuple[Remark, ...] = ()
    files: tuple[Path, ...] = ()
    _own: OwnRows | None = attrs.field(default=None, kw_only=True, alias="_own")

    def _at(self, power: str) -> list[Row]:
        return [row for row in self.rows if row["power"] == power]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a line of text for each design."""
        columns = [[measure.text(row) for row in self._at(measure.power)] for measure in MEASURES]
        lines = zip((row["design"] for row in self._at("radiated")), *columns, strict=True)
        return ["design", *(measure.label for measure in MEASURES)], [list(line) for line in lines]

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

    def to_dataframe(self) -> "pandas.DataFrame":
        """`rows` as a pandas table. A result that a design lacks is NaN."""
        return dataframe(self.rows)

    def conditions(self) -> list[str]:
        """Sentences that state what was compared, and which figures are assumed."""
        if self._own is not None:
            stated = own_conditions(self._own, self.rows, self.drops)
        else:
            stated = conditions(cast(Setup, self.setup), self.rows, self.drops)
        return stated + self._remark_notes(ASSUMPTION)

    def verdict(self) -> list[str]:
        """A few sentences that judge the best MiLAC of real cells against digital and the best other rival.

        Of your own designs, the first is judged against each other one. A difference is paired drop by drop, and it is
        a tie if its 95% confidence interval holds zero.
        """
        return verdict(self.rows, self.samples, None if self._own is None else next(iter(self._own.designs)))

    def plot(self) -> "Figure":
        """Draw a bar for each design on each measure, and each design's power by its parts."""
        shown = [own for own in MEASURES if own.sense and own.column != "power_w"]
        figure, axes = panels(len(shown) + 2, 11, 14, 5)
        for axis, measure in zip(axes, shown, strict=False):
            rows = self._at(measure.power)
            values, errors = (
                measure.scale * np.array([row.get(name) for row in rows], float)
                for name in (measure.column, f"{measure.column}_ci")
            )
            axis.barh(range(len(rows)), values, xerr=errors, color=[_COLOURS[row["family"]] for row in rows])
            axis.set(xlabel=measure.label)
            for bar, row in zip(axis.containers[-1], rows, strict=True):
                bar.set(hatch="///" * bool(measure.marks(row)), edgecolor="white")
        for axis, power in zip(axes[-2:], ("radiated", "drive"), strict=True):
            parts = np.array([[row[name] for row in self._at(power)] for name in PARTS])
            for name, widths, ends in zip(PARTS, parts, parts.cumsum(axis=0), strict=True):
                axis.barh(range(len(widths)), widths, left=ends - widths, label=name.removesuffix("_w"))
            axis.set(xlabel=f"power consumption (W), at equal {_POWERS[power]} power")
        names = [row["design"].replace("$", r"\$") for row in self._at("drive")]
        for place, axis in enumerate(axes):
            axis.set_yticks(range(len(names)), [""] * len(names) if place % 2 else names)
            axis.set(ylim=(len(names) - 0.5, -0.5), axisbelow=True)
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=len(PARTS))
        notes = self._remark_notes(OUTSIDE)
        add_notes(figure, ["A hatched bar lies outside the model's range."] * bool(notes) + notes)
        return figure

    def _write_page(self, path: Path) -> None:
        parts = [name.removesuffix("_w") + " (W)" for name in PARTS]
        watts = ([row["design"], row["power"], *(row[name] for name in PARTS)] for row in self.rows)
        designs = {} if self._own is None else self._own.designs
        described = (
            to_toml(self.setup) if self.setup else "\n\n".join(f"{name}: {own!r}" for name, own in designs.items())
        )
        sections = {
            "Conditions": _bullets(self.conditions()),
            "Where the MiLAC loses and wins": _bullets(
                self.verdict() or ["No board of real cells could run, so there is no verdict."]
            ),
            "Results": html_table(*self.table(), tight=True)
            + _bullets(table_notes(attrs.evolve(self, skipped={})))
            + image(self.plot(), "The results as bars, which are hatched outside the model's range"),
            "Not run": html_table((), self.skipped.items()) if self.skipped else "<p>Every design ran.</p>",
            "Power": html_table(["design", "P_T is", *parts], watts)
            + folded("Setup", f"<pre>{escape(described)}</pre>"),
        }
        write_page(path, "Digital, hybrid and MiLAC", sections)

    def _view(self) -> View:
        header, lines = self.table()
        return View(lines, header, [*self.verdict() * bool(self._own), *table_notes(self), *self.conditions()])


def _bullets(lines: list[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(line)}</li>" for line in lines) + "</ul>"


def table_notes(result: Comparison) -> list[str]:
    has_bounds = any(row["family"] == "bound" for row in result.rows)
    notes = [*_LEGEND, *[_BOUNDS] * has_bounds, interval_note(result.rows)]
    if any(row.get("distorts") or row.get("distorts_behind") for row in result.rows):
        notes.append("* The board's input power is above its linear range. A real board would give less than this.")
    notes += result._remark_notes(ADVICE) + result._remark_notes(OUTSIDE)
    return notes + [f"Not run: {name}: {why}" for name, why in result.skipped.items()]

"""A comparison's table, its verdict in words, and its page."""

import math
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from milac_hw._display import View, dataframe, html_table, shown
from milac_hw.planning._power import PARTS
from milac_hw.records._figures import panels
from milac_hw.records._page import folded, image, write_page
from milac_hw.setup._loading import to_toml
from milac_hw.setup._schema import Setup
from milac_hw.studies._table import INTERVAL_NOTE

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

Row = dict[str, Any]
_COLOURS = {"digital": "#444444", "hybrid": "#d9822b", "bound": "#a9c7e8", "milac": "#1f66b0"}


class _Measure(NamedTuple):
    """It is read from the design for this `power`. `sense` is 1 where more is better, and 0 for a plain count."""

    label: str
    column: str
    power: str
    sense: int
    scale: float = 1.0

    def text(self, row: Row) -> str:
        if (value := row.get(self.column)) is None or not self.sense:
            return "-" if value is None else f"{value:,}"
        interval = row.get(f"{self.column}_ci")
        return f"{value * self.scale:z.2f}" + ("" if interval is None else f" ± {interval * self.scale:.2f}")


_MEASURES = (
    _Measure("NMSE (dB)", "nmse_db", "radiated", -1),
    _Measure("rate, radiated (bit/s/Hz)", "effective_sum_rate", "radiated", 1),
    _Measure("rate, drive (bit/s/Hz)", "effective_sum_rate", "drive", 1),
    _Measure("power, radiated (W)", "power_w", "radiated", -1),
    _Measure("Mbit/J, radiated", "bits_per_joule", "radiated", 1, 1e-6),
    _Measure("Mbit/J, drive", "bits_per_joule", "drive", 1, 1e-6),
    _Measure("host (ms)", "host_s", "radiated", -1, 1e3),
    _Measure("chains", "chains", "radiated", 0),
    _Measure("cells", "cells", "radiated", 0),
)
_ABOUT = (
    "Rates are effective ones, after training. Radiated: each design radiates P_T, and pays for its loss in power. "
    "Drive: each is fed P_T, and pays in rate. ± is the 95% confidence interval. The host's time is a median of five "
    "blocks on this computer. No board has ideal or lossless cells. At equal radiated power, ideal cells invert the "
    "channel by themselves, as in the paper, which passes little power. Distortion is left out."
)


@shown
@attrs.frozen(eq=False)
class Comparison:
    """Digital, hybrid and MiLAC beamforming on the same channels.

    Attributes:
        setup: What the designs were derived from.
        rows: Two dictionaries for each "design", with the results of a `Sweep`. Their "power" is "radiated" where P_T
            is radiated, and "drive" where P_T is the input power.
        skipped: Why each design that is missing did not run.
    """

    setup: Setup
    rows: list[Row]
    skipped: dict[str, str]

    def _at(self, power: str) -> list[Row]:
        return [row for row in self.rows if row["power"] == power]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a line of text for each design."""
        columns = [[measure.text(row) for row in self._at(measure.power)] for measure in _MEASURES]
        lines = zip((row["design"] for row in self._at("radiated")), *columns, strict=True)
        return ["design", *(measure.label for measure in _MEASURES)], [list(line) for line in lines]

    def to_dataframe(self) -> "pandas.DataFrame":
        """`rows` as a pandas table. A result that a design lacks is NaN."""
        return dataframe(self.rows)

    def verdict(self) -> list[str]:
        """For each measure, the best MiLAC of real cells against digital and the best hybrid. Losses come first."""
        found: dict[str, list[str]] = {"loses to": [], "ties with": [], "beats": []}
        for measure in filter(lambda own: own.sense, _MEASURES):
            best = {}
            for row in sorted(self._at(measure.power), key=lambda row: measure.sense * (row.get(measure.column) or 0)):
                if row.get(measure.column) is not None:
                    best[row["family"]] = row
            for other in (best[family] for family in ("digital", "hybrid") if {family, "milac"} <= set(best)):
                own = best["milac"]
                lead = measure.sense * (own[measure.column] - other[measure.column])
                doubt = math.hypot(*(row.get(f"{measure.column}_ci") or 0 for row in (own, other)))
                word = "beats" if lead > doubt else "loses to" if lead < -doubt else "ties with"
                pair = f"{measure.text(own)} against {measure.text(other)}"
                found[word].append(f"The MiLAC {word} {other['design']} on {measure.label}: {pair}")
        return [line for lines in found.values() for line in lines]

    def plot(self) -> "Figure":
        """Draw a bar for each design on each measure, and each design's power by its parts."""
        shown = [own for own in _MEASURES if own.sense and own.column != "power_w"]
        figure, axes = panels(len(shown) + 2, 11, 11, 4)
        for axis, measure in zip(axes, shown, strict=False):
            rows = self._at(measure.power)
            values, errors = (
                measure.scale * np.array([row.get(name) for row in rows], float)
                for name in (measure.column, f"{measure.column}_ci")
            )
            axis.barh(range(len(rows)), values, xerr=errors, color=[_COLOURS[row["family"]] for row in rows])
            axis.set(xlabel=measure.label)
        for axis, power in zip(axes[-2:], ("radiated", "drive"), strict=True):
            parts = np.array([[row[name] for row in self._at(power)] for name in PARTS])
            for name, widths, ends in zip(PARTS, parts, parts.cumsum(axis=0), strict=True):
                axis.barh(range(len(widths)), widths, left=ends - widths, label=name.removesuffix("_w"))
            axis.set(xlabel=f"power, {power} (W)")
        names = [row["design"].replace("$", r"\$") for row in self._at("drive")]
        for place, axis in enumerate(axes):
            axis.set_yticks(range(len(names)), [""] * len(names) if place % 2 else names)
            axis.set(ylim=(len(names) - 0.5, -0.5), axisbelow=True)
        figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=len(PARTS))
        return figure

    def _write_page(self, path: Path) -> None:
        system, parts = self.setup.system, [name.removesuffix("_w") + " (W)" for name in PARTS]
        size = f"{system.antennas} antennas, {system.users} users, {self.rows[0]['blocks']} blocks. "
        size += f"The amplifiers are {self.setup.power.amplifiers} the board. "
        verdict = "".join(f"<li>{escape(line)}</li>" for line in self.verdict())
        watts = ([row["design"], row["power"], *(row[name] for name in PARTS)] for row in self.rows)
        sections = {
            "Results": f"<p>{escape(size + _ABOUT)}</p>"
            + html_table(*self.table(), tight=True)
            + image(self.plot(), "The results as bars"),
            "Where the MiLAC loses and wins": f"<ul>{verdict}</ul>"
            if verdict
            else "<p>No board of real cells ran.</p>",
            "Not run": html_table((), self.skipped.items()) if self.skipped else "<p>Every design ran.</p>",
            "Power": html_table(["design", "P_T is", *parts], watts)
            + folded("Setup", f"<pre>{escape(to_toml(self.setup))}</pre>"),
        }
        write_page(path, "Digital, hybrid and MiLAC", sections)

    def _view(self) -> View:
        header, lines = self.table()
        return View(lines, header, [INTERVAL_NOTE, *(f"Not run: {name}: {why}" for name, why in self.skipped.items())])

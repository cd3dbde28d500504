"""A sweep's results, and their plot."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from milac_hw._display import View, dataframe, shown
from milac_hw._errors import InputError
from milac_hw._remarks import ASSUMPTION, Remark
from milac_hw.records._figures import add_notes, panels
from milac_hw.setup._loading import is_choice
from milac_hw.studies._remarks import remark_notes

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

LABELS = {
    "nmse_db": "NMSE (dB)",
    "sum_rate": "sum rate (bit/s/Hz)",
    "effective_sum_rate": "effective sum rate (bit/s/Hz)",
    "sum_rate_at_drive": "sum rate at equal input power (bit/s/Hz)",
    "insertion_loss_db": "insertion loss (dB)",
    "amplifier_gain_db": "amplifier gain (dB)",
    "power_w": "power (W)",
    "bits_per_joule": "bits per joule",
    "evm": "EVM",
    "bit_error_rate": "bit error rate",
    "estimate_lost": "share of the estimate lost",
    "precoder_lost": "share of the precoder lost",
    "tuner_share": "one-pass tuner's share",
    "latency_s": "latency (s)",
    "latency_host_s": "of that, host (s)",
    "latency_link_s": "link (s)",
    "latency_settling_s": "settling (s)",
    "latency_extra_delay_s": "extra delay (s)",
}
# Below this, a loss is rounding.
_NOTABLE = {"insertion_loss_db": 1e-6, "amplifier_gain_db": math.inf, "estimate_lost": 1e-4, "precoder_lost": 1e-4}
_NOTABLE |= {name: 0 for name in LABELS if name.startswith("latency")}
_PANELS_IN_A_ROW = 4


def interval_note(rows: Sequence[dict[str, Any]]) -> str:
    lacking = (
        " A result has no interval if its statistics were learned only once, or if it has too few independent "
        "channels; use several drops."
    )
    return "± is the 95% confidence interval." + lacking * any(row.get("sum_rate_ci") is None for row in rows)


@shown
@attrs.frozen(eq=False)
class Sweep:
    """The results of a parameter sweep.

    Attributes:
        keys: The setup keys that were varied.
        rows: A dictionary for each point of the grid, with those keys and the mean results. Beside each result, "…_ci"
            is the half-width of its 95% confidence interval. "remarks" has the point's remarks as text, and
            "outside_model" tells whether any of them puts it outside the model's range.
        remarks: What a run would say at any point. Each is said once, and lists its points.
        files: The files that were written.
    """

    keys: tuple[str, ...]
    rows: list[dict[str, Any]]
    remarks: tuple[Remark, ...] = ()
    files: tuple[Path, ...] = ()

    def _names(self) -> list[str]:
        return [", ".join(f"{key} = {row[key]}" for key in self.keys) for row in self.rows]

    def notes(self) -> list[str]:
        """The sentences that belong under the table: what its intervals are, and its remarks."""
        return [interval_note(self.rows), *remark_notes(self.remarks, self._names(), "at every point", "*")]

    @property
    def measured(self) -> list[str]:
        """The results that some point has, but for losses that are zero everywhere."""
        return [
            name
            for name in LABELS
            if any(row.get(name) is not None and row[name] > _NOTABLE.get(name, -math.inf) for row in self.rows)
        ]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a line of text for each point: what `milac sweep` prints."""
        results, lines = self.measured, []
        for row in self.rows:
            keys = ["" if row[key] is None else str(row[key]) for key in self.keys]
            keys[-1] += " *" * bool(row.get("outside_model"))
            lines.append(keys + [_with_interval(row, name) for name in results])
        return [*self.keys, *(LABELS[name] for name in results)], lines

    def to_dataframe(self) -> "pandas.DataFrame":
        """`rows` as a pandas table. A result that a point lacks is NaN."""
        return dataframe(self.rows)

    def plot(self, results: Sequence[str] = ("nmse_db", "sum_rate", "effective_sum_rate")) -> "Figure":
        """Draw a panel for each result against the first key, with a line for each setting of the other keys.

        A first key that is not a quantity is drawn as categories. A red cross marks a point outside the model's range.

        Args:
            results: The columns to draw. `measured` lists all that have values.
        """
        if unknown := set(results) - set(LABELS):
            raise InputError(f"cannot plot {', '.join(sorted(unknown))}; choose from {', '.join(LABELS)}")
        results = [name for name in results if any(row.get(name) is not None for row in self.rows)] or ["sum_rate"]
        rows_of_panels = math.ceil(len(results) / _PANELS_IN_A_ROW)
        columns = math.ceil(len(results) / rows_of_panels)
        figure, axes = panels(len(results), 4.2 * columns, 0.6 + 3.6 * rows_of_panels, rows_of_panels)
        across, *others = self.keys
        numeric = not is_choice(across) and all(type(row[across]) in (int, float) for row in self.rows)
        categories = list(dict.fromkeys(_as_text(row[across]) for row in self.rows))
        lines: dict[str, list[dict[str, Any]]] = {}
        for row in sorted(self.rows, key=lambda row: row[across]) if numeric else self.rows:
            lines.setdefault(_legend_entry(row, others), []).append(row)
        for axis, name in zip(axes, results, strict=True):
            for index, (label, rows) in enumerate(lines.items()):
                beside = 0.6 * ((index + 0.5) / len(lines) - 0.5)
                x = [row[across] if numeric else categories.index(_as_text(row[across])) + beside for row in rows]
                y, error = (np.array([row.get(column) for row in rows], float) for column in (name, f"{name}_ci"))
                style = "os^vD"[index % 5] + (("-", "--", ":")[index % 3] if numeric else "")
                axis.errorbar(x, y, error, fmt=style, fillstyle="none", capsize=2, label=_as_text(label))
                if outside := [place for place, row in enumerate(rows) if row.get("outside_model")]:
                    axis.scatter(np.take(x, outside), y[outside], s=110, c="red", marker="x", linewidths=1, zorder=3)
            axis.set(xlabel=across, ylabel=LABELS[name])
            if name == "bit_error_rate" and all(row.get(name) != 0 for row in self.rows):
                axis.set_yscale("log")
            if not numeric:
                tilt = {"rotation": 25, "ha": "right"} if len(categories) * max(map(len, categories)) > 40 else {}
                axis.set_xticks(range(len(categories)), categories, **tilt)
                axis.set_xlim(-0.5, len(categories) - 0.5)
                axis.grid(False, axis="x")
        if others:
            figure.legend(
                *axes[0].get_legend_handles_labels(),
                loc="outside lower center",
                ncols=max(1, min(columns, 45 * columns // max(map(len, lines)))),
            )
        serious = [own for own in self.remarks if own.kind != ASSUMPTION]
        add_notes(figure, remark_notes(serious, self._names(), "at every point", "×"))
        return figure

    def _view(self) -> View:
        header, lines = self.table()
        return View(lines, header, self.notes())


def _legend_entry(row: dict[str, Any], keys: Sequence[str]) -> str:
    """A label stands alone if it is all that tells the lines apart, unless matplotlib would hide it for its _."""
    if len(keys) == 1 and isinstance(name := row[keys[0]], str) and name[:1] not in ("", "_"):
        return name
    return ", ".join(f"{key.split('.')[-1]} = {row[key]}" for key in keys)


def _as_text(value: object) -> str:
    return str(value).replace("$", r"\$")


def _with_interval(row: dict[str, Any], name: str) -> str:
    if row.get(name) is None:
        return "-"
    form = "z.2f" if name.endswith(("_db", "sum_rate")) else ".3g"
    return f"{row[name]:{form}}" + ("" if row[f"{name}_ci"] is None else f" ± {row[f'{name}_ci']:{form}}")

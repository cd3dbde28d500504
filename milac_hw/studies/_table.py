"""A sweep's results, and their plot."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw._remarks import ASSUMPTION, Remark
from milac_hw.records._figures import add_notes, panels, save_figure
from milac_hw.setup._loading import is_choice
from milac_hw.studies._axes import (
    as_text,
    given_axes,
    key_in_words,
    on_log_scale,
    scaled,
    setting_in_words,
    without_offsets,
)
from milac_hw.studies._remarks import remark_notes
from milac_hw.studies._study import Study
from milac_hw.studies._tasks import STORED_COLUMNS

if TYPE_CHECKING:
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
    "uplink_sum_rate": "uplink sum rate (bit/s/Hz)",
    "uplink_effective_sum_rate": "effective uplink sum rate (bit/s/Hz)",
    "evm": "EVM",
    "bit_error_rate": "bit error rate",
    "uplink_evm": "uplink EVM",
    "uplink_bit_error_rate": "uplink bit error rate",
    "estimate_lost": "share of the estimate lost",
    "precoder_lost": "share of the precoder lost",
    "tuner_share": "one-pass tuner's share",
    "latency_s": "latency (s)",
    "latency_host_s": "of that, host (s)",
    "latency_link_s": "link (s)",
    "latency_settling_s": "settling (s)",
    "latency_extra_delay_s": "extra delay (s)",
}
_ON_AXES = {"bits_per_joule": "energy efficiency (bit/J)", "latency_host_s": "host's latency (s)"}
_ON_AXES |= {"latency_link_s": "link's latency (s)", "latency_settling_s": "settling time (s)"}
# No metric may take these names.
OUR_COLUMNS = {*LABELS, *STORED_COLUMNS, "nmse_theory_db", "power_behind_w", "bits_per_joule_behind", "drawn_anew"}
OUR_COLUMNS |= {
    "scheme",
    "blocks",
    "batched",
    "remarks",
    "outside_model",
    "design",
    "family",
    "power",
    "chains",
    "cells",
}
OUR_COLUMNS |= {"host_s", "method", "antennas", "distorts", "drive_dbm"}
# Below this, a loss is rounding.
_NOTABLE = {"insertion_loss_db": 1e-6, "amplifier_gain_db": math.inf, "estimate_lost": 1e-4, "precoder_lost": 1e-4}
_NOTABLE |= {name: 0 for name in LABELS if name.startswith("latency")}
_PANELS_IN_A_ROW = 4
_OUTSIDE = "outside the model"

_USUAL = ("nmse_db", "sum_rate", "effective_sum_rate")


def interval_note(rows: Sequence[dict[str, Any]]) -> str:
    each = sorted(dict.fromkeys(row["drawn_anew"] for row in rows if "drawn_anew" in row), key=len)
    if len({own.replace(", the hidden errors", "") for own in each}) < len(each) == 2:
        each = [each[1].replace("the hidden errors", "any hidden errors")]
    drawn = "; or else over ".join(each)
    note = "± is the 95% confidence interval" + f" over {drawn}" * bool(drawn) + "."
    note += ' To move the users from drop to drop, set channel.drop = "positions".' * ("same angles" in drawn)
    lacking = (
        " A result has no interval if its statistics were learned only once, or if it has too few independent "
        "channels; use several drops."
    )
    return note + lacking * any(row.get("sum_rate_ci") is None for row in rows)


def bars_note(rows: Sequence[dict[str, Any]]) -> str:
    return interval_note(rows).replace("± is", "Each bar is").partition(". ")[0].rstrip(".") + "."


@shown
@attrs.frozen(eq=False)
class Sweep(Study):
    """The results of a parameter sweep.

    Attributes:
        keys: The setup keys that were varied.
        rows: A dictionary for each point of the grid, with those keys and the mean results. Beside each result, "…_ci"
            is the half-width of its 95% confidence interval. "remarks" has the point's remarks as text, and
            "outside_model" tells whether any of them puts it outside the model's range. "drawn_anew" says what the
            intervals are taken over.
        remarks: What a run would say at any point. Each is said once, and lists its points.
        files: The files that were written.
        metrics: The columns of your own measures.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> result = sweep(design, {"pilot_snr_db": [-10, 20]}, channel=channel, blocks=5, workers=1)
        >>> result.rows[1]["nmse_db"] < result.rows[0]["nmse_db"]
        True
    """

    keys: tuple[str, ...]
    rows: list[dict[str, Any]]
    remarks: tuple[Remark, ...] = ()
    files: tuple[Path, ...] = ()
    metrics: tuple[str, ...] = ()
    _sinrs: list[Array] | None = attrs.field(default=None, kw_only=True, alias="_sinrs")
    _stem: ClassVar[str] = "sweep"

    @property
    def _naming(self) -> Sequence[str]:
        return self.keys

    def _label(self, row: dict[str, Any]) -> str:
        return _legend_entry(row, self.keys)

    def _write(self, path: Path) -> None:
        save_figure(self.plot(self.measured), path, 150)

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
        ] + list(self.metrics)

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header, and a line of text for each point: what `milac sweep` prints."""
        results, lines = self.measured, []
        for row in self.rows:
            keys = ["" if row[key] is None else str(row[key]) for key in self.keys]
            keys[-1] += " *" * bool(row.get("outside_model"))
            lines.append(keys + [_with_interval(row, name) for name in results])
        return [*self.keys, *(LABELS.get(name, name) for name in results)], lines

    def plot(self, results: Sequence[str] = _USUAL, ax: Any = None) -> "Figure":
        """Draw a panel for each result against the first key, with a line for each setting of the other keys.

        A first key that is not a quantity is drawn as categories. A red cross marks a point outside the model's range.

        Args:
            results: The columns to draw, or one column. `measured` lists all that have values. By default they are the
                NMSE and two rates, or the sum rate alone on your own axis.
            ax: A matplotlib axis to draw on, or one for each result. The remarks are then left to your caption.
        """
        results = "sum_rate" if results is _USUAL and ax is not None else results
        results, known = [results] if isinstance(results, str) else results, (*LABELS, *self.metrics)
        if unknown := set(results) - set(known):
            raise InputError(f"cannot plot {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
        if ax is not None:
            for axis, name in zip(axes := given_axes(ax, len(results)), results, strict=True):
                self._draw(axis, name)
            if axes[0].get_legend_handles_labels()[0]:
                axes[0].legend()
            return cast("Figure", axes[0].figure)
        results = [name for name in results if any(row.get(name) is not None for row in self.rows)] or ["sum_rate"]
        rows_of_panels = math.ceil(len(results) / _PANELS_IN_A_ROW)
        columns = math.ceil(len(results) / rows_of_panels)
        figure, axes = panels(len(results), 4.2 * columns, 0.6 + 3.6 * rows_of_panels, rows_of_panels)
        for axis, name in zip(axes, results, strict=True):
            self._draw(axis, name)
        handles, labels = axes[0].get_legend_handles_labels()
        if labels:
            across = max(1, min(columns, 45 * columns // max(map(len, labels))))
            figure.legend(handles, labels, loc="outside lower center", ncols=across)
        serious = [own for own in self.remarks if own.kind != ASSUMPTION]
        add_notes(figure, [bars_note(self.rows), *remark_notes(serious, self._names(), "at every point", "×")])
        return figure

    def _draw(self, axis: Any, name: str) -> None:
        across, *others = self.keys
        numeric = not is_choice(across) and all(type(row[across]) in (int, float) for row in self.rows)
        categories = list(dict.fromkeys(as_text(row[across]) for row in self.rows))
        lines: dict[str, list[dict[str, Any]]] = {}
        for row in sorted(self.rows, key=lambda row: row[across]) if numeric else self.rows:
            lines.setdefault(_legend_entry(row, others), []).append(row)
        places, values = [row[across] for row in self.rows if numeric], [row.get(name) or 0 for row in self.rows]
        words, _, unit = (_ON_AXES.get(name) or LABELS.get(name, "")).removesuffix(")").partition(" (")
        (x_label, x_size), (y_label, y_size) = (
            scaled(*key_in_words(across), places),
            scaled(*((words, unit) if words else key_in_words(name)), values),
        )
        marked = axis.get_legend_handles_labels()[1]
        for index, (label, rows) in enumerate(lines.items()):
            beside = 0.6 * ((index + 0.5) / len(lines) - 0.5)
            x = [row[across] / x_size if numeric else categories.index(as_text(row[across])) + beside for row in rows]
            y, error = (np.array([row.get(column) for row in rows], float) / y_size for column in (name, f"{name}_ci"))
            style = "os^vD"[index % 5] + (("-", "--", ":")[index % 3] if numeric else "")
            axis.errorbar(x, y, error, fmt=style, fillstyle="none", capsize=2, label=as_text(label))
            if outside := [place for place, row in enumerate(rows) if row.get("outside_model")]:
                said, marked = None if _OUTSIDE in marked else _OUTSIDE, [_OUTSIDE]
                axis.scatter(
                    np.take(x, outside), y[outside], s=110, c="red", marker="x", linewidths=1, zorder=3, label=said
                )
        axis.set(xlabel=as_text(x_label), ylabel=as_text(y_label))
        if name.endswith("bit_error_rate") and any(values):
            on_log_scale(axis, [own for own in values if own])
        if not numeric:
            tilt = {"rotation": 25, "ha": "right"} if len(categories) * max(map(len, categories)) > 40 else {}
            axis.set_xticks(range(len(categories)), categories, **tilt)
            axis.set_xlim(-0.5, len(categories) - 0.5)
            axis.grid(False, axis="x")
        elif 0 < 30 * min(places) <= max(places) > 4 * np.median(places):
            axis.set_xscale("log")
        elif all(type(own) is int for own in places) and x_size == 1:
            axis.xaxis.get_major_locator().set_params(integer=True)
        without_offsets(axis)

    def _view(self) -> View:
        header, lines = self.table()
        return View(lines, header, self.notes())


def _legend_entry(row: dict[str, Any], keys: Sequence[str]) -> str:
    """A label stands alone if it is all that tells the lines apart, unless matplotlib would hide it for its _."""
    if len(keys) == 1 and isinstance(name := row[keys[0]], str) and name[:1] not in ("", "_"):
        return name
    return ", ".join(setting_in_words(key, row[key]) for key in keys)


def _with_interval(row: dict[str, Any], name: str) -> str:
    if row.get(name) is None:
        return "-"
    form = "z.2f" if name.endswith(("_db", "sum_rate", "_at_drive")) else ".3g"
    return f"{row[name]:{form}}" + ("" if row[f"{name}_ci"] is None else f" ± {row[f'{name}_ci']:{form}}")

"""The report's figures."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw.analysis._results import Block
from milac_hw.boards._calibration import BoardCalibration
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._kind import BoardKind
from milac_hw.circuits._network import Y0
from milac_hw.circuits._values import Configuration
from milac_hw.control._plan import Plan, radiated_beams
from milac_hw.files._output import replacing
from milac_hw.radio._correlation import steering

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAT_MAP_RANGE_DB = 60
_MOST_MAPS = 8
_MOST_DRAWN_PORTS = 1200
_LETTERS_PER_INCH, _LINE_INCHES = 16, 0.14


def panels(count: int, width: float = 10.0, height: float = 3.4, rows: int = 1) -> tuple["Figure", list[Any]]:
    """Rows of axes, made without pyplot, which would want a screen and keep every figure."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, height), layout="constrained")
    axes = [figure.add_subplot(rows, -(-count // rows), place + 1) for place in range(count)]
    for axis in axes:
        axis.grid(alpha=0.3)
    return figure, axes


def add_notes(figure: "Figure", sentences: Sequence[str]) -> None:
    """The figure grows, so that its panels keep their size."""
    import textwrap

    width, height = figure.get_size_inches()
    lines = [line for own in sentences for line in textwrap.wrap(own, int(width * _LETTERS_PER_INCH))]
    if lines:
        figure.set_size_inches(width, height + _LINE_INCHES * len(lines))
        figure.suptitle("\n".join(lines).replace("$", r"\$"), x=0.01, ha="left", fontsize=8)


def _db(values: Array) -> Array:
    return np.asarray(10 * np.log10(np.maximum(values, 1e-30)))


def _whole_ticks(axis: Any) -> None:
    axis.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def blocks_figure(
    rows: Sequence[Mapping[str, Any]], theory_db: float | None, reloads: Sequence[int], ax: Any = None
) -> "Figure":
    known = "nmse_db" in rows[0]
    figure, axes = panels(2 if known else 1) if ax is None else (ax.figure, [ax])
    index, marker = [row["block"] for row in rows], "." if len(rows) <= 200 else ""
    names = {"sum_rate": "true"} if known else {}
    for name, label in (names | {"measured_sum_rate": "measured", "effective_sum_rate": "effective"}).items():
        axes[0].plot(index, [row[name] for row in rows], marker=marker, linewidth=1, label=label)
    if (window := len(rows) // 20) > 4:
        mean = np.convolve([row["effective_sum_rate"] for row in rows], np.ones(window) / window, "valid")
        axes[0].plot(index[window // 2 :][: len(mean)], mean, color="black", label=f"effective, over {window} blocks")
    if reloads:
        axes[0].plot(
            reloads, [0.02] * len(reloads), "k^", transform=axes[0].get_xaxis_transform(), label="new statistics"
        )
    axes[0].set(xlabel="block", ylabel="sum rate (bit/s/Hz)")
    if known and ax is None:
        trained = np.array([(row["block"], row["nmse_db"]) for row in rows if "nmse_db" in row])
        axes[1].plot(*trained.T, marker="." if len(trained) <= 200 else "", linewidth=1, label="each block")
        if theory_db is not None:
            axes[1].axhline(theory_db, color="black", linestyle="--", label="closed form")
        axes[1].set(xlabel="block", ylabel="NMSE (dB)")
    for axis in axes:
        axis.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small", frameon=False)
        _whole_ticks(axis)
    return figure


def latency_figure(parts: Mapping[str, float], block_s: float) -> "Figure":
    figure, (axis,) = panels(1, height=2.2)
    shown = {name[:-2].replace("_", " "): 1e3 * seconds for name, seconds in parts.items() if seconds}
    shown["latency in all"] = sum(shown.values())
    axis.bar_label(axis.barh(list(shown), list(shown.values())), fmt="{:.3g}", padding=3)
    axis.axvline(1e3 * block_s, color="black", linestyle="--", label="one block")
    axis.set(xlabel="mean time from the last pilot to the new precoder (ms)", xscale="log")
    axis.set_xlim(min(*shown.values(), 1e3 * block_s) / 3, 3 * max(*shown.values(), 1e3 * block_s))
    axis.invert_yaxis()
    axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def users_figure(sinrs: Array) -> "Figure":
    figure, (axis,) = panels(1, height=2.8)
    low, middle, high = np.percentile(_db(sinrs), (10, 50, 90), axis=0)
    axis.errorbar(np.arange(len(middle)) + 1, middle, (middle - low, high - middle), fmt="o", capsize=3)
    axis.set(xlabel="user", ylabel="SINR (dB)", title="Median, and 10th to 90th percentile")
    _whole_ticks(axis)
    return figure


def _pattern_figure(plan: Plan, beams: Sequence[Array], label: str, thin: bool) -> "Figure":
    """Each group's power against the angle. `beams` (M, any) are weights that a plane wave is multiplied by."""
    shape, spacing = plan.design.shape, plan.design.spacing
    if shape[0] > 1:
        grid = np.meshgrid(*[np.linspace(-90, 90, 121)] * 2)
        waves, shown = steering(shape, spacing, *grid), beams[:_MOST_MAPS]
        rows = -(-len(shown) // 4)
        figure, axes = panels(len(shown), 3 * -(-len(shown) // rows) + 1.2, 3.1 * rows, rows)
        maps = [_db(power(waves @ own).sum(axis=-1)) for own in shown]
        top = np.max(maps)
        for number, (axis, values) in enumerate(zip(axes, maps, strict=True), 1):
            image = axis.imshow(values, vmin=top - 30, vmax=top, extent=(-90, 90, -90, 90), origin="lower")
            axis.set(title=f"group {number}", xlabel="azimuth (degrees)", ylabel="elevation (degrees)")
            axis.grid(False)
        figure.colorbar(image, ax=axes, label=label, shrink=0.8)
        return figure
    angles = np.linspace(-90, 90, 1441)
    waves, (figure, (axis,)), tops = steering(shape, spacing, angles, np.zeros(1)), panels(1), []
    for number, own in enumerate(beams):
        gains, colour = power(waves @ own), f"C{number % 10}"
        if thin:
            axis.plot(angles, _db(gains), color=colour, linewidth=0.4, alpha=0.35)
        axis.plot(angles, total := _db(gains.sum(axis=1)), color=colour, label=f"group {number + 1}")
        tops.append(total.max())
    axis.set(xlabel="angle (degrees)", ylabel=label, xlim=(-90, 90), ylim=(max(tops) - 45, max(tops) + 3))
    if len(beams) <= 10:
        axis.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def beams_figure(plan: Plan, block: Block, sent: Mapping[tuple[str, int], Configuration]) -> "Figure":
    beams = radiated_beams(plan, plan.band.near(block.drive), sent)
    by_group = [beams[:, group.users] / np.linalg.norm(beams) for group in plan.subspace.groups]
    return _pattern_figure(plan, by_group, "gain over one antenna (dB)", thin=True)


def spectrum_figure(plan: Plan) -> "Figure":
    roots = [group.whole_root.conj() / math.sqrt(plan.subspace.antennas) for group in plan.subspace.groups]
    return _pattern_figure(plan, roots, "power over a white channel's (dB)", thin=False)


def band_figure(plan: Plan, rates: Sequence[float], transfer: Array | None) -> "Figure":
    """The mean `rates` of the subcarriers, and one block's `transfer`, (N, M, L)."""
    band, (figure, axes) = plan.band, panels(1 if transfer is None else 3)
    offsets_mhz, used = band.offsets_hz / 1e6, band.filled(np.ones(band.count, bool))
    axes[0].plot(offsets_mhz, np.where(used, rates, np.nan), marker="." if band.count <= 64 else "")
    axes[0].set(ylabel="mean sum rate (bit/s/Hz)", ylim=(0, 1.1 * max(rates)))
    if transfer is not None:
        at_carrier = transfer[band.subcarriers // 2]
        axes[1].plot(offsets_mhz, _db(power(transfer).sum(axis=1)), linewidth=1)
        axes[1].set(ylabel="transmission of each RF chain (dB)")
        axes[1].set_ylim(axes[1].get_ylim()[0] - 0.5, axes[1].get_ylim()[1] + 0.5)
        change_db = _db(power(transfer - at_carrier).sum(axis=(1, 2)) / power(at_carrier).sum())
        axes[2].plot(offsets_mhz, np.maximum(change_db, -_HEAT_MAP_RANGE_DB))
        axes[2].set(ylabel="change from the carrier (dB)", ylim=(-_HEAT_MAP_RANGE_DB - 1, max(change_db.max(), 0) + 1))
    for axis in axes:
        axis.set(xlabel="distance from the carrier (MHz)")
    return figure


def constellation_figure(symbols: Array) -> "Figure":
    figure, (axis,) = panels(1, 4.6, 4.4)
    symbols = symbols[symbols != 0]  # a user that was not served has none
    axis.plot(symbols.real.ravel(), symbols.imag.ravel(), ".", markersize=2, alpha=0.4)
    reach = max(1.5, 1.1 * float(np.percentile(np.abs(symbols), 99)))
    axis.set(xlabel="in phase", ylabel="quadrature", aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    return figure


def _heat_map(figure: "Figure", axis: Any, values_db: Array, title: str, label: str) -> None:
    ports, top = len(values_db), values_db.max()
    floor = max(values_db.min(), top - _HEAT_MAP_RANGE_DB)
    image = axis.imshow(values_db, vmin=floor, vmax=top, extent=(0.5, ports + 0.5, ports + 0.5, 0.5))
    axis.set(title=title, xlabel="port", ylabel="port")
    axis.grid(False)
    _whole_ticks(axis)
    axis.yaxis.get_major_locator().set_params(integer=True)
    figure.colorbar(image, label=label, shrink=0.8)


def admittance_figure(boards: Mapping[str, tuple[BoardKind, Configuration]]) -> "Figure":
    figure, axes = panels(len(boards), 3.9 * len(boards), 3.3)
    for axis, (title, (model, configuration)) in zip(axes, boards.items(), strict=True):
        if model.topology.ports > _MOST_DRAWN_PORTS:
            axis.set(title=f"{title}:\n{model.topology.ports} ports are too many to draw", xticks=[], yticks=[])
        else:
            _heat_map(figure, axis, _db(power(model.admittance(configuration) / Y0)), title, "|Y|/Y0 (dB)")
    return figure


def timing_figure(seconds: Mapping[str, Sequence[float]]) -> "Figure":
    figure, (axis,) = panels(1, height=1.9)
    bars = axis.barh(list(seconds), [1e3 * np.median(times) for times in seconds.values()])
    axis.bar_label(bars, fmt="%.3g ms", padding=3)
    axis.invert_yaxis()
    axis.margins(x=0.12)
    axis.set(xlabel="median time per block (ms)")
    return figure


def calibration_figure(board: BoardCalibration) -> "Figure":
    has_curves = isinstance(board.model, CellBoard)
    figure, (*axes, residuals) = panels(3, 12, 3.5) if has_curves else panels(1, 4.5, 3.5)
    _heat_map(figure, residuals, _db(board.residuals**2), "Residuals on unseen states", "rms error of S (dB)")
    if has_curves:
        _draw_curves(board, *axes)
    return figure


def _draw_curves(board: BoardCalibration, susceptance: Any, conductance: Any) -> None:
    topology, curves = board.model.topology, board.model.cell_curves()
    codes = np.unique(curves.nearest_codes(np.linspace(-1, 1, 65)))
    values = curves.at_codes(np.repeat(codes[:, None], len(curves.responsive), axis=1)) * 1e3
    for axis, part, name in ((susceptance, values.imag, "susceptance"), (conductance, values.real, "conductance")):
        axis.plot(codes, part[:, curves.responsive], color="C0", linewidth=0.5, alpha=0.3)
        for colour, cell in enumerate(np.flatnonzero(~curves.responsive)[:8], 1):
            axis.plot(
                codes,
                part[:, cell],
                color=f"C{colour}",
                linestyle="--",
                label=topology.name(cell * len(topology.pairs) // len(curves.responsive)),
            )
        axis.set(xlabel="code", ylabel=f"{name} (mS)", title="Each cell's curve")
    if not curves.responsive.all():
        conductance.legend(title="stuck or dead", loc="upper right", ncols=2, fontsize="small")


def save_figure(figure: "Figure", path: Path, dpi: int) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=dpi, metadata={"Software" if path.suffix == ".png" else "Creator": "milac-hw"})

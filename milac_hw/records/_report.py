"""One self-contained HTML page about a run or a calibration."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array, decibels
from milac_hw._display import html_table
from milac_hw._errors import InputError
from milac_hw._parts import kind_of
from milac_hw._remarks import Remark, remark_lines
from milac_hw.analysis._results import Block
from milac_hw.analysis._wording import GAP
from milac_hw.boards._calibration import Calibration, band_text
from milac_hw.boards._fixed import is_fixed
from milac_hw.boards._stored import UnknownCircuitError
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.records import _figures as figures
from milac_hw.records._page import folded, image, write_page
from milac_hw.records._reader import Run, epoch_of, open_run, recorded_lines, require_blocks, sent_in
from milac_hw.records._result import RunResult, run_lines
from milac_hw.records._rows import block_row
from milac_hw.setup._loading import to_toml

_MOST_ROWS = 2000
_MOST_SYMBOLS = 20_000


def _calibration_sections(calibration: Calibration) -> dict[str, str]:
    sections = {}
    for name, board in calibration.boards.items():
        facts = [
            ("Board", board.identity),
            ("Measured", f"{calibration.date}, at {calibration.frequency_hz / 1e6:g} MHz, in {board.states} states"),
            ("Accuracy", f"{board.accuracy_db:.1f} dB on unseen states"),
            ("Band", band_text(board)),
            *(("Fault", fault) for fault in board.faults or ["none"]),
        ]
        figure = image(figures.calibration_figure(board), "Cell curves and residuals")
        sections[f"Calibration of {name}"] = html_table((), facts) + figure
    rows = [
        (direction, number, decibels(abs(gain) ** 2), round(float(np.degrees(np.angle(gain))), 2) + 0.0, 1e9 * delay)
        for direction, chains in (("uplink", calibration.uplink_chains), ("downlink", calibration.downlink_chains))
        if chains is not None
        for number, (gain, delay) in enumerate(zip(chains.gains, chains.delays_s, strict=True), 1)
    ]
    header = ("direction", "chain", "gain (dB)", "phase (degrees)", "delay (ns)")
    return sections | {"RF chains": html_table(header, rows) if rows else "<p>Not measured.</p>"}


def _board_sections(last: Block) -> dict[str, str]:
    plan, sent = epoch_of(last).plan, sent_in(last)
    try:
        beams = image(figures.beams_figure(plan, last, sent), "Beam patterns")
    except UnknownCircuitError as error:
        return {"Beam patterns and admittances": f"<p>Not drawn: {escape(str(error))}.</p>"}
    note = f"<p>Block {last.index}, for a uniform array. Any thin lines are users.</p>"
    titles = {(plan.routes[0].tuned, 0): "Training frame 1"}
    for name, slot in plan.downlink_places:
        titles[name, slot] = "Precoder" if name == plan.routes[0].tuned else name.replace("_", " ").title()
    boards = {title: (plan.models[place[0]], sent[place]) for place, title in titles.items() if place in sent}
    boards = {title: own for title, own in boards.items() if not is_fixed(own[0])}
    maps = image(figures.admittance_figure(boards), "Admittance heat maps") if boards else "<p>No board is used.</p>"
    return {"Beam patterns": note + beams, "Admittances": maps}


def _band_section(last: Block, rates: list[float] | None) -> dict[str, str]:
    if rates is None:
        return {}
    note = f"<p>The boards' response is that of their models, for the precoder of block {last.index}.</p>"
    figure = image(
        figures.band_figure(epoch_of(last).plan, rates, last.transfer), "Rate and response against frequency"
    )
    return {"Across the band": note * (last.transfer is not None) + figure}


def _run_sections(
    run: Run | Sequence[Block],
    summary: Mapping[str, Any],
    lines: list[tuple[str, str]],
    about: Mapping[str, Any],
    description: str,
) -> dict[str, str]:
    """`about` is what `circumstances` gave."""
    rows, sinrs = [], []
    seconds: dict[str, list[float]] = defaultdict(list)
    symbols: list[Array] = []
    reloads: list[int] = []
    epoch = epoch_of(run[0])
    for block in run:
        rows.append(block_row(block))
        reloads += [block.index] * (block.epoch is not epoch)
        epoch = epoch_of(block)
        sinrs.append(block.sinr)
        for step, time in block.seconds.items():
            seconds[step].append(time)
        if block.constellation is not None and len(symbols) * block.constellation.size < _MOST_SYMBOLS:
            symbols.append(block.constellation)
    group_of = {user: number for number, users in enumerate(summary["group_users"], 1) for user in users}
    rates = np.log2(1 + np.array(sinrs)).mean(axis=0)
    per_user = zip(summary["path_gain_db"], summary["measured_sinr_db"], rates, strict=True)
    users = html_table(
        ("user", "group", "path gain (dB)", "mean measured SINR (dB)", "rate (bit/s/Hz)"),
        ((user, group_of[user], *values) for user, values in enumerate(per_user, 1)),
    )
    shown = (
        "Every block" if len(rows) <= _MOST_ROWS else f"The first {_MOST_ROWS} blocks (milac export writes them all)"
    )
    bench = [
        (role, own["identity"], ", ".join(f"{key} = {value}" for key, value in own.items() if key != "identity"))
        for role, own in about["bench"].items()
    ]
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    recorded, calibration = f"Recorded {about['created']} with {versions}.", epoch.plan.calibration
    gap, remarks = lines.index(GAP), remark_lines(Remark(**own) for own in summary["remarks"])
    return {
        "Summary": html_table((), lines[:gap] + [own for own in lines[gap:] if own in remarks])
        + folded("Conditions and details", html_table((), [own for own in lines[gap + 1 :] if own not in remarks])),
        "Blocks": image(figures.blocks_figure(rows, summary["nmse_theory_db"], reloads), "Results of each block")
        + folded(
            shown, html_table(list(rows[0]), ([row.get(name, "") for name in rows[0]] for row in rows[:_MOST_ROWS]))
        ),
        "Users": image(figures.users_figure(np.array(sinrs)), "SINR of each user") + folded("Every user", users),
        **_band_section(run[-1], summary["subcarrier_rates"]),
        "Angular spectrum": f"<p>The controller's last statistics: {escape(summary['statistics'])}.</p>"
        + image(figures.spectrum_figure(epoch.plan), "Angular spectrum of each group"),
        **_board_sections(run[-1]),
        "Constellation": image(figures.constellation_figure(np.array(symbols)), "Equalised data symbols")
        if symbols
        else "<p>This run sent no data. Set <code>downlink.modulation</code> to see a constellation.</p>",
        "Latency": image(figures.latency_figure(summary["latency_parts"], summary["block_s"]), "The latency's parts")
        if summary["latency_s"]
        else "<p>Nothing took time on this run's ideal clock. Set <code>timing.clock</code> to see the latency.</p>",
        "Time of each step": image(figures.timing_figure(seconds), "Time of each step"),
        **({} if calibration is None else _calibration_sections(calibration)),
        "Bench": html_table(("role", "identity", "settings"), bench)
        + f"<p>{escape(recorded)}</p>"
        + folded("Setup", f"<pre>{escape(description)}</pre>"),
    }


def write_report(subject: Run | RunResult | Calibration | PathLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write one HTML page of tables and figures. It loads nothing from elsewhere and runs no script.

    Args:
        subject: A run's file or its result, an open run, or a calibration.
        path: The page's file.
        overwrite: Whether a file that exists may be replaced.
    """
    if isinstance(subject, str | os.PathLike) or (isinstance(subject, RunResult) and subject.path is not None):
        with open_run(subject._file if isinstance(subject, RunResult) else subject) as run:
            return write_report(run, path, overwrite=overwrite)
    refuse_existing(Path(path), overwrite, [subject.path] if isinstance(subject, Run) else [])
    if isinstance(subject, Run):
        require_blocks(subject)
        title = f"MiLAC run {subject.path.name}"
        summary = subject.summary()
        sections = _run_sections(
            subject, summary, recorded_lines(subject, summary), subject._header, subject.description
        )
    elif isinstance(subject, RunResult):
        description = to_toml(subject.plan.setup) if subject.plan.setup else repr(subject.plan.design)
        title = "MiLAC run"
        sections = _run_sections(subject.blocks, subject.summary(), run_lines(subject), subject._about, description)
    elif isinstance(subject, Calibration):
        title, sections = "MiLAC calibration", _calibration_sections(subject)
    else:
        raise InputError(f"write_report takes a run's result, an open run or a calibration, not {kind_of(subject)}")
    return write_page(Path(path), title, sections)

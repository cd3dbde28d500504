"""milac run, init and compile."""

import contextlib
import datetime
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from milac_hw._errors import InputError, InstrumentError
from milac_hw._progress import working_on
from milac_hw.calibration import trim
from milac_hw.cli._bench import instruments_to_start_from
from milac_hw.cli._terminal import (
    CalibrationOption,
    FixtureOption,
    Force,
    Json,
    Overrides,
    Seed,
    SetupArgument,
    SetupOption,
    Traffic,
    Variable,
    ask_to_recable,
    progress_bar,
    setup_from,
    show,
)
from milac_hw.control._compile import compile_matrix
from milac_hw.control._station import BaseStation
from milac_hw.devices._bench import open_bench
from milac_hw.files._arrays import read_matrix
from milac_hw.files._disk import user_path
from milac_hw.files._output import refuse_existing, write_text
from milac_hw.files._statistics import save_statistics
from milac_hw.planning._port_files import port_lines
from milac_hw.planning._statistics import block_limit, check_block_count
from milac_hw.records._wording import outlook_lines, summary_lines
from milac_hw.records._writer import RunWriter
from milac_hw.setup._loading import built_in, named_files, to_toml

_DEFAULT_BLOCKS = 100


def _dated_name() -> Path:
    stem = datetime.datetime.now().strftime("run-%Y%m%d-%H%M%S")
    return Path(f"{stem}-{taken + 1}.milac" if (taken := len(list(Path().glob(f"{stem}*")))) else f"{stem}.milac")


@contextlib.contextmanager
def _naming_the_journal(journal: Path | None) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, InstrumentError) as error:
        if journal is not None and journal.exists():
            error.add_note(f"{journal} holds the learning so far; repeat the command to resume it")
        raise


def run(
    setup: SetupArgument = "paper",
    blocks: Annotated[int | None, typer.Option(min=1, help=f"Coherence blocks; {_DEFAULT_BLOCKS} by default.")] = None,
    seed: Seed = 1,
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="Record to this file. Instruments always record.")
    ] = None,
    calibration: CalibrationOption = None,
    statistics_out: Annotated[
        Path | None, typer.Option("--save-statistics", metavar="FILE", help="Save them, for training.statistics_file.")
    ] = None,
    overrides: Overrides = None,
    traffic: Traffic = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Train, estimate, precode and sound, block after block."""
    loaded = setup_from(setup, overrides, calibration)
    if out is not None and out == statistics_out:
        raise InputError("--out and --save-statistics need different files")
    for path in filter(None, (out, statistics_out)):
        refuse_existing(path, force, map(Path, named_files(loaded)))
    with contextlib.ExitStack() as stack:
        advance = stack.enter_context(progress_bar("blocks"))
        working_on("starting")
        blocks = blocks or min(_DEFAULT_BLOCKS, block_limit(loaded) or _DEFAULT_BLOCKS)
        check_block_count(loaded, blocks)
        bench = stack.enter_context(open_bench(loaded, seed))
        journal = Path(f"{Path(setup).stem}.learning") if bench.hardware and loaded.training.learns else None
        with _naming_the_journal(journal):
            station = BaseStation(loaded, bench, journal=journal)
        out = out or (_dated_name() if bench.hardware else None)
        writer = None if out is None else stack.enter_context(RunWriter(out, station, overwrite=force))
        if journal is not None:
            journal.unlink()  # the run file holds its sweeps now
        try:
            for done in range(1, blocks + 1):
                block = station.run_block()
                if writer is not None:
                    writer.add(block)
                advance(done, blocks)
        except BaseException as error:
            if writer is not None:
                error.add_note(
                    f"{writer.path} holds the {writer.blocks} finished blocks" if writer.blocks else "no block finished"
                )
            if journal is not None:
                error.add_note(
                    f"it also holds the learned statistics; to use them again, run milac export {out} "
                    "--out learned.stats, and set training.statistics_file to that file"
                )
            raise
    if statistics_out is not None and station.plan.statistics is not None:
        save_statistics(station.plan.statistics, statistics_out, overwrite=force)
    summary = station.summary() | {"out": out and str(out)}
    show(summary, summary_lines(summary) + ([("Recorded in", str(out))] if out else []), as_json)


def init(
    name: Annotated[str, typer.Argument(help="The file to write. A built-in setup's name starts from that setup.")],
    setup: Annotated[str | None, typer.Option("--setup", metavar="SETUP", help="The setup to start from.")] = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a commented setup file to start from."""
    path = user_path(name if Path(name).suffix else f"{name}.toml")
    refuse_existing(path, force)
    loaded = setup_from(setup or built_in(name) or "paper", overrides)
    write_text(path, to_toml(loaded, commented=True) + (instruments := instruments_to_start_from(loaded)))
    step = f"set the addresses at its end, then milac doctor {path} --make-safe" if instruments else f"milac run {path}"
    show({"out": str(path)}, [("Wrote", path), ("Next", step)], as_json)


def compile_command(
    matrix: Annotated[Path, typer.Argument(help="Outputs × inputs, as .npy, .npz, .mat or text.")],
    setup: SetupOption = "paper",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the cells, Touchstone file and netlist here.")
    ] = None,
    variable: Variable = None,
    calibration: CalibrationOption = None,
    board: Annotated[str, typer.Option(metavar="NAME", help="Which board of a calibration or a bench.")] = "main",
    trimmed: Annotated[bool, typer.Option("--trim", help="Sharpen it on the bench: measure, correct, repeat.")] = False,
    fixture: FixtureOption = None,
    seed: Seed = 1,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Turn a matrix into a board's configuration."""
    wanted, loaded, tried = read_matrix(matrix, variable), setup_from(setup, overrides, calibration), []
    board = board.lower()
    if out is not None:
        for name in ("cells.csv", f"network.s{sum(wanted.shape)}p", "network.cir"):
            refuse_existing(out / name, force)
    if trimmed:
        with open_bench(loaded, seed) as bench:
            tried = trim(wanted, loaded, bench, board=board, fixture=fixture, prompt=ask_to_recable)
    with progress_bar("compiling"):
        compiled = min(tried, key=lambda own: own.error_db) if tried else compile_matrix(wanted, loaded, board=board)
        working_on("writing")
        files = [] if out is None else [str(path) for path in compiled.save(out, overwrite=force)]
    s = compiled.summary()
    under_load = ", under the antennas' load" if loaded.system.antennas_file else ""
    size = f"{s['inputs']} inputs, {s['outputs']} outputs"
    lines = [
        (
            "Board",
            f"{size}, {compiled.model.cell} cells, {s['frequency_hz'] / 1e6:g} MHz",
        ),
        ("Gain", f"{s['gain']:.6g}, in transfer · digital = gain · matrix{under_load}"),
        ("Error", f"{s['error_db']:.1f} dB"),
        ("Insertion loss", f"{s['insertion_loss_db']:.1f} dB"),
        ("Network", f"{'passive' if s['passive'] else 'active'}, {'stable' if s['stable'] else 'unstable'}"),
    ]
    if s["network_ports"] is not None:
        lines[1:1] = port_lines(s["network_ports"])
    if s["codes"] is not None:
        lines.append(("Cells at a limit", f"{len(s['saturated_cells'])} of {len(s['codes'])}"))
        lines += outlook_lines(s)
    if tried and s["advice"] and loaded.board.calibration is None:
        s["advice"] = "the board is too far from its drawing to be trimmed alone; calibrate it, and pass --calibration"
    if tried:
        s["measured_errors_db"] = [result.error_db for result in tried]
        lines.append(
            ("Measured errors", ", ".join(f"{result.error_db:.1f}" for result in tried) + " dB, round by round")
        )
    lines += [("Advice", s[name]) for name in ("advice", "drive_advice") if s[name]]
    show(
        s | {"files": files}, [*lines, ("Wrote", ", ".join(files) or "nothing; pass --out DIR for the files")], as_json
    )

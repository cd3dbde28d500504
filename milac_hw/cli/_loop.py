"""milac run, init and compile."""

from pathlib import Path
from typing import Annotated

import typer

from milac_hw._progress import working_on
from milac_hw.analysis._wording import compiled_lines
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
from milac_hw.files._disk import user_path
from milac_hw.files._output import refuse_existing
from milac_hw.records._result import run_lines
from milac_hw.records._running import run_setup
from milac_hw.records._station import DEFAULT_BLOCKS
from milac_hw.setup._benches import open_bench
from milac_hw.setup._compiling import compile_matrix
from milac_hw.setup._loading import built_in
from milac_hw.setup._writing import instruments_to_start_from, write_setup


def run(
    setup: SetupArgument = "paper",
    blocks: Annotated[
        int | None, typer.Option(min=1, help=f"The number of coherence blocks to run. The default is {DEFAULT_BLOCKS}.")
    ] = None,
    seed: Seed = 1,
    out: Annotated[
        Path | None,
        typer.Option(metavar="RUN", help="Record the run in this file. A run on instruments is always recorded."),
    ] = None,
    calibration: CalibrationOption = None,
    statistics_out: Annotated[
        Path | None,
        typer.Option(
            "--save-statistics",
            metavar="FILE",
            help="Save the channel statistics. A later run can use them as training.statistics_file.",
        ),
    ] = None,
    tuner_out: Annotated[
        Path | None,
        typer.Option(
            "--save-tuner",
            metavar="FILE",
            help="Save the one-pass tuner. A later run can use it as precoding.tuner_file.",
        ),
    ] = None,
    overrides: Overrides = None,
    traffic: Traffic = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run the loop: train, estimate the channel, precode and measure the downlink, in every block."""
    loaded = setup_from(setup, overrides, calibration)
    with progress_bar("blocks") as advance:
        result = run_setup(
            loaded,
            blocks=blocks,
            seed=seed,
            out=out,
            statistics_out=statistics_out,
            tuner_out=tuner_out,
            journal=f"{Path(setup).stem}.learning",
            overwrite=force,
            keep_rows=False,
            progress=advance,
        )
    show(result.summary(), () if as_json else run_lines(result), as_json)


def init(
    name: Annotated[
        str,
        typer.Argument(help="The file to write. If it has a built-in setup's name, it starts from that setup."),
    ],
    setup: Annotated[str | None, typer.Option("--setup", metavar="SETUP", help="The setup to start from.")] = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a setup file that explains every key, for you to edit."""
    path = user_path(name if Path(name).suffix else f"{name}.toml")
    loaded = setup_from(setup or built_in(name) or "paper", overrides)
    write_setup(loaded, path, overwrite=force)
    instruments = instruments_to_start_from(loaded)
    step = f"set the addresses at its end, then milac doctor {path} --make-safe" if instruments else f"milac run {path}"
    show({"out": str(path)}, [("Wrote", path), ("Next", step)], as_json)


def compile_command(
    matrix: Annotated[
        Path,
        typer.Argument(
            help="The matrix, with a row for each output and a column for each input, as .npy, .npz, .mat or text."
        ),
    ],
    setup: SetupOption = "paper",
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the cell values, a Touchstone file and a netlist to this folder."),
    ] = None,
    variable: Variable = None,
    calibration: CalibrationOption = None,
    board: Annotated[str, typer.Option(metavar="NAME", help="The board to use: main, stage_a or stage_b.")] = "main",
    trimmed: Annotated[
        bool,
        typer.Option(
            "--trim", help="Improve the configuration on the bench, by measuring and correcting it three times."
        ),
    ] = False,
    fixture: FixtureOption = None,
    seed: Seed = 1,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Find the cell values with which a board multiplies by a given matrix."""
    from milac_hw.calibration import trim
    from milac_hw.files._arrays import read_matrix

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
    summary = compiled.summary()
    if tried:
        summary["measured_errors_db"] = [result.error_db for result in tried]
    lines = compiled_lines(summary, compiled.model.cell, compiled.antennas is not None)
    lines.append(("Wrote", ", ".join(files) or "nothing; pass --out DIR to write the files"))
    show(summary | {"files": files}, lines, as_json)

"""milac inspect, report, export and replay."""

from pathlib import Path
from typing import Annotated

import attrs
import numpy as np
import typer

from milac_hw._arrays import as_pairs
from milac_hw._errors import InputError
from milac_hw.boards._calibration import load_calibration
from milac_hw.cli._terminal import Force, Json, Variable, progress_bar, show
from milac_hw.files._archive import is_archive
from milac_hw.files._output import refuse_existing
from milac_hw.records._export import export_paths
from milac_hw.records._replay import replay_lines

RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A file from milac run --out.")]


def inspect(
    file: Annotated[str, typer.Argument(help="A matrix, Touchstone or setup file, or any file that milac wrote.")],
    variable: Variable = None,
    frequency_hz: Annotated[float | None, typer.Option(help="Show a Touchstone file at this frequency only.")] = None,
    as_json: Json = False,
) -> None:
    """Show what a file holds, as milac reads it."""
    from milac_hw._inspection import inspect_file

    found = inspect_file(file, variable=variable, frequency_hz=frequency_hz)
    arrays = {name: as_pairs(fact) for name, fact in found.facts.items() if as_json and isinstance(fact, np.ndarray)}
    show(found.facts | arrays, found.lines, as_json)


def report(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run or a calibration file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The HTML file to write. By default it is put beside RUN.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a report of a run or a calibration, as one self-contained HTML page."""
    from milac_hw.records import open_run, write_report

    out = out or run.with_suffix(".html")
    if is_archive(run):
        write_report(load_calibration(run), out, overwrite=force)
    else:
        with open_run(run) as opened, progress_bar("drawing"):
            write_report(opened, out, overwrite=force)
    show({"out": str(out)}, [("Wrote", out)], as_json)


def export(
    run: RunArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write. Its suffix gives the format.")
    ] = None,
    kind: Annotated[
        str | None,
        typer.Option(
            "--format", help="The format: mat, npz, csv, sigmf or stats. By default the first four are all written."
        ),
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Convert a run to MATLAB, NumPy, CSV or SigMF files."""
    from milac_hw.records import export_run, open_run

    kinds, kind = ["mat", "npz", "csv", "sigmf"], kind and kind.lower()
    if kind not in (None, *kinds, "stats"):
        raise InputError(f"unknown format {kind!r}; choose from {', '.join(kinds)}, stats")
    if out is not None and out.suffix:
        if kind is not None and not out.suffix.lower().startswith(f".{kind}"):
            raise InputError(f"--format {kind} does not match the suffix of {out}")
        targets = [out]
    else:
        stem = run if out is None else out / run.name
        targets = [stem.with_suffix(f".{name}".replace("sigmf", "sigmf-meta")) for name in ([kind] if kind else kinds)]
    with open_run(run) as opened, progress_bar("exporting"):
        for target in targets:
            export_paths(opened, target, force)
        files = [str(path) for target in targets for path in export_run(opened, target, overwrite=force)]
    show({"files": files}, [("Wrote", name) for name in files], as_json)


def replay_command(
    run: RunArgument,
    estimator: Annotated[
        str | None,
        typer.Option(
            help="The estimator: ls, mmse or your own. The default is ls for a run that used mmse, and otherwise mmse."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the new estimates as .npy.")] = None,
    method: Annotated[
        str | None, typer.Option(help="The precoder that the sum rate is computed with. The default is the run's own.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Estimate the channel again from a run's recorded pilots, with another estimator."""
    from milac_hw.records import open_run, replay

    if out is not None:
        refuse_existing(out, force)
    with open_run(run) as opened, progress_bar("replaying"):
        result = replay(opened, estimator, method=method)
    if out is not None:
        result.save(out, overwrite=force)
    values = attrs.asdict(result, filter=lambda field, _: field.name not in ("estimates", "recorded"))
    show(values | {"blocks": len(result.estimates)}, replay_lines(result), as_json)

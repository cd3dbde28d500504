"""milac inspect, report, export and replay."""

from pathlib import Path
from typing import Annotated

import attrs
import numpy as np
import typer

from milac_hw._errors import InputError
from milac_hw.boards._calibration import load_calibration
from milac_hw.cli._terminal import Force, Json, progress_bar, show
from milac_hw.files._archive import is_archive
from milac_hw.files._output import refuse_existing, replacing
from milac_hw.records import export_run, open_run, replay, write_report
from milac_hw.records._export import export_paths

RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A file from milac run --out.")]


def report(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run or a calibration file.")],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="The page; beside RUN by default.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page."""
    out = out or run.with_suffix(".html")
    if is_archive(run):
        write_report(load_calibration(run), out, overwrite=force)
    else:
        with open_run(run) as opened, progress_bar("drawing"):
            write_report(opened, out, overwrite=force)
    show({"out": str(out)}, [("Wrote", out)], as_json)


def export(
    run: RunArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Its suffix gives the format.")] = None,
    kind: Annotated[
        str | None, typer.Option("--format", help="mat, npz, csv, sigmf or stats; the first four by default.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Convert a run to MATLAB, NumPy, CSV or SigMF files."""
    kinds, kind = ["mat", "npz", "csv", "sigmf"], kind and kind.lower()
    if kind not in (None, *kinds, "stats"):
        raise InputError(f"unknown format {kind!r}; choose from {', '.join(kinds)}, stats")
    if out is not None and out.suffix:
        if kind is not None and not out.suffix.lower().startswith(f".{kind}"):
            raise InputError(f"--format {kind} does not match the suffix of {out}")
        targets = [out]
    else:
        stem = run if out is None else out / run.name
        targets = [stem.with_suffix(f".{name}") for name in ([kind] if kind else kinds)]
    with open_run(run) as opened, progress_bar("exporting"):
        for target in targets:
            export_paths(opened, target, force)
        files = [str(path) for target in targets for path in export_run(opened, target, overwrite=force)]
    show({"files": files}, [("Wrote", name) for name in files], as_json)


def replay_command(
    run: RunArgument,
    estimator: Annotated[
        str | None, typer.Option(help="ls, mmse or your own; by default ls for a run of mmse, and else mmse.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the new estimates as .npy.")] = None,
    method: Annotated[str | None, typer.Option(help="The precoder for the sum rate; the run's by default.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Estimate again from a run's stored captures."""
    if out is not None:
        refuse_existing(out, force)
    with open_run(run) as opened, progress_bar("replaying"):
        result, recorded, original = (
            replay(opened, estimator, method=method),
            opened.summary(),
            opened.setup.training.estimator,
        )
    if out is not None:
        with replacing(out) as temporary, temporary.open("wb") as file:
            np.save(file, result.estimates)
    lines = [
        ("Estimator", f"{result.estimator} on {len(result.estimates)} blocks, recorded with {original}"),
        ("Change", f"{result.change_db:.1f} dB from the recorded estimates"),
    ]
    if result.nmse_theory_db is not None:
        lines.append(("Closed-form NMSE", f"{result.nmse_theory_db:.2f} dB"))
    if result.statistics_change_db is not None:
        lines.append(("Statistics", f"learned again, {result.statistics_change_db:.0f} dB from the recorded ones"))
    if result.nmse_db is not None:
        lines.append(("NMSE", f"{result.nmse_db:.2f} dB (recorded {recorded['nmse_db']:.2f})"))
        lines.append(
            ("Sum rate", f"{result.sum_rate:.2f} bit/s/Hz, precoded exactly (recorded {recorded['sum_rate']:.2f})")
        )
    values = attrs.asdict(result, filter=lambda field, _: field.name != "estimates")
    show(values | {"blocks": len(result.estimates)}, lines, as_json)

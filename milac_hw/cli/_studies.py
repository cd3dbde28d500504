"""milac sweep, compare and reproduce."""

import contextlib
import math
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import attrs
import typer

from milac_hw._errors import InputError
from milac_hw.cli._terminal import (
    CalibrationOption,
    Force,
    Json,
    Overrides,
    Seed,
    SetupArgument,
    Workers,
    print_json,
    print_table,
    progress_bar,
    setup_from,
)
from milac_hw.setup._loading import load_in_steps, parse_value, split_assignment
from milac_hw.setup._schema import Setup

Drops = Annotated[
    int,
    typer.Option(min=1, help="The number of drops. Each takes the next seed, and draws anew what channel.drop says."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster whose scheduler has this address.")
]
Samples = Annotated[
    bool,
    typer.Option("--samples", help="Keep each user's SINR in each block, for percentiles and a plot of their CDF."),
]
_MOST_VALUES = 100_000
_FIGURES = ("png", "pdf", "svg")
# A comparison that has taken this long is kept, even without --out.
_WORTH_KEEPING_S = 30


def _values(text: str) -> list[Any]:
    """Values as a,b,c, as a TOML array, or as START:STEP:STOP with both ends, as in MATLAB."""
    numbers = [parse_value(part) for part in text.split(":")]
    if len(numbers) > 1 and all(isinstance(number, int | float) for number in numbers):
        start, step, stop = numbers if len(numbers) == 3 else (0, 0, 0)
        steps = (stop - start) / step if step else -1
        if not 0 <= steps < _MOST_VALUES or (steps < 1 and start != stop):
            raise InputError(
                f"the range {text} must be START:STEP:STOP as in MATLAB, with the step second, such as -10:5:20"
            )
        values = [start + index * step for index in range(math.floor(steps + 1e-9) + 1)]
        return [value if isinstance(value, int) else float(f"{value:.15g}") for value in values]
    whole = parse_value(text)
    if isinstance(whole, list):
        return whole
    listed = parse_value(f"[{text}]")
    return listed if isinstance(listed, list) else [parse_value(part) for part in text.strip("[]").split(",")]


def _base(source: str, overrides: list[str] | None, calibration: Path | None, grid: dict[str, list[Any]]) -> Setup:
    try:
        return setup_from(source, overrides, calibration)
    except InputError:  # the grid may mend it, and every point sets the same keys as the first
        first = {name: values[0] for name, values in grid.items() if values}
        return load_in_steps(source, overrides or (), {"board.calibration": calibration} if calibration else {}, first)


def _beside_rows(result: Any) -> dict[str, Any]:
    return {"remarks": [own._asdict() for own in result.remarks], "files": list(map(str, result.files))}


def _written(files: Sequence[Path], out: Path | None, what: str) -> str:
    if out is None:
        return f"Pass --out DIR to save {what}."
    return f"Wrote {', '.join(map(str, files))}." if files else f"Nothing in {out} was replaced."


def _print_percentiles(result: Any, samples: bool) -> None:
    from milac_hw.studies._study import percentile_rows

    if samples:
        rows = percentile_rows(result, (5, 50, 95))
        print("\nThe rates of single users in single blocks, in bit/s/Hz:")
        print_table(
            list(rows[0]), ([f"{own:.3g}" if isinstance(own, float) else own for own in row.values()] for row in rows)
        )


@contextlib.contextmanager
def _spare_folder() -> Iterator[tuple[Path, Callable[[], Path | None]]]:
    """A folder for the checkpoint, and a function that keeps it under a new name if the work has taken long."""
    started = time.monotonic()

    def keep() -> Path | None:
        if time.monotonic() - started < _WORTH_KEEPING_S or not any(folder.iterdir()):
            return None
        where = Path() if os.access(".", os.W_OK) else None
        kept = Path(tempfile.mkdtemp(prefix=time.strftime("compare-%Y%m%d-%H%M%S-"), dir=where))
        shutil.copytree(folder, kept, dirs_exist_ok=True)
        return kept

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            yield folder, keep
        except BaseException as error:
            if (kept := keep()) is not None:
                error.add_note(f"{kept} holds the work so far; repeat the command with --out {kept} to resume it")
            raise


def sweep_command(
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="SECTION.KEY=VALUES",
            help="A key and its values, given as a,b,c or as START:STEP:STOP. Repeat this option for more keys.",
        ),
    ],
    setup: SetupArgument = "paper",
    blocks: Annotated[int, typer.Option(min=1, help="The number of blocks for each grid point and each drop.")] = 1000,
    drops: Drops = 1,
    seed: Seed = 1,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Write the table and the plots to this folder. An interrupted sweep resumes from it."
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    samples: Samples = False,
    calibration: CalibrationOption = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a parameter sweep over setup keys. Every point sees the same channels."""
    from milac_hw.studies import sweep

    grid = {name: _values(text) for name, text in map(split_assignment, vary)}
    if len(grid) < len(vary):
        raise InputError("a key is varied twice; list all its values in one --vary")
    with progress_bar("blocks") as advance:
        result = sweep(
            _base(setup, overrides, calibration, grid),
            grid,
            blocks=blocks,
            drops=drops,
            seed=seed,
            out=out,
            overwrite=force,
            workers=workers,
            scheduler=scheduler,
            progress=advance,
            samples=samples,
            formats=("csv", *_FIGURES),
        )
    if as_json:
        print_json({"keys": result.keys, "rows": result.rows} | _beside_rows(result))
        return
    print_table(*result.table())
    _print_percentiles(result, samples)
    print("", *result.notes(), _written(result.files, out, "a table and a plot"), sep="\n")


def compare_command(
    setup: SetupArgument = "bench",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Write the table, figures and an HTML page to this folder. An interrupted comparison resumes from it.",
        ),
    ] = None,
    blocks: Annotated[
        int | None,
        typer.Option(
            min=1, help="The number of blocks for each design and each drop. By default all drops together have 300."
        ),
    ] = None,
    drops: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="The number of drops. Each draws anew what channel.drop says, and learns its own statistics. The "
            "default is 6.",
        ),
    ] = None,
    designs: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,…",
            help="Only these designs, of: own (the setup as it stands), digital, hybrid, subarrays, butler, ideal, "
            "lossless, search, one-pass, each of those four as cascade-ideal and so on, butler-wide (half as many "
            "chains again) and digital-small (as many antennas as give the MiLAC's rate).",
        ),
    ] = None,
    paper_conventions: Annotated[
        bool,
        typer.Option(
            "--paper-conventions",
            help="Compare as the paper does: pilots are sent once, loss costs no uplink SNR, and nothing takes time.",
        ),
    ] = False,
    seed: Seed = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
    samples: Samples = False,
    calibration: CalibrationOption = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare digital, hybrid and MiLAC beamforming on the same channels."""
    from milac_hw.studies import compare
    from milac_hw.studies._comparison import narrow_tables, table_notes

    with _spare_folder() as (spare, keep), progress_bar("blocks") as advance:
        result = compare(
            setup_from(setup, overrides, calibration),
            blocks=blocks,
            drops=drops,
            seed=seed,
            out=out or spare,
            overwrite=force,
            workers=workers,
            scheduler=scheduler,
            progress=advance,
            paper_conventions=paper_conventions,
            designs=designs,
            samples=samples,
            formats=("csv", "html", *_FIGURES) if out else (),
        )
        if out is None and (out := keep()) is not None:
            result = attrs.evolve(result, files=tuple(result.save(out)))
    if as_json:
        texts = {"conditions": result.conditions(), "verdict": result.verdict()}
        print_json({"rows": result.rows, "skipped": result.skipped} | texts | _beside_rows(result))
        return
    print(*result.verdict(), sep="\n")
    for header, lines in narrow_tables(result):
        print()
        print_table([label.replace(" (", "\n(").replace(", ", ",\n") for label in header], lines)
    _print_percentiles(result, samples)
    print("", *table_notes(result), "", *result.conditions(), sep="\n")
    print("", _written(result.files, out, "a table, figures and an HTML page"), sep="\n")


def reproduce_command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Write the figures and the tables to this folder.")] = Path(
        "paper-figures"
    ),
    blocks: Annotated[int, typer.Option(min=1, help="The number of blocks for each grid point and each drop.")] = 50,
    drops: Drops = 10,
    seed: Seed = 1,
    workers: Workers = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Draw the paper's ten result panels, and check its claims."""
    from milac_hw.studies import reproduce

    with progress_bar("paper") as advance:
        claims = reproduce(
            out, blocks=blocks, drops=drops, seed=seed, workers=workers, overwrite=force, progress=advance
        )
    passed = sum(claim.passed for claim in claims)
    if as_json:
        print_json({"out": str(out), "passed": passed == len(claims), "claims": [attrs.asdict(c) for c in claims]})
    else:
        rows = (("pass" if c.passed else "FAIL", c.claim, c.found, c.test) for c in claims)
        print_table(("", "the paper's claim", "found", "test"), rows)
        print(f"\n{passed} of {len(claims)} claims hold. The panels are in {out}.")
    if passed < len(claims):
        raise typer.Exit(1)

"""milac sweep, compare and reproduce."""

import math
from collections.abc import Sequence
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
    int, typer.Option(min=1, help="The number of drops. Each drop places the users anew, with the next seed.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster whose scheduler has this address.")
]
_MOST_VALUES = 100_000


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
    return f"Wrote {' and '.join(map(str, files))}." if files else f"Nothing in {out} was replaced."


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
            metavar="DIR", help="Write the table and the plot to this folder. An interrupted sweep resumes from it."
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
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
        )
    if as_json:
        print_json({"keys": result.keys, "rows": result.rows} | _beside_rows(result))
        return
    print_table(*result.table())
    print("", *result.notes(), _written(result.files, out, "a table and a plot"), sep="\n")


def compare_command(
    setup: SetupArgument = "bench",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Write the table and an HTML page to this folder. An interrupted comparison resumes from it.",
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
            help="The number of drops. Each drop places the users anew, and learns its own statistics. The default is "
            "6.",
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
    calibration: CalibrationOption = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare digital, hybrid and MiLAC beamforming on the same channels."""
    from milac_hw.studies import compare
    from milac_hw.studies._comparison import table_notes

    with progress_bar("blocks") as advance:
        result = compare(
            setup_from(setup, overrides, calibration),
            blocks=blocks,
            drops=drops,
            seed=seed,
            out=out,
            overwrite=force,
            workers=workers,
            scheduler=scheduler,
            progress=advance,
            paper_conventions=paper_conventions,
        )
    if as_json:
        texts = {"conditions": result.conditions(), "verdict": result.verdict()}
        print_json({"rows": result.rows, "skipped": result.skipped} | texts | _beside_rows(result))
        return
    header, lines = result.table()
    print(*result.conditions(), "", sep="\n")
    results = [place for place, label in enumerate(header) if label.startswith(("NMSE", "rate", "Mbit/J"))]
    for places in ([0, *results], [place for place in range(len(header)) if place not in results]):
        labels = [header[place].replace(" (", "\n(").replace(", ", ",\n") for place in places]
        print_table(labels, ([line[place] for place in places] for line in lines))
        print()
    print(*table_notes(result), "", *result.verdict(), sep="\n")
    print("", _written(result.files, out, "a table and an HTML page"), sep="\n")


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

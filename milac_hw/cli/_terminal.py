"""Options that several commands share, and their output."""

import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table

from milac_hw._errors import InputError
from milac_hw._progress import listening
from milac_hw.setup._loading import BUILT_IN, load_setup
from milac_hw.setup._schema import Setup

_SETUP_HELP = f"A TOML file, or one of {', '.join(BUILT_IN)}."
SetupArgument = Annotated[str, typer.Argument(metavar="SETUP", help=_SETUP_HELP)]
SetupOption = Annotated[str, typer.Option("--setup", metavar="SETUP", help=_SETUP_HELP)]
Overrides = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="SECTION.KEY=VALUE",
        help="Change one key of the setup, as in system.users=4. Repeat this option for more keys.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, help="The seed of all random draws.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object, and nothing else.")]
Force = Annotated[bool, typer.Option("--force", help="Replace output files that exist already.")]
CalibrationOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Use this file from milac calibrate as the model of the boards.")
]
Variable = Annotated[str | None, typer.Option(help="The variable to read from a .mat or .npz file.")]
Traffic = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Append every message to and from the instruments to this file.")
]
FixtureOption = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The Touchstone file of a fixture, which is de-embedded from every measurement."),
]
Workers = Annotated[
    int | None,
    typer.Option(min=1, help="The number of local processes. The default is one for each core that the job may use."),
]


def setup_from(source: str, overrides: list[str] | None, calibration: Path | None = None) -> Setup:
    return load_setup(source, [*(overrides or ()), *([f"board.calibration={calibration}"] if calibration else ())])


def note(message: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may have closed
        print(message, file=sys.stderr, flush=True)


def ask_to_recable(instruction: str) -> None:
    note(f"{instruction} Then press Enter.")
    if not sys.stdin.readline():
        raise InputError("the cables must be moved, but there is no terminal to ask at; add a switch to the setup")


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    table = Table(*header, box=None, show_header=bool(header), pad_edge=False)
    for row in rows:
        table.add_row(*("" if cell is None else str(cell) for cell in row))
    for column in table.columns:
        column.overflow = "fold"
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 1000)
    for line in console.render_lines(table, pad=False):
        print("".join(segment.text for segment in line).rstrip(), flush=True)


def show(result: Mapping[str, Any], lines: Iterable[tuple[str, object]], as_json: bool) -> None:
    if as_json:
        print_json(result)
    else:
        print_table((), lines)


@contextlib.contextmanager
def progress_bar(description: str, *, shown: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yields advance(done, total). The bar goes to standard error, and only to a terminal. It names any long step."""
    if not (console := Console(stderr=True)).is_terminal or not shown:
        yield lambda _done, _total: None
        return
    name = TextColumn("{task.description}", markup=False)
    columns = (name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, speed_estimate_period=3600) as bar:
        task = bar.add_task(description, total=None)
        with listening(lambda what: bar.update(task, description=what)):
            yield lambda done, total: bar.update(task, description=description, completed=done, total=total)

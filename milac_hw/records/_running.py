"""A whole run: opening the bench, learning, the blocks, and their record."""

import contextlib
import datetime
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from milac_hw._display import View, dataframe, shown
from milac_hw._errors import InputError, InstrumentError, StateError
from milac_hw._progress import working_on
from milac_hw.control._station import BaseStation
from milac_hw.control._wording import summary_lines
from milac_hw.devices._bench import open_bench
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.files._statistics import save_statistics
from milac_hw.planning._boards import drawn_models
from milac_hw.planning._calibrated_twin import as_calibrated
from milac_hw.planning._direct import tuned_board
from milac_hw.planning._plan import Plan
from milac_hw.planning._statistics import block_limit, check_block_count
from milac_hw.records._rows import table_row
from milac_hw.records._writer import RunWriter
from milac_hw.setup._loading import named_files
from milac_hw.setup._schema import Setup, check_setup

if TYPE_CHECKING:
    import pandas

DEFAULT_BLOCKS = 100


@shown
class RunResult:
    """What `run_setup` returns. It needs neither the bench nor the run's file.

    Attributes:
        plan: The plan of the last block. `plan.statistics` holds what was learned or tracked.
        path: The file that the run was recorded in, or None. `open_run` reads each block's arrays from it.
    """

    def __init__(
        self, plan: Plan, path: Path | None, _summary: dict[str, Any], _rows: list[dict[str, Any]] | None
    ) -> None:
        self.plan, self.path, self._summary, self._rows = plan, path, _summary, _rows

    def summary(self) -> dict[str, Any]:
        """Means over the blocks: what `milac run --json` prints."""
        return self._summary | {"out": None if self.path is None else str(self.path)}

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each block, with the columns of `milac export --format csv`."""
        if self._rows is None:
            raise StateError("this run kept no rows; run it with keep_rows=True, or read its file with open_run")
        return dataframe(self._rows)

    def _view(self) -> View:
        return View(run_lines(self))


def run_lines(result: RunResult) -> list[tuple[str, str]]:
    lines = summary_lines(result.summary())
    return lines if result.path is None else [*lines, ("Recorded in", str(result.path))]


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


@contextlib.contextmanager
def _naming_the_record(writer: RunWriter, learned: bool) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note(
            f"{writer.path} holds the {writer.blocks} finished blocks" if writer.blocks else "no block finished"
        )
        if learned:
            error.add_note(
                f"it also holds the learned statistics; to use them again, run milac export {writer.path} "
                "--out learned.stats, and set training.statistics_file to that file"
            )
        raise


def run_setup(
    setup: Setup,
    *,
    blocks: int | None = None,
    seed: int = 1,
    out: PathLike | None = None,
    statistics_out: PathLike | None = None,
    journal: PathLike = "run.learning",
    overwrite: bool = False,
    keep_rows: bool = True,
    progress: Callable[[int, int], None] | None = None,
    tuner_out: PathLike | None = None,
) -> RunResult:
    """Open the setup's bench, and train, estimate, precode and sound for block after block, as `milac run` does.

    Args:
        setup: What to run.
        blocks: The number of coherence blocks. The default is 100, or all that a channel file holds if that is fewer.
        seed: Chooses every random draw.
        out: The file to record in. Without one, a run on instruments is recorded in run-DATE-TIME.milac.
        statistics_out: A file for the last block's channel statistics, which `training.statistics_file` can name.
        journal: The file in which learning on instruments is saved as it goes. The same call resumes from it.
            It is deleted once the run's file holds what was learned.
        overwrite: Whether `out`, `statistics_out` and `tuner_out` may replace files that exist.
        keep_rows: Whether to keep each block's results for `to_dataframe`. Without them, memory does not grow.
        progress: Called after each block with the number that are done, and the total.
        tuner_out: A file for the one-pass tuner, which `precoding.tuner_file` can name. It is written before block 0.

    Returns:
        The summary, and the table of blocks.
    """
    check_setup(setup, "run_setup")
    setup = as_calibrated(setup)
    if blocks is not None and blocks < 1:
        raise InputError(f"a run needs 1 block or more, not {blocks}")
    record, statistics_path, tuner_path = (
        None if own is None else Path(own) for own in (out, statistics_out, tuner_out)
    )
    if record is not None and record == statistics_path:
        raise InputError("the run and its statistics need different files; give each its own name")
    if tuner_path is not None and tuner_path in (record, statistics_path):
        raise InputError("the tuner needs a file of its own; give it another name")
    if tuner_path is not None and tuned_board(setup, drawn_models(setup)) is None:
        raise InputError('there is no tuner to save; only real cells with precoding.tuning = "direct" have one')
    for path in filter(None, (record, statistics_path, tuner_path)):
        refuse_existing(path, overwrite, map(Path, named_files(setup)))
    working_on("starting")
    blocks = blocks or min(DEFAULT_BLOCKS, block_limit(setup) or DEFAULT_BLOCKS)
    check_block_count(setup, blocks)
    rows, writer = [], None
    with open_bench(setup, seed) as bench, contextlib.ExitStack() as stack:
        learning = Path(journal) if bench.hardware and setup.training.learns else None
        with _naming_the_journal(learning):
            station = BaseStation(setup, bench, journal=learning)
        if tuner_path is not None and station.precoder.tuner is not None:
            station.precoder.tuner.save(tuner_path, overwrite=overwrite)
        if record is None and bench.hardware:
            record = _dated_name()
        if record is not None:
            writer = stack.enter_context(RunWriter(record, station, overwrite=overwrite))
            stack.enter_context(_naming_the_record(writer, learned=learning is not None))
        if learning is not None:
            learning.unlink()  # the run file holds its sweeps now
        for done in range(1, blocks + 1):
            block = station.run_block()
            if writer is not None:
                writer.add(block)
            if keep_rows:
                rows.append(table_row(block))
            if progress is not None:
                progress(done, blocks)
    if statistics_path is not None and station.plan.statistics is not None:
        save_statistics(station.plan.statistics, statistics_path, overwrite=overwrite)
    return RunResult(station.plan, record, station.summary(), rows if keep_rows else None)

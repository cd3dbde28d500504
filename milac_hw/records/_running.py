"""A whole run: opening the bench, learning, the blocks, and their record."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from milac_hw._errors import InputError, InstrumentError
from milac_hw._progress import working_on
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.files._statistics import save_statistics
from milac_hw.records._result import RunResult
from milac_hw.records._station import DEFAULT_BLOCKS, BaseStation, block_limit, check_block_count, run_blocks
from milac_hw.setup._benches import open_bench
from milac_hw.setup._builder import first_block_of, stages_in_setup
from milac_hw.setup._channels import scene_of
from milac_hw.setup._loading import named_files
from milac_hw.setup._schema import Setup, check_setup
from milac_hw.setup._twin import as_calibrated


@contextlib.contextmanager
def _naming_the_journal(journal: Path | None) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, InstrumentError) as error:
        if journal is not None and journal.exists():
            error.add_note(f"{journal} holds the learning so far; repeat the command to resume it")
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
        keep_rows: Whether to keep each block's results in memory. Without them, memory does not grow.
        progress: Called after each block with the number that are done, and the total.
        tuner_out: A file for the one-pass tuner, which `precoding.tuner_file` can name. It is written before block 0.

    Returns:
        The means, and the blocks.
    """
    check_setup(setup, "run_setup")
    setup = as_calibrated(setup)
    record, statistics_path, tuner_path = (
        None if own is None else Path(own) for own in (out, statistics_out, tuner_out)
    )
    if record is not None and record == statistics_path:
        raise InputError("the run and its statistics need different files; give each its own name")
    if tuner_path is not None and tuner_path in (record, statistics_path):
        raise InputError("the tuner needs a file of its own; give it another name")
    if tuner_path is not None and not (
        setup.precoding.tuning == "direct" and setup.board.coded and stages_in_setup(setup)
    ):
        raise InputError('there is no tuner to save; only real cells with precoding.tuning = "direct" have one')
    for path in filter(None, (record, statistics_path, tuner_path)):
        refuse_existing(path, overwrite, map(Path, named_files(setup)))
    working_on("starting")
    scene, first = scene_of(setup), first_block_of(setup)
    blocks = min(DEFAULT_BLOCKS, block_limit(scene, first) or DEFAULT_BLOCKS) if blocks is None else blocks
    check_block_count(scene, first, blocks, told=not setup.training.learns and setup.training.statistics_file is None)
    with open_bench(setup, seed) as bench:
        learning = Path(journal) if bench.hardware and setup.training.learns else None
        with _naming_the_journal(learning):
            station = BaseStation(setup, bench, journal=learning)
        if tuner_path is not None and station.precoder.tuner is not None:
            station.precoder.tuner.save(tuner_path, overwrite=overwrite)
        result = run_blocks(station, blocks, record, overwrite, progress, keep_rows=keep_rows, journal=learning)
    if statistics_path is not None and station.plan.statistics is not None:
        save_statistics(station.plan.statistics, statistics_path, overwrite=overwrite)
    return result

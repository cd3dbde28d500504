"""Monte Carlo studies over a grid of arguments or keys."""

import contextlib
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import attrs

from milac_hw._errors import InputError
from milac_hw._remarks import Remark
from milac_hw.control._design import Design, first_block, in_its_words
from milac_hw.control._plan import Plan, plan_from
from milac_hw.devices._bench import Bench
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.files._tables import write_table
from milac_hw.radio._channel import Channel
from milac_hw.records._figures import save_figure
from milac_hw.records._rows import remark_columns
from milac_hw.records._station import check_block_count, is_told
from milac_hw.setup._channels import forget_statistics
from milac_hw.setup._schema import Setup
from milac_hw.setup._spelling import plain_key
from milac_hw.simulator._options import HiddenErrors
from milac_hw.studies._batch import can_batch, remembers
from milac_hw.studies._checkpoint import Checkpoint
from milac_hw.studies._experiments import Experiment, FromSetup, describe, experiment_of
from milac_hw.studies._grid import Point, grid_points
from milac_hw.studies._means import Means, independent_spans, means
from milac_hw.studies._remarks import gathered
from milac_hw.studies._table import Sweep
from milac_hw.studies._tasks import Task, single_threaded
from milac_hw.studies._workers import Results, run_here, run_on_cluster, run_on_processes, usable_workers
from milac_hw.tuning._tuners import OnePass

Progress = Callable[[int, int], None]
R = TypeVar("R")
_BLOCKS_PER_TASK = {True: 500, False: 50}
# A study holds some 300 bytes for each of its blocks.
_MOST_TASKS, _MOST_BLOCKS = 1_000_000, 50_000_000
_CHECKPOINT = "checkpoint.sqlite"


@attrs.frozen
class Work:
    """How much is run, and where. `sweep` explains each field."""

    blocks: int
    drops: int
    seed: int
    folder: Path | None
    overwrite: bool
    workers: int | None
    scheduler: str | None
    progress: Progress | None

    def __attrs_post_init__(self) -> None:
        if min(self.blocks, self.drops, 1 if self.workers is None else self.workers) < 1:
            raise InputError("blocks, drops and workers must each be 1 or more")

    def check_points(self, points: int) -> None:
        if points * self.drops > _MOST_TASKS or points * self.drops * self.blocks > _MOST_BLOCKS:
            raise InputError(
                f"{points:,} points with {self.drops:,} drops of {self.blocks:,} blocks each are too many; a study may "
                f"have {_MOST_TASKS:,} drops and {_MOST_BLOCKS:,} blocks in all"
            )

    def refuse_existing(self, *names: str) -> None:
        """A checkpoint knows which files are its own."""
        if self.folder is not None:
            for name in names:
                refuse_existing(self.folder / name, self.overwrite or (self.folder / _CHECKPOINT).exists())


def _dispatch(tasks: list[Task], workers: int | None, scheduler: str | None) -> Results:
    if any(task.runs is not None for task in tasks):  # one bench cannot be shared
        return run_here(tasks)
    if scheduler is not None:
        return run_on_cluster(tasks, scheduler)
    workers = 1 if workers == 1 else min(usable_workers(workers), len(tasks))
    return run_here(tasks) if workers <= 1 else run_on_processes(tasks, workers)


def _file_digests(experiments: Iterable[Experiment]) -> dict[str, str]:
    digests = {}
    for name in {name for experiment in experiments for name in experiment.files()}:
        with contextlib.suppress(OSError), Path(name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def sweep(
    setup: Setup | Design,
    grid: Mapping[str, Iterable[Any]],
    *,
    blocks: int = 1000,
    drops: int = 1,
    seed: int = 1,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    channel: Channel | None = None,
    errors: HiddenErrors | None = None,
    bench: Bench | None = None,
) -> Sweep:
    """Run a Monte Carlo study at every point of a grid. Every point sees the same draws.

    Args:
        setup: What all points share: a design or a setup.
        grid: The values of each argument of the design, such as {"pilot_snr_db": [0, 10]}, or of each key of the setup.
            Dots lead into objects: "front_end.cell.rs_ohm", "channel.spread_deg" or "errors.cell_spread".
            A mapping gives the values labels for the table and the plot: {"precoder": {"R-ZF": "rzf", "mine": f}}.
        blocks: The blocks at each point, for each drop.
        drops: How many drops of the users are averaged. Each takes the next seed.
        seed: The first drop's seed.
        out: A folder for sweep.csv, sweep.png and a checkpoint, from which the same call resumes.
        overwrite: Whether the folder's earlier results may be replaced.
        workers: The number of local processes: by default, one for each core that the job may use.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called as `progress(done, total)`, in blocks, as work finishes.
        channel, errors: Those of a design's twin. Each drop is `channel.drop(seed)`, and if the design has this
            channel's statistics, it is told that drop's.
        bench: Open instruments for a design, in place of a twin. The sweep then needs `out`, and runs in this process.

    Returns:
        A row for each point, with each result's mean and its 95% confidence interval.
    """
    work = Work(blocks, drops, seed, None if out is None else Path(out), overwrite, workers, scheduler, progress)
    work.refuse_existing("sweep.csv", "sweep.png")
    if len({plain_key(key) for key in grid}) < len(grid):
        raise InputError("a key is varied twice, in different letter case; list all its values once")
    # The table has a column "frames" of its own.
    grid = {"training.frames" if key == "frames" else plain_key(key): values for key, values in grid.items()}
    experiment = experiment_of(setup, "sweep", channel, errors, bench)
    points = grid_points(experiment, grid, work.check_points)

    def result(found: list[Means]) -> Sweep:
        shared = _fixed_noise(found)
        remarks = [[*own.remarks, *shared] for own in found]
        rows = [own.row | remark_columns(said) for own, said in zip(found, remarks, strict=True)]
        return Sweep(tuple(grid), rows, gathered(remarks))

    outputs: dict[str, Callable[[Path, Sweep], object]] = {
        "sweep.csv": lambda path, found: write_table(path, found.rows),
        "sweep.png": lambda path, found: save_figure(found.plot(found.measured), path, 150),
    }
    found, files = run_points(experiment, points, work, result, outputs)
    return attrs.evolve(found, files=files)


def _fixed_noise(points: Sequence[Means]) -> list[Remark]:
    """A wider band has more noise, unless the user has chosen a noise for each."""
    designs = [cast(Design, own.design) for own in points]
    bands = {(own.symbol_rate_hz, own.noise_w) for own in designs}
    if len(bands) == len({noise_w for _, noise_w in bands}):
        return []
    text = (
        "the bandwidth changes while the noise power stays the same, which flatters the wide bands; set "
        'system.noise_dbm = "thermal" and system.noise_figure_db to let it follow'
    )
    return [Remark("fixed-noise", in_its_words(designs[0], text))]


def _planned(experiment: Experiment, point: Point, seed: int) -> tuple[Experiment, Plan]:
    """What runs at a point, and its first drop's plan."""
    try:
        own = (point.experiment or experiment).changed(point.values).ready()
        with single_threaded():
            return own, plan_from(own.recipe(seed), seed)
    except InputError as error:
        where = ", ".join(f"{key} = {label}" for key, label in point.labels.items())
        raise InputError(f"at {where}: {error}") from None


def _stated(experiment: Experiment, point: Point) -> Any:
    if point.experiment is not None:
        return point.labels | {"setup": point.experiment.described()}
    return point.values if isinstance(experiment, FromSetup) else describe(point.values, [])


def run_points(
    experiment: Experiment,
    points: list[Point],
    work: Work,
    result: Callable[[list[Means]], R],
    outputs: Mapping[str, Callable[[Path, R], object]],
) -> tuple[R, tuple[Path, ...]]:
    """The `result` of the points' means, and the files that `outputs` wrote of it, by their names in the folder."""
    blocks, drops, seed, folder, overwrite, workers, scheduler, progress = attrs.astuple(work, recurse=False)
    rows, tasks_of_point, plans = [], [], []
    # Statistics found on several threads could differ in the last digit from a worker's.
    forget_statistics()
    for point in points:
        own, plan = _planned(experiment, point, seed)
        design, batched = plan.design, can_batch(plan, own)
        if own.errors is None and folder is None:
            raise InputError("a sweep on instruments records its runs, so it needs a folder to write to")
        runs = folder / "runs" if own.errors is None and folder is not None else None
        # Each task makes its own station, and so would fit its own tuner.
        size = blocks if remembers(design) or isinstance(design.tuner, OnePass) else _BLOCKS_PER_TASK[batched]
        spans = [(start, min(start + size, blocks)) for start in range(0, blocks, size)]
        tasks_of_point.append([Task(own, seed + drop, *span, batched, runs) for drop in range(drops) for span in spans])
        plans.append((plan.scene, first_block(design), is_told(design)))
        scheme = design.training.scheme if design.learning_blocks and plan.models else plan.subspace.scheme
        described = {"scheme": scheme, "dimension": plan.subspace.dimension, "frames": plan.frames}
        row = point.labels | described | {"blocks": blocks * drops, "batched": batched}
        rows.append((row, independent_spans(plan, blocks, drops), plan.data_share, design))
    # Every point is scored on the same channels: those after all that any point's statistics have seen.
    latest = max(first for _, first, _ in plans)
    for own_tasks, (scene, first, told) in zip(tasks_of_point, plans, strict=True):
        check_block_count(scene, first, blocks + (skipped := latest - first), told=told)
        own_tasks[:] = [attrs.evolve(task, skipped=skipped, blocks=blocks) for task in own_tasks]
    tasks = {task.key: task for own_tasks in tasks_of_point for task in own_tasks}
    with contextlib.ExitStack() as stack:
        checkpoint, outcomes = None, {}
        if folder is not None:
            definition: dict[str, Any] = {"blocks": blocks, "drops": drops, "seed": seed}
            definition["grid"] = [_stated(experiment, point) for point in points]
            definition["setup"] = experiment.described()
            definition["data files"] = _file_digests(task.experiment for task in tasks.values())
            checkpoint = stack.enter_context(
                contextlib.closing(Checkpoint(folder / _CHECKPOINT, definition, overwrite, outputs))
            )
            outcomes = checkpoint.finished()
        waiting = [task for key, task in tasks.items() if key not in outcomes]
        total = sum(task.stop - task.start for task in tasks.values())
        done = total - sum(task.stop - task.start for task in waiting)
        report = progress or (lambda _done, _total: None)
        report(done, total)
        for task, outcome in stack.enter_context(contextlib.closing(_dispatch(waiting, workers, scheduler))):
            outcomes[task.key] = outcome
            if checkpoint is not None:
                checkpoint.add(task.key, outcome)
            done += task.stop - task.start
            report(done, total)
        table = []
        for (row, independent, share, design), own_tasks in zip(rows, tasks_of_point, strict=True):
            estimated = not design.estimator.reads_truth
            found = means([outcomes[task.key] for task in own_tasks], independent, share, estimated)
            table.append(found._replace(row=row | found.row, design=design))
        whole = result(table)
        if checkpoint is None:
            return whole, ()
        paths = {folder / name: write for name, write in outputs.items()}
        return whole, tuple(path for path, write in paths.items() if checkpoint.write_output(path, write, whole))

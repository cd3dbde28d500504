"""Running the points of any study: their tasks, their checkpoint and their files."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import attrs

from milac_hw._errors import InputError
from milac_hw._limits import MAX_ARRAY_BYTES
from milac_hw._progress import working_on
from milac_hw.control._design import Design, first_block
from milac_hw.control._plan import plan_from
from milac_hw.files._output import refuse_existing
from milac_hw.radio._models import Scene
from milac_hw.radio._samples import FAR_BLOCK
from milac_hw.records._station import check_block_count, is_told
from milac_hw.setup._channels import forget_statistics
from milac_hw.simulator._options import is_flawless
from milac_hw.studies._batch import can_batch, remembers
from milac_hw.studies._checkpoint import Checkpoint
from milac_hw.studies._experiments import Experiment, FromSetup, describe
from milac_hw.studies._grid import Point
from milac_hw.studies._means import Means, means, span_length
from milac_hw.studies._metrics import Metric
from milac_hw.studies._tasks import Outcome, Task, single_threaded
from milac_hw.studies._workers import Results, run_here, run_on_cluster, run_on_processes, usable_workers
from milac_hw.tuning._tuners import OnePass

Progress = Callable[[int, int], None]
R = TypeVar("R")
_BLOCKS_PER_TASK = {True: 500, False: 50}
_MOST_TASKS, _MOST_IN_A_DROP, _MOST_BLOCKS = 1_000_000, 2000, 500_000_000
_CHECKPOINT = "checkpoint.sqlite"


@attrs.frozen
class Work:
    """How much is run, what is kept of it, and where. `sweep` explains each field."""

    blocks: int
    drops: int
    seed: int
    folder: Path | None
    overwrite: bool
    workers: int | None
    scheduler: str | None
    progress: Progress | None
    samples: bool = False
    metrics: tuple[Metric, ...] = ()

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


def _stated(experiment: Experiment, point: Point) -> Any:
    if point.experiment is not None:
        return point.labels | {"setup": point.experiment.described()}
    return point.values if isinstance(experiment, FromSetup) else describe(point.values, [])


class _Planned(NamedTuple):
    """What is known of a point from its first drop's plan. `task` lacks its blocks."""

    row: dict[str, Any]
    task: Task
    size: int
    design: Design
    scene: Scene
    data_share: float


def _planned(experiment: Experiment, point: Point, work: Work) -> _Planned:
    try:
        own = (point.experiment or experiment).changed(point.values).ready()
        with single_threaded():
            plan = plan_from(own.recipe(work.seed), work.seed)
    except InputError as error:
        where = ", ".join(f"{key} = {label}" for key, label in point.labels.items())
        raise InputError(f"at {where}: {error}") from None
    design, blocks, batched = plan.design, work.blocks, can_batch(plan, own) and not work.metrics
    if own.errors is None and work.folder is None:
        raise InputError("a sweep on instruments records its runs, so it needs a folder to write to")
    runs = work.folder / "runs" if own.errors is None and work.folder is not None else None
    kept = span_length(plan, blocks, work.drops), work.samples, work.metrics
    task = Task(own, work.seed, 0, 0, batched, runs, 0, blocks, *kept, point.tuner, point.name)
    # Each task makes its own station, and so would fit its own tuner.
    is_whole = remembers(design) or isinstance(design.tuner, OnePass)
    size = blocks if is_whole else max(_BLOCKS_PER_TASK[batched], math.ceil(blocks / _MOST_IN_A_DROP))
    scheme = design.training.scheme if design.learning_blocks and plan.models else plan.subspace.scheme
    row = point.labels | {"scheme": scheme, "dimension": plan.subspace.dimension, "frames": plan.frames}
    return _Planned(
        row | {"blocks": blocks * work.drops, "batched": batched}, task, size, design, plan.scene, plan.data_share
    )


def _plays_other_blocks(planned: Sequence[_Planned], work: Work, first: int) -> bool:
    """A channel that has no drops of its own gives each drop other blocks, if it has enough."""
    scenes = [own.scene for own in planned if own.scene.simulated and own.scene.recorded and not own.scene.dropped]
    return bool(scenes) and all(first + work.blocks * work.drops <= (own.blocks or FAR_BLOCK) for own in scenes)


def _drawn_anew(planned: _Planned, work: Work, *, other_blocks: bool) -> str:
    """What the point's intervals are taken over."""
    scene, errors = planned.scene, planned.task.experiment.errors
    if not scene.simulated:
        return "the blocks on this bench"
    drawn = ["fading" if not scene.recorded else "blocks of the channel"] * (
        work.drops == 1 or other_blocks or not scene.recorded
    )
    if work.drops > 1:
        drawn += [*scene.dropped, *["learned statistics"] * bool(planned.design.learning_blocks)]
        drawn += ["hidden errors"] * (errors is not None and errors.seed is None and not is_flawless(errors))
    text = ", ".join(f"the {own}" for own in drawn) + " and the noise" if drawn else "only the noise"
    if work.drops == 1:
        return f"{text}, with the users in the same places"
    if not scene.recorded and "angles" not in scene.dropped:
        return f"{text}, but all drops have the same angles"
    return text if drawn and (other_blocks or scene.dropped) else f"{text}, but all drops play the same blocks"


def _tasks(planned: _Planned, work: Work, latest: int, *, other_blocks: bool) -> list[Task]:
    """Every point is scored on the same channels: those after the `latest` that any point's statistics have seen."""
    first, blocks, size = first_block(planned.design), work.blocks, planned.size
    check_block_count(planned.scene, first, blocks + latest - first, told=is_told(planned.design))
    step = blocks * (other_blocks and planned.scene.recorded and not planned.scene.dropped)
    return [
        attrs.evolve(
            planned.task,
            seed=work.seed + drop,
            start=start,
            stop=min(start + size, blocks),
            skipped=latest - first + drop * step,
        )
        for drop in range(work.drops)
        for start in range(0, blocks, size)
    ]


def _outcomes(tasks: Mapping[str, Task], work: Work, checkpoint: Checkpoint | None) -> dict[str, Outcome]:
    stored = {key: checkpoint and checkpoint.finished(key) for key in tasks}
    outcomes = {key: own for key, own in stored.items() if isinstance(own, Outcome) and own.serves(tasks[key])}
    waiting = {key: task for key, task in tasks.items() if key not in outcomes}
    total = sum(task.stop - task.start for task in tasks.values())
    done, report = (
        total - sum(task.stop - task.start for task in waiting.values()),
        work.progress or (lambda _done, _total: None),
    )
    report(done, total)
    with contextlib.closing(_dispatch(list(waiting.values()), work.workers, work.scheduler)) as results:
        for task, outcome in results:
            outcomes[key := task.key] = outcome
            if checkpoint is not None:
                checkpoint.add(key, outcome)
            del waiting[key]
            report(done := done + task.stop - task.start, total)
            if waiting and (name := next(iter(waiting.values())).name):
                working_on(name)
    return outcomes


def run_points(
    experiment: Experiment,
    points: list[Point],
    work: Work,
    result: Callable[[list[Means]], R],
    outputs: Mapping[str, Callable[[Path, R], object]],
) -> tuple[R, tuple[Path, ...]]:
    """The `result` of the points' means, and the files that `outputs` wrote of it, by their names in the folder."""
    # Statistics found on several threads could differ in the last digit from a worker's.
    forget_statistics()
    planned = [_planned(experiment, point, work) for point in points]
    if work.samples and 8 * work.blocks * work.drops * sum(own.design.users for own in planned) > MAX_ARRAY_BYTES:
        raise InputError(f"the samples of so many blocks are over the limit of {MAX_ARRAY_BYTES >> 30} GiB; take fewer")
    latest = max(first_block(own.design) for own in planned)
    other_blocks = _plays_other_blocks(planned, work, latest)
    of_points = [_tasks(own, work, latest, other_blocks=other_blocks) for own in planned]
    ordered = [task for own in of_points for task in own]
    # Designs differ in speed, so they take turns. The time so far then tells the time that is left.
    ordered.sort(key=lambda task: (task.seed, task.start) if task.name else (0, 0))
    tasks = {task.key: task for task in ordered}
    with contextlib.ExitStack() as stack:
        checkpoint = None
        if work.folder is not None:
            definition: dict[str, Any] = {"blocks": work.blocks, "drops": work.drops, "seed": work.seed}
            definition |= {"grid": [_stated(experiment, point) for point in points], "setup": experiment.described()}
            definition["data files"] = _file_digests(own.task.experiment for own in planned)
            checkpoint = Checkpoint(work.folder / _CHECKPOINT, definition, work.overwrite, outputs)
            stack.callback(checkpoint.close)
        outcomes, table = _outcomes(tasks, work, checkpoint), []
        for own, its_tasks in zip(planned, of_points, strict=True):
            found = means([(task, outcomes[task.key]) for task in its_tasks], work.drops, own.design, own.data_share)
            drawn = {"drawn_anew": _drawn_anew(own, work, other_blocks=other_blocks)}
            table.append(found._replace(row=own.row | found.row | drawn))
        whole = result(table)
        if checkpoint is None or work.folder is None:
            return whole, ()
        paths = {work.folder / name: write for name, write in outputs.items()}
        return whole, tuple(path for path, write in paths.items() if checkpoint.write_output(path, write, whole))

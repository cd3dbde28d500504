"""Monte Carlo studies over a grid of setup keys."""

import contextlib
import hashlib
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels
from milac_hw._errors import InputError
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.files._tables import write_table
from milac_hw.planning._channels import forget_statistics
from milac_hw.planning._plan import make_plan
from milac_hw.planning._power import PARTS
from milac_hw.planning._statistics import check_block_count
from milac_hw.radio._motion import doppler_hz
from milac_hw.records._figures import save_figure
from milac_hw.setup._loading import load_setup, named_files, to_tables, with_functions
from milac_hw.setup._schema import Setup
from milac_hw.setup._spelling import plain_key
from milac_hw.studies._batch import can_batch, remembers
from milac_hw.studies._checkpoint import Checkpoint
from milac_hw.studies._grid import Point, grid_points
from milac_hw.studies._table import Sweep
from milac_hw.studies._tasks import STORED_COLUMNS, Outcome, Task, single_threaded
from milac_hw.studies._workers import Results, run_here, run_on_cluster, run_on_processes

Progress = Callable[[int, int], None]
Rows = list[dict[str, Any]]
_BLOCKS_PER_TASK = {True: 500, False: 50}
# A moving user's channel is taken as new after so many wavelengths. Where its memory is unknown, few spans are used.
_WAVELENGTHS, _FEW_SPANS = 2, 10
_MOST_TASKS = 1_000_000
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

    def refuse_existing(self, *names: str) -> None:
        """A checkpoint knows which files are its own."""
        if self.folder is not None:
            for name in names:
                refuse_existing(self.folder / name, self.overwrite or (self.folder / _CHECKPOINT).exists())


def _interval(samples: Array) -> float | None:
    from scipy.special import stdtrit

    if len(samples) < 2:
        return None
    return float(stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples)))


def _independent_spans(setup: Setup, blocks: int) -> int:
    """Into how many equal spans the blocks of one drop can be cut, so that the spans' means are nearly independent."""
    channel, system, spans = setup.channel, setup.system, blocks
    if channel.speed_m_per_s is not None:
        spans = int(blocks * system.block_s * doppler_hz(channel.speed_m_per_s, system.frequency_hz) / _WAVELENGTHS)
    elif channel.snapshot_period_s is not None or setup.timing.clock != "ideal" or setup.precoding.hold_blocks > 1:
        spans = _FEW_SPANS
    return next(count for count in range(max(min(spans, blocks), 1), 0, -1) if not blocks % count)


def _results(outcomes: Sequence[Outcome], spans: int, data_share: float, estimated: bool) -> dict[str, float | None]:
    """Blocks of one drop share their path gains, so with several drops each is one of the independent `spans`."""
    width = min(outcome.values.shape[1] for outcome in outcomes)  # an earlier release kept fewer columns
    values = np.concatenate([outcome.values[:, :width] for outcome in outcomes])
    values = values.reshape(spans, -1, values.shape[1]).mean(axis=1)
    columns = dict(zip(STORED_COLUMNS, values.T, strict=False))
    sizes = {name: round(columns.pop(name).mean()) for name in ("dimension", "frames") if name in columns}
    error, strength = columns.pop("error_energy"), columns.pop("channel_energy")
    row: dict[str, float | None] = dict.fromkeys(("nmse_db", "nmse_db_ci", "nmse_theory_db"))
    if theories := [outcome.nmse_theory for outcome in outcomes if outcome.nmse_theory is not None]:
        row["nmse_theory_db"] = decibels(float(np.mean(theories)))
    if estimated and not np.isnan(error).any():
        # The delta method, for the logarithm of a ratio of means.
        relative = error / (error.mean() or 1) - strength / strength.mean()
        row |= {
            "nmse_db": decibels(error.sum() / strength.sum()),
            "nmse_db_ci": _interval(10 / math.log(10) * relative),
        }
    columns = {"sum_rate": columns["sum_rate"], "effective_sum_rate": columns["sum_rate"] * data_share} | columns
    if (symbol_rate := columns.pop("symbol_rate_hz", None)) is not None:
        columns["power_w"] = watts = np.sum([columns[name] for name in PARTS], axis=0)
        bits = columns["effective_sum_rate"] * symbol_rate
        # The ratio of the means, with the delta method's scatter about it.
        ratio = bits.mean() / watts.mean()
        columns["bits_per_joule"] = ratio + (bits - ratio * watts) / watts.mean()
    for name, samples in columns.items():
        if not np.isnan(samples).any():
            row |= {name: float(samples.mean()), f"{name}_ci": _interval(samples)}
    return row | sizes


def _dispatch(tasks: list[Task], workers: int | None, scheduler: str | None) -> Results:
    if any(task.runs is not None for task in tasks):  # one bench cannot be shared
        return run_here(tasks)
    if scheduler is not None:
        return run_on_cluster(tasks, scheduler)
    workers = min(workers or os.cpu_count() or 1, len(tasks))
    return run_here(tasks) if workers <= 1 else run_on_processes(tasks, workers)


def _file_digests(setups: Iterable[Setup]) -> dict[str, str]:
    digests = {}
    for name in {name for setup in setups for name in named_files(setup)}:
        with contextlib.suppress(OSError), Path(name).open("rb") as file:
            digests[name] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def sweep(
    setup: Setup,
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
) -> Sweep:
    """Run a Monte Carlo study at every point of a grid of setup keys. Every point sees the same draws.

    Args:
        setup: What all points share.
        grid: The values of each key, such as {"training.snr_db": [0, 10]}. They are whatever `load_setup` takes.
            A mapping gives them labels for the table and the plot: {"precoding.method": {"R-ZF": "rzf", "mine": f}}.
        blocks: The blocks at each point, for each drop.
        drops: How many drops of the users are averaged. Each takes the next seed.
        seed: The first drop's seed.
        out: A folder for sweep.csv, sweep.png and a checkpoint, from which the same call resumes.
        overwrite: Whether the folder's earlier results may be replaced.
        workers: The number of local processes: one for each core by default.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called as `progress(done, total)`, in blocks, as work finishes.

    Returns:
        A row for each point, with each result's mean and its 95% confidence interval.
    """
    work = Work(blocks, drops, seed, None if out is None else Path(out), overwrite, workers, scheduler, progress)
    work.refuse_existing("sweep.csv", "sweep.png")
    if len({plain_key(key) for key in grid}) < len(grid):
        raise InputError("a key is varied twice, in different letter case; list all its values once")
    grid = {plain_key(key): values for key, values in grid.items()}
    points = grid_points(setup, grid, _MOST_TASKS // (drops * math.ceil(blocks / _BLOCKS_PER_TASK[True])))

    def plot(path: Path, rows: Rows) -> None:
        save_figure((result := Sweep(tuple(grid), rows)).plot(result.measured), path, 150)

    return Sweep(tuple(grid), run_points(setup, points, work, {"sweep.csv": write_table, "sweep.png": plot}))


def run_points(
    setup: Setup, points: list[Point], work: Work, outputs: Mapping[str, Callable[[Path, Rows], object]]
) -> Rows:
    """A row for each point. `outputs` write the files of the work's folder, by name."""
    blocks, drops, seed, folder, overwrite, workers, scheduler, progress = attrs.astuple(work, recurse=False)
    rows, tasks_of_point = [], []
    # Statistics found on several threads could differ in the last digit from a worker's.
    forget_statistics()
    for labels, values in points:
        try:
            own, code = with_functions(load_setup(setup, values))
            with single_threaded():
                plan = make_plan(own, seed)
                batched = can_batch(plan)
        except InputError as error:
            raise InputError(f"at {', '.join(f'{key} = {label}' for key, label in labels.items())}: {error}") from None
        check_block_count(own, blocks)
        runs = None if own.backend == "twin" or folder is None else folder / "runs"
        if own.backend != "twin" and folder is None:
            raise InputError("a sweep on instruments records its runs, so it needs a folder to write to")
        # Each task makes its own station, and so would fit its own tuner.
        size = blocks if remembers(own) or own.precoding.tuning == "direct" else _BLOCKS_PER_TASK[batched]
        spans = [(start, min(start + size, blocks)) for start in range(0, blocks, size)]
        tasks_of_point.append(
            [Task(own, seed + drop, *span, batched, runs, code) for drop in range(drops) for span in spans]
        )
        scheme = own.training.scheme if own.training.learns else plan.subspace.scheme
        described = {"scheme": scheme, "dimension": plan.subspace.dimension, "frames": plan.frames}
        row = labels | described | {"blocks": blocks * drops, "batched": batched}
        samples = drops if drops > 1 else _independent_spans(own, blocks)
        rows.append((row, samples, plan.data_share, own.training.estimator != "perfect"))
    tasks = {task.key: task for own_tasks in tasks_of_point for task in own_tasks}
    with contextlib.ExitStack() as stack:
        checkpoint, outcomes = None, {}
        if folder is not None:
            definition: dict[str, Any] = {"blocks": blocks, "drops": drops, "seed": seed}
            definition["grid"] = [point.values for point in points]
            definition["setup"] = to_tables(setup, defaults=False)
            definition["data files"] = _file_digests(task.setup for task in tasks.values())
            checkpoint = stack.enter_context(
                contextlib.closing(Checkpoint(folder / _CHECKPOINT, definition, overwrite))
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
        table = [
            row | _results([outcomes[task.key] for task in own_tasks], samples, share, estimated)
            for (row, samples, share, estimated), own_tasks in zip(rows, tasks_of_point, strict=True)
        ]
        if checkpoint is not None:
            for name, write in outputs.items():
                checkpoint.write_output(folder / name, write, table)
    return table

"""A sweep's unit of work. Its result depends on its fields alone, not on where it runs."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from threadpoolctl import ThreadpoolController

from milac_hw._arrays import Array
from milac_hw._progress import about
from milac_hw._remarks import Remark
from milac_hw.analysis._power import PARTS, amplifiers_w, power_parts
from milac_hw.analysis._results import Block
from milac_hw.analysis._summary import OF_DATA, UPLINK_MEANS, data_weight, steady_remarks
from milac_hw.control._clock import Latency
from milac_hw.control._plan import Plan, cost_in, plan_from
from milac_hw.radio._precoding import Iterations
from milac_hw.records._rows import latency_columns
from milac_hw.records._station import BaseStation, summary_of
from milac_hw.records._writer import RunWriter
from milac_hw.studies._batch import COLUMNS, BatchedStudy
from milac_hw.studies._experiments import Experiment
from milac_hw.studies._metrics import Metric
from milac_hw.tuning._direct_tuner import DirectTuner

LATENCY_COLUMNS = ("latency_s", *(f"latency_{name}" for name in Latency._fields))
# Checkpoints hold these by position, so new ones go at the end.
STORED_COLUMNS = (
    *("error_energy", "channel_energy", "sum_rate", "amplifier_gain_db", "insertion_loss_db", "evm", "bit_error_rate"),
    *("estimate_lost", "precoder_lost", "effective_sum_rate", "dimension", "frames"),
    *("sum_rate_at_drive", "sum_rate_radiated", "operations", "symbol_rate_hz", *PARTS),
    *LATENCY_COLUMNS,
    *("training_symbols", "amplifiers_behind_w", "tuner_share", "linear_drive_dbm"),
    *(*UPLINK_MEANS, "uplink_evm"),
)
# So many blocks are held at a time.
_CHUNK = 500


@attrs.frozen
class Task:
    """Blocks `start` up to `stop` of one experiment and seed. On instruments they are recorded in `runs`.

    The first `skipped` blocks are left out, because another point of the sweep learns from their channels.
    The drop has so many `blocks` in all its tasks, and is summed up in spans of this `length`. A `tuner` that was
    fitted for the same statistics saves a new fit. `name` is for the progress bar.
    """

    experiment: Experiment
    seed: int
    start: int
    stop: int
    batched: bool
    runs: Path | None = None
    skipped: int = 0
    blocks: int = 0
    length: int = 1
    samples: bool = False
    metrics: tuple[Metric, ...] = ()
    tuner: DirectTuner | None = None
    name: str = ""

    @property
    def key(self) -> str:
        text = json.dumps([self.experiment.described(), self.seed, self.start, self.stop], sort_keys=True)
        return hashlib.sha256((text + self.experiment.code + str(self.skipped or "")).encode()).hexdigest()[:24]

    @property
    def edges(self) -> Array:
        """Where each span that it reaches begins within it, and where the last ends."""
        inner = np.arange(self.start // self.length + 1, -(-self.stop // self.length)) * self.length
        return np.array([self.start, *inner, self.stop])


@attrs.frozen(eq=False)
class Outcome:
    """`values` has a row of `STORED_COLUMNS` for each span, which sums its blocks. What the bench cannot know is NaN.

    `metrics` has such sums for each metric, by its code. `sinrs` are the samples, (blocks, K). An earlier release gave
    a row for each block, and no `remarks`.
    """

    values: Array
    nmse_theory: float | None
    remarks: Sequence[Remark] | None = None
    metrics: Mapping[str, Sequence[float]] = attrs.Factory(dict)
    sinrs: Array | None = None

    def serves(self, task: Task) -> bool:
        has_metrics = all(own.code in self.metrics for own in task.metrics)
        return has_metrics and (self.sinrs is not None or not task.samples)

    def sums(self, task: Task) -> Array:
        """With all of today's columns, and then the task's metrics."""
        values = self.values if self.remarks is not None else np.add.reduceat(self.values, task.edges[:-1] - task.start)
        lacking = np.full((len(values), len(STORED_COLUMNS) - values.shape[1]), np.nan)
        return np.column_stack([values, lacking, *(self.metrics[own.code] for own in task.metrics)])


class _Totals:
    """Adds up a task's blocks as they come, so that memory does not grow with them."""

    def __init__(self, task: Task) -> None:
        self._task, self._next, self._weight = task, task.start, 0.0
        self._sums = np.zeros((len(task.edges) - 1, len(STORED_COLUMNS) + len(task.metrics)))
        self._of_data = np.isin([*STORED_COLUMNS, *[""] * len(task.metrics)], OF_DATA)
        self._sinrs: list[Array] = []

    def add(self, rows: Array, sinrs: Array, weight: float = 1.0) -> None:
        """The next blocks, whose data has this `weight`."""
        spans = (self._next + np.arange(len(rows))) // self._task.length - self._task.start // self._task.length
        np.add.at(self._sums, spans, rows * np.where(self._of_data, weight, 1))
        self._next, self._weight = self._next + len(rows), self._weight + weight * len(rows)
        self._sinrs += [sinrs] * self._task.samples

    def outcome(self, nmse_theory: float | None, remarks: Sequence[Remark], limit_dbm: float | None = None) -> Outcome:
        task, width = self._task, len(STORED_COLUMNS)
        sums = self._sums * np.where(self._of_data, (task.stop - task.start) / self._weight, 1)
        sums[:, STORED_COLUMNS.index("linear_drive_dbm")] = np.diff(task.edges) * (
            np.nan if limit_dbm is None else limit_dbm
        )
        metrics = {own.code: column.tolist() for own, column in zip(task.metrics, sums[:, width:].T, strict=True)}
        return Outcome(
            sums[:, :width], nmse_theory, remarks, metrics, np.concatenate(self._sinrs) if task.samples else None
        )


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> Any:
    """BLAS rounds differently on more threads, and is no faster on matrices this small."""
    return _thread_pools().limit(limits=1)


def _of_plan(plan: Plan) -> dict[str, Any]:
    sizes: dict[str, Any] = {
        "dimension": plan.subspace.dimension,
        "frames": plan.frames,
        "training_symbols": plan.training_symbols,
    }
    sizes |= {"amplifiers_behind_w": amplifiers_w(plan, 1, behind=True)}
    return sizes | {"symbol_rate_hz": plan.design.symbol_rate_hz}


def _batched(task: Task) -> Outcome:
    plan = plan_from(task.experiment.recipe(task.seed), task.seed)
    study, totals, sinr_sum = (
        BatchedStudy(plan, task.experiment.channel(task.seed)),
        _Totals(task),
        np.zeros(plan.design.users),
    )
    operations = sum(cost_in(plan).by_step(1, 1, plan.design.coherence_symbols - plan.training_symbols))
    for start in range(task.skipped + task.start, end := task.skipped + task.stop, _CHUNK):
        with Iterations() as iterations:
            columns, sinrs = np.hsplit(study.run(start, min(start + _CHUNK, end)), [len(COLUMNS)])
        found = dict(zip(COLUMNS, columns.T, strict=True)) | _of_plan(plan) | dict.fromkeys(LATENCY_COLUMNS, 0.0)
        found |= {"sum_rate_radiated": found["sum_rate"], "effective_sum_rate": found["sum_rate"] * plan.data_share}
        found["operations"] = operations + iterations.operations / len(columns)
        found |= power_parts(plan, 10 ** (found["amplifier_gain_db"] / 10), found["operations"])
        totals.add(np.stack(np.broadcast_arrays(*(found.get(name, np.nan) for name in STORED_COLUMNS)), axis=1), sinrs)
        sinr_sum += sinrs.sum(axis=0)
    remarks = steady_remarks(plan, sinr_sum / (task.stop - task.start), task.blocks)
    return totals.outcome(None if study.estimator.method.reads_truth else study.estimator.nmse, remarks)


def _own_measures(task: Task, station: BaseStation, block: Block) -> list[float]:
    """A block without training has no channel of its own, so it is given the present one."""
    if task.metrics and block.channel is None and station.bench.probe is not None:
        block = attrs.evolve(block, channel=station.bench.probe.channel())
    return [metric(block) for metric in task.metrics]


def _through_controller(task: Task) -> Outcome:
    with contextlib.ExitStack() as stack:
        station = stack.enter_context(task.experiment.station(task.seed, forecasts=not task.start, tuner=task.tuner))
        station.next_block, writer, totals = task.skipped + task.start, None, _Totals(task)
        newest: dict[str, Any] = {}  # a block without training or a new precoder repeats the last one's figures
        if task.runs is not None:
            attempt = len(list(task.runs.glob(f"{task.key}-*.milac")))
            writer = stack.enter_context(RunWriter(task.runs / f"{task.key}-{attempt}.milac", station))
        for _ in range(task.start, task.stop):
            block = station.run_block()
            if writer is not None:
                writer.add(block)
            found = attrs.asdict(block, recurse=False) | _of_plan(station.plan) | (block.power_parts or {})
            newest |= latency_columns(block)
            newest |= {name: found[name] for name in ("error_energy", "channel_energy") if len(block.captures)}
            found |= newest | {"tuner_share": station.precoder.tuner_share, "operations": sum(block.operations or ())}
            row = [*(found[name] for name in STORED_COLUMNS), *_own_measures(task, station, block)]
            totals.add(np.array([row], float), block.sinr[None], data_weight(block))
    summary = summary_of(station)
    return totals.outcome(summary.nmse_theory, summary.remarks(task.blocks), summary.linear_drive_dbm)


def run_task(task: Task) -> Outcome:
    with single_threaded(), about(task.name):
        return _batched(task) if task.batched else _through_controller(task)

"""A sweep's unit of work. Its result depends on its fields alone, not on where it runs."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
from threadpoolctl import ThreadpoolController

from milac_hw._arrays import Array
from milac_hw._remarks import Remark
from milac_hw.analysis._power import PARTS, amplifiers_w, power_parts
from milac_hw.analysis._summary import OF_DATA, data_weight, steady_remarks
from milac_hw.control._clock import Latency
from milac_hw.control._plan import Plan, cost_in, plan_from
from milac_hw.radio._precoding import Iterations
from milac_hw.records._rows import latency_columns
from milac_hw.records._station import remarks_of
from milac_hw.records._writer import RunWriter
from milac_hw.studies._batch import COLUMNS, BatchedStudy
from milac_hw.studies._experiments import Experiment

LATENCY_COLUMNS = ("latency_s", *(f"latency_{name}" for name in Latency._fields))
# Checkpoints hold these by position, so new ones go at the end.
STORED_COLUMNS = (
    *("error_energy", "channel_energy", "sum_rate", "amplifier_gain_db", "insertion_loss_db", "evm", "bit_error_rate"),
    *("estimate_lost", "precoder_lost", "effective_sum_rate", "dimension", "frames"),
    *("sum_rate_at_drive", "sum_rate_radiated", "operations", "symbol_rate_hz", *PARTS),
    *LATENCY_COLUMNS,
    *("training_symbols", "amplifiers_behind_w", "tuner_share", "linear_drive_dbm"),
)


@attrs.frozen
class Task:
    """Blocks `start` up to `stop` of one experiment and seed. On instruments they are recorded in `runs`.

    The first `skipped` blocks are left out, because another point of the sweep learns from their channels.
    The drop has so many `blocks` in all its tasks.
    """

    experiment: Experiment
    seed: int
    start: int
    stop: int
    batched: bool
    runs: Path | None = None
    skipped: int = 0
    blocks: int = 0

    @property
    def key(self) -> str:
        text = json.dumps([self.experiment.described(), self.seed, self.start, self.stop], sort_keys=True)
        return hashlib.sha256((text + self.experiment.code + str(self.skipped or "")).encode()).hexdigest()[:24]


@attrs.frozen(eq=False)
class Outcome:
    """`values` has a row of `STORED_COLUMNS` per block. A value that the bench cannot know is NaN.

    `remarks` is None if an earlier release computed it.
    """

    values: Array
    nmse_theory: float | None
    remarks: Sequence[Remark] | None = None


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
    study = BatchedStudy(plan, task.experiment.channel(task.seed))
    with Iterations() as iterations:
        columns = study.run(task.skipped + task.start, task.skipped + task.stop).T
    found = dict(zip(COLUMNS, columns, strict=True)) | _of_plan(plan)
    found |= {"sum_rate_radiated": found["sum_rate"], "effective_sum_rate": found["sum_rate"] * plan.data_share}
    found["operations"] = sum(cost_in(plan).by_step(1, 1, plan.design.coherence_symbols - plan.training_symbols))
    found["operations"] += iterations.operations / (task.stop - task.start)
    found |= power_parts(plan, 10 ** (found["amplifier_gain_db"] / 10), found["operations"])
    found |= dict.fromkeys(LATENCY_COLUMNS, 0.0)
    values = np.stack(np.broadcast_arrays(*(found.get(name, np.nan) for name in STORED_COLUMNS)), axis=1)
    remarks = steady_remarks(plan, study.sinr_sum / (task.stop - task.start), task.blocks)
    return Outcome(values, None if study.estimator.method.reads_truth else study.estimator.nmse, remarks)


def _through_controller(task: Task) -> Outcome:
    with contextlib.ExitStack() as stack:
        station = stack.enter_context(task.experiment.station(task.seed, forecasts=not task.start))
        station.next_block, writer, rows = task.skipped + task.start, None, []
        weights = []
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
            found |= newest | {"tuner_share": station.precoder.tuner_share}
            weights.append(data_weight(block))
            found["operations"] = sum(block.operations or ())
            rows.append([found[name] for name in STORED_COLUMNS])
    values = np.array(rows, float)
    values[:, np.isin(STORED_COLUMNS, OF_DATA)] *= np.divide(weights, np.mean(weights))[:, None]
    theory_db, limit_dbm = map(station.summary().get, ("nmse_theory_db", "linear_drive_dbm"))
    values[:, STORED_COLUMNS.index("linear_drive_dbm")] = limit_dbm
    return Outcome(values, None if theory_db is None else 10 ** (theory_db / 10), remarks_of(station, task.blocks))


def run_task(task: Task) -> Outcome:
    with single_threaded():
        return _batched(task) if task.batched else _through_controller(task)

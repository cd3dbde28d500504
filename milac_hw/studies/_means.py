"""From a point's blocks to its means, and to independent samples that give their intervals."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from milac_hw._arrays import Array, decibels
from milac_hw._remarks import Remark
from milac_hw.analysis._power import PARTS
from milac_hw.control._design import Design
from milac_hw.control._plan import Plan
from milac_hw.radio._motion import doppler_hz
from milac_hw.studies._tasks import STORED_COLUMNS, Outcome, Task

# A moving user's channel is taken as new after so many wavelengths. Where its memory is unknown, few spans are used.
_WAVELENGTHS, _FEW_SPANS = 2, 10
_OF_AN_EARLIER_RELEASE = Remark(
    "earlier-release",
    "these results were resumed from an earlier release, which kept no remarks and lacks later corrections; pass "
    "--force (overwrite=True in Python) to compute them again",
)
# More spans would not make an interval better, and would take ever more memory.
_MOST_SPANS = 1000
_SIZES = ("dimension", "frames", "training_symbols")


class Means(NamedTuple):
    """Each result's `samples` scatter as its mean does, so those of two points on the same channels can be paired.

    `sinrs` are the users', (drops, blocks, K), if they were kept.
    """

    row: dict[str, Any]
    samples: dict[str, Array]
    remarks: Sequence[Remark] = ()
    design: Design | None = None
    sinrs: Array | None = None


def interval(samples: Array) -> float | None:
    """Half the width of the 95% confidence interval of the mean of independent `samples`, or None for only one.

    For a paired difference, pass it the difference of two rows' `Comparison.samples`.
    """
    from scipy.special import stdtrit

    if len(samples) < 2:
        return None
    return float(stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples)))


def span_length(plan: Plan, blocks: int, drops: int) -> int:
    return max(blocks * drops // _independent_spans(plan, blocks, drops), -(-blocks // _MOST_SPANS))


def _independent_spans(plan: Plan, blocks: int, drops: int) -> int:
    """Into how many spans a point's blocks can be cut, so that the spans' means are nearly independent.

    The blocks of one drop share their path gains, and any statistics that were learned.
    """
    channel, design = plan.scene, plan.design
    if drops > 1 or design.learning_blocks:
        return drops
    if channel.speed_m_per_s is not None:
        wavelengths = blocks * design.block_s * doppler_hz(channel.speed_m_per_s, design.frequency_hz)
        return min(max(int(wavelengths / _WAVELENGTHS), 1), blocks)
    if channel.period_s is not None or design.clock.runs or design.downlink.hold_blocks > 1:
        return min(_FEW_SPANS, blocks)
    return blocks


def _ratio(above: Array, below: Array) -> Array:
    """The ratio of the means, and then values that scatter as that does, by the delta method."""
    ratio = above[0] / below[0]
    return np.asarray(ratio + (above - ratio * below) / below[0])


def _averaged(done: Sequence[tuple[Task, Outcome]], drops: int) -> dict[str, Array]:
    """Each column's mean, and then its mean in each span. A few blocks that fill no span count only in the first."""
    first, each = done[0][0], len(done) // drops
    sums = np.concatenate([outcome.sums(task) for task, outcome in done])
    counts = np.concatenate([np.diff(task.edges) for task, _ in done])
    starts = np.concatenate([place // each * task.blocks + task.edges[:-1] for place, (task, _) in enumerate(done)])
    # Only a drop's first task finds the linear range.
    limits = sums[:, (column := STORED_COLUMNS.index("linear_drive_dbm"))] / counts
    sums[:, column] = counts * limits[np.maximum.accumulate(np.arange(len(limits)) * ~np.isnan(limits))]
    spans = drops * first.blocks // first.length
    by_span = np.zeros((spans + 1, sums.shape[1]))
    np.add.at(by_span, starts // first.length, sums)
    table = np.vstack([sums.sum(axis=0) / counts.sum(), by_span[:spans] / first.length])
    return dict(zip((*STORED_COLUMNS, *(own.name for own in first.metrics)), table.T, strict=True))


def _results(stored: dict[str, Array], data_share: float, estimated: bool) -> dict[str, Array]:
    """An earlier release kept fewer columns."""
    error, strength, columns = stored.pop("error_energy"), stored.pop("channel_energy"), {}
    stored = {name: own for name, own in stored.items() if not np.isnan(own).any()}
    if estimated and not np.isnan(error).any():
        relative = error / (error[0] or 1) - strength / strength[0]
        columns["nmse_db"] = decibels(error[0] / strength[0]) + 10 / math.log(10) * (relative - relative[0])
    columns |= {"sum_rate": stored["sum_rate"], "effective_sum_rate": stored["sum_rate"] * data_share} | stored
    if (symbol_rate := columns.pop("symbol_rate_hz", None)) is not None:
        columns["power_w"] = watts = np.sum([columns[name] for name in PARTS], axis=0)
        bits = (columns["effective_sum_rate"] + columns.get("uplink_effective_sum_rate", 0)) * symbol_rate
        columns["bits_per_joule"] = _ratio(bits, watts)
        if (behind_w := columns.pop("amplifiers_behind_w", None)) is not None:
            columns["power_behind_w"] = watts = watts - columns["amplifiers_w"] + behind_w
            columns["bits_per_joule_behind"] = _ratio(bits, watts)
    return columns


def means(done: Sequence[tuple[Task, Outcome]], drops: int, design: Design, data_share: float) -> Means:
    """From a point's tasks, drop after drop."""
    columns = _results(_averaged(done, drops), data_share, not design.estimator.reads_truth)
    sizes, outcomes = (
        {name: round(columns.pop(name)[0]) for name in _SIZES if name in columns},
        [own for _, own in done],
    )
    row: dict[str, float | None] = dict.fromkeys(("nmse_db", "nmse_db_ci", "nmse_theory_db"))
    if len(theories := [own.nmse_theory for own in outcomes if own.nmse_theory is not None]) == len(outcomes):
        row["nmse_theory_db"] = decibels(float(np.mean(theories)))
    for name, own in columns.items():
        row |= {name: float(own[0]), f"{name}_ci": interval(own[1:])}
    samples, sinrs = {name: own[1:] for name, own in columns.items()}, None
    if done[0][0].samples:
        sinrs = np.concatenate([cast(Array, own.sinrs) for own in outcomes]).reshape(drops, -1, design.users)
    return Means(row | sizes, samples, _remarks(outcomes, len(samples["sum_rate"])), design, sinrs)


def _remarks(outcomes: Sequence[Outcome], spans: int) -> list[Remark]:
    """Of each code, those of the first task that has any."""
    found: dict[str, list[Remark]] = {}
    for outcome in outcomes:
        remarks = [_OF_AN_EARLIER_RELEASE] if outcome.remarks is None else outcome.remarks
        found |= {own.code: [r for r in remarks if r.code == own.code] for own in remarks if own.code not in found}
    if spans > 1:
        found.pop("few-wavelengths", None)
    return [own for each in found.values() for own in each]

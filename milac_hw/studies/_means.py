"""From a point's blocks to its means, and to independent samples that give their intervals."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array, decibels
from milac_hw._remarks import Remark
from milac_hw.analysis._power import PARTS
from milac_hw.control._design import Design
from milac_hw.control._plan import Plan
from milac_hw.radio._motion import doppler_hz
from milac_hw.studies._tasks import STORED_COLUMNS, Outcome

# A moving user's channel is taken as new after so many wavelengths. Where its memory is unknown, few spans are used.
_WAVELENGTHS, _FEW_SPANS = 2, 10
_OF_AN_EARLIER_RELEASE = Remark(
    "earlier-release",
    "these results were resumed from an earlier release, which kept no remarks and lacks later corrections; pass "
    "--force (overwrite=True in Python) to compute them again",
)
_SIZES = ("dimension", "frames", "training_symbols")


class Means(NamedTuple):
    """Each result's `samples` scatter as its mean does, so those of two points on the same channels can be paired."""

    row: dict[str, Any]
    samples: dict[str, Array]
    remarks: Sequence[Remark] = ()
    design: Design | None = None


def interval(samples: Array) -> float | None:
    """Half the width of the mean's 95% confidence interval."""
    from scipy.special import stdtrit

    if len(samples) < 2:
        return None
    return float(stdtrit(len(samples) - 1, 0.975) * samples.std(ddof=1) / math.sqrt(len(samples)))


def independent_spans(plan: Plan, blocks: int, drops: int) -> int:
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
    """Values whose mean is the ratio of the means, and which scatter as that does, by the delta method."""
    ratio = above.mean() / below.mean()
    return np.asarray(ratio + (above - ratio * below) / below.mean())


def _by_block(outcomes: Sequence[Outcome], data_share: float, estimated: bool) -> dict[str, Array]:
    width = min(outcome.values.shape[1] for outcome in outcomes)  # an earlier release kept fewer columns
    values = np.concatenate([outcome.values[:, :width] for outcome in outcomes])
    stored = dict(zip(STORED_COLUMNS, values.T, strict=False))
    error, strength = stored.pop("error_energy"), stored.pop("channel_energy")
    columns = {}
    if estimated and not np.isnan(error).any():
        relative = error / (error.mean() or 1) - strength / strength.mean()
        columns["nmse_db"] = decibels(error.sum() / strength.sum()) + 10 / math.log(10) * (relative - relative.mean())
    columns |= {"sum_rate": stored["sum_rate"], "effective_sum_rate": stored["sum_rate"] * data_share} | stored
    if (symbol_rate := columns.pop("symbol_rate_hz", None)) is not None:
        columns["power_w"] = watts = np.sum([columns[name] for name in PARTS], axis=0)
        columns["bits_per_joule"] = _ratio(bits := columns["effective_sum_rate"] * symbol_rate, watts)
        if (behind_w := columns.pop("amplifiers_behind_w", None)) is not None:
            columns["power_behind_w"] = watts = watts - columns["amplifiers_w"] + behind_w
            columns["bits_per_joule_behind"] = _ratio(bits, watts)
    if (limits := columns.get("linear_drive_dbm")) is not None and not np.isnan(limits).all():
        # Only a drop's first task finds it.
        columns["linear_drive_dbm"] = limits[np.maximum.accumulate(np.arange(len(limits)) * ~np.isnan(limits))]
    return {name: own for name, own in columns.items() if not np.isnan(own).any()}


def means(outcomes: Sequence[Outcome], spans: int, data_share: float, estimated: bool) -> Means:
    """A few blocks that fill no span count in the means, but not in the intervals."""
    columns = _by_block(outcomes, data_share, estimated)
    sizes = {name: round(columns.pop(name).mean()) for name in _SIZES if name in columns}
    row: dict[str, float | None] = dict.fromkeys(("nmse_db", "nmse_db_ci", "nmse_theory_db"))
    if len(theories := [own.nmse_theory for own in outcomes if own.nmse_theory is not None]) == len(outcomes):
        row["nmse_theory_db"] = decibels(float(np.mean(theories)))
    samples = {name: own[: len(own) // spans * spans].reshape(spans, -1).mean(axis=1) for name, own in columns.items()}
    for name, own in columns.items():
        row |= {name: float(own.mean()), f"{name}_ci": interval(samples[name])}
    return Means(row | sizes, samples, _remarks(outcomes, spans))


def _remarks(outcomes: Sequence[Outcome], spans: int) -> list[Remark]:
    """Of each code, those of the first task that has any."""
    found: dict[str, list[Remark]] = {}
    for outcome in outcomes:
        remarks = [_OF_AN_EARLIER_RELEASE] if outcome.remarks is None else outcome.remarks
        found |= {own.code: [r for r in remarks if r.code == own.code] for own in remarks if own.code not in found}
    if spans > 1:
        found.pop("few-wavelengths", None)
    return [own for each in found.values() for own in each]

"""Remarks that follow from a plan, before any block has run."""

import attrs
import numpy as np

from milac_hw._remarks import ADVICE, ASSUMPTION, OUTSIDE, Remark
from milac_hw.control._design import Design, delay_profile
from milac_hw.control._plan import Plan
from milac_hw.control._subspace import uses_floor
from milac_hw.devices._precoders import inverts
from milac_hw.radio._band import Band
from milac_hw.radio._statistics import Statistics, measured_profile

# A prefix is too short where it misses this share of a user's power.
_LATE_SHARE = 0.02


def _prefix_advice(plan: Plan) -> list[Remark]:
    """The twin's own paths count from 0. A measured profile may begin anywhere, so the prefix is put at its best."""
    scene, band = plan.scene, plan.band
    delays_s, powers = delay_profile(plan.design, plan.statistics)
    order = delays_s.argsort()
    samples, held = delays_s[order] * band.width_hz, np.pad(powers[:, order].cumsum(axis=1), ((0, 0), (1, 0)))
    if scene.simulated and scene.lists_paths:
        within = held[:, np.searchsorted(samples, band.covered_samples)]
    else:
        within = (held[:, np.searchsorted(samples, samples + band.prefix + 1)] - held[:, :-1]).max(axis=1)
    if (late := 1 - within.min()) < _LATE_SHARE:
        return []
    found = f"{late:.0%} of a user's power arrives too late for the cyclic prefix of {band.prefix} samples"
    if unseen := scene.simulated and not scene.lists_paths:
        found += ". A file does not tell the twin its paths, so these rates leave that interference out"
    return [
        Remark(
            "short-prefix",
            f"{found}; raise system.prefix_samples, which leaves less time for data",
            OUTSIDE if unseen else ADVICE,
        )
    ]


def band_advice(plan: Plan) -> list[Remark]:
    if not plan.band.shape:
        return []
    advice, combs = _prefix_advice(plan), plan.combs
    if inverts(attrs.evolve(plan.loop, goal=attrs.evolve(plan.loop.goal, band=Band()))):
        advice.append(
            Remark(
                "no-self-inversion",
                "the paper's self-inverting stage inverts one channel, so it cannot serve a band. The ideal "
                "cells form the "
                "best passive beams for the whole band instead, and the host inverts each subcarrier's channel",
                ASSUMPTION,
            )
        )
    if plan.design.estimator.reads_truth:
        return advice
    if plan.statistics is not None and measured_profile(plan.statistics, plan.band) is None:
        advice.append(
            Remark(
                "no-delay-profile",
                "the statistics hold no delay profile for this band, so the estimator assumes channel.delay_spread_s = "
                f"{plan.design.training.delay_spread_s:g}; learn them on this band to measure it",
            )
        )
    if combs.shifts < combs.period and plan.estimate_snr < plan.frame_snr / 2:
        advice.append(
            Remark(
                "sparse-pilots",
                f"each user sends pilots on only {combs.shifts} of every {combs.period} subcarriers, which is "
                "too few for "
                'its delay spread; raise training.repeats, or set it to "auto"',
            )
        )
    return advice


def _array_advice(design: Design, statistics: Statistics) -> list[Remark]:
    def described_as(shape: tuple[int, int], spacing: float | None) -> str:
        return f"{shape[0]}×{shape[1]} antennas" + (f" at {spacing:g} wavelengths" if spacing else "")

    if statistics.array is None:
        return []
    then = described_as(statistics.array, statistics.spacing)
    if then == (now := described_as(design.shape, statistics.spacing and design.spacing)):
        return []
    text = (
        f"the statistics are of an array of {then}, and this one has {now}; learn them again, "
        "unless it is the same array"
    )
    return [Remark("other-array", text)]


def statistics_advice(plan: Plan) -> list[Remark]:
    design, subspace = plan.design, plan.subspace
    advice = [] if plan.statistics is None else _array_advice(design, plan.statistics)
    if plan.models and uses_floor(design) and subspace.dimension > max(0.9 * subspace.antennas, 2 * plan.chains):
        advice.append(
            Remark(
                "large-subspace",
                f"channel.rank_floor keeps {subspace.dimension} of {subspace.antennas} dimensions, so training is "
                'almost as long as for the whole array; set channel.rank_rule = "auto"',
            )
        )
    advice += plan.scene.remarks
    saved = design.statistics if isinstance(design.statistics, Statistics) and not design.statistics.origin else None
    if saved and plan.scene.recorded and plan.scene.blocks and saved.source.startswith("known from"):
        text = (
            f"the statistics are {saved.source}. If those are of {plan.scene.source}, the statistics come from the "
            "same channels that are scored, and the result is optimistic; let the run find its own"
        )
        advice.append(Remark("seen-statistics", text, OUTSIDE))
    origin = getattr(design.statistics, "origin", None)
    count = origin and origin.snapshots
    if count == 1:
        advice.append(
            Remark(
                "seen-statistics",
                "the result is optimistic, because the statistics come from the same single snapshot that is scored; "
                "give more snapshots",
                OUTSIDE,
            )
        )
    elif count is not None and count < 2 * subspace.antennas:
        advice.append(
            Remark(
                "few-snapshots",
                f"each half of the {count} snapshots is scored with the other's statistics. So few snapshots give "
                "poor statistics, and make the theoretical NMSE optimistic; give more snapshots",
            )
        )
    return advice

"""Advice on a run's methods, from its plan and its own measurements."""

import numpy as np

from milac_hw._arrays import Array
from milac_hw.planning._band import delay_profile, measured_profile
from milac_hw.planning._channels import snapshot_count
from milac_hw.planning._plan import Plan

# A user starves below this SINR, if one with a weaker path has so many times as much.
_LOW_SINR, _STARVED = 2.0, 4.0
# A prefix is too short where it misses this share of a user's power.
_LATE_SHARE = 0.02


def method_advice(plan: Plan, sinrs: Array) -> list[str]:
    """`sinrs`, (K,), are the users' mean measured ones."""
    advice, goal, gains = [], plan.setup.precoding, plan.path_gains
    overtaken = ((gains[:, None] > 2 * gains) & (_STARVED * sinrs[:, None] < sinrs)).any(axis=1)
    if goal.method == "rzf" and not goal.robust and len(starved := np.flatnonzero(overtaken & (sinrs < _LOW_SINR))):
        user = starved[gains[starved].argmax()]
        advice.append(
            f"user {user + 1} has a strong path but an SINR of only {10 * np.log10(sinrs[user]):.0f} dB, because "
            'plain R-ZF spends the power on the weak users; set precoding.method = "rzf-equal" or "wmmse", and '
            "precoding.robust = true"
        )
    if plan.models and plan.setup.power.amplifiers == "behind" and goal.power == "drive":
        advice.append(
            "amplifiers behind the board make up for its loss, but this run lets the loss cost rate; "
            'set precoding.power = "radiated"'
        )
    by_span = goal.tune_for == "auto" and goal.tuning == "search" and goal.method not in ("rzf", "rzf-equal", "wmmse")
    by_span = by_span and not plan.band.shape
    if by_span and plan.models and plan.setup.board.coded and plan.setup.board.mixing == "full":
        advice.append(
            f"the boards are tuned for the column space of {goal.method}, while for rzf they are tuned for the sum "
            'rate; to compare the two fairly, set precoding.tune_for = "rate"'
        )
    return advice


def _prefix_advice(plan: Plan) -> list[str]:
    """The twin's own paths count from 0. A measured profile may begin anywhere, so the prefix is put at its best."""
    setup, band = plan.setup, plan.band
    delays_s, powers = delay_profile(setup, plan.statistics, band)
    order = delays_s.argsort()
    samples, held = delays_s[order] * band.width_hz, np.pad(powers[:, order].cumsum(axis=1), ((0, 0), (1, 0)))
    from_a_file = setup.channel.file is not None and snapshot_count(setup) is not None
    if setup.backend == "twin" and not from_a_file:
        within = held[:, np.searchsorted(samples, band.covered_samples)]
    else:
        within = (held[:, np.searchsorted(samples, samples + band.prefix + 1)] - held[:, :-1]).max(axis=1)
    if (late := 1 - within.min()) < _LATE_SHARE:
        return []
    found = f"{late:.0%} of a user's power arrives too late for the cyclic prefix of {band.prefix} samples"
    if setup.backend == "twin" and from_a_file:
        found += ". A file does not tell the twin its paths, so these rates leave that interference out"
    return [f"{found}; raise system.prefix_samples"]


def band_advice(plan: Plan) -> list[str]:
    if not plan.band.shape:
        return []
    advice, combs = _prefix_advice(plan), plan.combs
    if (
        plan.models
        and plan.models["main"].exact
        and (plan.setup.precoding.power == "radiated" or plan.loop.goal.paper_sign)
    ):
        advice.append(
            "the paper's self-inverting stage inverts one channel, so it cannot serve a band. The ideal cells form the "
            "best passive beams for the whole band instead, and the host inverts each subcarrier's channel"
        )
    if plan.setup.training.estimator == "perfect":
        return advice
    if plan.statistics is not None and measured_profile(plan.statistics, plan.band) is None:
        advice.append(
            "the statistics hold no delay profile for this band, so the estimator assumes channel.delay_spread_s = "
            f"{plan.setup.channel.delay_spread_s:g}; learn them on this band to measure it"
        )
    if combs.shifts < combs.period and plan.estimate_snr < plan.frame_snr / 2:
        advice.append(
            f"each user sends pilots on only {combs.shifts} of every {combs.period} subcarriers, which is too few for "
            'its delay spread; raise training.repeats, or set it to "auto"'
        )
    return advice

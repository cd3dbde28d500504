"""What a run's means and its plan give cause to say."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from milac_hw._arrays import Array, decibels
from milac_hw._remarks import ASSUMPTION, OUTSIDE, Remark
from milac_hw.analysis._forecast import drive_advice
from milac_hw.analysis._power import board_drive_dbm
from milac_hw.control._plan import Plan

# A user starves below this SINR, if one with a weaker path has so many times as much.
_LOW_SINR, _STARVED = 2.0, 4.0
_PLAUSIBLE_SNR_DB = 75
# The gap between the two rates is explained once it is this large, as a share and in bit/s/Hz.
_NOTABLE_SHARE, _NOTABLE_RATE = 0.05, 0.2


def plan_remarks(plan: Plan, sinrs: Array | None) -> Iterator[Remark]:
    """`sinrs`, (K,), are the users' means, if any block has run."""
    design, gains = plan.design, plan.path_gains
    goal, method = design.downlink, design.precoder.name
    has_codes = any(own.encoding.max_code for own in plan.models.values())
    is_lossy = any(not own.exact for own in plan.models.values())
    if (design.receivers.uplink_noise, design.receivers.noise_dbm) == ("antennas", None) and is_lossy:
        text = "the board's loss costs no pilot SNR, as the noise arises before it; see system.uplink_noise"
        yield Remark("free-uplink-loss", text, ASSUMPTION)
    if (snr_db := decibels(plan.transmit_w * gains.max() / plan.noise_w)) > _PLAUSIBLE_SNR_DB:
        yield Remark(
            "implausible-snr",
            f"one antenna would give an SNR of {snr_db:.0f} dB; if the channel data is normalised, "
            "or the path gain has lost its sign, set channel.path_gain_db",
        )
    if sinrs is None:
        return
    overtaken = ((gains[:, None] > 2 * gains) & (_STARVED * sinrs[:, None] < sinrs)).any(axis=1)
    overtaken &= design.streams == design.users
    if method == "rzf" and not goal.robust and len(starved := np.flatnonzero(overtaken & (sinrs < _LOW_SINR))):
        user = starved[gains[starved].argmax()]
        yield Remark(
            "starved-user",
            f"user {user + 1} has a strong path but an SINR of only {decibels(sinrs[user]):.0f} dB, because "
            'plain R-ZF spends the power on the weak users; set precoding.method = "rzf-equal" or "wmmse", and '
            "precoding.robust = true, which leaves the weak users less",
        )
    if plan.models and design.power.amplifiers == "behind" and goal.power == "drive":
        yield Remark(
            "loss-charged-twice",
            "amplifiers behind the board make up for its loss, but this run lets the loss cost rate; "
            'set precoding.power = "radiated"',
        )
    searches = design.tuner.tune_for == "auto" and plan.loop.goal.direct is None and plan.loop.goal.mixing == "full"
    if searches and not plan.loop.goal.seeks_rate and has_codes:
        yield Remark(
            "tuned-for-span",
            f"the boards are tuned for the column space of {method}, while for rzf they are tuned for the sum "
            'rate; to compare the two fairly, set precoding.tune_for = "rate"',
        )


def power_remarks(plan: Plan, means: Mapping[str, Any], outlook: Mapping[str, Any]) -> Iterator[Remark]:
    """Where the power that was really sent differs from the one that the rates are for, or is too much."""
    design = plan.design
    behind = design.power.amplifiers == "behind" and bool(plan.models)
    drive_dbm = board_drive_dbm(design, means.get("amplifier_gain_db", 0), behind=behind)
    if found := drive_advice(drive_dbm, outlook["linear_drive_dbm"], behind=behind, kept=outlook["linear_share"]):
        yield Remark("distortion", found, OUTSIDE)
    if "radiated_dbm" not in means or design.downlink.power != "radiated":
        return
    rate, measured, excess_db = (
        means["sum_rate"],
        means["measured_sum_rate"],
        means["radiated_dbm"] - design.transmit_dbm,
    )
    if abs(excess_db) > 1 and (measured - rate) * np.sign(excess_db) > max(_NOTABLE_SHARE * rate, _NOTABLE_RATE):
        remedy = "calibrate them" if any(own.encoding.max_code for own in plan.models.values()) else ""
        if plan.loop.goal.paper_sign is not None:
            remedy = (
                'the paper\'s form is this sensitive because it nearly oscillates, so set precoding.form = "passive"'
            )
        yield Remark(
            "power-not-radiated",
            f"the boards differ from their model, so the antennas radiate {abs(excess_db):.0f} dB "
            f"{'more' if excess_db > 0 else 'less'} than P_T. The sum rate of {rate:.2f} bit/s/Hz holds only if the "
            f"amplifiers correct that. Without it, the users measure {measured:.2f}" + f"; {remedy}" * bool(remedy),
            OUTSIDE,
        )

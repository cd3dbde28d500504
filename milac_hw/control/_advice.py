"""Advice on a run's methods, from its own measurements."""

import numpy as np

from milac_hw._arrays import Array
from milac_hw.planning._plan import Plan

# A user starves below this SINR, if one with a weaker path has so many times as much.
_LOW_SINR, _STARVED = 2.0, 4.0


def method_advice(plan: Plan, sinrs: Array) -> list[str]:
    """`sinrs`, (K,), are the users' mean measured ones."""
    advice, goal, gains = [], plan.setup.precoding, plan.path_gains
    overtaken = ((gains[:, None] > 2 * gains) & (_STARVED * sinrs[:, None] < sinrs)).any(axis=1)
    if goal.method == "rzf" and not goal.robust and len(starved := np.flatnonzero(overtaken & (sinrs < _LOW_SINR))):
        user = starved[gains[starved].argmax()]
        advice.append(
            f"plain R-ZF starves user {user + 1}, whose path is strong, at an SINR of {10 * np.log10(sinrs[user]):.0f} "
            'dB, because it spends the power on the weak users; set precoding.method = "rzf-equal" or "wmmse", '
            "and precoding.robust = true"
        )
    if plan.models and plan.setup.power.amplifiers == "behind" and goal.power == "drive":
        advice.append(
            "amplifiers behind the board make up for its loss, but this run lets the loss cost rate; "
            'set precoding.power = "radiated"'
        )
    by_span = goal.tune_for == "auto" and goal.tuning == "search" and goal.method not in ("rzf", "rzf-equal", "wmmse")
    if by_span and plan.models and plan.setup.board.coded and plan.setup.board.mixing == "full":
        advice.append(
            f"the boards are tuned for the column space of {goal.method}, while for rzf they are tuned for the sum "
            'rate; to compare the two fairly, set precoding.tune_for = "rate"'
        )
    return advice

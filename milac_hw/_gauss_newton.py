"""The one loop of every least-squares fit in calibration."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

T = TypeVar("T")
# About one point of a fit: the cost of any point by the weights that hold there, and the point that a step leads to.
# The step is given a damping, which is 0 for a whole Gauss-Newton step, and must shorten as that grows.
Linearisation: TypeAlias = tuple[Callable[[T], float], Callable[[float], T]]

_TRIES = 6


def gauss_newton(point: T, linearise: Callable[[T], Linearisation[T]], *, steps: int, least_gain: float) -> T:
    """Take damped steps until none lowers the cost, or one gains less than the share `least_gain` of it."""
    damping = 0.0
    for _ in range(steps):
        cost, step = linearise(point)
        before = cost(point)
        for _ in range(_TRIES):
            trial = step(damping)
            if (after := cost(trial)) < before:
                break
            damping = 10 * damping + 10
        else:
            break
        point, damping = trial, damping / 5
        if after > (1 - least_gain) * before:
            break
    return point

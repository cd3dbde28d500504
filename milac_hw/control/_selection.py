"""Which users are served, where there are more of them than RF chains."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import brief
from milac_hw._errors import MethodError
from milac_hw._functions import Plugin, UserFunction
from milac_hw._parts import kind_of
from milac_hw.devices._loop import Loop
from milac_hw.radio._precoding import RZF, RZF_EQUAL, GramMethod, Iterations, sinr_at_power
from milac_hw.tuning._goal import Goal

RULES = Plugin("", "selection rule", names=("fair", "greedy", "round-robin"))
# The mean rates forget over so many blocks. The rates are judged on so many subcarriers.
_MEMORY_BLOCKS, _SUBCARRIERS = 50, 8


class History(NamedTuple):
    """Each user's mean rate as it measured it, and the number of precoders since the last one that served it."""

    rates: Array
    waited: Array
    blocks: int = 0

    @classmethod
    def new(cls, users: int) -> Self:
        return cls(np.zeros(users), np.zeros(users, int))

    def after(self, rates: Array, chosen: Array | None) -> "History":
        """A block that began no precoder has `chosen` none."""
        waited = self.waited if chosen is None else np.where(np.isin(np.arange(len(rates)), chosen), 0, self.waited + 1)
        return History(
            self.rates + (rates - self.rates) / min(self.blocks + 1, _MEMORY_BLOCKS), waited, self.blocks + 1
        )


class Selection(abc.ABC):
    name: str
    remembers: ClassVar[bool] = True

    @abc.abstractmethod
    def __call__(self, loop: Loop, estimate: Array, history: History) -> Array:
        """The users to serve, in ascending order, for an estimate (…, dimension, K)."""

    def operations(self, loop: Loop) -> int:
        """Those that no `Iterations` counts."""
        return 0

    def __repr__(self) -> str:
        return repr(self.name)


def greedy_users(
    grams: Array, weights: Array, most: int, method: GramMethod, noise_w: float, transmit_w: float
) -> Array:
    """Add the user that raises the weighted sum rate most, while any does. `grams` are Hᵀ·H*, (Q, K, K)."""
    chosen, reached = np.zeros(0, int), -1.0
    for count in range(1, most + 1):
        others = np.setdiff1d(np.arange(len(weights)), chosen)
        sets = np.column_stack([np.tile(chosen, (len(others), 1)), others])
        own = grams[:, sets[:, :, None], sets[:, None, :]]
        response = own @ (mixing := method.mixing(own, method.regularisation(count, noise_w, transmit_w)))
        sinrs = sinr_at_power(
            response, np.maximum((mixing.conj() * response).real.sum(axis=(-2, -1)), 1e-300), noise_w, transmit_w
        )
        rates = (np.log1p(sinrs) * weights[sets]).sum(axis=(0, 2))
        Iterations.spend(len(grams) * len(sets) * (method.mixing_operations(count) + count**2 * (8 * count + 12)))
        if rates.max() <= reached:
            break
        chosen, reached = sets[rates.argmax()], rates.max()
    return np.sort(chosen)


class Greedy(Selection):
    """For the sum rate that R-ZF would reach on the estimate, with equal powers unless it is the design's own."""

    name = "greedy"
    remembers: ClassVar[bool] = False

    def _weights(self, history: History) -> Array:
        return np.ones(len(history.rates))

    @staticmethod
    def _method(goal: Goal) -> GramMethod:
        return RZF if goal.method.name in ("rzf", "zf") else RZF_EQUAL

    def __call__(self, loop: Loop, estimate: Array, history: History) -> Array:
        goal, subspace = loop.goal, loop.subspace
        grams = np.array(
            [subspace.user_gram(own) for own in goal.band.with_axis(estimate)[goal.band.spread(_SUBCARRIERS)]]
        )
        return greedy_users(
            grams, self._weights(history), loop.chains, self._method(goal), goal.noise_w, goal.transmit_w
        )

    def operations(self, loop: Loop) -> int:
        size, users, overlap = loop.subspace.dimension, loop.subspace.users, loop.subspace.overlap_rank
        return min(loop.goal.band.count, _SUBCARRIERS) * (8 * users**2 * (size + overlap) + 4 * size * overlap * users)


class ProportionalFair(Greedy):
    """Each user's rate counts by the inverse of its mean so far."""

    name = "fair"
    remembers = True

    def _weights(self, history: History) -> Array:
        return np.asarray(1 / (history.rates + (0.01 * history.rates.mean() or 1)))


class RoundRobin(Selection):
    name = "round-robin"

    def __call__(self, loop: Loop, estimate: Array, history: History) -> Array:
        return np.sort(np.argsort(-history.waited, kind="stable")[: loop.chains])


@attrs.frozen(repr=False)
class OwnSelection(Selection):
    """A user's function(channel, mean_rates, most)."""

    function: UserFunction

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.function.name

    def __call__(self, loop: Loop, estimate: Array, history: History) -> Array:
        users, most, what = loop.subspace.users, loop.chains, self.function.what
        found = self.function.about(range(users), loop.subspace.expand(estimate), history.rates, most)
        try:
            chosen = np.array([*found])
        except (TypeError, ValueError):
            raise MethodError(f"{what} returned {kind_of(found)}, not a list of users' numbers") from None
        if not 0 < len(chosen) <= most:
            raise MethodError(f"{what} chose {len(chosen)} users, but {most} RF chains serve from 1 to {most}")
        is_numbers = chosen.ndim == 1 and chosen.dtype.kind in "iu"
        if not is_numbers or len(set(chosen.tolist()) & set(range(users))) < len(chosen):
            raise MethodError(
                f"{what} returned {brief(chosen.tolist())}, not different whole numbers from 0 to {users - 1}"
            )
        return np.sort(chosen).astype(int)


def as_selection(given: Any) -> Selection:
    """From the name of one of ours, or from a user's function or its name."""
    if isinstance(given, Selection):
        return given
    for kind in (ProportionalFair, Greedy, RoundRobin):
        if isinstance(given, str) and given == kind.name:
            return kind()
    return OwnSelection(UserFunction.loaded(RULES, given))

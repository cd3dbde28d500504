"""The measured states' parts in a fit: which are fitted, in which order, and which are kept back to judge it."""

import abc
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.calibration._states import UNSEEN_STATES, Groups, first_round, fitted_and_unseen

# Of a user's own states, one in so many is kept back.
_ONE_IN = 5
_GROWTH = 1.5
# Small networks are quick to fit, and may be started from this many other places.
_OTHER_CENTRES, _FEW_CELLS = 6, 30


@attrs.frozen(eq=False)
class Start:
    """How a network fit begins, and goes on. A `blind` one uses no layout.

    Each state joins the fit at its `stages` entry. `radii` says how much of the cells' range each stage spans.
    """

    blind: bool
    stages: Array
    radii: Array


class Selection(abc.ABC):
    """`codes` is (states, lines). The lumped fit uses the `first` so many, and `repeat` is state 0 again, if any."""

    codes: Array
    fitted: Array
    unseen: Array
    first: int
    repeat: int | None
    remedy = "measure them again"

    @abc.abstractmethod
    def starts(self, groups: Groups, *, insist: bool) -> Iterator[Start]:
        """The network fits that these states allow. With `insist`, also where they are fewer than it wants."""

    @abc.abstractmethod
    def more(self, groups: Groups) -> Array:
        """The codes of further states that would give a better network fit."""

    @abc.abstractmethod
    def names(self, states: Array) -> str:
        """Those states, as the user knows them."""


class Planned(Selection):
    """The states of `planned_states`, and any that a fit asked for since."""

    def __init__(self, codes: Array) -> None:
        self.codes, self.first = codes, first_round(codes)
        self.fitted, self.unseen = fitted_and_unseen(codes)
        self.repeat = self.first - 1

    def starts(self, groups: Groups, *, insist: bool) -> Iterator[Start]:
        stages, lines = groups.of(self.codes), self.codes.shape[1]
        insist = insist and len(self.codes) > groups.least
        possible = {True: np.count_nonzero(stages[self.fitted] == 0) > lines + 1, False: groups.has_layout}
        for blind in (True, False):
            if possible[blind] and (insist or groups.are_full(self.codes, blind=blind)):
                yield Start(blind, stages, groups.radii)

    def more(self, groups: Groups) -> Array:
        if groups.has_layout and len(more := groups.missing(self.codes, groups.sizes(blind=False))):
            return more
        return groups.missing(self.codes, groups.sizes(blind=True))

    def names(self, states: Array) -> str:
        numbers = ", ".join(str(state + 1) for state in states)
        return f"state {numbers}" if len(states) == 1 else f"states {numbers}"


class Own(Selection):
    """States that the user chose. `positions` holds each code's place on the cells' curve, from −1 to 1."""

    remedy = "measure them again, or correct their biases in states.csv"

    def __init__(self, codes: Array, positions: Array, files: Sequence[str]) -> None:
        self.codes, self.first, self.repeat = codes, len(codes), None
        self._positions, self._files = positions[codes], files
        self.unseen = self._keep_back()
        self.fitted = np.setdiff1d(np.arange(len(codes)), self.unseen)

    def _keep_back(self) -> Array:
        """Spread over the range. A state with a twin would not be unseen, and one at a line's end is needed."""
        codes, count = self.codes, max(UNSEEN_STATES, len(self.codes) // _ONE_IN)
        _, kinds, copies = np.unique(codes, axis=0, return_inverse=True, return_counts=True)
        single = np.flatnonzero(copies[kinds.ravel()] == 1)
        inner = np.setdiff1d(single, [codes.argmin(axis=0), codes.argmax(axis=0)])
        pool = next((own for own in (inner, single) if len(own) >= count), np.arange(len(codes)))
        pool = pool[np.argsort(self._positions[pool].mean(axis=1), kind="stable")]
        return np.sort(pool[((np.arange(count) + 0.5) * len(pool) / count).astype(int)])

    def _around(self, centre: Array, blind: bool) -> Start:
        """The nearest states come first, enough for a linear fit, and each stage adds half as many again."""
        distances = np.sqrt(((self._positions - centre) ** 2).mean(axis=1))
        ranks = np.searchsorted(np.sort(distances[self.fitted]), distances) + 1
        nearest = 1.25 * self.codes.shape[1] + 3
        stages = np.ceil(np.log(np.maximum(ranks / nearest, 1)) / np.log(_GROWTH)).astype(int)
        return Start(blind, stages, np.linspace(1, 0.1, stages.max() + 1)[::-1])

    def starts(self, groups: Groups, *, insist: bool) -> Iterator[Start]:
        if len(self.fitted) <= groups.least:
            return
        middle = np.zeros(self.codes.shape[1])
        if groups.has_layout:
            yield self._around(middle, blind=False)
        yield self._around(middle, blind=True)
        if groups.cells <= _FEW_CELLS:
            order = np.argsort(self._positions.mean(axis=1), kind="stable")
            for part in np.array_split(order, _OTHER_CENTRES):
                yield self._around(self._positions[part[len(part) // 2]], blind=True)

    def more(self, groups: Groups) -> Array:
        return self.codes[:0]

    def names(self, states: Array) -> str:
        return ", ".join(self._files[state] for state in states)

"""The ways to set the stage that changes in each block."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, cast

import attrs

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._functions import UserFunction
from milac_hw._parts import Part, UsualText, argument
from milac_hw.files._objects import file_or_held
from milac_hw.radio._delays import DelayProfile
from milac_hw.radio._estimation import LinearMethod
from milac_hw.tuning._band_direct import BandDirect
from milac_hw.tuning._bias_lines import Cells
from milac_hw.tuning._direct import Direct, method_for
from milac_hw.tuning._direct_tuner import DirectTuner, is_for, load_tuner
from milac_hw.tuning._goal import Goal
from milac_hw.tuning._objective import TUNERS, own_beamformer
from milac_hw.tuning._synthesis import DEFAULT_LOSS_WEIGHT, Tunable


class Expected(NamedTuple):
    """The estimates that a tuner will be given, and a `tuner` that was fitted for earlier statistics."""

    path_gains: Array
    snr: float
    estimator: LinearMethod
    profile: DelayProfile
    tuner: DirectTuner | None


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Tuner(Part):
    """The search serves the training frames, and the stages that are set from the statistics, whatever the tuner."""

    name: ClassVar[str]

    mixing: str = argument(
        "full",
        "What the RF chains can apply digitally: any L×L matrix, or only a gain and a phase for each chain.",
        choices=("full", "phase"),
    )
    loss_weight: float = argument(
        DEFAULT_LOSS_WEIGHT,
        "The weight of insertion loss when a board is tuned or a matrix is compiled. Raise it to get less loss "
        "and more error.",
        low=1e-9,
        high=1,
    )
    tune_for: str = argument(
        UsualText("auto"),
        'What real boards are tuned for: the sum rate, or the precoder\'s column space ("span"). "auto" takes the '
        "rate for R-ZF, for WMMSE and on a band.",
        choices=("auto", "rate", "span"),
    )

    def _faults(self) -> Iterator[str]:
        if self.tune_for == "rate" and self.mixing != "full":
            yield 'tune_for = "rate" needs a digital matrix, so set mixing = "full"'

    def fits(self, board: Tunable) -> bool:
        """Whether it must be fitted before it can set this `board`. A board that it cannot set raises InputError."""
        return False

    def steer(self, goal: Goal, board: Tunable | None, expected: Callable[[], Expected]) -> Goal:
        """The `goal` with what this tuner adds to it, for its `board` and the `expected` estimates."""
        return attrs.evolve(goal, mixing=self.mixing, loss_weight=self.loss_weight, tune_for=self.tune_for)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Search(Tuner):
    """Each board's own way to its best setting: a descent for real cells, and a closed form for ideal ones.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> design.replace(tuner=Search(tune_for="span")).tuner
        Search(tune_for='span')
    """

    name = "search"


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class PaperForm(Tuner):
    """The paper's setting of ideal cells, which invert the channel by themselves. A real one would oscillate."""

    name = "search"

    sign: int = argument(1, "The sign of λ in the paper's form.", choices=(1, -1))

    def steer(self, goal: Goal, board: Tunable | None, expected: Callable[[], Expected]) -> Goal:
        return attrs.evolve(super().steer(goal, board, expected), paper_sign=self.sign)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class _ForTheRate(Tuner):
    def _faults(self) -> Iterator[str]:
        if self.mixing != "full" or self.tune_for == "span":
            yield 'it tunes for the rate with a digital matrix, so mixing cannot be "phase", nor tune_for "span"'


def _as_fitted(value: Any) -> DirectTuner | str:
    return value if isinstance(value, DirectTuner) else file_or_held(value, "tuner")


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class OnePass(_ForTheRate):
    """Sets real cells directly, by a closed form or a small learned map. It is fitted as the station is made.

    Example:
        >>> channel = OneRing(antennas=16, users=4, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=4, outputs=16), channel.statistics, tuner=OnePass())
        >>> BaseStation(design, Twin(design, channel)).precoder.tuner.share > 0.9
        True
    """

    name = "direct"

    draws: int | None = argument(
        None,
        "The number of random channels that a one-pass tuner is fitted on. If unset, it depends on the board's size.",
        low=1,
        high=100_000_000,
    )
    fitted: DirectTuner | str | None = argument(
        None, "An earlier fit, or its file. No new one is made then.", convert=_as_fitted
    )

    @functools.cached_property
    def _saved(self) -> DirectTuner | None:
        return load_tuner(self.fitted) if isinstance(self.fitted, str) else self.fitted

    @property
    def _label(self) -> str | None:
        return "that was given" if isinstance(self.fitted, DirectTuner) else self.fitted

    def fits(self, board: Tunable) -> bool:
        """Cells that take any value need no fit for this `board`, since they have exact closed forms."""
        if board.encoding.max_code is None:
            return False
        method_for(board)
        if self._saved is not None and not is_for(self._saved, cast(Cells, board)):
            raise InputError(
                f"the tuner {self._label} was fitted for another board, or for this one with another calibration or "
                "none; run without precoding.tuner_file to fit a tuner for this one"
            )
        return True

    def steer(self, goal: Goal, board: Tunable | None, expected: Callable[[], Expected]) -> Goal:
        goal = super().steer(goal, board, expected)
        if board is None or board.encoding.max_code is None:
            return goal
        gains, snr, estimator, profile, earlier = expected()
        known = gains, snr, estimator, self.draws, earlier or self._saved, self._label
        return attrs.evolve(goal, direct=BandDirect(*known, profile=profile) if goal.band.shape else Direct(*known))


@attrs.frozen(eq=False, slots=False, repr=False)
class OwnTuner(_ForTheRate):
    """A user's function(board, aim), which returns the board's configuration."""

    function: UserFunction = argument(attrs.NOTHING, "The function under its name.")

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.function.name

    def steer(self, goal: Goal, board: Tunable | None, expected: Callable[[], Expected]) -> Goal:
        return attrs.evolve(
            super().steer(goal, board, expected), direct=functools.partial(own_beamformer, self.function)
        )


def as_tuner(given: Any) -> Tuner:
    """From one of ours, a user's function, or the name of either."""
    if isinstance(given, Tuner):
        return given
    for kind in (Search, OnePass):
        if isinstance(given, str) and given == kind.name:
            return kind()
    return OwnTuner(UserFunction.loaded(TUNERS, given))

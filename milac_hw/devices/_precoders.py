"""The downlink MiLACs, and the digital precoder that they are compared with."""

import time
from collections.abc import Mapping, Sequence

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board
from milac_hw.devices._milac import Milac
from milac_hw.planning._loop import Loop
from milac_hw.planning._plan import Plan
from milac_hw.tuning._beamformers import DigitalBeamformer
from milac_hw.tuning._direct_tuner import DirectTuner
from milac_hw.tuning._goal import Beamformer, Precoding


class Precoder(Milac):
    """Turns a low-dimensional estimate into a loaded precoder that radiates P_T.

    Attributes:
        place: The board and the slot that change in each block.
        user_weights: As in `Loop`. A user with more noise is one with a weaker channel.
        store_s, select_s: How long the last `apply` took to send the configuration, and to switch to it.
    """

    place = ("", 0)
    store_s = select_s = 0.0
    _beamformer: Beamformer

    def __init__(self, plan: Plan | Loop, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        self.user_weights = self._loop.user_weights

    def _weighted(self, estimate: Array) -> Array:
        return estimate if self.user_weights is None else estimate * self.user_weights

    @property
    def tuner(self) -> DirectTuner | None:
        """The one-pass tuner in use, or None."""
        return self._beamformer.tuner

    @property
    def tuner_share(self) -> float | None:
        """Its sum rate over that of the search, by the boards' models and on fresh draws from the statistics."""
        return self._beamformer.share

    @property
    def tuner_advice(self) -> Sequence[str]:
        """What `advice` says of that tuner: that it is stale, or poor."""
        return self._beamformer.advice

    def design(self, estimate: Array) -> Precoding:
        """The precoder for a channel `estimate`, (dimension, K), without touching a board."""
        return self._beamformer.design(self._weighted(estimate))

    def prepare(self) -> None:
        """Only a cascade has a fixed part."""

    def load(self, estimate: Array) -> Precoding:
        """Design the precoder for a channel `estimate`, (dimension, K), and apply it to the board."""
        precoding = self.design(estimate)
        self.apply(precoding)
        return precoding

    def apply(self, precoding: Precoding) -> None:
        """Put a `precoding` from `design` on the board. It is not sent again if the board's slot still holds it."""
        if precoding.configuration is None:
            return
        started = time.perf_counter()
        if self.sent.get(self.place) is not precoding.configuration:
            self.sent.pop(self.place, None)
            self._store(*self.place, precoding.configuration)
        stored = time.perf_counter()
        self._select(*self.place)
        self.store_s, self.select_s = stored - started, time.perf_counter() - stored


class DigitalPrecoder(Precoder):
    def __init__(self, plan: Plan | Loop, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        self._beamformer = DigitalBeamformer(self._loop.goal, self._loop.array)


class SinglePrecoder(Precoder):
    """The downlink on one MiLAC: the main board precodes too, from the slot after the training frames.

    It rebuilds the estimate at the antennas, Ĥ of shape (M, K), and realises the precoder for that.

    Args:
        plan, boards: As for `Milac`.
    """

    def __init__(self, plan: Plan | Loop, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        loop = self._loop
        self.place = ("main", loop.frames)
        self._beamformer = loop.models["main"].beamformer(loop.goal, loop.subspace, loop.array)
        self.advice += self._beamformer.advice


class CascadePrecoder(Precoder):
    """The downlink on two MiLACs in cascade, W = W_B·W_A.

    Stage B, (M, dimension), holds the statistics and is set once. Stage A takes each block's estimate.

    Args:
        plan, boards: As for `Milac`.
    """

    place = ("stage_a", 0)

    def __init__(self, plan: Plan | Loop, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        loop = self._loop
        if "stage_a" not in loop.models:
            raise InputError(
                'the digital scheme and the single architecture have no cascade; set precoding.architecture = "cascade"'
            )
        cascade = loop.models["stage_a"].cascade(loop.models["stage_b"], loop.goal, loop.subspace, loop.array)
        self._beamformer, self._stage_b = cascade.beamformer, cascade.stage_b
        self.advice += [f"stage B: {cascade.advice}"] if cascade.advice else []
        self.advice += self._beamformer.advice

    def prepare(self) -> None:
        self._store("stage_b", 0, self._stage_b)
        self._select("stage_b", 0)

    def stage_a(self, estimate: Array) -> Configuration | None:
        """Stage A's configuration alone, for a channel `estimate`, (dimension, K).

        For R-ZF on ideal cells this is faster than `design`, since it does not find the gain.
        """
        return self._beamformer.configuration(self._weighted(estimate))


def make_precoder(plan: Plan, boards: Mapping[str, Board]) -> Precoder:
    kind = CascadePrecoder if "stage_a" in plan.models else SinglePrecoder if plan.models else DigitalPrecoder
    return kind(plan, boards)

"""The downlink MiLACs, and the digital precoder that they are compared with."""

import time
from collections.abc import Mapping, Sequence

import attrs

from milac_hw._arrays import Array, in_columns, spread_out
from milac_hw._errors import InputError
from milac_hw._functions import serving
from milac_hw.boards._front_end import Route
from milac_hw.boards._seat import Kept, seat, settle
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board
from milac_hw.devices._loop import Loop, Planned
from milac_hw.devices._milac import Milac
from milac_hw.tuning._beamformers import DigitalBeamformer, tuned_beamformer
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

    def __init__(self, plan: Planned, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        self.user_weights = self._loop.user_weights
        self._kept: dict[str, Configuration] = {}
        self._displaced: Sequence[str] = ()

    def _take(self, route: Route, slot: int, kept: Mapping[str, Kept] | None) -> None:
        """Precode through these stages. Unless the others are `kept` already, they are set from the statistics."""
        loop, self.place = self._loop, (route.tuned, slot)
        tuned, known = loop.models[route.tuned], (loop.goal, loop.subspace, loop.array)
        others = [name for name in route.names if name != route.tuned]
        if not others:
            kept, self._beamformer = {}, tuned.beamformer(*known)
        elif not slot and route.names == (route.tuned, others[0]):
            cascade = tuned.cascade(loop.models[others[0]], *known)
            kept = {others[0]: Kept(cascade.stage_b, cascade.stage_b, cascade.advice)}
            self._beamformer = cascade.beamformer
        else:
            kept = kept or settle(loop.models, route, *known)
            model, load, beams = seat(loop.models, route, kept, loop.array)
            self._beamformer = tuned_beamformer(model, loop.goal, loop.subspace, load, beams)
        self._kept, self._displaced = {name: own.sending for name, own in kept.items()}, others if slot else ()
        self.advice += [f"{name}: {own.advice}" for name, own in kept.items() if own.advice]
        self.advice += self._beamformer.advice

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

    def design(self, estimate: Array, users: Array | None = None) -> Precoding:
        """The precoder for a channel `estimate`, (dimension, K), without touching a board.

        It serves these `users`, counted from 0. By default it serves all, or as many as there are chains.
        """
        count, estimate = estimate.shape[-1], self._weighted(estimate)
        if users is None and count <= self._loop.chains:
            return self._beamformer.design(estimate)
        with serving(users := spread_out(count, self._loop.chains) if users is None else users):
            found = self._beamformer.design(estimate[..., users])
        return attrs.evolve(found, drive=in_columns(found.drive, users, count), users=users)

    def prepare(self) -> None:
        """Send and apply the settings of the stages that are set from the statistics."""
        for name, configuration in self._kept.items():
            self._store(name, self.place[1], configuration)
            self._select(name, self.place[1])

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
        for name in (*self._displaced, self.place[0]):
            self._select(name, self.place[1])
        self.store_s, self.select_s = stored - started, time.perf_counter() - stored


class DigitalPrecoder(Precoder):
    def __init__(self, plan: Planned, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        self._beamformer = DigitalBeamformer(self._loop.goal, self._loop.array)


class SinglePrecoder(Precoder):
    """The downlink through the boards that also train. They precode from the slot after the training frames.

    It rebuilds the estimate at the antennas, Ĥ of shape (M, K), and realises the precoder for that.

    Args:
        plan, boards: As for `Milac`.
    """

    def __init__(self, plan: Planned, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        self._take(self._loop.routes[0], self._loop.frames, self._loop.kept)


class CascadePrecoder(Precoder):
    """The downlink through boards of its own, such as the paper's two MiLACs in cascade, W = W_B·W_A.

    Stage B, (M, dimension), holds the statistics and is set once. Stage A takes each block's estimate.

    Args:
        plan, boards: As for `Milac`.
    """

    def __init__(self, plan: Planned, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        if self._loop.is_single or not self._loop.models:
            raise InputError(
                'the digital scheme and the single architecture have no cascade; set precoding.architecture = "cascade"'
            )
        self._take(self._loop.routes[1], 0, None)

    def stage_a(self, estimate: Array) -> Configuration | None:
        """Stage A's configuration alone, for a channel `estimate`, (dimension, K).

        For R-ZF on ideal cells this is faster than `design`, since it does not find the gain.
        """
        return self._beamformer.configuration(self._weighted(estimate))


def make_precoder(plan: Planned, boards: Mapping[str, Board]) -> Precoder:
    kind = SinglePrecoder if plan.loop.is_single else CascadePrecoder if plan.loop.models else DigitalPrecoder
    return kind(plan, boards)


def inverts(loop: Loop) -> bool:
    """Whether ideal cells form the whole precoder, as in the paper. They then pass little power, which is no bound."""
    route = loop.routes[1]
    is_the_papers = len(route.names) in (1, 2 - loop.is_single) and route.tuned == route.names[0]
    return is_the_papers and loop.goal.may_invert and all(loop.models[name].exact for name in route.names)

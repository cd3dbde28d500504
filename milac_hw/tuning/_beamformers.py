"""From an estimate to a configuration and a drive, for any board that can be tuned, and for none."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy, orthonormal_span
from milac_hw._display import shown
from milac_hw._errors import InputError
from milac_hw._progress import working_on
from milac_hw.circuits._network import Load, terminate
from milac_hw.circuits._values import Configuration
from milac_hw.radio._precoding import RZF, GramMethod, PrecodingMethod, precoding_method
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Information, Price, Rate
from milac_hw.tuning._direct_tuner import DirectTuner
from milac_hw.tuning._synthesis import (
    DEFAULT_LOSS_WEIGHT,
    Synthesis,
    Tunable,
    Tuning,
    digital_matrix,
    unless_harmless,
)

# At equal radiated power the drive is free. These small prices still buy a board of low loss.
_DRIVE_PRICE, _LISTENING_PRICE = 0.02, 0.003
_IN_SPAN = 1e-12


@attrs.frozen(eq=False)
class Goal:
    """What the boards are tuned for in the downlink.

    Attributes:
        noise_w: The noise power σ² at each user.
        transmit_w: The transmit power P_T.
        method: The precoder, such as R-ZF.
        mixing, loss_weight: As in `Tuning`.
        paper_sign: +1 or −1 for the paper's form of ideal cells, or None for the passive form.
        at_drive: Whether P_T is the power into the first board. Otherwise it is the radiated power.
        direct: What makes the beamformer of a one-pass tuner, or None for the search. A `Plan` sets it from its setup.
        tune_for: "rate" or "span", or "auto" for the rate where the method itself seeks that.
    """

    noise_w: float
    transmit_w: float
    method: PrecodingMethod = attrs.field(default=RZF, converter=precoding_method)
    mixing: str = "full"
    loss_weight: float = DEFAULT_LOSS_WEIGHT
    paper_sign: int | None = None
    at_drive: bool = False
    direct: Callable[[Any, "Goal", Subspace, Load], "Beamformer"] | None = attrs.field(default=None, repr=False)
    tune_for: str = "auto"

    @property
    def seeks_rate(self) -> bool:
        """Whether the boards are tuned for the sum rate, and not for the precoder's column space."""
        return self.method.seeks_rate if self.tune_for == "auto" else self.tune_for == "rate"

    @property
    def price(self) -> Price:
        """The weights of the radiated power and of the drive power in the cost that tuning lowers."""
        return Price(0, 1) if self.at_drive else Price(1, _DRIVE_PRICE + self.loss_weight)

    def tuning(self, load: Load, *, thorough: bool) -> Tuning:
        """The `Tuning` for a board that ends in `load`, with a search that is `thorough` or not."""
        return Tuning(self.mixing, load, self.loss_weight, None, thorough)

    def tune(self, model: Tunable, target: Array, load: Load, *, thorough: bool) -> Synthesis:
        """Tune the board `model` for a `target`, (M, streams), and keep the advice only if the miss harms the loop.

        `load` and `thorough` are as in `Tuning`.
        """
        self.scale(energy(target))
        return unless_harmless(model.tune(target, self.tuning(load, thorough=thorough)))

    def listener(
        self, model: Tunable, load: Load, own_noise: float, antenna_noise: float = 1.0
    ) -> Callable[[Array, Array], Synthesis]:
        """Make the function that tunes a training frame, given its target and the SNR of each of the target's columns.

        Args:
            model: The board.
            load: The antennas.
            own_noise: The RF chains' own noise over σ². The board's loss costs more as it grows.
            antenna_noise: The noise in front of the board, over σ².
        """
        if self.mixing != "full":
            return lambda target, _: self.tune(model, target, load, thorough=True)
        tune = model.tuner(self.tuning(load, thorough=True))
        if not antenna_noise:
            return lambda target, snrs: tune(Information(target, snrs, Price(0, own_noise)))
        price = Price(1, _LISTENING_PRICE + self.loss_weight + own_noise / antenna_noise)
        return lambda target, snrs: tune(Information(target, snrs / antenna_noise, price))

    def precode(self, channel: Array) -> Array:
        """The method's precoder W, (M, K), for a `channel`, (M, K). It is not yet scaled to P_T."""
        return self.method(channel, self.noise_w, self.transmit_w)

    def through(self, beams: Array, effective: Array) -> Array:
        """The method's matrix, (n, K), for n `beams`, (M, n), through which the channel is `effective`, (n, K).

        A method that works only at the antennas is shown that channel along the nearest orthonormal beams.
        """
        if isinstance(self.method, GramMethod):
            return self.precode(effective)
        left, _, right = np.linalg.svd(beams, full_matrices=False)
        return self.method.within(left @ right, effective, self.noise_w, self.transmit_w)

    def scale(self, radiated: float) -> float:
        """The factor √(P_T/radiated), which scales a precoder that has the power `radiated` to P_T."""
        if not radiated > 0:
            raise InputError("the precoder radiates nothing, so it cannot be scaled to P_T")
        return math.sqrt(self.transmit_w / radiated)

    def driving(self, digital: Array, radiated: float) -> tuple[Array, float]:
        """`digital` scaled to P_T, and its power over the `radiated` one, in dB."""
        scale, driven = self.scale(radiated), energy(digital)
        return (self.scale(driven) if self.at_drive else scale) * digital, decibels(driven / radiated)


@shown
@attrs.frozen(eq=False)
class Precoding:
    """One block's precoder.

    Attributes:
        drive: The chains send this matrix, (chains, K), in √W, times symbols of unit power.
        amplifier_gain_db: The drive power over the radiated power.
        insertion_loss_db: The boards' loss.
        configuration: What the board is sent, or None if there is no board.
        gain: With ideal cells, the boards' transfer is `gain` times the unnormalised precoder W.
        error_db: With real cells, the error of synthesis.
        advice: What would help, if the board missed its target by enough to matter.
        lost: The share of W's power that lies outside what the boards can give.
        operations: The real operations that the host spent on tuning.
        transfer: The boards' transmission to the antennas, (M, chains), where tuning has found it.
        transfer_error: The relative squared error to expect of `transfer`. It is zero unless that was predicted.
    """

    drive: Array
    amplifier_gain_db: float
    insertion_loss_db: float
    configuration: Configuration | None = None
    gain: float | None = None
    error_db: float | None = None
    advice: str | None = None
    lost: float = 0.0
    operations: int = 0
    transfer: Array | None = None
    transfer_error: float = 0.0


class Beamformer(abc.ABC):
    """One with a one-pass `tuner` has checked it: `share` is its sum rate over that of the search."""

    tuner: DirectTuner | None = None
    share: float | None = None
    advice: Sequence[str] = ()

    @abc.abstractmethod
    def design(self, estimate: Array) -> Precoding:
        """The precoder for an estimate (dimension, K)."""

    def configuration(self, estimate: Array) -> Configuration | None:
        return self.design(estimate).configuration


@attrs.frozen(eq=False)
class Cascade:
    """Stage A's beamformer, and stage B's fixed configuration."""

    beamformer: Beamformer
    stage_b: Configuration
    advice: str | None = None


@attrs.frozen(eq=False)
class DigitalBeamformer(Beamformer):
    """The baseline, with a chain per antenna and no board."""

    goal: Goal
    array: Load

    def design(self, estimate: Array) -> Precoding:
        wanted = self.goal.precode(estimate)
        return Precoding(*self.goal.driving(self.array.undo(wanted), energy(wanted)), 0.0)


class TunedBeamformer(Beamformer):
    """Meet the precoder's span on the board, then precode digitally for what the board really gives.

    Behind a fixed stage, all is in the coordinates of `beams`: the orthonormal span of what that passes.
    """

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None = None) -> None:
        self._model, self._goal, self._subspace, self._load = model, goal, subspace, load
        self._beams = np.eye(subspace.antennas) if beams is None else beams
        self._to_beams, self._at_antennas = self._beams.T @ subspace.columns, beams is None

    def design(self, estimate: Array) -> Precoding:
        goal, channel, at_antennas = self._goal, self._to_beams @ estimate, self._subspace.expand(estimate)
        whole = goal.precode(at_antennas)
        wanted, powers = self._beams.conj().T @ whole, (goal.noise_w, goal.transmit_w)
        # A method that stays in the channel's span is asked again, for the channel that the boards reach.
        follows = energy(orthonormal_span(at_antennas).T @ whole) > (1 - _IN_SPAN) * energy(whole)
        if goal.mixing == "full":
            target = orthonormal_span(channel.conj() if follows else wanted)
        else:
            target = goal.method.within(self._beams, channel, *powers) if follows else wanted
        result = goal.tune(self._model, target, self._load, thorough=False)
        digital = nearest = digital_matrix(result.realised, wanted, goal.mixing)
        if follows and goal.mixing == "full":
            beams = orthonormal_span(result.realised, 1e-8)
            again = beams @ goal.method.within(self._beams @ beams, beams.T @ channel, *powers)
            digital = np.linalg.lstsq(result.realised, again, rcond=1e-8)[0]
        elif follows:
            digital = result.digital
        return self._precoding(result, digital, max(0.0, 1 - energy(result.realised @ nearest) / energy(whole)))

    def _transfer(self, result: Synthesis) -> Array:
        return result.realised if self._at_antennas else self._beams @ result.realised

    def _precoding(self, result: Synthesis, digital: Array, lost: float) -> Precoding:
        return Precoding(
            *self._goal.driving(digital, energy(result.realised @ digital)),
            result.insertion_loss_db,
            result.configuration,
            error_db=result.error_db,
            advice=result.advice,
            lost=lost,
            operations=result.operations,
            transfer=self._transfer(result),
        )


class RateBeamformer(TunedBeamformer):
    """The board seeks the sum rate. The method is asked only for the channel that the board gives."""

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None = None) -> None:
        super().__init__(model, goal, subspace, load, beams)
        usual = Information(self._to_beams.conj(), subspace.strengths(subspace.columns), goal.price)
        self._tune = model.tuner(goal.tuning(load, thorough=False), usual)

    def design(self, estimate: Array) -> Precoding:
        goal, channel = self._goal, self._to_beams @ estimate
        goal.scale(energy(channel))
        result = self._tune(Rate(channel * math.sqrt(goal.transmit_w / goal.noise_w / channel.shape[1]), goal.price))
        if goal.at_drive:
            return self._precoding(result, goal.through(self._transfer(result), result.realised.T @ channel), 0)
        beams, gains, back = np.linalg.svd(result.realised, full_matrices=False)
        kept = gains > 1e-8 * gains[0]
        weights = goal.through(self._beams @ beams[:, kept], beams[:, kept].T @ channel) if kept.any() else channel[:0]
        return self._precoding(result, (back[kept].conj().T / gains[kept]) @ weights, 0)


def tuned_beamformer(
    model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None = None
) -> Beamformer:
    if goal.direct is not None:
        to_antennas = (
            load if beams is None else Load(load.reflection, beams @ load.forward(np.eye(model.topology.outputs)))
        )
        return goal.direct(model, goal, subspace, to_antennas)
    if goal.seeks_rate and goal.mixing == "full":
        return RateBeamformer(model, goal, subspace, load, beams)
    if goal.at_drive:
        goal = attrs.evolve(goal, loss_weight=max(goal.loss_weight, 0.1))
    return TunedBeamformer(model, goal, subspace, load, beams)


def tuned_cascade(stage_a: Tunable, stage_b: Tunable, goal: Goal, subspace: Subspace, array: Load) -> Cascade:
    """Stage A can absorb any mixing, so B needs only the span. A then sees B's reflections."""
    span, goal_b = orthonormal_span(subspace.columns.conj()), attrs.evolve(goal, mixing="full")
    working_on("tuning stage B")
    if goal.seeks_rate:
        strengths = subspace.strengths(span.conj())
        result = stage_b.tuner(goal_b.tuning(array, thorough=True))(Information(span, strengths, goal.price))
    else:
        result = goal_b.tune(stage_b, span, array, thorough=True)
    reflection, through = terminate(stage_b.scattering(result.configuration), stage_b.topology.inputs, array)
    beams = orthonormal_span(through, 1e-8)
    beamformer = tuned_beamformer(stage_a, goal, subspace, Load(reflection, beams.conj().T @ through), beams)
    return Cascade(beamformer, result.configuration, result.advice)

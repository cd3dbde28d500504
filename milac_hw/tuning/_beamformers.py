"""From an estimate to a configuration and a drive, for any board that can be tuned, and for none."""

import functools

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, orthonormal_span
from milac_hw._progress import working_on
from milac_hw.circuits._network import Load, terminate
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Information, Rate
from milac_hw.tuning._band_aims import Averaged
from milac_hw.tuning._band_beamformers import BandRateBeamformer, BandSpanBeamformer, is_flat
from milac_hw.tuning._digital import driving
from milac_hw.tuning._goal import Beamformer, Cascade, Goal, Precoding, snr_scale
from milac_hw.tuning._synthesis import (
    Synthesis,
    Tunable,
    digital_matrix,
)

_IN_SPAN = 1e-12


@attrs.frozen(eq=False)
class DigitalBeamformer(Beamformer):
    """The baseline, with a chain per antenna and no board."""

    goal: Goal
    array: Load

    @functools.cached_property
    def _undoing(self) -> Array | None:
        if self.array.through is None:
            return None
        band, unit = self.goal.band, np.eye(len(self.array.through))
        return band.in_use(band.across(lambda offset_hz: self.array.at(offset_hz).undo(unit)))

    def design(self, estimate: Array) -> Precoding:
        wanted = self.goal.precode(self.goal.band.in_use(estimate))
        digital = wanted if self._undoing is None else self._undoing @ wanted
        return Precoding(*driving(self.goal, digital, wanted), 0.0)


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
        result = self._tune(Rate(channel * snr_scale(goal, channel.shape[1]), goal.price))
        if goal.at_drive:
            return self._precoding(result, goal.through(self._transfer(result), result.realised.T @ channel), 0)
        beams, gains, back = np.linalg.svd(result.realised, full_matrices=False)
        kept = gains > 1e-8 * gains[0]
        weights = goal.through(self._beams @ beams[:, kept], beams[:, kept].T @ channel) if kept.any() else channel[:0]
        return self._precoding(result, (back[kept].conj().T / gains[kept]) @ weights, 0)


def tuned_beamformer(
    model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None = None
) -> Beamformer:
    """`load` takes the board's outputs to the antennas. Behind a fixed stage it reaches only the span of `beams`."""
    if goal.direct is not None:
        return goal.direct(model, goal, subspace, load)
    by_rate = goal.seeks_rate and goal.mixing == "full"
    if goal.at_drive and not by_rate:
        goal = attrs.evolve(goal, loss_weight=max(goal.loss_weight, 0.1))
    if goal.band.shape and by_rate:
        return BandRateBeamformer(model, goal, subspace, load, beams)
    if goal.band.shape:
        return BandSpanBeamformer(model, goal, subspace, load)
    if beams is not None:
        load = Load(load.reflection, beams.conj().T @ load.forward(np.eye(model.topology.outputs)))
    return (RateBeamformer if by_rate else TunedBeamformer)(model, goal, subspace, load, beams)


def tuned_cascade(stage_a: Tunable, stage_b: Tunable, goal: Goal, subspace: Subspace, array: Load) -> Cascade:
    """Stage A can absorb any mixing, so B needs only the span. A then sees B's reflections."""
    span, goal_b = orthonormal_span(subspace.columns.conj()), attrs.evolve(goal, mixing="full")
    working_on("tuning stage B")
    if goal.seeks_rate:
        aim = Averaged(Information(span, subspace.strengths(span.conj()), goal.price))
        result = stage_b.tuner(goal_b.band_tuning(stage_b, array, thorough=True))(aim)
    else:
        result = goal_b.tune(stage_b, span, array, thorough=True)
    load = Load(*terminate(stage_b.scattering(result.configuration), stage_b.topology.inputs, array))
    if goal.band.shape and not is_flat(stage_b, array):
        elsewhere = functools.partial(stage_b.loaded_at, result.configuration, array)
        load = attrs.evolve(load, elsewhere=functools.lru_cache(maxsize=64)(elsewhere))
    beams = orthonormal_span(load.forward(np.eye(stage_b.topology.inputs)), 1e-8)
    return Cascade(tuned_beamformer(stage_a, goal, subspace, load, beams), result.configuration, result.advice)

"""From an estimate to a configuration and a drive, for any board that can be tuned, and for none."""

import functools

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy, identity, orthonormal_span, positive_solve, transpose
from milac_hw._progress import working_on
from milac_hw.circuits._network import Load
from milac_hw.radio._interpolation import polynomial_weights
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Aim, Information, Rate
from milac_hw.tuning._band_aims import Averaged, BandRate, direction_operations, strongest_directions
from milac_hw.tuning._digital import digital_drive, digital_operations, driving
from milac_hw.tuning._goal import Beamformer, Cascade, Goal, Precoding, snr_scale
from milac_hw.tuning._one_pass import Setter, Setting
from milac_hw.tuning._response import band_transfer, behind, passed_beams
from milac_hw.tuning._synthesis import (
    Synthesis,
    Tunable,
    digital_matrix,
)

_IN_SPAN = 1e-12
# The board is tuned on this many subcarriers at most. More add little, since its M·L numbers cannot follow them.
MOST_SUBCARRIERS = 32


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

    @staticmethod
    def operations(goal: Goal, antennas: int, users: int, *, coupled: bool) -> tuple[int, int]:
        """Those of `design`: for the precoder, and for its norm. The antennas may be `coupled`."""
        each = goal.method.operations(antennas, users) + 8 * antennas**2 * users * coupled
        return goal.band.count * each, goal.band.count * 10 * antennas * users

    def design(self, estimate: Array) -> Precoding:
        wanted = self.goal.precode(self.goal.band.in_use(estimate))
        digital = wanted if self._undoing is None else self._undoing @ wanted
        return Precoding(*driving(self.goal, digital, wanted), 0.0)


class TunedBeamformer(Beamformer):
    """A tuner sets the board, and the method is then asked for the channel that the board gives on each subcarrier.

    `setter` is given the estimate on some subcarriers, (…, M, K), scaled to one user's SNR.
    """

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load, setter: Setter) -> None:
        self._model, self._goal, self._subspace, self._load, self._setter = model, goal, subspace, load, setter

    @staticmethod
    def operations(goal: Goal, subspace: Subspace, chains: int) -> int:
        """Those of `design`, without the tuner's and the board's solves."""
        antennas, users, band = subspace.antennas, min(subspace.users, chains), goal.band
        channels = 8 * band.subcarriers * antennas * users * (subspace.dimension + chains)
        judging = min(band.count, MOST_SUBCARRIERS) * (
            8 * antennas * (chains**2 + users) + 8 * chains**2 * (chains // 3 + users)
        )
        return channels + judging + digital_operations(goal, antennas, chains, users)

    def design(self, estimate: Array) -> Precoding:
        goal, band, channel = self._goal, self._goal.band, self._subspace.expand(estimate)
        goal.scale(strength := energy(some := band.sample(channel, MOST_SUBCARRIERS)))
        configuration, transfer, error, operations, advice = self._setter(snr_scale(goal, some.shape[-1]) * some)
        if transfer is None:
            transfer, solving = band_transfer(self._model, configuration, self._load, band)
            operations += solving
        effective = transpose(transfer) @ channel
        drive, gain_db = digital_drive(goal, transfer, effective, predicted=bool(error))
        reached = _reached(band.sample(transfer, MOST_SUBCARRIERS), band.sample(effective, MOST_SUBCARRIERS))
        error_db = decibels(max(1 - reached / strength, 1e-30) + error)
        return Precoding(
            drive, gain_db, gain_db, configuration, None, error_db, advice, 0.0, operations, transfer, error
        )


def _reached(transfer: Array, effective: Array) -> float:
    """The energy of the channel within the board's beams."""
    gram = transpose(transfer) @ transfer.conj() + 1e-12 * identity(transfer.shape[-1])
    return float(np.vdot(effective, positive_solve(gram, effective)).real)


class RateAims:
    """Makes each block's objective: the sum rate, on one carrier or across the band.

    Behind fixed stages, the board reaches only the span of `beams`.
    """

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None) -> None:
        self.tuning = goal.band_tuning(model, load, thorough=False)
        self._price = goal.price
        self._inputs = model.topology.inputs
        self.usual = Averaged(Information(subspace.columns.conj(), subspace.strengths(subspace.columns), goal.price))
        self._beams = orthonormal_span(subspace.columns.conj()) if beams is None else beams
        nodes_hz = np.array(self.tuning.offsets_hz or [0.0])
        places_hz = goal.band.offsets_hz[goal.band.spread(MOST_SUBCARRIERS)]
        self._weights = polynomial_weights(nodes_hz, places_hz)

    def __call__(self, channels: Array) -> Aim:
        if channels.ndim == 2:
            return Rate(channels, self._price)
        return BandRate(channels, self._price, self._weights, self._inputs, self._beams)


class Searching:
    """The setter that searches for the sum rate."""

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None = None) -> None:
        self._aims = RateAims(model, goal, subspace, load, beams)
        self._tune = model.tuner(self._aims.tuning, self._aims.usual)

    def __call__(self, channels: Array) -> Setting:
        result = self._tune(aim := self._aims(channels))
        return Setting(result.configuration, None, 0.0, result.operations + aim.operations, result.advice)


def _meeting_the_span(model: Tunable, goal: Goal, load: Load, channels: Array) -> Setting:
    """At the carrier, the board meets the span that holds the most of the method's precoders across a band."""
    wanted = goal.precode(channels / snr_scale(goal, channels.shape[-1]))
    wanted = wanted / np.linalg.norm(wanted, axis=(1, 2), keepdims=True)
    target = np.linalg.qr(strongest_directions(wanted, model.topology.inputs))[0]
    result = goal.tune(model, target, load, thorough=False)
    operations = len(channels) * goal.method.operations(*channels.shape[1:]) + direction_operations(*channels.shape)
    return Setting(result.configuration, None, 0.0, result.operations + operations, result.advice)


class SpanBeamformer(Beamformer):
    """On one carrier, meet the precoder's span on the board, and then precode digitally for what it really gives.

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


class RateBeamformer(SpanBeamformer):
    """On one carrier, the search solves the board exactly, so the method may use every direction that it gives."""

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None = None) -> None:
        super().__init__(model, goal, subspace, load, beams)
        usual = Information(self._to_beams.conj(), subspace.strengths(subspace.columns), goal.price)
        self._tune = model.tuner(goal.tuning(load, thorough=False), usual)

    def design(self, estimate: Array) -> Precoding:
        goal, channel = self._goal, self._to_beams @ estimate
        goal.scale(energy(channel))
        result = self._tune(aim := Rate(channel * snr_scale(goal, channel.shape[1]), goal.price))
        result = attrs.evolve(result, operations=result.operations + aim.operations)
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
    if goal.band.shape:
        setter = (
            Searching(model, goal, subspace, load, beams)
            if by_rate
            else functools.partial(_meeting_the_span, model, goal, load)
        )
        return TunedBeamformer(model, goal, subspace, load, setter)
    if beams is not None:
        load = Load(load.reflection, beams.conj().T @ load.forward(np.eye(model.topology.outputs)))
    return (RateBeamformer if by_rate else SpanBeamformer)(model, goal, subspace, load, beams)


def set_from_statistics(stage: Tunable, goal: Goal, subspace: Subspace, load: Load) -> Synthesis:
    """The stage that is set in each block can absorb any mixing, so this one needs only the subspace's span."""
    columns, goal = subspace.columns, attrs.evolve(goal, mixing="full")
    if subspace.dimension > stage.topology.inputs:
        columns = columns[:, np.argsort(-subspace.strengths(columns), kind="stable")[: stage.topology.inputs]]
    span = orthonormal_span(columns.conj())
    working_on("tuning a stage for the statistics")
    if not goal.seeks_rate:
        return goal.tune(stage, span, load, thorough=True)
    aim = Averaged(Information(span, subspace.strengths(span.conj()), goal.price))
    return stage.tuner(goal.band_tuning(stage, load, thorough=True))(aim)


def tuned_cascade(first: Tunable, second: Tunable, goal: Goal, subspace: Subspace, array: Load) -> Cascade:
    """The second stage is set once. The first then sees its reflections."""
    result = set_from_statistics(second, goal, subspace, array)
    load = behind(second, result.configuration, array)
    return Cascade(
        tuned_beamformer(first, goal, subspace, load, passed_beams(load)), result.configuration, result.advice
    )

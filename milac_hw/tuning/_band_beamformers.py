"""One setting of the board for a whole band, and a digital matrix for each subcarrier."""

import abc
import math

import numpy as np

from milac_hw._arrays import Array, energy, orthonormal_span, transpose
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.radio._band import Band
from milac_hw.radio._interpolation import polynomial_weights
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Information
from milac_hw.tuning._band_aims import Averaged, BandRate, strongest_directions
from milac_hw.tuning._digital import digital_drive
from milac_hw.tuning._goal import Beamformer, Goal, Precoding, snr_scale
from milac_hw.tuning._synthesis import Tunable

# The board is tuned on this many subcarriers at most. More add little, since its M·L numbers cannot follow them.
MOST_SUBCARRIERS = 32


def is_flat(model: Tunable, load: Load) -> bool:
    """Whether the board in this load is the same at every frequency."""
    return model.flat and load.elsewhere is None


def band_transfer(model: Tunable, configuration: Configuration, load: Load, band: Band) -> tuple[Array, int]:
    """The board's transmission to the antennas, (…, M, L), and the operations that finding it took."""
    unit, solves = np.eye(model.topology.inputs), list[float]()

    def at(offset_hz: float) -> Array:
        solves.append(offset_hz)
        return model.loaded_at(configuration, load, offset_hz).forward(unit)

    if is_flat(model, load):
        transfer = at(0.0)
        return np.broadcast_to(transfer, (*band.shape, *transfer.shape)), 0
    transfer = band.across(at)
    return transfer, len(solves) * (model.solve_operations + 4 * transfer.size)


class OnEachSubcarrier(Beamformer):
    """A subclass sets the board. The method is then asked for the channel that the board gives on each subcarrier."""

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load) -> None:
        self._model, self._goal, self._subspace, self._load = model, goal, subspace, load
        self._places = goal.band.spread(MOST_SUBCARRIERS)
        self._scale = snr_scale(goal, subspace.users)

    @abc.abstractmethod
    def _set(self, channels: Array) -> tuple[Configuration, int, str | None]:
        """From some subcarriers' estimates, scaled to one user's SNR. Also the operations, and any advice."""

    def design(self, estimate: Array) -> Precoding:
        goal, channel = self._goal, self._subspace.expand(estimate)
        goal.scale(energy(channel[self._places]))
        configuration, operations, advice = self._set(self._scale * channel[self._places])
        transfer, solving = band_transfer(self._model, configuration, self._load, goal.band)
        drive, gain_db = digital_drive(goal, transfer, transpose(transfer) @ channel)
        return Precoding(
            drive,
            gain_db,
            gain_db,
            configuration,
            error_db=_missed_db(transfer[self._places], channel[self._places]),
            advice=advice,
            operations=operations + solving,
            transfer=transfer,
        )


def _missed_db(transfer: Array, channels: Array) -> float:
    """The share of the channels' power that lies outside the board's beams."""
    reached = energy(transpose(np.linalg.qr(transfer)[0]) @ channels)
    return 10 * math.log10(max(1 - reached / energy(channels), 1e-30))


class BandRateBeamformer(OnEachSubcarrier):
    """The board seeks the band's sum rate. Behind a fixed stage it reaches only the span of `beams`."""

    def __init__(self, model: Tunable, goal: Goal, subspace: Subspace, load: Load, beams: Array | None = None) -> None:
        super().__init__(model, goal, subspace, load)
        tuning = goal.band_tuning(model, load, thorough=False)
        self._beams = orthonormal_span(subspace.columns.conj()) if beams is None else beams
        usual = Information(subspace.columns.conj(), subspace.strengths(subspace.columns), goal.price)
        self._tune = model.tuner(tuning, Averaged(usual))
        self._weights = polynomial_weights(np.array(tuning.offsets_hz), goal.band.offsets_hz[self._places])

    def _set(self, channels: Array) -> tuple[Configuration, int, str | None]:
        aim = BandRate(channels, self._goal.price, self._weights, self._model.topology.inputs, self._beams)
        result = self._tune(aim)
        return result.configuration, result.operations + aim.operations, result.advice


class BandSpanBeamformer(OnEachSubcarrier):
    """At the carrier, the board meets the span that holds the most of the method's precoders."""

    def _set(self, channels: Array) -> tuple[Configuration, int, str | None]:
        wanted = self._goal.precode(channels / self._scale)
        wanted = wanted / np.linalg.norm(wanted, axis=(1, 2), keepdims=True)
        target = np.linalg.qr(strongest_directions(wanted, self._model.topology.inputs))[0]
        result = self._goal.tune(self._model, target, self._load, thorough=False)
        return result.configuration, result.operations, result.advice

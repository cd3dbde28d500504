"""What the boards are tuned for, and the contract of what precodes for that."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy
from milac_hw._display import shown
from milac_hw._errors import InputError
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.radio._band import Band
from milac_hw.radio._precoding import RZF, GramMethod, PrecodingMethod, precoding_method
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Information, Price
from milac_hw.tuning._band_aims import Averaged, tuning_offsets_hz
from milac_hw.tuning._direct_tuner import DirectTuner
from milac_hw.tuning._synthesis import (
    DEFAULT_LOSS_WEIGHT,
    Synthesis,
    Tunable,
    Tuning,
    unless_harmless,
)

# At equal radiated power the drive is free. These small prices still buy a board of low loss.
_DRIVE_PRICE, _LISTENING_PRICE = 0.02, 0.003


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
        direct: What makes the beamformer of a one-pass tuner or of a user's own, or None for the search.
        tune_for: "rate" or "span", or "auto" for the rate on a band, or where the method itself seeks that.
        band: The subcarriers. By default there is one carrier.
        operations_in_a_block: How many the host can do in one, on a clock that counts them.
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
    band: Band = attrs.field(default=Band(), repr=False)
    operations_in_a_block: float = attrs.field(default=math.inf, repr=False)

    @property
    def seeks_rate(self) -> bool:
        """Whether the boards are tuned for the sum rate, and not for the precoder's column space."""
        if self.tune_for == "auto":
            return self.method.seeks_rate or bool(self.band.shape)
        return self.tune_for == "rate"

    @property
    def may_invert(self) -> bool:
        """Whether ideal cells may form the whole precoder, as in the paper. Else they give a lossless span."""
        return not self.band.shape and self.direct is None and (self.paper_sign is not None or not self.at_drive)

    @property
    def price(self) -> Price:
        """The weights of the radiated power and of the input power in the cost that tuning lowers."""
        return Price(0, 1) if self.at_drive else Price(1, _DRIVE_PRICE + self.loss_weight)

    def tuning(self, load: Load, *, thorough: bool) -> Tuning:
        """The `Tuning` for a board that ends in `load`, with a search that is `thorough` or not."""
        return Tuning(self.mixing, load, self.loss_weight, None, thorough, by_rate=self.tune_for == "rate")

    def band_tuning(self, model: Tunable, load: Load, *, thorough: bool) -> Tuning:
        """`tuning` for the board `model`, with the frequencies at which a search follows it across the band.

        `load` and `thorough` are as in `Tuning`.
        """
        offsets_hz = tuning_offsets_hz(self.band, model.frequency_hz)
        return attrs.evolve(self.tuning(load, thorough=thorough), offsets_hz=offsets_hz)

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
        tune = model.tuner(self.band_tuning(model, load, thorough=True))
        if not antenna_noise:
            return lambda target, snrs: tune(Averaged(Information(target, snrs, Price(0, own_noise))))
        price = Price(1, _LISTENING_PRICE + self.loss_weight + own_noise / antenna_noise)
        return lambda target, snrs: tune(Averaged(Information(target, snrs / antenna_noise, price)))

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
            raise InputError(
                "the precoder radiates nothing, so it cannot be scaled to P_T; check the channel estimate and the board"
            )
        return math.sqrt(self.transmit_w / radiated)

    def driving(self, digital: Array, radiated: float) -> tuple[Array, float]:
        """`digital` scaled to P_T, and its power over the `radiated` one, in dB."""
        scale, driven = self.scale(radiated), energy(digital)
        return (self.scale(driven) if self.at_drive else scale) * digital, decibels(driven / radiated)


class Foreseen(NamedTuple):
    """What a quick beamformer found, as in `Reach` and `QuickSetter`. Renewal goes on from it."""

    effective: Array
    gram: Array
    shares: Array
    spill: float
    meanwhile: int


@shown
@attrs.frozen(eq=False)
class Precoding:
    """One block's precoder.

    Attributes:
        drive: The chains send this matrix, (chains, K), in √W, times symbols of unit power. With several subcarriers,
            it and `transfer` have a first axis for them.
        amplifier_gain_db: The input power over the radiated power.
        insertion_loss_db: The boards' loss.
        configuration: What the board is sent, or None if there is no board.
        gain: With ideal cells, the boards' transfer is `gain` times the unnormalised precoder W.
        error_db: With real cells, the error of synthesis.
        advice: What would help, if the board missed its target by enough to matter.
        lost: The share of W's power that lies outside what the boards can give.
        operations: The real operations that the host spent on tuning.
        transfer: The boards' transmission S21 to the antennas, (M, chains), where tuning has found it. Despite its
            name, it is twice what the paper and `maths.transfer` call the transfer.
        transfer_error: The relative squared error to expect of `transfer`. It is zero unless that was predicted.
        users: Those that it serves, from 0, where there are more than RF chains. The others' columns are zero.
        receiving: For uplink data, the setting that listens to them and its S21, unless this one does that too.
        foreseen: For a board that is set without a search, what the host predicted in place of `transfer`.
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
    users: Array | None = None
    receiving: tuple[Configuration, Array] | None = None
    foreseen: Foreseen | None = attrs.field(default=None, repr=False)


class Beamformer(abc.ABC):
    """One with a one-pass `tuner` has checked it: `share` is its sum rate over that of the search."""

    tuner: DirectTuner | None = None
    share: float | None = None
    advice: Sequence[str] = ()

    @abc.abstractmethod
    def design(self, estimate: Array) -> Precoding:
        """The precoder for an estimate (dimension, users), which has at most as many users as there are chains."""

    def configuration(self, estimate: Array) -> Configuration | None:
        return self.design(estimate).configuration


@attrs.frozen(eq=False)
class Cascade:
    """Stage A's beamformer, and stage B's fixed configuration."""

    beamformer: Beamformer
    stage_b: Configuration
    advice: str | None = None


def snr_scale(goal: Goal, users: int) -> float:
    """The factor that scales a channel to one user's SNR, if all users get the same power."""
    return math.sqrt(goal.transmit_w / goal.noise_w / users)

"""The rate that the controller expects from its own statistics. It chooses the subspace and the training by that."""

import functools
import hashlib
import itertools

import numpy as np

from milac_hw._arrays import Array, power, spread_out, transpose
from milac_hw.control._design import Design, delay_profile
from milac_hw.radio._band_estimation import Stretch, common_snr, smoothers, visible_stretches
from milac_hw.radio._combs import Combs
from milac_hw.radio._draws import Draws, channels_and_noise
from milac_hw.radio._estimation import MMSE, LinearMethod, Observation, frame_count
from milac_hw.radio._precoding import RZF, GramMethod, PrecodingMethod, precoded_rate
from milac_hw.radio._statistics import Statistics, Subspace

_DRAWS = 48
# The training's length takes more draws where there are few users.
_USERS_DRAWN = 512
_REPEATS_STEP = 1.25
_ANSWERS_KEPT = 256
_best_repeats: dict[bytes, int] = {}


def linear_estimator(design: Design) -> LinearMethod:
    """The design's estimator, or MMSE in place of a user's own."""
    return design.estimator if isinstance(design.estimator, LinearMethod) else MMSE


def stretches_for(design: Design, statistics: Statistics | None, combs: Combs) -> list[Stretch]:
    return visible_stretches(delay_profile(design, statistics), combs, design.snr, design.antennas)


def estimate_snr(design: Design, statistics: Statistics, combs: Combs) -> float:
    """The SNR at which pilots on one carrier would give as good an estimate as these give on each subcarrier."""
    return common_snr(smoothers(statistics.groups, stretches_for(design, statistics, combs), combs, design.snr))


def _rate_of_some(method: PrecodingMethod, estimates: Array, channels: Array, design: Design, power_w: float) -> float:
    """Some users stand for those that will be served."""
    if design.streams < design.users:
        estimates, channels = (own[..., spread_out(design.users, design.streams)] for own in (estimates, channels))
    return float(precoded_rate(method, estimates, channels, design.noise_w, power_w).mean())


class _Training:
    """What training of any length costs and gives, on the design's band."""

    def __init__(self, design: Design, statistics: Statistics) -> None:
        self._design, self.statistics, self.band = design, statistics, design.band
        self.snr = functools.cache(self._snr)

    def _snr(self, repeats: int) -> float:
        return estimate_snr(self._design, self.statistics, Combs(self.band, self._design.users, repeats))

    def frame_symbols(self, repeats: int) -> int:
        return Combs(self.band, self._design.users, repeats).samples

    def data_share(self, subspace: Subspace, repeats: int) -> float:
        design, downlink = self._design, self._design.downlink
        frames = float(frame_count(subspace, design.chains))
        if subspace.basis is not None:
            frames = frames / downlink.hold_blocks + downlink.renew_digital
        return 1 - frames * self.frame_symbols(repeats) / design.coherence_symbols


class RateModel:
    """The effective rate of MMSE and R-ZF on fixed draws from given statistics, for any subspace."""

    def __init__(self, statistics: Statistics, design: Design) -> None:
        self._design, self._amplitudes = design, np.sqrt(statistics.path_gains)
        self._drawn = channels_and_noise(statistics.groups, np.random.default_rng(0), _DRAWS)
        self.training = _Training(design, statistics)

    def __call__(self, subspace: Subspace, repeats: int = 1) -> float:
        design, draws = self._design, Draws(subspace, self._amplitudes, self.training.snr(repeats), MMSE)
        channels, estimates = draws.estimated(*self._drawn)
        rate = _rate_of_some(RZF, estimates, channels, design, design.transmit_w)
        return float(rate * self.training.data_share(subspace, repeats))


class TrainingModel:
    """What the length of training does to the design's own methods.

    The frames are exact unless there is an `observation`. The antennas radiate P_T over `loss`.
    """

    def __init__(
        self, design: Design, subspace: Subspace, statistics: Statistics, observation: Observation | None, loss: float
    ) -> None:
        self._design, self._subspace, self._gains = design, subspace, statistics.path_gains
        self._training = _Training(design, statistics)
        self._observation = observation and observation.on(self._training.band.place())
        self._radiated_w, method = design.transmit_w / loss, design.precoder
        self._method = method if isinstance(method, GramMethod) else RZF
        self._robust = design.downlink.robust and design.precoder.name not in ("zf", "matched")
        count = max(_DRAWS, _USERS_DRAWN // subspace.users)
        self._drawn = channels_and_noise(subspace.groups, np.random.default_rng(0), count)

    def _estimated(self, repeats: int) -> tuple[Array, Array]:
        snr, method = self._training.snr(repeats), linear_estimator(self._design)
        return Draws(self._subspace, np.sqrt(self._gains), snr, method, self._observation).estimated(*self._drawn)

    def _weights(self, channels: Array, estimates: Array) -> Array:
        """A user's estimation error leaks all beams to it, here matched ones of equal power. That adds to its noise."""
        beams = estimates.conj() / np.linalg.norm(estimates, axis=1, keepdims=True)
        leaked = power(transpose(channels - estimates) @ beams).mean(axis=(0, 2)) / self._gains
        for group in self._subspace.groups:
            leaked[group.users] = leaked[group.users].mean()
        return np.asarray((1 + leaked * self._gains * self._radiated_w / self._design.noise_w) ** -0.5)

    def user_weights(self, repeats: int) -> Array | None:
        """σ/σ_k for each user, where σ_k² adds the estimation error to the noise. None unless it is to be counted."""
        counted = self._robust and not linear_estimator(self._design).reads_truth
        return self._weights(*self._estimated(repeats)) if counted else None

    def _rate(self, repeats: int) -> float:
        channels, estimates = self._estimated(repeats)
        if self._robust:
            estimates = estimates * self._weights(channels, estimates)
        rate = _rate_of_some(self._method, estimates, channels, self._design, self._radiated_w)
        return float(rate * self._training.data_share(self._subspace, repeats))

    def _digest(self) -> bytes:
        """Of all that `best_repeats` depends on."""
        design, subspace, seen = self._design, self._subspace, self._observation
        arrays = [self._gains, *delay_profile(design, self._training.statistics), design.band.used_places]
        arrays += [own for group in subspace.groups for own in (group.users, group.root, group.whole_root)]
        arrays += [own for own in (subspace.basis, subspace.directions) if own is not None]
        arrays += [seen.combiner, seen.noise] if seen else []
        arrays += [group.eigenvalues for group in self._training.statistics.groups]
        values = [subspace.scheme, self._method.name, self._robust, self._radiated_w, linear_estimator(design).name]
        values += [design.noise_w, design.snr, design.chains, design.coherence_symbols, design.symbol_rate_hz]
        values += [
            design.subcarriers,
            design.band.prefix,
            design.downlink.hold_blocks,
            bool(design.downlink.renew_digital),
        ]
        return hashlib.sha256(repr(values).encode() + b"".join(own.tobytes() for own in arrays)).digest()

    def best_repeats(self) -> int:
        """The designs of a comparison ask the same question many times, so the last answers are kept."""
        if (digest := self._digest()) not in _best_repeats:
            _best_repeats[digest] = self._search_repeats()
            if len(_best_repeats) > _ANSWERS_KEPT:
                del _best_repeats[next(iter(_best_repeats))]
        return _best_repeats[digest]

    def _search_repeats(self) -> int:
        """It tries ever longer training, up to half a block, until the rate has fallen twice in a row."""
        design, rates = self._design, dict[int, float]()
        if linear_estimator(self._design).reads_truth:
            return 1
        once = frame_count(self._subspace, design.chains) * self._training.frame_symbols(1)
        most = max(design.coherence_symbols // (2 * once), 1)
        for step in itertools.count():
            if (repeats := round(_REPEATS_STEP**step)) > most:
                break
            rates[repeats] = rates.get(repeats) or self._rate(repeats)
            if len(last := list(rates.values())[-3:]) == 3 and last[2] < last[1] < last[0]:
                break
        return max(rates, key=lambda own: rates[own])

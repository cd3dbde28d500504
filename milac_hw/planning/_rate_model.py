"""The rate that the controller expects from its own statistics. It chooses the subspace and the training by that."""

import functools
import itertools

import numpy as np

from milac_hw._arrays import Array, power, transpose
from milac_hw._functions import load_function
from milac_hw.planning._band import estimate_snr
from milac_hw.planning._channels import band_of
from milac_hw.radio._combs import Combs
from milac_hw.radio._draws import Draws, channels_and_noise
from milac_hw.radio._estimation import MMSE, LinearMethod, Observation, frame_count
from milac_hw.radio._precoding import RZF, GramMethod, precoded_rate
from milac_hw.radio._statistics import Statistics, Subspace
from milac_hw.setup._loop_sections import ESTIMATORS, PRECODERS
from milac_hw.setup._schema import Setup

_DRAWS = 48
# The training's length takes more draws where there are few users.
_USERS_DRAWN = 512
_REPEATS_STEP = 1.25


def linear_estimator(setup: Setup) -> LinearMethod:
    """The setup's estimator, or MMSE in place of a user's own."""
    estimator = load_function(ESTIMATORS, setup.training.estimator)
    return estimator if isinstance(estimator, LinearMethod) else MMSE


class _Training:
    """What training of any length costs and gives, on the setup's band."""

    def __init__(self, setup: Setup, statistics: Statistics) -> None:
        self._setup, self._statistics, self.band = setup, statistics, band_of(setup)
        self.snr = functools.cache(self._snr)

    def _snr(self, repeats: int) -> float:
        return estimate_snr(self._setup, self._statistics, Combs(self.band, self._setup.system.users, repeats))

    def frame_symbols(self, repeats: int) -> int:
        return Combs(self.band, self._setup.system.users, repeats).samples

    def data_share(self, subspace: Subspace, repeats: int) -> float:
        system, precoding = self._setup.system, self._setup.precoding
        frames = float(frame_count(subspace, system.rf_chains))
        if subspace.basis is not None:
            frames = frames / precoding.hold_blocks + precoding.renew_digital
        return 1 - frames * self.frame_symbols(repeats) / system.coherence_symbols


class RateModel:
    """The effective rate of MMSE and R-ZF on fixed draws from given statistics, for any subspace."""

    def __init__(self, statistics: Statistics, setup: Setup) -> None:
        self._setup, self._amplitudes = setup, np.sqrt(statistics.path_gains)
        self._drawn = channels_and_noise(statistics.groups, np.random.default_rng(0), _DRAWS)
        self.training = _Training(setup, statistics)

    def __call__(self, subspace: Subspace, repeats: int = 1) -> float:
        system, draws = self._setup.system, Draws(subspace, self._amplitudes, self.training.snr(repeats), MMSE)
        channels, estimates = draws.estimated(*self._drawn)
        rate = precoded_rate(RZF, estimates, channels, system.noise_w, system.transmit_w).mean()
        return float(rate * self.training.data_share(subspace, repeats))


class TrainingModel:
    """What the length of training does to the setup's own methods.

    The frames are exact unless there is an `observation`. The antennas radiate P_T over `loss`.
    """

    def __init__(
        self, setup: Setup, subspace: Subspace, statistics: Statistics, observation: Observation | None, loss: float
    ) -> None:
        self._setup, self._subspace, self._gains = setup, subspace, statistics.path_gains
        self._training = _Training(setup, statistics)
        self._observation = observation and observation.on(self._training.band.place())
        self._radiated_w, method = setup.system.transmit_w / loss, load_function(PRECODERS, setup.precoding.method)
        self._method = method if isinstance(method, GramMethod) else RZF
        self._robust = setup.precoding.robust and setup.precoding.method not in ("zf", "matched")
        count = max(_DRAWS, _USERS_DRAWN // subspace.users)
        self._drawn = channels_and_noise(subspace.groups, np.random.default_rng(0), count)

    def _estimated(self, repeats: int) -> tuple[Array, Array]:
        snr, method = self._training.snr(repeats), linear_estimator(self._setup)
        return Draws(self._subspace, np.sqrt(self._gains), snr, method, self._observation).estimated(*self._drawn)

    def _weights(self, channels: Array, estimates: Array) -> Array:
        """A user's estimation error leaks all beams to it, here matched ones of equal power. That adds to its noise."""
        beams = estimates.conj() / np.linalg.norm(estimates, axis=1, keepdims=True)
        leaked = power(transpose(channels - estimates) @ beams).mean(axis=(0, 2)) / self._gains
        for group in self._subspace.groups:
            leaked[group.users] = leaked[group.users].mean()
        return np.asarray((1 + leaked * self._gains * self._radiated_w / self._setup.system.noise_w) ** -0.5)

    def user_weights(self, repeats: int) -> Array | None:
        """σ/σ_k for each user, where σ_k² adds the estimation error to the noise. None unless it is to be counted."""
        counted = self._robust and not linear_estimator(self._setup).reads_truth
        return self._weights(*self._estimated(repeats)) if counted else None

    def _rate(self, repeats: int) -> float:
        channels, estimates = self._estimated(repeats)
        if self._robust:
            estimates = estimates * self._weights(channels, estimates)
        rate = precoded_rate(self._method, estimates, channels, self._setup.system.noise_w, self._radiated_w).mean()
        return float(rate * self._training.data_share(self._subspace, repeats))

    def best_repeats(self) -> int:
        """It tries ever longer training, up to half a block, until the rate has fallen twice in a row."""
        system, rates = self._setup.system, dict[int, float]()
        if linear_estimator(self._setup).reads_truth:
            return 1
        once = frame_count(self._subspace, system.rf_chains) * self._training.frame_symbols(1)
        most = max(system.coherence_symbols // (2 * once), 1)
        for step in itertools.count():
            if (repeats := round(_REPEATS_STEP**step)) > most:
                break
            rates[repeats] = rates.get(repeats) or self._rate(repeats)
            if len(last := list(rates.values())[-3:]) == 3 and last[2] < last[1] < last[0]:
                break
        return max(rates, key=lambda own: rates[own])

"""Power delay profiles: modelled, or learned from a channel's response across the band."""

import math
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw.radio._band import Band
from milac_hw.radio._correlation import factor_eigenpairs

# An exponential profile is followed until its power has fallen by 30 dB.
_REACH = math.log(1e3)
_PATHS = 24
_DECONVOLUTIONS = 150


class DelayProfile(NamedTuple):
    """User k receives the share powers[k, p] of its power with the delay delays_s[p]."""

    delays_s: Array
    powers: Array

    def modes(self, band: Band, user: int, floor: float) -> Array:
        """A root (used, T) of the user's correlation across frequency. Each column has over `floor` of the power."""
        return self.modes_at(band.in_use(band.offsets_hz), user, floor)

    def modes_at(self, offsets_hz: Array, user: int, floor: float) -> Array:
        heard, count = self.powers[user] > 0, len(offsets_hz)
        waves = np.exp(-2j * np.pi * np.outer(offsets_hz, self.delays_s[heard]))
        values, vectors = factor_eigenpairs(waves * np.sqrt(self.powers[user, heard] / count), floor)
        return np.asarray(vectors * np.sqrt(values * count))

    def resolved(self, band: Band) -> Array:
        """Each user's power at each delay that the band tells apart, (K, delays). They are near its modes' powers."""
        span = band.used_places[-1] - band.used_places[0] + 1
        steps = np.rint(self.delays_s * band.width_hz * span / band.subcarriers).astype(int) % span
        return np.array([np.bincount(steps, own) for own in self.powers])

    def spreads_s(self) -> Array:
        """Each user's rms delay spread."""
        means = self.powers @ self.delays_s
        return np.asarray(np.sqrt(np.maximum(self.powers @ self.delays_s**2 - means**2, 0)))


def exponential_paths(spread_s: float, count: int = _PATHS) -> tuple[Array, Array]:
    """Delays and powers with exactly this rms spread. The delays are uneven, so the response never repeats."""
    if not spread_s:
        return np.zeros(1), np.ones(1)
    delays = _REACH * np.linspace(0, 1, count) ** 1.5
    powers = np.exp(-delays) * np.gradient(delays)
    powers /= powers.sum()
    return delays * spread_s / math.sqrt(powers @ delays**2 - (powers @ delays) ** 2), powers


def exponential_profile(spread_s: float, users: int, band: Band, aperture_s: float = 0.0) -> DelayProfile:
    """As dense as the band needs. A wave takes up to `aperture_s` to cross the array, which blurs the profile."""
    delays_s, powers = exponential_paths(spread_s, _PATHS + 7 + math.ceil(4 * _REACH * spread_s * band.width_hz))
    if aperture_s:
        places, weights = np.polynomial.legendre.leggauss(3 + math.ceil(2 * aperture_s * band.width_hz))
        delays_s, powers = np.add.outer(delays_s, places * aperture_s / 2), np.outer(powers, weights / 2)
    return DelayProfile(delays_s.ravel(), np.tile(powers.ravel(), (users, 1)))


def learn_profile(band: Band, responses: Array, noise: Array) -> DelayProfile:
    """From responses (samples, N, K) in white noise of variance `noise`, (K,).

    A windowed periodogram is the profile blurred by the window. Multiplicative steps on Whittle's likelihood undo that.
    """
    size, span = band.subcarriers * (4 if band.subcarriers <= 256 else 2), band.used_places - band.used_places[0]
    window = band.filled(np.sin(np.pi * (span + 1) / (span[-1] + 2)) ** 2)
    window /= np.linalg.norm(window)
    found = np.array(
        [power(np.fft.ifft(own * window, size) * size).mean(axis=0) for own in responses.transpose(2, 0, 1)]
    )
    noise = np.maximum(noise[:, None], 1e-7 * found.max(axis=1, keepdims=True))
    kernel = power(np.fft.fft(window, size))
    blur = np.fft.rfft(kernel)

    def blurred(values: Array) -> Array:
        return np.maximum(np.fft.irfft(np.fft.rfft(values) * blur, size), 1e-300)

    powers = found / size
    for _ in range(_DECONVOLUTIONS):
        expected = blurred(powers) + noise
        powers = powers * np.sqrt(blurred(found / expected**2) / blurred(1 / expected))
    # The steps end in spikes that the samples cannot place so exactly.
    powers = (np.roll(powers, 1, axis=1) + 2 * powers + np.roll(powers, -1, axis=1)) / 4
    visible = np.minimum(noise / math.sqrt(len(responses)) / kernel[0], powers.max(axis=1, keepdims=True))
    powers[powers < np.maximum(visible, 1e-7 * powers.sum(axis=1, keepdims=True))] = 0
    # The subcarriers show a delay only up to whole symbols. The last quarter is taken to have come early.
    delays_s = ((np.arange(size) + size // 4) % size - size // 4) * band.subcarriers / size / band.width_hz
    # Where only every g-th subcarrier is used, they show it only up to a g-th of a symbol.
    period_s = band.subcarriers / band.width_hz / (np.gcd.reduce(span) or 1)
    kept = powers.any(axis=0) & (np.abs(delays_s - period_s / 4) <= period_s / 2)
    return DelayProfile(delays_s[kept], powers[:, kept] / powers[:, kept].sum(axis=1, keepdims=True))

"""Testing the controller's statistics against the pilots that it receives. docs/channels.md has the method."""

import math

import numpy as np

from milac_hw._arrays import Array, decibels, power, times
from milac_hw.radio._estimation import View

# A power misfits where it is off by more than this factor, and by so many standard deviations besides.
_USER_TOLERANCE, _BAND_TOLERANCE, _DEVIATIONS = 2.0, 1.5, 4.5
_MEMORY_BLOCKS = 200


def _excess_db(found: Array, expected: Array, tolerance: float, samples: Array | float) -> Array:
    """Zero where it fits. The cube root of a mean of powers is nearly Gaussian (Wilson and Hilferty, 1931)."""
    ratios = np.maximum(found / expected, 1e-30)
    allowed = np.clip(ratios, 1 / tolerance, tolerance)
    deviations = np.abs(np.cbrt(ratios / allowed) - 1 + 1 / (9 * samples)) * 3 * np.sqrt(samples)
    return np.where((deviations > _DEVIATIONS) & (ratios != allowed), 10 * np.log10(ratios), 0)


def _within(ratios: Array, tolerance: float) -> bool:
    return all(1 / tolerance <= ratio <= tolerance for ratio in ratios.tolist())


class GroupTest:
    """One group's despread pilots, over their path gains, along the eigenvectors of their expected covariance.

    Eigenvectors whose powers lie within a factor of two form one band. What they all leave out is one more.
    """

    def __init__(self, view: View) -> None:
        self._users, root = view.group.users, view.group.whole_root
        if view.observation is None:
            seen = root if view.subspace.basis is None else view.basis.conj().T @ root
            self._axes, values, _ = np.linalg.svd(seen, full_matrices=False)
            noise, all_noise = np.full(len(values), 1 / view.snr), len(seen) / view.snr
        else:
            combiner, covariance = view.combiner_and_noise()
            self._axes, values, _ = np.linalg.svd(combiner @ root, full_matrices=False)
            noise, all_noise = np.vecdot(self._axes.T, (covariance @ self._axes).T).real, covariance.trace().real
        self._noise, self._spare = all_noise, len(self._axes) - len(values)
        self._expected = np.r_[values**2 + noise, [all_noise - noise.sum()] * bool(self._spare)]
        # A combiner that repeats a beam has directions with no signal and no noise. There the floor meets itself.
        self._floor = 1e-9 * self._expected.max()
        self._expected += self._floor
        self._squares = self._expected**2 / np.r_[np.ones(len(values)), [self._spare] * bool(self._spare)]
        octaves = np.r_[
            np.log2(self._expected[0] / self._expected[: len(values)]).astype(int), [-999] * bool(self._spare)
        ]
        self._bands = (np.unique(octaves)[:, None] == octaves).astype(float)
        self._total, self._by_band = self._expected.sum(), self._bands @ self._expected
        self._powers, self._blocks = np.zeros((len(self._users), len(self._expected))), 0.0
        self._alike, self._pairs = 0.0, 0.0

    def add(self, observed: Array) -> None:
        """Consecutive blocks, (n, K_g, rows)."""
        kept, along = 1 - len(observed) / _MEMORY_BLOCKS, power(times(observed, self._axes.conj()))
        if self._spare:
            along = np.concatenate([along, (power(observed).sum(axis=-1) - along.sum(axis=-1))[..., None]], axis=-1)
        self._powers = kept * self._powers + (along + self._floor).sum(axis=0)
        self._blocks = kept * self._blocks + len(observed)
        self._alike = kept * self._alike + np.abs(np.vecdot(observed[:-1], observed[1:]).sum(axis=0)).sum()
        self._pairs = kept * self._pairs + observed[1:, :, 0].size

    def _independent_blocks(self) -> float:
        """Slow users repeat their channel, so their blocks count for less."""
        signal = self._powers.sum() / len(self._users) / self._blocks - self._noise
        if signal < 0.25 * (self._expected.sum() - self._noise):
            return self._blocks  # too little arrives to tell, and that is itself the finding
        alike = min(self._alike / self._pairs / signal, 1) ** 2
        return max(self._blocks * (1 - alike) / (1 + alike), 1)

    def misfit(self, number: int) -> str | None:
        """What does not fit, in words. The group has this `number`."""
        means = self._powers / self._blocks
        return self._user_misfit(means.sum(axis=1)) or self._band_misfit(self._bands @ means.mean(axis=0), number)

    def _user_misfit(self, powers: Array) -> str | None:
        total = self._total
        signals = np.maximum(powers - self._noise, 1e-3 * total) / (total - self._noise)
        if _within(signals, _USER_TOLERANCE):
            return None
        excess_db = _excess_db(powers, total, 1, self._independent_blocks() * total**2 / self._squares.sum())
        for user in np.flatnonzero((excess_db != 0) & (np.abs(np.log(signals)) > math.log(_USER_TOLERANCE))):
            change_db = decibels(signals[user])
            return f"the power of user {self._users[user] + 1} differs by {change_db:+.0f} dB from their prediction"
        return None

    def _band_misfit(self, powers: Array, number: int) -> str | None:
        if _within(powers / (expected := self._by_band), _BAND_TOLERANCE):
            return None
        samples = self._independent_blocks() * len(self._users) * expected**2 / (self._bands @ self._squares)
        if not (excess_db := _excess_db(powers, expected, _BAND_TOLERANCE, samples)).any():
            return None
        worst = excess_db[np.abs(excess_db).argmax()]
        return f"in some directions, the power of group {number} differs by {worst:+.0f} dB from their prediction"

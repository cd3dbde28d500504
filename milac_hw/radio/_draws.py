"""Channels and their estimates, drawn from what the controller knows. The twin has no part in them."""

import math
from collections.abc import Sequence

import numpy as np

from milac_hw._arrays import Array, complex_normal, times, transpose
from milac_hw.radio._estimation import LinearMethod
from milac_hw.radio._statistics import Group, Subspace


def noisy_channels(groups: Sequence[Group], snr: float, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Channels of unit path gain, (count, K, M), and the same with the pilots' noise."""
    channels = np.empty((count, sum(len(group.users) for group in groups), len(groups[0].basis)), complex)
    for group in groups:
        root = group.whole_root
        channels[:, group.users] = times(complex_normal(rng, (count, len(group.users), root.shape[1])), root.T)
    return channels, channels + complex_normal(rng, channels.shape) / math.sqrt(snr)


class Draws:
    """`amplitudes`, (K,), scale each user's channel. The pilots have this `snr`, and exact frames."""

    def __init__(self, subspace: Subspace, amplitudes: Array, snr: float, method: LinearMethod) -> None:
        self.subspace, self._amplitudes, self._snr = subspace, amplitudes[:, None], snr
        self._filters = [method.exact(subspace, group, snr) for group in subspace.groups]

    def __call__(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Channels and their estimates at the antennas, both (count, M, K)."""
        return self.estimated(*noisy_channels(self.subspace.groups, self._snr, rng, count))

    def estimated(self, channels: Array, noisy: Array) -> tuple[Array, Array]:
        """The same, from a result of `noisy_channels`."""
        subspace, estimates = self.subspace, np.empty_like(channels)
        for group, rows, shrink in zip(subspace.groups, subspace.rows, self._filters, strict=True):
            basis = subspace.columns[:, rows]
            estimates[:, group.users] = times(shrink.apply(times(noisy[:, group.users], basis.conj())), basis.T)
        return transpose(self._amplitudes * channels), transpose(self._amplitudes * estimates)

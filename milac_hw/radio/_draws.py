"""Channels and their estimates, drawn from what the controller knows. The twin has no part in them."""

import math
from collections.abc import Sequence

import numpy as np

from milac_hw._arrays import Array, complex_normal, times, transpose
from milac_hw.radio._estimation import LinearMethod, Observation, View, noise_factor, views
from milac_hw.radio._statistics import Group, Subspace


def channels_and_noise(groups: Sequence[Group], rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Channels of unit path gain, and white noise of unit variance. Both are (count, K, M)."""
    channels = np.empty((count, sum(len(group.users) for group in groups), len(groups[0].basis)), complex)
    for group in groups:
        root = group.whole_root
        channels[:, group.users] = times(complex_normal(rng, (count, len(group.users), root.shape[1])), root.T)
    return channels, complex_normal(rng, channels.shape)


class Draws:
    """`amplitudes`, (K,), scale each user's channel. The frames have this `snr`, and by default are exact.

    Each draw keeps as many users as are `served`, at random.
    """

    def __init__(
        self,
        subspace: Subspace,
        amplitudes: Array,
        snr: float,
        method: LinearMethod,
        observation: Observation | None = None,
        served: int | None = None,
    ) -> None:
        self._served = served or subspace.users
        self.subspace, self._amplitudes = subspace, amplitudes[:, None]
        self._views = views(subspace, snr, observation)
        self._filters = [method.filter(view, amplitudes**2) for view in self._views]

    def __call__(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Channels and their estimates at the antennas, both (count, M, served)."""
        return self.some_users(rng, *self.of_all_users(rng, count))

    def of_all_users(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        return self.estimated(*channels_and_noise(self.subspace.groups, rng, count))

    def some_users(self, rng: np.random.Generator, channels: Array, estimates: Array) -> tuple[Array, Array]:
        if self._served == (users := channels.shape[-1]):
            return channels, estimates
        places = np.sort(rng.random((len(channels), users)).argsort()[:, : self._served])
        places = places.reshape(len(channels), *[1] * (channels.ndim - 2), -1)
        return np.take_along_axis(channels, places, -1), np.take_along_axis(estimates, places, -1)

    def estimated(self, channels: Array, noise: Array) -> tuple[Array, Array]:
        """The same, from a result of `channels_and_noise`."""
        estimates = np.empty_like(channels)
        for view, group_filter in zip(self._views, self._filters, strict=True):
            observed = _observed(view, channels[:, view.group.users], noise[:, view.group.users])
            estimates[:, view.group.users] = times(group_filter.apply(observed), view.basis.T)
        return transpose(self._amplitudes * channels), transpose(self._amplitudes * estimates)


def _observed(view: View, channels: Array, noise: Array) -> Array:
    if view.observation is None:
        return times(channels + noise / math.sqrt(view.snr), view.basis.conj())
    combiner, covariance = view.combiner_and_noise()
    if len(combiner) > noise.shape[-1]:  # more rows than antennas
        noise = complex_normal(np.random.default_rng(1), (*noise.shape[:-1], len(combiner)))
    return times(channels, combiner.T) + times(noise[..., : len(combiner)], noise_factor(covariance).T)

"""A modelled channel across a band: paths of different delays, on an array whose beams squint with frequency."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from milac_hw._arrays import Array
from milac_hw.radio._band import Ofdm
from milac_hw.radio._channel import Channel
from milac_hw.radio._correlation import dominant_eigenpairs, factor_eigenpairs, fix_phases
from milac_hw.radio._interpolation import Interpolant

_FREQUENCIES = 5
_TOLERANCE_DB = -50.0


class PlaneWaves(NamedTuple):
    """Each wave's path to each antenna, (M, waves), in wavelengths at the carrier from the array's centre."""

    paths: Array
    powers: Array

    def at(self, over_carrier: float) -> Array:
        return np.asarray(np.exp(2j * np.pi * over_carrier * self.paths) * np.sqrt(self.powers))

    def across(self, relative_width: float) -> list[Array]:
        return [self.at(1 + relative_width * place) for place in np.linspace(-0.5, 0.5, _FREQUENCIES)]

    def eigenpairs(self, relative_width: float, floor: float) -> tuple[Array, Array]:
        """Those of the correlation matrix, averaged over the band."""
        covariance = np.mean([own @ own.conj().T for own in self.across(relative_width)], axis=0)
        values, vectors = dominant_eigenpairs(covariance, floor)
        return values, fix_phases(vectors)

    def root(self, band: Ofdm, carrier_hz: float, floor: float) -> Interpolant:
        """(M, r) on each subcarrier. It takes the same r independent draws to the channel on all of them."""
        mixing = factor_eigenpairs(np.concatenate(self.across(band.width_hz / carrier_hz)).conj().T, floor)[1]
        mixing = fix_phases(mixing)
        return band.interpolant(lambda offset_hz: self.at(1 + offset_hz / carrier_hz) @ mixing, _TOLERANCE_DB)


class _Draws(Protocol):
    def draws(self, block: int, delay_s: float, shape: tuple[int, int]) -> Array: ...


class MultipathChannel(Channel):
    """`roots(block)` gives each group's users and its root. Each of the `paths`, (delays, powers), fades by itself."""

    def __init__(
        self,
        band: Ofdm,
        roots: Callable[[int], Sequence[tuple[Array, Interpolant]]],
        paths: tuple[Array, Array],
        path_gains: Array,
        fading: _Draws,
    ) -> None:
        self._roots, self._delays_s, self._amplitudes, self._fading = roots, paths[0], np.sqrt(path_gains), fading
        self._waves = np.exp(-2j * np.pi * np.outer(band.offsets_hz, self._delays_s)) * np.sqrt(paths[1])

    def _draws(self, block: int, delay_s: float) -> Array:
        """(K, r, paths)."""
        users, rank = len(self._amplitudes), max(root.values.shape[-1] for _, root in self._roots(block))
        draws = self._fading.draws(block, delay_s, (users, rank * len(self._delays_s)))
        return np.asarray(self._amplitudes[:, None, None] * draws.reshape(users, rank, -1))

    def _of_paths(self, block: int, draws: Array, paths: slice) -> Array:
        roots, waves = self._roots(block), self._waves[:, paths]
        channel = np.empty((len(waves), roots[0][1].values.shape[1], len(draws)), complex)
        for users, (weights, values) in roots:
            faded = np.tensordot(waves, draws[users, : values.shape[-1], paths].T, 1)
            if weights is None:
                channel[..., users] = values @ faded
            else:
                channel[..., users] = np.einsum("nj,jmnk->nmk", weights, np.tensordot(values, faded, (2, 1)))
        return channel

    def at(self, block: int) -> Array:
        return self.during(block, 0.0)

    def during(self, block: int, delay_s: float) -> Array:
        return self._of_paths(block, self._draws(block, delay_s), slice(None))

    def echoes(self, block: int, delay_s: float, after_s: float) -> Iterator[tuple[float, Array]]:
        if len(late := np.flatnonzero(self._delays_s > after_s)):
            draws = self._draws(block, delay_s)
            yield from ((self._delays_s[path], self._of_paths(block, draws, slice(path, path + 1))) for path in late)

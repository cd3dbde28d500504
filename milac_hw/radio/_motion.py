"""Channels that change within a block, because the users move."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw._errors import InputError
from milac_hw._random import Purpose, generator
from milac_hw.radio._channel import Channel, channel_shape, coloured
from milac_hw.radio._statistics import Group

LIGHT_M_PER_S = 299_792_458.0
# The correlation of one channel over time follows J0 for about ten wavelengths. Over many channels it does for ever.
_WAVES = 32


def doppler_hz(speed_m_per_s: float, frequency_hz: float) -> float:
    return speed_m_per_s * frequency_hz / LIGHT_M_PER_S


class ClarkeChannel(Channel):
    """Each coordinate of each user is a sum of waves of random phase, which arrive evenly from all around the user."""

    def __init__(
        self, groups: Callable[[int], Sequence[Group]], path_gains: Array, seed: int, doppler_hz: float, block_s: float
    ) -> None:
        self._groups, self._gains, self._seed = groups, path_gains, seed
        self._doppler_hz, self._block_s = doppler_hz, block_s
        self._waves = functools.lru_cache(maxsize=2)(self._draw_waves)

    def _draw_waves(self, users: int, rank: int) -> tuple[Array, Array]:
        """Each wave's frequency in Hz and its phase in turns. A coordinate keeps its waves when the rank changes."""
        draws = generator(self._seed, Purpose.CHANNEL).random((rank, users, _WAVES + 1)).swapaxes(0, 1)
        angles = np.pi * (np.arange(_WAVES) + draws[..., :1]) / _WAVES
        return self._doppler_hz * np.cos(angles), draws[..., 1:]

    def at(self, block: int) -> Array:
        return self.during(block, 0.0)

    def draws(self, block: int, delay_s: float, shape: tuple[int, int]) -> Array:
        frequencies, phases = self._waves(*shape)
        turns = phases + frequencies * (block * self._block_s + delay_s)
        return np.asarray(np.exp(2j * np.pi * turns).sum(axis=-1) / math.sqrt(_WAVES))

    def during(self, block: int, delay_s: float) -> Array:
        groups = self._groups(block)
        return coloured(groups, self.draws(block, delay_s, channel_shape(groups)), self._gains)


def blocks_in(snapshots: int, period_s: float, block_s: float) -> int:
    """The whole blocks between the first snapshot and the last."""
    return math.floor((snapshots - 1) * period_s / block_s + 1e-9)


def neighbour_correlation(snapshots: Array) -> Array:
    """Between each snapshot, (n, …, M, K), and the next, for each user."""
    snapshots = snapshots.reshape(len(snapshots), -1, snapshots.shape[-1])
    alike = (snapshots[1:] * snapshots[:-1].conj()).real.sum(axis=(0, 1))
    return np.asarray(2 * alike / (power(snapshots[1:]) + power(snapshots[:-1])).sum(axis=(0, 1)))


class SampledChannel(Channel):
    """Plays snapshots, (n, …, M, K), of unit path gain at their own period.

    Between two it takes a straight line, scaled so that the mean power stays the same.
    """

    def __init__(self, snapshots: Array, path_gains: Array, period_s: float, block_s: float, source: str) -> None:
        self._snapshots, self._amplitudes, self._source = snapshots, np.sqrt(path_gains), source
        self._period_s, self._block_s, self._correlation = period_s, block_s, neighbour_correlation(snapshots)
        self.blocks = blocks_in(len(snapshots), period_s, block_s)

    def at(self, block: int) -> Array:
        return self.during(block, 0.0)

    def during(self, block: int, delay_s: float) -> Array:
        time_s, last = block * self._block_s + delay_s, len(self._snapshots) - 1
        if (place := time_s / self._period_s) > last + 1e-6:
            raise InputError(
                f"{self._source} lasts {last * self._period_s:g} s, and block {block} needs it at {time_s:g} s; "
                "run fewer blocks"
            )
        before = min(int(place), last - 1)
        late = place - before
        between = (1 - late) * self._snapshots[before] + late * self._snapshots[before + 1]
        kept = 1 - 2 * late * (1 - late) * (1 - np.maximum(self._correlation, 0))
        return np.asarray(between * (self._amplitudes / np.sqrt(kept)))

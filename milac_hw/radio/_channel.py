"""The channel as it is, which belongs to the twin. What the controller assumes is in `_statistics`."""

import abc
import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._random import BlockStream, Purpose
from milac_hw.radio._samples import Samples
from milac_hw.radio._statistics import Group, Statistics


class Channel(abc.ABC):
    """The true channel of each block. An object of your own subclass serves wherever ours do.

    The antennas receive H·x from the users, and the users receive Hᵀ·s from the antennas, each with noise.
    H includes the path loss: the mean of |H[m, k]|² is user k's path gain, such as 1e-9 for −90 dB.
    With `system.subcarriers` = N above 1, H has a first axis of N subcarriers, in ascending order of frequency.

    Known statistics are taken from every 97th block from block 1,000,000 on, about a thousand in all. If it sets
    `blocks`, each half gets those of the other half instead. So set `blocks` if late blocks differ or are costly.

    Attributes:
        blocks: How many blocks there are, or None for a channel that never ends.

    Example:
        >>> class Fading(Channel):
        ...     def at(self, block):
        ...         return np.random.default_rng(block).normal(size=(4, 2, 2)) @ [1e-5, 1e-5j]
        >>> design = Design(TunableBoard(inputs=2, outputs=4), Learned(antennas=4, users=2, blocks=4))
        >>> BaseStation(design, Twin(design, Fading())).run_block().channel.shape
        (4, 2)
    """

    blocks: int | None = None

    @functools.cached_property
    def statistics(self) -> Statistics:
        """What a controller may be told of this channel, as `Design` takes it.

        By default they come from samples that are never scored with them: each half of a finite channel gets those of
        the other half, and an endless one is sampled from block 1,000,000 on.
        """
        return Samples.of(self).told(blocks=self.blocks)

    def drop(self, seed: int) -> "Channel":
        """The channel after a new drop of the users, which `seed` chooses.

        Studies call it, and tell the controller that drop's statistics. Without it, each drop plays other blocks.
        """
        return self

    @abc.abstractmethod
    def at(self, block: int) -> Array:
        """The uplink channel of one block. Blocks are asked for in any order, and each must always give the same H.

        Args:
            block: The block's number, from 0.

        Returns:
            H, (M, K), as a complex ratio of amplitudes.
        """

    def during(self, block: int, delay_s: float) -> Array:
        """The uplink channel within a block, which a clock asks for. By default it stands still through each block.

        Args:
            block: The block's number, from 0.
            delay_s: The time since the block's start. With very slow boards it may be longer than a block.

        Returns:
            H, (M, K). With no delay it must be `at(block)`.
        """
        return self.at(block)

    def echoes(self, block: int, delay_s: float, after_s: float) -> Iterable[tuple[float, Array]]:
        """The paths that arrive too late for the cyclic prefix. By default there are none.

        Args:
            block, delay_s: As for `during`.
            after_s: Only the paths whose delay is longer than this are wanted.

        Returns:
            For each such path, its delay in s and its part of H, (N, M, K). H itself includes these parts.
        """
        return ()


class GaussianChannel(Channel):
    """`groups` gives the statistics at each block, so that users can move."""

    def __init__(self, groups: Callable[[int], Sequence[Group]], path_gains: Array, seed: int) -> None:
        self._groups, self._gains, self._stream = groups, path_gains, BlockStream(seed, Purpose.CHANNEL)

    def draws(self, block: int, delay_s: float, shape: tuple[int, int]) -> Array:
        self._stream.at(block)
        return self._stream.draw(shape)

    def at(self, block: int) -> Array:
        groups = self._groups(block)
        return coloured(groups, self.draws(block, 0.0, channel_shape(groups)), self._gains)


class RecordedChannel(Channel):
    """Plays snapshots (n, …, M, K) of unit path gain, one a block."""

    def __init__(self, snapshots: Array, path_gains: Array, source: str) -> None:
        self._snapshots, self._amplitudes, self._source = snapshots, np.sqrt(path_gains), source
        self.blocks = len(snapshots)

    def at(self, block: int) -> Array:
        if block >= len(self._snapshots):
            raise InputError(
                f"{self._source} holds {self.blocks} snapshots, too few for block {block}; run fewer blocks"
            )
        return np.asarray(self._snapshots[block] * self._amplitudes)


def channel_shape(groups: Sequence[Group]) -> tuple[int, int]:
    """Shape of one block's unit Gaussian draw: a row per user, as long as the largest rank."""
    return sum(len(group.users) for group in groups), max(group.rank for group in groups)


def virtual_channel(group: Group, draws: Array, path_gains: Array) -> Array:
    """√β·Λ^½·v of a group's users, (..., K_g, r_g), from draws of `channel_shape`."""
    weights = np.sqrt(path_gains[group.index, None] * group.eigenvalues)
    return np.asarray(draws[..., group.index, : group.rank] * weights)


def coloured(groups: Sequence[Group], draws: Array, path_gains: Array) -> Array:
    """H, (M, K), from draws of `channel_shape`."""
    channel = np.empty((len(groups[0].basis), len(path_gains)), complex)
    for group in groups:
        channel[:, group.index] = group.basis @ virtual_channel(group, draws, path_gains).T
    return channel


class ScaledChannel(Channel):
    """A channel with a factor for each antenna, (M, 1), or for each user, (K,)."""

    def __init__(self, channel: Channel, gains: Array) -> None:
        self._channel, self._gains, self.blocks = channel, gains, channel.blocks

    def at(self, block: int) -> Array:
        return np.asarray(self._gains * self._channel.at(block))

    def during(self, block: int, delay_s: float) -> Array:
        return np.asarray(self._gains * self._channel.during(block, delay_s))

    def echoes(self, block: int, delay_s: float, after_s: float) -> Iterable[tuple[float, Array]]:
        return [(own_s, self._gains * part) for own_s, part in self._channel.echoes(block, delay_s, after_s)]

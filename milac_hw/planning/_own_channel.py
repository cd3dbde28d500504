"""A user's own channel: found, checked, and sampled for the statistics that the controller is told."""

import math
import numbers
from collections.abc import Callable, Iterable

import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._errors import InputError, MethodError
from milac_hw._functions import Named, checked_call, describe_error, load_function
from milac_hw.radio._channel import Channel
from milac_hw.setup._loop_sections import CHANNELS

# An endless channel is sampled from here on, in steps that let a slow fading change.
FAR_BLOCK, _FAR_STEP = 1_000_000, 97
_FAR_SAMPLES, _SAMPLES_PER_ANTENNA = 1024, 4
_MOST_SNAPSHOTS, _MOST_ENTRIES = 8192, 1 << 25
_BY_NAME = (
    "channel.model takes the object itself, or its name as module:object, "
    "and a run file or a written setup keeps only the name of its class"
)


def _load(name: str) -> Channel:
    try:
        channel = load_function(CHANNELS, name)
    except InputError as error:
        if isinstance(name, Named):
            raise
        raise InputError(f"{error}; {_BY_NAME}") from error.__cause__
    if not isinstance(channel, Channel):
        found = "a class" if isinstance(channel, type) else f"a {type(channel).__name__}"
        raise InputError(f"{name} is {found}, not an object of a subclass of Channel; {_BY_NAME}")
    return channel


class OwnChannel(Channel):
    """The user's channel of this name, with each block checked."""

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self._name, self._channel, self._shape = name, _load(name), shape
        blocks = self._channel.blocks
        if blocks is not None and not (isinstance(blocks, numbers.Integral) and blocks > 0):
            raise InputError(
                f"the channel {name} has blocks = {blocks!r}, which must be None or a whole number above 0"
            )
        self.blocks = None if blocks is None else int(blocks)

    def at(self, block: int) -> Array:
        return self._checked(self._channel.at, block)

    def during(self, block: int, delay_s: float) -> Array:
        return self._checked(self._channel.during, block, delay_s)

    def echoes(self, block: int, delay_s: float, after_s: float) -> Iterable[tuple[float, Array]]:
        try:
            paths = [(float(own_s), part) for own_s, part in self._channel.echoes(block, delay_s, after_s)]
        except Exception as error:
            raise InputError(
                f"in block {block}, echoes() of the channel {self._name} raised {describe_error(error)}"
            ) from error
        what = f"echoes() of the channel {self._name}"
        return [(own_s, checked_call(what, np.asarray, self._shape, part)) for own_s, part in paths]

    def _checked(self, method: Callable[..., Array], block: int, *more: float) -> Array:
        if self.blocks is not None and block >= self.blocks:
            raise InputError(f"the channel {self._name} has {self.blocks} blocks, too few for block {block}")
        try:
            return checked_call(f"the channel {self._name}", method, self._shape, block, *more)
        except MethodError as error:
            # The station would put its own count of blocks before a MethodError, and that leaves out learning.
            raise InputError(f"in block {block}, {error}{self._why_read(block)}") from error.__cause__

    def _why_read(self, block: int) -> str:
        if self.blocks is not None or block < FAR_BLOCK:
            return ""
        return "; so late a block is read for the statistics, since the channel's attribute blocks states no end"

    def repeatable(self, block: int) -> Array:
        """A block, unless a second call gives another. Results would then depend on how the work is split."""
        first = self.at(block)
        if energy(self.at(block) - first) > 1e-10 * energy(first):
            raise InputError(
                f"the channel {self._name} gave two different matrices for block {block}; "
                "draw each block from its own generator, such as numpy.random.default_rng(block)"
            )
        return first

    def stamp(self) -> object:
        """Differs for another object, and for this one once it gives another channel, so that caches notice."""
        first = self.repeatable(FAR_BLOCK if self.blocks is None else 0)
        return self._name.stamp if isinstance(self._name, Named) else None, self.blocks, first.tobytes()

    def _sampled_blocks(self) -> list[int]:
        antennas, most = self._shape[-2], max(_MOST_ENTRIES // math.prod(self._shape), 2)
        if self.blocks is None:
            count = min(max(_FAR_SAMPLES, _SAMPLES_PER_ANTENNA * antennas), most)
            return [FAR_BLOCK + _FAR_STEP * index for index in range(count)]
        if self.blocks <= (most := min(most, _MOST_SNAPSHOTS)):
            return list(range(self.blocks))
        middle, each = (self.blocks + 1) // 2, most // 2
        halves = (0, middle), (middle, self.blocks - middle)
        return [start + length * index // each for start, length in halves for index in range(each)]

    def snapshots(self) -> Array:
        """(n, …, M, K). Each half of a finite channel gives one half of them."""
        return np.array([self.at(block) for block in self._sampled_blocks()])

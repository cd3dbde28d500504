"""Random streams in which block n depends on the seed and n alone."""

import enum
import hashlib
import math

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError


class Purpose(enum.IntEnum):
    """One stream per use, so that changing one part of a setup leaves the other draws alone."""

    DROP = 0
    CHANNEL = 1
    UPLINK_NOISE = 2
    DOWNLINK_NOISE = 3
    DATA = 4
    RECEIVER_NOISE = 5
    BOARD_ERRORS = 6
    CHAIN_ERRORS = 7
    ANALYZER_NOISE = 8
    INSTRUMENTS = 9
    CALIBRATION = 10
    ARRAY_ERRORS = 11
    SWITCH_ERRORS = 12
    UPLINK_DATA = 13
    POSITIONS = 14
    CRYSTALS = 15


def generator(seed: int, purpose: Purpose, *labels: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(purpose, *labels))
    return np.random.Generator(np.random.PCG64DXSM(sequence))


def _box_muller(words: Array) -> Array:
    """A circular unit Gaussian from each 64-bit word, with seven random digits and a tail to |z|² = 22.

    NumPy has vector code for these functions in single precision, which makes this three times as
    fast as its own Gaussians. Those would be half of a sweep's time.
    """
    halves = words.view(np.uint32).astype(np.float32)
    radius, angle = halves[..., ::2] + 0.5, halves[..., 1::2] * (2 * math.pi / 2**32)
    radius *= 2.0**-32
    np.sqrt(np.negative(np.log(radius, out=radius), out=radius), out=radius)
    values = np.empty(words.shape, complex)
    values.real, values.imag = radius * np.cos(angle), radius * np.sin(angle)
    return values


class BlockStream:
    """A generator whose state for each block is a hash: several times faster than seeding a new one."""

    def __init__(self, seed: int, purpose: Purpose) -> None:
        self._label = f"{seed} {purpose.value} "
        self._bits = np.random.SFC64(0)
        self._state = self._bits.state
        self._rng = np.random.Generator(self._bits)

    def at(self, block: int) -> np.random.Generator:
        digest = hashlib.blake2b(f"{self._label}{block}".encode(), digest_size=32).digest()
        self._state["state"]["state"] = np.frombuffer(digest, "<u8")
        self._bits.state = self._state
        return self._rng

    def draw(self, shape: tuple[int, ...]) -> Array:
        """The present block's next circular unit Gaussians."""
        return _box_muller(self._bits.random_raw(shape))

    def first_draws(self, start: int, stop: int, shape: tuple[int, ...]) -> Array:
        """The first `draw` of each of several blocks, stacked."""
        words = np.empty((stop - start, *shape), np.uint64)
        for block, own in enumerate(words, start):
            own[:] = self.at(block).bit_generator.random_raw(shape)
        return _box_muller(words)


def check_seed(seed: int) -> None:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"the seed must be 0 or more, and a whole number, not {seed!r}")

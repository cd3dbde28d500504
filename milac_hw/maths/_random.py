"""Random streams in which block n depends on the seed and n alone."""

import enum
import hashlib

import numpy as np

from milac_hw.maths._arrays import Array, as_complex_normal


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


def generator(seed: int, purpose: Purpose, *labels: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(purpose, *labels))
    return np.random.Generator(np.random.PCG64DXSM(sequence))


class BlockStream:
    """A generator whose state for each block is a hash: several times faster than seeding a new one."""

    def __init__(self, seed: int, purpose: Purpose) -> None:
        self._label = f"{seed} {purpose.value} "
        self._bits = np.random.SFC64(0)
        self._state, self._words = self._bits.state, bytearray(32)
        self._state["state"]["state"] = np.frombuffer(self._words, "<u8")
        self.rng = np.random.Generator(self._bits)

    def at(self, block: int) -> np.random.Generator:
        digest = hashlib.blake2b(f"{self._label}{block}".encode(), digest_size=32).digest()
        self._words[:] = digest
        self._bits.state = self._state
        return self.rng

    def complex_normals(self, start: int, stop: int, shape: tuple[int, ...]) -> Array:
        """The first `complex_normal` draw of each of several blocks, stacked."""
        pairs = np.empty((stop - start, *shape, 2))
        for block, own in enumerate(pairs, start):
            self.at(block).standard_normal(out=own)
        return as_complex_normal(pairs)

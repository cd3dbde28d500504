"""The users' own crystals, which run on between captures."""

import math

import numpy as np

from milac_hw._arrays import Array

# The phase walks by 1° rms in 100 µs.
_WALK_PER_S = math.radians(1) ** 2 / 1e-4


class Crystals:
    """Each of so many `users` is off by up to `ppm` of the carrier."""

    def __init__(self, users: int, ppm: float, carrier_hz: float, rng: np.random.Generator) -> None:
        self.offsets_hz = 1e-6 * ppm * carrier_hz * rng.uniform(-1, 1, users)

    def turns(self, samples: int, rate_hz: float, rng: np.random.Generator, left: float = 1.0) -> Array:
        """Each user's phasor through a capture, (users, samples), with the share `left` of its offset."""
        steps = math.sqrt(_WALK_PER_S / rate_hz) * rng.standard_normal((len(self.offsets_hz), samples))
        steps += 2 * np.pi * left * self.offsets_hz[:, None] / rate_hz
        steps[:, 0] = rng.uniform(0, 2 * np.pi, len(steps))
        return np.asarray(np.exp(1j * steps.cumsum(axis=1)))

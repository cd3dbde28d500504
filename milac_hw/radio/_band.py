"""The subcarriers that a loop runs on, and the samples that carry them.

An array that has a value for each subcarrier begins with the axes `band.shape`. One carrier has no such axis.
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.radio._interpolation import Interpolant, interpolant
from milac_hw.radio._signals import ChainResponse

# That of LTE.
_LONGEST_PREFIX_S = 4.7e-6


@attrs.frozen(eq=False, slots=False)
class Band:
    """One carrier, on which each sample is a symbol. `width_hz` is also the rate of the samples.

    `prefix` is the length of the cyclic prefix in samples. `used` marks the subcarriers that carry a signal, where
    some do not.
    """

    width_hz: float = 1e6
    subcarriers: int = 1
    prefix: int = 0
    used: Array | None = None

    # What a burst's length is counted in, and the key that sets the length of the shortest.
    unit: ClassVar[str] = "symbols"
    size_key: ClassVar[str] = "system.users"
    # Every subcarrier is sounded by itself, so an OFDM symbol shows as much as so many symbols of one carrier.
    sounding_saving: ClassVar[int] = 1

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @functools.cached_property
    def numbers(self) -> Array:
        """Each subcarrier's distance from the carrier, in subcarriers."""
        return np.arange(self.subcarriers) - self.subcarriers // 2

    @functools.cached_property
    def offsets_hz(self) -> Array:
        return self.numbers * (self.width_hz / self.subcarriers)

    @functools.cached_property
    def used_places(self) -> Array:
        return np.arange(self.subcarriers) if self.used is None else np.flatnonzero(self.used)

    @property
    def count(self) -> int:
        """How many subcarriers are used."""
        return len(self.used_places)

    @property
    def symbol_samples(self) -> int:
        return self.subcarriers + self.prefix

    @property
    def covered_samples(self) -> float:
        """The longest delay that the prefix covers. Each sample is taken in the middle of its interval."""
        return self.prefix + 0.5

    @property
    def efficiency(self) -> float:
        """The share of the time that the prefix leaves."""
        return self.subcarriers / self.symbol_samples

    def relative_width(self, carrier_hz: float) -> float:
        """The bandwidth over the carrier. One carrier is taken to have none."""
        return 0.0

    def with_axis(self, values: Array) -> Array:
        """Values (…, rows, columns) with a first axis for the subcarriers, even if there is only one."""
        return values.reshape(-1, *values.shape[-2:])

    def sample(self, values: Array, most: int) -> Array:
        """The values on the subcarriers of `spread`."""
        return values

    def by_subcarrier(self, values: Array | None) -> Array | None:
        """For results that exist only with OFDM."""
        return None

    def scrambled(self, sequences: Array) -> Array:
        """The users' sequences, (K, n), for every used subcarrier, with phases that add up to no tall pulse."""
        return sequences

    @property
    def fft_operations(self) -> int:
        """Those that turn one chain's samples into one symbol on each subcarrier, or back."""
        return round(5 * self.subcarriers * math.log2(self.subcarriers))

    def in_use(self, values: Array) -> Array:
        return values if self.used is None else values[self.used]

    def filled(self, values: Array) -> Array:
        """The inverse of `in_use`, with zeros on the other subcarriers."""
        if self.used is None:
            return values
        whole = np.zeros((self.subcarriers, *values.shape[1:]), values.dtype)
        whole[self.used] = values
        return whole

    def spread(self, most: int) -> Array:
        """The places of up to `most` used subcarriers, evenly spread."""
        count = min(most, self.count)
        return np.asarray(self.used_places[((np.arange(count) + 0.5) * self.count / count).astype(int)])

    def place(self, offset_hz: float = 0.0) -> int:
        """That of the used subcarrier nearest to a frequency."""
        return int(self.used_places[np.abs(self.in_use(self.offsets_hz) - offset_hz).argmin()])

    def near(self, values: Array, offset_hz: float = 0.0) -> Array:
        """The value on the used subcarrier nearest to a frequency."""
        return values

    def across(self, function: Callable[[float], Array], tolerance_db: float = -40.0) -> Array:
        """A smooth function of the offset from the carrier, on every subcarrier. `interpolant` has the tolerance."""
        return function(0.0)

    def steady(self, sinrs: Array) -> Array:
        """The SINRs, (K,), that would give each user its mean rate if they held on every subcarrier."""
        return sinrs

    def modulate(self, symbols: Array) -> Array:
        """From symbols (…, channels, n) to the samples of a burst, (channels, n·symbol_samples), at the same power."""
        return symbols

    def demodulate(self, samples: Array) -> Array:
        return samples

    def through_chains(self, chains: ChainResponse | None, symbols: Array) -> Array:
        return symbols if chains is None else chains.apply(symbols, self.width_hz)

    def chain_gains(self, chains: ChainResponse) -> Array:
        """(…, chains)."""
        turns = np.multiply.outer(self.offsets_hz.reshape(self.shape), chains.delays_s)
        return np.asarray(chains.gains * np.exp(-2j * np.pi * turns))


@attrs.frozen(eq=False, slots=False)
class Ofdm(Band):
    """Several subcarriers, in ascending order of frequency. Number `subcarriers // 2` lies on the carrier."""

    unit: ClassVar[str] = "samples"
    size_key: ClassVar[str] = "system.subcarriers"
    sounding_saving: ClassVar[int] = 8

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.subcarriers,)

    def relative_width(self, carrier_hz: float) -> float:
        return self.width_hz / carrier_hz

    def sample(self, values: Array, most: int) -> Array:
        return np.asarray(values[self.spread(most)])

    def by_subcarrier(self, values: Array | None) -> Array | None:
        return values

    def scrambled(self, sequences: Array) -> Array:
        rng, (users, symbols) = np.random.default_rng(0), sequences.shape
        turns = rng.random((self.count, users, 1)) + rng.random((self.count, 1, symbols))
        return np.asarray(sequences * np.exp(2j * np.pi * turns))

    def near(self, values: Array, offset_hz: float = 0.0) -> Array:
        return np.asarray(values[self.place(offset_hz)])

    def interpolant(self, function: Callable[[float], Array], tolerance_db: float) -> Interpolant:
        return interpolant(function, self.offsets_hz, tolerance_db)

    def across(self, function: Callable[[float], Array], tolerance_db: float = -40.0) -> Array:
        return self.interpolant(function, tolerance_db).everywhere()

    def steady(self, sinrs: Array) -> Array:
        return np.asarray(np.expm1(np.log1p(sinrs).mean(axis=-2)))

    def modulate(self, symbols: Array) -> Array:
        bodies = np.fft.ifft(np.fft.ifftshift(symbols.transpose(1, 2, 0), axes=-1), norm="ortho")
        whole = np.concatenate([bodies[..., self.subcarriers - self.prefix :], bodies], axis=-1)
        return whole.reshape(len(whole), -1)

    def demodulate(self, samples: Array) -> Array:
        """A last symbol that is cut short is filled up with silence."""
        if missing := -samples.shape[1] % self.symbol_samples:
            samples = np.pad(samples, ((0, 0), (0, missing)))
        bodies = samples.reshape(len(samples), -1, self.symbol_samples)[..., self.prefix :]
        return np.ascontiguousarray(np.fft.fftshift(np.fft.fft(bodies, norm="ortho"), axes=-1).transpose(2, 0, 1))

    def through_chains(self, chains: ChainResponse | None, symbols: Array) -> Array:
        return symbols if chains is None else self.chain_gains(chains)[..., None] * symbols


def make_band(width_hz: float, subcarriers: int, prefix: int | None, used: Array | None = None) -> Band:
    if subcarriers == 1:
        return Band(width_hz)
    usual = math.ceil(min(subcarriers / 4, _LONGEST_PREFIX_S * width_hz - 1e-9))
    return Ofdm(width_hz, subcarriers, usual if prefix is None else prefix, used)

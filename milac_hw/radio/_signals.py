"""Gray-coded QAM, downlink sounding, and the response of RF chains."""

import math

import attrs
import numpy as np

from milac_hw._arrays import Array, power

BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def _grid(modulation: str) -> tuple[int, float]:
    """Levels per axis, and half the distance between them at unit mean power."""
    levels = 1 << (BITS_PER_SYMBOL[modulation] // 2)
    return levels, math.sqrt(1.5 / (levels**2 - 1))


def random_symbols(rng: np.random.Generator, modulation: str, shape: tuple[int, ...]) -> Array:
    levels, step = _grid(modulation)
    axes = step * (2.0 * rng.integers(levels, size=(*shape, 2)) - (levels - 1))
    return axes.view(np.complex128)[..., 0]


def bit_error_rate(sent: Array, received: Array, modulation: str) -> float:
    """Share of wrong bits after deciding for the nearest point, with Gray labels on each axis."""
    levels, step = _grid(modulation)

    def labels(symbols: Array) -> Array:
        axes = np.stack([symbols.real, symbols.imag])
        index: Array = np.clip(np.rint((axes / step + levels - 1) / 2), 0, levels - 1).astype(np.uint8)
        return np.asarray(index ^ (index >> 1))

    wrong = np.bitwise_count(labels(sent) ^ labels(received)).sum()
    return float(wrong / (sent.size * BITS_PER_SYMBOL[modulation]))


def measure_sinr(sent: Array, received: Array) -> tuple[Array, Array]:
    """Each user's own gain and SINR, both (…, K), from orthogonal unit-modulus rows (…, K, n).

    All that a user's own sequence does not explain is interference or noise.
    """
    symbols = sent.shape[-1]
    gains = np.vecdot(sent, received) / symbols
    unexplained = received - gains[..., None] * sent
    rest = np.vecdot(unexplained, unexplained).real / (symbols - 1)
    return gains, power(gains) / np.maximum(rest, np.finfo(float).tiny)


@attrs.frozen(eq=False)
class ChainResponse:
    """The complex gain and the delay of each RF chain, in one direction."""

    gains: Array
    delays_s: Array

    def apply(self, symbols: Array, symbol_rate_hz: float) -> Array:
        """Pass a burst (chains, n) through the chains. A delay is a phase ramp over its spectrum."""
        if self.delays_s.any():
            frequencies = np.fft.fftfreq(symbols.shape[1], 1 / symbol_rate_hz)
            ramp = np.exp(-2j * np.pi * np.outer(self.delays_s, frequencies))
            symbols = np.fft.ifft(np.fft.fft(symbols) * ramp)
        scaled: Array = self.gains[:, None] * symbols
        return scaled

    def inverse(self) -> "ChainResponse":
        return ChainResponse(1 / self.gains, -self.delays_s)

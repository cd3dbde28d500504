"""A burst of samples through a linear path that is known on each subcarrier.

An OFDM symbol is taken to be its sum of tones, held for its length and that of its prefix. A path that arrives within
the prefix then only multiplies each subcarrier. A later one is an echo, which at first still shows the symbol before.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from milac_hw._arrays import Array, hermitian, power
from milac_hw._errors import InputError
from milac_hw.radio._band import Band
from milac_hw.radio._signals import ChainResponse


def late_samples(band: Band, delay_s: float) -> int:
    """How many of a symbol's samples an echo spoils."""
    return max(math.ceil(delay_s * band.width_hz - band.covered_samples), 0)


class Echoes:
    """Each of the `paths` is its delay in s, and its part of the response, (N, outputs, inputs)."""

    def __init__(self, band: Band, paths: Iterable[tuple[float, Array]]) -> None:
        late = [(late_samples(band, delay_s), part) for delay_s, part in paths]
        samples = np.arange(max(count for count, _ in late))
        if len(samples) > band.subcarriers:
            raise InputError("a path of the channel arrives after a whole OFDM symbol; raise system.subcarriers")
        self._band, self._tones = band, np.exp(2j * np.pi * np.outer(samples, band.numbers) / band.subcarriers)
        # For each spoilt sample, what it takes from each subcarrier through the paths that have not arrived yet.
        self._missing = np.zeros((len(samples), *late[0][1].shape), complex)
        for count, part in late:
            self._missing[:count] += part
        self._missing *= self._tones[..., None, None] / band.subcarriers

    def added(self, symbols: Array) -> Array:
        """What they add to response·symbols, for symbols (N, inputs, n) that follow silence."""
        band = self._band
        continued = np.exp(2j * np.pi * band.numbers * band.prefix / band.subcarriers)[:, None, None]
        before = np.pad(continued * symbols[..., :-1], ((0, 0), (0, 0), (1, 0)))
        errors = np.tensordot(self._missing, before - symbols, ((1, 3), (0, 1)))
        return np.tensordot(hermitian(self._tones), errors, 1)

    def spoilt(self, response: Array) -> Array:
        """The response to independent symbols, with one more input that stands for all that the echoes mix in."""
        missing = self._missing
        lost = np.einsum("tn,tnks->nks", self._tones.conj(), missing)
        by_output = missing.transpose(2, 0, 1, 3).reshape(missing.shape[2], len(missing), -1)
        mixed = ((by_output @ hermitian(by_output) @ self._tones) * self._tones.conj()).sum(axis=1).real.T
        # The symbol before leaks in as much as this one is cut short.
        interference = np.maximum(2 * mixed - power(lost).sum(axis=-1), 0)
        return np.concatenate([response - lost, np.sqrt(interference)[..., None]], axis=-1)


def _convolved(response: Array, samples: Array) -> Array:
    """Through the N taps that have this response."""
    taps, size = np.fft.ifft(np.fft.ifftshift(response, axes=0), axis=0), len(response) + samples.shape[1]
    spectrum = np.fft.fft(taps, size, axis=0) @ np.fft.fft(samples, size).T[..., None]
    return np.fft.ifft(spectrum[..., 0].T)[:, : samples.shape[1]]


def propagate(
    band: Band,
    response: Array,
    samples: Array,
    noise: Callable[[tuple[int, ...]], Array],
    *,
    sending: ChainResponse | None = None,
    receiving: ChainResponse | None = None,
    echoes: Echoes | None = None,
) -> Array:
    """What arrives, (outputs, n), of `samples`, (inputs, n). `noise(shape)` is added to the symbols.

    The RF chains stand at the `sending` or the `receiving` end. What arrives during a prefix is taken to be cyclic.
    """
    symbols = band.demodulate(samples)
    sent = band.through_chains(sending, symbols)
    heard = response @ sent
    heard += noise(heard.shape)
    if echoes is not None:
        heard += echoes.added(sent)
    arrived = band.modulate(band.through_chains(receiving, heard))[:, : samples.shape[1]]
    if band.prefix and not _has_cyclic_prefixes(band, samples):
        whole = band.through_chains(receiving, response @ band.through_chains(sending, np.eye(len(samples))))
        arrived += _convolved(whole, samples - band.modulate(symbols)[:, : samples.shape[1]])
    return arrived


def _has_cyclic_prefixes(band: Band, samples: Array) -> bool:
    if samples.shape[1] % band.symbol_samples:
        return False
    symbols = samples.reshape(len(samples), -1, band.symbol_samples)
    return np.array_equal(symbols[..., : band.prefix], symbols[..., band.subcarriers :])

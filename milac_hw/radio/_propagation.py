"""A burst of samples through a linear path that is known on each subcarrier.

An OFDM symbol is taken to be its sum of tones, held for its length and that of its prefix. A path that arrives within
the prefix then only multiplies each subcarrier. A later one is an echo, which at first still shows the symbol before.
"""

import abc
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw._errors import InputError
from milac_hw.radio._band import Band
from milac_hw.radio._signals import ChainResponse


def late_samples(band: Band, delay_s: float) -> int:
    """How many of a symbol's samples an echo spoils."""
    return max(math.ceil(delay_s * band.width_hz - band.covered_samples), 0)


class Leak(abc.ABC):
    """What mixes the subcarriers: `parts` of a path, (P, N, outputs, inputs), each with a window in time, (P, N)."""

    def __init__(self, windows: Array, parts: Array) -> None:
        self._windows, self._parts = windows, parts

    @abc.abstractmethod
    def added(self, symbols: Array) -> Array:
        """What it adds to response·symbols, for symbols (N, inputs, n) that follow silence."""

    @abc.abstractmethod
    def spoilt(self) -> tuple[Array | float, Array]:
        """For independent symbols: what the response loses, and the power that interferes, (N, outputs)."""

    def _windowed(self, symbols: Array) -> Array:
        pairs = zip(self._windows[..., None, None], self._parts, strict=True)
        return np.fft.fft(sum(window * np.fft.ifft(part @ symbols, axis=0) for window, part in pairs), axis=0)

    def _windowed_power(self) -> Array:
        """The mean power of `_windowed`, (N, outputs). Each window spreads a subcarrier by its spectrum."""
        spectra, total = np.fft.fft(self._windows, norm="forward"), np.zeros(self._parts.shape[1:3], complex)
        for spectrum, part in zip(spectra, self._parts, strict=True):
            products = np.einsum("nks,pnks->pnk", part.conj(), self._parts)
            total += np.einsum("pn,pnk->nk", np.fft.fft(spectra * spectrum.conj()), np.fft.fft(products, axis=1))
        return np.maximum(np.fft.ifft(total, axis=0).real, 0)


class Echoes(Leak):
    """Each of the `paths` is its delay in s, and its part of the response, (N, outputs, inputs)."""

    def __init__(self, band: Band, paths: Iterable[tuple[float, Array]]) -> None:
        late: dict[int, Array] = {}
        for delay_s, part in paths:
            count = late_samples(band, delay_s)
            late[count] = part + late.get(count, 0)
        if max(late) > band.subcarriers:
            raise InputError("a path of the channel arrives after a whole OFDM symbol; raise system.subcarriers")
        # A path is missing from the samples that it has not reached yet.
        super().__init__(np.arange(band.subcarriers) < np.array([*late])[:, None], np.array([*late.values()]))
        self._continued = np.exp(2j * np.pi * band.numbers * band.prefix / band.subcarriers)[:, None, None]

    def added(self, symbols: Array) -> Array:
        before = np.pad(self._continued * symbols[..., :-1], ((0, 0), (0, 0), (1, 0)))
        return self._windowed(before - symbols)

    def spoilt(self) -> tuple[Array | float, Array]:
        lost = np.tensordot(self._windows.mean(axis=1), self._parts, 1)
        # The symbol before leaks in as much as this one is cut short.
        return lost, np.maximum(2 * self._windowed_power() - power(lost).sum(axis=-1), 0)


class Drift(Leak):
    """The change of a path within one symbol, as Doppler causes it. `parts` are from `over_a_symbol`."""

    def __init__(self, parts: Array) -> None:
        count = parts.shape[1]
        windows = np.polynomial.legendre.legvander((2 * np.arange(count) + 1) / count - 1, len(parts)).T[1:]
        super().__init__(windows - windows.mean(axis=1, keepdims=True), parts)

    def added(self, symbols: Array) -> Array:
        return self._windowed(symbols)

    def spoilt(self) -> tuple[Array | float, Array]:
        return 0.0, self._windowed_power()


def over_a_symbol(channel_at: Callable[[float], Array], start_s: float, length_s: float, instants: int) -> Array:
    """A channel's Legendre series in time, (instants, N, M, K). The first term is its mean."""
    places, weights = np.polynomial.legendre.leggauss(instants)
    terms = np.polynomial.legendre.legvander(places, instants - 1).T * weights * (np.arange(instants)[:, None] + 0.5)
    return np.tensordot(terms, np.array([channel_at(start_s + length_s * (own + 1) / 2) for own in places]), 1)


def spoilt_by(leaks: Sequence[Leak], response: Array) -> Array:
    """The response to independent symbols, with one more input that stands for all that the `leaks` mix in."""
    if not leaks:
        return response
    lost, interference = (sum(own) for own in zip(*(leak.spoilt() for leak in leaks), strict=True))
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
    leaks: Sequence[Leak] = (),
) -> Array:
    """What arrives, (outputs, n), of `samples`, (inputs, n). `noise(shape)` is added to the symbols.

    The RF chains stand at the `sending` or the `receiving` end. What arrives during a prefix is taken to be cyclic.
    """
    symbols = band.demodulate(samples)
    sent = band.through_chains(sending, symbols)
    heard = response @ sent
    heard += noise(heard.shape)
    for leak in leaks:
        heard += leak.added(sent)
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

"""Between a burst's symbols and a radio's samples.

A frame is a known sequence, the burst, and the sequence again, with guards between. It is shaped by a root raised
cosine, lies at an IF beside DC, and is sent again and again. The sequence is new for each burst, so that no old
capture can pass for it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array, energy, hermitian, power
from milac_hw._errors import CaptureError

SAMPLES_PER_SYMBOL = 4
# The IF is in quarters of the symbol rate. It leaves the signal clear of DC, of its own image and of the band's edge.
_ROLL_OFF, _IF_QUARTERS = 0.35, 3
IF = _IF_QUARTERS / 4
_KNOWN, _PIECE, _GUARD = 128, 32, 8
MOST_CHANNELS = _PIECE
# A capture may begin with so many symbols of old samples, which are dropped. The filter needs a few at each edge.
_OLD, _EDGE = 96, 12
# Noise alone comes this far above its mean, in variances, less than once in 10⁹ captures.
_DETECTED, _SIGNIFICANT = 30.0, 18.0
_SLIP_SYMBOLS, _DEVIATIONS = 0.1, 6.0
# A sequence has lost samples if it fits so many times worse than the other, and by this share of its power more.
_UNEQUAL, _BROKEN = 2.5, 0.003


def _length(symbols: int) -> int:
    """A multiple of four for the IF, whose FFT is quick."""
    from scipy.fft import next_fast_len

    return 4 * int(next_fast_len(-(-symbols // 4), real=True))


@functools.lru_cache(maxsize=32)
def _passband(length: int) -> tuple[Array, Array]:
    """The bins that the pulse passes, counted from the IF, and its amplitude in each."""
    bins = np.arange(-(edge := int(length * (1 + _ROLL_OFF) / 2)), edge + 1)
    return bins, np.cos(np.pi / 2 * np.clip((np.abs(bins) / length - (1 - _ROLL_OFF) / 2) / _ROLL_OFF, 0, 1))


def without_old(samples: Array) -> Array:
    return samples[:, SAMPLES_PER_SYMBOL * _OLD :]


class Chains(NamedTuple):
    """What each channel is multiplied by, (channels, 1), and delayed by, in symbols."""

    gains: Array
    delays: Array

    def at(self, frequencies: Array) -> Array:
        return np.asarray(
            self.gains * np.exp(-2j * np.pi * self.delays * frequencies) if self.delays.any() else self.gains
        )


class Frame:
    """One burst of `count` symbols from so many `channels`. `serial` chooses its known sequence."""

    def __init__(self, channels: int, count: int, serial: int) -> None:
        self.count, self.starts = count, (0, _KNOWN + 2 * _GUARD + count)
        self.length = self.starts[1] + _KNOWN
        self.period = _length(self.length + _GUARD)
        scrambled = 1j ** np.random.default_rng(serial).integers(4, size=(2, 1, _KNOWN))
        # In each piece, the channels' sequences are orthogonal.
        self.known = scrambled * np.exp(
            2j * np.pi * np.outer(np.arange(channels), np.arange(_KNOWN)) * (_PIECE // channels) / _PIECE
        )

    @property
    def capture_samples(self) -> int:
        """Enough for one whole frame, wherever the capture starts."""
        return SAMPLES_PER_SYMBOL * (_OLD + _length(self.period + self.length + 2 * _EDGE + 2))

    def samples(self, burst: Array, amplitudes: Array, chains: Chains, offsets: Array) -> Array:
        """One period, with the sequence at these `amplitudes`. `offsets` turn each channel, in cycles per symbol."""
        symbols, (bins, pulse) = np.zeros((len(burst), self.period), complex), _passband(self.period)
        symbols[:, _KNOWN + _GUARD :][:, : self.count] = burst
        for start, known in zip(self.starts, self.known, strict=True):
            symbols[:, start : start + _KNOWN] = amplitudes[:, None] * known
        if offsets.any():
            symbols *= np.exp(2j * np.pi * np.outer(offsets, np.arange(self.period)))
        spectrum = np.zeros((len(burst), SAMPLES_PER_SYMBOL * self.period), complex)
        shaped = np.fft.fft(symbols).take(bins, axis=1) * (SAMPLES_PER_SYMBOL * pulse * chains.at(bins / self.period))
        spectrum[:, bins + _IF_QUARTERS * self.period // 4] = shaped
        return np.fft.ifft(spectrum)


class _Fit(NamedTuple):
    """Of the sequence before the burst and of that behind it: `paths` (2, heard, sent), how `late` each is, and
    the `noises` that are left, (2, heard).
    """

    paths: Array
    late: Array
    late_variance: float
    noises: Array

    @property
    def noise(self) -> float:
        return float(self.noises.mean())


class Reception:
    """A capture of a `frame`, after the matched filter. Times are in symbols from its first sample."""

    def __init__(self, frame: Frame, samples: Array, chains: Chains) -> None:
        samples = without_old(samples)
        self._frame, self._size = frame, samples.shape[1] // SAMPLES_PER_SYMBOL
        self._bins, pulse = _passband(self._size)
        passed = np.fft.fft(samples).take(self._bins + _IF_QUARTERS * self._size // 4, axis=1)
        self._spectrum = passed * (pulse / SAMPLES_PER_SYMBOL * chains.at(self._bins / self._size))
        self._places = np.add.outer(frame.starts, np.arange(_KNOWN))
        self.offsets = np.zeros(len(samples))

    @property
    def power_w(self) -> float:
        return float(power(self._spectrum).sum(axis=1).max() / self._size**2)

    def _find(self) -> float:
        """The start, to half a symbol."""
        frame, size = self._frame, self._size
        known = np.fft.fft(frame.known[0], size).take(self._bins, axis=1).conj()
        products = np.zeros((len(self._spectrum), len(known), 2 * size), np.complex64)
        products[..., self._bins] = self._spectrum[:, None] * known / np.abs(self._spectrum).max(initial=1e-300)
        heard = power(np.fft.ifft(products)).sum(axis=(0, 1))[2 * _EDGE : 2 * (size - frame.length - _EDGE)]
        return float(_EDGE + heard.argmax() / 2)

    def _sampled(self, start: float) -> Array:
        """The frame's symbols. The IF's phase is that at its start."""
        size, half = self._size, len(self._bins) // 2
        turned = self._spectrum * np.exp(2j * np.pi * start * (self._bins / size + IF))
        folded = np.zeros((len(turned), size), complex)
        folded[:, : half + 1] = turned[:, half:]
        folded[:, -half:] += turned[:, :half]
        symbols = np.fft.ifft(folded)[:, : self._frame.length]
        if self.offsets.any():
            symbols *= np.exp(-2j * np.pi * np.outer(self.offsets, np.arange(symbols.shape[1]) - symbols.shape[1] / 2))
        return symbols

    @functools.cached_property
    def _slopes(self) -> Array:
        """How the sequences change with time."""
        bins, pulse = _passband(size := _KNOWN + 2 * _GUARD)
        weights = np.bincount(bins % size, bins * pulse**2) * (2j * np.pi / size)
        return np.fft.ifft(np.fft.fft(self._frame.known, size) * weights)[..., :_KNOWN]

    def _fit(self, symbols: Array) -> _Fit:
        known, heard = self._frame.known, symbols[:, self._places].swapaxes(0, 1)
        paths = heard @ hermitian(known) / _KNOWN
        missed, moved = heard - paths @ known, paths @ self._slopes
        steep = power(moved).sum(axis=(1, 2)) + 1e-300
        late = -(moved.conj() * missed).real.sum(axis=(1, 2)) / steep
        noises = power(missed + late[:, None, None] * moved).mean(axis=2)
        return _Fit(paths, late, float(noises.mean() / 2 / steep.min()), noises)

    def _find_offsets(self, symbols: Array, noise: float, most: float, *, each: bool) -> None:
        """The frequency that lines up the sequences' pieces best, for `each` channel or for all, if it clearly does."""
        products = symbols[:, None, self._places] * self._frame.known.conj().swapaxes(0, 1)
        pieces = products.reshape(*products.shape[:2], -1, _PIECE).sum(axis=-1)
        times, step = self._places.reshape(-1, _PIECE).mean(axis=1), 1 / (16 * self._frame.length)
        trials = step * np.arange(-(count := math.ceil(most / step) + 1), count + 1)
        found = power(pieces @ np.exp(-2j * np.pi * np.outer(times, trials))).sum(axis=1)
        for channel, own in enumerate(found if each else found.sum(axis=0, keepdims=True)):
            before, best, after = own[(place := 1 + own[1:-1].argmax()) - 1 : place + 2]
            between = 0.5 * (before - after) / (before - 2 * best + after) if before < best > after else 0.0
            if best - 0.25 * (before - after) * between - own[count] > _SIGNIFICANT * 2 * _KNOWN * noise:
                self.offsets[channel if each else slice(None)] = trials[place] + between * step

    def start(self, most_offset: float, *, each: bool) -> tuple[float, float]:
        """When the frame starts, and the variance of that. It raises CaptureError unless the whole frame is there.

        It also finds the `offsets` in cycles per symbol, up to `most_offset`, for `each` channel or for all.
        """
        fit = self._fit(self._sampled(start := self._find()))
        if abs(fit.late[0]) < 1:
            fit = self._fit(symbols := self._sampled(start := start + fit.late[0]))
            for _ in range(2):  # a large offset counts as noise at first, and hides a small one
                self._find_offsets(symbols, fit.noise, most_offset, each=each)
                if not self.offsets.any():
                    break
                fit = self._fit(self._sampled(start))
        strengths, entries = power(fit.paths).sum(axis=(1, 2)), fit.paths[0].size
        # One channel must show it alone, since an old burst is the same disturbance on all of them.
        is_heard = power(fit.paths).sum(axis=2) * _KNOWN > (2 * fit.paths.shape[2] + _DETECTED) * fit.noises
        if not is_heard.any():
            raise CaptureError("the burst did not arrive: it is missing, late or too weak, or the samples are old")
        changed = energy(np.abs(fit.paths[0]) - np.abs(fit.paths[1]))
        is_weaker = changed > 0.02 * strengths.max() + (2 * entries + _DETECTED) * fit.noise / _KNOWN
        least, most = np.sort(fit.noises.sum(axis=1))
        has_slipped = abs(fit.late[0] - fit.late[1]) > _SLIP_SYMBOLS + _DEVIATIONS * math.sqrt(2 * fit.late_variance)
        if is_weaker or has_slipped or most > _UNEQUAL * least + _BROKEN * strengths.max():
            raise CaptureError("the burst is cut: its end does not follow from its start, as when samples are lost")
        return start + float(fit.late.mean()), fit.late_variance / 2

    def burst(self, start: float) -> Array:
        return self._sampled(start)[:, _KNOWN + _GUARD :][:, : self._frame.count].copy()


class SharedClock:
    """Radios on one reference start a capture at any sample, but always at the same fraction of one.

    Holding that fraction keeps the phase the same from capture to capture, however noisy each one's timing is.
    """

    _MOST_SAMPLES = 0.35

    def __init__(self) -> None:
        self._fraction, self._weight, self._misses = 0.0, 0.0, 0

    def __call__(self, start: float, variance: float) -> float:
        samples, weight = start * SAMPLES_PER_SYMBOL, 1 / (variance + 1e-6)
        moved = (samples - self._fraction + 0.5) % 1 - 0.5
        if self._weight and abs(moved) > self._MOST_SAMPLES:
            self._misses += 1
            self._weight *= self._misses < 2
            raise CaptureError(f"the burst's timing has moved by {abs(moved):.2f} samples; check the radios' reference")
        self._weight, self._misses = self._weight + weight, 0
        self._fraction += moved * weight / self._weight
        return (samples - moved * (1 - weight / self._weight)) / SAMPLES_PER_SYMBOL

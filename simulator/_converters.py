"""The chains' transmit converters, which round and clip."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from milac_hw._arrays import Array, hermitian, power
from milac_hw.devices._capabilities import Probe
from milac_hw.radio._band import Band
from milac_hw.radio._estimation import noise_factor

_SYMBOLS = 4096


@attrs.frozen(eq=False)
class Converters(Probe):
    """All share one full scale, `headroom_db` above the strongest chain of a burst.

    As a probe, it gives their distortion as further streams, which only interfere.
    """

    behind: Probe
    band: Band
    bits: int
    headroom_db: float

    def convert(self, symbols: Array) -> Array:
        half = 1 << (self.bits - 1)
        if not (step := 10 ** (self.headroom_db / 20) * math.sqrt(power(symbols).mean(axis=1).max() / 2) / half):
            return symbols
        levels = step * (np.clip(np.floor(np.stack([symbols.real, symbols.imag]) / step), -half, half - 1) + 0.5)
        return np.asarray(levels[0] + 1j * levels[1])

    def before(self, path: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda symbols: path(self.convert(symbols))

    def channel(self) -> Array:
        return self.behind.channel()

    def transfer(self) -> Array | None:
        return self.behind.transfer()

    def detected(self, rows: Array, amplitudes: Array) -> tuple[Array, Array] | None:
        return self.behind.detected(rows, amplitudes)

    def downlink(self, drive: Array) -> tuple[Array, float]:
        """Bussgang's split, for independent symbols of unit modulus."""
        if self.band.shape:
            return self.behind.downlink(self._split_across_band(drive))
        symbols = np.exp(2j * np.pi * np.random.default_rng(0).random((drive.shape[1], _SYMBOLS)))
        sent = self.convert(drive @ symbols)
        linear = np.linalg.lstsq(symbols.T, sent.T)[0].T
        distortion = np.linalg.qr((sent - linear @ symbols).T)[1].T / math.sqrt(_SYMBOLS)
        return self.behind.downlink(np.concatenate([linear, distortion], axis=1))

    def _split_across_band(self, drive: Array) -> Array:
        """Each chain has one gain on all subcarriers, and its distortion is taken to be white."""
        band, count = self.band, -(-_SYMBOLS // self.band.subcarriers)
        wanted = drive @ np.exp(2j * np.pi * np.random.default_rng(0).random((len(drive), drive.shape[-1], count)))
        sent = band.demodulate(self.convert(band.modulate(wanted)))
        gains = ((sent * wanted.conj()).sum(axis=(0, 2)) / np.maximum(power(wanted).sum(axis=(0, 2)), 1e-300))[:, None]
        errors = sent - gains * wanted
        distortion = noise_factor((errors @ hermitian(errors)).mean(axis=0) / count)
        return np.concatenate([gains * drive, np.broadcast_to(distortion, (len(drive), *distortion.shape))], axis=-1)

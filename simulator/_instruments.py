"""The twin's sources, receivers and analyzer."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from milac_hw._arrays import Array, complex_normal
from milac_hw._errors import CaptureError, StateError
from milac_hw.devices._capabilities import (
    Capture,
    NetworkAnalyzer,
    Receiver,
    Source,
    check_arming,
    check_burst,
    sweep_frequencies,
)
from milac_hw.files._touchstone import as_network

if TYPE_CHECKING:
    import skrf

_STATED_BANDWIDTH_HZ = 1e3


class TwinReceiver(Receiver):
    """With `adc_bits`, I and Q are quantised, at a full scale `headroom_db` above the armed level."""

    def __init__(self, channels: int, adc_bits: int | None = None, headroom_db: float = 0) -> None:
        self.channels, self._bits, self._headroom = channels, adc_bits, 10 ** (headroom_db / 20)
        self._armed: tuple[int, float] | None = None
        self._capture: Capture | None = None

    @property
    def identity(self) -> str:
        return "milac-hw,twin receiver,0"

    @property
    def armed(self) -> bool:
        return self._armed is not None

    def arm(self, symbols: int, level_w: float) -> None:
        check_arming(symbols, level_w)
        self._armed, self._capture = (symbols, level_w), None

    def trigger(self, symbols: Array) -> None:
        if self._armed is None:
            return
        (count, level_w), self._armed = self._armed, None
        if symbols.shape[1] != count:
            symbols = np.pad(symbols[:, :count], ((0, 0), (0, max(0, count - symbols.shape[1]))))
        if self._bits is None:
            self._capture = Capture(symbols)
            return
        half = 1 << (self._bits - 1)
        step = self._headroom * math.sqrt(level_w / 2) / half
        codes = np.floor(np.stack([symbols.real, symbols.imag]) / step)
        levels = step * (np.clip(codes, -half, half - 1) + 0.5)
        self._capture = Capture(levels[0] + 1j * levels[1], int(((codes < -half) | (codes >= half)).sum()))

    def fetch(self) -> Capture:
        if self._capture is None:
            raise CaptureError("the receiver was not triggered since it was armed")
        return self._capture


Path = tuple[Callable[[Array], Array], TwinReceiver]


class TwinSource(Source):
    """Sends its burst down each path whose receiver is armed."""

    def __init__(self, channels: int, paths: Sequence[Path]) -> None:
        self.channels, self._paths = channels, paths
        self._burst: Array | None = None

    @property
    def identity(self) -> str:
        return "milac-hw,twin source,0"

    def load(self, symbols: Array) -> None:
        check_burst(symbols, self.channels)
        self._burst = symbols.astype(complex)

    def fire(self) -> None:
        if self._burst is None:
            raise StateError("the source holds no burst; call load() first")
        for path, receiver in self._paths:
            if receiver.armed:
                receiver.trigger(path(self._burst))


class TwinAnalyzer(NetworkAnalyzer):
    """`scattering(frequency)` is the S of what its `ports` are joined to: the board, or the board's switch."""

    def __init__(
        self, scattering: Callable[[float], Array], ports: int, noise_db: float | None, rng: np.random.Generator
    ) -> None:
        self._scattering, self.ports, self._rng = scattering, ports, rng
        self._noise = 0.0 if noise_db is None else 10 ** (noise_db / 20)

    @property
    def identity(self) -> str:
        return "milac-hw,twin analyzer,0"

    def noisy(self, s: Array, bandwidth_hz: float = _STATED_BANDWIDTH_HZ) -> Array:
        noise = self._noise * math.sqrt(bandwidth_hz / _STATED_BANDWIDTH_HZ)
        return s + noise * complex_normal(self._rng, s.shape) if noise else s

    def measure(self, start_hz: float, stop_hz: float | None = None, points: int = 1) -> "skrf.Network":
        frequencies = sweep_frequencies(start_hz, stop_hz, points)
        return as_network(frequencies, self.noisy(np.array([self._scattering(f) for f in frequencies])))

"""What turns any oscilloscope into a receiver: ranging, one trigger, and the matched filter."""

import abc
import math

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InputError
from milac_hw._keys import key
from milac_hw.devices._capabilities import Capture, Receiver, check_arming
from milac_hw.drivers.link._acquisition import wait_until
from milac_hw.drivers.link._site import Linked, Site
from milac_hw.drivers.waveforms._passband import (
    PEAK_VOLTS_PER_ROOT_WATT,
    PassbandOptions,
    carrier_hz,
    demodulate,
    in_symbols,
)

# Full scale over the rms amplitude: a Gaussian symbol passes it once in ten million.
_HEADROOM = 4.0
_VOLTS_PER_DIVISION = [step * 10.0**decade for decade in (-3, -2, -1) for step in (1, 2, 5)] + [1.0]
_DIVISIONS = 4
_SAMPLES_PER_CYCLE = 8
_FEWEST_SAMPLES_PER_CYCLE = 2.5


@attrs.frozen(kw_only=True)
class ScopeOptions(PassbandOptions):
    """An oscilloscope."""

    channels: tuple[int, ...] | None = key(
        None, "The oscilloscope input of each RF chain or user. If unset, they are 1, 2 and so on.", low=1, high=8
    )
    reference_channel: int | None = key(
        None, "The input that shows the source's first channel, as a phase reference.", low=1, high=8
    )
    reference_peak_v: float = key(
        0.4, "The peak voltage that is expected on the reference channel.", positive=True, high=4
    )
    trigger_channel: int | None = key(
        None, "The input of the trigger. It is the external trigger input if unset.", low=1, high=8
    )
    trigger_level_v: float = key(1.0, "The level of the trigger's rising edge.", low=-4, high=4)
    delay_s: float = key(0.0, "The time from the trigger to the start of the burst.", low=0, high=1)
    read_twice: bool = key(True, "Whether each trace is read until two copies agree. The data has no checksum.")


@attrs.frozen(eq=False)
class Trace:
    """One channel's samples, the first at `start_s` from the trigger. `clipped` and `missing` mark samples."""

    volts: Array
    start_s: float
    step_s: float
    clipped: Array
    missing: Array


@attrs.frozen
class Acquisition:
    """Volts per division by input, and a record from `start_s` to `stop_s` after the trigger."""

    scales_v: dict[int, float]
    start_s: float
    stop_s: float
    sample_rate_hz: float


def _scale_for(peak_v: float) -> float:
    return next((scale for scale in _VOLTS_PER_DIVISION if _DIVISIONS * scale >= peak_v), _VOLTS_PER_DIVISION[-1])


class Oscilloscope(Linked, Receiver):
    def __init__(self, site: Site, error_query: str, expected: str) -> None:
        self._options = options = site.options(ScopeOptions)
        self.channels, self._symbol_rate = site.channels, site.design.symbol_rate_hz
        self._carrier = carrier_hz(site, options)
        self._inputs = options.channels or tuple(range(1, site.channels + 1))
        used = [*self._inputs, *filter(None, (options.reference_channel, options.trigger_channel))]
        if len(self._inputs) != site.channels or len(set(used)) != len(used):
            raise InputError(
                f"instruments.{site.role} needs {site.channels} channels, all different from each other "
                "and from its reference and trigger channels"
            )
        super().__init__(options, [site.connect(options, expected=expected, error_query=error_query)])
        if max(used) > (present := self._input_count()):
            raise InputError(f"instruments.{site.role} has {present} inputs, but the setup uses input {max(used)}")
        self._volts_per_root_watt = PEAK_VOLTS_PER_ROOT_WATT * 10 ** (options.gain_db / 20)
        self._configured: tuple[Acquisition, int] | None = None
        self._symbols, self._scale = 0, 0.0

    @abc.abstractmethod
    def _input_count(self) -> int: ...

    @abc.abstractmethod
    def _stop(self) -> None: ...

    @abc.abstractmethod
    def _configure(self, acquisition: Acquisition) -> None: ...

    @abc.abstractmethod
    def _start(self) -> None:
        """Start one acquisition, and return when a trigger would be seen."""

    @abc.abstractmethod
    def _finished(self) -> bool: ...

    @abc.abstractmethod
    def _trace(self, channel: int) -> Trace: ...

    def arm(self, symbols: int, level_w: float) -> None:
        check_arming(symbols, level_w)
        options, self._symbols = self._options, 0
        scale = _scale_for(_HEADROOM * self._volts_per_root_watt * math.sqrt(level_w))
        if not scale <= self._scale <= 2.5 * scale:  # a change of range may change the phase a little
            self._scale = scale
        scales = dict.fromkeys(self._inputs, self._scale)
        if options.reference_channel:
            scales[options.reference_channel] = _scale_for(options.reference_peak_v)
        if options.trigger_channel:
            scales[options.trigger_channel] = _VOLTS_PER_DIVISION[-1]
        stop_s = options.delay_s + (symbols + 1) / self._symbol_rate
        acquisition = Acquisition(scales, -0.05 * stop_s, 1.05 * stop_s, _SAMPLES_PER_CYCLE * self._carrier)
        self._stop()
        configured, self._configured = self._configured, None
        if configured != (acquisition, self.recoveries):
            self._configure(acquisition)
        state = acquisition, self.recoveries
        self._start()
        self._configured, self._symbols = state, symbols

    def fetch(self) -> Capture:
        if not self._symbols:
            raise CaptureError(f"{self.link.name} was not armed")
        # Whatever goes wrong, the next capture starts from known settings.
        configured, self._configured = self._configured, None
        failure = "was not triggered; check the trigger cable and trigger_level_v"
        wait_until(self.link, self._finished, failure, self._symbols / self._symbol_rate)
        rows, clipped = zip(*map(self._read, self._inputs), strict=True)
        reference = self._read(self._options.reference_channel)[0] if self._options.reference_channel else None
        self.link.check_errors()
        self._configured = configured
        return Capture(np.array(rows), sum(clipped), reference)

    def _read(self, channel: int) -> tuple[Array, int]:
        trace, name = self._trace(channel), f"{self.link.name}, input {channel},"
        if not 0 < trace.step_s * self._carrier * _FEWEST_SAMPLES_PER_CYCLE <= 1:
            raise CaptureError(
                f"{name} has a sample every {trace.step_s:g} s, too few for the carrier; send fewer symbols"
            )
        times = (trace.start_s - self._options.delay_s + trace.step_s * np.arange(len(trace.volts))) * self._symbol_rate
        if not len(times) or times[0] > 0 or times[-1] < self._symbols:
            raise CaptureError(f"{name} is missing samples: its record does not cover the {self._symbols} symbols")
        used = in_symbols(times, self._symbols)
        if missing := np.count_nonzero(trace.missing & used):
            raise CaptureError(f"{name} is missing {missing} samples")
        symbols = demodulate(trace.volts[used], times[used], self._carrier / self._symbol_rate, self._symbols)
        return symbols / self._volts_per_root_watt, int(np.count_nonzero(trace.clipped & used))

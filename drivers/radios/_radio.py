"""What every software radio shares: levels in watts, gains, and finding each burst. A driver only moves samples."""

import abc
import contextlib
import contextvars
import itertools
import secrets
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from milac_hw._arrays import Array, dbm, power, watts
from milac_hw._errors import CaptureError, InputError, InstrumentError
from milac_hw._keys import key
from milac_hw.devices._capabilities import Capture, check_arming, check_burst
from milac_hw.devices._radio import Radio
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.radios._framing import (
    IF,
    MOST_CHANNELS,
    SAMPLES_PER_SYMBOL,
    Chains,
    Frame,
    Reception,
    SharedClock,
    without_old,
)
from milac_hw.radio._signals import ChainResponse

# Gain turns a radio's phase, so it is kept while the level stays within these bounds. All are in dB of full scale:
# the lowest, the one that a new gain gives, and the highest. They are of the peak as sent, and of the mean as heard.
_SENT_DB, _HEARD_DB = (-36.0, -12.0, -0.5), (-44.0, -26.0, -16.0)
_FULL_SCALE, _BACK_OFF = 0.998, 10.0
# The known sequence is sent for at least this SNR, and the board's input power may be this far above P_T.
_KNOWN_SNR, _LOSS_DB = 30.0, 20.0
_MOST_PPM = 5.0


@attrs.frozen(kw_only=True)
class RadioOptions:
    """A radio takes these options in place of a link's. Powers are at the ports of the board or of the channel.

    Args:
        address: Which radio it is.
        transmit_full_scale_dbm, receive_full_scale_dbm: The powers that give full scale, in dBm.
        most_dbm: The highest power that it may send.
        timeout_s: How long it may take to answer.
    """

    address: str = key(attrs.NOTHING, "Which radio it is. No radio is searched for.")
    transmit_full_scale_dbm: float = key(
        attrs.NOTHING,
        "The power of a full-scale tone from one channel, at the highest transmit gain.",
        low=-100,
        high=200,
    )
    receive_full_scale_dbm: float = key(
        attrs.NOTHING, "The power of a tone that reaches full scale, at a receive gain of 0 dB.", low=-100, high=100
    )
    most_dbm: float | None = key(
        None,
        "The most power that all its channels may send together. If unset, it is 20 dB above P_T.",
        low=-200,
        high=200,
    )
    timeout_s: float = key(3.0, "The longest time to wait for the radio.", positive=True, high=3600)


class _OnAir(NamedTuple):
    source: "SampledRadio"
    frame: Frame


# No trigger joins two radios. So a source leaves word here of what it sends, and a receiver that it is waiting.
_on_air = contextvars.ContextVar[_OnAir | None]("on_air", default=None)
_waiting = contextvars.ContextVar["SampledRadio | None"]("waiting", default=None)
_serials = itertools.count(secrets.randbits(48))


def _clipped(samples: Array) -> int:
    return int(np.count_nonzero(np.abs(without_old(samples).view(float)) >= _FULL_SCALE))


class SampledRadio(Radio):
    """The base of a radio's driver, which writes the abstract methods. Its samples have a full scale of 1.

    A driver raises OSError if its connection fails. The layer then calls `reconnect`, and the capture is taken again.

    Args:
        site: Its place on the bench.
        options: Its levels.

    Attributes:
        transmit_gains_db, receive_gains_db: The lowest and the highest gain, which the driver sets.
        transfer_s, own_s: The time so far in the driver's methods, and in the layer's own work.
    """

    transmit_gains_db: tuple[float, float]
    receive_gains_db: tuple[float, float]
    max_symbols = 1 << 17

    def __init__(self, site: Site, options: RadioOptions) -> None:
        self._options, self._design, self.channels = options, site.design, site.channels
        self._is_base, self.name = site.role in ("downlink_source", "uplink_receiver"), f"the radio {options.address}"
        if self.channels > MOST_CHANNELS:
            raise InputError(f"a radio may have {MOST_CHANNELS} channels, and {site.role} needs {self.channels}")
        self._most_w = watts(self._design.transmit_dbm + _LOSS_DB if options.most_dbm is None else options.most_dbm)
        self._is_tuned = self._is_sending = False
        self._gains_db: dict[bool, tuple[float, Array]] = {}
        self._is_muted, self._offsets = True, np.zeros(self.channels)
        self._burst: Array | None = None
        self._armed: tuple[int, float] | None = None
        self._clocks: dict[SampledRadio, tuple[object, SharedClock]] = {}
        self._tuning, self._least_w, self._last_known = object(), 0.0, np.zeros(self.channels)
        self.transfer_s = self.own_s = 0.0
        self.undo_chains(None, None)

    @abc.abstractmethod
    def _tune(self, carrier_hz: float, rate_hz: float) -> tuple[float, float, float]:
        """Set both oscillators and the sample rate, with manual gain. Read those three back, the sending one first."""

    @abc.abstractmethod
    def _set_gain(self, gain_db: float, *, sending: bool) -> Array:
        """Set the gain of every channel in one direction, and return each one's as read back."""

    @abc.abstractmethod
    def _send(self, samples: Array) -> None:
        """Start to send the `samples`, (channels, n), again and again."""

    @abc.abstractmethod
    def _stop(self) -> None:
        """Stop sending. It may be called at any time."""

    @abc.abstractmethod
    def _take(self, count: int) -> Array:
        """So many new samples, (channels, count). It raises CaptureError if the radio says that it lost some."""

    @contextlib.contextmanager
    def _driver(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        except OSError as error:
            try:
                self.reconnect()
            except OSError as second:
                raise InstrumentError(f"{self.name} does not answer: {second.strerror or second}") from None
            raise CaptureError(f"{self.name} failed, and was connected again: {error.strerror or error}") from None
        finally:
            self.transfer_s += time.perf_counter() - started

    @contextlib.contextmanager
    def _own_work(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        except CaptureError as error:
            raise CaptureError(f"{self.name}: {error}") from None
        finally:
            self.own_s += time.perf_counter() - started

    def settings(self) -> dict[str, Any]:
        """Its options."""
        return {name: own for name, own in attrs.asdict(self._options).items() if own is not None}

    def retune(self) -> None:
        """Tune it again. Its chains must then be calibrated again."""
        rate_hz, self._is_tuned = SAMPLES_PER_SYMBOL * self._design.symbol_rate_hz, False
        oscillator_hz = self._design.frequency_hz - IF * self._design.symbol_rate_hz
        self.switch_off()
        with self._driver():
            *oscillators_hz, found_hz = self._tune(oscillator_hz, rate_hz)
        if (
            abs(found_hz - rate_hz) > 2
            or max(abs(own - oscillator_hz) for own in oscillators_hz) > 1e-7 * oscillator_hz
        ):
            raise InstrumentError(
                f"{self.name} was set to {oscillator_hz:.0f} Hz and {rate_hz:.0f} samples a second, but reads back "
                f"{oscillators_hz[0]:.0f} and {oscillators_hz[1]:.0f} Hz and {found_hz:.0f}; choose a carrier and a "
                "symbol rate that it can give"
            )
        self._is_tuned, self._tuning, self._gains_db = True, object(), {}

    def undo_chains(self, receiving: ChainResponse | None, sending: ChainResponse | None) -> None:
        """Take these errors of its `receiving` and its `sending` chains out of later bursts. None leaves them in."""
        rate_hz, none = self._design.symbol_rate_hz, ChainResponse(np.ones(self.channels), np.zeros(self.channels))
        self._receiving, self._sending = (
            Chains(1 / own.gains[:, None], -rate_hz * own.delays_s[:, None])
            for own in (receiving or none, sending or none)
        )

    def _gain(self, at_no_gain_db: float, bounds_db: tuple[float, float, float], *, sending: bool) -> Array:
        """Each channel's gain as read back. A level is `at_no_gain_db` plus the gain, or less it if `sending`."""
        if not self._is_tuned:
            self.retune()
        sign, limits = (-1, self.transmit_gains_db) if sending else (1, self.receive_gains_db)
        wanted = min(max(round(sign * (bounds_db[1] - at_no_gain_db)), limits[0]), limits[1])
        known = self._gains_db.get(sending)
        if known is not None and bounds_db[0] <= at_no_gain_db + sign * known[0] <= bounds_db[2]:
            wanted = known[0]
        if known is None or wanted != known[0] or (sending and self._is_muted):
            self._gains_db.pop(sending, None)
            with self._driver():
                found = self._set_gain(wanted, sending=sending)
            if np.abs(found - wanted).max() > 3:
                raise InstrumentError(
                    f"{self.name} was set to a gain of {wanted:g} dB, but reads back {found.tolist()}"
                )
            self._gains_db[sending], self._is_muted = (wanted, found), self._is_muted and not sending
        return self._gains_db[sending][1][:, None]

    def load(self, symbols: Array) -> None:
        """Hold the `symbols`, (channels, n), in √W. A burst above `most_dbm` is refused."""
        check_burst(symbols, self.channels)
        if symbols.shape[1] > self.max_symbols:
            raise InputError(f"{self.name} takes bursts of up to {self.max_symbols} symbols, not {symbols.shape[1]}")
        if (sent_w := float(power(symbols).mean(axis=1).sum())) > self._most_w:
            raise InputError(
                f"{self.name} would send {dbm(sent_w):.1f} dBm, and may send {dbm(self._most_w):.1f} dBm; lower the "
                "power, or raise its option most_dbm if that is safe and allowed"
            )
        self._burst = symbols.astype(complex)

    def _known_amplitudes(self, burst: Array) -> Array:
        """As strong as the burst. Unless the base station listens to itself, also strong enough to be found."""
        design, waiting, powers_w = self._design, _waiting.get(), power(burst).mean(axis=1)
        if not self._is_base and (gains := getattr(design.statistics, "path_gains", None)) is not None:
            powers_w = np.maximum(powers_w, _KNOWN_SNR * design.noise_w / (gains * design.users))
        elif self._is_base and not (waiting is not None and waiting._is_base):
            powers_w = np.full(self.channels, max(powers_w.mean(), design.transmit_w / self.channels))
        if powers_w.any():
            self._last_known = np.sqrt(
                np.maximum(powers_w, 0.01 * powers_w.max()) * min(self._most_w / powers_w.sum(), 1)
            )
        return self._last_known

    def fire(self) -> None:
        """Send the burst again and again, until the receiver has fetched it."""
        if self._burst is None:
            raise InputError("load a burst before it is fired")
        self._fall_silent()
        with self._own_work():
            frame = Frame(self.channels, self._burst.shape[1], next(_serials))
            samples = frame.samples(self._burst, self._known_amplitudes(self._burst), self._sending, self._offsets)
            peak = float(np.abs(samples.view(float)).max())
            top_dbm = self._options.transmit_full_scale_dbm - self.transmit_gains_db[1]
        gains_db = self._gain(dbm(peak**2) - top_dbm, _SENT_DB, sending=True)
        scales = 1 / np.sqrt(watts(top_dbm) * 10 ** (gains_db / 10))
        if peak * scales.max() > 1:
            raise InputError(
                f"{self.name} would need peaks of {dbm(peak**2):.1f} dBm, and its full scale is "
                f"{self._options.transmit_full_scale_dbm:g} dBm; lower the power, or take less attenuation"
            )
        self._is_sending = True
        with self._driver():
            self._send(samples * scales)
        _on_air.set(_OnAir(self, frame))

    def _fall_silent(self) -> None:
        if self._is_sending:
            with self._driver():
                self._stop()
            self._is_sending = False

    def switch_off(self) -> None:
        """Stop sending, and turn the transmit gain down."""
        for is_last in (False, True):
            try:
                with self._driver():
                    self._stop()
                    self._is_sending, self._is_muted = False, True
                    found = self._set_gain(self.transmit_gains_db[0], sending=True)
                break
            except CaptureError:
                if is_last:
                    raise
        if found.max() > self.transmit_gains_db[0] + 3:
            raise InstrumentError(f"{self.name} keeps a transmit gain of {found.max():g} dB")

    def arm(self, symbols: int, level_w: float) -> None:
        """Get ready for a burst of so many `symbols`, with the gain for a mean power of `level_w`."""
        check_arming(symbols, level_w)
        self._armed = symbols, level_w
        _on_air.set(None)
        _waiting.set(self)

    def _heard(self, count: int, level_w: float) -> Array:
        """In √W. The converters also see the known sequence, and the noise beside the band."""
        level_w = (
            max(level_w, self._least_w, _KNOWN_SNR * self._design.noise_w) + SAMPLES_PER_SYMBOL * self._design.noise_w
        )
        top_dbm = self._options.receive_full_scale_dbm
        gains_db = self._gain(dbm(level_w) - top_dbm, _HEARD_DB, sending=False)
        with self._driver():
            samples = self._take(count)
        if clipped := _clipped(samples):
            # After a mere spike, a lower gain would bury the burst in the converters' steps.
            with self._driver():
                if _clipped(self._take(count)):
                    self._least_w = _BACK_OFF * watts(top_dbm + _HEARD_DB[2] - gains_db.max())
            raise CaptureError(f"{self.name} clipped {clipped} samples; attenuate its input")
        self._least_w = 0.0
        return np.asarray(samples * np.sqrt(watts(top_dbm) / 10 ** (gains_db / 10)))

    def heard_w(self, level_w: float) -> float:
        """The power in the band on its strongest channel now, in W, with the gain for a signal of `level_w`."""
        frame = Frame(1, 1, 0)
        return Reception(frame, self._heard(frame.capture_samples, level_w), self._receiving).power_w

    def _clock_with(self, source: "SampledRadio") -> SharedClock:
        if (known := self._clocks.get(source)) is None or known[0] != (source._tuning, self._tuning):
            known = self._clocks[source] = (source._tuning, self._tuning), SharedClock()
        return known[1]

    def fetch(self) -> Capture:
        """The burst that was fired since `arm`. One that is late, cut, old, clipped or missing raises CaptureError."""
        armed, on_air, self._armed = self._armed, _on_air.get(), None
        _on_air.set(None)
        _waiting.set(None)
        if on_air is None:
            raise CaptureError(f"{self.name} has no burst to fetch: arm it, and then fire another radio or this one")
        source, frame = on_air
        try:
            if armed is None or armed[0] > frame.count:
                raise CaptureError(f"{self.name} was not armed for this burst of {frame.count} symbols")
            samples = self._heard(frame.capture_samples, armed[1])
        finally:
            source._fall_silent()
        design, is_across = self._design, source._is_base != self._is_base
        is_free = design.training.tie_frames and is_across
        with self._own_work():
            reception = Reception(frame, samples, self._receiving)
            most = 1e-6 * _MOST_PPM * design.frequency_hz / design.symbol_rate_hz
            start, variance = reception.start(most, each=not self._is_base)
            if is_free and not self._is_base:  # a user's crystal is as far off in what it sends
                self._offsets = reception.offsets
            start = start if is_free else self._clock_with(source)(start, variance)
            return Capture(reception.burst(start)[:, : armed[0]])

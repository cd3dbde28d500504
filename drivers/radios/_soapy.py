"""A USRP, a LimeSDR or a bladeRF, through SoapySDR."""

import contextlib
import ctypes
import re
import threading
import time
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InputError, InstrumentError
from milac_hw._keys import key
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.radios._radio import RadioOptions, SampledRadio
from milac_hw.drivers.radios._soapy_library import END_BURST, OVERFLOW, RX, TIMEOUT, TX, Device

_WAIT_US, _TRAILING_ZEROS = 50_000, 4096


@attrs.frozen(kw_only=True)
class SoapyOptions(RadioOptions):
    """The options of a radio behind SoapySDR."""

    clock_source: str | None = key(None, 'The reference clock, such as "external". If unset, it is left as it is.')
    start_s: float = key(0.01, "The time from the first sample that is written until it is on the air.", low=0, high=10)


def _check_address(address: str, role: str) -> None:
    """Opening always asks the module for its radios, and UHD asks the whole network unless it is told where to look."""
    pairs = [own.strip().partition("=") for own in address.split(",")]
    named = {name: value for name, _, value in pairs if re.fullmatch(r"[\w.:/-]+", value, re.ASCII)}
    driver = named.get("driver", "").lower()
    is_one = "addr" in named or (
        "serial" in named and (driver != "uhd" or named.get("type") in ("b200", "usrp1", "b100"))
    )
    if len(named) < len(pairs) or driver in ("", "remote") or "remote" in named or not is_one:
        raise InputError(
            f"instruments.{role}.address must name a driver and one radio, as driver=lime,serial=1D3AC or "
            f"driver=uhd,addr=192.168.10.2 or driver=uhd,type=b200,serial=31C92 do, not {address!r}"
        )


def _pointers(rows: Array, start: int) -> Any:
    return (ctypes.c_void_p * len(rows))(*(row[start:].ctypes.data for row in rows))


class Soapy(SampledRadio):
    """Such radios have no cyclic buffer, so a thread writes the frame again and again."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, options := site.options(SoapyOptions))
        _check_address(options.address, site.role)
        self._own, self._streams = options, dict[int, Any]()
        self._writer: threading.Thread | None = None
        self._stopping, self._has_written, self._failure = threading.Event(), threading.Event(), ""
        try:
            self._device = device = Device(options.address)
            site.on_close(self._let_go)
            if (count := min(device.call("getNumChannels", way) for way in (TX, RX))) < self.channels:
                raise InstrumentError(f"{self.name} has {count} channels, and needs {self.channels}")
            sending, receiving = (device.call("getGainRange", way, 0) for way in (TX, RX))
            self._identity = (
                f"SoapySDR,{device.call('getHardwareKey').decode(errors='replace')},{options.address.replace(',', ' ')}"
            )
        except OSError as error:
            raise InstrumentError(f"{self.name} does not open: {error}") from None
        self.transmit_gains_db, self.receive_gains_db = ((own.minimum, own.maximum) for own in (sending, receiving))

    @property
    def identity(self) -> str:
        return self._identity

    def reconnect(self) -> None:
        """Only its streams are made anew, since opening the radio again would retune it."""
        self._stop()
        while self._streams:
            self._device.call("closeStream", self._streams.popitem()[1])

    def _let_go(self) -> None:
        with contextlib.suppress(OSError):
            self.reconnect()
        self._device.close()

    def _stream(self, way: int) -> Any:
        if way not in self._streams:
            numbers = (ctypes.c_size_t * self.channels)(*range(self.channels))
            self._streams[way] = self._device.call("setupStream", way, b"CF32", numbers, self.channels, None)
        return self._streams[way]

    def _tune(self, carrier_hz: float, rate_hz: float) -> tuple[float, float, float]:
        call, source, channels = self._device.call, self._own.clock_source, range(self.channels)
        if source is not None:
            call("setClockSource", source.encode())
            if (found := call("getClockSource").decode(errors="replace")) != source:
                raise InstrumentError(f"{self.name} was set to the clock {source!r}, but reads back {found!r}")
        for channel in channels:
            for way in (TX, RX):
                call("setSampleRate", way, channel, rate_hz)
                call("setFrequency", way, channel, carrier_hz, None)
            call("setGainMode", RX, channel, False)
            if call("getGainMode", RX, channel):
                raise InstrumentError(f"{self.name} does not turn its automatic gain off")

        def worst(name: str, ways: tuple[int, ...], wanted: float) -> float:
            return max(
                (float(call(name, way, own)) for way in ways for own in channels), key=lambda own: abs(own - wanted)
            )

        return (
            worst("getFrequency", (TX,), carrier_hz),
            worst("getFrequency", (RX,), carrier_hz),
            worst("getSampleRate", (TX, RX), rate_hz),
        )

    def _set_gain(self, gain_db: float, *, sending: bool) -> Array:
        way = TX if sending else RX
        for channel in range(self.channels):
            self._device.call("setGain", way, channel, gain_db)
        return np.array([self._device.call("getGain", way, channel) for channel in range(self.channels)])

    def live_outputs(self) -> list[str]:
        return [] if self._writer is None else [f"TX{own + 1}" for own in range(self.channels)]

    def _write(self, stream: Any, rows: Array, flags: int) -> None:
        done, end = 0, time.monotonic() + self._own.timeout_s
        while done < rows.shape[1]:
            left = rows.shape[1] - done
            count = self._device.call(
                "writeStream", stream, _pointers(rows, done), left, ctypes.c_int(flags), 0, _WAIT_US
            )
            if (count < 0 and count != TIMEOUT) or time.monotonic() > end:
                raise OSError(f"writing its samples gave the code {count}")
            done += max(count, 0)

    def _keep_writing(self, stream: Any, rows: Array) -> None:
        try:
            while not self._stopping.is_set():
                self._write(stream, rows, 0)
                self._has_written.set()
            # A bladeRF keeps sending its last samples unless zeros follow them.
            self._write(stream, np.zeros((len(rows), _TRAILING_ZEROS), np.complex64), END_BURST)
        except OSError as error:
            self._failure = str(error)
        finally:
            self._has_written.set()

    def _send(self, samples: Array) -> None:
        self._device.call("activateStream", stream := self._stream(TX), 0, 0, 0)
        self._stopping, self._has_written, self._failure = threading.Event(), threading.Event(), ""
        self._writer = threading.Thread(
            target=self._keep_writing, args=(stream, samples.astype(np.complex64, order="C")), daemon=True
        )
        self._writer.start()
        self._has_written.wait()
        if self._failure:
            raise OSError(self._failure)
        time.sleep(self._own.start_s)

    def _stop(self) -> None:
        if (writer := self._writer) is not None:
            self._stopping.set()
            writer.join()
            self._writer = None
            self._device.call("deactivateStream", self._streams[TX], 0, 0)

    def _take(self, count: int) -> Array:
        stream, rows, done = self._stream(RX), np.zeros((self.channels, count), np.complex64), 0
        self._device.call("activateStream", stream, 0, 0, 0)
        try:
            end = time.monotonic() + self._own.timeout_s
            while done < count:
                unused = ctypes.c_int(), ctypes.c_longlong()
                found = self._device.call("readStream", stream, _pointers(rows, done), count - done, *unused, _WAIT_US)
                if (found < 0 and found != TIMEOUT) or time.monotonic() > end:
                    cause = (
                        "lost samples; lower system.symbol_rate_hz"
                        if found == OVERFLOW
                        else f"gave no samples (code {found})"
                    )
                    raise CaptureError(f"{self.name} {cause}")
                done += max(found, 0)
        finally:
            self._device.call("deactivateStream", stream, 0, 0)
        return rows.astype(complex)

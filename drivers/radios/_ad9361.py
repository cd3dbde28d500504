"""Radios with an AD9361, such as an ADALM-Pluto with two channels or an FMCOMMS2, through libiio."""

import errno
import re
import socket
from typing import Any, cast

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InputError, InstrumentError
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.radios._radio import RadioOptions, SampledRadio

_DEVICES = ("ad9361-phy", "cf-ad9361-lpc", "cf-ad9361-dds-core-lpc")
_STATUS, _OVERFLOW = 0x80000088, 0x4
_ADC_SCALE, _DAC_SCALE = 2048, 32767


def _library() -> Any:
    try:
        import iio
    except (ImportError, OSError, AttributeError, TypeError):  # the binding fails in several ways without its library
        raise InputError(
            'the driver ad9361 needs libiio and its binding: apt install libiio0, and pip install "milac-hw[ad9361]"'
        ) from None
    return iio


def _uri(address: str, role: str) -> str:
    """With the host as a number. libiio would search the network for one that is empty or that it cannot resolve."""
    if address == "local:" or re.fullmatch(r"usb:\d+\.\d+\.\d+", address):
        return address
    if (found := re.fullmatch(r"ip:([\w.-]+)(:\d{1,5})?", address, re.ASCII)) is None:
        raise InputError(
            f"instruments.{role}.address must name one radio, as ip:192.168.2.1 or usb:1.2.5 do, not {address!r}"
        )
    try:
        return f"ip:{socket.gethostbyname(found[1])}{found[2] or ''}"
    except (OSError, UnicodeError):
        raise InstrumentError(f"the host {found[1]} of instruments.{role}.address is not known") from None


def _destroy(owner: Any, handle: str) -> None:
    """The binding has no close(). Left to the garbage collector, a buffer may outlive its context, which crashes."""
    if owner is not None:
        owner.__del__()
        setattr(owner, handle, None)


class Ad9361(SampledRadio):
    transmit_gains_db, receive_gains_db = (-89.0, 0.0), (0.0, 70.0)

    def __init__(self, site: Site) -> None:
        super().__init__(site, options := site.options(RadioOptions))
        self._uri, self._timeout_s = _uri(options.address, site.role), options.timeout_s
        self._iio = _library()
        self._playing = self._context = self._phy = self._adc = self._dac = cast(Any, None)
        site.on_close(self._let_go)
        try:
            self.reconnect()
        except OSError as error:
            raise InstrumentError(f"{self.name} does not answer: {error.strerror or error}") from None

    def _let_go(self) -> None:
        self._stop()
        context, self._context, self._phy, self._adc, self._dac = self._context, None, None, None, None
        _destroy(context, "_context")

    def reconnect(self) -> None:
        self._let_go()
        context: Any = self._iio.Context(self._uri)
        context.set_timeout(round(1e3 * self._timeout_s))
        devices = [context.find_device(name) for name in _DEVICES]
        if None in devices:
            raise InstrumentError(f"{self.name} has no {_DEVICES[devices.index(None)]}, so it is no AD9361")
        self._context, (self._phy, self._adc, self._dac) = context, devices
        self._identity = (
            f"Analog Devices,{context.attrs.get('hw_model', 'AD9361')},{context.attrs.get('hw_serial', '')}"
        )
        for device, is_output in ((devices[1], False), (devices[2], True)):
            for number in range(2 * self.channels):
                if (channel := device.find_channel(f"voltage{number}", is_output)) is None:
                    raise InstrumentError(f"{self.name} has {number // 2} channels, and needs {self.channels}")
                channel.enabled = True

    @property
    def identity(self) -> str:
        return self._identity

    def _attribute(self, channel: str, name: str, *, output: bool, device: Any = None) -> Any:
        if self._context is None:
            raise OSError(errno.ENOTCONN, "it is not connected")
        return (device or self._phy).find_channel(channel, output).attrs[name]

    def _write(self, channel: str, name: str, value: object, *, output: bool, device: Any = None) -> str:
        """It returns what the radio reads back."""
        attribute = self._attribute(channel, name, output=output, device=device)
        attribute.value = str(value)
        return str(attribute.value).split()[0]

    def _tune(self, carrier_hz: float, rate_hz: float) -> tuple[float, float, float]:
        try:
            found_hz = float(self._write("voltage0", "sampling_frequency", round(rate_hz), output=False))
            oscillators = [
                float(self._write(f"altvoltage{own}", "frequency", round(carrier_hz), output=True)) for own in (1, 0)
            ]
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            raise InputError(
                f"{self.name} refuses {carrier_hz:.0f} Hz at {rate_hz:.0f} samples a second. It takes four samples "
                "for each symbol, and without a filter of your own it needs 2,083,334 a second or more"
            ) from None
        wanted = {(f"voltage{own}", "gain_control_mode", False): "manual" for own in range(self.channels)}
        wanted |= {("voltage0", "rf_bandwidth", output): str(round(rate_hz)) for output in (False, True)}
        for (channel, name, output), value in wanted.items():
            if (found := self._write(channel, name, value, output=output)) != value:
                raise InstrumentError(f"{self.name} was set to a {name} of {value}, but reads back {found}")
        # Its own tones would be sent whenever no buffer is.
        for channel in self._dac.channels:
            if channel.id.startswith("altvoltage") and float(
                self._write(channel.id, "scale", 0, output=True, device=self._dac)
            ):
                raise InstrumentError(f"{self.name} does not turn its test tone {channel.id} off")
        self._adc.set_kernel_buffers_count(1)
        return oscillators[0], oscillators[1], found_hz

    def _set_gain(self, gain_db: float, *, sending: bool) -> Array:
        channels = (f"voltage{own}" for own in range(self.channels))
        return np.array([float(self._write(own, "hardwaregain", f"{gain_db:g}", output=sending)) for own in channels])

    def live_outputs(self) -> list[str]:
        with self._driver():
            gains = (
                self._attribute(f"voltage{own}", "hardwaregain", output=True).value for own in range(self.channels)
            )
            return [
                f"TX{own}" for own, gain in enumerate(gains, 1) if float(gain.split()[0]) > self.transmit_gains_db[0]
            ]

    def _buffer(self, device: Any, count: int, *, cyclic: bool) -> Any:
        if device is None:
            raise OSError(errno.ENOTCONN, "it is not connected")
        return self._iio.Buffer(device, count, cyclic)

    def _send(self, samples: Array) -> None:
        self._playing = buffer = self._buffer(self._dac, samples.shape[1], cyclic=True)
        buffer.write(bytearray(np.rint(np.ascontiguousarray(samples.T).view(float) * _DAC_SCALE).astype("<i2")))
        buffer.push()

    def _stop(self) -> None:
        playing, self._playing = self._playing, None
        _destroy(playing, "_buffer")

    def _take(self, count: int) -> Array:
        buffer = self._buffer(adc := self._adc, count, cyclic=False)
        try:
            adc.reg_write(_STATUS, _OVERFLOW)
            buffer.refill()
            words, is_lost = np.frombuffer(buffer.read(), "<i2"), adc.reg_read(_STATUS) & _OVERFLOW
        finally:
            _destroy(buffer, "_buffer")
        if is_lost or len(words) != 2 * self.channels * count:
            raise CaptureError(f"{self.name} lost samples; lower system.symbol_rate_hz")
        return np.ascontiguousarray((words / _ADC_SCALE).view(complex).reshape(count, self.channels).T)

"""The NanoVNA V2 and the LiteVNA: registers and a queue of raw waves, on a serial port."""

import functools
import logging
import struct
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, InstrumentError
from milac_hw._interrupts import Uninterrupted
from milac_hw._keys import key
from milac_hw.devices._capabilities import NetworkAnalyzer, sweep_frequencies
from milac_hw.devices._correction import Correction
from milac_hw.drivers.link._site import LinkOptions, Site
from milac_hw.drivers.link._transport import Transport, open_transport, port_advice
from milac_hw.drivers.link._wire import Reader
from milac_hw.files._held import located
from milac_hw.files._touchstone import as_network

if TYPE_CHECKING:
    import skrf

T = TypeVar("T")
_READ, _READ_QUEUE, _WRITE, _WRITE_2, _WRITE_8 = 0x10, 0x18, 0x20, 0x21, 0x23
_START, _STEP, _POINTS, _REPEATS, _MODE, _QUEUE, _VARIANT = 0x00, 0x10, 0x20, 0x22, 0x26, 0x30, 0xF0
_POWER, _SERIAL, _SERIAL_BYTES = 0x42, 0xD0, 12
_SWEEP_FOR_USB, _LEAVE_USB = 0, 2  # of the mode register
_POWER_LEVELS = {0: 3, 3: 2, 6: 1, 9: 0}  # by attenuation in dB
# From hardware 5, the Plus4 Pro, the power's register holds the IF bandwidth. Below 140 MHz another source is used.
_POWER_FIRMWARE, _POWER_LAST_HARDWARE, _POWER_FROM_HZ = [1, 2], 4, 140e6
_RESYNCHRONISE = bytes(10)  # enough no-operations to end any half-sent command
_RECORD = np.dtype([("waves", "<i4", (3, 2)), ("index", "<u2"), ("spare", "u1", 6)])
# A LiteVNA still sends 32 old records after its queue is cleared, and one more may be under way.
_STALE_RECORDS = 33
_MOST_RECORDS, _MOST_POINTS, _RECORD_S, _ATTEMPTS = 255, 1024, 0.035, 4
_RANGE_HZ = (50e3, 6.3e9)
_log, _traffic = logging.getLogger("milac_hw.drivers"), logging.getLogger("milac_hw.traffic")


@attrs.frozen(kw_only=True)
class NanoVnaOptions(LinkOptions):
    """A NanoVNA V2 or a LiteVNA, which measures S11 and S21 alone."""

    correction: str | None = key(
        None, "The file from milac calibrate-analyzer. Nothing is measured without it.", holds="analyzer correction"
    )
    averages: int = key(16, "The number of readings that are averaged for each point.", low=1, high=4096)
    attenuation_db: int | None = key(
        None,
        "How far the source is below its full power. If unset, the setting is not changed.",
        choices=tuple(_POWER_LEVELS),
    )


def _records(data: bytes) -> Array:
    """Some firmware ends each record in a checksum, and some in zero."""
    table = np.frombuffer(data, np.uint8).reshape(-1, _RECORD.itemsize)
    sums = functools.reduce(lambda c, byte: c ^ (c << 1 | 1) ^ byte, table.T[:-1], np.full(len(table), 0x46, np.uint8))
    if 0.5 < np.mean(sums == table[:, -1]) < 1:
        raise ValueError("a record's checksum is wrong")
    records = np.frombuffer(data, _RECORD)
    if not records["waves"][:, 0].any(axis=1).all():
        raise ValueError("a record has no reference wave")
    return records


class NanoVna(NetworkAnalyzer):
    """It has no switch for its output, and only newer firmware gives a serial number."""

    ports = 2

    def __init__(self, site: Site) -> None:
        self._options = options = site.options(NanoVnaOptions)
        if not isinstance(options.address, str) or options.setup_commands:
            raise InputError(f"instruments.{site.role} takes one address and no setup_commands for this driver")
        self._role, self._address = site.role, options.address
        self._name = f"{site.role} at {options.address}"
        self._transport: Transport | None = None
        self._serial, self._in_usb_mode = "", False
        site.reserve(options.address)
        site.on_close(self._give_back)
        variant, protocol, self._hardware, *self._firmware = self._registers(_VARIANT, 5)
        if (variant, protocol) != (2, 1):
            raise InstrumentError(f"{self._name} is no NanoVNA V2 or LiteVNA; the NanoVNA-H and -F do not work")
        if self._firmware[0] == 0xFF:
            raise InstrumentError(f"{self._name} is in its bootloader; switch it off and on")
        # Firmware with few registers wraps their addresses round, and then shows the sweep's step here.
        if any(serial := self._registers(_SERIAL, _SERIAL_BYTES)) and serial != self._registers(_STEP, _SERIAL_BYTES):
            self._serial = serial.hex()
        if options.attenuation_db is not None:
            self._check_power_can_be_set(site.design.frequency_hz)
        self._correction = None if options.correction is None else Correction.load(located(options.correction))
        # A correction without a serial number can be held only to the model.
        if self._correction is not None and self._correction.identity not in (self.identity, self._model):
            raise InputError(
                f"{options.correction} corrects {self._correction.identity!r}, not {self.identity!r}; "
                "run milac calibrate-analyzer with this unit"
            )

    def _check_power_can_be_set(self, lowest_hz: float) -> None:
        if self._firmware < _POWER_FIRMWARE:
            cause = "with firmware older than 1.2"
        elif self._hardware > _POWER_LAST_HARDWARE:
            cause = f"on hardware {self._hardware}"
        elif lowest_hz < _POWER_FROM_HZ:
            cause = f"below {_POWER_FROM_HZ / 1e6:g} MHz"
        else:
            return
        raise InputError(
            f"{self._name} cannot set its power {cause}; "
            f"remove instruments.{self._role}.attenuation_db, and put an attenuator on port 1"
        )

    @property
    def _model(self) -> str:
        return f"NanoVNA,V2 protocol,hardware {self._hardware}"

    @property
    def identity(self) -> str:
        return f"{self._model},{self._serial}" if self._serial else self._model

    def settings(self) -> dict[str, Any]:
        return {"firmware": "{}.{}".format(*self._firmware), **attrs.asdict(self._options)}

    def reconnect(self) -> None:
        self._close()

    def _give_back(self) -> None:
        """Its screen is frozen in USB mode. Old firmware would take the way out for a request for raw samples."""
        try:
            if self._in_usb_mode and self._serial:
                self._exchange(bytes([_WRITE, _MODE, _LEAVE_USB, _READ, _VARIANT]), 1)
        except (OSError, ValueError):
            _log.warning("%s stays in USB mode; switch it off and on to use its screen", self._name)
        finally:
            self._close()

    def _close(self) -> None:
        if self._transport is not None:
            self._transport.close(lost=False)
        self._transport = None

    def _exchange(self, message: bytes, count: int, extra_s: float = 0) -> bytes:
        options = self._options
        with Uninterrupted():
            if self._transport is None:
                self._transport = open_transport(self._address, options.visa_library, 115_200, options.timeout_s)
                self._transport.send([_RESYNCHRONISE], time.monotonic() + options.timeout_s)
                Reader(self._transport).discard(time.monotonic() + options.timeout_s)
            deadline, reply = time.monotonic() + options.timeout_s + extra_s, b""
            _traffic.debug("%s > %s", self._name, message.hex(" "))
            self._transport.send([message], deadline)
            while len(reply) < count:
                reply += self._transport.receive(count - len(reply), deadline)
        _traffic.debug("%s < %d bytes", self._name, len(reply))
        if len(reply) > count:
            raise ValueError("its reply is too long")
        return reply

    def _retried(self, attempt: Callable[[], T]) -> T:
        for _ in range(_ATTEMPTS):
            try:
                return attempt()
            except InputError:
                raise
            except (OSError, ValueError) as error:
                cause = "no complete reply in time" if isinstance(error, TimeoutError) else str(error)
                _log.debug("%s: %s", self._name, cause)
                self._close()
        raise InstrumentError(f"{self._name}: {cause}; check its power, cable and address{port_advice(self._address)}")

    def _registers(self, first: int, count: int) -> bytes:
        message = b"".join(bytes([_READ, first + offset]) for offset in range(count))

        def twice() -> bytes:
            if (reply := self._exchange(message, count)) != self._exchange(message, count):
                raise ValueError("two replies differ")
            return reply

        return self._retried(twice)

    def _set_power(self) -> None:
        """Before each sweep, since a restart or its own menu may have changed it."""
        if (attenuation_db := self._options.attenuation_db) is not None:
            level = _POWER_LEVELS[attenuation_db]
            if self._exchange(bytes([_WRITE, _POWER, level, _READ, _POWER]), 1) != bytes([level]):
                raise ValueError(f"it did not take attenuation_db = {attenuation_db}")

    def _collect(self, start_hz: int, step_hz: int, points: int) -> Array:
        """The sweep runs freely, so records are read until every point has enough."""
        wanted = self._options.averages
        message = struct.pack("<BBQBBQ", _WRITE_8, _START, start_hz, _WRITE_8, _STEP, step_hz)
        # A V2 smooths its internal load's readings over two points at least, and the second would be an old sweep's.
        message += struct.pack("<BBHBBH", _WRITE_2, _POINTS, max(points, 2), _WRITE_2, _REPEATS, 1)
        message += bytes([_WRITE, _MODE, _SWEEP_FOR_USB, _WRITE, _QUEUE, 0])
        self._set_power()
        self._in_usb_mode = True
        sums, counts, stale = np.zeros((points, 2), complex), np.zeros(points, int), _STALE_RECORDS
        for _ in range(8 + 8 * points * wanted // _MOST_RECORDS):
            count = min(stale + points * (wanted - counts.min()), _MOST_RECORDS)
            reply = self._exchange(message + bytes([_READ_QUEUE, _QUEUE, count]), 32 * count, count * _RECORD_S)
            records, message, stale = _records(reply)[stale:], b"", 0
            # Some firmware keeps its own number of points. With no step, all are at the one frequency.
            places = records["index"] if step_hz else np.zeros(len(records), int)
            waves, places = (records["waves"] @ np.array([1, 1j]))[places < points], places[places < points]
            np.add.at(sums, places, waves[:, 1:] / waves[:, :1])
            np.add.at(counts, places, 1)
            if counts.min() >= wanted:
                return np.asarray(sums / counts[:, None])
        raise ValueError("it leaves out some points of the sweep")

    def raw(self, frequencies: Array) -> Array:
        """S (frequencies, 2, 2) before correction. Its second column is zero."""
        (low, high), points = _RANGE_HZ, len(frequencies)
        start, step = round(frequencies[0]), round((frequencies[-1] - frequencies[0]) / max(points - 1, 1))
        if frequencies[0] < low or frequencies[-1] > high or points > _MOST_POINTS:
            raise InputError(f"{self._name} sweeps at most {_MOST_POINTS} points from {low:g} to {high:g} Hz")
        if np.abs(start + step * np.arange(points) - frequencies).max() > 0.5:
            raise InputError(f"{self._name} steps by whole hertz; choose another span or number of points")
        if self._options.attenuation_db is not None:
            self._check_power_can_be_set(start)
        s = np.zeros((points, 2, 2), complex)
        s[:, :, 0] = self._retried(functools.partial(self._collect, start, step, points))
        return s

    def check_ready(self) -> None:
        if self._correction is None:
            option = f"instruments.{self._role}.correction"
            raise InputError(f"{self._name} gives raw data; run milac calibrate-analyzer, and set {option}")

    def measure(self, start_hz: float, stop_hz: float | None = None, points: int = 1) -> "skrf.Network":
        frequencies = sweep_frequencies(start_hz, stop_hz, points)
        self.check_ready()
        assert self._correction is not None
        return as_network(frequencies, self._correction.apply(frequencies, self.raw(frequencies)))

"""An AD9361 radio as libiio 0.24 reaches it over the network. It listens on loopback, and announces itself nowhere."""

import contextlib
import errno
import socket
import socketserver
import threading
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from milac_hw.simulator._lab._radios import RadioUnit

_DOCUMENT_TYPE = (
    "<!DOCTYPE context [<!ELEMENT context (device | context-attribute)*><!ELEMENT context-attribute EMPTY>"
    "<!ELEMENT device (channel | debug-attribute)*><!ELEMENT channel (scan-element?, attribute*)>"
    "<!ELEMENT attribute EMPTY><!ELEMENT scan-element EMPTY><!ELEMENT debug-attribute EMPTY>"
    "<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>"
    "<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>"
    "<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>"
    "<!ATTLIST channel id CDATA #REQUIRED type (input|output) #REQUIRED>"
    "<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>"
    "<!ATTLIST attribute name CDATA #REQUIRED filename CDATA #IMPLIED><!ATTLIST debug-attribute name CDATA #REQUIRED>]>"
)
_PHY, _DAC, _ADC = "iio:device0", "iio:device1", "iio:device2"
_STATUS, _OVERFLOW = 0x80000088, 0x4
_LEAST_RATE_HZ, _MOST_RATE_HZ, _MOST_BYTES = 2_083_334, 61_440_000, 64 << 20


def _channel(name: str, way: str, *attributes: str, element: str = "") -> str:
    listed = "".join(f'<attribute name="{own}" filename="{way}_{name}_{own}"/>' for own in attributes)
    return f'<channel id="{name}" type="{way}">{element}{listed}</channel>'


def _description(channels: int, serial: str) -> bytes:
    def streamed(way: str, bits: int) -> str:
        element = '<scan-element index="{}" format="le:S{}/16&gt;&gt;0"/>'
        return "".join(_channel(f"voltage{own}", way, element=element.format(own, bits)) for own in range(2 * channels))

    shared = "hardwaregain", "rf_bandwidth", "sampling_frequency"
    phy = [_channel(f"voltage{own}", "input", *shared, "gain_control_mode") for own in range(channels)]
    phy += [_channel(f"voltage{own}", "output", *shared) for own in range(channels)]
    phy += [_channel(f"altvoltage{own}", "output", "frequency") for own in range(2)]
    tones = "".join(_channel(f"altvoltage{own}", "output", "scale") for own in range(2 * channels))
    return (
        f'<?xml version="1.0" encoding="utf-8"?>{_DOCUMENT_TYPE}<context name="network" description="milac-hw">'
        '<context-attribute name="hw_model" value="emulated AD9361"/><context-attribute name="hw_serial" '
        f'value="{serial}"/><device id="{_PHY}" name="ad9361-phy">{"".join(phy)}</device>'
        f'<device id="{_DAC}" name="cf-ad9361-dds-core-lpc">{streamed("output", 16)}{tones}</device>'
        f'<device id="{_ADC}" name="cf-ad9361-lpc">{streamed("input", 12)}<debug-attribute '
        'name="direct_reg_access"/></device>'
        "</context>"
    ).encode()


class _Chip:
    """The attributes. A bad name or value raises LookupError or ValueError."""

    def __init__(self, unit: RadioUnit) -> None:
        self.unit, self._register = unit, 0
        self.tones = dict.fromkeys((f"altvoltage{own}" for own in range(2 * unit.channels)), 0.25)

    def idle(self) -> None:
        """Without a buffer it sends its test tones."""
        scales = np.reshape([*self.tones.values()], (-1, 2)).sum(axis=1, keepdims=True)
        self.unit.play(scales * np.exp(2j * np.pi * np.arange(16) * 3 / 16) if scales.any() else None)

    def read(self, device: str, *path: str) -> str:
        unit = self.unit
        if path == ("DEBUG", "direct_reg_access"):
            return hex(_OVERFLOW * (self._register == _STATUS and unit.has_overflowed))
        (side, channel, name), number = path, int(path[1][-1])
        way = unit.sending if side == "OUTPUT" and channel != "altvoltage0" else unit.receiving
        if device == _DAC:
            return f"{self.tones[channel]:f}"
        if name in ("hardwaregain", "gain_control_mode"):
            return (
                f"{way.gains_db[number]:f} dB"
                if name == "hardwaregain"
                else ("manual", "slow_attack")[int(unit.is_automatic[number])]
            )
        hertz = {"frequency": way.oscillator_hz, "rf_bandwidth": way.bandwidth_hz, "sampling_frequency": unit.rate_hz}
        return f"{hertz[name]:.0f}"

    def write(self, value: str, device: str, *path: str) -> None:
        unit = self.unit
        if path == ("DEBUG", "direct_reg_access"):
            self._register, *written = (int(own, 0) for own in value.split())
            unit.has_overflowed &= not (self._register == _STATUS and written and written[0] & _OVERFLOW)
            return
        (side, channel, name), number = path, int(path[1][-1])
        sending = side == "OUTPUT" and channel != "altvoltage0"
        if device == _DAC:
            self.tones[channel] = float(value)
            self.idle()
        elif name == "gain_control_mode":
            unit.is_automatic[number] = value != "manual"
        elif name == "hardwaregain" and (sending or not unit.is_automatic[number]):
            unit.set_gain(number, float(value), sending=sending)
        elif name == "frequency" and 70e6 <= int(value) <= 6e9:
            unit.tune(int(value), sending=sending)
        elif name == "sampling_frequency" and _LEAST_RATE_HZ <= int(value) <= _MOST_RATE_HZ:
            unit.set_rate(int(value))
        elif name == "rf_bandwidth":
            (unit.sending if sending else unit.receiving).bandwidth_hz = min(max(int(value), 200_000), 56_000_000)
        else:
            raise ValueError(name)


class _Session:
    """One connection. Each buffer has one of its own, and a buffer ends with it."""

    def __init__(
        self, chip: _Chip, description: bytes, lock: threading.Lock, stream: BinaryIO, send: Callable[[bytes], object]
    ) -> None:
        self._chip, self._description, self._lock, self._stream, self._send = chip, description, lock, stream, send
        self._mask, self._is_sending = "", False

    def serve(self) -> None:
        try:
            while (line := self._stream.readline(1024)) and (words := line.decode("latin-1").split()) != ["EXIT"]:
                try:
                    reply = self._reply(*words) if words else b""
                except (LookupError, ValueError, TypeError):
                    reply = b"%d\n" % -errno.EINVAL
                if reply is None:
                    return
                self._send(reply)
        finally:
            self._close()

    def _close(self) -> None:
        if self._is_sending:
            with self._lock:
                self._chip.idle()
        self._is_sending = False

    def _payload(self, length: str) -> bytes:
        if not 0 <= int(length) <= _MOST_BYTES:
            raise ValueError(length)
        return self._stream.read(int(length))

    def _reply(self, command: str, *words: str) -> bytes | None:
        if command in ("PRINT", "READ"):
            with self._lock:
                text = self._description if command == "PRINT" else self._chip.read(*words).encode() + b"\0"
            return b"%d\n%b\n" % (len(text), text)
        if command == "WRITE":
            value = self._payload(words[-1])
            with self._lock:
                self._chip.write(value.rstrip(b"\0").decode("latin-1"), *words[:-1])
            return b"%d\n" % len(value)
        if command in ("READBUF", "WRITEBUF"):
            return self._transfer(words[0], words[1])
        if command == "OPEN":
            self._mask = words[2]
        elif command == "CLOSE":
            self._close()
        return {"VERSION": b"0.24.milac00\n", "TIMEOUT": b"0\n", "SET": b"0\n", "OPEN": b"0\n", "CLOSE": b"0\n"}[
            command
        ]

    def _transfer(self, device: str, length: str) -> bytes | None:
        unit = self._chip.unit
        if int(self._mask, 16) != 4**unit.channels - 1 or not 0 < int(length) <= _MOST_BYTES:
            raise ValueError(self._mask)
        if device == _DAC:
            self._send(b"0\n")
            words = np.frombuffer(self._payload(length), "<i2")
            with self._lock:
                unit.play((words / 32768).view(complex).reshape(-1, unit.channels).T)
                self._is_sending = True
            return b"%b\n" % length.encode()
        with self._lock:
            unit.faults.saw(b"READBUF")
            samples = unit.capture(int(length) // (4 * unit.channels))
        if samples is None:
            return None
        data = np.rint(2048 * np.ascontiguousarray(samples.T).view(float)).astype("<i2").tobytes()
        return b"%d\n%b\n%b" % (len(data), self._mask.encode(), data)


class IioServer:
    """It has the `address`, the `device` and the `faults` of a `Server`."""

    def __init__(self, unit: RadioUnit, serial: str, lock: threading.Lock) -> None:
        self.device, self.faults, connections = unit, unit.faults, set[socket.socket]()
        chip, description = _Chip(unit), _description(unit.channels, serial)
        chip.idle()

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                connections.add(self.connection)
                with contextlib.suppress(OSError):
                    _Session(chip, description, lock, self.rfile, self.connection.sendall).serve()  # type: ignore[arg-type]
                connections.discard(self.connection)

        self._connections, self._server = connections, socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.address = f"ip:127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        for connection in list(self._connections):
            with contextlib.suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

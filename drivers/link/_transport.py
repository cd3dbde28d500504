"""Bytes to and from one VISA resource, never past a deadline.

Every failure is an OSError, and a missed deadline is its subclass TimeoutError.
"""

import contextlib
import importlib.util
import re
import socket
import time
from collections.abc import Iterator, Sequence
from typing import Any

from milac_hw._errors import InputError

_CHUNK_BYTES = 1 << 16
_SLOWEST_BUS_BYTES_PER_S = 200e3
_SERIAL_POLL_S = 0.0005


def visa_address(address: str) -> str:
    """A serial port may also be written as its system names it. pyvisa-py would take ASRLCOM3 for COMCOM3."""
    if found := re.fullmatch(r"(?i)(?:ASRL|\\\\\.\\)?COM(\d+)(?:::INSTR)?", address.strip()):
        return f"ASRL{found[1]}::INSTR"
    return f"ASRL{address}::INSTR" if address.startswith("/dev/") else address


def port_advice(address: str) -> str:
    """The end of an error about a serial port that does not answer."""
    if not visa_address(address).upper().startswith("ASRL"):
        return ""
    return (
        ". python -m serial.tools.list_ports -v lists the ports, such as COM3 or /dev/ttyACM0; "
        "close any other program that has this one open"
    )


def _remaining(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return left


@contextlib.contextmanager
def _as_os_errors() -> Iterator[None]:
    """Back ends raise whatever they like: pyvisa-py has RuntimeError for a HiSLIP peer that is gone."""
    from pyvisa.constants import StatusCode

    try:
        yield
    except OSError:
        raise
    except Exception as error:
        if getattr(error, "error_code", None) == StatusCode.error_timeout:
            raise TimeoutError from None
        raise OSError(" ".join(str(error).split()) or type(error).__name__) from None


def _interface(resource: Any) -> Any:
    """What a pyvisa-py session talks through. None for another library."""
    with contextlib.suppress(Exception):
        return resource.visalib.sessions[resource.session].interface
    return None


class Transport:
    """Any message-based resource, through VISA's own reads and writes.

    A `stream` has no end-of-message signal, and keeps replies that nobody read. On a bus, `unfinished`
    says that the last read stopped short of that signal.
    """

    def __init__(self, resource: Any, bytes_per_s: float) -> None:
        self._resource, self.bytes_per_s = resource, bytes_per_s
        self.stream = resource.resource_name.startswith("ASRL") or resource.resource_name.endswith("SOCKET")
        self.unfinished, self._by_lines = False, True

    def send(self, messages: Sequence[bytes], deadline: float) -> None:
        with _as_os_errors():
            for data in [b"".join(messages)] if self.stream else messages:
                self._resource.timeout = max(1, 1e3 * _remaining(deadline))
                self._resource.write_raw(data)

    def receive(self, count: int | None, deadline: float) -> bytes:
        """Some bytes. It waits for no more than `count` of them, or without one for a line."""
        with _as_os_errors():
            if self._by_lines != (count is None):  # or else each 0x0A in a block would end a read
                self._resource.read_termination, self._by_lines = "\n" if count is None else None, count is None
            self._resource.timeout = max(1, 1e3 * _remaining(deadline))
            return self._read(min(count, _CHUNK_BYTES) if count and self.stream else _CHUNK_BYTES)

    def _read(self, count: int) -> bytes:
        from pyvisa.constants import StatusCode

        resource = self._resource
        with resource.ignore_warning(StatusCode.success_max_count_read):
            data, status = resource.visalib.read(resource.session, count)
        self.unfinished = not self.stream and status == StatusCode.success_max_count_read
        return bytes(data)

    def close(self, *, lost: bool) -> None:
        if lost:  # pyvisa-py would wait for seconds to say goodbye to a VXI-11 peer that is gone
            with contextlib.suppress(AttributeError, OSError):
                _interface(self._resource).sock.shutdown(socket.SHUT_RDWR)
        # Only the resource: its manager is shared by the whole process.
        with contextlib.suppress(Exception):
            self._resource.close()
        self._resource.session = None  # or PyVISA tries a failed close again, in a finalizer


class SerialTransport(Transport):
    """It takes whatever has arrived, since VISA would wait for one line end and lose a reply with another.

    The port's timeout is set once, and deadlines are kept by polling. On Windows each setting
    configures the whole port again, which takes milliseconds and can spoil the bytes under way.
    """

    def __init__(self, resource: Any, baud_rate: int, timeout_s: float) -> None:
        super().__init__(resource, baud_rate / 20)
        resource.baud_rate, resource.timeout = baud_rate, max(1, 1e3 * timeout_s)
        self._bytes_per_write = max(1, int(self.bytes_per_s * timeout_s))

    def send(self, messages: Sequence[bytes], deadline: float) -> None:
        data = b"".join(messages)
        with _as_os_errors():
            for start in range(0, len(data), self._bytes_per_write):
                _remaining(deadline)
                self._resource.write_raw(data[start : start + self._bytes_per_write])

    def receive(self, count: int | None, deadline: float) -> bytes:
        with _as_os_errors():
            _remaining(deadline)
            while not (arrived := self._resource.bytes_in_buffer):
                time.sleep(min(_SERIAL_POLL_S, _remaining(deadline)))
            return self._read(min(arrived, _CHUNK_BYTES))


class SocketTransport(Transport):
    """The socket inside a pyvisa-py session, used directly.

    pyvisa-py leaves Nagle's algorithm on, moves 4 kB per call, spins on a closed peer, and lets a
    slow peer outlast the timeout.
    """

    def __init__(self, resource: Any, connection: socket.socket) -> None:
        super().__init__(resource, _SLOWEST_BUS_BYTES_PER_S)
        self._socket = connection
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, messages: Sequence[bytes], deadline: float) -> None:
        self._socket.settimeout(_remaining(deadline))
        self._socket.sendall(b"".join(messages))

    def receive(self, count: int | None, deadline: float) -> bytes:
        self._socket.settimeout(_remaining(deadline))
        if not (data := self._socket.recv(min(max(count or 0, _CHUNK_BYTES), 16 * _CHUNK_BYTES))):
            raise ConnectionResetError("the instrument closed the connection")
        return data


def open_transport(address: str, library: str, baud_rate: int, timeout_s: float) -> Transport:
    import pyvisa

    address = visa_address(address)
    try:
        manager = pyvisa.ResourceManager(library)
    except Exception as error:
        raise InputError(f"cannot load the VISA library {library!r}: {' '.join(str(error).split())}") from None
    if library.endswith("@py"):  # a vendor's library also knows aliases
        try:
            bus = pyvisa.rname.parse_resource_name(address).interface_type
        except ValueError:
            examples = "TCPIP::host::5025::SOCKET, nor a serial port such as COM3"
            raise InputError(f"{address!r} is not a VISA address such as {examples}") from None
        if bus == "USB" and importlib.util.find_spec("usb") is None:
            raise InputError(f'{address} needs PyUSB: pip install "milac-hw[usb]", or set visa_library')
    with _as_os_errors():
        resource: Any = manager.open_resource(address, open_timeout=max(1, round(1e3 * timeout_s)))
        resource.read_termination = "\n"
        if resource.resource_name.startswith("ASRL"):
            return SerialTransport(resource, baud_rate, timeout_s)
        connection = _interface(resource)
        if isinstance(connection, socket.socket) and resource.resource_name.endswith("SOCKET"):
            return SocketTransport(resource, connection)
        return Transport(resource, _SLOWEST_BUS_BYTES_PER_S)

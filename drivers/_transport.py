"""Bytes to and from one VISA resource, never past a deadline.

Every failure is an OSError, and a missed deadline is its subclass TimeoutError.
"""

import contextlib
import socket
import time
from collections.abc import Iterator, Sequence
from typing import Any

from milac_hw._errors import InputError

_CHUNK_BYTES = 1 << 16
_SLOWEST_BUS_BYTES_PER_S = 200e3


def _remaining(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return left


@contextlib.contextmanager
def _as_os_errors() -> Iterator[None]:
    import pyvisa

    try:
        yield
    except pyvisa.Error as error:
        if getattr(error, "error_code", None) == pyvisa.constants.StatusCode.error_timeout:
            raise TimeoutError from None
        raise OSError(str(error)) from None


class Transport:
    """Any message-based resource, through VISA's own reads and writes.

    A `stream` has no end-of-message signal, and keeps replies that nobody read.
    """

    def __init__(self, resource: Any, bytes_per_s: float) -> None:
        self._resource, self.bytes_per_s = resource, bytes_per_s
        self.stream = resource.resource_name.startswith("ASRL") or resource.resource_name.endswith("SOCKET")

    def send(self, messages: Sequence[bytes], deadline: float) -> None:
        with _as_os_errors():
            for data in [b"".join(messages)] if self.stream else messages:
                self._resource.timeout = max(1, 1e3 * _remaining(deadline))
                self._resource.write_raw(data)

    def receive(self, count: int | None, deadline: float) -> bytes:
        """Some bytes. It waits for no more than `count` of them, or without one for a line."""
        from pyvisa.constants import StatusCode

        resource = self._resource
        with _as_os_errors(), resource.ignore_warning(StatusCode.success_max_count_read):
            resource.timeout = max(1, 1e3 * _remaining(deadline))
            return bytes(resource.visalib.read(resource.session, min(count or _CHUNK_BYTES, _CHUNK_BYTES))[0])

    def close(self) -> None:
        # Only the resource: its manager is shared by the whole process.
        with contextlib.suppress(OSError), _as_os_errors():
            self._resource.close()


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

    try:
        manager = pyvisa.ResourceManager(library)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot load the VISA library {library!r}: {' '.join(str(error).split())}") from None
    if library.endswith("@py"):  # a vendor's library also knows aliases
        try:
            pyvisa.rname.parse_resource_name(address)
        except ValueError:
            raise InputError(f"{address!r} is not a VISA address such as TCPIP::host::5025::SOCKET") from None
    try:
        resource: Any = manager.open_resource(address, open_timeout=max(1, round(1e3 * timeout_s)))
        resource.read_termination = "\n"
        if resource.resource_name.startswith("ASRL"):
            resource.baud_rate = baud_rate
            return Transport(resource, baud_rate / 20)
    except Exception as error:  # pyvisa-py raises plain Exception for a host that it cannot reach
        raise OSError(" ".join(str(error).split())) from None
    session = getattr(manager.visalib, "sessions", {}).get(resource.session)
    connection = getattr(session, "interface", None)
    if isinstance(connection, socket.socket) and resource.resource_name.endswith("SOCKET"):
        return SocketTransport(resource, connection)
    return Transport(resource, _SLOWEST_BUS_BYTES_PER_S)

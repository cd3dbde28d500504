"""IEEE 488.2 lines and definite-length blocks. A reply that breaks the syntax raises ValueError."""

import contextlib
import math
import re
import time

from milac_hw._errors import InputError
from milac_hw._limits import MAX_BLOCK_BYTES, MAX_LINE_BYTES
from milac_hw.drivers._transport import Transport

_QUIET_S = 0.01
_TERMINATOR_WAIT_S = 0.05
_NUMBER = re.compile(r"\s*[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?\s*")


def with_block(command: str, data: bytes) -> bytes:
    if len(data) > MAX_BLOCK_BYTES:
        raise InputError(f"a block of {len(data)} bytes is over the limit of {MAX_BLOCK_BYTES >> 20} MiB")
    length = str(len(data))
    return f"{command}#{len(length)}{length}".encode("ascii") + data


def format_number(value: float) -> str:
    """The shortest text that reads back as the same double."""
    return repr(float(value)).removesuffix(".0")


def number(reply: str) -> float:
    if not _NUMBER.fullmatch(reply) or not math.isfinite(value := float(reply)):
        raise ValueError(f"{reply[:40]!r} is not a number")
    return value


def integer(reply: str) -> int:
    if (value := number(reply)) % 1:
        raise ValueError(f"{reply[:40]!r} is not a whole number")
    return int(value)


class Reader:
    """Splits what a transport delivers into replies."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self._buffer = bytearray()

    def _take(self, count: int, deadline: float) -> bytes:
        while len(self._buffer) < count:
            self._buffer += self.transport.receive(count - len(self._buffer), deadline)
        taken = bytes(self._buffer[:count])
        del self._buffer[:count]
        return taken

    def line(self, deadline: float) -> bytes:
        """The next line that is not empty. An empty one is the late terminator of a block."""
        searched = 0
        while True:
            if (end := self._buffer.find(b"\n", searched)) >= 0:
                if line := self._take(end + 1, deadline).strip():
                    return line
                searched = 0
            elif (searched := len(self._buffer)) > MAX_LINE_BYTES:
                raise ValueError(f"a line is over the limit of {MAX_LINE_BYTES >> 20} MiB")
            else:
                self._buffer += self.transport.receive(None, deadline)

    def block(self, deadline: float, silence_s: float) -> bytes:
        """Exactly the bytes that the header counts, whatever they are, with or without a terminator."""
        while (mark := self._take(1, deadline)) in b"\r\n":
            pass
        if mark != b"#" or (digits := self._take(1, deadline)) not in b"123456789":
            raise ValueError("the reply is not a block of definite length")
        if not (count := self._take(int(digits), deadline)).isdigit():
            raise ValueError(f"the block's length is {count!r}")
        if (missing := int(count)) > MAX_BLOCK_BYTES:
            raise ValueError(f"a block of {missing} bytes is over the limit of {MAX_BLOCK_BYTES >> 20} MiB")
        deadline += missing / self.transport.bytes_per_s
        parts = [self._take(min(missing, len(self._buffer)), deadline)]
        missing -= len(parts[0])
        while missing:
            data = self.transport.receive(missing, min(deadline, time.monotonic() + silence_s))
            parts.append(data[:missing])
            self._buffer += data[missing:]
            missing -= len(parts[-1])
        if not self._buffer and not self.transport.stream:
            # On a bus, an unread terminator would count as an interrupted query.
            with contextlib.suppress(TimeoutError):
                self._buffer += self.transport.receive(None, time.monotonic() + _TERMINATOR_WAIT_S)
        if self._buffer.strip(b"\r\n"):
            raise ValueError("the block is longer than its header says")
        return b"".join(parts)

    def discard(self, deadline: float) -> None:
        """Drop unread replies until the line is quiet. VISA's own clear() can loop without end."""
        self._buffer.clear()
        with contextlib.suppress(TimeoutError):
            while self.transport.stream:
                self.transport.receive(None, min(deadline, time.monotonic() + _QUIET_S))

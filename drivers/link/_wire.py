"""IEEE 488.2 lines and definite-length blocks. A reply that breaks the syntax raises ValueError."""

import collections
import contextlib
import math
import re
import time

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._limits import MAX_BLOCK_BYTES, MAX_LINE_BYTES
from milac_hw.drivers.link._transport import Transport

_QUIET_S = 0.01
_TERMINATOR_WAIT_S = 0.05
_NUMBER = re.compile(r"\s*[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?\s*")
_VOLTS = re.compile(rf"(?:[:A-Z][\w:]*+[ =])?({_NUMBER.pattern})(?:([MU]?)V(?:DC|OLTS?)?)?", re.IGNORECASE)
_PREFIXES = {"": 1.0, "M": 1e-3, "U": 1e-6}
_FLAGS = {"ON": True, "TRUE": True, "OFF": False, "FALSE": False}
_LINE_END = re.compile(rb"[\r\n]")
# SCPI sends 9.9E37 for infinity and 9.91E37 for not a number. The margins take in single precision.
_NO_VALUE = (9.8999e37, 9.9101e37)
OVERRUN = "the block is longer than its header says"


class NoValueError(ValueError):
    def __init__(self) -> None:
        super().__init__("it sent SCPI's marker for no value, 9.9E37 or 9.91E37")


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
    if _NO_VALUE[0] < abs(value) < _NO_VALUE[1]:
        raise NoValueError
    return value


def refuse_markers(values: Array) -> None:
    """For real numbers that came in a block."""
    if ((np.abs(values) > _NO_VALUE[0]) & (np.abs(values) < _NO_VALUE[1])).any():
        raise NoValueError


def voltage(reply: str) -> tuple[float, float]:
    """The volts in a reply such as "1.25", "1250 mV" or "VOLT 1.25V", and the worth of its last digit."""
    if (found := _VOLTS.fullmatch(reply)) is None:
        raise ValueError(f"{reply[:40]!r} is not a voltage")
    value, scale = number(found[1]), _PREFIXES[(found[2] or "").upper()]
    mantissa, _, exponent = found[1].strip().lower().partition("e")
    return value * scale, float(f"1e{int(exponent or 0) - len(mantissa.partition('.')[2])}") * scale


def flag(reply: str) -> bool:
    if (word := reply.upper()) in _FLAGS:
        return _FLAGS[word]
    if (value := integer(reply)) not in (0, 1):
        raise ValueError(f"{reply[:40]!r} is neither on nor off")
    return bool(value)


def integer(reply: str) -> int:
    if (value := number(reply)) % 1:
        raise ValueError(f"{reply[:40]!r} is not a whole number")
    return int(value)


class Reader:
    """Splits what a transport delivers into replies, without the `prompt` and the `echoes` that are due."""

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.prompt = b""
        self.echoes: collections.deque[bytes] = collections.deque()
        self._buffer = bytearray()

    def _skip_chatter(self, deadline: float) -> None:
        while self.prompt or self.echoes:
            self._buffer = self._buffer.lstrip()
            echo = self.echoes[0] if self.echoes else b""
            if echo and self._buffer.startswith(echo):
                del self._buffer[: len(self.echoes.popleft())]
            elif self.prompt and self._buffer.startswith(self.prompt):
                del self._buffer[: len(self.prompt)]
            elif echo.startswith(self._buffer) or self.prompt.startswith(self._buffer):
                self._buffer += self.transport.receive(1, deadline)
            else:
                return

    def _take(self, count: int, deadline: float) -> bytes:
        while len(self._buffer) < count:
            self._buffer += self.transport.receive(count - len(self._buffer), deadline)
        taken = bytes(self._buffer[:count])
        del self._buffer[:count]
        return taken

    def line(self, deadline: float) -> bytes:
        """The next line that is not empty. An empty one is the late terminator of a block."""
        self._skip_chatter(deadline)
        searched = 0
        while True:
            if end := _LINE_END.search(self._buffer, searched):
                if line := self._take(end.end(), deadline).strip():
                    return line
                searched = 0
            elif (searched := len(self._buffer)) > MAX_LINE_BYTES:
                raise ValueError(f"a line is over the limit of {MAX_LINE_BYTES >> 20} MiB")
            else:
                self._buffer += self.transport.receive(None, deadline)

    def block(self, deadline: float, silence_s: float) -> bytes:
        """Exactly the bytes that the header counts, whatever they are, with or without a terminator."""
        self._skip_chatter(deadline)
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
        if not self.transport.stream and self.transport.unfinished:
            # On a bus, an unread terminator would count as an interrupted query.
            with contextlib.suppress(TimeoutError):
                self._buffer += self.transport.receive(1, time.monotonic() + _TERMINATOR_WAIT_S)
        if not self.prompt.startswith(self._buffer.strip() if self.prompt else self._buffer.strip(b"\r\n")):
            raise ValueError(OVERRUN)
        return b"".join(parts)

    def discard(self, deadline: float) -> None:
        """Drop unread replies until the line is quiet. VISA's own clear() can loop without end."""
        self._buffer.clear()
        self.echoes.clear()
        with contextlib.suppress(TimeoutError):
            while self.transport.stream:
                self.transport.receive(None, min(deadline, time.monotonic() + _QUIET_S))

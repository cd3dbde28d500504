"""The one link under every driver."""

import functools
import logging
import re
import threading
import time
from collections.abc import Callable, Sequence
from typing import Self, TypeVar, overload

from milac_hw._errors import InputError, InstrumentError, StateError
from milac_hw._interrupts import Uninterrupted
from milac_hw.drivers._transport import SocketTransport, open_transport
from milac_hw.drivers._wire import Reader, integer, with_block

T = TypeVar("T")
Message = str | tuple[str, bytes]

_log = logging.getLogger("milac_hw.drivers")
_traffic = logging.getLogger("milac_hw.traffic")
# The wait before each attempt to reach an instrument that is down, in timeouts.
_PAUSES = (0, 0, 0.25, 0.5, 1)
_FIRST_CONTACTS = 3
_MOST_ERRORS = 64
_MOST_READS = 5
_GARBLED = "a garbled reply"
_ERROR_BITS = 0b111100  # of the event status register: query, device, execution and command errors
_IDENTITY = re.compile(rb"[A-Za-z]{2}[ -~]*|[A-Za-z][ -~]*,[ -~]*")


class RefusedError(InstrumentError):
    """The instrument itself reported an error."""


class _ReportedError(Exception):
    pass


def _encode(message: Message) -> bytes:
    text = message if isinstance(message, str) else message[0]
    if not (text.isascii() and text.isprintable()):
        raise InputError(f"a command must be one line of plain ASCII, not {text!r}")
    return (text.encode() if isinstance(message, str) else with_block(*message)) + b"\n"


def _brief(data: bytes) -> str:
    return repr(data[:120].rstrip(b"\n"))[2:-1] + (f"… ({len(data)} bytes)" if len(data) > 120 else "")


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no complete reply in time"
    return f"{_GARBLED}, {error}" if isinstance(error, ValueError) else str(getattr(error, "strerror", 0) or error)


class Link:
    """A connection to one SCPI instrument, safe to share between threads.

    Every exchange has a deadline. After a late, garbled or missing reply the link finds its place
    again, and repeats the exchange if it is `repeatable`. What it cannot mend raises
    InstrumentError, with the instrument and the command named. Ctrl-C waits for the exchange.

    `error_query` is an error queue's query, "*ESR?" for the event status register, or "*OPC?" for
    an instrument with neither. `identity` is the reply to *IDN?. `recoveries` counts the times
    that the link was lost, after which the instrument may have restarted.
    """

    def __init__(
        self,
        address: str,
        *,
        name: str = "instrument",
        timeout_s: float = 3.0,
        visa_library: str = "@py",
        baud_rate: int = 115_200,
        error_query: str = "SYST:ERR?",
    ) -> None:
        self.address, self.timeout_s, self.identity, self.recoveries = address, timeout_s, "", 0
        self.name = f"{name} at {address}"
        self._open = functools.partial(open_transport, address, visa_library, baud_rate, timeout_s)
        self._error_query, self._lock = _encode(error_query), threading.Lock()
        self._reader: Reader | None = None
        self._in_step = self._closed = False
        try:
            self._exchange("*IDN?", (), lambda _reader, _deadline: None, True, 0)
        except BaseException:
            self.close()
            raise

    def write(self, *messages: Message, repeatable: bool = True, extra_s: float = 0) -> None:
        """Send commands, and return once the instrument has accepted them all.

        A message is text, or (text, data) for text followed by a binary block. `extra_s` is how
        long the commands may take beyond the timeout.
        """
        if messages:
            first = messages[0] if isinstance(messages[0], str) else messages[0][0]
            command = first + (f" (and {len(messages) - 1} more)" if len(messages) > 1 else "")
            self._exchange(command, [*map(_encode, messages), self._error_query], self._accept, repeatable, extra_s)

    @overload
    def query(self, command: str, *, twice: bool = ..., repeatable: bool = ..., extra_s: float = ...) -> str: ...

    @overload
    def query(
        self,
        command: str,
        parse: Callable[[str], T],
        *,
        twice: bool = ...,
        repeatable: bool = ...,
        extra_s: float = ...,
    ) -> T: ...

    def query(
        self,
        command: str,
        parse: Callable[[str], object] = str,
        *,
        twice: bool = False,
        repeatable: bool = True,
        extra_s: float = 0,
    ) -> object:
        """One line, through `parse`, which raises ValueError if it is garbled.

        With `twice` the query is repeated until two replies in a row agree, which stands in for a checksum.
        """
        return self._ask(command, self._line, lambda line: parse(line.decode("ascii")), twice, repeatable, extra_s)

    def query_block(self, command: str, parse: Callable[[bytes], T], *, twice: bool = False) -> T:
        """One binary block, as `query` gives one line."""
        return self._ask(command, self._block, parse, twice, True, 0)

    def reconnect(self) -> None:
        """Drop the connection and make it again."""
        with self._lock:
            self._drop()
        self._exchange("*IDN?", (), lambda _reader, _deadline: None, True, 0)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._drop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _ask(
        self,
        command: str,
        read: Callable[[Reader, float], bytes],
        parse: Callable[[bytes], T],
        twice: bool,
        repeatable: bool,
        extra_s: float,
    ) -> T:
        def read_and_parse(reader: Reader, deadline: float) -> tuple[bytes, T]:
            reply = read(reader, deadline)
            return reply, parse(reply)

        previous = None
        for _ in range(_MOST_READS):
            reply, value = self._exchange(command, [_encode(command)], read_and_parse, repeatable, extra_s)
            if not twice or reply == previous:
                return value
            previous = reply
        raise InstrumentError(
            f"{self.name}: {command}: no two of {_MOST_READS} replies in a row agree; check the cable"
        )

    def _exchange(
        self, command: str, sent: Sequence[bytes], read: Callable[[Reader, float], T], repeatable: bool, extra_s: float
    ) -> T:
        refusals, cause = 0, ""
        with self._lock:
            if self._closed:
                raise StateError(f"the link to {self.name} is closed")
            for pause in _PAUSES if self.identity else (0,) * _FIRST_CONTACTS:
                if pause and self._reader is None:
                    time.sleep(pause * self.timeout_s)
                with Uninterrupted():
                    under_way = False
                    try:
                        reader = self._reader if self._in_step and self._reader else self._find_place(bool(cause))
                        deadline = time.monotonic() + self.timeout_s + extra_s
                        deadline += sum(map(len, sent)) / reader.transport.bytes_per_s
                        self._in_step, under_way = False, True
                        self._send(reader, sent, deadline)
                        result = read(reader, deadline)
                        self._in_step = True
                        return result
                    except InputError:
                        raise
                    except _ReportedError as error:
                        # One report may itself be garbled, or be left from the fault before it.
                        cause, refusals = f"refused with {error}", refusals + 1
                        if refusals > 1 or not repeatable:
                            raise RefusedError(f"{self.name}: {command}: {cause}") from None
                    except (OSError, ValueError) as error:
                        cause = _cause(error)
                        if isinstance(error, OSError) and not isinstance(error, TimeoutError):
                            self._drop()
                        if self.identity:
                            _log.warning("%s: %s: %s", self.name, command, cause)
                        if under_way and not repeatable:
                            raise InstrumentError(f"{self.name}: {command}: {cause}; not safe to repeat") from None
        suspects = "cable and firmware" if cause.startswith(_GARBLED) else "power, cable and address"
        raise InstrumentError(f"{self.name}: {command}: {cause}; check its {suspects}")

    def _drop(self) -> None:
        if self._reader is not None:
            self._reader.transport.close()
        self._reader, self._in_step = None, False

    def _send(self, reader: Reader, messages: Sequence[bytes], deadline: float) -> None:
        if _traffic.isEnabledFor(logging.DEBUG):
            for message in messages:
                _traffic.debug("%s > %s", self.name, _brief(message))
        reader.transport.send(messages, deadline)

    def _received(self, reply: bytes) -> bytes:
        if _traffic.isEnabledFor(logging.DEBUG):
            _traffic.debug("%s < %s", self.name, _brief(reply))
        return reply

    def _line(self, reader: Reader, deadline: float) -> bytes:
        """A surplus identity can only be a late reply to `_identify`."""
        while (line := self._received(reader.line(deadline))) == self.identity.encode():
            pass
        return line

    def _block(self, reader: Reader, deadline: float) -> bytes:
        return self._received(reader.block(deadline, self.timeout_s))

    def _next_error(self, reader: Reader, deadline: float) -> str | None:
        reply = self._line(reader, deadline).decode("ascii")
        code = integer(reply.partition(",")[0])
        if self._error_query == b"*ESR?\n":
            return f"event status {code}" if code & _ERROR_BITS else None
        return reply if code != (self._error_query == b"*OPC?\n") else None

    def _accept(self, reader: Reader, deadline: float) -> None:
        errors: list[str] = []
        while (error := self._next_error(reader, deadline)) and len(errors) < _MOST_ERRORS:
            errors.append(error)
            self._send(reader, [self._error_query], deadline)
        if errors:
            self._in_step = True
            raise _ReportedError("; ".join(list(dict.fromkeys(errors))[:3]))

    def _identify(self, reader: Reader, deadline: float) -> str:
        """Whatever comes before an identity that was seen before is stale."""
        reader.discard(deadline)
        previous = self.identity.encode()
        for _ in range(_MOST_READS):
            self._send(reader, [b"*IDN?\n"], deadline)
            while True:
                line = self._received(reader.line(deadline))
                if previous and line.endswith(previous):
                    return previous.decode()
                if _IDENTITY.fullmatch(line):
                    previous = line
                    break
        raise ValueError("its identity keeps changing")

    def _find_place(self, report: bool) -> Reader:
        """Get back in step, and empty the error queue. Its errors explain a silence, if `report`."""
        if self._reader is not None and isinstance(self._reader.transport, SocketTransport):
            self._drop()  # a late reply then goes to the old connection
        reader = self._reader = self._reader or Reader(self._open())
        deadline = time.monotonic() + self.timeout_s
        identity = self._identify(reader, deadline)
        if self.identity not in ("", identity):
            raise InstrumentError(f"{self.name} was {self.identity!r}, but now answers as {identity!r}")
        if not self.identity:
            # No error query yet: another instrument than the driver expects would not answer it.
            self._send(reader, [b"*CLS\n"], deadline)
            self.identity = identity
            return reader
        self.recoveries += 1
        self._send(reader, [self._error_query], deadline)
        try:
            self._accept(reader, deadline)
        except _ReportedError:
            if report:
                raise
        return reader

"""The one link under every driver."""

import contextlib
import functools
import logging
import re
import threading
import time
from collections.abc import Callable, Sequence
from typing import Self, TypeVar, overload

from milac_hw._errors import CaptureError, InputError, InstrumentError, StateError
from milac_hw._interrupts import Uninterrupted, give_way_to_rescue
from milac_hw.drivers.link._transport import SerialTransport, open_transport, port_advice
from milac_hw.drivers.link._wire import OVERRUN, NoValueError, Reader, integer, with_block

T = TypeVar("T")
Message = str | tuple[str, bytes]

_log = logging.getLogger("milac_hw.drivers")
_traffic = logging.getLogger("milac_hw.traffic")
# The wait before each attempt to reach an instrument that is down, in timeouts.
_PAUSES = (0, 0, 0.25, 0.5, 1)
# A silent instrument may want another line end. Those are tried last, and briefly.
_OTHER_LINE_ENDS, _OTHER_LINE_END_S = (b"\r\n", b"\r"), 1.0
_FIRST_CONTACTS = 3
# The first and the longest wait after a command, for an instrument that takes one at a time.
_GAPS_S = (0.005, 0.08)
_INPUT_OVERRUN = "-363"
_MOST_ERRORS = 64
_MOST_READS = 5
_QUOTED = 3
_GARBLED = "a garbled reply"
_ERROR_BITS = 0b111100  # of the event status register: query, device, execution and command errors
_NO_ERROR = re.compile(r',\s*"?No error', re.IGNORECASE)
_IDENTITY = re.compile(rb"[A-Za-z]{2}[ -~]*|[A-Za-z][ -~]*,[ -~]*")
_ASKS_IDENTITY = re.compile(r"ID(N|ENT\w*)?\?", re.IGNORECASE)
_PROMPT = re.compile(rb"[\w.:@()\[\]/~ -]{0,24}?(?:>+|[$#%](?= |$))")
# What a LibreVNA's program gives for a serial number while it has no device.
_NO_SERIAL = ",Not connected,"


class RefusedError(InstrumentError):
    """The instrument itself reported an error."""


class EarlierError(CaptureError):
    """An error was in the queue after a query, so that query's reply cannot be trusted."""


class _ReportedError(Exception):
    pass


def _encode(message: Message) -> bytes:
    text = message if isinstance(message, str) else message[0]
    if not (text.isascii() and text.isprintable()):
        raise InputError(f"a command must be one line of plain ASCII, not {text!r}")
    return text.encode() if isinstance(message, str) else with_block(*message)


def _brief(data: bytes) -> str:
    return repr(data[:120])[2:-1] + (f"… ({len(data)} bytes)" if len(data) > 120 else "")


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no complete reply in time"
    if isinstance(error, NoValueError):
        return str(error)
    return f"{_GARBLED}, {error}" if isinstance(error, ValueError) else str(getattr(error, "strerror", 0) or error)


def _no_reply(_reader: Reader, _deadline: float) -> None:
    pass


def _same_instrument(one: str, other: str) -> bool:
    return one == other or (_NO_SERIAL in one + other and one.split(",")[:2] == other.split(",")[:2])


class Link:
    """A connection to one SCPI instrument, safe to share between threads.

    Every exchange has a deadline. After a late, garbled or missing reply the link finds its place again, and repeats
    the exchange if that is safe. Any other fault raises InstrumentError, with the instrument and the command named.
    Ctrl-C waits for the exchange. The link learns an instrument's line ends, echo and prompt, and sends one command at
    a time if it must.

    A serial port is configured only once, because on Windows each change takes milliseconds and can corrupt data.

    Args:
        address: A VISA address, or a serial port such as COM3.
        name: What messages call the instrument.
        timeout_s: How long a reply may take, in s.
        visa_library: "@py" for pyvisa-py, or "@ivi" or a path for a vendor's library.
        baud_rate: The speed of a serial port, in bit/s.
        error_query: An error queue's query, "*ESR?" for the event status register, or "*OPC?" for an instrument with
            neither.

    Attributes:
        identity: The reply to *IDN?.
        recoveries: How often the link was lost, after which the instrument may have restarted.
        replies: How many replies have come.
    """

    _identity_query = b"*IDN?"
    _line_end = b"\n"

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
        self.name, self.replies = f"{name} at {address}", 0
        self._open = functools.partial(open_transport, address, visa_library, baud_rate, timeout_s)
        self._error_query, self._lock = _encode(error_query), threading.Lock()
        self._reader: Reader | None = None
        self._in_step = self._closed = self._echo = self._silent = False
        self._prompt, self._gap_s = b"", 0.0
        self._unchecked: dict[str, None] = {}  # the latest queries since the error queue was read
        self._earlier = ""  # an error that one of them left, until `check_errors` raises it
        try:
            self._first_contact()
        except BaseException:
            self.close()
            raise

    def write(self, *messages: Message, repeatable: bool = True, extra_s: float = 0) -> None:
        """Send commands, and return once the instrument has accepted them all.

        An error that an earlier query left is logged, and kept for `check_errors`.

        Args:
            messages: Each is text, or (text, data) for text followed by a binary block.
            repeatable: Whether they may be sent again after a fault. A trigger may not.
            extra_s: How long they may take beyond the timeout, in s.
        """
        if messages:
            first = messages[0] if isinstance(messages[0], str) else messages[0][0]
            command = first + (f" (and {len(messages) - 1} more)" if len(messages) > 1 else "")
            sent = [*map(_encode, messages), self._error_query]
            self._exchange(command, sent, self._accept, repeatable, extra_s, check_first=True)

    def check_errors(self) -> None:
        """Raise CaptureError if a query since the last check was answered, but left an error."""
        if self._unchecked:
            self._exchange(self._error_query.decode(), (), _no_reply, True, 0, check_first=True)
        earlier, self._earlier = self._earlier, ""
        if earlier:
            raise EarlierError(f"{self.name}: {earlier}")

    def try_error_query(self) -> None:
        """Raise InstrumentError if the error query gets no answer. Every `write` ends in that query."""
        with contextlib.suppress(RefusedError):
            self._exchange(self._error_query.decode(), [self._error_query], self._accept, True, 0, check_first=True)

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
        """Send a query, and return its reply of one line.

        Args:
            command: The query.
            parse: Turns the line into the result, and raises ValueError if it is garbled.
            twice: Whether to ask until two replies in a row agree, which stands in for a checksum.
            repeatable, extra_s: As for `write`.
        """
        read = self._any_line if _ASKS_IDENTITY.search(command) else self._line
        return self._ask(command, read, lambda line: parse(line.decode("ascii")), twice, repeatable, extra_s)

    def query_block(self, command: str, parse: Callable[[bytes], T], *, twice: bool = False) -> T:
        """Send a query, and return its reply of one binary block.

        Args:
            command, twice: As for `query`.
            parse: Turns the block's bytes into the result, and raises ValueError if they are garbled.
        """
        return self._ask(command, self._block, parse, twice, True, 0)

    def reconnect(self) -> None:
        """Drop the connection and make it again."""
        with self._lock:
            self._drop()
        self._contact()

    def close(self) -> None:
        """Drop the connection for good. Any later exchange raises StateError."""
        with self._lock:
            self._closed = True
            self._drop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _contact(self, attempts: int = _FIRST_CONTACTS) -> None:
        self._exchange(self._identity_query.decode(), (), _no_reply, True, 0, attempts)

    def _first_contact(self) -> None:
        try:
            self._contact()
        except InstrumentError:
            timeout_s, self.timeout_s = self.timeout_s, min(self.timeout_s, _OTHER_LINE_END_S)
            for line_end in _OTHER_LINE_ENDS:
                if self._silent and not self.identity:
                    self._line_end = line_end
                    with contextlib.suppress(InstrumentError):
                        self._contact(1)
            self.timeout_s = timeout_s
            if not self.identity:
                raise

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
            if self._error_query != b"*OPC?":
                self._unchecked = dict.fromkeys([*self._unchecked, command][-_QUOTED:])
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
        self,
        command: str,
        sent: Sequence[bytes],
        read: Callable[[Reader, float], T],
        repeatable: bool,
        extra_s: float,
        first_contacts: int = _FIRST_CONTACTS,
        *,
        check_first: bool = False,
    ) -> T:
        """`check_first` keeps the errors of earlier queries apart, since repeating this exchange cannot mend those."""
        give_way_to_rescue()
        refusals = misses = 0
        cause = suspects = refusal = earlier = ""
        with self._lock:
            if self._closed:
                raise StateError(f"the link to {self.name} is closed")
            gap_s = self._gap_s
            for pause in _PAUSES if self.identity else (0,) * first_contacts:
                if pause and self._reader is None:
                    time.sleep(pause * self.timeout_s)
                if misses > 1 and len(sent) > 1:  # one miss is a fault, and two are a habit
                    gap_s = min(max(4 * gap_s, _GAPS_S[0]), _GAPS_S[1])
                with Uninterrupted():
                    under_way = False
                    try:
                        reader = self._reader if self._in_step and self._reader else self._find_place(bool(cause))
                        self._in_step = False
                        if check_first and self._unchecked and (earlier := self._earlier_errors(reader)):
                            self._earlier = earlier
                            _log.warning("%s: %s", self.name, earlier)
                        under_way = True
                        result = self._converse(reader, sent, read, gap_s, extra_s)
                        if gap_s and not self._gap_s:
                            _log.warning("%s: sending one command at a time from now on", self.name)
                        self._in_step, self._gap_s = True, gap_s
                        if refusal:
                            _log.warning("%s: %s: accepted when repeated, after %s", self.name, command, refusal)
                        return result
                    except InputError:
                        raise
                    except _ReportedError as error:
                        # One report may itself be garbled, or be left from the fault before it.
                        refusal = str(error)
                        cause, overrun = f"refused with {refusal}", refusal.startswith(_INPUT_OVERRUN)
                        refusals, misses = refusals + (not overrun), misses + 2 * overrun
                        if refusals > 1 or not repeatable:
                            causes = f"{cause}; before that, {earlier}" if earlier else cause
                            raise RefusedError(f"{self.name}: {command}: {causes}") from None
                    except (OSError, ValueError) as error:
                        cause, suspects, misses = _cause(error), self._suspects(error), misses + under_way
                        self._silent = isinstance(error, TimeoutError)
                        if isinstance(error, OSError) and not self._silent:
                            self._drop()
                        if self.identity:
                            _log.warning("%s: %s: %s", self.name, command, cause)
                        if under_way and not repeatable:
                            raise InstrumentError(f"{self.name}: {command}: {cause}; not safe to repeat") from None
        raise InstrumentError(f"{self.name}: {command}: {cause}; check its {suspects or 'firmware'}")

    def _suspects(self, error: Exception) -> str:
        if isinstance(error, NoValueError):
            return "ranges and inputs"
        suspects = "cable and firmware" if isinstance(error, ValueError) else "power, cable and address"
        if not self.identity and (advice := port_advice(self.address)):
            suspects += f", and baud_rate{advice}"
        if not self.identity and "::127.0.0.1::" in self.address:
            suspects += ". If it is part of a virtual lab, start milac emulate again"
        habits = " and ".join(name for name, seen in (("echo", self._echo), ("prompt", self._prompt)) if seen)
        return f"{suspects}, and turn its {habits} off" if habits else suspects

    def _converse(
        self, reader: Reader, sent: Sequence[bytes], read: Callable[[Reader, float], T], gap_s: float, extra_s: float
    ) -> T:
        """With a gap, each command of a write travels alone, and is accepted before the next."""

        def one_round(messages: Sequence[bytes]) -> T:
            deadline = time.monotonic() + self.timeout_s + extra_s + gap_s
            deadline += sum(map(len, messages)) / reader.transport.bytes_per_s
            if gap_s and len(messages) > 1:
                self._send(reader, messages[:1], deadline)
                time.sleep(gap_s)
                messages = messages[1:]
            self._send(reader, messages, deadline)
            return read(reader, deadline)

        for message in sent[:-2] if gap_s else ():
            one_round([message, sent[-1]])
        return one_round(sent[-2:] if gap_s else sent)

    def _drop(self) -> None:
        if self._reader is not None:
            self._reader.transport.close(lost=not self._in_step)
        self._reader, self._in_step = None, False

    def _send(self, reader: Reader, messages: Sequence[bytes], deadline: float) -> None:
        if _traffic.isEnabledFor(logging.DEBUG):
            for message in messages:
                _traffic.debug("%s > %s", self.name, _brief(message))
        if self._echo:
            reader.echoes.extend(message.strip() for message in messages)
        reader.transport.send([message + self._line_end for message in messages], deadline)

    def _received(self, reply: bytes) -> bytes:
        self.replies += 1
        if _traffic.isEnabledFor(logging.DEBUG):
            _traffic.debug("%s < %s", self.name, _brief(reply))
        return reply

    def _any_line(self, reader: Reader, deadline: float) -> bytes:
        return self._received(reader.line(deadline))

    def _line(self, reader: Reader, deadline: float) -> bytes:
        """A surplus identity can only be a late reply to `_identify`."""
        while (line := self._any_line(reader, deadline)) == self.identity.encode():
            pass
        return line

    def _block(self, reader: Reader, deadline: float) -> bytes:
        data = self._received(reader.block(deadline, self.timeout_s))
        if reader.transport.stream:
            # Surplus bytes may still be on their way. Only the next reply shows where this one ended.
            deadline = time.monotonic() + self.timeout_s
            self._send(reader, [self._identity_query], deadline)
            if not _same_instrument(self._any_line(reader, deadline).decode("latin-1"), self.identity):
                raise ValueError(OVERRUN)
        return data

    def _next_error(self, reader: Reader, deadline: float) -> str | None:
        reply = self._line(reader, deadline).decode("ascii")
        code = integer(reply.partition(",")[0])
        if self._error_query == b"*ESR?":
            return f"event status {code}" if code & _ERROR_BITS else None
        if code and self._error_query != b"*OPC?" and _NO_ERROR.search(reply):
            raise ValueError(f"{reply!r} contradicts itself")
        return reply if code != (self._error_query == b"*OPC?") else None

    def _accept(self, reader: Reader, deadline: float) -> None:
        errors: list[str] = []
        while (error := self._next_error(reader, deadline)) and len(errors) < _MOST_ERRORS:
            errors.append(error)
            self._send(reader, [self._error_query], deadline)
        self._unchecked = {}
        if errors:
            self._in_step = True
            raise _ReportedError("; ".join(list(dict.fromkeys(errors))[:_QUOTED]))

    def _earlier_errors(self, reader: Reader) -> str:
        queries = ", ".join(self._unchecked)
        try:
            self._clear_errors(reader, time.monotonic() + self.timeout_s, first=False)
        except _ReportedError as error:
            self._in_step = False  # the exchange itself is still to come
            return f"its error queue held {error} after {queries}"
        return ""

    def _identify(self, reader: Reader, deadline: float) -> str:
        """Whatever comes before an identity that was seen before is stale, or an echo, or a prompt."""
        reader.discard(deadline)
        previous = self.identity.encode()
        if not previous and self._line_end != type(self)._line_end:
            self._send(reader, [b""], deadline)  # ends what the tries with other line ends left
        for _ in range(_MOST_READS):
            self._send(reader, [self._identity_query], deadline)
            echo, prompt = False, b""
            while True:
                line = self._any_line(reader, deadline)
                while not self.identity and (found := _PROMPT.match(line)):
                    prompt, line = found[0].strip(), line[found.end() :].lstrip()
                if previous and line.endswith(previous):
                    if not self.identity:
                        self._echo, self._prompt = echo, prompt
                    return previous.decode()
                if line.endswith(self._identity_query):
                    echo = True
                elif _IDENTITY.fullmatch(line):
                    previous = line
                    break
        raise ValueError("its identity keeps changing")

    def _find_place(self, report: bool) -> Reader:
        """Get back in step, and empty the error queue. Its errors explain a silence, if `report`."""
        if self._reader is not None and not isinstance(self._reader.transport, SerialTransport):
            self._drop()  # a late reply then goes to the old connection
        reader = self._reader = self._reader or Reader(self._open())
        reader.prompt, deadline = self._prompt, time.monotonic() + self.timeout_s
        identity, known = self._identify(reader, deadline), self.identity
        if known and not _same_instrument(known, identity):
            raise InstrumentError(
                f"{self.name} was {known!r}, but now answers as {identity!r}; check that no other instrument took "
                "its address"
            )
        if not known or _NO_SERIAL in known:
            self.identity, reader.prompt = identity, self._prompt
        self.recoveries += bool(known)
        try:
            self._clear_errors(reader, deadline, first=not known)
        except _ReportedError as error:
            if report:
                raise
            _log.warning("%s: its error queue held %s when the link was made again", self.name, error)
        return reader

    def _clear_errors(self, reader: Reader, deadline: float, *, first: bool) -> None:
        if first:
            # No error query yet: another instrument than the driver expects would not answer it.
            self._send(reader, [b"*CLS"], deadline)
        else:
            self._send(reader, [self._error_query], deadline)
            self._accept(reader, deadline)

"""What every emulated instrument has: commands, settings and an error queue."""

import collections
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import MilacError
from milac_hw.simulator._lab._scpi import Argument, Framer, ScpiError, compile_header, parse, short_form

T = TypeVar("T")
Reply = str | bytes | None

_QUEUE_LENGTH = 20
_NUMBER = re.compile(r"([+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:E[+-]?[0-9]++)?) *([A-Z]*)")
_UNITS = {"": 1, "HZ": 1, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9, "V": 1, "MV": 1e-3, "S": 1, "MS": 1e-3, "US": 1e-6}


def text(argument: Argument) -> str:
    if isinstance(argument, bytes):
        raise ScpiError(-104)
    return argument


def block(argument: Argument, dtype: Any = np.uint8) -> Array:
    if not isinstance(argument, bytes):
        raise ScpiError(-104)
    if len(argument) % np.dtype(dtype).itemsize:
        raise ScpiError(-161)
    return np.frombuffer(argument, dtype)


def real(low: float = -math.inf, high: float = math.inf) -> Callable[[Argument], float]:
    def read(argument: Argument) -> float:
        word = text(argument).upper()
        if word in ("MIN", "MINIMUM", "MAX", "MAXIMUM"):
            value = low if word.startswith("MIN") else high
        elif (found := _NUMBER.fullmatch(word)) and found[2] in _UNITS:
            value = float(found[1]) * _UNITS[found[2]]
        else:
            raise ScpiError(-104)
        if not low <= value <= high or math.isinf(value):
            raise ScpiError(-222)
        return value

    return read


def whole(low: float, high: float) -> Callable[[Argument], int]:
    return lambda argument: round(real(low, high)(argument))


def choice(*keywords: str) -> Callable[[Argument], str]:
    """Takes the short or the long form, and gives the short one."""
    forms = {form: short_form(keyword) for keyword in keywords for form in (keyword.upper(), short_form(keyword))}

    def read(argument: Argument) -> str:
        if (word := text(argument).upper()) not in forms:
            raise ScpiError(-224)
        return forms[word]

    return read


def boolean(argument: Argument) -> bool:
    return choice("ON", "OFF", "1", "0", "TRUE", "FALSE")(argument) in ("ON", "1", "TRUE")


def samples(arguments: Sequence[Argument], dtype: str, limit: float) -> Array:
    """One binary block, or a list of numbers, none beyond ±limit."""
    if len(arguments) == 1 and isinstance(arguments[0], bytes):
        with np.errstate(invalid="ignore"):
            values = block(arguments[0], dtype).astype(float)
    else:
        values = np.array([real()(argument) for argument in arguments])
    if not len(values) or not (np.abs(values) <= limit).all():
        raise ScpiError(-222)
    return values


class Setting(Generic[T]):
    """A value for each numeric suffix. Until it is set or reset, it has its awkward starting value."""

    def __init__(self, preset: T, start: T | None) -> None:
        self._preset, self._default = preset, preset if start is None else start
        self._values: dict[int, T] = {}

    def __getitem__(self, suffix: int) -> T:
        return self._values.get(suffix, self._default)

    def __setitem__(self, suffix: int, value: T) -> None:
        self._values[suffix] = value

    @property
    def value(self) -> T:
        return self[1]

    def reset(self) -> None:
        self._values, self._default = {}, self._preset


class Device:
    """A bad command queues an error and sends nothing.

    One that cannot be understood ends its message. After one that cannot be carried out, the rest still is.
    """

    restarts: ClassVar[bool] = False
    busy_s = 0.0  # how long its last message keeps it from answering
    reply_separator: ClassVar[bytes] = b";"
    terminator: ClassVar[bytes] = b"\n"
    framer: ClassVar[type[Framer]] = Framer

    def __init__(self, identity: str, suffixes: int = 1, *, error_queue: bool = True) -> None:
        self.suffixes = suffixes
        self._commands: list[tuple[re.Pattern[str], Callable[..., Reply], tuple[Any, ...], bool]] = []
        self._found: dict[str, tuple[Callable[..., Reply], tuple[Any, ...], bool, list[int]]] = {}
        self._settings: list[Setting[Any]] = []
        self._errors: collections.deque[str] = collections.deque()
        self._status = 0
        self.report(ScpiError(-113))  # as the last user left it
        self.on("*IDN?", lambda: identity)
        self.on("*OPC?", lambda: "1")
        self.on("*WAI", lambda: None)
        self.on("*CLS", self.clear_status)
        self.on("*RST", self.reset)
        self.on("*ESR?", self._read_status)
        if error_queue:
            self.on(":SYSTem:ERRor[:NEXT]?", lambda: self._errors.popleft() if self._errors else '+0,"No error"')
            self.on(":SYSTem:ERRor:COUNt?", lambda: str(len(self._errors)))

    def on(
        self, pattern: str, handler: Callable[..., Reply], *readers: Callable[[Any], Any], rest: bool = False
    ) -> None:
        """`handler` gets the suffixes, an argument through each reader, and with `rest` a list of the others."""
        self._commands.insert(0, (compile_header(pattern), handler, readers, rest))

    def setting(self, pattern: str, read: Callable[[Argument], T], preset: T, start: T | None = None) -> Setting[T]:
        setting = Setting(preset, start)
        self._settings.append(setting)
        self.on(pattern, lambda *given: setting.__setitem__(given[0] if len(given) > 1 else 1, given[-1]), read)
        self.on(pattern + "?", lambda suffix=1: self.show(setting[suffix]))
        return setting

    def show(self, value: object) -> str:
        return f"{value:+.16E}" if isinstance(value, float) else str(int(value) if isinstance(value, bool) else value)

    def reset(self) -> None:
        for setting in self._settings:
            setting.reset()

    def restart(self) -> None:
        self.reset()
        self.clear_status()

    def connected(self) -> None:
        """A client has connected."""

    def clear_status(self) -> None:
        self._errors.clear()
        self._status = 0

    def _read_status(self) -> str:
        status, self._status = self._status, 0
        return str(status)

    def all_errors(self) -> str:
        errors = ",".join(self._errors) or '0,"No error"'
        self._errors.clear()
        return errors

    def report(self, error: ScpiError) -> None:
        self._status |= 16 if error.in_execution else 32
        if len(self._errors) >= _QUEUE_LENGTH:
            self._errors[-1] = str(ScpiError(-350))
        else:
            self._errors.append(str(error))

    def _lookup(self, header: str) -> tuple[Callable[..., Reply], tuple[Any, ...], bool, list[int]]:
        if header not in self._found:
            for pattern, handler, readers, rest in self._commands:
                if found := pattern.fullmatch(header):
                    suffixes = [int(digits or 1) for digits in found.groups()]
                    if 0 in suffixes or any(suffix > self.suffixes for suffix in suffixes[:1]):
                        raise ScpiError(-114)
                    self._found[header] = handler, readers, rest, suffixes
                    break
            else:
                raise ScpiError(-113)
        return self._found[header]

    def respond(self, header: str, reply: bytes) -> bytes:
        return reply

    def _carry_out(self, header: str, arguments: list[Argument]) -> Reply:
        handler, readers, rest, suffixes = self._lookup(header)
        if len(arguments) < len(readers) or (len(arguments) > len(readers) and not rest):
            raise ScpiError(-109 if len(arguments) < len(readers) else -108)
        try:
            values = [read(argument) for read, argument in zip(readers, arguments, strict=False)]
            return handler(*suffixes, *values, *([arguments[len(readers) :]] if rest else []))
        except ScpiError as error:
            if not error.in_execution:
                raise
            self.report(error)
        except MilacError as error:
            self.report(ScpiError(-221, re.sub(r'[^ -~]|"', "?", str(error))))
        return None

    def execute(self, message: bytes) -> bytes | None:
        """The reply, without its terminator."""
        replies = []
        try:
            for header, arguments in parse(message):
                if (reply := self._carry_out(header, arguments)) is not None:
                    replies.append(self.respond(header, reply.encode("latin-1") if isinstance(reply, str) else reply))
        except ScpiError as error:
            self.report(error)
        return self.reply_separator.join(replies) if replies else None

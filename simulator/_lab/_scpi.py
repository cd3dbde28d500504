"""SCPI as an instrument reads it: messages from a byte stream, and commands from a message."""

import re
from collections.abc import Iterator

from milac_hw._limits import MAX_BLOCK_BYTES, MAX_LINE_BYTES

Argument = str | bytes

_FRAMING = re.compile(rb"""\n|"[^"\n]*+"?|'[^'\n]*+'?|#(?:([1-9])|\Z)""")
_HEADER = re.compile(rb"\s*+(\*[A-Za-z]++\??|:?[A-Za-z]\w*+(?::[A-Za-z]\w*+)*+\??)(?=[\s;]|\Z)\s*+")
_ARGUMENT = re.compile(rb"""\s*+(?:#([1-9])|"((?:[^"]|"")*+)"|'((?:[^']|'')*+)'|(\([^)]*+\)|[^,;"'#(]++))""")
_SEPARATOR = re.compile(rb"\s*+([,;]|\Z)")
_MESSAGES = {
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -161: "Invalid block data",
    -211: "Trigger ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -350: "Queue overflow",
}


class ScpiError(Exception):
    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(f'{code:+d},"{_MESSAGES[code]}{"; " if detail else ""}{detail}"')
        self.code, self.in_execution = code, code <= -200


def as_block(data: bytes) -> bytes:
    return b"#%d%d%b" % (len(str(len(data))), len(data), data)


class Framer:
    """Cuts a stream at each line feed that is not inside a binary block."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._buffer, self._scanned, self._in_blocks = bytearray(), 0, 0

    def feed(self, data: bytes) -> Iterator[bytes]:
        """The messages that `data` completes. One over the limits raises ScpiError before it is held."""
        self._buffer += data
        while self._scanned < len(self._buffer):
            buffer = self._buffer
            if (token := _FRAMING.search(buffer, self._scanned)) is None:
                self._scanned = len(buffer)
            elif token[0] == b"\n":
                message = bytes(buffer[: token.start()])
                del buffer[: token.end()]
                self._scanned = self._in_blocks = 0
                yield message
            elif (end := token.end() + int(token[1] or 0)) >= len(buffer):
                self._scanned = token.start()  # a string or a block's header may go on
                break
            elif token[1] and (digits := buffer[token.end() : end]).isdigit():
                self._scanned, self._in_blocks = end + int(digits), self._in_blocks + int(digits)
                if self._in_blocks > MAX_BLOCK_BYTES:
                    raise ScpiError(-223)
            else:
                self._scanned = token.end()
        if len(self._buffer) - self._in_blocks > MAX_LINE_BYTES:
            raise ScpiError(-223)


def _argument(message: bytes, position: int) -> tuple[Argument, int]:
    if (found := _ARGUMENT.match(message, position)) is None:
        raise ScpiError(-102)
    if found[1] is None:
        text = found[found.lastindex or 0].decode("latin-1")
        quote = {2: '"', 3: "'"}.get(found.lastindex or 0)
        return text.replace(2 * quote, quote) if quote else text.strip(), found.end()
    start = found.end() + int(found[1])
    if not (digits := message[found.end() : start]).isdigit() or start + int(digits) > len(message):
        raise ScpiError(-161)
    return message[start : start + int(digits)], start + int(digits)


def parse(message: bytes) -> Iterator[tuple[str, list[Argument]]]:
    """Each command's whole header in capitals, and its arguments.

    After a semicolon, a header without a leading colon continues the path of the one before.
    """
    position, path = 0, ":"
    while _SEPARATOR.match(message, position) is None or message[position:].strip():
        if (found := _HEADER.match(message, position)) is None:
            raise ScpiError(-102)
        header, position = found[1].decode().upper(), found.end()
        if not header.startswith("*"):
            header = header if header.startswith(":") else path + header
            path = header[: header.rindex(":") + 1]
        arguments: list[Argument] = []
        separator = _SEPARATOR.match(message, position)
        while separator is None or (separator[1] == b"," and arguments):
            argument, position = _argument(message, position if separator is None else separator.end())
            arguments.append(argument)
            if (separator := _SEPARATOR.match(message, position)) is None:
                raise ScpiError(-102)
        if separator[1] == b",":
            raise ScpiError(-102)
        position = separator.end()
        yield header, arguments


def short_form(keyword: str) -> str:
    return re.sub("[a-z]", "", keyword)


def compile_header(pattern: str) -> re.Pattern[str]:
    """From a manual's "[:SOURce#]:VOLTage?", where # is a numeric suffix, to what `parse` may give."""

    def translate(token: re.Match[str]) -> str:
        if token[1]:
            return f"(?:{token[1].upper()}|{short_form(token[1])})"
        return {"[": "(?:", "]": ")?", "#": r"(\d{0,9})"}.get(token[0], re.escape(token[0]))

    return re.compile(re.sub(r"(\w+)|.", translate, pattern))

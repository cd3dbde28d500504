"""The board commands, version 2, and their error queue."""

from binascii import hexlify

import config
import machine
from board import CommandError

_QUEUE_LENGTH = 16
_TEXTS = {
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -161: "Invalid block data",
    -221: "Settings conflict",
    -222: "Data out of range",
    -230: "Data corrupt or stale",
    -240: "Hardware error",
    -350: "Queue overflow",
}
_SHORT_FORMS = {
    "SYSTEM": "SYST",
    "ERROR": "ERR",
    "GEOMETRY": "GEOM",
    "PATCH": "PATC",
    "SELECT": "SEL",
    "ACTIVE": "ACT",
    "SETTLE": "SETT",
    "WATCHDOG": "WATC",
    "ROUTE": "ROUT",
    "COUNT": "COUN",
}


def _number(low, high, whole=True):
    def read(argument):
        if not isinstance(argument, str):
            raise CommandError(-104)
        try:
            # A Pico's floats have 24 bits, too few for a checksum.
            value = int(argument) if argument.lstrip("+-").isdigit() else float(argument)
        except ValueError:
            raise CommandError(-104) from None
        if not low <= value <= high:
            raise CommandError(-222)
        if whole and value != int(value):
            raise CommandError(-104)
        return int(value) if whole else value

    return read


def _block(argument):
    if isinstance(argument, str):
        raise CommandError(-104)
    return argument


def _joined(*values):
    return ",".join(str(value) for value in values)


class Commands:
    def __init__(self, board, switch):
        self._board, self._errors = board, []
        slot, crc, port = _number(0, config.SLOTS - 1), _number(0, 0xFFFFFFFF), _number(1, switch.ports)
        geometry = _joined(config.INPUTS, config.OUTPUTS, config.CELLS, config.MAX_CODE, config.ORDER, config.SLOTS)
        self._table = {
            "*IDN?": (lambda: _joined("milac-hw", "Pico board", hexlify(machine.unique_id()).decode(), 2),),
            "*CLS": (self._errors.clear,),
            "*OPC?": (lambda: "1",),
            "*RST": (board.reset,),
            "SYST:ERR?": (lambda: self._errors.pop(0) if self._errors else '0,"No error"',),
            "BOARD:GEOM?": (lambda: geometry,),
            "BOARD:BIAS?": (lambda: _joined(*config.BIAS_V),),
            "BOARD:DATA?": (board.read_back,),
            "BOARD:SETT": (lambda seconds: setattr(board, "settling_s", seconds), _number(0, 60, False)),
            "BOARD:SETT?": (lambda: str(board.settling_s),),
            "BOARD:SAFE": (board.safe,),
            "BOARD:WATC": (self._set_watchdog, _number(0, 3600, False)),
            "BOARD:WATC?": (lambda: str(board.watchdog_ms / 1000),),
            "BOARD:FEED": (board.feed,),
            "SLOT:DATA": (lambda *given: board.store(*given, patch=False), slot, crc, _block),
            "SLOT:PATC": (lambda *given: board.store(*given, patch=True), slot, crc, _block),
            "SLOT:SEL": (board.select, slot, crc),
            "SLOT:ACT?": (lambda: str(board.active_slot()),),
            "ROUT:COUN?": (lambda: str(switch.ports),),
            "ROUT:PATH": (switch.connect, port, port),
            "ROUT:PATH?": (lambda: _joined(*switch.path),),
        }

    def _set_watchdog(self, seconds):
        self._board.watchdog_ms = max(1, round(1000 * seconds)) if seconds else 0

    def _report(self, code, detail=""):
        if len(self._errors) == _QUEUE_LENGTH:
            self._errors.pop()
            code, detail = -350, ""
        self._errors.append('{},"{}{}"'.format(code, _TEXTS[code], detail and "; " + detail))

    def _run(self, text, block):
        header, *rest = text.upper().split(None, 1)
        words = header.lstrip(":").rstrip("?").split(":")
        entry = self._table.get(":".join(_SHORT_FORMS.get(word, word) for word in words) + "?" * (header[-1] == "?"))
        if entry is None:
            raise CommandError(-113)
        arguments = [word.strip() for word in rest[0].split(",")] if rest else []
        if block is not None:
            if arguments and arguments.pop():
                raise CommandError(-102)
            arguments.append(block)
        if len(arguments) != len(entry) - 1:
            raise CommandError(-108 if len(arguments) >= len(entry) else -109)
        return entry[0](*[entry[1 + place](argument) for place, argument in enumerate(arguments)])

    def obey(self, text, block, error):
        """The reply, or None."""
        board, reply = self._board, None
        try:
            if error or (block is not None and not text):
                raise CommandError(error or -102)
            reply = self._run(text, block) if text else None
        except CommandError as refusal:
            self._report(*refusal.args)
        if board.unreported:
            self._report(*board.unreported)
            board.unreported = None
        board.feed()
        return reply

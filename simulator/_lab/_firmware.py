"""The commands of docs/firmware.md in Python: a board, a source, a receiver and a channel emulator."""

import functools
import struct
import time
import zlib
from collections.abc import Callable

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InputError
from milac_hw._limits import MAX_SYMBOLS
from milac_hw.circuits._values import Configuration
from milac_hw.devices._correction import STANDARDS
from milac_hw.simulator._lab._device import Device, Setting, block, choice, real, whole
from milac_hw.simulator._lab._faults import Faults
from milac_hw.simulator._lab._rig import BiasLines, Rig
from milac_hw.simulator._lab._scpi import ScpiError, as_block

_SLOTS = 1024
_UNITS = {"code": 1, "real": 1, "imaginary": 1j}
_crc = whole(0, 2**32 - 1)


def _with_checksum(data: bytes) -> bytes:
    return as_block(data + struct.pack("<I", zlib.crc32(data)))


class _Contents:
    """A slot: the cells that are not zero, in ascending order."""

    def __init__(self, records: Array, lines: BiasLines) -> None:
        self.records, self.checksum, self._info = records, zlib.crc32(records.tobytes()), lines.info

    @functools.cached_property
    def configuration(self) -> Configuration:
        encoding = self._info.encoding
        cells, parts = encoding.as_array(encoding.safe()), (self.records.dtype.names or ())[1:]
        cells.flat[self.records["number"]] = sum(self.records[part] * _UNITS[part] for part in parts)
        return encoding.from_array(cells)


class BoardController(Device):
    """Its switch has `switch_ports`, and joins `paths`. A hostile one is of version 1, unless it has a switch."""

    restarts = True

    def __init__(self, lines: BiasLines, bias_v: tuple[float, float], switch_ports: int = 0, *, hostile: bool) -> None:
        version = 1 if hostile and not switch_ports else 2
        super().__init__(f"{lines.board.identity},{version}")
        self._lines, self._defect, info = lines, lines.defect, lines.info
        topology, coded = info.topology, info.max_code is not None
        fields = [("code", "<u4")] if coded else [("real", "<f8"), ("imaginary", "<f8")]
        self._record = np.dtype([("number", "<u4"), *fields])
        self._cells = len(topology.pairs) if coded else topology.ports**2
        order = zlib.crc32(b"".join(struct.pack("<HH", *pair + 1) for pair in topology.pairs)) if coded else 0
        geometry = (topology.inputs, topology.outputs, self._cells, info.max_code or 0, order, _SLOTS)
        self._empty = self._applied = _Contents(np.zeros(0, self._record), lines)
        self._slots: dict[int, _Contents] = {}
        self._active = -1
        slot, records = whole(0, _SLOTS - 1), functools.partial(block, dtype=self._record)
        self.setting(":BOARD:SETTle", real(0, 60), 0.01)
        self.on(":BOARD:GEOMetry?", lambda: ",".join(map(str, geometry)))
        self.on(":BOARD:DATA?", self._read_back)
        self.on(":BOARD:SAFE", self._safe)
        self.on(":SLOT:DATA", functools.partial(self._upload, patch=False), slot, _crc, records)
        self.on(":SLOT:PATCh", functools.partial(self._upload, patch=True), slot, _crc, records)
        self.on(":SLOT:SELect", self._select, slot, _crc)
        self.on(":SLOT:ACTive?", lambda: str(self._active))
        self.paths, self._watchdog, self._fed = {0: 0, 1: 1}, Setting(0.0, None), time.monotonic()
        if version > 1:
            self._watchdog = self.setting(":BOARD:WATChdog", real(0, 3600), 0.0)
            self.on(":BOARD:FEED", lambda: None)
            self.on(":BOARD:BIAS?", lambda: "{},{}".format(*bias_v))
            self.on(":ROUTe:COUNt?", lambda: str(switch_ports))
            self.on(":ROUTe:PATH", self._route, *[whole(1, switch_ports)] * 2)
            self.on(":ROUTe:PATH?", lambda: f"{self.paths[0] + 1},{self.paths[1] + 1}")
            lines.refresh = self._watch

    def _watch(self) -> None:
        """Nothing sees the cells between a measurement and a message, so the watchdog need act only then."""
        if self._active >= 0 and 0 < self._watchdog.value < time.monotonic() - self._fed:
            self._safe()

    def execute(self, message: bytes) -> bytes | None:
        self._watch()
        self._fed = time.monotonic()
        return super().execute(message)

    def restart(self) -> None:
        super().restart()
        self._route(1, 2)

    def _route(self, first: int, second: int) -> None:
        if first == second:
            raise ScpiError(-222, "one port twice")
        self.paths.update({0: first - 1, 1: second - 1})

    def _stored(self, slot: int) -> _Contents:
        if slot not in self._slots:
            raise ScpiError(-221, "empty slot")
        return self._slots[slot]

    def _upload(self, slot: int, checksum: int, changes: Array, *, patch: bool) -> None:
        before = self._stored(slot) if patch else self._empty
        numbers, max_code = changes["number"].astype(np.int64), self._lines.info.max_code
        if (np.diff(numbers) <= 0).any() or (numbers >= self._cells).any():
            raise ScpiError(-222, "cell numbers must exist and ascend")
        parts = [changes[name] for name in (self._record.names or ())[1:]]
        if not all((np.abs(part) <= (max_code or 1e300)).all() for part in parts):
            raise ScpiError(-222, "cell value")
        kept = before.records[~np.isin(before.records["number"], numbers)]
        merged = np.concatenate([kept, changes[np.any(parts, axis=0)]])
        contents = _Contents(merged[np.argsort(merged["number"], kind="stable")], self._lines)
        if contents.checksum != checksum and self._defect != "ignored-checksum":
            raise ScpiError(-230, "checksum")
        self._slots[slot] = contents
        if self._defect == "store-applies" and slot == self._active:
            self._select(slot, contents.checksum)

    def _select(self, slot: int, checksum: int) -> None:
        if (contents := self._stored(slot)).checksum != checksum:
            raise ScpiError(-230, "checksum")
        self._applied, self._active = contents, slot
        if self._defect == "frame-off-by-one":
            contents = self._slots.get(slot + 1) or self._slots.get(slot - 1) or contents
        self._lines.driven = contents.configuration

    def _safe(self) -> None:
        self._applied, self._active = self._empty, -1
        if self._defect != "unsafe-safe-state":
            self._lines.driven = self._empty.configuration

    def _read_back(self) -> bytes:
        records = self._applied.records.copy()
        for name in (self._record.names or ())[1:] if self._defect == "coarse-read-back" else ():
            records[name] = records[name] // 2 * 2 if name == "code" else records[name].astype(np.float32)
        return _with_checksum(records.tobytes())

    def reset(self) -> None:
        super().reset()
        self._slots.clear()
        if self._defect != "reset-keeps-bias":
            self._safe()

    def connected(self) -> None:
        if self._defect == "reconnect-resets":
            self._safe()


class BasebandSource(Device):
    def __init__(self, rig: Rig, direction: str, channels: int, faults: Faults) -> None:
        super().__init__(f"milac-hw,emulated {direction} source,0,1")
        self._rig, self._direction, self._channels, self._faults = rig, direction, channels, faults
        self._burst: Array | None = None
        self.on(":SOURce:CHANnels?", lambda: str(channels))
        self.on(":SOURce:DATA", self._load, _crc, functools.partial(block, dtype="<f8"))
        self.on("*TRG", self._fire)

    def _load(self, checksum: int, parts: Array) -> None:
        if zlib.crc32(parts.tobytes()) != checksum:
            raise ScpiError(-230, "checksum")
        if not len(parts) or len(parts) % (2 * self._channels) or not (np.abs(parts) < 1e100).all():
            raise ScpiError(-222)
        self._burst = (parts[::2] + 1j * parts[1::2]).reshape(self._channels, -1)

    def _fire(self) -> None:
        if self._burst is None:
            raise ScpiError(-211)
        if not self._faults.draw(("missed-trigger",)):
            self._rig.send(self._direction, self._burst)

    def reset(self) -> None:
        self._burst = None


class BasebandReceiver(Device):
    def __init__(self, rig: Rig, direction: str) -> None:
        super().__init__(f"milac-hw,emulated {direction} receiver,0,1")
        self._receiver = rig.twin.uplink_receiver if direction == "uplink" else rig.twin.downlink_receiver
        self._order = ">" if (rig.defect, direction) == ("wrong-byte-order", "uplink") else "<"
        self.on(":CAPTure:CHANnels?", lambda: str(self._receiver.channels))
        self.on(":CAPTure:ARM", self._receiver.arm, whole(1, MAX_SYMBOLS), real(0))
        self.on(":CAPTure:DONE?", self._done)
        self.on(":CAPTure:DATA?", self._data)

    @property
    def armed(self) -> bool:
        return self._receiver.armed

    def hear(self, symbols: Array, reference: Array) -> None:
        self._receiver.trigger(symbols)

    def _done(self) -> str:
        try:
            self._receiver.fetch()
        except CaptureError:
            return "0"
        return "1"

    def _data(self) -> bytes:
        capture = self._receiver.fetch()
        parts = np.stack([capture.symbols.real, capture.symbols.imag], axis=-1).astype(self._order + "f8")
        return _with_checksum(struct.pack("<I", capture.clipped) + parts.tobytes())


class ChannelStepper(Device):
    """It also stands for the hand that puts a standard on an analyzer's cables."""

    def __init__(self, rig: Rig, attach: Callable[[str | None], None]) -> None:
        super().__init__("milac-hw,emulated channel,0,1")

        def put_on(name: str) -> None:
            try:
                attach(None if name == "NONE" else name.lower())
            except InputError:
                raise ScpiError(-221) from None

        self.on(":STANdard", put_on, choice("NONE", *map(str.upper, STANDARDS)))
        self.on(":CHANnel:BLOCk", rig.set_block, whole(0, 2**53))
        self.on(":CHANnel:BLOCk?", lambda: str(rig.twin.air.block))

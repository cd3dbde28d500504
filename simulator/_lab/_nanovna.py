"""The emulated NanoVNA V2 and LiteVNA, with the errors that a calibration must remove."""

import hashlib
import struct
from collections.abc import Iterator

import numpy as np

from milac_hw._arrays import Array, complex_normal
from milac_hw.devices._correction import REFLECTIONS, STANDARDS, Correction
from milac_hw.simulator._lab._device import Device
from milac_hw.simulator._lab._rig import Rig
from milac_hw.simulator._lab._scpi import Framer

# Each opcode's length with its operands. Any other byte does nothing.
_LENGTHS = {0x10: 2, 0x11: 2, 0x12: 2, 0x18: 3, 0x20: 3, 0x21: 4, 0x22: 6, 0x23: 10}
# Size and delay of the directivity, source match, both trackings, leakage and load match.
# Port 2 has 22 dB of return loss, behind the 10 dB attenuator that the lab guide asks for.
_ERRORS = ((0.06, 0.7e-9), (0.12, 1.9e-9), (0.8, 4.1e-9), (0.25, 5.3e-9), (1e-4, 0.4e-9), (0.008, 2.9e-9))
_LEAKAGE_PER_S11 = (4e-4, 1.3e-9)
_INTERNAL_LOAD = (0.05, 0.9e-9)  # whose reading the firmware takes off every raw S11
_THRU_DELAY_S = 51e-12
_MODE, _QUEUE, _POWER, _SERIAL = 0x26, 0x30, 0x42, slice(0xD0, 0xDC)
_FULL_POWER, _DB_PER_POWER_LEVEL = 3, 3
_STATED_BANDWIDTH_HZ = 1e3
_REFERENCE = 2**29
_LATE_RECORDS = 32
# A V2's manual gives 60 to 70 dB of range, before any attenuator, and 100 points a second.
_RECEIVER_NOISE, _RECORD_S = 0.8 * 10 ** (-65 / 20), 0.01


def _term(frequencies: Array, size: float, delay_s: float) -> Array:
    return np.asarray(size * np.exp(-2j * np.pi * frequencies * delay_s))


def _standard(name: str, frequencies: Array) -> Array:
    if name == "thru":
        return np.multiply.outer(_term(frequencies, 1, _THRU_DELAY_S), [[0, 1], [1, 0]])
    return np.tile(REFLECTIONS[name] * np.eye(2), (len(frequencies), 1, 1))


class _Opcodes(Framer):
    def feed(self, data: bytes) -> Iterator[bytes]:
        self._buffer += data
        while self._buffer and len(self._buffer) >= (length := _LENGTHS.get(self._buffer[0], 1)):
            command = bytes(self._buffer[:length])
            del self._buffer[:length]
            yield command


class NanoVna(Device):
    """`standard` is what its cables end in, or None for the bench. `usb_mode` is whether its screen is frozen."""

    framer, terminator = _Opcodes, b""
    _versions = (2, 1, 3, 1, 4)

    def __init__(self, rig: Rig, board: str, _ports: int, paths: dict[int, int]) -> None:
        super().__init__("")
        self._rig, self._board, self._paths, self._rng = rig, board, paths, rig.new_rng()
        self._registers = bytearray(264)
        struct.pack_into("<Q8xQ8xHH", self._registers, 0, 100_000_000, 1_000_000, 101, 1)
        self._registers[0xF0:0xF5] = self._versions
        self._registers[_SERIAL] = hashlib.sha256(rig.boards[board].board.identity.encode()).digest()[:12]
        self._registers[_POWER] = _FULL_POWER
        self._next = self._taken = 0
        self._second_point_hz = 101e6
        self.usb_mode = False
        self.standard: str | None = None

    def execute(self, message: bytes) -> bytes | None:
        opcode, *operands = message
        if opcode in (0x10, 0x11, 0x12):
            return bytes(self._registers[operands[0] :][: 1 << (opcode - 0x10)])
        if opcode == 0x18:
            return self._read_queue(operands[1])
        if opcode in _LENGTHS:
            self._write(operands[0], operands[1:])
        return b"2" if opcode == 0x0D else None

    def _write(self, address: int, values: list[int]) -> None:
        if address == _QUEUE:
            self._clear_queue()
        elif address < _SERIAL.start:
            self._registers[address : address + len(values)] = values
        if address != _POWER:
            self.usb_mode = (address, values) != (_MODE, [2])

    def _clear_queue(self) -> None:
        self._next += 7  # the sweep runs on meanwhile
        self._taken = 0

    @property
    def attenuation_db(self) -> int:
        return _DB_PER_POWER_LEVEL * max(_FULL_POWER - self._registers[_POWER], 0)

    def _stale_load(self, frequency_hz: float, count: int) -> Array:
        """The error of S11 in a sweep of one point.

        The internal load's reading is smoothed with the last second point's, and recovers as it is read again.
        """
        old, new = _term(np.array([self._second_point_hz, frequency_hz]), *_INTERNAL_LOAD)
        return np.asarray((new - old) / 2 * 0.8 ** ((self._taken + np.arange(count)) // 8))

    def _raw(self, frequencies: Array) -> Array:
        bandwidth_hz = _STATED_BANDWIDTH_HZ * 10 ** (self.attenuation_db / 10)  # less power is as noisy as more of this
        if self.standard is None:
            s = self._rig.sweep(self._board, frequencies, 2, self._paths, bandwidth_hz)
        else:
            s = self._rig.twin.analyzers[self._board].noisy(_standard(self.standard, frequencies), bandwidth_hz)
        directivity, source, reflection, transmission, leakage, load = (_term(frequencies, *own) for own in _ERRORS)
        onward = s[:, 1, 0] / (1 - s[:, 1, 1] * load)
        seen = s[:, 0, 0] + s[:, 0, 1] * load * onward
        raw = np.zeros_like(s, complex)
        raw[:, 0, 0] = directivity + reflection * seen / (1 - source * seen)
        leakage = leakage + _term(frequencies, *_LEAKAGE_PER_S11) * raw[:, 0, 0]
        raw[:, 1, 0] = leakage + transmission * onward / (1 - source * seen)
        raw[:, 1, 0] += _RECEIVER_NOISE * 10 ** (self.attenuation_db / 20) * complex_normal(self._rng, (len(s),))
        return raw

    def _read_queue(self, count: int) -> bytes:
        start, step, points, repeats = struct.unpack_from("<Q8xQ8xHH", self._registers)
        places = (self._next + np.arange(count)) // max(repeats, 1) % max(points, 1)
        self._next += count
        self.busy_s = count * _RECORD_S * bool(self._rig.wanted.real_time)
        if not count:
            return b""
        forward = _REFERENCE * np.exp(2j * np.pi * self._rng.random((count, 1)))
        ratios = self._raw(float(start) + float(step) * places)[:, :, 0]
        if points > 1:
            self._second_point_hz = float(start) + float(step)
        else:
            ratios[:, 0] += self._stale_load(float(start), count)
        self._taken += count
        waves = forward * np.column_stack([np.ones(count), ratios])
        parts = np.rint(waves.view(float)).clip(-(2**31), 2**31 - 1).astype(int).tolist()
        return b"".join(self._sealed(struct.pack("<6iH5x", *own, at)) for own, at in zip(parts, places, strict=True))

    def _sealed(self, record: bytes) -> bytes:
        return record + b"\0"

    def calibrated(self, frequencies: Array, averages: int) -> Correction:
        """What a user gets from its standards."""
        raw = {}
        for self.standard in STANDARDS:
            raw[self.standard] = self._raw(np.tile(frequencies, averages)).reshape(averages, -1, 2, 2).mean(axis=0)
        self.standard = None
        identity = f"NanoVNA,V2 protocol,hardware {self._versions[2]},{self._registers[_SERIAL].hex()}"
        return Correction.solve(identity, frequencies, raw, _THRU_DELAY_S)


class LiteVna(NanoVna):
    """Its records have a checksum, and some old ones still come after its queue is cleared."""

    _versions = (2, 1, 2, 2, 2)
    _sent = _late = b""

    def _clear_queue(self) -> None:
        super()._clear_queue()
        self._late = self._sent[-32 * _LATE_RECORDS :]

    def _read_queue(self, count: int) -> bytes:
        late, self._late = self._late[: 32 * count], self._late[32 * count :]
        self._sent = late + super()._read_queue(count - len(late) // 32)
        return self._sent

    def _sealed(self, record: bytes) -> bytes:
        check = 0x46
        for byte in record:
            check = (check ^ (2 * check + 1) ^ byte) % 256
        return record + bytes([check])

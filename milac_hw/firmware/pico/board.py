"""The slots, what is applied, and the watchdog."""

import struct
import time
from array import array
from binascii import crc32

import config

_CELLS = config.CELLS


class CommandError(Exception):
    """Its arguments are an error's number, and perhaps a detail."""


def _zeros(count):
    return array("H", (0 for _ in range(count)))


class Board:
    """It starts safe. All its memory is taken at once, so that it cannot run out later.

    `unreported` is an error that did not stop its command, as its number and detail.
    """

    def __init__(self, cells):
        self._cells, self._applied, self._draft = cells, _zeros(_CELLS), _zeros(_CELLS)
        self.alive, self.unreported = lambda: None, None
        self._checksums = [None] * config.SLOTS
        self._forget()
        self.fall_back()
        self._slots = [array("H", self._draft) for _ in range(config.SLOTS)]
        self._records = bytearray(8 * _CELLS)
        self.feed()

    def _forget(self):
        self.settling_s, self.watchdog_ms, self._power_was_cut = 0.01, 0, False
        for slot in range(config.SLOTS):
            self._checksums[slot] = None

    def reset(self):
        self._forget()
        self.safe()

    def safe(self):
        self._power_was_cut = False
        self._apply_zeros()

    def fall_back(self):
        """Go safe unasked, as far as the chips can be reached. Returns the error's arguments if they cannot."""
        try:
            self._apply_zeros()
        except CommandError as fault:
            return fault.args
        return None

    def _apply_zeros(self):
        for cell in range(_CELLS):
            self._applied[cell] = 0
        self._apply(-1)

    def _apply(self, slot):
        self._active = slot
        if clamped := self._cells.apply(self._applied):
            self.unreported = -222, f"{clamped} cells were clamped to the safe bias"
        left_us = int(self.settling_s * 1e6) + 1
        while left_us > 0:
            self.alive()
            time.sleep_us(min(left_us, 100_000))
            left_us -= 100_000

    def _notice_power_cut(self):
        """Returns what `fall_back` does."""
        if self._cells.kept():
            return None
        self._power_was_cut = self._power_was_cut or self._active >= 0
        return self.fall_back()

    def active_slot(self):
        """A host that is told -1 takes its measurement again, so the power cut needs no other report."""
        self._notice_power_cut()
        self._power_was_cut = False
        return self._active

    def feed(self):
        self._fed = time.ticks_ms()

    def watch(self):
        self.alive()
        if self._active >= 0 and 0 < self.watchdog_ms < time.ticks_diff(time.ticks_ms(), self._fed):
            self.fall_back()

    def _listed(self, codes):
        end = 0
        for cell in range(_CELLS):
            if codes[cell]:
                struct.pack_into("<II", self._records, end, cell, codes[cell])
                end += 8
        return memoryview(self._records)[:end]

    def _filled(self, slot):
        if self._checksums[slot] is None:
            raise CommandError(-221, "empty slot")
        return self._slots[slot]

    def store(self, slot, checksum, block, patch):
        draft, before, last = self._draft, self._filled(slot) if patch else None, -1
        for cell in range(_CELLS):
            draft[cell] = before[cell] if patch else 0
        for place in range(0, len(block), 8):
            cell, code = struct.unpack_from("<II", block, place)
            if not last < cell < _CELLS or code > config.MAX_CODE:
                raise CommandError(-222, "cells must exist and ascend, and codes be in range")
            draft[cell], last = code, cell
        if crc32(self._listed(draft)) != checksum:
            raise CommandError(-230, "checksum")
        self._slots[slot], self._draft, self._checksums[slot] = draft, self._slots[slot], checksum

    def select(self, slot, checksum):
        codes = self._filled(slot)
        if self._checksums[slot] != checksum:
            raise CommandError(-230, "checksum")
        self._notice_power_cut()
        if self._power_was_cut:
            raise CommandError(-240, "the DACs lost power while a slot was applied; repeat the last measurement")
        self._applied[:] = codes
        try:
            self._apply(slot)
        except CommandError:
            self.fall_back()
            raise

    def read_back(self):
        self.unreported = self._notice_power_cut()
        records = self._listed(self._applied)
        length = str(len(records) + 4)
        return f"#{len(length)}{length}".encode() + records + struct.pack("<I", crc32(records))

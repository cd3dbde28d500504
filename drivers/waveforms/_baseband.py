"""A plain source, receiver and channel emulator in the command set of docs/firmware.md."""

import zlib

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InputError, InstrumentError, StateError
from milac_hw.devices._capabilities import Capture, ChannelEmulator, Receiver, Source, check_arming, check_burst
from milac_hw.drivers.boards._controller import checked
from milac_hw.drivers.link._acquisition import trigger, wait_until
from milac_hw.drivers.link._site import Linked, LinkOptions, Site
from milac_hw.drivers.link._wire import format_number, integer, refuse_markers


class _Baseband(Linked):
    def __init__(self, site: Site, subsystem: str) -> None:
        options = site.options(LinkOptions)
        super().__init__(options, [site.connect(options)])
        self.channels, self._symbol_s = site.channels, 1 / site.design.symbol_rate_hz
        if (found := self.link.query(f"{subsystem}:CHAN?", integer, twice=True)) != site.channels:
            raise InstrumentError(
                f"{self.link.name} has {found} channels, but the setup needs {site.channels}; check its address, "
                "system.users and system.chains"
            )


class BasebandSource(_Baseband, Source):
    def __init__(self, site: Site) -> None:
        super().__init__(site, "SOUR")
        self._loaded: bytes | None = None

    def load(self, symbols: Array) -> None:
        check_burst(symbols, self.channels)
        if (data := symbols.astype("<c16").tobytes()) != self._loaded:
            self._loaded = None
            self.link.write((f"SOUR:DATA {zlib.crc32(data)},", data))
            self._loaded = data

    def fire(self) -> None:
        if self._loaded is None:
            raise StateError("the source holds no burst; call load() first")
        try:
            trigger(self.link)
        except CaptureError:
            # It may have restarted and lost the burst.
            self.link.write((f"SOUR:DATA {zlib.crc32(self._loaded)},", self._loaded))
            raise


class BasebandReceiver(_Baseband, Receiver):
    def __init__(self, site: Site) -> None:
        super().__init__(site, "CAPT")
        self._symbols = 0

    def arm(self, symbols: int, level_w: float) -> None:
        check_arming(symbols, level_w)
        self._symbols = 0
        self.link.write(f"CAPT:ARM {symbols},{format_number(level_w)}")
        self._symbols = symbols

    def fetch(self) -> Capture:
        if not self._symbols:
            raise CaptureError(f"{self.link.name} was not armed")
        wait_until(
            self.link,
            lambda: self.link.query("CAPT:DONE?", integer, twice=True) == 1,
            "was not triggered (CAPT:DONE?); check the trigger cable",
            self._symbols * self._symbol_s,
        )
        return self.link.query_block("CAPT:DATA?", self._parse)

    def _parse(self, block: bytes) -> Capture:
        data = checked(block)
        symbols = np.frombuffer(data[4:], "<c16").reshape(self.channels, self._symbols).astype(complex)
        if not (np.abs(symbols.view(float)) < 1e100).all():
            raise ValueError("its samples are not finite; check the byte order")
        refuse_markers(symbols.view(float))
        return Capture(symbols, int.from_bytes(data[:4], "little"))


class ScpiChannelEmulator(Linked, ChannelEmulator):
    def __init__(self, site: Site) -> None:
        options = site.options(LinkOptions)
        super().__init__(options, [site.connect(options)])
        self.link.query("CHAN:BLOC?", integer)

    def set_block(self, index: int) -> None:
        if index < 0:
            raise InputError(f"blocks count from 0, so there is no block {index}")
        self.link.write(f"CHAN:BLOC {int(index)}")

    def rehearse(self, standard: str | None) -> None:
        """On the virtual lab, put a standard on the analyzer's cables, as a person would on a real bench."""
        if self.identity.startswith("milac-hw,emulated channel"):
            self.link.write(f"STAN {standard or 'NONE'}")

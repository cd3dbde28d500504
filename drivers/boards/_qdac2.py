"""A board biased by QDevil QDAC-II units."""

import math
import struct
from collections.abc import Mapping

import attrs

from milac_hw._keys import key
from milac_hw.drivers.boards._dac import DacBoard, DacOptions, DacUnit
from milac_hw.drivers.link._link import Link, Message
from milac_hw.drivers.link._site import Site

_FILTERS_HZ = {"dc": 10.0, "med": 10e3, "high": 300e3}
_WAVEFORMS = ("sine", "squ", "tri", "awg")
_UNIT = DacUnit(range(1, 25), (-10, 10), 1e-4, expected="QDAC-II")


@attrs.frozen(kw_only=True)
class Qdac2Options(DacOptions):
    """QDevil QDAC-II."""

    filter: str = key("med", "The output filter: 10 Hz, 10 kHz or 300 kHz.", choices=tuple(_FILTERS_HZ))


class Qdac2Board(DacBoard):
    """Each channel waits with a list of one voltage, so one *TRG moves them all, and a second does no harm."""

    def __init__(self, site: Site) -> None:
        options = site.options(Qdac2Options)
        super().__init__(site, options, _UNIT, 10 / (2 * math.pi * _FILTERS_HZ[options.filter]))
        self._filter = options.filter

    def _stage(self, link: Link, volts: Mapping[int, float], afresh: bool) -> None:
        messages: list[Message] = []
        for channel in _UNIT.channels if afresh else ():
            # *TRG would also start whatever an earlier user armed, on any channel.
            messages += [f"sour{channel}:{generator}:trig:sour hold" for generator in ("dc", *_WAVEFORMS)]
        for channel, value in volts.items():
            source = f"sour{channel}"
            messages.append(f"{source}:dc:trig:sour hold")
            if afresh:  # the range changes only at 0 V, where it cannot make the output jump
                messages += [f"{source}:all:abor", f"{source}:dc:del 0"]
                settings = ("volt:mode fix", "volt:slew 2e7", "volt 0", "rang high", f"filt {self._filter}")
                messages += [f"{source}:{setting}" for setting in settings]
            messages += [f"{source}:volt:mode list", (f"{source}:list:volt ", struct.pack("<f", value))]
            settings = ("list:tmod step", "list:dwel 1e-5", "list:coun 1", "dc:trig:sour bus", "dc:init:cont on")
            messages += [f"{source}:{setting}" for setting in settings]
        link.write(*messages)

    def _commit(self, link: Link) -> None:
        link.write("*trg")

    def _query(self, channel: int) -> str:
        return f"sour{channel}:volt?"

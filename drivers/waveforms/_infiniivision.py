"""Keysight InfiniiVision oscilloscopes."""

import math
import re

import numpy as np

from milac_hw._errors import CaptureError, InstrumentError
from milac_hw.drivers.link._acquisition import wait_until
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.link._wire import format_number, integer, number
from milac_hw.drivers.waveforms._oscilloscope import Acquisition, Oscilloscope, Trace

_RUNNING = 1 << 3
_WORD = 1
# Clipped samples are 0x0001 and 0xFFFF on some models, and the converter's first and last steps on others.
_HOLE, _CLIPPED_LOW, _CLIPPED_HIGH = 0x0000, 0x0100, 0xFF00
_MODELS = r",\s*[DM]SO-?(X ?[346]|[567])\d{3}[A-Z]*\s*,"
_WITHOUT_50_OHM = r",\s*(DSO|MSO|EDU)-?X? ?[12]\d{3}[A-Z]*\s*,"
_POINTS = [step * 10**decade for decade in range(3, 7) for step in (1, 2, 5)]


def _preamble(reply: str) -> list[float]:
    if len(fields := [number(field) for field in reply.split(",")]) != 10:
        raise ValueError("a preamble has ten fields")
    return fields


class InfiniiVision(Oscilloscope):
    """Models differ in how they take a reference clock, so that is left to `setup_commands`."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, ":SYST:ERR?", r"(keysight|agilent).*,\s*(DSO|MSO|EDU)")

    def _input_count(self) -> int:
        """The model number ends in it: a DSO-X 3034T has four."""
        name, identity = self.link.name, self.link.identity
        if re.search(_WITHOUT_50_OHM, identity, re.IGNORECASE):
            raise InstrumentError(f"{name} is {identity!r}, which has no 50 Ω inputs; it takes a 3000 X or above")
        if not re.search(_MODELS, identity, re.IGNORECASE):
            raise InstrumentError(f"{name} is {identity!r}, which is no InfiniiVision; an Infiniium has other commands")
        return 2 if re.search(r",[^,]*\d{3}2[A-Z]*,", identity) else 4

    def _stop(self) -> None:
        self.link.query(":STOP;*OPC?", integer)

    def _configure(self, acquisition: Acquisition) -> None:
        options, span = self._options, acquisition.stop_s - acquisition.start_s
        messages = [":ACQ:TYPE NORM", ":ACQ:MODE RTIM", ":TIM:MODE MAIN", ":TIM:REF CENT"]
        messages += [f":TIM:RANG {format_number(span)}", f":TIM:POS {format_number(acquisition.start_s + span / 2)}"]
        for channel, scale in acquisition.scales_v.items():
            settings = ("DISP ON", "PROB 1", "IMP FIFT", "COUP DC", "BWL 0", "INV 0", "OFFS 0")
            messages += [f":CHAN{channel}:{setting}" for setting in (*settings, f"SCAL {format_number(scale)}")]
        source = f"CHAN{options.trigger_channel}" if options.trigger_channel else "EXT"
        messages += [":TRIG:SWE NORM", ":TRIG:MODE EDGE", f":TRIG:EDGE:SOUR {source}", ":TRIG:EDGE:SLOP POS"]
        messages += [f":TRIG:EDGE:LEV {format_number(options.trigger_level_v)}"]
        points = next((n for n in _POINTS if n >= math.ceil(span * acquisition.sample_rate_hz)), _POINTS[-1])
        messages += [":WAV:FORM WORD", ":WAV:BYT LSBF", ":WAV:UNS 1", ":WAV:POIN:MODE RAW", f":WAV:POIN {points}"]
        self.link.write(*messages)

    def _start(self) -> None:
        self.link.write("*CLS", ":SING")  # *CLS clears the arm event of the last acquisition
        wait_until(self.link, lambda: self.link.query(":AER?", integer) == 1, "did not arm (:AER?)")

    def _finished(self) -> bool:
        return not self.link.query(":OPER:COND?", integer, twice=True) & _RUNNING

    def _trace(self, channel: int) -> Trace:
        twice = self._options.read_twice
        self.link.write(f":WAV:SOUR CHAN{channel}")
        form, _, points, _, step, origin, first, volts, offset, zero = self.link.query(
            ":WAV:PRE?", _preamble, twice=twice
        )
        if form != _WORD:
            raise CaptureError(f"{self.link.name}: :WAV:PRE? shows that its settings were changed")
        codes = self.link.query_block(":WAV:DATA?", lambda data: np.frombuffer(data, "<u2"), twice=twice)
        if len(codes) != points:
            raise CaptureError(f"{self.link.name}: :WAV:DATA? gave {len(codes)} of {points:.0f} samples")
        clipped = (codes != _HOLE) & ((codes <= _CLIPPED_LOW) | (codes >= _CLIPPED_HIGH))
        return Trace((codes - zero) * volts + offset, origin - first * step, step, clipped, codes == _HOLE)

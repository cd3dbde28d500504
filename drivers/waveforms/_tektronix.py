"""Tektronix 4, 5 and 6 Series MSO oscilloscopes."""

import math
import re

import numpy as np

from milac_hw._errors import CaptureError, InputError
from milac_hw.drivers.link._acquisition import wait_until
from milac_hw.drivers.link._link import RefusedError
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.link._wire import format_number, integer, number
from milac_hw.drivers.waveforms._oscilloscope import Acquisition, Oscilloscope, Trace

_FEWEST_POINTS = 1000
_MODEL = r"TEKTRONIX,\s*MSO[456]([468])(?!\d)"


class TektronixMso(Oscilloscope):
    def __init__(self, site: Site) -> None:
        super().__init__(site, "*ESR?", _MODEL)
        if not self._options.trigger_channel:
            try:
                self.link.write("TRIG:A:EDGE:SOU AUX")
            except RefusedError:
                raise InputError(
                    f"{self.link.name} has no AUX trigger input; "
                    f"cable the trigger to a channel, and set instruments.{site.role}.trigger_channel"
                ) from None

    def _input_count(self) -> int:
        return int(re.findall(_MODEL, self.link.identity, re.IGNORECASE)[0])

    def _stop(self) -> None:
        self.link.write("HEAD 0", "ACQ:STATE 0")

    def _configure(self, acquisition: Acquisition) -> None:
        options, link = self._options, self.link
        messages = [f"ROSC:SOU {'EXT' if options.external_clock else 'INTER'}", "ACQ:MOD SAM", "ACQ:STOPA SEQ"]
        messages += ["ACQ:SEQ:NUMSEQ 1", "ACQ:FASTA:STATE OFF", "HOR:FAST:STATE OFF", "TRIG:B:STATE OFF"]
        for channel, scale in acquisition.scales_v.items():
            settings = (
                "TER 50",
                "COUP DC",
                "INV OFF",
                "PROBEF:EXTA 1",
                "OFFS 0",
                "POS 0",
                f"SCA {format_number(scale)}",
            )
            messages += [f"DIS:GLO:CH{channel}:STATE ON", *(f"CH{channel}:{setting}" for setting in settings)]
        channel, level = options.trigger_channel or 0, format_number(options.trigger_level_v)
        messages += ["TRIG:A:TYP EDGE", "TRIG:A:MOD NORM", "TRIG:A:EDGE:SLO RIS"]
        messages += [f"TRIG:A:EDGE:SOU {f'CH{channel}' if channel else 'AUX'}"]
        messages += [f"TRIG:A:LEV:CH{channel} {level}" if channel else f"TRIG:AUXL {level}"]
        link.write(
            *messages, "HOR:MOD MAN", "HOR:DEL:MOD OFF", f"HOR:SAMPLER {format_number(acquisition.sample_rate_hz)}"
        )
        # The instrument takes the nearest rate and length that it has, so both are asked for.
        span = acquisition.stop_s - acquisition.start_s
        points = max(_FEWEST_POINTS, math.ceil(span * link.query("HOR:SAMPLER?", number, twice=True)))
        link.write(f"HOR:RECO {points}", f"HOR:POS {format_number(-100 * acquisition.start_s / span)}")
        self._points = link.query("HOR:RECO?", integer, twice=True)
        link.write("DAT:ENC SRI", "DAT:WID 2", "DAT:RES 1", "DAT:STAR 1", f"DAT:STOP {self._points}")

    def _state(self) -> str:
        return self.link.query("TRIG:STATE?", twice=True).upper()

    def _start(self) -> None:
        self.link.write("ACQ:STATE 1")
        wait_until(self.link, lambda: self._state().startswith("REA"), "did not arm (TRIG:STATE?)")

    def _finished(self) -> bool:
        return self._state().startswith("SAV")

    def _trace(self, channel: int) -> Trace:
        link, twice = self.link, self._options.read_twice
        link.write(f"DAT:SOU CH{channel}")
        # XZERO holds the trigger's place between two samples, so it differs in every acquisition.
        fields = ("YMU", "YOF", "YZE", "XIN", "XZE", "PT_O")
        volts, zero, offset, step, origin, first = (link.query(f"WFMO:{f}?", number, twice=twice) for f in fields)
        codes = link.query_block("CURV?", lambda data: np.frombuffer(data, "<i2"), twice=twice)
        if len(codes) != self._points:
            raise CaptureError(f"{link.name}: CURV? gave {len(codes)} of {self._points} samples")
        nothing = np.zeros(len(codes), bool)
        clipping = link.query(f"CH{channel}:CLIP?", integer, twice=twice)
        clipped = (codes == codes.min()) | (codes == codes.max()) if clipping else nothing
        return Trace((codes - zero) * volts + offset, origin - first * step, step, clipped, nothing)

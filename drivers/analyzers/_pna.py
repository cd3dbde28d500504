"""Keysight PNA network analyzers."""

import contextlib
import itertools
import logging
import re

from milac_hw._arrays import Array
from milac_hw._errors import InstrumentError
from milac_hw.drivers.analyzers._analyzer import BenchAnalyzer
from milac_hw.drivers.link._link import RefusedError
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.link._wire import integer

# What the user's traces on channel 1 depend on, and we change.
_BORROWED = (
    "SENS1:SWE:TYPE",
    "SENS1:SWE:POIN",
    "SENS1:FREQ:STAR",
    "SENS1:FREQ:STOP",
    "SENS1:BWID",
    "SENS1:AVER",
    "SOUR1:POW",
    "SENS1:SWE:MODE",
    "TRIG:SOUR",
    "CALC1:PAR:SEL",
)
_EDITS = 4


def _one_argument(reply: str) -> str:
    if not re.fullmatch(r'[\w.+-]+|"([ !#-~]|"")*"', reply):
        raise ValueError(f"{reply[:40]!r} is not a setting")
    return reply


class Pna(BenchAnalyzer):
    """It borrows channel 1, where the user's error correction is, and gives it back as it was."""

    _output, _zero_span = "OUTP", True
    _trigger_source = ("TRIG:SOUR", "IMM")

    def __init__(self, site: Site) -> None:
        super().__init__(site, "SYST:ERR?", r"(keysight|agilent).*,\s*(N5[23]|E8[38]|E508|M9[38]|P[59])")
        # A parameter without a trace would come back as zeros.
        self._traces = {
            f"milac_{row}_{column}": f"S{row}{'_' if max(row, column) > 9 else ''}{column}"
            for row, column in itertools.product(range(1, self.ports + 1), repeat=2)
        }
        self._as_found: dict[str, str] = {}
        site.on_close(self._give_back)

    def _port_count(self) -> int:
        return self.link.query("SYST:CAP:HARD:PORT:COUN?", integer, twice=True)

    def _point_limit(self) -> int:
        return self.link.query("SENS1:SWE:POIN? MAX", integer, twice=True)

    def _keep_traces(self, wanted: dict[str, str]) -> None:
        """Leave just these of our own. Neither command may be repeated, so the catalogue says what is left to do."""
        for attempt in range(1, _EDITS + 1):
            listed = self.link.query("CALC1:PAR:CAT:EXT?", twice=True).strip('"').split(",")
            ours = {name: kind for name, kind in itertools.pairwise(listed) if re.fullmatch(r"milac_\d+_\d+", name)}
            right = {name for name in ours if ours[name].replace("_", "") == wanted.get(name, "").replace("_", "")}
            edits = [f"CALC1:PAR:DEL '{name}'" for name in ours if name not in right]
            edits += [f"CALC1:PAR:EXT '{name}',{kind}" for name, kind in wanted.items() if name not in right]
            with contextlib.suppress(*[InstrumentError] * (attempt < _EDITS)):
                return self.link.write(*edits, repeatable=False, extra_s=0.05 * len(edits))
        return None

    def _give_back(self) -> None:
        if self._as_found:
            try:
                self._keep_traces({})
                for name, value in self._as_found.items():
                    with contextlib.suppress(RefusedError):  # a trace that was selected may be gone
                        self.link.write(f"{name} {value}")
            except InstrumentError as error:
                logging.getLogger("milac_hw.drivers").warning("channel 1 keeps our settings: %s", error)

    def _configure(self, frequencies: Array) -> None:
        if not self._as_found:
            self._as_found = {name: self.link.query(f"{name}?", _one_argument, twice=True) for name in _BORROWED}
        self._keep_traces(self._traces)
        self.link.write(
            " ".join(self._trigger_source),
            "CALC1:PAR:SEL 'milac_2_1'",
            "SENS1:SWE:MODE HOLD",
            "MMEM:STOR:TRAC:FORM:SNP RI",
            *self._linear_sweep(frequencies),
        )
        self._switch_on()

    def _sweep(self, frequencies: Array, duration_s: float) -> Array:
        ports, points = self.ports, len(frequencies)
        self._trigger("SENS1:SWE:MODE SING", duration_s)
        listed = ",".join(map(str, range(1, ports + 1)))
        rows = self._doubles(f"CALC1:DATA:SNP:PORTS? '{listed}'", (1 + 2 * ports**2) * points).reshape(-1, points)
        self._check_axis(rows[0], frequencies)
        s = (rows[1::2] + 1j * rows[2::2]).T.reshape(points, ports, ports)
        # As in a Touchstone file, two ports go by columns and more by rows.
        layouts = [s.swapaxes(1, 2), s] if ports == 2 else [s, s.swapaxes(1, 2)]
        return self._matching_layout(layouts, "CALC1:DATA? SDATA")

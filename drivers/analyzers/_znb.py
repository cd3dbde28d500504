"""Rohde & Schwarz ZNB and ZNA network analyzers."""

from milac_hw._arrays import Array
from milac_hw.drivers.analyzers._analyzer import BenchAnalyzer
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.link._wire import integer


class Znb(BenchAnalyzer):
    _output = "OUTP1"
    _trigger_source = ("TRIG1:SEQ:SOUR", "IMM")

    def __init__(self, site: Site) -> None:
        super().__init__(site, "SYST:ERR?", r"rohde.*,\s*ZN[ABDL]")

    def _port_count(self) -> int:
        return self.link.query("INST:PORT:COUN?", integer, twice=True)

    def _point_limit(self) -> int:
        return 100_001

    def _configure(self, frequencies: Array) -> None:
        self.link.write(
            "INIT1:CONT OFF",
            " ".join(self._trigger_source),
            *self._linear_sweep(frequencies),
            "SENS1:SWE:COUN 1",
            f"CALC1:PAR:DEF:SGR {','.join(map(str, range(1, self.ports + 1)))}",
            "CALC1:PAR:SDEF 'milac','S21'",
            "CALC1:PAR:SEL 'milac'",
        )
        self._switch_on()

    def _sweep(self, frequencies: Array, duration_s: float) -> Array:
        ports, points = self.ports, len(frequencies)
        self._trigger("INIT1:IMM", duration_s)
        self._check_axis(self._doubles("CALC1:DATA:STIM?", points), frequencies)
        values = self._doubles("CALC1:DATA:SGR? SDAT", 2 * ports**2 * points).view(complex)
        by_trace, by_point = values.reshape(ports, ports, points).transpose(2, 0, 1), values.reshape(-1, ports, ports)
        return self._matching_layout([by_trace, by_point], "CALC1:DATA? SDAT").copy()

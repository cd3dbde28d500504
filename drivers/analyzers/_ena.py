"""Keysight ENA network analyzers, and Copper Mountain's, which take the same commands."""

import math

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InstrumentError
from milac_hw.drivers.analyzers._analyzer import BenchAnalyzer
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.link._wire import integer, number

# What every model takes.
_MOST_POINTS, _SURE_TRACES = 1601, 4


def _showing(parameters: list[str]) -> list[str]:
    definitions = [f"CALC1:PAR{trace}:DEF {parameter}" for trace, parameter in enumerate(parameters, 1)]
    return [f"CALC1:PAR:COUN {len(parameters)}", *definitions]


class Ena(BenchAnalyzer):
    """It takes over channel 1, with a trace for each parameter, so the data has no order to guess.

    Where a channel has fewer traces than there are parameters, they are measured in groups, one sweep for each.
    """

    _output = "OUTP"
    _trigger_source = ("TRIG:SOUR", "BUS")
    _format: tuple[str, ...] = ("FORM:DATA REAL", "FORM:BORD SWAP")
    _models = r"(keysight|agilent).*,\s*E50[67]\d"

    def __init__(self, site: Site) -> None:
        super().__init__(site, "SYST:ERR?", self._models)
        ports, traces = range(1, self.ports + 1), _SURE_TRACES
        parameters = [f"S{row}{column}" for column in ports for row in ports]
        if len(parameters) > traces:
            traces = max(traces, self.link.query("SERV:CHAN:TRAC:COUN?", integer, twice=True))
        size = traces - traces % self.ports  # whole columns, so that a sweep drives few ports
        self._groups = [parameters[start : start + size] for start in range(0, len(parameters), size)]

    def _port_count(self) -> int:
        return self.link.query("SERV:PORT:COUN?", integer, twice=True)

    def _point_limit(self) -> int:
        return _MOST_POINTS

    def _configure(self, frequencies: Array) -> None:
        link, wanted_dbm = self.link, self._options.power_dbm
        link.write(
            "DISP:WIND1:ACT",
            " ".join(self._trigger_source),
            *_showing(self._groups[0]),
            *self._linear_sweep(frequencies),
            "INIT1:CONT ON",
        )
        # A power out of range becomes the nearest limit.
        if not math.isclose(taken := link.query("SOUR1:POW?", number, twice=True), wanted_dbm, abs_tol=0.06):
            raise InstrumentError(f"{link.name} took power_dbm = {wanted_dbm:g} as {taken:g}")
        self._switch_on()

    def _sweep(self, frequencies: Array, duration_s: float) -> Array:
        points, traces = len(frequencies), []
        for group in self._groups:
            if len(self._groups) > 1:
                self.link.write(*_showing(group))
            self._trigger("TRIG:SING", duration_s)
            self._check_axis(self._doubles("SENS1:FREQ:DATA?", points), frequencies)
            for trace in range(1, len(group) + 1):
                traces.append(self._doubles(f"CALC1:PAR{trace}:SEL;:CALC1:DATA:SDAT?", 2 * points))
        return np.array(traces).view(complex).reshape(self.ports, self.ports, points).T.copy()


class CopperMountain(Ena):
    """The server is the maker's program. Text works on its socket and on HiSLIP alike."""

    _format = ("FORM:DATA ASC",)
    _models = r"^\s*(CMT|Copper ?Mountain|Planar)"

    def _doubles(self, command: str, count: int) -> Array:
        def parse(reply: str) -> Array:
            return np.array([number(field) for field in reply.split(",")]).reshape(count)

        return self.link.query(command, parse, twice=self._options.read_twice)

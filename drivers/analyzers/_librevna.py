"""The LibreVNA, through the SCPI server of its desktop program."""

import math
import re

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, InstrumentError
from milac_hw.drivers.analyzers._analyzer import Analyzer
from milac_hw.drivers.link._acquisition import wait_until
from milac_hw.drivers.link._link import Link, RefusedError
from milac_hw.drivers.link._site import Site
from milac_hw.drivers.link._wire import flag, format_number, integer, number

_OLDEST = (1, 6, 1)  # the first with *ESR?
_TRACES = ("S11", "S12", "S21", "S22")
_ALARMS = {
    "ADCOVER": "its receiver is overloaded; lower power_dbm",
    "UNLO": "its synthesizer is unlocked; check its reference",
    "UNLEV": "its source cannot give that power; change power_dbm",
}


class LibreVna(Analyzer):
    """The program clamps a setting without complaint, so each is held to the device's limits and read back."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, "*ESR?", "LibreVNA")
        self._range_hz = self._limits("F")
        for name, value, (low, high) in (
            (f"instruments.{site.role}.power_dbm", self._options.power_dbm, self._limits("POW")),
            (f"instruments.{site.role}.bandwidth_hz", self._options.bandwidth_hz, self._limits("IFBW")),
            ("system.frequency_hz", site.design.frequency_hz, self._range_hz),
        ):
            if not low <= value <= high:
                raise InputError(f"{name} is {value:g}, but {self.link.name} takes {low:g} to {high:g}")

    def _limits(self, quantity: str) -> list[float]:
        return [self.link.query(f"DEV:INF:LIM:{end}{quantity}?", number, twice=True) for end in ("MIN", "MAX")]

    def _check_firmware(self, link: Link) -> None:
        version = re.search(r",\s*v?(\d+)\.(\d+)\.(\d+)[^,]*$", link.identity)
        if version is None or tuple(map(int, version.groups())) < _OLDEST:
            raise InstrumentError(f"{link.name} is {link.identity!r}; update LibreVNA-GUI to 1.6.1 or later")

    def _kept_settings(self) -> bool:
        return self.link.query("DEV:CONN?", twice=True) != "Not connected"

    def _port_count(self) -> int:
        if not self._kept_settings():
            try:
                self.link.write("DEV:CONN")
            except RefusedError:
                raise InstrumentError(f"{self.link.name} finds no device; check the USB cable") from None
            self.link.reconnect()  # its identity now holds the serial number
        return 2

    def _point_limit(self) -> int:
        return self.link.query("DEV:INF:LIM:MAXP?", integer, twice=True)

    def live_outputs(self) -> list[str]:
        if (mode := self.link.query("DEV:MODE?", twice=True)) == "GEN":
            return ["the generator"]
        return ["the sweep"] if mode == "VNA" and self.link.query("VNA:ACQ:RUN?", flag, twice=True) else []

    def switch_off(self) -> None:
        self.link.write("DEV:MODE VNA", "VNA:ACQ:STOP")

    def _configure(self, frequencies: Array) -> None:
        link, (low, high) = self.link, self._range_hz
        if frequencies[0] < low or frequencies[-1] > high:
            raise InputError(
                f"{link.name} covers {low:g} to {high:g} Hz, not {frequencies[0]:.12g} to {frequencies[-1]:.12g} Hz"
            )
        self._port_count()
        if absent := sorted(set(_TRACES) - set(link.query("VNA:TRAC:LIST?", twice=True).split(","))):
            raise InstrumentError(f"{link.name} has no trace {absent[0]}; restore its traces S11, S12, S21 and S22")
        settings = {
            "VNA:STIM:LVL": self._options.power_dbm,
            "VNA:ACQ:IFBW": round(self._options.bandwidth_hz),
            "VNA:ACQ:POINTS": len(frequencies),
        }
        link.write(
            "DEV:MODE VNA",
            "VNA:SWEEP FREQUENCY",
            "VNA:SWEEPTYPE LIN",
            *(f"{name} {format_number(value)}" for name, value in settings.items()),
            "VNA:ACQ:AVG 1",
            f"VNA:FREQ:START {frequencies[0]:.0f}",
            f"VNA:FREQ:STOP {frequencies[-1]:.0f}",
            *(f"VNA:TRAC:{step.format(n)}" for n in _TRACES for step in ("RESUME {}", "TYPE {} OVERWRITE")),
            *(f"VNA:TRAC:PARAM {name} {name}" for name in _TRACES),
        )
        for name, value in settings.items():
            if not math.isclose(taken := link.query(f"{name}?", number, twice=True), value, abs_tol=0.01):
                raise InstrumentError(f"{link.name} took {name} {value:g} as {taken:g}")
        # A trace has six digits, too few to show the frequency to 1 Hz.
        ends = [link.query(f"VNA:FREQ:{end}?", number, twice=True) for end in ("START", "STOP")]
        self._check_axis(np.array(ends), frequencies[[0, -1]])

    def _sweep(self, frequencies: Array, duration_s: float) -> Array:
        link = self.link

        def parse(reply: str) -> Array:
            if reply == "EMPTY":
                raise InstrumentError(f"{link.name} has an empty trace; restore its traces S11, S12, S21 and S22")
            fields = reply.replace("[", "").replace("]", "").split(",")
            return np.array([number(field) for field in fields]).reshape(len(frequencies), 3)

        # SINGLE starts nothing while the last sweep counts as running, which outlasts its FIN?.
        link.write("VNA:ACQ:STOP", "VNA:ACQ:SINGLE TRUE")
        wait_until(link, lambda: link.query("VNA:ACQ:FIN?", flag, twice=True), "did not finish its sweep", duration_s)
        for name, alarm in _ALARMS.items():
            if link.query(f"DEV:STA:{name}?", flag, twice=True):
                raise InstrumentError(f"{link.name}: {alarm}")
        traces = np.array([link.query(f"VNA:TRAC:DATA? {n}", parse, twice=self._options.read_twice) for n in _TRACES])
        for trace in traces:
            self._check_axis(trace[:, 0], frequencies, 1e-5 * frequencies[-1])
        return np.asarray((traces[..., 1] + 1j * traces[..., 2]).T.reshape(-1, 2, 2))

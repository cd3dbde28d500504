"""What the network analyzers share."""

import abc
import logging
from typing import TYPE_CHECKING

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, InstrumentError
from milac_hw._keys import key
from milac_hw._limits import MAX_BLOCK_BYTES
from milac_hw.devices._capabilities import NetworkAnalyzer, sweep_frequencies
from milac_hw.drivers.link._link import EarlierError, Link
from milac_hw.drivers.link._site import Linked, LinkOptions, Site, board_model
from milac_hw.drivers.link._wire import flag, format_number, integer, refuse_markers
from milac_hw.files._touchstone import as_network

if TYPE_CHECKING:
    import skrf

_SHORTEST_SPAN_HZ = 1e3
_MOST_SWEEPS = 8
_log = logging.getLogger("milac_hw.drivers")


@attrs.frozen(kw_only=True)
class AnalyzerOptions(LinkOptions):
    """A network analyzer."""

    ports: int | None = key(
        None,
        "The number of the analyzer's ports that are used, starting at port 1. All are used if unset.",
        low=2,
        high=99,
    )
    bandwidth_hz: float = key(1e3, "The IF bandwidth.", positive=True)
    power_dbm: float = key(-10.0, "The source power. Keep it low, because varactors distort.", low=-100, high=20)
    read_twice: bool = key(True, "Whether the data is read until two copies agree. It has no checksum.")


class Analyzer(Linked, NetworkAnalyzer):
    """The analyzer's own error correction is left as the user set it."""

    # Without it, one frequency is the first point of a short sweep.
    _zero_span = False

    def __init__(self, site: Site, error_query: str, expected: str) -> None:
        self._options = options = site.options(AnalyzerOptions)
        link = site.connect(options, expected=expected, error_query=error_query)
        self._check_firmware(link)
        super().__init__(options, [link])
        present = self._port_count()
        self.ports = min(options.ports or present, board_model(site).topology.ports)
        if self.ports > present:
            raise InputError(f"instruments.{site.role}.ports is {options.ports}, but the analyzer has {present}")
        self._max_points = min(self._point_limit(), MAX_BLOCK_BYTES // (8 + 16 * self.ports**2))
        self._configured: tuple[object, ...] | None = None

    def _check_firmware(self, link: Link) -> None:
        """Refuse one that cannot work, before it is asked anything."""

    @abc.abstractmethod
    def _point_limit(self) -> int: ...

    @abc.abstractmethod
    def _kept_settings(self) -> bool:
        """Whether the last configuration still holds, as far as a few queries show."""

    @abc.abstractmethod
    def _port_count(self) -> int: ...

    @abc.abstractmethod
    def _configure(self, frequencies: Array) -> None:
        """Set everything that the data depends on, whatever the last user left."""

    @abc.abstractmethod
    def _sweep(self, frequencies: Array, duration_s: float) -> Array:
        """Take a new sweep, and return S (frequencies, ports, ports)."""

    def measure(self, start_hz: float, stop_hz: float | None = None, points: int = 1) -> "skrf.Network":
        frequencies = swept = sweep_frequencies(start_hz, stop_hz, points)
        if points > self._max_points:
            raise InputError(f"{self.link.name} sweeps at most {self._max_points} points, not {points}")
        if points == 1 and not self._zero_span:
            swept = frequencies[0] + np.array([0, _SHORTEST_SPAN_HZ])
        for _ in range(_MOST_SWEEPS):
            configured, self._configured = self._configured, None
            state = (start_hz, stop_hz, points, self.recoveries)
            try:
                if configured != state or not self._kept_settings():
                    self._configure(swept)
                s = self._sweep(swept, 2 * len(swept) * self.ports / self._options.bandwidth_hz)
                self.link.check_errors()
            except EarlierError as error:
                cause = str(error)
                _log.warning("%s; the analyzer is set up again, and the sweep is repeated", cause)
                continue
            # While the link was down, the analyzer may have lost its settings, or we its report of an error.
            if state[-1] == self.recoveries:
                self._configured = state
                return as_network(frequencies, s[:points])
            cause = f"{self.link.name}: the link failed during the sweep"
        raise InstrumentError(f"{cause}; none of {_MOST_SWEEPS} sweeps could be trusted, so check its panel and cable")

    def _check_axis(self, found: Array, wanted: Array, tolerance_hz: float = 0.5) -> None:
        if (distance := np.abs(found - wanted)).max() > tolerance_hz:
            worst = distance.argmax()
            raise InstrumentError(
                f"{self.link.name} measured at {found[worst]:.12g} Hz, not at {wanted[worst]:.12g} Hz"
            )


class BenchAnalyzer(Analyzer):
    """What the PNA, the ENA and the ZNB have in common."""

    _output: str
    _trigger_source: tuple[str, str]  # the command, and the source that our sweeps need
    _format: tuple[str, ...] = ("FORM REAL,64", "FORM:BORD SWAP")

    def live_outputs(self) -> list[str]:
        return ["the RF output"] if self.link.query(f"{self._output}?", flag, twice=True) else []

    def switch_off(self) -> None:
        self.link.write(f"{self._output} OFF")

    def _kept_settings(self) -> bool:
        command, source = self._trigger_source
        return bool(self.live_outputs()) and self.link.query(f"{command}?", twice=True).upper().startswith(source)

    def _trigger(self, command: str, duration_s: float) -> None:
        """An analyzer that ignores it still answers *OPC?, and still holds its previous sweep."""
        self.link.query(f"{command};*OPC?", integer, extra_s=duration_s)
        self.link.check_errors()

    def _switch_on(self) -> None:
        """Call it once the power is set. With the output off, the ratios would be those of noise."""
        self.link.write(f"{self._output} ON")
        if not self.live_outputs():
            raise InstrumentError(f"{self.link.name}: its RF output stays off after {self._output} ON")

    def _linear_sweep(self, frequencies: Array) -> list[str]:
        return [
            *self._format,
            "SENS1:SWE:TYPE LIN",
            f"SENS1:SWE:POIN {len(frequencies)}",
            f"SENS1:FREQ:STAR {format_number(frequencies[0])}",
            f"SENS1:FREQ:STOP {format_number(frequencies[-1])}",
            f"SENS1:BWID {format_number(self._options.bandwidth_hz)}",
            "SENS1:AVER OFF",
            f"SOUR1:POW {format_number(self._options.power_dbm)}",
        ]

    def _doubles(self, command: str, count: int) -> Array:
        def parse(data: bytes) -> Array:
            if len(values := np.frombuffer(data, "<f8")) != count or not np.isfinite(values).all():
                raise ValueError(f"it holds {len(values)} numbers, where {count} finite ones were due")
            refuse_markers(values)
            return values

        return self.link.query_block(command, parse, twice=self._options.read_twice)

    def _matching_layout(self, layouts: list[Array], command: str) -> Array:
        """The manuals leave the order of the data open, so the trace S21, read alone, decides it."""
        s21 = self._doubles(command, 2 * len(layouts[0])).view(complex)
        for s in layouts:
            if np.allclose(s[:, 1, 0], s21, rtol=1e-6, atol=0):
                return s
        raise InstrumentError(f"{self.link.name}: {command} disagrees with the whole matrix, so its order is unknown")

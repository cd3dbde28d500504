"""Emulated network analyzers."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw.simulator._lab._device import Device, boolean, choice, real, text, whole
from milac_hw.simulator._lab._rig import Rig
from milac_hw.simulator._lab._scpi import Argument, ScpiError, as_block

_frequency = real(1e5, 26.5e9)
_LIBRE_LIMITS = {"Frequency": (100_000, 6_000_000_000), "POWer": (-42, 0), "IFBW": (6, 50_000), "Points": (2, 4501)}


class _Analyzer(Device):
    """It holds the data of its last sweep until it takes another."""

    def __init__(self, identity: str, rig: Rig, board: str, ports: int, paths: dict[int, int]) -> None:
        super().__init__(identity, error_queue=not identity.startswith("Libre"))
        self._hostile = rig.wanted.hostile
        self._rig, self._board, self._ports, self._paths = rig, board, ports, paths
        self._frequencies, self._s = np.array([1e7]), np.zeros((1, ports, ports), complex)

    def _take(self, frequencies: Array, bandwidth_hz: float) -> None:
        self._frequencies = frequencies
        self._s = self._rig.sweep(self._board, frequencies, self._ports, self._paths, bandwidth_hz)

    def _parameter(self, argument: Argument) -> tuple[int, int]:
        found = re.fullmatch(r"S(?:(\d)(\d)|(\d\d?)_(\d\d?)|(\d\d)(\d\d))", text(argument).upper())
        ports = [int(port) - 1 for port in found.groups() if port] if found else [-1]
        if not 0 <= min(ports) <= max(ports) < self._ports:
            raise ScpiError(-224)
        return ports[0], ports[1]

    def _port_list(self, arguments: list[Argument]) -> list[int]:
        return [whole(1, self._ports)(port.strip()) - 1 for item in arguments for port in text(item).split(",")]


class _BenchAnalyzer(_Analyzer):
    """It starts at one CW frequency, and sends text. A hostile one has its output off, and awaits a trigger."""

    def __init__(self, identity: str, rig: Rig, board: str, ports: int, paths: dict[int, int]) -> None:
        super().__init__(identity, rig, board, ports, paths)
        self._order = self.setting(":FORMat:BORDer", choice("NORMal", "SWAPped"), "NORM")
        self._type = self.setting("[:SENSe#]:SWEep:TYPE", choice("LINear", "LOGarithmic", "CW"), "LIN", "CW")
        self._points = self.setting("[:SENSe#]:SWEep:POINts", whole(1, 100_001), 201)
        self.on("[:SENSe#]:SWEep:POINts?", self._ask_points, rest=True)
        self._output = self.setting(":OUTPut#[:STATe]", boolean, True, not self._hostile)
        sources = choice("IMMediate", "EXTernal", "MANual")
        self._trigger = self.setting(":TRIGger#[:SEQuence]:SOURce", sources, "IMM", "EXT" if self._hostile else None)
        self._start = self.setting("[:SENSe#]:FREQuency:STARt", _frequency, 1e7)
        self._stop = self.setting("[:SENSe#]:FREQuency:STOP", _frequency, 26.5e9)
        self._cw = self.setting("[:SENSe#]:FREQuency:CW", _frequency, 2e9)
        self._bandwidth = self.setting("[:SENSe#]:BWIDth", real(1, 15e6), 1e5)
        self.setting("[:SENSe#]:AVERage[:STATe]", boolean, False)
        self.setting(":SOURce#:POWer", real(-100, 20), -5.0)
        self._bits = 0
        self._traces: dict[str, tuple[int, int]] = {"CH1_S11_1": (0, 0)}
        self._selected = "CH1_S11_1"
        self.on(":FORMat[:DATA]", self._set_format, choice("ASCii", "REAL"), rest=True)
        self.on(":FORMat[:DATA]?", lambda: f"REAL,+{self._bits}" if self._bits else "ASC,+0")
        self.on(":CALCulate#:PARameter:SELect", self._select, self._trace)
        self.on(":CALCulate#:PARameter:SELect?", lambda _: f'"{self._selected}"')
        self.on(":CALCulate#:PARameter:DELete[:NAME]", self._delete, self._trace)
        self.on(":CALCulate#:PARameter:DELete:ALL", lambda _: self._traces.clear())
        self.on(":CALCulate#:DATA?", self._selected_data, choice("SDATa", "SDATA"))

    def _ask_points(self, _channel: int, rest: list[Argument]) -> str:
        return str(whole(1, 100_001)(rest[0]) if rest else self._points.value)

    def _set_format(self, kind: str, rest: list[Argument]) -> None:
        self._bits = int(choice("32", "64")(rest[0] if rest else "32")) if kind == "REAL" else 0

    def _trace(self, name: Argument) -> str:
        if name not in self._traces:
            raise ScpiError(-224, "no such trace")
        return text(name)

    def _select(self, _channel: int, name: str) -> None:
        self._selected = name

    def _delete(self, _channel: int, name: str) -> None:
        del self._traces[name]

    def _sweep(self, trigger: str = "IMM") -> None:
        if self._trigger.value != trigger:
            return
        spacing = np.geomspace if self._type.value == "LOG" else np.linspace
        ends = (self._cw.value,) * 2 if self._type.value == "CW" else (self._start.value, self._stop.value)
        self._take(spacing(*ends, self._points.value), self._bandwidth.value)
        if not self._output.value:  # ratios of noise to noise
            self._s = np.random.default_rng(0).standard_normal((*self._s.shape, 2)) @ np.array([1, 1j])

    def _numbers(self, values: Array) -> bytes:
        values = np.ascontiguousarray(values).view(float).ravel()
        if not self._bits:
            return ",".join(f"{value:+.11E}" for value in values).encode()
        return as_block(values.astype(f"{'<' if self._order.value == 'SWAP' else '>'}f{self._bits // 8}").tobytes())

    def _selected_data(self, _channel: int, _kind: str) -> bytes:
        row, column = self._traces[self._trace(self._selected)]
        return self._numbers(self._s[:, row, column])


class Pna(_BenchAnalyzer):
    """It also starts in dB format. A parameter without a trace reads as zeros."""

    def __init__(self, rig: Rig, board: str, ports: int, paths: dict[int, int]) -> None:
        super().__init__(f"Keysight Technologies,N5227B,{board.upper()},A.13.95.09", rig, board, ports, paths)
        self._snp = self.setting(":MMEMory:STORe:TRACe:FORMat:SNP", choice("MA", "DB", "RI"), "MA", "DB")
        self._mode = self.setting(":SENSe#:SWEep:MODE", choice("HOLD"), "CONT")
        self.setting(":SENSe#:SWEep:TIME", real(0, 86_400), 0.004)
        self.setting(":SENSe#:AVERage:MODE", choice("POINt", "SWEep"), "SWE")
        self.on(":SENSe#:SWEep:MODE", self._set_mode, choice("HOLD", "CONTinuous", "GROups", "SINGle"))
        self.on(":SYSTem:CAPability:HARDware:PORTs:COUNt?", lambda: f"{ports:+d}")
        self.on(":SYSTem:ACTive:CHANnel?", lambda: "+1")
        self.on(":DISPlay:WINDow#:CATalog?", lambda _: '"1"')
        self.on(":DISPlay:WINDow#:TRACe#:FEED", lambda *_: None, self._trace)
        self.on(":CALCulate#:PARameter[:DEFine]:EXTended", self._define, text, self._parameter)
        self.on(":CALCulate#:PARameter:CATalog:EXTended?", self._catalogue)
        self.on(":CALCulate#:DATA:SNP:PORTS?", self._snp_data, rest=True)

    def _catalogue(self, _channel: int) -> str:
        traces = (f"{name},S{i + 1}{'_' * (max(i, k) > 8)}{k + 1}" for name, (i, k) in self._traces.items())
        return f'"{",".join(traces) or "NO CATALOG"}"'

    def _define(self, _channel: int, name: str, parameter: tuple[int, int]) -> None:
        if name in self._traces:
            raise ScpiError(-221, "duplicate trace name")
        self._traces[name] = parameter

    def _set_mode(self, _channel: int, mode: str) -> None:
        self._mode[1] = "CONT" if mode == "CONT" else "HOLD"
        if mode in ("SING", "GRO"):
            self._sweep()

    def _snp_data(self, _channel: int, arguments: list[Argument]) -> bytes:
        ports, measured = self._port_list(arguments), set(self._traces.values())
        if self._mode.value == "CONT":
            self._sweep()
        rows = [self._frequencies]
        for row, column in [(k, i) if len(ports) == 2 else (i, k) for i in ports for k in ports]:
            trace = self._s[:, row, column] * ((row, column) in measured)
            size = np.abs(trace) if self._snp.value == "MA" else 20 * np.log10(np.abs(trace) + 1e-10)
            rows += [trace.real, trace.imag] if self._snp.value == "RI" else [size, np.degrees(np.angle(trace))]
        return self._numbers(np.array(rows))


class Znb(_BenchAnalyzer):
    def __init__(self, rig: Rig, board: str, ports: int, paths: dict[int, int]) -> None:
        super().__init__(f"Rohde-Schwarz,ZNB20-{ports}Port,{board.upper()},3.45", rig, board, ports, paths)
        self._continuous = self.setting(":INITiate#:CONTinuous", boolean, True)
        self.setting("[:SENSe#]:SWEep:COUNt", whole(1, 100_000), 1)
        self._group: list[int] = []
        self.on(":INSTrument:PORT:COUNt?", lambda: str(ports))
        self.on(":INITiate#[:IMMediate]", self._initiate)
        self.on(":CALCulate#:PARameter:SDEFine", lambda _, *trace: self._traces.update([trace]), text, self._parameter)
        self.on(":CALCulate#:PARameter:DEFine:SGRoup", self._define_group, rest=True)
        self.on(":CALCulate#:DATA:STIMulus?", lambda _: self._numbers(self._frequencies))
        self.on(":CALCulate#:DATA:SGRoup?", self._group_data, choice("SDATa"))

    def _initiate(self, _channel: int) -> None:
        if self._continuous.value:
            raise ScpiError(-211)
        if self._hostile and self._type.value != "CW" and self._start.value >= self._stop.value:
            raise ScpiError(-221, "the stop frequency must be above the start")
        self._sweep()

    def _define_group(self, _channel: int, arguments: list[Argument]) -> None:
        if (ports := self._port_list(arguments)) != sorted(set(ports)):
            raise ScpiError(-224, "ports must ascend")
        self._group = ports

    def _group_data(self, _channel: int, _kind: str) -> bytes:
        if not self._group:
            raise ScpiError(-221, "no group")
        return self._numbers(np.array([self._s[:, row, column] for row in self._group for column in self._group]))


def _clamped(quantity: str, kind: type[float] = int) -> Callable[[Argument], Any]:
    low, high = _LIBRE_LIMITS[quantity]
    return lambda argument: kind(min(max(real()(argument), low), high))


class LibreVna(_Analyzer):
    """It starts disconnected from its device, as a spectrum analyzer, and has no error queue.

    It clamps settings in silence, and a sweep counts as running until it is stopped. A hostile one has S21 paused,
    and S22 showing another parameter. `alarms` holds the status flags that are raised.
    """

    reply_separator = b"\n"

    def __init__(self, rig: Rig, board: str, ports: int, paths: dict[int, int]) -> None:
        super().__init__("LibreVNA", rig, board, ports, paths)
        self._mode = self.setting(":DEVice:MODE", choice("VNA", "GEN", "SA"), "VNA", "SA")
        self._kind = self.setting(":VNA:SWEEP", choice("FREQUENCY", "POWER"), "FREQUENCY", "POWER")
        self._type = self.setting(":VNA:SWEEPTYPE", choice("LIN", "LOG"), "LIN", "LOG")
        self._points = self.setting(":VNA:ACQuisition:POINTS", _clamped("Points"), 501)
        self._start = self.setting(":VNA:FREQuency:START", _clamped("Frequency"), 1_000_000)
        self._stop = self.setting(":VNA:FREQuency:STOP", _clamped("Frequency"), 6_000_000_000)
        self.setting(":VNA:STIMulus:LVL", _clamped("POWer", float), -10.0)
        self._bandwidth = self.setting(":VNA:ACQuisition:IFBW", _clamped("IFBW"), 1000)
        self.setting(":VNA:ACQuisition:AVG", whole(1, 1e4), 1)
        self._serial, self._finished, self._running = "", False, False
        self._shows = {name: self._parameter(name) for name in ("S11", "S12", "S21", "S22")}
        self._texts = dict.fromkeys(self._shows, "EMPTY")
        self._paused: set[str] = set()
        self.alarms: set[str] = set()
        if self._hostile:
            self._paused, self._shows["S22"], self._texts["S21"] = {"S21"}, (0, 0), "[1e+09,0.5,0],[1e+09,0.5,0]"
        for quantity, ends in _LIBRE_LIMITS.items():
            for end, limit in zip(("MIN", "MAX"), ends, strict=True):
                self.on(f":DEVice:INFo:LIMits:{end}{quantity}?", lambda limit=limit: str(limit))
        for name in ("ADCOVERload", "UNLOcked", "UNLEVel"):
            self.on(f":DEVice:STAtus:{name}?", lambda name=name: str(name in self.alarms).upper())
        self.on("*IDN?", lambda: f"LibreVNA,LibreVNA-GUI,{self._serial or 'Not connected'},1.6.5")
        self.on(":DEVice:CONNect", self._connect)
        self.on(":DEVice:CONNect?", lambda: self._serial or "Not connected")
        self.on(":VNA:ACQuisition:SINGLE", self._single, boolean)
        self.on(":VNA:ACQuisition:STOP", self._halt)
        self.on(":VNA:ACQuisition:RUN?", lambda: str(self._running).upper())
        self.on(":VNA:ACQuisition:FINished?", lambda: str(self._finished).upper())
        self.on(":VNA:TRACe:LIST?", lambda: ",".join(self._shows))
        self.on(":VNA:TRACe:DATA?", lambda name: self._texts[name], self._trace)
        self.on(":VNA:TRACe:PAUSE", lambda name: self._paused.add(name), self._trace)
        self.on(":VNA:TRACe:RESUME", lambda name: self._paused.discard(name), self._trace)
        self.on(":VNA:TRACe:PARAMeter", self._show_parameter, text)
        self.on(":VNA:TRACe:TYPE", self._set_type, text)

    def _trace(self, argument: Argument) -> str:
        return choice(*self._shows)(argument)

    def _show_parameter(self, words: str) -> None:
        name, _, parameter = words.partition(" ")
        self._shows[self._trace(name)] = self._parameter(parameter)

    def _set_type(self, words: str) -> None:
        name, _, kind = words.partition(" ")
        self._trace(name)
        choice("OVERWRITE")(kind)

    def _connect(self) -> None:
        self._serial = self._board.upper()

    def _halt(self) -> None:
        self._running = False

    def _single(self, _on: bool) -> None:
        if self._running:
            return
        self._running = bool(self._serial) and (self._mode.value, self._kind.value) == ("VNA", "FREQUENCY")
        self._finished = self._running
        if self._finished:
            spacing = np.geomspace if self._type.value == "LOG" else np.linspace
            self._take(spacing(self._start.value, self._stop.value, self._points.value), self._bandwidth.value)
            for name in self._shows.keys() - self._paused:
                points = zip(self._frequencies, self._s[:, *self._shows[name]], strict=True)
                self._texts[name] = ",".join(f"[{f:g},{value.real:g},{value.imag:g}]" for f, value in points)

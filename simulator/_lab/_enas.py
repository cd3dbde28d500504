"""The emulated Keysight ENA and Copper Mountain analyzers."""

import numpy as np

from milac_hw._arrays import Array
from milac_hw.simulator._lab._analyzers import _BenchAnalyzer
from milac_hw.simulator._lab._device import boolean, choice, real, text, whole
from milac_hw.simulator._lab._rig import Rig
from milac_hw.simulator._lab._scpi import ScpiError


class Ena(_BenchAnalyzer):
    """Its traces are numbered. It sweeps on a trigger from the bus only while its channel waits for one.

    A trace that is given another parameter holds zeros until the next sweep.
    """

    _model, _whole, _most_traces = "Agilent Technologies,E5071C,{},B.13.10", "{:+d}", 9

    def __init__(self, rig: Rig, board: str, ports: int, paths: dict[int, int]) -> None:
        super().__init__(self._model.format(board.upper()), rig, board, ports, paths)
        sources = choice("INTernal", "EXTernal", "MANual", "BUS")
        self._trigger = self.setting(":TRIGger[:SEQuence]:SOURce", sources, "INT", "EXT" if self._hostile else None)
        self._points = self.setting(":SENSe#:SWEep:POINts", whole(2, 1601), 201)
        self._format = self.setting(":FORMat[:DATA]", choice("ASCii", "REAL", "REAL32"), "ASC")
        self._continuous = self.setting(":INITiate#:CONTinuous", boolean, True, not self._hostile)
        self._count = self.setting(":CALCulate#:PARameter:COUNt", whole(1, self._most_traces), 1)
        self.setting(":SOURce#:POWer", lambda value: min(max(real()(value), -55.0), 10.0), 0.0)
        self._shows, self._active = dict.fromkeys(range(1, self._most_traces + 1), (0, 0)), 1
        self._unswept: set[int] = set()
        self.on(":SERVice:PORT:COUNt?", lambda: self._whole.format(ports))
        self.on(":SERVice:CHANnel:ACTive?", lambda: self._whole.format(1))
        self.on(":SERVice:CHANnel:COUNt?", lambda: self._whole.format(1))
        self.on(":SERVice:CHANnel:TRACe:COUNt?", lambda: self._whole.format(self._most_traces))
        self.on(":SERVice:CHANnel#:TRACe:ACTive?", lambda _: self._whole.format(self._active))
        self.setting(":DISPlay:SPLit", text, "D1")
        self.on(":DISPlay:WINDow#:ACTivate", lambda _: None)
        self.on(":CALCulate#:PARameter#:DEFine", self._define, self._parameter)
        self.on(":CALCulate#:PARameter#:SELect", self._activate)
        self.on(":CALCulate#[:SELected]:DATA:SDATa?", self._active_data)
        self.on(":SENSe#:FREQuency:DATA?", lambda _: self._numbers(self._frequencies))
        self.on(":TRIGger[:SEQuence]:SINGle", self._single)

    def _numbered(self, trace: int) -> int:
        if trace > self._count.value:
            raise ScpiError(-221, "no such trace")
        return trace

    def _define(self, _channel: int, trace: int, parameter: tuple[int, int]) -> None:
        if self._shows[self._numbered(trace)] != parameter:
            self._unswept.add(trace)
        self._shows[trace] = parameter

    def _active_data(self, _channel: int) -> bytes:
        data = self._s[:, *self._shows[self._active]]
        return self._numbers(np.zeros_like(data) if self._active in self._unswept else data)

    def _activate(self, _channel: int, trace: int) -> None:
        self._active = self._numbered(trace)

    def _single(self) -> None:
        if self._trigger.value != "BUS" or not self._continuous.value:
            raise ScpiError(-211)
        self._sweep("BUS")
        self._unswept.clear()

    def _numbers(self, values: Array) -> bytes:
        self._bits = {"ASC": 0, "REAL": 64, "REAL32": 32}[self._format.value]
        return super()._numbers(np.asarray(values))


class CopperMountain(Ena):
    _model, _whole, _most_traces = "CMT, M5090, {}, 22.4.1/2", "{}", 16

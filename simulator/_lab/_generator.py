"""Emulated Keysight 33500 generators, and the mixers behind them."""

import functools
import math

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.simulator._lab._device import Device, boolean, choice, real, samples, text, whole
from milac_hw.simulator._lab._faults import Faults
from milac_hw.simulator._lab._rig import Rig
from milac_hw.simulator._lab._scpi import Argument, ScpiError

# From the trigger output's edge to the first sample.
LATENCY_S = 135e-9
_FULL_SCALE = 32767
_SHAPES = ("SINusoid", "SQUare", "TRIangle", "RAMP", "PULSe", "PRBS", "NOISe", "ARBitrary", "DC")


@attrs.frozen
class Mixer:
    """Between an instrument at `if_hz` and the twin."""

    if_hz: float
    symbol_rate_hz: float
    gain_db: float

    @property
    def gain(self) -> float:
        return float(10 ** (self.gain_db / 20))

    def waves(self, volts: Array, sample_rate_hz: float) -> Array:
        """Each symbol's wave in √W, from the middle half of its samples."""
        clock = np.arange(len(volts)) / sample_rate_hz
        sums = np.concatenate([[0], np.cumsum(volts * np.exp(-2j * np.pi * self.if_hz * clock))])
        per_symbol = sample_rate_hz / self.symbol_rate_hz
        symbols = np.arange(min(math.floor(len(volts) / per_symbol + 1e-9), len(volts)))
        first, last = (np.rint((symbols + share) * per_symbol).astype(int) for share in (0.25, 0.75))
        return np.asarray(2 * (sums[last] - sums[first]) / np.maximum(last - first, 1) / math.sqrt(2 * 50) * self.gain)


class Generator(Device):
    """A 33522B. It starts with a waveform in its memory, for a high-impedance load, on its own clock.

    A hostile one lacks the memory option. Its outputs are on, and its bursts stalled, shifted and late.
    `rack` holds the units whose trigger inputs are cabled to the first one's trigger output.
    """

    def __init__(
        self, rig: Rig, direction: str, channels: int, rack: list["Generator"], mixer: Mixer, faults: Faults
    ) -> None:
        super().__init__(f"Agilent Technologies,33522B,{direction.upper()}{len(rack) + 1},5.03-1.19-2.00-52-00", 2)
        self._rig, self._direction, self._channels, self._rack = rig, direction, channels, rack
        self._mixer, self._faults, self._rng = mixer, faults, rig.new_rng()
        rack.append(self)
        hostile = rig.wanted.hostile
        self._most_points = 1_000_000 if hostile else 16_000_000
        self.on("*OPT?", lambda: '"0"' if hostile else '"0,MEM"')
        self._advance = self.setting(
            "[:SOURce#]:FUNCtion:ARBitrary:ADVance", choice("TRIGger", "SRATe"), "SRAT", "TRIG" if hostile else None
        )
        self._phase = self.setting("[:SOURce#]:BURSt:PHASe", real(-360, 360), 0.0, 90.0 * hostile)
        self._delay = self.setting(":TRIGger#:DELay", real(0, 1000), 0.0, 1.1e-6 * hostile)
        self._memory: dict[int, dict[str, Array]] = {1: {"MILAC": np.ones(8)}, 2: {}}
        self._order = self.setting(":FORMat:BORDer", choice("NORMal", "SWAPped"), "NORM")
        self._clock = self.setting(":ROSCillator:SOURce", choice("INTernal", "EXTernal"), "INT")
        self._shape = self.setting("[:SOURce#]:FUNCtion", choice(*_SHAPES), "SIN")
        self._name = self.setting("[:SOURce#]:FUNCtion:ARBitrary", lambda name: text(name).upper(), "EXP_RISE")
        self._rate = self.setting("[:SOURce#]:FUNCtion:ARBitrary:SRATe", real(1e-6, 250e6), 40e3)
        self._amplitude = self.setting("[:SOURce#]:VOLTage", real(1e-3, 20), 0.1)
        self._unit = self.setting("[:SOURce#]:VOLTage:UNIT", choice("VPP", "VRMS"), "VPP", "VRMS")
        self._burst = self.setting("[:SOURce#]:BURSt:STATe", boolean, False)
        self._mode = self.setting("[:SOURce#]:BURSt:MODE", choice("TRIGgered", "GATed"), "TRIG", "GAT")
        self._on = self.setting(":OUTPut#[:STATe]", boolean, False, hostile)
        self._load = self.setting(":OUTPut#:LOAD", self._read_load, 50.0, 9.9e37)
        self._polarity = self.setting(":OUTPut#:POLarity", choice("NORMal", "INVerted"), "NORM")
        self._source = self.setting(":TRIGger#:SOURce", choice("IMMediate", "EXTernal", "TIMer", "BUS"), "IMM")
        self._sends_trigger = self.setting(":OUTPut:TRIGger[:STATe]", boolean, False)
        self.setting("[:SOURce#]:FREQuency", real(1e-6, 30e6), 1e3)
        self.setting("[:SOURce#]:VOLTage:OFFSet", real(-10, 10), 0.0)
        self.setting("[:SOURce#]:FUNCtion:ARBitrary:FILTer", choice("NORMal", "STEP", "OFF"), "STEP")
        self.setting("[:SOURce#]:BURSt:NCYCles", whole(1, 1e8), 1)
        self.setting(":TRIGger#:SLOPe", choice("POSitive", "NEGative"), "POS")
        self.setting(":OUTPut:TRIGger:SOURce", choice("CH1", "CH2"), "CH1")
        self.setting(":OUTPut:TRIGger:SLOPe", choice("POSitive", "NEGative"), "POS")
        self.on("[:SOURce#]:FUNCtion:ARBitrary:SYNChronize", lambda _: None)
        self.on("[:SOURce#]:DATA:VOLatile:CLEar", lambda channel: self._memory[channel].clear())
        self.on("[:SOURce#]:DATA:ARBitrary", functools.partial(self._store, "f4", 1), text, rest=True)
        self.on("[:SOURce#]:DATA:ARBitrary:DAC", functools.partial(self._store, "i2", _FULL_SCALE), text, rest=True)
        self.on("*TRG", self._fire)

    @staticmethod
    def _read_load(argument: Argument) -> float:
        return 9.9e37 if text(argument).upper() in ("INF", "INFINITY") else real(1, 1e4)(argument)

    def _store(self, kind: str, limit: float, channel: int, name: str, arguments: list[Argument]) -> None:
        if name.upper() in self._memory[channel]:
            raise ScpiError(-221, "that waveform exists already")
        values = samples(arguments, ("<" if self._order.value == "SWAP" else ">") + kind, limit)
        if len(values) < 8:
            raise ScpiError(-222, "a waveform needs 8 points")
        if len(values) > self._most_points:
            raise ScpiError(-223)
        self._memory[channel][name.upper()] = np.rint(values / limit * _FULL_SCALE) / _FULL_SCALE

    def _waves(self, channel: int, trigger: str | None) -> Array:
        waveform = self._memory[channel].get(self._name[channel])
        state = (
            self._on[channel],
            self._shape[channel],
            self._burst[channel],
            self._mode[channel],
            self._source[channel],
        )
        if waveform is None or state != (True, "ARB", True, "TRIG", trigger) or self._advance[channel] != "SRAT":
            return np.zeros(0, complex)
        late = min(round(self._delay[channel] * self._rate[channel]), len(waveform))
        waveform = np.pad(np.roll(waveform, -round(self._phase[channel] / 360 * len(waveform))), (late, 0))
        peak = self._amplitude[channel] * (0.5 if self._unit[channel] == "VPP" else math.sqrt(2))
        peak *= (1 + 50 / self._load[channel]) / 2 * (1 if self._polarity[channel] == "NORM" else -1)
        turn = 1 if self._clock.value == "EXT" else np.exp(2j * np.pi * self._rng.random())
        return np.asarray(turn * self._mixer.waves(peak * waveform, self._rate[channel]))

    def _fire(self) -> None:
        if "BUS" not in (self._source[1], self._source[2]):
            raise ScpiError(-211)
        if self is not self._rack[0] or not self._sends_trigger.value or self._faults.draw(("missed-trigger",)):
            return
        rows = [unit._waves(channel, "BUS" if unit is self else "EXT") for unit in self._rack for channel in (1, 2)]
        length = max(1, *map(len, rows))
        self._rig.send(
            self._direction, np.array([np.pad(row, (0, length - len(row))) for row in rows[: self._channels]])
        )

    def reset(self) -> None:
        super().reset()
        self._memory = {1: {}, 2: {}}

"""Emulated oscilloscopes, with the chains on the first inputs and the reference on the next."""

import abc
import math

import numpy as np

from milac_hw._arrays import Array
from milac_hw.simulator._lab._device import Device, boolean, choice, real, whole
from milac_hw.simulator._lab._generator import LATENCY_S, Mixer
from milac_hw.simulator._lab._rig import Rig
from milac_hw.simulator._lab._scpi import ScpiError, as_block

_DIVISIONS = 10
_NOISE_STEPS = 0.5
_TEK_RATES = np.outer(10.0 ** np.arange(10), [1, 1.25, 2.5, 3.125, 5, 6.25]).ravel()


class _Scope(Device, abc.ABC):
    """`_levels` are a channel's converter steps, of which there are 2^bits across ten divisions."""

    bits: int

    def __init__(self, identity: str, inputs: int, rig: Rig, direction: str, mixers: tuple[Mixer, Mixer]) -> None:
        super().__init__(identity, inputs, error_queue=not identity.startswith("TEK"))
        self._mixer, self._source_mixer = mixers
        self._rng, self._swaps_bytes = rig.new_rng(), (rig.defect, direction) == ("wrong-byte-order", "uplink")
        self._running = False
        self._phasors: Array | None = None
        self._records: dict[int, Array] = {}
        self._jitter = 0.0

    @abc.abstractmethod
    def _waits_for_trigger(self) -> bool: ...

    @abc.abstractmethod
    def _times(self) -> Array: ...

    @abc.abstractmethod
    def _volts_per_division(self, channel: int) -> float:
        """At the connector of a source of 50 Ω."""

    @property
    def armed(self) -> bool:
        return self._running and self._waits_for_trigger()

    def _start(self) -> None:
        self._running, self._phasors, self._records = True, None, {}

    def _stop(self) -> None:
        self._running = False

    def hear(self, symbols: Array, reference: Array) -> None:
        """The reference is tapped at the source's own output."""
        count = min(symbols.shape[1], len(reference))
        waves = np.vstack([symbols[:, :count] * self._mixer.gain, reference[:count] / self._source_mixer.gain])
        self._running, self._phasors, self._jitter = False, math.sqrt(2 * 50) * waves, self._rng.random()

    def _levels(self, channel: int) -> Array:
        if self._phasors is None:
            raise ScpiError(-230, "no acquisition")
        times = self._times() - LATENCY_S
        if len(self._records.get(channel, ())) != len(times):
            held = np.pad(self._phasors[channel - 1], 1) if channel <= len(self._phasors) else np.zeros(1)
            symbol = np.clip(np.floor(times * self._mixer.symbol_rate_hz) + 1, 0, len(held) - 1).astype(int)
            volts = (held[symbol] * np.exp(2j * np.pi * self._mixer.if_hz * times)).real
            steps = volts / (self._volts_per_division(channel) * _DIVISIONS) * 2**self.bits
            self._records[channel] = np.rint(steps + _NOISE_STEPS * self._rng.standard_normal(len(steps)))
        return self._records[channel]

    def _encode(self, codes: Array, kind: str, little_endian: bool) -> bytes:
        return as_block(codes.astype(("<" if little_endian != self._swaps_bytes else ">") + kind).tobytes())

    def reset(self) -> None:
        super().reset()
        self._start()


class InfiniiVision(_Scope):
    """It starts free-running, with 10:1 probes, and sends big-endian bytes.

    A hostile one is a 3000T X, whose clipped samples are its converter's first and last steps.
    """

    bits = 8

    def __init__(self, rig: Rig, direction: str, mixers: tuple[Mixer, Mixer]) -> None:
        self._hostile = rig.wanted.hostile
        model = "DSO-X 3034T" if self._hostile else "DSO-X 4034A"
        super().__init__(
            f"KEYSIGHT TECHNOLOGIES,{model},{direction.upper()},07.50.2021102830", 4, rig, direction, mixers
        )
        channels = [f"CHANnel{number}" for number in range(1, 5)]
        self._shown = self.setting(":CHANnel#:DISPlay", boolean, False)
        self._probe = self.setting(":CHANnel#:PROBe", real(0.001, 1e4), 1.0, 10.0)
        self._impedance = self.setting(":CHANnel#:IMPedance", choice("ONEMeg", "FIFTy"), "ONEM")
        self._scale = self.setting(":CHANnel#:SCALe", real(1e-3, 50), 5.0)
        self._span = self.setting(":TIMebase:RANGe", real(1e-8, 500), 1e-3)
        self._position = self.setting(":TIMebase:POSition", real(-500, 500), 0.0)
        self._reference = self.setting(":TIMebase:REFerence", choice("LEFT", "CENTer", "RIGHt"), "CENT", "RIGH")
        self._sweep = self.setting(":TRIGger:SWEep", choice("AUTO", "NORMal"), "AUTO")
        self._trigger = self.setting(":TRIGger[:EDGE]:SOURce", choice("EXTernal", "LINE", *channels), "CHAN1")
        self._source = self.setting(":WAVeform:SOURce", choice(*channels), "CHAN1")
        self._format = self.setting(":WAVeform:FORMat", choice("BYTE", "WORD"), "BYTE")
        self._order = self.setting(":WAVeform:BYTeorder", choice("LSBFirst", "MSBFirst"), "MSBF")
        self._unsigned = self.setting(":WAVeform:UNSigned", boolean, True, False)
        self._points = self.setting(":WAVeform:POINts", whole(100, 8e6), 1000)
        self._mode = self.setting(":WAVeform:POINts:MODE", choice("NORMal", "MAXimum", "RAW"), "NORM")
        self.setting(":CHANnel#:COUPling", choice("AC", "DC"), "DC")
        self._inverted = self.setting(":CHANnel#:INVert", boolean, False, self._hostile)
        self.setting(":CHANnel#:BWLimit", boolean, False)
        self.setting(":CHANnel#:OFFSet", real(-100, 100), 0.0)
        self.setting(":ACQuire:TYPE", choice("NORMal", "AVERage", "HRESolution", "PEAK"), "NORM")
        self.setting(":ACQuire:MODE", choice("RTIMe", "SEGMented"), "RTIM")
        self.setting(":TIMebase:MODE", choice("MAIN", "WINDow", "XY", "ROLL"), "MAIN")
        self.setting(":TRIGger:MODE", choice("EDGE"), "EDGE")
        self.setting(":TRIGger[:EDGE]:SLOPe", choice("POSitive", "NEGative"), "POS")
        self.setting(":TRIGger[:EDGE]:LEVel", real(-8, 8), 0.0)
        self._arm_event = self._running = True
        self.on(":STOP", self._stop)
        self.on(":SINGle", self._single)
        self.on(":AER?", self._read_arm_event)
        self.on(":OPERegister:CONDition?", lambda: f"{4096 + 40 * self._running:+d}")
        self.on(":WAVeform:PREamble?", self._preamble)
        self.on(":WAVeform:DATA?", self._data)

    def _single(self) -> None:
        self._start()
        self._arm_event = True
        if self._sweep.value == "AUTO":
            self.hear(np.zeros((1, 1)), np.zeros(1))

    def _read_arm_event(self) -> str:
        happened, self._arm_event = self._arm_event, False
        return f"{happened:+d}"

    def _waits_for_trigger(self) -> bool:
        return self._trigger.value == "EXT"

    def _volts_per_division(self, channel: int) -> float:
        return self._scale[channel] / self._probe[channel] / (1 if self._impedance[channel] == "FIFT" else 2)

    def _times(self) -> Array:
        points = min(self._points.value, 62_500 if self._mode.value == "NORM" else 4_000_000)
        before = {"LEFT": 0.1, "CENT": 0.5, "RIGH": 0.9}[self._reference.value]
        return np.asarray(
            self._position.value + self._span.value * ((np.arange(points) + self._jitter) / points - before)
        )

    def _preamble(self) -> str:
        times, word = self._times(), self._format.value == "WORD"
        codes = 65536 if word else 256
        step = self._scale[int(self._source.value[-1])] * _DIVISIONS / codes
        axes = (
            f"{times[1] - times[0]:+.8E},{times[0]:+.8E},+0,{step:+.8E},+0.0E+00,{codes // 2 * self._unsigned.value:+d}"
        )
        return f"{word:+d},+0,{len(times):+d},+1,{axes}"

    def _data(self) -> bytes:
        if not self._shown[channel := int(self._source.value[-1])]:
            raise ScpiError(-221, "the channel is off")
        levels = 128 + self._levels(channel) * (-1 if self._inverted[channel] else 1)
        top = 65535 if self._format.value == "WORD" else 255
        if self._hostile:
            levels = np.clip(levels, 1, 255)
        codes = np.where(levels < 1, 1, np.where(levels > 254 + self._hostile, top, levels * (top + 1) // 256))
        signed = not self._unsigned.value
        return self._encode(
            codes - (top + 1) // 2 * signed, f"{'ui'[signed]}{1 + (top > 255)}", self._order.value == "LSBF"
        )


class TektronixMso(_Scope):
    """It starts with headers on its replies, on its own clock, and sends only part of the record.

    A hostile one also inverts, resamples, and waits for frames, a longer sequence and the B trigger.
    """

    bits = 12

    def __init__(self, rig: Rig, direction: str, mixers: tuple[Mixer, Mixer]) -> None:
        self._identity = f"TEKTRONIX,MSO58LP,{direction.upper()},CF:91.1CT FV:2.0.3.950"
        super().__init__(self._identity, 8, rig, direction, mixers)
        hostile, self._cabled = rig.wanted.hostile, "AUX"
        channels = [f"CH{number}" for number in range(1, 9)]
        self._inverted = self.setting(":CH#:INVert", boolean, False, hostile)
        self._attenuation = self.setting(":CH#:PROBEFunc:EXTAtten", real(1e-10, 1e10), 1.0, 10.0 if hostile else None)
        self._resample = self.setting(":DATa:RESample", whole(1, 1e6), 1, 1 + hostile)
        self._sequence = self.setting(":ACQuire:SEQuence:NUMSEQuence", whole(1, 1e6), 1, 1 + hostile)
        self._modes = [
            self.setting(f":{name}:STATE", boolean, False, hostile)
            for name in ("HORizontal:FASTframe", "ACQuire:FASTAcq", "TRIGger:B")
        ]
        self._headers = self.setting(":HEADer", boolean, True)
        self._clock = self.setting(":ROSc:SOUrce", choice("INTERnal", "EXTernal", "TRACking"), "INTER")
        self._shown = self.setting(":DISplay:GLObal:CH#:STATE", boolean, False)
        self._termination = self.setting(":CH#:TERmination", real(50, 1e6), 1e6)
        self._scale = self.setting(":CH#:SCAle", real(5e-4, 10), 0.1)
        self._stop_after = self.setting(":ACQuire:STOPAfter", choice("RUNSTop", "SEQuence"), "RUNST")
        self._mode = self.setting(":TRIGger:A:MODe", choice("AUTO", "NORMal"), "AUTO")
        self._trigger = self.setting(":TRIGger:A:EDGE:SOUrce", choice("AUXiliary", "LINE", *channels), "CH1")
        self._rate = self.setting(":HORizontal:SAMPLERate", self._nearest_rate, 6.25e9)
        self._length = self.setting(":HORizontal:RECOrdlength", whole(1000, 1e7), 2500)
        self._position = self.setting(":HORizontal:POSition", real(0, 100), 50.0)
        self._source = self.setting(":DATa:SOUrce", choice(*channels), "CH1")
        self._encoding = self.setting(":DATa:ENCdg", choice("RIBinary", "SRIbinary"), "RIB")
        self._width = self.setting(":DATa:WIDth", whole(1, 2), 1)
        self._first = self.setting(":DATa:STARt", whole(1, 1e9), 1, 10)
        self._last = self.setting(":DATa:STOP", whole(1, 1e9), 500)
        self.setting(":CH#:COUPling", choice("AC", "DC"), "DC")
        self.setting(":CH#:OFFSet", real(-10, 10), 0.0)
        self.setting(":CH#:POSition", real(-5, 5), 0.0)
        self.setting(":ACQuire:MODe", choice("SAMple", "PEAKdetect", "HIRes", "AVErage", "ENVelope"), "SAM")
        self.setting(":HORizontal:MODe", choice("AUTO", "MANual"), "AUTO")
        self.setting(":HORizontal:DELay:MODe", boolean, False)
        self.setting(":TRIGger:A:TYPe", choice("EDGE"), "EDGE")
        self.setting(":TRIGger:A:EDGE:SLOpe", choice("RISe", "FALL", "EITher"), "RIS")
        self.setting(":TRIGger:A:LEVel:CH#", real(-10, 10), 0.0)
        self.setting(":TRIGger:AUXLevel", real(-5, 5), 1.4)
        self.on(":ACQuire:STATE", lambda on: self._start() if on else self._stop(), boolean)
        self.on(":TRIGger:STATE?", self._state)
        self.on(":ALLEv?", self.all_errors)
        self.on(":CH#:CLIPping?", lambda channel: str(int(np.abs(self._levels(channel)).max() > 2047)))
        self.on(
            ":WFMOutpre:YMUlt?", lambda: self.show(self._scale[self._channel] * _DIVISIONS / 256**self._width.value)
        )
        self.on(":WFMOutpre:YOFf?", lambda: "0.0E+0")
        self.on(":WFMOutpre:YZEro?", lambda: "0.0E+0")
        self.on(":WFMOutpre:XINcr?", lambda: self.show(1 / self._rate.value))
        self.on(":WFMOutpre:XZEro?", lambda: f"{self._jitter / self._rate.value:.4E}")
        self.on(":WFMOutpre:PT_Off?", lambda: str(self._trigger_point - self._first.value + 1))
        self.on(":CURVe?", self._curve)

    def lose_aux_input(self) -> int:
        """Become a plain MSO58, with the trigger cabled to the channel that is returned."""
        self._cabled, sources = "CH8", choice("LINE", *(f"CH{number}" for number in range(1, 9)))
        self._trigger = self.setting(":TRIGger:A:EDGE:SOUrce", sources, "CH1")
        self.on("*IDN?", lambda: self._identity.replace("MSO58LP", "MSO58"))
        return 8

    @staticmethod
    def _nearest_rate(argument: str | bytes) -> float:
        return float(_TEK_RATES[np.abs(np.log(_TEK_RATES / real(1, 25e9)(argument))).argmin()])

    @property
    def _channel(self) -> int:
        return int(self._source.value[-1])

    @property
    def _trigger_point(self) -> int:
        return round(self._position.value / 100 * self._length.value)

    def respond(self, header: str, reply: bytes) -> bytes:
        return header[:-1].encode() + b" " + reply if self._headers.value and header[0] == ":" else reply

    def hear(self, symbols: Array, reference: Array) -> None:
        turn = 1 if self._clock.value == "EXT" else np.exp(2j * np.pi * self._rng.random())
        super().hear(turn * symbols, turn * reference)
        self._running = self._stop_after.value != "SEQ" or self._sequence.value > 1

    def _state(self) -> str:
        return "SAVE" if not self._running else "READY" if self._mode.value == "NORM" else "AUTO"

    def _waits_for_trigger(self) -> bool:
        return (self._mode.value, self._trigger.value) == ("NORM", self._cabled) and not any(
            mode.value for mode in self._modes
        )

    def _volts_per_division(self, channel: int) -> float:
        return self._scale[channel] / self._attenuation[channel] * (1 + 50 / self._termination[channel]) / 2

    def _times(self) -> Array:
        return np.asarray((np.arange(self._length.value) - self._trigger_point + self._jitter) / self._rate.value)

    def _curve(self) -> bytes:
        if not self._shown[self._channel]:
            raise ScpiError(-221, "the channel is off")
        levels = np.clip(self._levels(self._channel) * (-1 if self._inverted[self._channel] else 1), -2048, 2047)
        levels = levels[self._first.value - 1 : self._last.value : self._resample.value]
        width = self._width.value
        return self._encode(levels * 256**width // 4096, f"i{width}", self._encoding.value == "SRI")

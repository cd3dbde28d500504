"""Keysight 33500 and 33600 generators, several together as one source."""

import math
import re

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, InstrumentError, StateError
from milac_hw._keys import key
from milac_hw.devices._capabilities import Source, check_burst
from milac_hw.drivers.link._acquisition import trigger
from milac_hw.drivers.link._link import Link, Message
from milac_hw.drivers.link._site import Linked, Site
from milac_hw.drivers.link._wire import flag, format_number
from milac_hw.drivers.waveforms._passband import PEAK_VOLTS_PER_ROOT_WATT, PassbandOptions, carrier_hz, modulate

_AMPLITUDES_VPP = (1e-3, 10.0)  # into 50 Ω
_FULL_SCALE = 32767
_SAMPLES_PER_CYCLE = 8
_FEWEST_POINTS = 32
# Points in a channel's memory by series, without and with the memory option.
_MEMORY_POINTS = {"5": (1_000_000, 16_000_000), "6": (4_000_000, 64_000_000)}


@attrs.frozen(kw_only=True)
class GeneratorOptions(PassbandOptions):
    """Keysight 33500 and 33600. The first unit leads."""

    max_sample_rate_hz: float = key(62.5e6, "The generator's highest sample rate with its filter off.", positive=True)
    memory_points: int | None = key(
        None, "The waveform memory of one channel. If unset, it follows from the model and its options.", low=32
    )


def _memory_points(link: Link) -> int:
    extended = re.search(r"MEM|\b002\b", link.query("*OPT?", twice=True), re.IGNORECASE)
    return _MEMORY_POINTS[re.findall(r",\s*33([56])", link.identity)[0]][bool(extended)]


class Keysight33500(Linked, Source):
    """The leader's trigger output starts the other units and the receivers."""

    def __init__(self, site: Site) -> None:
        self._options = options = site.options(GeneratorOptions)
        self._role, self.channels, symbol_rate = site.role, site.channels, site.design.symbol_rate_hz
        self._cycles = carrier_hz(site, options) / symbol_rate
        self._samples = max(_FEWEST_POINTS, math.ceil(_SAMPLES_PER_CYCLE * self._cycles))
        self._sample_rate = self._samples * symbol_rate
        if self._sample_rate > options.max_sample_rate_hz:
            raise InputError(
                f"instruments.{site.role} would need {self._sample_rate / 1e6:g} MSa/s, over its "
                f"{options.max_sample_rate_hz / 1e6:g}; set a lower if_hz with a mixer, or lower system.symbol_rate_hz"
            )
        super().__init__(options, site.connect_all(options, expected=r",\s*33[56]\d\d"))
        # The model number's last digit is the number of channels: 33522B has two.
        two = [bool(re.search(r",\s*33[56]\d[20]", link.identity)) for link in self.links]
        outputs = [
            (link, channel) for link, both in zip(self.links, two, strict=True) for channel in (1, 2)[: 1 + both]
        ]
        if len(outputs) < self.channels:
            raise InputError(
                f"instruments.{site.role} has {len(outputs)} outputs, but the setup needs {self.channels}; list "
                "more units in its address"
            )
        self._outputs: dict[Link, list[int]] = {}
        for link, channel in outputs[: self.channels]:
            self._outputs.setdefault(link, []).append(channel)
        self._burst: Array | None = None
        self._loaded_at = -1
        points = options.memory_points or min(map(_memory_points, self._outputs))
        self.max_symbols = min(self.max_symbols, points // self._samples)

    def load(self, symbols: Array) -> None:
        check_burst(symbols, self.channels)
        if self._burst is None or not np.array_equal(symbols, self._burst):
            self._upload(symbols.astype(complex))

    def _upload(self, symbols: Array) -> None:
        if symbols.shape[1] > self.max_symbols:
            raise InputError(
                f"a burst of {symbols.shape[1]} symbols does not fit the generator's memory; send fewer symbols"
            )
        volts = symbols * (PEAK_VOLTS_PER_ROOT_WATT * 10 ** (-self._options.gain_db / 20))
        # One amplitude for all channels keeps their attenuators, and so their delays, alike.
        needed = 2 * float(np.abs(volts).max())
        if needed > _AMPLITUDES_VPP[1]:
            raise InputError(
                f"this burst needs {needed:.3g} Vpp from instruments.{self._role}, which gives "
                f"{_AMPLITUDES_VPP[1]:g}; lower the power, or add an amplifier and its gain_db"
            )
        amplitude = min(float(f"{max(needed * 1.001, _AMPLITUDES_VPP[0]):.4g}"), _AMPLITUDES_VPP[1])
        codes = np.rint(modulate(volts * (2 * _FULL_SCALE / amplitude), self._cycles, self._samples)).astype("<i2")
        codes[:, 0] = 0  # the output rests at the first point between bursts
        self._burst, self._loaded_at, waveforms = symbols, -1, iter(codes)
        for link, channels in self._outputs.items():
            leads = link is self.link
            messages: list[Message] = [
                "FORM:BORD SWAP",
                f"ROSC:SOUR {'EXT' if self._options.external_clock else 'INT'}",
            ]
            for channel in channels:
                messages += self._channel_messages(channel, next(waveforms), amplitude, leads)
            messages += ["SOUR1:FUNC:ARB:SYNC"] if len(channels) > 1 else []
            messages += ["OUTP:TRIG:SOUR CH1", "OUTP:TRIG:SLOP POS", "OUTP:TRIG 1"] if leads else ["OUTP:TRIG 0"]
            link.write(*messages, *(f"OUTP{channel} ON" for channel in channels), extra_s=1e-5 * codes.shape[1])
        self._loaded_at = self.recoveries

    def _channel_messages(self, channel: int, codes: Array, amplitude: float, leads: bool) -> list[Message]:
        """Clearing the memory first makes the upload safe to repeat."""
        source = f"SOUR{channel}"
        settings = (
            "FUNC:ARB milac",
            "FUNC ARB",
            "FUNC:ARB:FILT OFF",
            "FUNC:ARB:ADV SRAT",
            f"FUNC:ARB:SRAT {format_number(self._sample_rate)}",
            "VOLT:UNIT VPP",
            "VOLT:OFFS 0",
            f"VOLT {format_number(amplitude)}",
            "BURS:MODE TRIG",
            "BURS:NCYC 1",
            "BURS:PHAS 0",
        )
        return [
            f"OUTP{channel} OFF",
            f"OUTP{channel}:LOAD 50",
            f"OUTP{channel}:POL NORM",
            f"{source}:DATA:VOL:CLE",
            (f"{source}:DATA:ARB:DAC milac,", codes.tobytes()),
            "*WAI",
            *(f"{source}:{setting}" for setting in settings),
            f"TRIG{channel}:SOUR {'BUS' if leads else 'EXT'}",
            f"TRIG{channel}:SLOP POS",
            f"TRIG{channel}:DEL 0",
            f"{source}:BURS:STAT 1",
        ]

    def fire(self) -> None:
        if self._burst is None:
            raise StateError("the source holds no burst; call load() first")
        # A unit that restarted has its outputs off, and would stay silent without complaint.
        ready = all(link.query("OUTP1?", flag) for link in self._outputs)
        if not ready or self._loaded_at != self.recoveries:
            self._upload(self._burst)
        for link in self._outputs:  # a follower gets no write that would show its errors
            link.check_errors()
        trigger(self.link)

    def live_outputs(self) -> list[str]:
        return [
            f"output {channel} of {link.address}"
            for link, channels in self._outputs.items()
            for channel in channels
            if link.query(f"OUTP{channel}?", flag, twice=True)
        ]

    def switch_off(self) -> None:
        """Every unit is tried, so that one that is down leaves no other on."""
        failures = []
        for link, channels in self._outputs.items():
            try:
                link.write(*(f"OUTP{channel} OFF" for channel in channels))
            except InstrumentError as error:
                failures.append(str(error))
        if failures:
            raise InstrumentError("\n".join(failures))

"""From codes to the chips.

`apply` changes all cells at once, and returns how many it had to clamp. `kept` says whether the chips still hold that.
"""

import math
import time

import config
import machine
from board import CommandError
from machine import SPI, Pin

_CELLS, _WORDS = config.CELLS, 65536
_WRITE_AND_UPDATE, _MUX, _SPAN_ALL, _NO_OPERATION = 0x30, 0xB0, 0xE0, 0xF0
_MUX_OFF, _MUX_ON_CHANNEL_0, _ZERO_TO_10_V = 0, 0x10, 1
# It waits in the shift registers between updates, and a chip that lost its power no longer holds it.
_MARK = 0xA5C3
# The ADC's 3.3 V, behind a divider of 1 Mohm and 330 kohm.
_ADC_FULL_SCALE_V, _ADC_SETTLING_US = 3.3 * 1330 / 330, 30_000
_MID_SCALE_V, _MID_SCALE_TOLERANCE_V = 5, 1


def _bus():
    pins = {"sck": Pin(config.PIN_SCK), "mosi": Pin(config.PIN_MOSI), "miso": Pin(config.PIN_MISO)}
    return SPI(0, baudrate=1_000_000, polarity=0, phase=0, **pins)


class Dacs:
    """A daisy chain. Each chip takes 32 bits: a spare byte, a command with a channel, and a 16-bit word.

    While one frame goes in, the one before comes out of the last chip.
    """

    def __init__(self, channels, update_all, has_spans):
        self._channels, self._update_all, self._chips = channels, update_all, (_CELLS + channels - 1) // channels
        self._latch, self._spi = Pin(config.PIN_LATCH, Pin.OUT, value=1), _bus()
        self._frame, self._before, self._echo = (bytearray(4 * self._chips) for _ in range(3))
        self._has_spans, self._sound, self._span_in_doubt = has_spans, False, True
        low, high = (volts / config.FULL_SCALE_V * _WORDS for volts in config.BIAS_V)
        self._low, self._step = low, (high - low) / config.MAX_CODE
        low, high = (volts / config.FULL_SCALE_V * _WORDS for volts in config.SAFE_BIAS_V)
        self._lowest, self._highest = max(math.ceil(low), 0), min(math.floor(high), _WORDS - 1)

    def _put(self, chip, command, word):
        # What is sent first travels farthest.
        frame, place = self._frame, 4 * (self._chips - 1 - chip)
        frame[place + 1], frame[place + 2], frame[place + 3] = command, word >> 8, word & 255

    def _send(self):
        self._latch(0)
        self._spi.write_readinto(self._frame, self._echo)
        self._latch(1)
        for place in range(0, len(self._echo), 4):
            self._echo[place] = 0  # the spare byte need not come back
        if config.DAC_CHECK != "none" and self._echo != self._before:
            self._sound, self._span_in_doubt = False, True
        self._before[:] = self._frame

    def _tell_all(self, command, word):
        for chip in range(self._chips):
            self._put(chip, command, word)
        self._send()

    def _tell_one(self, chosen, command, word):
        for chip in range(self._chips):
            self._put(chip, command if chip == chosen else _NO_OPERATION, word)
        self._send()

    def _measure_spans(self):
        """By mid-scale, the one word that gives no negative voltage in any span."""
        adc = machine.ADC(Pin(config.PIN_MUX))
        self._tell_all(_SPAN_ALL, _ZERO_TO_10_V)
        self._tell_all(_WRITE_AND_UPDATE, _WORDS // 2)
        self._tell_all(_MUX, _MUX_OFF)
        for chip in range(self._chips):
            self._tell_one(chip, _MUX, _MUX_ON_CHANNEL_0)
            time.sleep_us(_ADC_SETTLING_US)
            volts = adc.read_u16() / _WORDS * _ADC_FULL_SCALE_V
            self._tell_one(chip, _MUX, _MUX_OFF)
            if abs(volts - _MID_SCALE_V) > _MID_SCALE_TOLERANCE_V:
                self._sound = False
                found = f"DAC {chip + 1} gives {volts:.1f} V at mid-scale, not {_MID_SCALE_V} V"
                raise CommandError(-240, f"{found}; check its supplies, its MSP straps and its MUX wire")
        self._span_in_doubt = False

    def kept(self):
        """False also until an update has succeeded."""
        self._tell_all(_NO_OPERATION, _MARK)
        return self._sound

    def apply(self, codes):
        self._tell_all(_NO_OPERATION, _MARK)
        self._sound, clamped = True, 0  # from here on, every frame must come back
        if config.DAC_CHECK == "span" and self._span_in_doubt:
            self._measure_spans()
        for channel in range(self._channels):
            for chip in range(self._chips):
                cell, word = chip * self._channels + channel, 0
                if cell < _CELLS:
                    wanted = round(self._low + self._step * codes[cell])
                    word = min(max(wanted, self._lowest), self._highest)
                    # A limit may fall between two words, and full scale is one past the last.
                    clamped += abs(word - wanted) > 1
                self._put(chip, channel, word)  # command 0 fills the input register, and leaves the output alone
            self._send()
        if self._has_spans:
            self._tell_all(_SPAN_ALL, _ZERO_TO_10_V)  # every time, since power-on sets 0 to 5 V
        self._tell_all(self._update_all, 0)
        self._tell_all(_NO_OPERATION, _MARK)
        if not self._sound:
            raise CommandError(-240, f"the DACs do not answer; check their supplies, and SDO to GP{config.PIN_MISO}")
        return clamped


class Capacitors:
    """PE6490x parts cannot be chained. Shift registers give each its own data line, under one clock and one enable."""

    def __init__(self):
        pins = config.PIN_LATCH, config.PIN_SCL, config.PIN_SEN
        self._latch, self._clock, self._enable = (Pin(pin, Pin.OUT, value=0) for pin in pins)
        self._spi, self._frame = _bus(), bytearray((_CELLS + 7) // 8)

    def kept(self):
        return True  # they cannot be read

    def apply(self, codes):
        frame = self._frame
        self._enable(1)
        for bit in range(7, -1, -1):
            for place in range(len(frame)):
                frame[place] = 0
            for cell in range(_CELLS):
                frame[-1 - cell // 8] |= (codes[cell] >> bit & 1) << cell % 8
            self._spi.write(frame)
            for pin in (self._latch, self._clock):
                pin(1)
                pin(0)
        self._enable(0)
        return 0


def make_cells():
    if config.CHIP == "ltc2668":
        return Dacs(16, 0x90, has_spans=True)
    if config.CHIP == "ltc2656":
        return Dacs(8, 0x1F, has_spans=False)
    return Capacitors()

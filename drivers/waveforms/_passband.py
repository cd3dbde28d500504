"""Symbols to real samples on a carrier, and back.

A symbol a, in √W, is the rectangular pulse Re(a·exp(jωt))·√(2·50 Ω) volts, with t from the trigger.
"""

import math

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._keys import key
from milac_hw.drivers.link._site import LinkOptions, Site

PEAK_VOLTS_PER_ROOT_WATT = 10.0
# This share at each end of a symbol is left out, so that edges and skew between channels do no harm.
_GUARD = 0.1


@attrs.frozen(kw_only=True)
class PassbandOptions(LinkOptions):
    """A source or a receiver of real waveforms."""

    if_hz: float | None = key(
        None, "The carrier frequency at the instrument. It is system.frequency_hz if unset.", positive=True
    )
    gain_db: float = key(
        0.0,
        "The gain of the mixers and amplifiers between the instrument and the board or the users.",
        low=-200,
        high=200,
    )
    external_clock: bool = key(True, "Whether the instrument locks to its 10 MHz reference input.")


def carrier_hz(site: Site, options: PassbandOptions) -> float:
    carrier = options.if_hz or site.design.frequency_hz
    if carrier < site.design.symbol_rate_hz:
        raise InputError(
            f"instruments.{site.role}.if_hz must be at least the bandwidth; raise it, or lower system.symbol_rate_hz"
        )
    return carrier


def modulate(symbols: Array, cycles_per_symbol: float, samples_per_symbol: int) -> Array:
    """From (channels, n) to (channels, n·samples_per_symbol), of the same amplitude."""
    phase = 2 * math.pi * cycles_per_symbol / samples_per_symbol * np.arange(symbols.shape[1] * samples_per_symbol)
    held = np.repeat(symbols, samples_per_symbol, axis=1)
    return np.asarray(held.real * np.cos(phase) - held.imag * np.sin(phase))


def in_symbols(times: Array, count: int) -> Array:
    """Which samples the matched filter uses, with `times` in symbols from the start of the burst."""
    return np.asarray((times > 0) & (times < count) & (np.abs(times % 1 - 0.5) < 0.5 - _GUARD))


def demodulate(samples: Array, times: Array, cycles_per_symbol: float, count: int) -> Array:
    """Each symbol's complex amplitude, from samples at the `times` that `in_symbols` chose.

    This is the matched filter, solved by least squares so that the image at twice the carrier
    cancels for any sample rate.
    """
    symbol, phasor = times.astype(int), np.exp(-2j * math.pi * cycles_per_symbol * times)

    def per_symbol(values: Array) -> Array:
        return np.bincount(symbol, values.real, count) + 1j * np.bincount(symbol, values.imag, count)

    taken, mixed, image = np.bincount(symbol, minlength=count), per_symbol(samples * phasor), per_symbol(phasor**2)
    return np.asarray(2 * (taken * mixed - image * mixed.conj()) / (taken**2 - np.abs(image) ** 2))

"""Axes in words, with their units."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from milac_hw._errors import InputError
from milac_hw._parts import kind_of

_UNITS = {"_m_per_s": "m/s", "_bits_per_s": "bit/s", "_per_s": "1/s", "_dbm": "dBm", "_db": "dB", "_deg": "degrees"}
_UNITS |= {"_hz": "Hz", "_ohm": "Ω", "_s": "s", "_w": "W", "_f": "F", "_h": "H", "_m": "m", "_v": "V", "_j": "J"}
_TAKE_PREFIXES = ("Hz", "s", "W", "F", "H", "m", "J", "S", "bit/s", "bit/J", "operations/s")
_PREFIXES = dict(zip(range(-5, 5), ("f", "p", "n", "µ", "m", "", "k", "M", "G", "T"), strict=True))
# For the names that do not explain themselves, their words and any unit that the name does not give.
_WORDS = {
    "snr_db": "pilot SNR",
    "pilot_snr_db": "pilot SNR",
    "transmit_dbm": "transmit power",
    "uplink.transmit_dbm": "each user's transmit power",
    "uplink.share": "share of the data symbols that go up",
    "noise_dbm": "noise power",
    "frequency_hz": "carrier frequency",
    "symbol_rate_hz": "bandwidth",
    "coherence_symbols": "block length|symbols",
    "chains": "RF chains",
    "speed_m_per_s": "users' speed",
    "spread_deg": "angular spread",
    "spacing": "antenna spacing|wavelengths",
    "method": "precoder",
    "scheme": "training scheme",
    "model": "channel model",
    "cell": "kind of cell",
    "bits": "bits in a code",
    "repeats": "repeats of the pilots",
    "operations_per_s": "host's speed|operations/s",
    "link_bits_per_s": "link's speed",
    "settling_s": "settling time",
    "range_s": "largest susceptance|S",
    "rs_ohm": "varactor's series resistance",
    "ls_h": "varactor's series inductance",
    "cjo_f": "varactor's junction capacitance",
    "cp_f": "varactor's package capacitance",
    "inductor_h": "cell's inductance",
    "inductor_q": "inductor's Q",
    "capacitor_q": "capacitor's Q",
    "adc_bits": "receive converters' bits",
    "dac_bits": "transmit converters' bits",
}


def key_in_words(key: str) -> tuple[str, str]:
    """A key or an argument as words, and its unit."""
    name = key.rpartition(".")[2]
    suffix = next((own for own in _UNITS if name.endswith(own)), "")
    words, _, unit = (_WORDS.get(key) or _WORDS.get(name) or name.removesuffix(suffix).replace("_", " ")).partition("|")
    return words, unit or _UNITS.get(suffix, "")


def scaled(words: str, unit: str, values: Iterable[float]) -> tuple[str, float]:
    """A label whose unit has the prefix that suits the values, and what to divide them by."""
    largest = max((abs(own) for own in values if np.isfinite(own)), default=0)
    step = int(np.clip(np.log10(largest) // 3, -5, 4)) if largest and unit in _TAKE_PREFIXES else 0
    return words + f" ({_PREFIXES[step]}{unit})" * bool(unit), 1000.0**step


def setting_in_words(key: str, value: object) -> str:
    words, unit = key_in_words(key)
    if not isinstance(value, int | float) or isinstance(value, bool):
        return f"{words}: {value}"
    label, size = scaled("", unit, [value])
    return f"{words}: {value / size:g} {label.strip(' ()')}".strip()


def as_text(value: object) -> str:
    """So that matplotlib does not take it for mathematics."""
    return str(value).replace("$", r"\$")


def without_offsets(axis: Any) -> None:
    for name, own in (("x", axis.xaxis), ("y", axis.yaxis)):
        if own.get_scale() == "linear" and hasattr(own.get_major_formatter(), "set_useOffset"):
            axis.ticklabel_format(axis=name, style="plain", useOffset=False)


def on_log_scale(axis: Any, values: Sequence[float]) -> None:
    """An error bar that reaches zero runs to the foot of the axis."""
    axis.set_yscale("log", nonpositive="clip")
    axis.set_ylim(bottom=min(values) / 5)


def given_axes(ax: Any, count: int) -> list[Any]:
    """The user's own, of which there must be one for each panel."""
    axes = list(np.ravel(ax))
    if not all(hasattr(own, "errorbar") for own in axes):
        raise InputError(f"ax must be a matplotlib axis, or a list of them, not {kind_of(ax)}")
    if len(axes) != count:
        raise InputError(f"{count} results need as many axes, and ax has {len(axes)}; name one result for each")
    return axes

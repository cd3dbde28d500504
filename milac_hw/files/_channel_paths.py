"""A channel that is saved as its paths: their coefficients, and beside those their delays."""

import contextlib
import re

import numpy as np

from milac_hw._arrays import Array, check_size
from milac_hw._errors import InputError
from milac_hw.files._arrays import read_with_gaps
from milac_hw.files._channel_axes import arranged
from milac_hw.files._channel_gaps import Wanted
from milac_hw.radio._band import make_band

_DELAYS = ("tau", "delays", "delay")
# Sionna's name for the coefficients.
_COEFFICIENTS = "a"
# A path of 300 km.
_LONGEST_DELAY_S = 1e-3


def _variable(channel: Wanted, name: str) -> Array | None:
    with contextlib.suppress(InputError):
        return read_with_gaps(channel.file, name)
    return None


def read_with_delays(channel: Wanted) -> tuple[Array, Array | None]:
    """The file's array, and any delays in the same group. Another array than Sionna's `a` must be marked as paths."""
    group, name = re.fullmatch(r"(.*[./])?(.*)", channel.variable or "").groups("")  # type: ignore[union-attr]
    delays = None
    if name in ("", _COEFFICIENTS) or "p" in (channel.axes or "").lower():
        delays = next((found for own in _DELAYS if (found := _variable(channel, group + own)) is not None), None)
    if delays is not None and not name and (coefficients := _variable(channel, group + _COEFFICIENTS)) is not None:
        return coefficients, delays.real
    data = read_with_gaps(channel.file, channel.variable)
    if delays is None and name and data.ndim in (6, 7) and channel.axes is None:
        delays = _variable(channel, group + _DELAYS[0])
        delays = delays if delays is not None and delays.shape[-1] == data.shape[-2] != 1 else None
    return data, None if delays is None else delays.real


def _beside(delays: Array, data: Array, axes: str, channel: Wanted) -> Array:
    """The delays in the shape of the data. They may lack the axes of time, and those of both ends' antennas."""
    after, ends = range(axes.index("p") + 1, len(axes)), (len(axes) - 5, len(axes) - 3)
    antennas = [place for place, letter in enumerate(axes) if letter == "m"]
    for lacking in ((), after, (*ends, *after), antennas, (*antennas, *after), range(axes.index("p"))):
        with contextlib.suppress(ValueError):
            if (spread := np.expand_dims(delays, tuple(lacking))).ndim == data.ndim:
                return np.broadcast_to(spread, data.shape)
    raise InputError(
        f"the delays in {channel.file} have shape {delays.shape}, which does not fit its paths, {data.shape}"
    )


def summed_paths(data: Array, axes: str, delays: Array | None, channel: Wanted, subcarriers: int) -> Array:
    """(snapshots, subcarriers, antennas, users). The receiver's timing follows each user's first path."""
    paths = arranged(data, axes)
    if subcarriers == 1:
        return np.asarray(paths.sum(axis=1, keepdims=True))
    if delays is None or channel.width_hz is None:
        lack = "their delays, in s, as the variable tau" if delays is None else "the bandwidth, system.symbol_rate_hz"
        raise InputError(f"{channel.file} holds paths, and a band needs {lack}")
    check_size((len(paths), subcarriers, *paths.shape[2:]))
    delays_s = arranged(_beside(delays, data, axes, channel), axes.replace("c", "x"))
    # Sionna fills up its lists with paths of no power and a delay of −1.
    delays_s = np.where((paths != 0) & np.isfinite(paths), delays_s, np.inf)
    first_s = delays_s.min(axis=(1, 2), keepdims=True)
    delays_s = np.where(np.isfinite(delays_s), delays_s - np.where(np.isfinite(first_s), first_s, 0), 0)
    if delays_s.max() > _LONGEST_DELAY_S:
        raise InputError(f"the delays in {channel.file} reach {delays_s.max():g}, so they are not in seconds")
    offsets_hz = make_band(channel.width_hz, subcarriers, 0).offsets_hz
    return np.stack([(paths * np.exp(-2j * np.pi * own * delays_s)).sum(axis=1) for own in offsets_hz], axis=1)

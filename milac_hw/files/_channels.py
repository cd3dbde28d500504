"""Channel data as researchers hold it, brought to covariances (G, M, M) or snapshots (n, …, M, K)."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._remarks import ASSUMPTION, Noticing, Remark, notice
from milac_hw._words import naming_arguments
from milac_hw.files._channel_axes import Sizes, arranged, as_matrices, find_axes, of_covariances, refuse_other_band
from milac_hw.files._channel_gaps import Wanted, note, note_subcarrier, usable_subcarriers, whole_band, whole_snapshots
from milac_hw.files._channel_paths import read_with_delays, summed_paths
from milac_hw.files._objects import file_or_held
from milac_hw.radio._fading import Covariances
from milac_hw.radio._recordings import Snapshots
from milac_hw.radio._samples import Samples


def _picked(channel: Wanted) -> Any:
    return slice(None) if channel.pick_antennas is None else np.array(channel.pick_antennas) - 1


def _covariances(data: Array, channel: Wanted, subcarriers: int) -> Array:
    """A band takes the mean of those of the file's subcarriers."""
    places = usable_subcarriers(data, channel)
    if subcarriers == 1:
        note_subcarrier(channel, data.shape[1], (places := places[:1])[0])
    matrices = as_matrices(data[:, places]).mean(axis=1)[:, _picked(channel)][..., _picked(channel)]
    if (missing := np.isnan(matrices).any(axis=(1, 2))).any():
        raise InputError(f"covariance {missing.argmax() + 1} of {channel.file} holds NaN or infinity")
    return np.asarray(matrices)


def _snapshots(data: Array, axes: str, delays: Array | None, channel: Wanted, sizes: Sizes) -> Array:
    if "p" in axes:
        notice(Remark("channel-file", f"{channel.file} holds paths, which are summed into one channel", ASSUMPTION))
        data = summed_paths(data, axes, delays, channel, sizes.subcarriers)
    else:
        refuse_other_band(data, axes, channel, sizes.subcarriers)
        data = arranged(data, axes)
    whole = whole_snapshots if sizes.subcarriers == 1 else whole_band
    if not (snapshots := whole(data[:, :, _picked(channel)], channel, sizes.users)).imag.any():
        note(f"{channel.file} holds real numbers, so its channels have no phase; save the complex ones")
    return snapshots


def read_wanted(channel: Wanted, sizes: Sizes) -> Covariances | Snapshots:
    """Several axes of snapshots are played one after the other."""
    noticed: list[Remark] = []
    with Noticing(noticed):
        data, delays = read_with_delays(channel)
        data, axes = find_axes(data, channel, sizes, paths=delays is not None)
        if channel.subcarrier is not None and "f" not in axes:
            raise InputError(
                f'channel.subcarrier is set, but {channel.file} has no such axis; mark it "f" in channel.axes'
            )
        if of_covariances(axes):
            matrices = _covariances(arranged(data, axes), channel, sizes.subcarriers)
            return Covariances(matrices, sizes.users, source=str(channel.file), noticed=tuple(noticed))
        return Snapshots(Samples(_snapshots(data, axes, delays, channel, sizes), channel.file, noticed))


def read_channel(
    file: Any,
    antennas: int,
    users: int,
    *,
    subcarriers: int = 1,
    variable: str | None = None,
    axes: str | None = None,
    subcarrier: int | None = None,
    pick_users: Sequence[int] | None = None,
    pick_antennas: Sequence[int] | None = None,
    symbol_rate_hz: float | None = None,
) -> Covariances | Snapshots:
    """Read a channel's covariances or snapshots. The result's `replace` sets its path gains, groups or period.

    Sionna's channels may have the base station at either end, and may be paths `a` beside their delays `tau`. A Wi-Fi
    card's subcarriers may be in an FFT's order. A subcarrier is unusable if it is empty, NaN, constant, or 25 dB below
    the others. A snapshot with NaN, or with no path to some user, is left out. A covariance must be Hermitian and
    positive semidefinite, to within 1e-4 of its norm.

    Args:
        file: A file of any format in docs/files.md, or the array itself.
        antennas, users, subcarriers: M, K and N. They tell the file's axes apart.
        variable: The variable to read, if the file holds several.
        axes: A letter for each axis, if the sizes leave their order open: m antenna, k user, n snapshot, f subcarrier,
            p path, c real and imaginary part, x take the first, g group.
        subcarrier: The one to take for a run on one carrier, from 1. By default it is the middle usable one.
        pick_users: The users to take, from 1. By default they are the first ones that have a channel.
        pick_antennas: The antennas to take, from 1, if the file has more than M.
        symbol_rate_hz: The bandwidth, which a file of paths needs for several subcarriers.
    """
    with naming_arguments():
        sizes, picks = Sizes(antennas, users, subcarriers), (tuple(pick_users or ()), tuple(pick_antennas or ()))
        if min(*sizes, 1 if subcarrier is None else subcarrier, *picks[0], *picks[1]) < 1:
            raise InputError("antennas, users, subcarriers, subcarrier and the picks must be 1 or more")
        for what, count, picked in zip(("users", "antennas"), (users, antennas), picks, strict=True):
            if picked and {len(picked), len(set(picked))} != {count}:
                raise InputError(f"pick_{what} must list {count} different {what}")
        chosen = variable, axes, subcarrier, picks[0] or None, picks[1] or None, symbol_rate_hz
        return read_wanted(Wanted(file_or_held(file, "array"), *chosen), sizes)

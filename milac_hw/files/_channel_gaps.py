"""The whole part of recorded channels: a subcarrier that carries one, and snapshots in which every user has one.

The data have the axes (snapshots, subcarriers, antennas, users), with NaN for what is missing.
"""

import itertools
import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError

_log = logging.getLogger("milac_hw.planning")
# A subcarrier this far below the usual amplitude holds only the rounding of an FFT.
_ROUNDING = 1e-6
_MOST_RANGES = 8


class Wanted(NamedTuple):
    """A file, and the part of it to take. `read_channel` explains each."""

    file: str
    variable: str | None
    axes: str | None
    subcarrier: int | None
    pick_users: tuple[int, ...] | None


def _counted(noun: str, places: Iterable[int]) -> str:
    """Places from 0 as users count them: "snapshots 1, 5 to 9"."""
    numbers = [int(place) + 1 for place in places]
    runs = [[own for _, own in run] for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    ranges = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    shown = ", ".join(ranges[:_MOST_RANGES]) + ("…" if len(ranges) > _MOST_RANGES else "")
    return f"{noun} {shown}" if len(numbers) == 1 else f"{noun}s {shown}"


def _has_channel(data: Array) -> Array:
    """Without the axis of antennas."""
    return np.asarray(np.isfinite(data).all(axis=-2) & (data != 0).any(axis=-2))


def _subcarrier_faults(data: Array) -> dict[int, str]:
    """Why a subcarrier carries no channel. A constant one counts only beside others that vary."""
    faults, levels, still, flat = {}, {}, [], []
    for place, own in enumerate(data.swapaxes(0, 1)):
        if not (present := _has_channel(own)).any():
            faults[place] = "empty" if np.isfinite(own).all() else "NaN"
            continue
        by_user = own.swapaxes(1, 2)
        channels, first_of_each = by_user[present], by_user[present.argmax(axis=0), np.arange(own.shape[2])]
        levels[place] = np.abs(channels).mean()
        if (by_user == first_of_each)[present].all() and present.sum(axis=0).max() > 1:
            still.append(place)
        if (channels == channels[0, 0]).all():
            flat.append(place)
    for constant in (still, flat):
        if len(constant) < len(levels):
            faults |= dict.fromkeys(constant, "constant")
    usual = np.median([level for place, level in levels.items() if place not in faults] or [0])
    return faults | {place: "empty" for place, level in levels.items() if level < _ROUNDING * usual}


def _describe_faults(faults: dict[int, str]) -> str:
    return "; ".join(
        f"{_counted('subcarrier', sorted(place for place in faults if faults[place] == fault))}: {fault}"
        for fault in sorted(set(faults.values()))
    )


def usable_subcarriers(data: Array, channel: Wanted) -> list[int]:
    """The stated one, or else all that carry a channel, from the middle outwards."""
    count, faults = data.shape[1], _subcarrier_faults(data)
    wanted = count // 2 if channel.subcarrier is None else channel.subcarrier - 1
    if wanted >= count:
        raise InputError(f"channel.subcarrier asks for number {wanted + 1}, but {channel.file} has {count} subcarriers")
    usable = sorted(set(range(count)) - faults.keys(), key=lambda place: (abs(place - wanted), -place))
    if not usable:
        missing = np.flatnonzero(np.isnan(data).all(axis=(0, 1, 3)))
        if 0 < len(missing) < data.shape[2]:
            raise InputError(f"{channel.file} has only NaN for {_counted('antenna', missing)}; save the others alone")
        raise InputError(f"{channel.file} holds no whole channel: each is all zeros, or has NaN or infinity")
    if channel.subcarrier is None:
        if faults:
            _log.warning("some subcarriers of %s carry no channel (%s)", channel.file, _describe_faults(faults))
        return usable
    if wanted in faults:
        raise InputError(
            f"subcarrier {wanted + 1} of {channel.file} is {faults[wanted]}, so it carries no channel; "
            f"set channel.subcarrier = {usable[0] + 1}, the nearest that does"
        )
    return [wanted]


def note_subcarrier(channel: Wanted, count: int, place: int) -> None:
    if channel.subcarrier is None and count > 1:
        _log.warning(
            "%s has %d subcarriers, of which %d is used; channel.subcarrier chooses, and system.subcarriers takes all",
            channel.file,
            count,
            place + 1,
        )


def _chosen_users(heard: Array, channel: Wanted, users: int) -> Sequence[int]:
    """`heard` says which of the file's users ever have a channel."""
    chosen: list[int]
    if channel.pick_users is None:
        chosen, silent = np.flatnonzero(heard)[:users].tolist(), np.flatnonzero(~heard).tolist()
    elif max(channel.pick_users) > len(heard):
        raise InputError(
            f"channel.pick_users asks for number {max(channel.pick_users)}, but {channel.file} has {len(heard)} users"
        )
    else:
        chosen = [number - 1 for number in channel.pick_users if heard[number - 1]]
        silent = [number - 1 for number in channel.pick_users if not heard[number - 1]]
    gap = f"{channel.file} has only zeros or NaN for {_counted('user', silent)}"
    if len(chosen) < users:
        raise InputError(f"{gap}; choose others with channel.pick_users, or lower system.users")
    if silent:
        _log.warning("%s", gap)
    if channel.pick_users is None and len(heard) > users:
        used = _counted("user", chosen)
        _log.warning(
            "%s has %d users, and the run takes %s; channel.pick_users chooses", channel.file, len(heard), used
        )
    return chosen


def _describe_gaps(snapshots: Array, users: Sequence[int]) -> str:
    each = snapshots.reshape(len(snapshots), -1, *snapshots.shape[-2:])
    each = each[:, each.any(axis=(0, 2, 3))]
    missing, gaps = np.isnan(each).any(axis=(1, 2, 3)), []
    if missing.any():
        gaps.append(f"there is NaN or infinity in {_counted('snapshot', np.flatnonzero(missing))}")
    for user, blocked in zip(users, np.asarray((each == 0).all(axis=2).any(axis=1)).T, strict=True):
        if blocked.any():
            gaps.append(f"user {user + 1} has no path in {_counted('snapshot', np.flatnonzero(blocked))}")
    return "; ".join(gaps[:_MOST_RANGES]) + ("; and so on" if len(gaps) > _MOST_RANGES else "")


def _users_and_whole(
    data: Array, subcarriers: Sequence[int] | Array, channel: Wanted, users: int
) -> tuple[Sequence[int], Array]:
    """The users to take, and whether they all have a channel, for each snapshot and each of these subcarriers."""
    present = _has_channel(data)[:, subcarriers]
    chosen = _chosen_users(np.asarray(present.any(axis=(0, 1))), channel, users)
    return chosen, np.asarray(present[:, :, chosen].all(axis=2))


def _note_poor(channel: Wanted, subcarriers: Sequence[int] | Array) -> None:
    passed_over = _counted("subcarrier", np.sort(subcarriers))
    _log.warning("most snapshots of %s have NaN or a user without a path on %s", channel.file, passed_over)


def whole_snapshots(data: Array, channel: Wanted, users: int) -> Array:
    """(N, M, K) on one subcarrier. All that is passed over is named in a warning."""
    subcarriers = usable_subcarriers(data, channel)
    chosen, whole = _users_and_whole(data, subcarriers, channel, users)
    # The one nearest the middle is taken, unless it has lost most of the snapshots that another keeps.
    best = int(np.argmax(2 * whole.sum(axis=0) > whole.sum(axis=0).max()))
    if best:
        _note_poor(channel, subcarriers[:best])
    note_subcarrier(channel, data.shape[1], subcarriers[best])
    return _kept(data[:, subcarriers[best]][:, :, chosen], whole[:, best], chosen, channel)


def whole_band(data: Array, channel: Wanted, users: int) -> Array:
    """(n, N, M, K), with zeros on the subcarriers that carry no channel. A warning names all that is passed over."""
    subcarriers = np.sort(usable_subcarriers(data, channel))
    chosen, whole = _users_and_whole(data, subcarriers, channel, users)
    if (poor := 2 * whole.sum(axis=0) < whole.sum(axis=0).max()).any():
        _note_poor(channel, subcarriers[poor])
    used = np.isin(np.arange(data.shape[1]), subcarriers[~poor])
    if used[[1, -1]].all() and len(used) > 7 and not used[len(used) // 2 - 1 : len(used) // 2 + 2].any():
        _log.warning(
            "%s is empty in the middle of its band and not at the edges, as in an FFT's order. Its subcarriers must "
            "be in ascending order of frequency; save it through fftshift",
            channel.file,
        )
    snapshots = np.where(used[:, None, None], data[..., chosen], 0)
    return _kept(snapshots, np.asarray(whole[:, ~poor].all(axis=1)), chosen, channel)


def _kept(snapshots: Array, kept: Array, chosen: Sequence[int], channel: Wanted) -> Array:
    if not kept.any():
        raise InputError(
            f"no snapshot of {channel.file} has a channel for every user: {_describe_gaps(snapshots, chosen)}; "
            "choose others with channel.pick_users, or lower system.users"
        )
    if not kept.all():
        gaps = _describe_gaps(snapshots, chosen)
        _log.warning(
            "the results cover only %d of the %d snapshots of %s: %s", kept.sum(), len(kept), channel.file, gaps
        )
    if len(silent := np.flatnonzero(~snapshots[kept].reshape(-1, *snapshots.shape[-2:]).any(axis=(0, 2)))):
        _log.warning("the channels that are used of %s are all zero at %s", channel.file, _counted("antenna", silent))
    return np.asarray(snapshots[kept])

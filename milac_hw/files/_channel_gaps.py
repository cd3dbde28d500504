"""The whole part of recorded channels: a subcarrier that carries one, and snapshots in which every user has one.

The data have the axes (snapshots, subcarriers, antennas, users), with NaN for what is missing.
"""

import itertools
import logging
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw._errors import InputError
from milac_hw._remarks import announce

_log = logging.getLogger("milac_hw.planning")
# A subcarrier this far below the usual amplitude holds only the rounding of an FFT.
_ROUNDING = 1e-6
# One that is 25 dB below it holds only noise, as a Wi-Fi card's unused bins do.
_NOISE = 10 ** (-25 / 20)
_ONLY_NOISE = "only noise, over 25 dB below the others"
_MOST_RANGES = 8


class Wanted(NamedTuple):
    """A file, and the part of it to take. `read_channel` explains each."""

    file: str
    variable: str | None
    axes: str | None
    subcarrier: int | None
    pick_users: tuple[int, ...] | None
    pick_antennas: tuple[int, ...] | None = None
    width_hz: float | None = None


def note(text: str) -> None:
    announce(_log, "channel-file", text)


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
    weak = {place: _ONLY_NOISE for place, level in levels.items() if level < _NOISE * usual}
    return weak | faults | {place: "empty" for place, level in levels.items() if level < _ROUNDING * usual}


def _is_in_fft_order(data: Array, usable: Array) -> bool:
    """The band's two edges then meet in the middle, where the guard bins lie, and the carrier is at both ends."""
    count, middle = data.shape[1], data.shape[1] // 2
    below, above = usable[usable < middle], usable[usable >= middle]
    if min(len(below), len(above)) < 3:
        return False
    in_middle, at_ends = above[0] - below[-1] - 1, below[0] + count - above[-1] - 1
    # A band without its guard bins still has a few empty ones about the carrier.
    if in_middle > at_ends and in_middle >= (3 if at_ends else max(6, count / 20)):
        return True

    def step(first: Any, second: Any) -> float:
        """The squared change from one bin to the next, between these two."""
        return float(np.nansum(power(data[:64, first] - data[:64, second])) / ((second - first) % count) ** 2)

    spread = np.linspace(0, len(usable) - 2, 16).astype(int)
    usual = np.median([step(usable[place], usable[place + 1]) for place in spread])
    return bool(step(below[-1], above[0]) > 20 * usual and step(above[-1], below[0]) < 3 * usual)


def _describe_faults(faults: dict[int, str]) -> str:
    return "; ".join(
        f"{_counted('subcarrier', sorted(place for place in faults if faults[place] == fault))}: {fault}"
        for fault in sorted(set(faults.values()))
    )


def usable_subcarriers(data: Array, channel: Wanted) -> list[int]:
    """The stated one, or else all that carry a channel, from the carrier outwards."""
    count, faults = data.shape[1], _subcarrier_faults(data)
    wanted = count // 2 if channel.subcarrier is None else channel.subcarrier - 1
    if wanted >= count:
        raise InputError(f"channel.subcarrier asks for number {wanted + 1}, but {channel.file} has {count} subcarriers")
    usable = sorted(set(range(count)) - faults.keys())
    if channel.subcarrier is None and _is_in_fft_order(data, np.array(usable)):
        usable.sort(key=lambda place: (min(place, count - place), place))
    else:
        usable.sort(key=lambda place: (abs(place - wanted), -place))
    if not usable:
        missing = np.flatnonzero(np.isnan(data).all(axis=(0, 1, 3)))
        if 0 < len(missing) < data.shape[2]:
            raise InputError(f"{channel.file} has only NaN for {_counted('antenna', missing)}; save the others alone")
        raise InputError(f"{channel.file} holds no whole channel: each is all zeros, or has NaN or infinity")
    if channel.subcarrier is None:
        if faults:
            note(f"some subcarriers of {channel.file} carry no channel ({_describe_faults(faults)})")
        return usable
    if faults.get(wanted) == _ONLY_NOISE:
        note(f"subcarrier {wanted + 1} of {channel.file} may hold {_ONLY_NOISE}; number {usable[0] + 1} does not")
    elif wanted in faults:
        raise InputError(
            f"subcarrier {wanted + 1} of {channel.file} is {faults[wanted]}, so it carries no channel; "
            f"set channel.subcarrier = {usable[0] + 1}, the nearest that does"
        )
    return [wanted]


def note_subcarrier(channel: Wanted, count: int, place: int) -> None:
    if channel.subcarrier is None and count > 1:
        note(
            f"{channel.file} has {count} subcarriers, of which {place + 1} is used; channel.subcarrier chooses, and "
            "system.subcarriers takes all"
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
        note(gap)
    if channel.pick_users is None and len(heard) > users:
        used = _counted("user", chosen)
        note(f"{channel.file} has {len(heard)} users, and the run takes {used}; channel.pick_users chooses")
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
    note(f"most snapshots of {channel.file} have NaN or a user without a path on {passed_over}")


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
    snapshots = np.where(used[:, None, None], data[..., chosen], 0)
    if _is_in_fft_order(data, subcarriers):
        note(f"the subcarriers of {channel.file} are in an FFT's order, and are put in ascending order, as by fftshift")
        snapshots = np.fft.fftshift(snapshots, axes=1)
    elif not used[[0, 1, -1]].any() and not (np.fft.fftshift(used) ^ used)[: np.argmax(used) + 1].any():
        note(
            f"{channel.file} has as many empty subcarriers in its middle as at its ends, so their order is not seen. "
            "They are taken to ascend; if they are in an FFT's order, save them through fftshift"
        )
    return _kept(snapshots, np.asarray(whole[:, ~poor].all(axis=1)), chosen, channel)


def _kept(snapshots: Array, kept: Array, chosen: Sequence[int], channel: Wanted) -> Array:
    if not kept.any():
        raise InputError(
            f"no snapshot of {channel.file} has a channel for every user: {_describe_gaps(snapshots, chosen)}; "
            "choose others with channel.pick_users, or lower system.users"
        )
    if not kept.all():
        gaps = _describe_gaps(snapshots, chosen)
        note(f"the results cover only {kept.sum()} of the {len(kept)} snapshots of {channel.file}: {gaps}")
    if len(silent := np.flatnonzero(~snapshots[kept].reshape(-1, *snapshots.shape[-2:]).any(axis=(0, 2)))):
        note(f"the channels that are used of {channel.file} are all zero at {_counted('antenna', silent)}")
    return np.asarray(snapshots[kept])

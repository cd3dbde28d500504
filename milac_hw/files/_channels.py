"""Channel data as researchers hold it, brought to covariances (G, M, M) or snapshots (n, …, M, K)."""

import itertools
import logging
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._words import naming_arguments
from milac_hw.files._arrays import read_with_gaps
from milac_hw.files._channel_gaps import Wanted, note_subcarrier, usable_subcarriers, whole_band, whole_snapshots
from milac_hw.files._objects import file_or_held
from milac_hw.radio._fading import Covariances, is_hermitian
from milac_hw.radio._recordings import Snapshots
from milac_hw.radio._samples import Samples

_log = logging.getLogger("milac_hw.planning")
_LETTERS = (
    "m antenna, k user, n snapshot, f subcarrier, c real and imaginary part, x take the first; "
    'or "gmm" or "mmg" for covariances'
)
# Batch, receiver, its antenna, user, the user's antenna, time, subcarrier.
_SIONNA = "xxmkxnf"


def _of_covariances(axes: str) -> bool:
    """Beside users or snapshots, two axes of antennas are a planar array's rows and columns."""
    return axes.count("m") == 2 and not set(axes) & set("kn")


def _fits(axes: str, data: Array, antennas: int, users: int, *, pool: bool) -> bool:
    """With `pool`, the file may have more users than are wanted."""
    sizes = {letter: [size for own, size in zip(axes, data.shape, strict=True) if own == letter] for letter in "mkcf"}
    if sizes["c"] not in ([], [2]) or (sizes["c"] and data.imag.any()) or len(sizes["k"]) > 1 or len(sizes["f"]) > 1:
        return False
    if _of_covariances(axes):
        return sizes["m"] == [antennas] * 2
    held = math.prod(sizes["k"])
    return "g" not in axes and math.prod(sizes["m"]) == antennas and (held >= users if pool else held == users)


def _arranged(data: Array, axes: str) -> Array:
    """As (snapshots or groups, subcarriers, antennas, users). Several axes of one kind become one."""
    if "x" in axes:
        data = data[tuple(slice(1) if letter == "x" else slice(None) for letter in axes)]
    if "c" in axes:
        data = data.take([0], axes.index("c")) + 1j * data.take([1], axes.index("c"))
    sizes = [math.prod(size for own, size in zip(axes, data.shape, strict=True) if own == letter) for letter in "fmk"]
    return data.transpose(np.argsort(["fmk".find(letter) for letter in axes], kind="stable")).reshape(-1, *sizes)


def _likely_axes(data: Array, antennas: int, users: int, *, pool: bool) -> list[str]:
    """No axis has length one. Real data with more axes than snapshots need are tried as pairs first."""
    for last in ("c", "") if data.ndim > 2 + (users > 1) else ("", "c"):
        count = data.ndim - len(last)
        orders = ["".join(order) for order in itertools.permutations("nmkf", max(count, 0))]
        orders = [order for order in orders if "f" not in order or count == 3 + (users > 1)]
        layouts = [own + last for own in ("mm", "gmm", "mmg", *orders) if len(own) == count]
        fitting = [own for own in layouts if _fits(own, data, antennas, users, pool=pool)]
        hermitian = [
            own
            for own in fitting
            if _of_covariances(own) and is_hermitian(_arranged(data, own).reshape(-1, antennas, antennas))
        ]
        if fitting:
            return hermitian or fitting
    return []


def _subcarriers_of(data: Array, axes: str) -> int:
    return int(data.shape[axes.index("f")]) if "f" in axes else 1


def _axes(data: Array, channel: Wanted, antennas: int, users: int, subcarriers: int) -> tuple[Array, str]:
    squeezed, sizes = data.squeeze(), f"{channel.file} has shape {data.shape}"
    if channel.axes is not None:
        axes = channel.axes.lower()
        data = next((own for own in (data, squeezed, data[None]) if own.ndim == len(axes)), data)
        if len(axes) != data.ndim or set(axes) - set("gmknfcx"):
            raise InputError(f"{sizes}, so channel.axes must be {data.ndim} of these letters: {_LETTERS}")
        if _fits(axes, data, antennas, users, pool=True):
            return data, axes
    elif data.ndim == len(_SIONNA) and _fits(_SIONNA, data, antennas, users, pool=True):
        return data, _SIONNA
    else:
        found = _likely_axes(squeezed, antennas, users, pool=channel.pick_users is not None)
        found = [own for own in found if _subcarriers_of(squeezed, own) == subcarriers > 1] or found
        if len(found) == 1:
            return squeezed, found[0]
        if found := found or _likely_axes(squeezed, antennas, users, pool=True):
            choices = " or ".join(f'"{own}"' for own in found)
            raise InputError(
                f"{sizes}, whose sizes do not tell its axes apart; set channel.axes = {choices} ({_LETTERS})"
            )
    raise InputError(
        f"{sizes}, but {antennas} antennas and {users} users call for covariances (G, {antennas}, {antennas}) or "
        f"snapshots (N, {antennas}, {users}); set system.antennas and system.users, or channel.axes ({_LETTERS})"
    )


def _covariances(data: Array, channel: Wanted, antennas: int, subcarriers: int) -> Array:
    """A band takes the mean of those of the file's subcarriers."""
    places = usable_subcarriers(data, channel)
    if subcarriers == 1:
        note_subcarrier(channel, data.shape[1], (places := places[:1])[0])
    matrices = data[:, places].mean(axis=1).reshape(-1, antennas, antennas)
    if (missing := np.isnan(matrices).any(axis=(1, 2))).any():
        raise InputError(f"covariance {missing.argmax() + 1} of {channel.file} holds NaN or infinity")
    return np.asarray(matrices)


def read_wanted(channel: Wanted, antennas: int, users: int, subcarriers: int) -> Covariances | Snapshots:
    """Several axes of snapshots are played one after the other."""
    data, axes = _axes(read_with_gaps(channel.file, channel.variable), channel, antennas, users, subcarriers)
    if channel.subcarrier is not None and "f" not in axes:
        raise InputError(f'channel.subcarrier is set, but {channel.file} has no such axis; mark it "f" in channel.axes')
    for letter, size in zip(axes, data.shape, strict=True):
        if letter == "x" and size > 1 and channel.axes is None:
            what = "batches, receivers or users' antennas"
            _log.warning("%s has %d %s, of which the first is used; channel.axes chooses", channel.file, size, what)
    if _of_covariances(axes):
        matrices = _covariances(_arranged(data, axes), channel, antennas, subcarriers)
        return Covariances(matrices, users, source=str(channel.file))
    if subcarriers not in (1, held := _subcarriers_of(data, axes)):
        found = f"{held} subcarriers" if held > 1 else 'no axis of subcarriers, which channel.axes marks with "f"'
        raise InputError(
            f"system.subcarriers is {subcarriers}, but {channel.file} has {found}; set system.subcarriers = {held}"
        )
    snapshots = (whole_snapshots if subcarriers == 1 else whole_band)(_arranged(data, axes), channel, users)
    if not snapshots.imag.any():
        _log.warning("%s holds real numbers, so its channels have no phase; save the complex ones", channel.file)
    return Snapshots(Samples(snapshots, channel.file))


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
) -> Covariances | Snapshots:
    """Read a channel's covariances or snapshots. The result's `replace` sets its path gains, groups or period.

    Args:
        file: A file of any format in docs/files.md, or the array itself.
        antennas, users, subcarriers: M, K and N. They tell the file's axes apart.
        variable: The variable to read, if the file holds several.
        axes: A letter for each axis, if the sizes leave their order open: m antenna, k user, n snapshot, f subcarrier,
            c real and imaginary part, x take the first, g group.
        subcarrier: The one to take for a run on one carrier, from 1. By default it is the middle usable one.
        pick_users: The users to take, from 1. By default they are the first ones that have a channel.
    """
    with naming_arguments():
        if min(antennas, users, subcarriers, 1 if subcarrier is None else subcarrier, *(pick_users or ())) < 1:
            raise InputError("antennas, users, subcarriers, subcarrier and pick_users must be 1 or more")
        if pick_users and {len(pick_users), len(set(pick_users))} != {users}:
            raise InputError(f"pick_users must list {users} different users")
        picked = tuple(pick_users) if pick_users else None
        return read_wanted(
            Wanted(file_or_held(file, "array"), variable, axes, subcarrier, picked), antennas, users, subcarriers
        )

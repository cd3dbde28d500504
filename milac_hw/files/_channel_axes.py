"""Which axis of a file's array is which. Each has a letter."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.files._channel_gaps import Wanted, note
from milac_hw.radio._fading import is_hermitian

_LETTERS = (
    "m antenna, k user, n snapshot, f subcarrier, p path, c real and imaginary part, x take the first; "
    'or "gmm" or "mmg" for covariances'
)
# Sionna's axes are the receivers, their antennas, the transmitters and theirs. The base station is either end.
_LINKS = ("xmkx", "kxxm")


class Sizes(NamedTuple):
    """Those of the run."""

    antennas: int
    users: int
    subcarriers: int


def of_covariances(axes: str) -> bool:
    """Beside users or snapshots, two axes of antennas are a planar array's rows and columns."""
    return axes.count("m") == 2 and not set(axes) & set("knp")


def length(data: Array, axes: str, letter: str) -> int:
    """Of all the axes that have this letter together."""
    return math.prod(size for own, size in zip(axes, data.shape, strict=True) if own == letter)


def arranged(data: Array, axes: str) -> Array:
    """As (snapshots or groups, subcarriers or paths, antennas, users). Several axes of one kind become one."""
    axes = axes.replace("p", "f")
    if "x" in axes:
        data = data[tuple(slice(1) if letter == "x" else slice(None) for letter in axes)]
    if "c" in axes:
        data = data.take([0], axes.index("c")) + 1j * data.take([1], axes.index("c"))
    sizes = [length(data, axes, letter) for letter in "fmk"]
    return data.transpose(np.argsort(["fmk".find(letter) for letter in axes], kind="stable")).reshape(-1, *sizes)


def _fits(axes: str, data: Array, channel: Wanted, sizes: Sizes, *, pool: bool) -> bool:
    """With `pool`, the file may have more users than are wanted."""
    pairs = axes.count("c") == 1 and length(data, axes, "c") == 2 and not data.imag.any()
    if ("c" in axes and not pairs) or axes.count("k") > 1 or axes.count("f") + axes.count("p") > 1:
        return False
    antennas, users = length(data, axes, "m"), length(data, axes, "k")
    if of_covariances(axes):
        if (antennas := data.shape[axes.index("m")]) != data.shape[axes.rindex("m")]:
            return False
    elif "g" in axes or users < sizes.users or (users > sizes.users and not pool):
        return False
    return antennas >= max(channel.pick_antennas) if channel.pick_antennas else antennas == sizes.antennas


def _likely_axes(data: Array, channel: Wanted, sizes: Sizes, *, pool: bool) -> list[str]:
    """No axis has length one. Real data with more axes than snapshots need are tried as pairs first."""
    for last in ("c", "") if data.ndim > 2 + (sizes.users > 1) else ("", "c"):
        count = data.ndim - len(last)
        orders = ["".join(order) for order in itertools.permutations("nmkf", max(count, 0))]
        layouts = [own + last for own in ("mm", "gmm", "mmg", *orders) if len(own) == count]
        fitting = [own for own in layouts if _fits(own, data, channel, sizes, pool=pool)]
        # Without snapshots it is one scene across subcarriers, which only a run on that band has cause to think of.
        on_band = [own for own in fitting if length(data, own, "f") == sizes.subcarriers > 1]
        fitting = [own for own in fitting if "f" not in own or "n" in own or own in on_band]
        squares = {own: arranged(data, own) for own in fitting if of_covariances(own)}
        hermitian = [own for own, flat in squares.items() if is_hermitian(as_matrices(flat))]
        if fitting:
            return hermitian or on_band or fitting
    return []


def as_matrices(flat: Array) -> Array:
    """Covariances as `arranged` gives them, as (…, M, M)."""
    return flat.reshape(*flat.shape[:2], math.isqrt(flat.shape[2]), -1)


def _sionnas_axes(data: Array, channel: Wanted, sizes: Sizes, *, paths: bool) -> list[str]:
    """Seven axes begin with the batch. Six are the ray tracer's."""
    layouts = ["n" * (data.ndim - 6) + link + ("pn" if paths else "nf") for link in _LINKS if data.ndim in (6, 7)]
    fitting = [own for own in layouts if _fits(own, data, channel, sizes, pool=True)]
    return fitting[:1] if sizes.antennas == 1 else fitting


def _stated(data: Array, channel: Wanted, axes: str) -> Array:
    shaped = next((own for own in (data, data.squeeze(), data[None]) if own.ndim == len(axes)), data)
    if len(axes) != shaped.ndim or set(axes) - set("gmknfpcx"):
        raise InputError(
            f"{channel.file} has shape {data.shape}, so channel.axes must be {data.ndim} of these letters: {_LETTERS}"
        )
    return shaped


def _note_guesses(data: Array, whole: Array, axes: str, channel: Wanted) -> None:
    if dropped := [size for letter, size in zip(axes, data.shape, strict=True) if letter == "x" and size > 1]:
        what = "base stations or users' antennas"
        note(f"{channel.file} has {max(dropped)} {what}, of which the first is used; channel.axes chooses")
    if len(axes) == 7 and len(data) > 1:
        note(
            f"{channel.file} has {len(data)} batches, which are played one after the other, although each may place "
            f'the users anew; channel.axes = "x{axes[1:]}" takes only the first'
        )
    if axes == "kmn" and whole.ndim == 4 and whole.shape[1] == 1:
        note(
            f"the last axis of {channel.file} is played as snapshots. If it holds subcarriers, as DeepMIMO's does, "
            'set channel.axes = "kxmf"'
        )


def find_axes(whole: Array, channel: Wanted, sizes: Sizes, *, paths: bool) -> tuple[Array, str]:
    """The data, with as many axes as letters. With `paths`, the file has their delays, so one axis must be theirs."""
    data, shape = whole, f"{channel.file} has shape {whole.shape}"
    if channel.axes is not None:
        data = _stated(whole, channel, axes := channel.axes.lower())
        if _fits(axes, data, channel, sizes, pool=True):
            return data, axes
        found = []
    elif not (found := _sionnas_axes(whole, channel, sizes, paths=paths)):
        if paths:
            raise InputError(f"{shape}, and its delays show that it holds paths; set channel.axes ({_LETTERS})")
        data = whole.squeeze()
        found = _likely_axes(data, channel, sizes, pool=channel.pick_users is not None)
    if len(found) == 1:
        _note_guesses(data, whole, found[0], channel)
        return data, found[0]
    if channel.axes is None and (found := found or _likely_axes(data, channel, sizes, pool=True)):
        choices = " or ".join(f'"{own}"' for own in found)
        raise InputError(f"{shape}, whose sizes do not tell its axes apart; set channel.axes = {choices} ({_LETTERS})")
    antennas, users, _ = sizes
    raise InputError(
        f"{shape}, but {antennas} antennas and {users} users call for covariances (G, {antennas}, {antennas}) or "
        f"snapshots (N, {antennas}, {users}); set system.antennas and system.users, take some of its antennas with "
        f"channel.pick_antennas, or set channel.axes ({_LETTERS})"
    )


def refuse_other_band(data: Array, axes: str, channel: Wanted, subcarriers: int) -> None:
    if subcarriers in (1, held := length(data, axes, "f")):
        return
    found = f"{held} subcarriers; set system.subcarriers = {held}"
    if held == 1:
        found = 'no axis that is known to hold subcarriers. If one does, mark it "f" in channel.axes'
        if axes.count("n") == 1 and "f" not in axes and (count := length(data, axes, "n")) > 1:
            found += f', as in "{axes.replace("n", "f")}", and set system.subcarriers = {count}'
        found += ". Only if none does, set system.subcarriers = 1"
    raise InputError(f"system.subcarriers is {subcarriers}, but {channel.file} has {found}")

"""The groups of a modelled channel: their users, their directions, and their correlation."""

import math

import numpy as np

from milac_hw._arrays import Array
from milac_hw.radio._correlation import (
    dominant_eigenpairs,
    fix_phases,
    group_angles_deg,
    planar_correlation,
    scattered_waves,
    scattering_eigenpairs,
)
from milac_hw.radio._multipath import PlaneWaves
from milac_hw.radio._statistics import Group
from milac_hw.setup._loop_sections import ChannelSetup

_DEFAULT_GROUPS = 2


def members(channel: ChannelSetup, users: int, groups: int) -> list[Array]:
    if channel.group_sizes is not None:
        return np.split(np.arange(users), np.cumsum(channel.group_sizes)[:-1])
    return np.array_split(np.arange(users), groups)


def stated_groups(channel: ChannelSetup) -> int | None:
    return channel.groups or len(channel.angles_deg or channel.group_sizes or channel.elevations_deg or ()) or None


def has_angles(channel: ChannelSetup) -> bool:
    return not channel.own and channel.model not in ("iid", "measured")


def directions(
    channel: ChannelSetup, users: int, turns_deg: Array | float = 0
) -> list[tuple[Array, tuple[float, float]]]:
    """Each group's users, and its azimuth and elevation in degrees."""
    count = stated_groups(channel) or min(_DEFAULT_GROUPS, users)
    azimuths = np.add(channel.angles_deg or group_angles_deg(count), turns_deg)
    angles = zip(azimuths, channel.elevations_deg or [0] * count, strict=True)
    return list(zip(members(channel, users, count), angles, strict=True))


def _is_level(channel: ChannelSetup, shape: tuple[int, int]) -> bool:
    return shape[0] == 1 and channel.elevations_deg is None


def group_waves(
    channel: ChannelSetup, shape: tuple[int, int], angles_deg: tuple[float, float], width: float
) -> PlaneWaves:
    """Enough of them for the upper edge of a band, whose `width` is relative to the carrier."""
    spreads = channel.spread_deg, 0 if _is_level(channel, shape) else channel.elevation_spread_deg
    paths, powers = scattered_waves(channel.model, shape, angles_deg, spreads, channel.spacing * (1 + width / 2))
    return PlaneWaves(channel.spacing * paths, powers)


def _eigenpairs(
    channel: ChannelSetup, shape: tuple[int, int], angles_deg: tuple[float, float], width: float
) -> tuple[Array, Array]:
    antennas, floor = math.prod(shape), channel.rank_floor
    if channel.model == "iid":
        return np.ones(antennas), np.eye(antennas, dtype=complex)
    if width:
        return group_waves(channel, shape, angles_deg, width).eigenpairs(width, floor)
    if _is_level(channel, shape):
        return scattering_eigenpairs(channel.model, antennas, angles_deg[0], channel.spread_deg, channel.spacing, floor)
    spreads = channel.spread_deg, channel.elevation_spread_deg
    matrix = planar_correlation(channel.model, shape, angles_deg, spreads, channel.spacing)
    values, vectors = dominant_eigenpairs(matrix, floor)
    return values, fix_phases(vectors)


def modelled_groups(
    channel: ChannelSetup, shape: tuple[int, int], users: int, width: float, turns_deg: Array | float = 0
) -> tuple[Group, ...]:
    """Their correlation is the mean over a band, whose `width` is relative to the carrier."""
    return tuple(
        Group(own, *_eigenpairs(channel, shape, angles, width)) for own, angles in directions(channel, users, turns_deg)
    )

"""The channel that a setup describes, and the twin's own, which may differ from it."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, power
from milac_hw._errors import InputError
from milac_hw._random import Purpose, generator
from milac_hw.files._held import Held
from milac_hw.planning._channel_files import ROUNDING, is_hermitian, read_channel
from milac_hw.planning._own_channel import OwnChannel
from milac_hw.radio._channel import Channel, GaussianChannel, RecordedChannel, ScaledChannel
from milac_hw.radio._correlation import (
    dominant_eigenpairs,
    drop_users,
    fix_phases,
    group_angles_deg,
    planar_correlation,
    scattering_eigenpairs,
)
from milac_hw.radio._motion import ClarkeChannel, SampledChannel, blocks_in, doppler_hz
from milac_hw.radio._statistics import Group, group_by_subspace, group_of_user
from milac_hw.setup._schema import ChannelSetup, Setup

_DEFAULT_GROUPS = 2
# The twin keeps every eigenvalue above this, whatever the controller does.
TRUE_FLOOR = 1e-6


@attrs.frozen(eq=False)
class Description:
    """The groups of a model or of covariances, or else snapshots (N, M, K) of unit path gain.

    `derived` caches what the controller makes of it.
    """

    groups: tuple[Group, ...] = ()
    path_gains: Array | None = None
    snapshots: Array | None = None
    derived: dict[object, Any] = attrs.field(factory=dict, init=False)


def members(channel: ChannelSetup, users: int, groups: int) -> list[Array]:
    if channel.group_sizes is not None:
        return np.split(np.arange(users), np.cumsum(channel.group_sizes)[:-1])
    return np.array_split(np.arange(users), groups)


def _stated_groups(channel: ChannelSetup) -> int | None:
    return channel.groups or len(channel.angles_deg or channel.group_sizes or channel.elevations_deg or ()) or None


def _modelled(
    channel: ChannelSetup, shape: tuple[int, int], users: int, turns_deg: Array | float = 0
) -> tuple[Group, ...]:
    count, antennas, groups = _stated_groups(channel) or min(_DEFAULT_GROUPS, users), math.prod(shape), []
    azimuths = np.add(channel.angles_deg or group_angles_deg(count), turns_deg)
    for own, azimuth, elevation in zip(
        members(channel, users, count), azimuths, channel.elevations_deg or [0] * count, strict=True
    ):
        if channel.model == "iid":
            values, vectors = np.ones(antennas), np.eye(antennas, dtype=complex)
        elif shape[0] == 1 and channel.elevations_deg is None:
            values, vectors = scattering_eigenpairs(
                channel.model, antennas, azimuth, channel.spread_deg, channel.spacing, channel.rank_floor
            )
        else:
            spreads = channel.spread_deg, channel.elevation_spread_deg
            matrix = planar_correlation(channel.model, shape, (azimuth, elevation), spreads, channel.spacing)
            values, vectors = dominant_eigenpairs(matrix, channel.rank_floor)
            vectors = fix_phases(vectors)
        groups.append(Group(own, values, vectors))
    return tuple(groups)


def _from_covariances(matrices: Array, channel: ChannelSetup, users: int) -> Description:
    if _stated_groups(channel) not in (None, len(matrices)) or len(matrices) > users:
        raise InputError(
            f"{channel.file} holds {len(matrices)} covariances, which does not fit "
            f"{_stated_groups(channel) or 'the'} groups of {users} users"
        )
    groups, gains = [], np.empty(users)
    for number, (matrix, own) in enumerate(zip(matrices, members(channel, users, len(matrices)), strict=True), 1):
        name = f"covariance {number} of {channel.file}"
        if not is_hermitian(matrix):
            raise InputError(f"{name} is not Hermitian; form it with the conjugate transpose")
        gains[own] = scale = matrix.trace().real / len(matrix)
        values, vectors = dominant_eigenpairs((matrix + matrix.conj().T) / (2 * (scale or 1)), -np.inf)
        if scale <= 0 or values[-1] < -ROUNDING * values[0]:
            raise InputError(f"{name} is not positive semidefinite: it has the eigenvalue {(values * scale).min():.3g}")
        kept = values > channel.rank_floor
        groups.append(Group(own, values[kept], fix_phases(vectors[:, kept])))
    # Correlation matrices say nothing of path loss; any other scale is taken as the path gain.
    return Description(tuple(groups), None if np.allclose(gains, 1, rtol=0.01) else gains)


def file_stamp(path: str | None) -> tuple[int, int] | None:
    """Changes when a file does, so that caches notice."""
    if path is None or isinstance(path, Held) or not Path(path).is_file():
        return None
    status = Path(path).stat()
    return status.st_mtime_ns, status.st_size


def source_of(channel: ChannelSetup) -> str:
    """What messages call the origin of snapshots."""
    return channel.file or f"the channel {channel.model}"


def _own(setup: Setup) -> OwnChannel:
    return OwnChannel(setup.channel.model, setup.system.antennas, setup.system.users)


@functools.lru_cache(maxsize=4)
def _cached(channel: ChannelSetup, shape: tuple[int, int], users: int, _stamp: object) -> Description:
    if channel.own:
        data = OwnChannel(channel.model, math.prod(shape), users).snapshots()
    elif channel.file is None:
        return Description(_modelled(channel, shape, users))
    else:
        covariances, data = read_channel(channel, math.prod(shape), users)
        if covariances:
            return _from_covariances(data, channel, users)
    if not (gains := power(data).mean(axis=(0, 1))).all():
        raise InputError(
            f"the channel of user {gains.argmin() + 1} in {source_of(channel)} is too weak to compute with"
        )
    return Description((), gains, np.ascontiguousarray(data / np.sqrt(gains)))


def _down_to(setup: Setup, floor: float) -> ChannelSetup:
    return attrs.evolve(
        setup.channel, path_gain_db=None, rank_rule=None, speed_m_per_s=None, snapshot_period_s=None, rank_floor=floor
    )


def _check_motion(setup: Setup, snapshots: Array | None) -> None:
    channel, period_s = setup.channel, setup.channel.snapshot_period_s
    if snapshots is None and period_s is not None:
        raise InputError(f"{channel.file} holds covariances, which have no period; set channel.speed_m_per_s instead")
    if snapshots is not None and channel.speed_m_per_s is not None:
        raise InputError(
            f"the snapshots of {channel.file} have their own motion, so they take no channel.speed_m_per_s; "
            "set channel.snapshot_period_s instead"
        )
    if snapshots is not None and period_s and not blocks_in(len(snapshots), period_s, setup.system.block_s):
        raise InputError(
            f"the snapshots of {channel.file} last {(len(snapshots) - 1) * period_s:g} s, which is less than one block "
            f"of {setup.system.block_s:g} s; check channel.snapshot_period_s"
        )


def described(setup: Setup, floor: float = TRUE_FLOOR) -> Description:
    stamp = _own(setup).stamp() if setup.channel.own else file_stamp(setup.channel.file)
    known = _cached(_down_to(setup, floor), setup.system.shape, setup.system.users, stamp)
    _check_motion(setup, known.snapshots)
    return known


def snapshot_count(setup: Setup) -> int | None:
    """How many blocks the channel has, or None if it never ends."""
    if setup.channel.own:
        return _own(setup).blocks
    if setup.channel.file is None or (snapshots := described(setup).snapshots) is None:
        return None
    period_s = setup.channel.snapshot_period_s
    return len(snapshots) if period_s is None else blocks_in(len(snapshots), period_s, setup.system.block_s)


def is_gaussian(setup: Setup) -> bool:
    """Whether the twin draws each block's channel anew from the groups' covariances."""
    return not setup.channel.own and setup.channel.speed_m_per_s is None and snapshot_count(setup) is None


def forget_statistics() -> None:
    _cached.cache_clear()


def snapshot_groups(setup: Setup, snapshots: Array) -> list[Array]:
    if setup.channel.group_sizes is not None:
        return members(setup.channel, setup.system.users, 0)
    return group_by_subspace(snapshots, setup.channel.groups)


def _each(key: str, values: float | Sequence[float], count: int, what: str) -> Array:
    if np.size(values) not in (1, count):
        raise InputError(f"{key} has {np.size(values)} values, but needs 1, or one for each of the {count} {what}")
    return np.broadcast_to(values, count)


def stated_gains(setup: Setup) -> Array | None:
    """Each user's linear path gain, where the setup gives it."""
    if (stated := setup.channel.path_gain_db) is None:
        return None
    if np.size(stated) in (1, setup.system.users):
        return np.asarray(10 ** (np.broadcast_to(stated, setup.system.users) / 10))
    known = described(setup)
    users = (
        [group.users for group in known.groups] if known.snapshots is None else snapshot_groups(setup, known.snapshots)
    )
    gains_db = _each(
        "channel.path_gain_db", stated, len(users), f"groups, or for each of the {setup.system.users} users"
    )
    return np.asarray(10 ** (gains_db[group_of_user(users)] / 10))


def path_gains(setup: Setup, seed: int) -> Array:
    """As stated, else as measured, else from the seed's drop."""
    known = described(setup)
    for gains in (stated_gains(setup), known.path_gains):
        if gains is not None:
            return gains
    return drop_users(
        generator(seed, Purpose.DROP), group_of_user([g.users for g in known.groups]), setup.channel.spread_deg
    )


def _gaussian(setup: Setup, gains: Array, seed: int) -> Channel:
    known, system = described(setup), setup.system
    offsets, turns = (
        _each(f"twin.{key}", getattr(setup.twin, key), len(known.groups), "groups")
        for key in ("angle_offset_deg", "turn_deg_per_block")
    )

    @functools.lru_cache(maxsize=1)
    def groups(block: int) -> tuple[Group, ...]:
        moved = offsets + block * turns
        return (
            _modelled(_down_to(setup, TRUE_FLOOR), system.shape, system.users, moved) if moved.any() else known.groups
        )

    def groups_at(block: int) -> tuple[Group, ...]:
        return groups(block if turns.any() else 0)

    if (speed := setup.channel.speed_m_per_s) is None:
        return GaussianChannel(groups_at, gains, seed)
    return ClarkeChannel(groups_at, gains, seed, doppler_hz(speed, system.frequency_hz), system.block_s)


def _recorded(setup: Setup, snapshots: Array, gains: Array) -> Channel:
    if (period_s := setup.channel.snapshot_period_s) is None:
        return RecordedChannel(snapshots, gains, source_of(setup.channel))
    return SampledChannel(snapshots, gains, period_s, setup.system.block_s, source_of(setup.channel))


def _rescaled(setup: Setup, offsets: Array) -> Channel:
    """A user's channel keeps its own scale, unless the setup states the path gains."""
    (channel := _own(setup)).repeatable(0)
    if (stated := stated_gains(setup)) is not None:
        offsets = offsets * stated / described(setup).path_gains
    return ScaledChannel(channel, np.sqrt(offsets))


def true_channel(setup: Setup, seed: int) -> Channel:
    """The twin's channel. No key of the controller's changes it."""
    twin, system = setup.twin, setup.system
    offsets = 10 ** (_each("twin.path_gain_offset_db", twin.path_gain_offset_db, system.users, "users") / 10)
    if setup.channel.own:
        channel = _rescaled(setup, offsets)
    elif (snapshots := described(setup).snapshots) is not None:
        channel = _recorded(setup, snapshots, path_gains(setup, seed) * offsets)
    else:
        channel = _gaussian(setup, path_gains(setup, seed) * offsets, seed)
    if not twin.array_phase_deg:
        return channel
    draws = generator(seed if twin.seed is None else twin.seed, Purpose.ARRAY_ERRORS).standard_normal(system.antennas)
    return ScaledChannel(channel, np.exp(1j * math.radians(twin.array_phase_deg) * draws)[:, None])

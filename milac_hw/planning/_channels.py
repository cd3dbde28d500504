"""The channel that a setup describes."""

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
from milac_hw.planning._models import members, modelled_groups, stated_groups
from milac_hw.planning._own_channel import OwnChannel
from milac_hw.radio._band import Band
from milac_hw.radio._correlation import dominant_eigenpairs, drop_users, fix_phases
from milac_hw.radio._motion import blocks_in
from milac_hw.radio._statistics import Group, group_by_subspace, group_of_user
from milac_hw.setup._loop_sections import ChannelSetup
from milac_hw.setup._schema import Setup

# The twin keeps every eigenvalue above this, whatever the controller does.
TRUE_FLOOR = 1e-6


@attrs.frozen(eq=False)
class Description:
    """The groups of a model or of covariances, or else snapshots (n, …, M, K) of unit path gain.

    `used` marks the subcarriers that have a channel, where some have none.
    `derived` caches what the controller makes of it.
    """

    groups: tuple[Group, ...] = ()
    path_gains: Array | None = None
    snapshots: Array | None = None
    used: Array | None = None
    derived: dict[object, Any] = attrs.field(factory=dict, init=False)


def _from_covariances(matrices: Array, channel: ChannelSetup, users: int) -> Description:
    if stated_groups(channel) not in (None, len(matrices)) or len(matrices) > users:
        raise InputError(
            f"{channel.file} holds {len(matrices)} covariances, which does not fit "
            f"{stated_groups(channel) or 'the'} groups of {users} users; change channel.groups or "
            "channel.group_sizes"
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


def own_channel(setup: Setup) -> OwnChannel:
    return OwnChannel(setup.channel.model, (*setup.system.band.shape, setup.system.antennas, setup.system.users))


@functools.lru_cache(maxsize=4)
def _cached(
    channel: ChannelSetup, shape: tuple[int, int], users: int, subcarriers: int, width: float, _stamp: object
) -> Description:
    if channel.own:
        data = OwnChannel(channel.model, (subcarriers,) * (subcarriers > 1) + (math.prod(shape), users)).snapshots()
    elif channel.file is None:
        return Description(modelled_groups(channel, shape, users, width))
    else:
        covariances, data = read_channel(channel, math.prod(shape), users, subcarriers)
        if covariances:
            return _from_covariances(data, channel, users)
    used = np.asarray(data.any(axis=(0, -2, -1)))
    if not (gains := power(data).reshape(-1, users).mean(axis=0) / (used.mean() or 1)).all():
        raise InputError(
            f"the channel of user {gains.argmin() + 1} in {source_of(channel)} is too weak to compute with; check "
            "the data's scale"
        )
    return Description((), gains, np.ascontiguousarray(data / np.sqrt(gains)), None if used.all() else used)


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
    stamp = own_channel(setup).stamp() if setup.channel.own else file_stamp(setup.channel.file)
    sizes = setup.system.shape, setup.system.users, setup.system.subcarriers, setup.system.relative_width
    known = _cached(_down_to(setup, floor), *sizes, stamp)
    _check_motion(setup, known.snapshots)
    return known


def band_of(setup: Setup) -> Band:
    """The system's band, without the subcarriers on which a file or a user's own channel is empty."""
    recorded = setup.system.subcarriers > 1 and (setup.channel.own or setup.channel.file is not None)
    return attrs.evolve(setup.system.band, used=described(setup).used if recorded else None)


def snapshot_count(setup: Setup) -> int | None:
    """How many blocks the channel has, or None if it never ends."""
    if setup.channel.own:
        return own_channel(setup).blocks
    if setup.channel.file is None or (snapshots := described(setup).snapshots) is None:
        return None
    period_s = setup.channel.snapshot_period_s
    return len(snapshots) if period_s is None else blocks_in(len(snapshots), period_s, setup.system.block_s)


def is_gaussian(setup: Setup) -> bool:
    """Whether the twin draws each block's channel anew from the groups' covariances."""
    return not setup.channel.own and setup.channel.speed_m_per_s is None and snapshot_count(setup) is None


def forget_statistics() -> None:
    _cached.cache_clear()


def on_any_subcarrier(setup: Setup, snapshots: Array, most: int) -> Array:
    """(n, M, K), in which up to `most` used subcarriers of each snapshot count as snapshots of their own."""
    if snapshots.ndim == 3:
        return snapshots
    return snapshots[:, band_of(setup).spread(most)].reshape(-1, *snapshots.shape[2:])


def snapshot_groups(setup: Setup, snapshots: Array) -> list[Array]:
    if setup.channel.group_sizes is not None:
        return members(setup.channel, setup.system.users, 0)
    return group_by_subspace(on_any_subcarrier(setup, snapshots, 1), setup.channel.groups)


def one_for_each(key: str, values: float | Sequence[float], count: int, what: str) -> Array:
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
    gains_db = one_for_each(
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

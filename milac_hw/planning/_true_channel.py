"""The twin's channel, which may differ from the one that the controller is told of."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._random import Purpose, generator
from milac_hw.planning._channels import (
    TRUE_FLOOR,
    described,
    one_for_each,
    own_channel,
    path_gains,
    source_of,
    stated_gains,
)
from milac_hw.planning._models import directions, group_waves, has_angles, modelled_groups
from milac_hw.radio._band import Ofdm
from milac_hw.radio._channel import Channel, GaussianChannel, RecordedChannel, ScaledChannel
from milac_hw.radio._delays import exponential_paths
from milac_hw.radio._interpolation import Interpolant
from milac_hw.radio._motion import ClarkeChannel, SampledChannel, doppler_hz
from milac_hw.radio._multipath import MultipathChannel
from milac_hw.radio._propagation import late_samples
from milac_hw.radio._statistics import Group
from milac_hw.setup._schema import Setup

T = TypeVar("T")


def _by_block(setup: Setup, turned: Callable[[Array], T]) -> Callable[[int], T]:
    """What `turned` gives for the angles by which the twin has moved each group by then."""
    offsets, turns = (
        one_for_each(f"twin.{key}", getattr(setup.twin, key), len(described(setup).groups), "groups")
        for key in ("angle_offset_deg", "turn_deg_per_block")
    )
    newest = functools.lru_cache(maxsize=1)(lambda block: turned(offsets + block * turns))
    return lambda block: newest(block if turns.any() else 0)


def _gaussian(setup: Setup, gains: Array, seed: int) -> Channel:
    known, system, channel = described(setup), setup.system, attrs.evolve(setup.channel, rank_floor=TRUE_FLOOR)

    def groups(moved: Array) -> Sequence[Group]:
        return modelled_groups(channel, system.shape, system.users, 0, moved) if moved.any() else known.groups

    fading: GaussianChannel | ClarkeChannel = GaussianChannel(_by_block(setup, groups), gains, seed)
    if (speed := channel.speed_m_per_s) is not None:
        doppler = doppler_hz(speed, system.frequency_hz)
        fading = ClarkeChannel(_by_block(setup, groups), gains, seed, doppler, system.block_s)
    return _multipath(setup, band, gains, fading) if isinstance(band := system.band, Ofdm) else fading


def _multipath(setup: Setup, band: Ofdm, gains: Array, fading: GaussianChannel | ClarkeChannel) -> Channel:
    """Without angles there is no squint, so the correlation is the same on every subcarrier."""
    system, channel, paths = setup.system, setup.channel, exponential_paths(setup.channel.delay_spread_s)
    if late_samples(band, paths[0][-1]) > band.subcarriers:
        raise InputError(
            f"with channel.delay_spread_s = {channel.delay_spread_s:g}, the last path arrives after a whole OFDM "
            "symbol; raise system.subcarriers, or lower system.symbol_rate_hz"
        )

    def roots(moved: Array) -> list[tuple[Array, Interpolant]]:
        if not has_angles(channel):
            same = np.ones((band.subcarriers, 1))
            return [(group.users, Interpolant(same, group.root[None])) for group in described(setup).groups]
        return [
            (
                users,
                group_waves(channel, system.shape, angles, system.relative_width).root(
                    band, system.frequency_hz, TRUE_FLOOR
                ),
            )
            for users, angles in directions(channel, system.users, moved)
        ]

    return MultipathChannel(band, _by_block(setup, roots), paths, gains, fading)


def _recorded(setup: Setup, snapshots: Array, gains: Array) -> Channel:
    if (period_s := setup.channel.snapshot_period_s) is None:
        return RecordedChannel(snapshots, gains, source_of(setup.channel))
    return SampledChannel(snapshots, gains, period_s, setup.system.block_s, source_of(setup.channel))


def _rescaled(setup: Setup, offsets: Array) -> Channel:
    """A user's channel keeps its own scale, unless the setup states the path gains."""
    (channel := own_channel(setup)).repeatable(0)
    if (stated := stated_gains(setup)) is not None:
        offsets = offsets * stated / described(setup).path_gains
    return ScaledChannel(channel, np.sqrt(offsets))


def true_channel(setup: Setup, seed: int) -> Channel:
    """No key of the controller's changes it."""
    twin, system = setup.twin, setup.system
    offsets = 10 ** (one_for_each("twin.path_gain_offset_db", twin.path_gain_offset_db, system.users, "users") / 10)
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

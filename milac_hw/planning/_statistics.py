"""What the controller is told of the channel before its first block, and the subspace that it makes of statistics."""

import math

import attrs
import numpy as np

from milac_hw._arrays import Array, power
from milac_hw._errors import InputError
from milac_hw.files._statistics import load_statistics
from milac_hw.planning._channels import (
    TRUE_FLOOR,
    band_of,
    described,
    on_any_subcarrier,
    path_gains,
    snapshot_count,
    snapshot_groups,
    source_of,
    stated_gains,
)
from milac_hw.planning._dimension import best_subspace
from milac_hw.planning._models import directions, group_waves, has_angles
from milac_hw.planning._own_channel import FAR_BLOCK
from milac_hw.radio._correlation import factor_eigenpairs, fix_phases
from milac_hw.radio._delays import exponential_profile, learn_profile
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._motion import neighbour_correlation
from milac_hw.radio._statistics import Group, Statistics, Subspace, choose_subspace, with_delays
from milac_hw.setup._schema import Setup

# The paper's users have about this path gain. It stands in where the seed's drop must not matter, or is not known.
_USUAL_GAIN = 10**-9.5
_CLOSE_SNAPSHOTS = 0.9
_MOST_SUBCARRIERS = 64


def _saved(setup: Setup, path: str) -> Statistics:
    found, system = load_statistics(path), setup.system
    if (sizes := (len(found.groups[0].basis), len(found.path_gains))) != (system.antennas, system.users):
        raise InputError(
            f"{path} is for {sizes[0]} antennas and {sizes[1]} users, not {system.antennas} and {system.users}; "
            "learn the statistics again for this system"
        )
    return found


def _from_snapshots(setup: Setup, snapshots: Array, floor: float) -> Statistics:
    """Their path gains are relative to those of the whole file."""
    pooled = on_any_subcarrier(setup, snapshots, _MOST_SUBCARRIERS)
    if not (gains := power(pooled).mean(axis=(0, 1))).all():
        raise InputError(f"user {gains.argmin() + 1} has only zeros in one half of {source_of(setup.channel)}")
    pooled, groups = pooled / np.sqrt(gains), []
    for users in snapshot_groups(setup, snapshots / np.sqrt(gains)):
        samples = pooled[:, :, users].transpose(1, 0, 2).reshape(pooled.shape[1], -1)
        values, vectors = factor_eigenpairs(samples / np.sqrt(samples.shape[1]), floor)
        groups.append(Group(users, values, fix_phases(vectors)))
    found = Statistics(tuple(groups), gains, f"known from {len(snapshots)} snapshots")
    if not (band := band_of(setup)).shape:
        return found
    responses = snapshots.swapaxes(1, 2).reshape(-1, band.subcarriers, len(gains))
    return with_delays(found, learn_profile(band, responses, np.zeros(len(gains))), band)


def _of_model(setup: Setup, groups: tuple[Group, ...]) -> Statistics:
    """The controller is told of a smooth delay profile, where the twin has a few paths."""
    system, channel = setup.system, setup.channel
    found = Statistics(groups, np.ones(system.users), "known", system.shape if channel.model != "measured" else None)
    if not system.band.shape:
        return found
    aperture_s = 0.0
    for _, angles in directions(channel, system.users) if has_angles(channel) else ():
        waves = group_waves(channel, system.shape, angles, system.relative_width)
        aperture_s = max(aperture_s, float(np.ptp(waves.paths, axis=0) @ waves.powers) / system.frequency_hz)
    profile = exponential_profile(channel.delay_spread_s, system.users, system.band, aperture_s)
    return with_delays(found, profile, system.band)


def _usual_gains(setup: Setup) -> Array:
    stated = stated_gains(setup)
    return np.full(setup.system.users, _USUAL_GAIN) if stated is None else stated


def whole_basis(antennas: int) -> Array:
    """Beams of a chirp, which are hard for no board, since each is spread over all directions."""
    places = np.arange(antennas)
    return np.asarray(np.exp(0.5j * np.pi * places**2 / antennas)[:, None] * dft_pilots(antennas) / math.sqrt(antennas))


def _uses_floor(setup: Setup) -> bool:
    told = setup.training.statistics == "known" and setup.training.statistics_file is None
    return setup.channel.rank_rule == "floor" or (setup.channel.rank_rule is None and told)


def subspace_of(setup: Setup, statistics: Statistics, ports: int | None) -> Subspace:
    """By the setup's scheme and rank rule, within a cascade's `ports` between its stages."""
    scheme, floor = setup.training.scheme, setup.channel.rank_floor
    if _uses_floor(setup):
        subspace = choose_subspace([group.above(floor) for group in statistics.groups], scheme, floor)
        if ports is None or subspace.dimension <= ports:
            return subspace
    return best_subspace(statistics, setup, ports or setup.system.antennas)


def _stated_ports(setup: Setup) -> int | None:
    cascade = setup.precoding.architecture == "cascade" and setup.training.scheme != "digital"
    return setup.precoding.stage_ports if cascade else None


def _unscored(setup: Setup, snapshots: Array, half: int) -> Array:
    """Those of the other half. An endless channel's are not played at all, and a single one cannot be split."""
    if snapshot_count(setup) in (None, 1):
        return snapshots
    middle = (len(snapshots) + 1) // 2
    return snapshots[:middle] if half else snapshots[middle:]


def told(setup: Setup, seed: int | None, half: int = 0) -> tuple[Statistics, Subspace]:
    """The subspace never depends on the seed, since boards are sized by it.

    Snapshots are played in two halves, and each gets the statistics of the other. Where they are
    to be learned, the controller is told of white channels, in a whole basis.
    """
    training, antennas = setup.training, setup.system.antennas
    if training.learns:
        groups = (Group(np.arange(setup.system.users), np.ones(antennas), basis := whole_basis(antennas)),)
        digital = training.scheme == "digital"
        return Statistics(groups, _usual_gains(setup), "not learned yet"), Subspace(
            *("digital", groups, None) if digital else ("global", groups, basis)
        )
    if training.statistics_file is not None:
        return (saved := _saved(setup, training.statistics_file)), subspace_of(setup, saved, _stated_ports(setup))
    known = described(setup, floor := min(setup.channel.rank_floor, TRUE_FLOOR))
    if (source := (half, setup.system.symbol_rate_hz)) not in known.derived and known.snapshots is not None:
        known.derived[source] = _from_snapshots(setup, _unscored(setup, known.snapshots, half), floor)
    relative: Statistics = known.derived.get(source) or _of_model(setup, known.groups)
    usual = _usual_gains(setup) if known.path_gains is None else path_gains(setup, 0)
    statistics = attrs.evolve(relative, path_gains=relative.path_gains * usual)
    by_floor = _uses_floor(setup) and _stated_ports(setup) is None
    lengths = training.snr_db, training.repeats, setup.precoding.hold_blocks, setup.precoding.renew_digital
    key = (
        half,
        training.scheme,
        setup.channel.rank_floor,
        by_floor or (setup.channel, setup.system, _stated_ports(setup), lengths),
    )
    if key not in known.derived:
        known.derived[key] = subspace_of(setup, statistics, _stated_ports(setup))
    if seed is not None:
        statistics = attrs.evolve(relative, path_gains=relative.path_gains * path_gains(setup, seed))
    return statistics, known.derived[key]


def halves(setup: Setup) -> range:
    """Which values of `half` give different statistics."""
    from_snapshots = (
        not setup.training.learns and setup.training.statistics_file is None and (snapshot_count(setup) or 0) > 1
    )
    return range(1 + from_snapshots)


def stage_ports(setup: Setup) -> int:
    return setup.precoding.stage_ports or max(told(setup, None, half)[1].dimension for half in halves(setup))


def first_block(setup: Setup) -> int:
    """The channel's block that a run counts as its first: the one after all that its statistics have seen."""
    if (path := setup.training.statistics_file) is not None:
        return _saved(setup, path).blocks_seen
    return setup.training.learning_blocks * setup.training.learns


def block_limit(setup: Setup) -> int | None:
    """How many blocks the twin can play, where it plays recorded snapshots."""
    count = snapshot_count(setup) if setup.backend == "twin" else None
    return None if count is None else max(count - first_block(setup), 0)


def check_block_count(setup: Setup, blocks: int) -> None:
    if (limit := block_limit(setup)) is not None and blocks > limit:
        after = f" after the {first} of learning" if (first := first_block(setup)) else ""
        what = "snapshots" if setup.channel.snapshot_period_s is None else "blocks' worth of snapshots"
        raise InputError(
            f"{source_of(setup.channel)} holds {snapshot_count(setup)} {what}, "
            f"too few for {blocks} blocks{after}; ask for fewer"
        )
    told_from_afar = setup.channel.own and not setup.training.learns and setup.training.statistics_file is None
    if told_from_afar and snapshot_count(setup) is None and blocks > FAR_BLOCK:
        raise InputError(
            f"{source_of(setup.channel)} gives its statistics from block {FAR_BLOCK} on, "
            f"so {blocks} blocks would be scored with statistics that have seen them; ask for fewer"
        )


def _spacing_advice(snapshots: Array) -> list[str]:
    if (correlation := neighbour_correlation(snapshots).min()) > _CLOSE_SNAPSHOTS:
        return []
    return [
        f"neighbouring snapshots have a correlation of only {correlation:z.2f}, so they are too far apart to show "
        "how the channel moves between them. The rates of delayed precoders are therefore unreliable; record the "
        "snapshots closer together"
    ]


def with_array(setup: Setup, statistics: Statistics) -> Statistics:
    """They record the array that they were found on. Saved ones keep their own record."""
    if setup.training.statistics_file is not None or statistics.array is not None:
        return statistics
    return attrs.evolve(statistics, array=setup.system.shape, spacing=setup.channel.spacing)


def _array_advice(setup: Setup, statistics: Statistics) -> list[str]:
    def described_as(shape: tuple[int, int], spacing: float | None) -> str:
        return f"{shape[0]}×{shape[1]} antennas" + (f" at {spacing:g} wavelengths" if spacing else "")

    if statistics.array is None:
        return []
    then = described_as(statistics.array, statistics.spacing)
    if then == (now := described_as(setup.system.shape, statistics.spacing and setup.channel.spacing)):
        return []
    return [
        f"the statistics in {setup.training.statistics_file} are of an array of {then}, and this one has {now}; "
        "learn them again, unless it is the same array"
    ]


def statistics_advice(setup: Setup, subspace: Subspace, statistics: Statistics | None) -> list[str]:
    advice = [] if statistics is None else _array_advice(setup, statistics)
    if (
        subspace.basis is not None
        and _uses_floor(setup)
        and subspace.dimension > max(0.9 * subspace.antennas, 2 * setup.system.rf_chains)
    ):
        advice.append(
            f"channel.rank_floor keeps {subspace.dimension} of {subspace.antennas} dimensions, so training is "
            'almost as long as for the whole array; set channel.rank_rule = "auto"'
        )
    if setup.channel.snapshot_period_s and (snapshots := described(setup).snapshots) is not None:
        advice += _spacing_advice(snapshots)
    count = None if setup.training.learns or setup.training.statistics_file else snapshot_count(setup)
    if count == 1:
        advice.append(
            "the result is optimistic, because the statistics come from the same single snapshot that is scored; "
            "give more snapshots"
        )
    elif count is not None and count < 2 * subspace.antennas:
        advice.append(
            f"each half of the {count} snapshots is scored with the other's statistics. So few snapshots give "
            "poor statistics, and make the theoretical NMSE optimistic; give more snapshots"
        )
    return advice

"""A setup's channel as an object."""

import functools
from pathlib import Path
from typing import Any, cast

import attrs

from milac_hw._errors import InputError
from milac_hw._functions import Named, load_function
from milac_hw._parts import part_from
from milac_hw._words import naming_keys
from milac_hw.files._channel_gaps import Wanted
from milac_hw.files._held import Held
from milac_hw.radio._channel import Channel
from milac_hw.radio._fading import Covariances, OnArray, Uncorrelated, groups_of
from milac_hw.radio._models import ChannelModel, Scene, Waveform
from milac_hw.radio._recordings import OwnChannel, Snapshots, sampled
from milac_hw.radio._scattering import GaussianScattering, LaplaceScattering, OneRing, Scattering
from milac_hw.setup._effects import unused_keys
from milac_hw.setup._loop_sections import CHANNELS
from milac_hw.setup._schema import Setup

_MODELS: dict[str, type[OnArray]] = {
    "one-ring": OneRing,
    "gaussian": GaussianScattering,
    "laplace": LaplaceScattering,
    "iid": Uncorrelated,
}
_BY_NAME = (
    "channel.model takes the object itself, or its name as module:object, "
    "and a run file or a written setup keeps only the name of its class"
)


def _own(name: str) -> Named:
    try:
        channel = load_function(CHANNELS, name)
    except InputError as error:
        if isinstance(name, Named):
            raise
        raise InputError(f"{error}; {_BY_NAME}") from error.__cause__
    if not isinstance(channel, Channel):
        found = "a class" if isinstance(channel, type) else f"a {type(channel).__name__}"
        raise InputError(f"{name} is {found}, not an object of a subclass of Channel; {_BY_NAME}")
    return name if isinstance(name, Named) else Named(name, channel, stamp=name)


@functools.lru_cache(maxsize=4)
def _read(wanted: Wanted, sizes: tuple[int, int, int], _stamp: object) -> Covariances | Snapshots:
    from milac_hw.files._channel_axes import Sizes
    from milac_hw.files._channels import read_wanted

    return read_wanted(wanted, Sizes(*sizes))


def _stamp(path: str) -> tuple[int, int] | None:
    """Changes when a file does, so that it is read again."""
    if isinstance(path, Held) or not Path(path).is_file():
        return None
    status = Path(path).stat()
    return status.st_mtime_ns, status.st_size


def _from_file(setup: Setup, path: str, seed: int) -> ChannelModel:
    keys, system = setup.channel, setup.system
    width_hz = system.symbol_rate_hz if system.subcarriers > 1 else None
    wanted = Wanted(path, keys.variable, keys.axes, keys.subcarrier, keys.pick_users, keys.pick_antennas, width_hz)
    found = _read(wanted, (system.antennas, system.users, system.subcarriers), _stamp(path))
    if isinstance(found, Covariances):
        if keys.snapshot_period_s is not None:
            raise InputError(f"{path} holds covariances, which have no period; set channel.speed_m_per_s instead")
        groups = keys.groups or len(keys.angles_deg or keys.elevations_deg or ()) or None
        return part_from(
            Covariances,
            keys,
            matrices=found.matrices,
            users=system.users,
            source=found.source,
            noticed=found.scene(Waveform()).remarks,
            groups=groups,
            seed=seed,
        )
    if keys.speed_m_per_s is not None:
        raise InputError(
            f"the snapshots of {path} have their own motion, so they take no channel.speed_m_per_s; "
            "set channel.snapshot_period_s instead"
        )
    return part_from(Snapshots, keys, data=found.data, period_s=keys.snapshot_period_s)


def channel_of(setup: Setup, seed: int) -> ChannelModel:
    keys, system = setup.channel, setup.system
    with naming_keys():
        if keys.own:
            if isinstance(given := (name := _own(keys.model)).load(), ChannelModel):
                return cast(ChannelModel, given.drop(seed))
            if (dropped := given.drop(seed)) is not given:
                name = Named(name, dropped, stamp=f"{name.stamp} {seed}")
            return part_from(OwnChannel, keys, name=name, shape=(*system.band.shape, system.antennas, system.users))
        if keys.file is not None:
            return _from_file(setup, keys.file, seed)
        groups = keys.groups or len(keys.angles_deg or keys.elevations_deg or ()) or None
        return part_from(
            kind := _MODELS[keys.model],
            keys,
            antennas=system.array or system.antennas,
            users=system.users,
            groups=groups,
            seed=seed,
            **({"each_drop": keys.drop} if issubclass(kind, Scattering) else {}),
        )


def waveform_in(setup: Setup) -> Waveform:
    return Waveform(setup.system.frequency_hz, setup.system.band, setup.system.block_s)


def scene_of(setup: Setup) -> Scene:
    scene = channel_of(setup, 0).scene(waveform_in(setup))
    return scene._replace(simulated=setup.backend == "twin", remarks=(*unused_keys(setup).values(), *scene.remarks))


def stated_scene(setup: Setup) -> Scene:
    """What the keys alone say, for a run whose files may be gone."""
    keys, recorded = setup.channel, bool(setup.channel.own or setup.channel.file)
    known: dict[str, Any] = {"speed_m_per_s": keys.speed_m_per_s, "period_s": keys.snapshot_period_s}
    afresh = not recorded and keys.speed_m_per_s is None
    return Scene(setup.backend == "twin", afresh, recorded, keys.file is None, **known)


def forget_statistics() -> None:
    for cache in (_read, groups_of, sampled):
        cache.cache_clear()


def with_plain_channel(setup: Setup) -> Setup:
    """One flat group of users at the same path gains, which needs no file and fits any band."""
    channel = type(setup.channel)(path_gain_db=setup.channel.path_gain_db, groups=1, delay_spread_s=0.0)
    training = type(setup.training)(
        scheme=setup.training.scheme, snr_db=setup.training.snr_db, tie_frames=setup.training.tie_frames
    )
    twin = attrs.evolve(setup.twin, angle_offset_deg=0.0, turn_deg_per_block=0.0)
    return attrs.evolve(setup, channel=channel, training=training, twin=twin)

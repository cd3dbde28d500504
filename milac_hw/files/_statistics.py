"""The file of a channel's statistics."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, present
from milac_hw._errors import InputError
from milac_hw.files._archive import held_archive, read_archive, with_prefix, write_archive
from milac_hw.files._disk import PathLike
from milac_hw.files._held import Held, packed
from milac_hw.files._output import refuse_existing
from milac_hw.files._reading import reading
from milac_hw.radio._statistics import Group, Statistics

_KIND, _VERSION = "statistics", 3


def pack_groups(groups: Sequence[Group]) -> dict[str, Array]:
    return {
        f"group/{n}/{name}": array
        for n, group in enumerate(groups)
        for name, array in present(**attrs.asdict(group)).items()
    }


def unpack_groups(arrays: Mapping[str, Array], count: int) -> tuple[Group, ...]:
    return tuple(Group(**with_prefix(arrays, f"group/{index}")) for index in range(count))


def pack_statistics(statistics: Statistics) -> tuple[dict[str, Any], dict[str, Array]]:
    header: dict[str, Any] = attrs.asdict(statistics, recurse=False) | {"groups": len(statistics.groups)}
    del header["origin"]
    arrays = present(**{name: header.pop(name) for name in ("path_gains", "delays_s", "delay_powers")})
    return header, pack_groups(statistics.groups) | arrays


def unpack_statistics(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Statistics:
    shape, array = (own and (int(own[0]), int(own[1])) for own in (header["shape"], header.get("array")))
    described = (
        header["source"],
        shape,
        header["blocks_seen"],
        array,
        header.get("spacing") and float(header["spacing"]),
        arrays.get("delays_s"),
        arrays.get("delay_powers"),
        header.get("bandwidth_hz") and float(header["bandwidth_hz"]),
    )
    return Statistics(unpack_groups(arrays, header["groups"]), arrays["path_gains"], *described)


@packed.register
def _held(statistics: Statistics) -> Held:
    return held_archive(_KIND, _VERSION, *pack_statistics(statistics))


def save_statistics(statistics: Statistics, path: PathLike, *, overwrite: bool = False) -> None:
    """Write statistics to a file that `training.statistics_file` can name.

    Args:
        statistics: What to save, such as `station.plan.statistics`.
        path: The file to write.
        overwrite: Whether a file that exists may be replaced.
    """
    refuse_existing(Path(path), overwrite)
    write_archive(Path(path), _KIND, _VERSION, *pack_statistics(statistics))


def check_statistics(statistics: Statistics) -> None:
    """Users may have built them by hand."""
    groups, gains = statistics.groups, statistics.path_gains
    users = [user for group in groups for user in group.users.tolist()]
    if not groups or gains.ndim != 1 or sorted(users) != list(range(len(gains))):
        raise InputError("it needs a path gain for each user, and each user, counted from 0, in exactly one group")
    if (gains <= 0).any():
        raise InputError("its path gains must be ratios above 0, not decibels")
    if any(group.basis.shape != (len(groups[0].basis), group.rank) for group in groups):
        raise InputError("each group's basis must have a row for each antenna and a column for each eigenvalue")
    delays_s, powers = statistics.delays_s, statistics.delay_powers
    if delays_s is None and powers is None:
        return
    if delays_s is None or powers is None or delays_s.ndim != 1 or powers.shape != (len(gains), len(delays_s)):
        raise InputError("its delay_powers must have a row for each user and a column for each of its delays_s")
    if (powers < 0).any() or not np.allclose(powers.sum(axis=1), 1, atol=1e-3):
        raise InputError("each user's delay_powers must be shares that add up to 1")


def load_statistics(path: PathLike) -> Statistics:
    """Read statistics that `save_statistics` or `milac run --save-statistics` wrote.

    Args:
        path: The file, or the value of a setup's `training.statistics_file`.

    Returns:
        The statistics.
    """
    header, arrays = read_archive(path, _KIND, _VERSION)
    with reading(path, _KIND):
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError("it holds NaN or infinity")
        check_statistics(statistics := unpack_statistics(header, arrays))
    return statistics

"""Statistics from snapshots of a channel."""

import functools
import math
from collections.abc import Sequence
from typing import Protocol, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, power
from milac_hw._errors import InputError
from milac_hw._remarks import OUTSIDE, Remark
from milac_hw.radio._band import make_band
from milac_hw.radio._correlation import factor_eigenpairs, fix_phases
from milac_hw.radio._delays import learn_profile
from milac_hw.radio._statistics import Group, Origin, Statistics, group_by_subspace, with_delays

# The twin keeps every eigenvalue above this, whatever the controller does.
TRUE_FLOOR = 1e-6
# An endless channel is sampled from here on, in steps that let a slow fading change.
FAR_BLOCK, _FAR_STEP = 1_000_000, 97
_FAR_SAMPLES, _SAMPLES_PER_ANTENNA = 1024, 4
_MOST_SNAPSHOTS, _MOST_ENTRIES = 8192, 1 << 25
_MOST_SUBCARRIERS, _MOST_COMPARED = 64, 32
# Snapshots are of one scene if their squared correlation is above this.
_SAME_SCENE = 0.95


class Sampled(Protocol):
    blocks: int | None

    def at(self, block: int) -> Array: ...


def _blocks_to_sample(blocks: int | None, shape: tuple[int, ...]) -> list[int]:
    """Each half of a finite channel gives one half of them."""
    most = max(_MOST_ENTRIES // math.prod(shape), 2)
    if blocks is None:
        count = min(max(_FAR_SAMPLES, _SAMPLES_PER_ANTENNA * shape[-2]), most)
        return [FAR_BLOCK + _FAR_STEP * index for index in range(count)]
    if blocks <= (most := min(most, _MOST_SNAPSHOTS)):
        return list(range(blocks))
    middle, each = (blocks + 1) // 2, most // 2
    halves = (0, middle), (middle, blocks - middle)
    return [start + length * index // each for start, length in halves for index in range(each)]


class Samples:
    """Snapshots, (n, …, M, K), as `values` of unit path gain and the users' `path_gains`.

    `band` has their subcarriers, one hertz apart. `source` is what messages call them.
    `noticed` are the remarks of its reader.
    """

    def __init__(self, data: Array, source: str = "the snapshots", noticed: Sequence[Remark] = ()) -> None:
        if data.ndim not in (3, 4) or not data.size or data.dtype.kind not in "iufc" or not np.isfinite(data).all():
            raise InputError(
                f"{source} must be finite numbers of shape (blocks, M, K), or (blocks, N, M, K) for N subcarriers; "
                f"they are {data.dtype} {data.shape}"
            )
        used, count = np.atleast_1d(data.any(axis=(0, -2, -1))), math.prod(data.shape[1:-2])
        self.source, self.band = source, make_band(count, count, 0, None if used.all() else used)
        self.path_gains = power(data).reshape(-1, data.shape[-1]).mean(axis=0) / (used.mean() or 1)
        if not self.path_gains.all():
            raise InputError(
                f"the channel of user {self.path_gains.argmin() + 1} in {source} is too weak to compute with; check "
                "the data's scale"
            )
        self.values = np.ascontiguousarray(data / np.sqrt(self.path_gains), complex).reshape(
            len(data), *self.band.shape, *data.shape[-2:]
        )
        self._found: dict[object, Statistics] = {}
        self._noticed = noticed

    @functools.cached_property
    def remarks(self) -> tuple[Remark, ...]:
        if not (half := len(self.values) // 2):
            return tuple(self._noticed)
        first, second = (
            own[:: -(-half // _MOST_COMPARED)].reshape(-1, *own.shape[-2:])
            for own in (self.values[:half], self.values[-half:])
        )
        overlaps, sizes = (first.conj() * second).sum(axis=1), power(first).sum(axis=1) * power(second).sum(axis=1)
        if first.shape[1] < 2 or power(overlaps).sum() < _SAME_SCENE * sizes.sum():
            return tuple(self._noticed)
        text = (
            f"the two halves of {self.source} hold nearly the same channels. So the statistics come from the same "
            "channels that are scored, and the result is optimistic; give snapshots that differ"
        )
        return (*self._noticed, Remark("seen-statistics", text, OUTSIDE))

    @classmethod
    def of(cls, channel: Sampled, source: str = "the channel") -> Self:
        shape = np.shape(channel.at(FAR_BLOCK if channel.blocks is None else 0))
        blocks = _blocks_to_sample(channel.blocks, shape) if len(shape) > 1 else [0]
        return cls(np.array([channel.at(block) for block in blocks]), source)

    def _pooled(self, values: Array, most: int) -> Array:
        """(n, M, K), in which up to `most` used subcarriers of each snapshot count as snapshots of their own."""
        each = values.reshape(len(values), -1, *values.shape[-2:])
        return each[:, self.band.spread(most)].reshape(-1, *values.shape[-2:])

    def members(self, groups: int | tuple[int, ...] | None, values: Array | None = None) -> list[Array]:
        """The users of each group: of these sizes, or so many groups, or as many as their likeness calls for."""
        if isinstance(groups, tuple):
            return np.split(np.arange(sum(groups)), np.cumsum(groups)[:-1])
        return group_by_subspace(self._pooled(self.values if values is None else values, 1), groups)

    def _relative(self, part: range, groups: int | tuple[int, ...] | None, floor: float) -> Statistics:
        """Those of some snapshots. Their path gains are relative to those of all."""
        values = self.values[part.start : part.stop]
        pooled = self._pooled(values, _MOST_SUBCARRIERS)
        if not (gains := power(pooled).mean(axis=(0, 1))).all():
            raise InputError(f"user {gains.argmin() + 1} has only zeros in one half of {self.source}")
        pooled, found = pooled / np.sqrt(gains), []
        for users in self.members(groups, values / np.sqrt(gains)):
            samples = pooled[:, :, users].transpose(1, 0, 2).reshape(pooled.shape[1], -1)
            eigenvalues, vectors = factor_eigenpairs(samples / np.sqrt(samples.shape[1]), floor)
            found.append(Group(users, eigenvalues, fix_phases(vectors)))
        statistics = Statistics(tuple(found), gains, f"known from {len(values)} snapshots")
        if not self.band.shape:
            return statistics
        responses = values.swapaxes(1, 2).reshape(-1, self.band.subcarriers, len(gains))
        return with_delays(statistics, learn_profile(self.band, responses, np.zeros(len(gains))), self.band)

    def told(
        self,
        *,
        blocks: int | None,
        path_gains: Array | None = None,
        groups: int | tuple[int, ...] | None = None,
        floor: float = TRUE_FLOOR,
    ) -> Statistics:
        """For a channel of so many `blocks`. An endless one's samples are never played, and one cannot be split."""
        gains, count = self.path_gains if path_gains is None else path_gains, len(self.values)

        def of(part: range) -> Statistics:
            if (key := (part, groups, floor)) not in self._found:
                self._found[key] = self._relative(*key)
            return attrs.evolve(self._found[key], path_gains=self._found[key].path_gains * gains)

        if blocks is None or blocks == 1:
            first, later, later_blocks = of(range(count)), None, range(0)
        else:
            middle, later_blocks = (count + 1) // 2, range((blocks + 1) // 2, blocks)
            first, later = of(range(middle, count)), of(range(middle))
            later = attrs.evolve(later, origin=Origin(usual_gains=later.path_gains))
        known = {"used": self.band.used, "snapshots": blocks, "later": later, "later_blocks": later_blocks}
        return attrs.evolve(first, origin=Origin(usual_gains=first.path_gains, **known))  # type: ignore[arg-type]

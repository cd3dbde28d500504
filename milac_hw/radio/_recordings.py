"""Channels that are given block by block: snapshots, and a user's own."""

import abc
import functools
import numbers
from collections.abc import Callable, Iterable
from typing import Any, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, within_limit
from milac_hw._errors import InputError, MethodError
from milac_hw._functions import Named, checked_call, describe_error, named_object
from milac_hw._parts import argument, kind_of
from milac_hw._remarks import OUTSIDE, Remark
from milac_hw.radio._channel import Channel, RecordedChannel, ScaledChannel
from milac_hw.radio._models import ChannelModel, Scene, Turning, Waveform, refuse_turning
from milac_hw.radio._motion import SampledChannel, blocks_in, neighbour_correlation
from milac_hw.radio._samples import FAR_BLOCK, TRUE_FLOOR, Samples
from milac_hw.radio._statistics import Statistics

_CLOSE_SNAPSHOTS = 0.9


class CheckedChannel(Channel):
    """A user's channel, with each block checked. Without a `shape`, its first block gives that."""

    def __init__(self, name: str, channel: Channel, shape: tuple[int, ...] | None) -> None:
        self._name, self._channel = name, channel
        blocks = self._channel.blocks
        if blocks is not None and not (isinstance(blocks, numbers.Integral) and blocks > 0):
            raise InputError(
                f"the channel {name} has blocks = {blocks!r}, which must be None or a whole number above 0"
            )
        self.blocks = None if blocks is None else int(blocks)
        self._shape = shape or np.shape(channel.at(0))

    def at(self, block: int) -> Array:
        return self._checked(self._channel.at, block)

    def during(self, block: int, delay_s: float) -> Array:
        return self._checked(self._channel.during, block, delay_s)

    def echoes(self, block: int, delay_s: float, after_s: float) -> Iterable[tuple[float, Array]]:
        try:
            paths = [(float(own_s), part) for own_s, part in self._channel.echoes(block, delay_s, after_s)]
        except Exception as error:
            raise InputError(
                f"in block {block}, echoes() of the channel {self._name} raised {describe_error(error)}"
            ) from error
        what = f"echoes() of the channel {self._name}"
        return [(own_s, checked_call(what, np.asarray, self._shape, part)) for own_s, part in paths]

    def _checked(self, method: Callable[..., Array], block: int, *more: float) -> Array:
        if self.blocks is not None and block >= self.blocks:
            raise InputError(f"the channel {self._name} has {self.blocks} blocks, too few for block {block}")
        try:
            return checked_call(f"the channel {self._name}", method, self._shape, block, *more)
        except MethodError as error:
            # The station would put its own count of blocks before a MethodError, and that leaves out learning.
            raise InputError(f"in block {block}, {error}{self._why_read(block)}") from error.__cause__

    def _why_read(self, block: int) -> str:
        if self.blocks is not None or block < FAR_BLOCK:
            return ""
        return "; so late a block is read for the statistics, since the channel's attribute blocks states no end"

    def repeatable(self, block: int) -> Array:
        """A block, unless a second call gives another. Results would then depend on how the work is split."""
        first = self.at(block)
        if energy(self.at(block) - first) > 1e-10 * energy(first):
            raise InputError(
                f"the channel {self._name} gave two different matrices for block {block}; "
                "draw each block from its own generator, such as numpy.random.default_rng(block)"
            )
        return first


@attrs.frozen(eq=False, slots=False, repr=False)
class _Given(ChannelModel):
    @property
    @abc.abstractmethod
    def _samples(self) -> Samples: ...

    @property
    def used(self) -> Array | None:
        return self._samples.band.used

    @property
    def path_gains(self) -> Array:
        return self._samples.path_gains if (stated := self.stated_gains) is None else stated

    def members(self) -> list[Array]:
        return self._samples.members(self.group_sizes or self.groups)

    def told(self, waveform: Waveform, floor: float = TRUE_FLOOR) -> Statistics:
        blocks, groups = self.scene(waveform).blocks, self.group_sizes or self.groups
        return self._samples.told(blocks=blocks, path_gains=self.path_gains, groups=groups, floor=floor)


def _as_samples(value: Any) -> Samples:
    return value if isinstance(value, Samples) else Samples(within_limit(value))


@attrs.frozen(eq=False, slots=False, repr=False)
class Snapshots(_Given):
    """Measured or simulated channels, played one after the other. `milac_hw.files.read_channel` reads them from a file.

    Each half is scored with the statistics of the other half.

    Unless the groups are given, users are merged while tr(R_i·R_k)/(‖R_i‖·‖R_k‖) is at least one half.

    Example:
        >>> recorded = np.random.default_rng(1).normal(size=(50, 8, 2, 2)) @ [1e-5, 1e-5j]
        >>> np.allclose(Snapshots(recorded).at(7), recorded[7])
        True
    """

    data: Any = argument(
        attrs.NOTHING, "The channels, (blocks, M, K), or (blocks, N, M, K) for N subcarriers.", convert=_as_samples
    )
    period_s: float | None = argument(
        None, "The time between the snapshots. It is one block if unset.", positive=True, high=3600
    )

    @property
    def _samples(self) -> Samples:
        return cast(Samples, self.data)

    @property
    def size(self) -> tuple[int, int]:
        antennas, users = self._samples.values.shape[-2:]
        return antennas, users

    @property
    def blocks(self) -> int | None:  # type: ignore[override]
        """How many blocks there are, if it is used alone."""
        return self._alone.blocks

    def scene(self, waveform: Waveform) -> Scene:
        values, source, advice = self._samples.values, self._samples.source, list(self._samples.remarks)
        blocks = len(values) if self.period_s is None else blocks_in(len(values), self.period_s, waveform.block_s)
        if self.period_s and not blocks:
            raise InputError(
                f"the snapshots of {source} last {(len(values) - 1) * self.period_s:g} s, which is less than one block "
                f"of {waveform.block_s:g} s; check channel.snapshot_period_s"
            )
        if self.period_s and (correlation := neighbour_correlation(values).min()) <= _CLOSE_SNAPSHOTS:
            advice.append(
                Remark(
                    "distant-snapshots",
                    f"neighbouring snapshots have a correlation of only {correlation:z.2f}, so they are too "
                    "far apart to "
                    "show how the channel moves between them. The rates of delayed precoders are therefore unreliable; "
                    "record the snapshots closer together",
                    OUTSIDE,
                )
            )
        known = {"period_s": self.period_s, "blocks": blocks, "source": source, "remarks": tuple(advice)}
        return Scene(recorded=True, lists_paths=False, **known)  # type: ignore[arg-type]

    def played(self, waveform: Waveform, offsets: Array | float, turning: Turning) -> Channel:
        refuse_turning(turning)
        values, gains, source = self._samples.values, self.path_gains * offsets, self.scene(waveform).source
        if self.period_s is None:
            return RecordedChannel(values, gains, source)
        return SampledChannel(values, gains, self.period_s, waveform.block_s, source)


@functools.lru_cache(maxsize=4)
def sampled(name: str, shape: tuple[int, ...] | None, _stamp: object) -> Samples:
    return Samples.of(CheckedChannel(name, cast(Named, name).load(), shape), f"the channel {name}")


@attrs.frozen(eq=False, slots=False, repr=False)
class OwnChannel(_Given):
    """A user's channel keeps its own scale, unless path gains are stated."""

    name: Named = argument(attrs.NOTHING, "The channel under its name.")
    shape: tuple[int, ...] | None = argument(None, "The shape that each block must have.")

    @functools.cached_property
    def _checked(self) -> CheckedChannel:
        return CheckedChannel(self.name, self.name.load(), self.shape)

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        return self.shape or self._checked.at(0).shape

    @functools.cached_property
    def _samples(self) -> Samples:
        """The stamp differs for another object, and for this one once it gives another channel."""
        first = self._checked.repeatable(FAR_BLOCK if self._checked.blocks is None else 0)
        return sampled(self.name, self.shape, (self.name.stamp, self._checked.blocks, first.tobytes()))

    @property
    def size(self) -> tuple[int, int]:
        if len(shape := self._shape) not in (2, 3):
            raise InputError(f"the channel {self.name} gives shape {shape}, and not (M, K) or (N, M, K)")
        return shape[-2], shape[-1]

    @property
    def used(self) -> Array | None:
        return super().used if len(self._shape) > 2 else None

    def scene(self, waveform: Waveform) -> Scene:
        dropped = ("channel, by its own drop()",) * (type(self.name.load()).drop is not Channel.drop)
        return Scene(recorded=True, blocks=self._checked.blocks, source=f"the channel {self.name}", dropped=dropped)

    def played(self, waveform: Waveform, offsets: Array | float, turning: Turning) -> Channel:
        refuse_turning(turning)
        self._checked.repeatable(0)
        if (stated := self.stated_gains) is not None:
            offsets = offsets * stated / self._samples.path_gains
        return ScaledChannel(self._checked, np.sqrt(offsets))


def as_model(channel: Channel) -> ChannelModel:
    if not isinstance(channel, Channel):
        raise InputError(f"the channel must be an object of a subclass of Channel, not {kind_of(channel)}")
    return channel if isinstance(channel, ChannelModel) else OwnChannel(named_object(channel))

"""What our channels share: each is described without a carrier, and is played on the one that a design has."""

import abc
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._parts import Part, argument
from milac_hw._remarks import Remark
from milac_hw._words import naming_arguments
from milac_hw.radio._band import Band
from milac_hw.radio._channel import Channel
from milac_hw.radio._samples import TRUE_FLOOR
from milac_hw.radio._statistics import Statistics, group_of_user

# The paper's users have about this path gain. It stands in where the drop must not matter, or is not known.
USUAL_GAIN = 10**-9.5


class Waveform(NamedTuple):
    """What a channel must know of the design that it is played for."""

    carrier_hz: float = 1e9
    band: Band = Band()
    block_s: float = 1.5e-3


class Turning(NamedTuple):
    """How the groups' angles depart from the stated ones: one value for all groups, or one for each."""

    angle_offset_deg: float | tuple[float, ...] = 0.0
    turn_deg_per_block: float | tuple[float, ...] = 0.0


class Scene(NamedTuple):
    """What a run may say of its channel. The controller decides nothing by it.

    Attributes:
        simulated: Whether the twin plays it.
        independent: Whether each block is drawn anew from the groups' covariances.
        recorded: Whether it is data or a user's own, and so the same in every drop.
        lists_paths: Whether the twin knows its paths, and so their interference beyond the prefix.
        blocks: How many blocks it has, or None if it never ends.
        remarks: What is known against its data, and against the keys that it was made from.
        made_for: What a twin has taken from its design, which a station on it must share.
        dropped: What a new drop draws anew, beside any fading.
    """

    simulated: bool = False
    independent: bool = False
    recorded: bool = False
    lists_paths: bool = True
    speed_m_per_s: float | None = None
    period_s: float | None = None
    blocks: int | None = None
    source: str = "the channel"
    remarks: tuple[Remark, ...] = ()
    made_for: Mapping[str, Any] | None = None
    dropped: tuple[str, ...] = ()


def one_for_each(key: str, values: float | Sequence[float], count: int, what: str) -> Array:
    if np.size(values) not in (1, count):
        raise InputError(f"{key} has {np.size(values)} values, but needs 1, or one for each of the {count} {what}")
    return np.broadcast_to(values, count)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class ChannelModel(Part, Channel):
    """Used alone, it is on one carrier of 1 GHz, with blocks of 1.5 ms."""

    groups: int | None = argument(
        None, "The number of user groups, G. If unset, it follows from the other values, or else it is 2.", low=1
    )
    group_sizes: tuple[int, ...] | None = argument(
        None, "The number of users in each group. If unset, the users are divided evenly.", low=1
    )
    path_gain_db: float | tuple[float, ...] | None = argument(
        None,
        "The path gain of all users, of each group or of each user. If unset, it comes from the channel data, or "
        "else from a random drop of the users as in the paper.",
        low=-300,
        high=300,
    )

    @property
    @abc.abstractmethod
    def size(self) -> tuple[int, int]:
        """The number of antennas, and that of users."""

    @property
    def used(self) -> Array | None:
        """Which subcarriers have a channel, where some have none."""
        return None

    @property
    @abc.abstractmethod
    def path_gains(self) -> Array:
        """Each user's β, (K,), as a ratio of power."""

    @abc.abstractmethod
    def members(self) -> list[Array]:
        """The users of each group, counted from 0."""

    @abc.abstractmethod
    def scene(self, waveform: Waveform) -> Scene:
        """What a run on this `waveform` may say of it."""

    @abc.abstractmethod
    def told(self, waveform: Waveform, floor: float = TRUE_FLOOR) -> Statistics:
        """Its statistics on a `waveform`, with every eigenvalue above `floor`."""

    @abc.abstractmethod
    def played(self, waveform: Waveform, offsets: Array | float, turning: Turning) -> Channel:
        """The channel on a `waveform`, with its path gains times `offsets`, and its angles moved by `turning`."""

    @functools.cached_property
    def statistics(self) -> Statistics:
        """What a controller may be told of this channel, as `Design` takes it. They hold none of its draws."""
        with naming_arguments(type(self).__name__):
            return self.told(Waveform())

    def __getstate__(self) -> dict[str, Any]:
        """What plays it alone holds functions that cannot be sent to another process, and is made again there."""
        return {name: value for name, value in vars(self).items() if name != "_alone"}

    @functools.cached_property
    def _alone(self) -> Channel:
        with naming_arguments(type(self).__name__):
            return self.played(Waveform(), 1.0, Turning())

    def at(self, block: int) -> Array:
        return self._alone.at(block)

    def during(self, block: int, delay_s: float) -> Array:
        return self._alone.during(block, delay_s)

    @property
    def stated_gains(self) -> Array | None:
        """Each user's path gain as a ratio, if `path_gain_db` is set."""
        if (stated := self.path_gain_db) is None:
            return None
        if np.size(stated) in (1, users := self.size[1]):
            return np.asarray(10 ** (np.broadcast_to(stated, users) / 10))
        members = self.members()
        gains_db = one_for_each(
            "channel.path_gain_db", stated, len(members), f"groups, or for each of the {users} users"
        )
        return np.asarray(10 ** (gains_db[group_of_user(members)] / 10))

    def _faults(self) -> Iterator[str]:
        users = self.size[1]
        if self.group_sizes is not None and sum(self.group_sizes) != users:
            yield f"group_sizes must add up to the {users} users"
        if self.groups and self.group_sizes and self.groups != len(self.group_sizes):
            yield "groups and group_sizes disagree on the number of groups"
        if (self.groups or 0) > users:
            yield f"there are more groups than the {users} users"
        _ = self.stated_gains


def refuse_turning(turning: Turning) -> None:
    if any(turning):
        raise InputError("twin.angle_offset_deg and twin.turn_deg_per_block need a channel that has angles")

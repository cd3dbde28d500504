"""A block is a schedule of slots. Observers see each slot, and report on the block once it has ended."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs

from milac_hw._arrays import Array
from milac_hw._remarks import Remark, advice_in
from milac_hw.circuits._values import Configuration
from milac_hw.control._plan import Plan
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.devices._loop import tuned_place
from milac_hw.radio._estimation import Observation
from milac_hw.tuning._goal import Precoding


@attrs.frozen(eq=False)
class Epoch:
    """What stays the same from block to block, until the statistics change.

    `digital` and `observation` are the combiner's. `sent` holds the fixed configurations. `tuner` has a one-pass
    tuner's "method", and its "share" of the search's rate.
    """

    plan: Plan
    digital: Array | None
    observation: Observation | None
    sent: Mapping[tuple[str, int], Configuration]
    nmse_theory: float | None
    remarks: Sequence[Remark]
    tuner: Mapping[str, Any] | None = None

    @property
    def advice(self) -> list[str]:
        return advice_in(self.remarks)

    @property
    def place(self) -> tuple[str, int]:
        """The board and the slot that change in each block. The digital scheme has none, and gives ("", 0)."""
        return tuned_place(self.plan)


class Detector(NamedTuple):
    """For uplink data: the host's `rows`, (…, K, L), what each user sends in √W, and the strongest chain's level."""

    rows: Array
    amplitudes: Array
    level_w: float


class Slot(NamedTuple):
    """A stretch of a block. Times are in symbols from the block's start.

    Attributes:
        kind: "pilots", "probes" outside the subspace, a "renewal" frame through the loaded precoder, "data" for the
            users, or "uplink" data from them.
        heard: The captures, or for data each user's gain and SINR as the sounding showed them, (2, …, K).
        precoding: The precoder that is loaded, for a renewal and for data.
        detector: The host's, for uplink data.
    """

    kind: str
    start: float
    length: float
    heard: Any
    precoding: Precoding | None = None
    detector: Detector | None = None


class Played(NamedTuple):
    """A block that has ended. `precoding` sent the most, and `fields` are what the controller itself knows of it."""

    epoch: Epoch
    combiner: TrainingCombiner
    precoding: Precoding
    fields: dict[str, Any]


class Observer(abc.ABC):
    """It changes nothing that the controller does."""

    def see(self, plan: Plan, slot: Slot, move_to: Callable[[float], None]) -> Any:
        """A note on a slot, taken while the boards are still set for it. `move_to` presents the channel at a time."""
        return None

    @abc.abstractmethod
    def report(self, played: Played, notes: Sequence[tuple[Slot, Any]]) -> dict[str, Any]:
        """Its fields of the `Block`, from its notes on that block's slots."""

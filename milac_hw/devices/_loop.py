"""What the devices work with.

Three objects nest. A `Goal` says what boards are tuned for. A `Loop` adds the subspace and the boards' models, which is
all that a device needs. A `Plan` is a loop with the design, the statistics and the calibration that it was made from.
"""

import functools
from collections.abc import Mapping
from typing import Protocol, Self

import attrs

from milac_hw._arrays import Array
from milac_hw._display import shown
from milac_hw.boards._front_end import Route, usual_routes
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._seat import Kept
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.radio._estimation import frame_count
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._goal import Goal


class Framing:
    """What follows from a subspace and the boards, for a `Loop` and a `Plan` alike."""

    subspace: Subspace
    models: Mapping[str, BoardKind]
    routes: tuple[Route, Route]

    @functools.cached_property
    def chains(self) -> int:
        """L: the first stage's inputs, or M where there is no board."""
        return self.models[self.routes[0].names[0]].topology.inputs if self.models else self.subspace.antennas

    @functools.cached_property
    def frames(self) -> int:
        """F, the training frames of a block. Unless they are a user's own, that is ⌈dimension / L⌉."""
        return frame_count(self.subspace, self.chains)

    @property
    def is_single(self) -> bool:
        """Whether the same boards both train and precode."""
        return bool(self.models) and self.routes[0] == self.routes[1]

    @property
    def downlink_places(self) -> list[tuple[str, int]]:
        """The board and the slot of each precoding stage, from the RF chains to the antennas."""
        return [(name, self.frames * self.is_single) for name in self.routes[1].names]


def tuned_place(framing: Framing) -> tuple[str, int]:
    """The board and the slot that change in each block. A digital array has none, and gives ("", 0)."""
    return framing.routes[1].tuned, framing.frames * framing.is_single


def stages_of(framing: Framing, sent: Mapping[tuple[str, int], Configuration]) -> list[tuple[BoardKind, Configuration]]:
    """The precoding stages, each with the configuration that it was `sent`."""
    return [(framing.models[name], sent[name, slot]) for name, slot in framing.downlink_places]


@shown
@attrs.frozen(eq=False)
class Loop(Framing):
    """All that the devices need. No setup is needed to make one.

    Args:
        subspace: The coordinates that the channel is estimated in.
        models: Each board's model, by its name: "main", and for a cascade "stage_a" and "stage_b".
        goal: What the boards are tuned for.
        snr: The pilots' SNR, as a ratio.
        receiver_noise_w: Each RF chain's own noise, in W.
        array: What the antennas reflect and radiate.
        antenna_noise: The uplink's noise in front of the board, over σ².
        repeats: How often each frame's pilots are sent.
        user_weights: A factor for each user's estimate, (K,), by which a robust precoder counts the estimation error.
        routes: The stages that the uplink and the downlink pass. By default "main" trains, and any others precode.
        kept: What the uplink's other stages hold. Without it, they are set anew for each training frame.
    """

    subspace: Subspace
    models: Mapping[str, BoardKind]
    goal: Goal
    snr: float = 1.0
    receiver_noise_w: float = 0.0
    array: Load = attrs.field(factory=Load)
    antenna_noise: float = 1.0
    repeats: int = 1
    user_weights: Array | None = None
    routes: tuple[Route, Route] = attrs.field(default=None)
    kept: Mapping[str, Kept] | None = None

    def __attrs_post_init__(self) -> None:
        object.__setattr__(self, "routes", self.routes or usual_routes(self.models))

    @property
    def loop(self) -> Self:
        """Itself, so that a device takes a loop or a plan in the same way."""
        return self


class Planned(Protocol):
    """A `Plan`, or a `Loop` itself."""

    @property
    def loop(self) -> Loop: ...

"""What the devices work with.

Three objects nest. A `Goal` says what boards are tuned for. A `Loop` adds the subspace and the boards' models, which is
all that a device needs. A `Plan` is a loop with the setup, the statistics and the calibration that it was made from.
"""

from collections.abc import Mapping
from typing import Self

import attrs

from milac_hw._arrays import Array
from milac_hw._display import shown
from milac_hw.boards._kind import BoardKind
from milac_hw.circuits._network import Load
from milac_hw.radio._estimation import frame_count
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._goal import Goal


class Framing:
    """What follows from a subspace and the boards, for a `Loop` and a `Plan` alike."""

    subspace: Subspace
    models: Mapping[str, BoardKind]

    @property
    def chains(self) -> int:
        """L: the main board's inputs, or M where there is no board."""
        return next((model.topology.inputs for model in self.models.values()), self.subspace.antennas)

    @property
    def frames(self) -> int:
        """F = ⌈dimension / L⌉, the training frames of a block."""
        return frame_count(self.subspace, self.chains)

    @property
    def is_single(self) -> bool:
        """Whether one board both trains and precodes."""
        return len(self.models) == 1

    @property
    def downlink_places(self) -> list[tuple[str, int]]:
        """The board and the slot of each precoding stage, from the RF chains to the antennas."""
        if "stage_a" in self.models:
            return [("stage_a", 0), ("stage_b", 0)]
        return [("main", self.frames)] if self.models else []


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

    @property
    def loop(self) -> Self:
        """Itself, so that a device takes a loop or a plan in the same way."""
        return self

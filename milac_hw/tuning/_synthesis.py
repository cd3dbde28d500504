"""What a board is asked for, and what its configuration really gives."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy, power
from milac_hw._display import shown
from milac_hw.circuits._network import Load
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._values import Configuration
from milac_hw.tuning._aims import Aim

DEFAULT_LOSS_WEIGHT = 2e-5
# A target counts as reached with an error below the first and a loss below the second.
_REACHED_ERROR_DB = -30.0
REACHED_LOSS_DB = 30.0
# An error below this costs under 0.25 dB of array gain.
_HARMLESS_ERROR_DB = -12.5


@shown
@attrs.frozen(eq=False)
class Tuning:
    """How a target is to be met. The last five fields matter only on boards that take codes.

    Attributes:
        mixing: With "full", the RF chains apply any matrix, so the board needs only the column space. With "phase",
            each chain applies a gain and a phase.
        load: The antennas, or the next stage.
        loss_weight: A larger weight buys less insertion loss with more error.
        start: Codes to refine, (cells,), or None for the board's own start.
        thorough: Whether the search starts again if the error is poor.
        offsets_hz: For a band, some distances from the carrier. A `tuner`'s objectives then also take the transmission
            at each of those, (J, M, L), from a board that knows it.
        by_rate: Whether the user asked for the sum rate by name, so that a board of fixed beams searches for it too.
    """

    mixing: str = "full"
    load: Load = attrs.field(factory=Load)
    loss_weight: float = DEFAULT_LOSS_WEIGHT
    start: Array | None = None
    thorough: bool = True
    offsets_hz: tuple[float, ...] = ()
    by_rate: bool = False


@shown
@attrs.frozen(eq=False)
class Synthesis:
    """A configuration, and how near `realised @ digital` comes to the target.

    Attributes:
        configuration: What the board is to be sent.
        realised: The transmission S21 to the antennas under load, (M, inputs).
        digital: The matrix for the RF chains, (inputs, streams).
        error_db: ‖realised·digital − target‖² over ‖target‖².
        insertion_loss_db: ‖digital‖² over the power that is delivered.
        saturated: The indices of the cells at an end of their range.
        advice: What would help, or None if the target was reached.
        operations: The real operations that the host spent on it.
    """

    configuration: Configuration
    realised: Array
    digital: Array
    error_db: float
    insertion_loss_db: float
    saturated: Array
    advice: str | None = None
    operations: int = 0


class Tunable(Protocol):
    """All that the beamformers ask of a board. `BoardKind` explains each."""

    @property
    def topology(self) -> Topology: ...

    @property
    def frequency_hz(self) -> float: ...

    @property
    def flat(self) -> bool: ...

    @property
    def solve_operations(self) -> int: ...

    @property
    def encoding(self) -> Any: ...

    def scattering(self, configuration: Any) -> Array: ...

    def loaded_at(self, configuration: Any, load: Load, offset_hz: float) -> Load: ...

    def tune(self, target: Array, tuning: Tuning) -> Synthesis: ...

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]: ...


def digital_matrix(realised: Array, target: Array, mixing: str) -> Array:
    """The least-squares D in realised·D ≈ target: any matrix for "full", a diagonal for "phase"."""
    if mixing == "full":
        return np.linalg.lstsq(realised, target, rcond=1e-10)[0]
    used = realised[:, : target.shape[1]]
    strengths = power(used).sum(axis=0)
    gains = (used.conj() * target).sum(axis=0) / np.where(strengths > 0, strengths, 1)
    diagonal: Array = np.eye(realised.shape[1], target.shape[1]) * gains
    return diagonal


def achieved(configuration: Configuration, realised: Array, digital: Array, target: Array, load: Load) -> Synthesis:
    waves = realised @ digital
    delivered = energy(waves)
    if load.through is None and load.reflection is not None:
        delivered -= energy(load.reflection @ waves)
    error_db = decibels(energy(waves - target) / energy(target))
    loss_db = decibels(energy(digital)) - decibels(delivered) if waves.any() else -decibels(0)
    return Synthesis(configuration, realised, digital, error_db, loss_db, np.zeros(0, int))


def shortfall(result: Synthesis, what: str, remedies: Sequence[str]) -> Synthesis:
    advice = (
        f"{what}: the error is {result.error_db:.1f} dB at {result.insertion_loss_db:.1f} dB "
        f"of insertion loss. What would help: {'; '.join(remedies) or 'more inputs, or fewer streams'}"
    )
    return attrs.evolve(result, advice=advice)


def advised(result: Synthesis, remedies: Sequence[str]) -> Synthesis:
    reached = result.error_db <= _REACHED_ERROR_DB and result.insertion_loss_db <= REACHED_LOSS_DB
    return result if reached else shortfall(result, "the target is out of reach", remedies)


def unless_harmless(result: Synthesis) -> Synthesis:
    """The loop uses the realised matrices, so it needs advice only where it suffers."""
    harmless = result.error_db < _HARMLESS_ERROR_DB and result.insertion_loss_db < REACHED_LOSS_DB
    return attrs.evolve(result, advice=None) if harmless else result

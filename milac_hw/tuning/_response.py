"""What a board gives in its place: across the band, and as the load of the stage before it."""

import functools

import attrs
import numpy as np

from milac_hw._arrays import Array, orthonormal_span
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.radio._band import Band
from milac_hw.tuning._synthesis import Tunable


def is_flat(model: Tunable, load: Load) -> bool:
    """Whether the board in this load is the same at every frequency."""
    return model.flat and load.elsewhere is None


def response_operations(model: Tunable, load: Load) -> int:
    """Those of the board's transmission to the antennas at one frequency."""
    inputs, outputs = model.topology.inputs, model.topology.outputs
    ending = 0 if load.reflection is None else 32 * outputs**3 // 3 + 16 * outputs * inputs * (outputs + inputs)
    return (
        model.solve_operations
        + ending
        + 8 * inputs * (outputs * inputs + np.size(0 if load.through is None else load.through))
    )


def band_transfer(model: Tunable, configuration: Configuration, load: Load, band: Band) -> tuple[Array, int]:
    """The board's transmission to the antennas, (…, M, L), and the operations that finding it took."""
    unit, solves = np.eye(model.topology.inputs), list[float]()

    def at(offset_hz: float) -> Array:
        solves.append(offset_hz)
        return model.loaded_at(configuration, load, offset_hz).forward(unit)

    if is_flat(model, load):
        transfer = at(0.0)
        return np.broadcast_to(transfer, (*band.shape, *transfer.shape)), response_operations(model, load)
    transfer = band.across(at)
    return transfer, len(solves) * (
        response_operations(model, load) + 4 * transfer.size * (len(solves) < band.subcarriers)
    )


def behind(stage: Tunable, configuration: Configuration, load: Load) -> Load:
    """A stage in its `load`, as the stage before it sees the two."""
    seen = stage.loaded_at(configuration, load, 0.0)
    if is_flat(stage, load):
        return seen
    return attrs.evolve(
        seen, elsewhere=functools.lru_cache(64)(functools.partial(stage.loaded_at, configuration, load))
    )


def passed_beams(load: Load) -> Array | None:
    """The orthonormal span of what the stages in a `load` pass."""
    return None if load.through is None else orthonormal_span(load.through, 1e-8)

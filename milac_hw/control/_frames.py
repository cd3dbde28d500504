"""The directions in which the training frames listen."""

import copy
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, widened
from milac_hw._errors import MethodError
from milac_hw._functions import Plugin, UserFunction, checked_call
from milac_hw._parts import Part
from milac_hw.radio._samples import TRUE_FLOOR
from milac_hw.radio._statistics import Statistics, choose_subspace

FRAMES = Plugin("", "training frames", names=("eigen",))


@attrs.frozen(repr=False)
class EigenFrames(Part):
    """The paper's frames, which listen along the subspace's basis. Called alone, they take the usual subspace."""

    name = "eigen"

    def __call__(self, statistics: Statistics, chains: int) -> Array:
        """The directions, (F, M, L), for some `statistics` and L `chains`. The last frame is filled up with zeros."""
        basis = choose_subspace([group.above(TRUE_FLOOR) for group in statistics.groups], "auto", TRUE_FLOOR).columns
        return widened(basis, -(-basis.shape[1] // chains) * chains).reshape(len(basis), -1, chains).swapaxes(0, 1)


def as_frames(given: Any) -> EigenFrames | UserFunction:
    if isinstance(given, str) and given == EigenFrames.name:
        return EigenFrames()
    return given if isinstance(given, EigenFrames | UserFunction) else UserFunction.loaded(FRAMES, given)


def own_directions(frames: UserFunction, statistics: Statistics, chains: int) -> Array:
    """What a user's function returns, side by side: (M, F·L)."""
    found = frames(copy.deepcopy(statistics), chains)
    try:
        shape = np.shape(found)
    except ValueError:
        raise MethodError(f"{frames.what} returned frames of different shapes") from None
    if len(shape) != 3 or not shape[0] or shape[1:] != (statistics.antennas, chains):
        raise MethodError(f"{frames.what} returned shape {shape}, not (F, {statistics.antennas}, {chains})")
    directions = checked_call(frames.what, lambda: found, shape)
    if not (heard := np.asarray(directions.any(axis=(1, 2)))).all():
        raise MethodError(f"{frames.what} returned only zeros for frame {heard.argmin() + 1}")
    return np.asarray(np.concatenate(list(directions), axis=1))

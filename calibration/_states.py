"""Which board states to measure."""

import math
import zlib
from typing import TypeGuard, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._random import Purpose, generator
from milac_hw.boards._bias import to_calibrate
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._kind import BoardKind, random_states
from milac_hw.boards._layouts import lines_of_cells
from milac_hw.boards._netlist import NetlistModel
from milac_hw.boards._stage import Stage
from milac_hw.boards._switched import CrossbarModel
from milac_hw.circuits._curves import CellCurves
from milac_hw.control._design import Design

DEFAULT_STATES = 24
UNSEEN_STATES = 4
FEWEST_STATES, _MOST_STATES = 12, 20_000


def is_fitted_by_design(model: BoardKind) -> TypeGuard[NetlistModel | CrossbarModel]:
    """Whether calibration keeps the form of its design. Of a board of cells, it assumes hardly anything."""
    return isinstance(model, NetlistModel | CrossbarModel)


def _even_states(model: BoardKind, count: int, rng: np.random.Generator) -> Array:
    shares = (np.arange(count)[:, None] + rng.random((count, len(model.topology.pairs)))) / count
    return rng.permuted((shares * (cast(int, model.encoding.max_code) + 1)).astype(int), axis=0)


def calibrated_boards(design: Design) -> dict[str, CellBoard]:
    """The models of its boards of cells, as designed."""
    if not design.stages:
        raise InputError('training.scheme = "digital" uses no board, so there is none to calibrate')
    models = {name: stage.model for name, stage in to_calibrate(design.stages).items()}
    for model in models.values():
        if not is_fitted_by_design(model):
            model.cell_curves()
    return cast(dict[str, CellBoard], models)


def travel(curves: CellCurves) -> Array:
    """Each code's place from −1 to 1, half by the nominal admittance and half by the code itself.

    Samples and knots that are even in it suit the nominal law, and still cover any other.
    """
    return np.asarray((curves.position + np.linspace(-1, 1, len(curves.position))) / 2)


def spread_states(model: BoardKind, count: int, rng: np.random.Generator) -> Array:
    """Codes (count, cells) in which every cell covers its range, ends included, in its own order."""
    if is_fitted_by_design(model):
        return _even_states(model, count, rng)
    places, cells = travel(model.cell_curves()), len(model.topology.pairs)
    steps = np.arange(count)[:, None] + rng.uniform(-0.5, 0.5, (count, cells))
    steps[0], steps[-1] = 0, count - 1
    wanted = rng.permuted(-np.cos(np.pi * steps / (count - 1)), axis=0)
    return np.searchsorted((places[1:] + places[:-1]) / 2, wanted)


def _check_count(count: int) -> None:
    if not FEWEST_STATES <= count <= _MOST_STATES:
        raise InputError(f"a calibration takes {FEWEST_STATES} to {_MOST_STATES} states, not {count}")


def plan_states(model: BoardKind, count: int, seed: int) -> Array:
    """The states to fit, then `UNSEEN_STATES` to judge the fit, and last the first one again."""
    _check_count(count)
    rng = generator(seed, Purpose.CALIBRATION, 0)
    fitted = spread_states(model, count - UNSEEN_STATES - 1, rng)
    return np.concatenate([fitted, random_states(model, UNSEEN_STATES, rng), fitted[:1]])


def first_round(states: Array) -> int:
    """How many of the states are those of `plan_states`."""
    again = np.flatnonzero((states == states[0]).all(axis=1)) + 1
    return int(next(iter(again[again >= FEWEST_STATES]), len(states)))


def fitted_and_unseen(states: Array) -> tuple[Array, Array]:
    end = first_round(states)
    return np.r_[: end - UNSEEN_STATES - 1, end : len(states)], np.arange(end - UNSEEN_STATES - 1, end - 1)


@attrs.frozen(eq=False)
class Groups:
    """A network is fitted on nested groups of states, each within one of `radii` of mid-range.

    The narrowest is nearly linear, and so gives a start that needs no layout. `least` is the
    number of states that give as many equations as the network has unknowns.
    """

    model: CellBoard
    cells: int

    @property
    def has_layout(self) -> bool:
        return self.model.network is not None

    @property
    def radii(self) -> Array:
        """The narrowest must reach the codes on both sides of the middle one, however coarse they are."""
        places = self.model.curves.position
        middle = np.abs(places).argmin()
        reach = np.abs(0.6 * places[max(middle - 1, 0) : middle + 2] + 0.4 * places[middle]).max()
        return np.asarray(np.maximum([min(0.12, 1.2 / math.sqrt(self.cells)), 0.25, 0.5, 0.75, 1], reach))

    @property
    def least(self) -> float:
        ports = self.model.topology.ports
        return ((ports + self.cells) * (ports + self.cells + 1) + 6 * self.cells) / (ports * (ports + 1))

    def sizes(self, *, blind: bool) -> Array:
        """How many states each group wants, without a start or with one."""
        least, lines = self.least, len(self.model.topology.pairs)
        if blind:
            return np.ceil([1.25 * lines + 8, 0.3 * least, 0.4 * least, 0.45 * least, max(1.34 * least, 34)]).astype(
                int
            )
        return np.ceil([0, 0.3 * least, 0.4 * least, 0, max(1.7 * least, 40)]).astype(int)

    def of(self, states: Array) -> Array:
        """The group of each state."""
        curves = self.model.curves
        low, high = curves.nearest_codes(-self.radii), curves.nearest_codes(self.radii)
        return np.asarray(((states.min(axis=1)[:, None] >= low) & (states.max(axis=1)[:, None] <= high)).argmax(axis=1))

    def are_full(self, states: Array, *, blind: bool) -> bool:
        return not len(self.missing(states, self.sizes(blind=blind)))

    def missing(self, states: Array, sizes: Array) -> Array:
        """The states that bring the groups to those sizes. Wide states beyond their own count for the wider groups."""
        held = np.bincount(self.of(states[fitted_and_unseen(states)[0]]), minlength=len(sizes))
        counts, spare = np.maximum(sizes - held, 0), np.maximum(held - sizes, 0).sum()
        # Codes that are too coarse put a state in a narrower group than it was drawn for.
        if held.sum() >= sizes.sum() and held[0] >= sizes[0]:
            return states[:0]
        counts[3] -= min(spare, counts[3] // 2 + counts[3] // 4)
        rng = np.random.default_rng(zlib.crc32(states.astype("<i8").tobytes()))
        radii = np.repeat(self.radii, counts)[:, None]
        return self.model.curves.nearest_codes(radii * rng.uniform(-1, 1, (len(radii), states.shape[1])))


def groups_of(stage: Stage, model: CellBoard) -> Groups:
    return Groups(model, len(inner_wiring(stage, model)))


def inner_wiring(stage: Stage, model: CellBoard) -> Array:
    return model.lines_of_cells if model.wiring is not None else lines_of_cells(stage.diodes, len(model.topology.pairs))


def planned_states(stage: Stage, model: CellBoard, count: int, seed: int) -> Array:
    """The first states to measure. For a network, the default `count` stands for as many as it wants."""
    if stage.fitted_model != "network":
        return plan_states(model, count, seed)
    states, groups = plan_states(model, min(count, DEFAULT_STATES), seed), groups_of(stage, model)
    _check_count(count)
    sizes = groups.sizes(blind=model.network is None or count > 0.6 * groups.sizes(blind=True).sum() + DEFAULT_STATES)
    if count == DEFAULT_STATES:
        return np.concatenate([states, groups.missing(states, sizes)])
    # The narrowest group keeps its size, and the others share the rest.
    held = len(fitted_and_unseen(states)[0])
    sizes[0], sizes[-1] = min(sizes[0], count - len(states)), sizes[-1] - held
    sizes[1:] = np.diff(np.rint(np.r_[0, sizes[1:].cumsum()] * (count - len(states) - sizes[0]) / sizes[1:].sum()))
    sizes[-1] += held
    return np.concatenate([states, groups.missing(states, sizes)])

"""The stage that is set in each block, in its place among the others."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, hermitian, widened
from milac_hw.boards._encodings import Encoding
from milac_hw.boards._front_end import Route
from milac_hw.boards._kind import BoardKind, through_stages
from milac_hw.circuits._network import Load, cascade
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._values import Configuration
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Aim, Match
from milac_hw.tuning._beamformers import set_from_statistics
from milac_hw.tuning._goal import Goal
from milac_hw.tuning._response import behind, passed_beams
from milac_hw.tuning._synthesis import Synthesis, Tuning


class Kept(NamedTuple):
    """What a stage holds while the statistics last: for `sending`, and for `listening` through the same beams."""

    sending: Configuration
    listening: Configuration
    advice: str | None = None


class Seat(NamedTuple):
    """The tuned stage, with any before it as part of its `model`, and all after it as part of its `load`."""

    model: BoardKind
    load: Load
    beams: Array | None


class _Through(Aim):
    """An aim, for a board whose inputs are fed by `feed`, (inputs, chains)."""

    def __init__(self, aim: Aim, feed: Array) -> None:
        self._aim, self._feed = aim, feed
        self.target = widened(aim.target[:, : feed.shape[1]], feed.shape[1]) @ np.linalg.pinv(feed)

    def __call__(self, response: Array) -> tuple[float, Array]:
        cost, derivative = self._aim(response @ self._feed)
        return cost, derivative @ hermitian(self._feed)


@attrs.frozen(eq=False, slots=False)
class _Fed(BoardKind):
    """A board behind stages that hold their setting. Its search leaves out their mismatch, and its result does not."""

    tuned: BoardKind
    before: Sequence[tuple[BoardKind, Configuration]]

    @property
    def encoding(self) -> Encoding:
        return self.tuned.encoding

    @property
    def solve_operations(self) -> int:
        return self.tuned.solve_operations + 40 * len(self.before) * self.tuned.topology.inputs**2 * self.topology.ports

    def scattering_at(self, configuration: Any, offset_hz: float) -> Array:
        s = self.tuned.scattering_at(configuration, offset_hz)
        for model, own in reversed(self.before):
            s = cascade(model.scattering_at(own, offset_hz), s, model.topology.outputs)
        return s

    def scattering(self, configuration: Any) -> Array:
        return self.scattering_at(configuration, 0.0)

    def off_carrier(self, configuration: Any, frequency_hz: float) -> Array:
        return self.scattering_at(configuration, frequency_hz - self.frequency_hz)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        feed = through_stages(self.before, Load()).forward(np.eye(self.topology.inputs))
        tune = self.tuned.tuner(tuning, usual and _Through(usual, feed))

        def tuned(aim: Aim) -> Synthesis:
            found = tune(_Through(aim, feed))
            result = self.assess(found.configuration, aim.target, tuning)
            return attrs.evolve(result, advice=found.advice, operations=found.operations + result.operations)

        return tuned

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        return self.tuner(tuning)(Match(target, tuning.loss_weight, tuning.mixing))


def settle(
    models: Mapping[str, BoardKind], route: Route, goal: Goal, subspace: Subspace, array: Load
) -> dict[str, Kept]:
    """Set the other stages from the statistics, from the antennas inwards. The tuned one takes its usual setting."""
    kept, load = {}, array
    for name in reversed(route.names[route.names[0] == route.tuned :]):
        result = set_from_statistics(models[name], goal, subspace, load)
        if name != route.tuned:
            kept[name] = Kept(result.configuration, models[name].listening(result, load), result.advice)
        load = behind(models[name], result.configuration, load)
    return kept


def seat(
    models: Mapping[str, BoardKind], route: Route, kept: Mapping[str, Kept], array: Load, *, uplink: bool = False
) -> Seat:
    stages = [
        (models[name].for_uplink() if uplink else models[name], name in kept and kept[name].sending)
        for name in route.names
    ]
    place, load = route.names.index(route.tuned), array
    for model, configuration in reversed(stages[place + 1 :]):
        load = behind(model, cast(Array, configuration), load)
    model = stages[place][0]
    if place:
        topology = Topology("full", stages[0][0].topology.inputs, model.topology.outputs)
        model = _Fed(topology, model.cell, model.frequency_hz, model, cast(Any, stages[:place]))
    return Seat(model, load, None if load is array else passed_beams(load))

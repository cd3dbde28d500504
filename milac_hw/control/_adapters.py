"""Released calls take a setup. This is the only module of the controller that knows one, and it only passes it on."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import attrs

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._parts import kind_of
from milac_hw._random import check_seed
from milac_hw._remarks import Noticing, Remark
from milac_hw.boards._front_end import FrontEnd
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import Stage
from milac_hw.control._design import Design, speaking_for
from milac_hw.devices._bench import Bench
from milac_hw.radio._models import Scene
from milac_hw.radio._statistics import Statistics
from milac_hw.setup._builder import design_around, hardware_design, make_design
from milac_hw.setup._channels import scene_of, stated_scene, with_plain_channel
from milac_hw.setup._schema import Setup
from milac_hw.tuning._direct_tuner import DirectTuner

__all__ = ["Setup"]
T = TypeVar("T")


class Recipe(NamedTuple):
    """A design, what is known of its channel, and the setup that both were made from, if any.

    A one-pass `tuner` that was fitted for the same statistics saves a new fit.
    """

    design: Design
    scene: Scene = Scene()
    setup: Setup | None = None
    tuner: DirectTuner | None = None


def check_given(given: object, function: str) -> None:
    if not isinstance(given, Setup | Design):
        hint = f"; pass it load_setup({given!r})" if isinstance(given, str | os.PathLike) else f", not {kind_of(given)}"
        raise InputError(f"{function} takes a Setup or a Design{hint}")


def recipe_of(given: Setup | Design | Recipe, seed: int, function: str, scene: Scene | None = None) -> Recipe:
    """`scene` is that of the bench, which a setup knows by itself."""
    if isinstance(given, Recipe):
        return given
    check_given(given, function)
    check_seed(seed)
    if isinstance(given, Design):
        return Recipe(given, scene or Scene())
    noticed: list[Remark] = []
    with Noticing(noticed):
        design = make_design(given, seed)
    scene = scene_of(given)
    return Recipe(design, scene._replace(remarks=tuple(dict.fromkeys([*scene.remarks, *noticed]))), given)


def recipe_around(setup: Setup, models: Mapping[str, BoardKind], statistics: Statistics, used: Array | None) -> Recipe:
    """For a plan that has its models and statistics already. No file is read, and no user's code is imported."""
    return Recipe(design_around(setup, models, statistics, used), stated_scene(setup), setup)


def as_designed(given: Setup | Design | Stage | FrontEnd, function: str) -> Design:
    """The boards without a calibration. A setup's statistics and methods are left out, and their files unread."""
    if isinstance(given, Stage | FrontEnd | BoardKind):
        return Design(given)
    check_given(given, function)
    if isinstance(given, Setup):
        return hardware_design(given)
    with speaking_for(given):
        return given if given.calibration is None else given.replace(calibration=None)


def drivers_options(given: object, bench: Bench | None = None) -> Mapping[str, Mapping[str, Any]]:
    """Those of a setup's instruments, or else those that the bench's drivers were opened with, by role."""
    return given.instruments if isinstance(given, Setup) else {} if bench is None else bench.options


def without_calibration(given: Setup | Design | Stage | FrontEnd, function: str) -> Setup | Design:
    if isinstance(given, Setup):
        return attrs.evolve(given, board=attrs.evolve(given.board, calibration=None))
    return as_designed(given, function)


def despite_the_channel(given: Setup | Design, work: Callable[[Any], T]) -> T:
    """For work on the boards alone. Where a setup's channel cannot be used, a plain one stands in for it."""
    try:
        return work(given)
    except InputError:
        if not isinstance(given, Setup):
            raise
    return work(with_plain_channel(given))

"""A setup's twin."""

import contextlib
from collections.abc import Mapping
from typing import Any

import attrs

from milac_hw._parts import part_from
from milac_hw._words import naming_keys
from milac_hw.devices._bench import Bench
from milac_hw.setup._boards import cell_from, layout_named
from milac_hw.setup._builder import hardware_design
from milac_hw.setup._channels import channel_of
from milac_hw.setup._hardware_sections import EmulatorSetup, TwinSetup
from milac_hw.setup._schema import Setup
from milac_hw.simulator._options import HiddenErrors, changes_boards
from milac_hw.simulator._twin import World


def as_calibrated(setup: Setup) -> Setup:
    """A twin without hidden errors is only the design, so it becomes the board that the calibration describes."""
    if setup.backend != "twin" or setup.board.calibration is None or changes_boards(setup.twin):
        return setup
    return attrs.evolve(setup, twin=attrs.evolve(setup.twin, calibration=setup.board.calibration))


def twin_of(setup: Setup, seed: int) -> World:
    keys, design = setup.twin, hardware_design(setup)
    with naming_keys():
        cell = None
        if keys.cell_table is not None and design.stages:
            cell = cell_from(setup, keys.cell_table, design.stages["main"].encoding.max_code)
        errors = part_from(HiddenErrors, keys, cell=cell, layout=layout_named(setup, keys.layout))
        return World(design, channel_of(setup, seed), seed, errors, setup.emulator)


def open_twin(setup: Setup, seed: int) -> contextlib.AbstractContextManager[Bench]:
    """The "twin" back end."""
    return contextlib.nullcontext(Bench(seed, **twin_of(setup, seed).instruments()))


def driving_setup(setup: Setup, gains_db: tuple[float, ...], instruments: Mapping[str, Mapping[str, Any]]) -> Setup:
    """The setup that drives a virtual lab's instruments. It holds none of the twin's hidden errors."""
    return attrs.evolve(
        setup,
        system=attrs.evolve(setup.system, backend=None),
        channel=attrs.evolve(setup.channel, path_gain_db=gains_db),
        training=attrs.evolve(setup.training, tie_frames=True)
        if setup.training.tie_frames is None and setup.twin.user_clock_ppm is not None
        else setup.training,
        twin=TwinSetup(),
        emulator=EmulatorSetup(),
        instruments=instruments,
    )

"""A setup that describes a design, for the drivers of other packages, which read `Site.setup`."""

from collections.abc import Mapping
from typing import Any

import attrs

from milac_hw.boards._stage import Stage
from milac_hw.control._design import Design
from milac_hw.setup._hardware_sections import BoardSetup
from milac_hw.setup._loop_sections import DownlinkSetup, PrecodingSetup, SystemSetup, TrainingSetup, UplinkSetup
from milac_hw.setup._schema import Setup


def _shared(section: Any, *sources: object) -> dict[str, Any]:
    """The keys of a section that are plain arguments of these objects. The last one that has a key gives it."""
    found = ((field.name, getattr(own, field.name, None)) for own in sources for field in attrs.fields(section))
    return {name: value for name, value in found if isinstance(value, int | float | str | tuple)}


def setup_for(design: Design, stage: Stage | None, instruments: Mapping[str, Mapping[str, Any]]) -> Setup:
    """Its [board] is this `stage`. A front end can be more than keys can say, so it is not checked or to be run."""
    board: dict[str, Any] = {}
    if stage is not None:
        board = _shared(BoardSetup, design.tuner, getattr(stage, "layout", None), getattr(stage, "cell", None), stage)
        board |= {"cell": stage.model.cell, "topology": stage.model.topology.kind, "bias_v": stage.bias_range_v}
    system: dict[str, Any] = _shared(SystemSetup, design.receivers, design) | {
        "receiver_noise_dbm": design.receivers.noise_dbm
    }
    training: dict[str, Any] = _shared(TrainingSetup, design.training) | {"snr_db": design.pilot_snr_db}
    if not design.stages:
        training["scheme"] = "digital"
    architecture = "single" if design.routes[0] == design.routes[1] else "cascade"
    sections = {
        "system": SystemSetup(**system),
        "training": TrainingSetup(**training),
        "precoding": PrecodingSetup(**_shared(PrecodingSetup, design.downlink), architecture=architecture),
        "downlink": DownlinkSetup(**_shared(DownlinkSetup, design.downlink)),
        "uplink": UplinkSetup(**_shared(UplinkSetup, design.uplink)),
        "board": BoardSetup(**board),
        "instruments": instruments,
    }
    setup = Setup()
    for name, section in sections.items():
        object.__setattr__(setup, name, section)
    return setup

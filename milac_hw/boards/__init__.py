"""Boards and their layouts, the front end that joins them, the antennas, and the base class for a kind of your own."""

__all__ = [
    "AntennaArray",
    "BoardKind",
    "Butler",
    "Codes",
    "Crossbar",
    "FixedNetwork",
    "Flaws",
    "FrontEnd",
    "Goal",
    "IdealBoard",
    "LosslessBoard",
    "Mesh",
    "NetlistBoard",
    "OwnBoard",
    "PhaseShifters",
    "Specimen",
    "SwitchedCrossbar",
    "TunableBoard",
    "Tuning",
    "Values",
]

from milac_hw.boards._antennas import AntennaArray
from milac_hw.boards._encodings import Codes, Values
from milac_hw.boards._front_end import FrontEnd
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._layouts import Crossbar, Mesh
from milac_hw.boards._specimen import Flaws, Specimen
from milac_hw.boards._stage import (
    Butler,
    FixedNetwork,
    IdealBoard,
    LosslessBoard,
    NetlistBoard,
    OwnBoard,
    PhaseShifters,
    TunableBoard,
)
from milac_hw.boards._switched import SwitchedCrossbar
from milac_hw.tuning._goal import Goal
from milac_hw.tuning._synthesis import Tuning

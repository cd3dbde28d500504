"""One class for each kind of board, behind one contract."""

from milac_hw.boards._encodings import Codes
from milac_hw.boards._kind import BoardKind
from milac_hw.tuning._beamformers import Goal
from milac_hw.tuning._synthesis import Tuning

__all__ = ["BoardKind", "Codes", "Goal", "Tuning"]

"""The kinds of board, and the base class for a kind of your own."""

from milac_hw.boards._encodings import Codes, Values
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._specimen import Flaws, Specimen
from milac_hw.tuning._goal import Goal
from milac_hw.tuning._synthesis import Tuning

__all__ = ["BoardKind", "Codes", "Flaws", "Goal", "Specimen", "Tuning", "Values"]

"""What boards are tuned for, and how. Nothing here knows a kind of board."""

from milac_hw.tuning._aims import Aim
from milac_hw.tuning._direct_tuner import DirectTuner, load_tuner

__all__ = ["Aim", "DirectTuner", "load_tuner"]

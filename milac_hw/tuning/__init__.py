"""The objectives that boards are tuned for, and the tuners. They work for any kind of board."""

from milac_hw.tuning._aims import Aim
from milac_hw.tuning._direct_tuner import DirectTuner, load_tuner
from milac_hw.tuning._objective import Objective
from milac_hw.tuning._tuners import OnePass, PaperForm, Search

__all__ = ["Aim", "DirectTuner", "Objective", "OnePass", "PaperForm", "Search", "load_tuner"]

"""What boards are tuned for, and how. Nothing here knows a kind of board."""

from milac_hw.tuning._aims import Aim

__all__ = ["Aim"]

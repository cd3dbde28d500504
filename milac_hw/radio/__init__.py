"""Radio channels and their statistics, with the estimators and precoders that use them."""

from milac_hw.radio._channel import Channel
from milac_hw.radio._statistics import Group, Statistics, Subspace

__all__ = ["Channel", "Group", "Statistics", "Subspace"]

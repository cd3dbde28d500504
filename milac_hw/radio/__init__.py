"""Channels, estimators and precoders. Nothing here knows of circuits."""

from milac_hw.radio._channel import Channel
from milac_hw.radio._statistics import Group, Statistics, Subspace

__all__ = ["Channel", "Group", "Statistics", "Subspace"]

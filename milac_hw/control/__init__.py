"""The small objects of which a `Design` is made. `Design` and `BaseStation` are in `milac_hw` itself."""

__all__ = [
    "Downlink",
    "EigenFrames",
    "IdealClock",
    "MeasuredClock",
    "ModelledClock",
    "PowerModel",
    "Receivers",
    "Training",
    "Uplink",
]

from milac_hw.control._clock import IdealClock, MeasuredClock, ModelledClock
from milac_hw.control._frames import EigenFrames
from milac_hw.control._options import Downlink, PowerModel, Receivers, Training, Uplink

"""The abstract instruments that drivers implement, and the MiLAC devices that compute the boards' settings."""

from milac_hw.devices._bench import Bench
from milac_hw.devices._board import Board, BoardInfo
from milac_hw.devices._capabilities import (
    Capture,
    ChannelEmulator,
    Instrument,
    NetworkAnalyzer,
    Probe,
    Receiver,
    Source,
    Switch,
)
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.devices._loop import Loop
from milac_hw.devices._milac import Milac
from milac_hw.devices._precoders import CascadePrecoder, SinglePrecoder
from milac_hw.tuning._goal import Precoding

__all__ = [
    "Bench",
    "Board",
    "BoardInfo",
    "Capture",
    "CascadePrecoder",
    "ChannelEmulator",
    "Instrument",
    "Loop",
    "Milac",
    "NetworkAnalyzer",
    "Precoding",
    "Probe",
    "Receiver",
    "SinglePrecoder",
    "Source",
    "Switch",
    "TrainingCombiner",
]

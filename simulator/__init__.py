"""The twin, which `open_bench` opens, and the virtual lab that serves it as SCPI instruments."""

from milac_hw.simulator._lab._assembly import VirtualLab, emulate
from milac_hw.simulator._lab._defects import DEFECTS

__all__ = ["DEFECTS", "VirtualLab", "emulate"]

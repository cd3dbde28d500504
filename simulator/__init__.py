"""The twin, and the virtual lab that serves it as SCPI instruments."""

from typing import TYPE_CHECKING

from milac_hw._exports import export_on_demand

if TYPE_CHECKING:
    from milac_hw.simulator._lab._assembly import VirtualLab, emulate
    from milac_hw.simulator._lab._defects import DEFECTS
    from milac_hw.simulator._lab._wiring import Wiring
    from milac_hw.simulator._options import HiddenErrors, VirtualInstruments
    from milac_hw.simulator._twin import Twin

__all__ = ["DEFECTS", "HiddenErrors", "Twin", "VirtualInstruments", "VirtualLab", "Wiring", "emulate"]

export_on_demand(
    __name__,
    {
        "_options": "HiddenErrors VirtualInstruments",
        "_twin": "Twin",
        "_lab._assembly": "VirtualLab emulate",
        "_lab._defects": "DEFECTS",
        "_lab._wiring": "Wiring",
    },
)

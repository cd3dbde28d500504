"""The twin, and the virtual lab that serves it as SCPI instruments."""

import importlib
from typing import TYPE_CHECKING

from milac_hw.simulator._options import HiddenErrors, VirtualInstruments
from milac_hw.simulator._twin import Twin

if TYPE_CHECKING:
    from milac_hw.simulator._lab._assembly import VirtualLab, emulate
    from milac_hw.simulator._lab._defects import DEFECTS
else:

    def __getattr__(name: str) -> object:
        """A run on the twin need not wait for the virtual lab to be imported."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}._lab._assembly"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = ["DEFECTS", "HiddenErrors", "Twin", "VirtualInstruments", "VirtualLab", "emulate"]

"""Run files, with their reports, exports and replay."""

from typing import TYPE_CHECKING

from milac_hw._exports import export_on_demand

if TYPE_CHECKING:
    from milac_hw.records._export import export_run
    from milac_hw.records._reader import Run, open_run
    from milac_hw.records._replay import Replay, replay
    from milac_hw.records._report import write_report
    from milac_hw.records._writer import RunWriter

__all__ = ["Replay", "Run", "RunWriter", "export_run", "open_run", "replay", "write_report"]

export_on_demand(
    __name__,
    {
        "_export": "export_run",
        "_reader": "Run open_run",
        "_replay": "Replay replay",
        "_report": "write_report",
        "_writer": "RunWriter",
    },
)

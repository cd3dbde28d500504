"""Run files, with their reports, exports and replay."""

from milac_hw.records._export import export_run
from milac_hw.records._reader import Run, open_run
from milac_hw.records._replay import Replay, replay
from milac_hw.records._report import write_report
from milac_hw.records._writer import RunWriter

__all__ = ["Replay", "Run", "RunWriter", "export_run", "open_run", "replay", "write_report"]

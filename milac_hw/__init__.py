"""Control layer for base stations built on microwave linear analog computers (MiLACs)."""

from milac_hw._exports import export_on_demand

# Names load on first use, so that the command line can take Ctrl-C before NumPy is imported.
_HOMES = {
    "_errors": "CaptureError CheckError InputError InstrumentError MilacError StateError StorageError",
    "_inspection": "Description inspect_file",
    "_remarks": "Remark",
    "_version": "__version__",
    "analysis._compile": "Compiled",
    "analysis._results": "Block",
    "calibration._manual": "ManualBoard Response",
    "control._design": "Design",
    "control._plan": "Plan make_plan",
    "records._result": "RunResult",
    "records._running": "run_setup",
    "records._station": "BaseStation",
    "setup._benches": "open_bench",
    "setup._builder": "make_design",
    "setup._compiling": "compile_matrix",
    "setup._loading": "load_setup",
    "setup._manual": "open_board",
    "setup._schema": "Setup",
    "setup._writing": "write_setup",
}

TYPE_CHECKING = False  # importing typing takes longer than all else here
if TYPE_CHECKING:
    from milac_hw._errors import (
        CaptureError,
        CheckError,
        InputError,
        InstrumentError,
        MilacError,
        StateError,
        StorageError,
    )
    from milac_hw._inspection import Description, inspect_file
    from milac_hw._remarks import Remark
    from milac_hw._version import __version__
    from milac_hw.analysis._compile import Compiled
    from milac_hw.analysis._results import Block
    from milac_hw.calibration._manual import ManualBoard, Response
    from milac_hw.control._design import Design
    from milac_hw.control._plan import Plan, make_plan
    from milac_hw.records._result import RunResult
    from milac_hw.records._running import run_setup
    from milac_hw.records._station import BaseStation
    from milac_hw.setup._benches import open_bench
    from milac_hw.setup._builder import make_design
    from milac_hw.setup._compiling import compile_matrix
    from milac_hw.setup._loading import load_setup
    from milac_hw.setup._manual import open_board
    from milac_hw.setup._schema import Setup
    from milac_hw.setup._writing import write_setup
export_on_demand(__name__, _HOMES)

__all__ = [
    "BaseStation",
    "Block",
    "CaptureError",
    "CheckError",
    "Compiled",
    "Description",
    "Design",
    "InputError",
    "InstrumentError",
    "ManualBoard",
    "MilacError",
    "Plan",
    "Remark",
    "Response",
    "RunResult",
    "Setup",
    "StateError",
    "StorageError",
    "__version__",
    "compile_matrix",
    "inspect_file",
    "load_setup",
    "make_design",
    "make_plan",
    "open_bench",
    "open_board",
    "run_setup",
    "write_setup",
]

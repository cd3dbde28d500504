"""Control layer for base stations built on microwave linear analog computers (MiLACs)."""

import importlib

# Names load on first use, so that the command line can take Ctrl-C before NumPy is imported.
_HOMES = {
    "_errors": "CaptureError CheckError InputError InstrumentError MilacError StateError StorageError",
    "_inspection": "Description inspect_file",
    "_version": "__version__",
    "calibration._manual": "ManualBoard Response open_board",
    "control._compile": "Compiled compile_matrix",
    "control._results": "Block",
    "control._station": "BaseStation",
    "devices._bench": "open_bench",
    "planning._plan": "Plan make_plan",
    "planning._setup_file": "write_setup",
    "records._running": "RunResult run_setup",
    "setup._loading": "load_setup",
    "setup._schema": "Setup",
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
    from milac_hw._version import __version__
    from milac_hw.calibration._manual import ManualBoard, Response, open_board
    from milac_hw.control._compile import Compiled, compile_matrix
    from milac_hw.control._results import Block
    from milac_hw.control._station import BaseStation
    from milac_hw.devices._bench import open_bench
    from milac_hw.planning._plan import Plan, make_plan
    from milac_hw.planning._setup_file import write_setup
    from milac_hw.records._running import RunResult, run_setup
    from milac_hw.setup._loading import load_setup
    from milac_hw.setup._schema import Setup
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return globals().setdefault(name, getattr(importlib.import_module(f"{__name__}.{home}"), name))
        try:
            return importlib.import_module(f"{__name__}.{name}")
        except ModuleNotFoundError as error:
            if not f"{__name__}.{name}".startswith(error.name or "?"):
                raise
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "BaseStation",
    "Block",
    "CaptureError",
    "CheckError",
    "Compiled",
    "Description",
    "InputError",
    "InstrumentError",
    "ManualBoard",
    "MilacError",
    "Plan",
    "Response",
    "RunResult",
    "Setup",
    "StateError",
    "StorageError",
    "__version__",
    "compile_matrix",
    "inspect_file",
    "load_setup",
    "make_plan",
    "open_bench",
    "open_board",
    "run_setup",
    "write_setup",
]

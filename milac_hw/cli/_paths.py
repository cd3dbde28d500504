"""The files that a command is given."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from milac_hw._errors import InputError
from milac_hw.files._disk import user_path
from milac_hw.files._output import protecting, refuse_input
from milac_hw.setup._loading import built_in

_OUTPUTS = ("out", "statistics_out", "tuner_out", "junit", "write_setup", "plan", "name", "traffic")


@contextlib.contextmanager
def guarded_paths(arguments: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The arguments with ~ expanded, which Windows and --out=~/x leave to us. Meanwhile no input is overwritten."""
    paths = {name: user_path(str(value)) for name, value in arguments.items() if isinstance(value, Path)}
    inputs = [path for name, path in paths.items() if name not in _OUTPUTS]
    if (setup := arguments.get("setup")) is not None and not built_in(setup):
        inputs.append(user_path(setup))
    with protecting(inputs):
        if (log := paths.get("traffic")) is not None:
            refuse_input(log)
            if any(log.resolve() == path.resolve() for name, path in paths.items() if name != "traffic"):
                raise InputError(f"{log} cannot be both the traffic log and another file of this command")
        yield arguments | paths

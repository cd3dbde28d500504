"""The values of a board's parts. A calibration is void once they change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._parts import Part, arguments_of
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._layouts import SolvedCopper
from milac_hw.boards._stage import NetlistBoard, Stage

# These say how a board is driven or judged, or are checked in another way.
_NO_PARTS = {"frequency_hz", "settling_s", "model_accuracy_db", "bias_v", "safe_bias_v", "bits", "diodes", "topology"}
_NO_PARTS |= {"inputs", "outputs", "range_s", "layout", "serial", "label", "port_lines"}


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, tuple) and all(map(_is_number, value)))


def _arguments(part: object) -> dict[str, Any]:
    names = (own.name for own in arguments_of(type(part)) if own.init) if isinstance(part, Part) else ()
    values = {name: getattr(part, name) for name in names if name not in _NO_PARTS}
    return {name: own for name, own in values.items() if own is None or _is_number(own)}


def _samples(values: Array) -> list[float]:
    """A few sums, which any one of the values moves."""
    flat = np.ravel(values)
    return [float(abs(flat @ np.exp(1j * turn * np.arange(len(flat)) ** 2))) for turn in (1, 2)]


def parts_of(stage: Stage) -> dict[str, Any]:
    """As plain data. A layout counts only where it is stated, since a calibration need not be told it."""
    model, cell, layout = stage.model, getattr(stage, "cell", None), getattr(stage, "layout", None)
    parts = _arguments(stage) | _arguments(cell) | _arguments(layout)
    if isinstance(model, CellBoard):
        parts["the port lines"] = [] if model.lines_deg is None else model.lines_deg.tolist()
        parts |= {} if isinstance(cell, Part) else {"the cell's curve": _samples(model.curves.shared)}
    if isinstance(layout, SolvedCopper) or isinstance(stage, NetlistBoard):
        states = (np.full_like(model.encoding.safe(), code) for code in (0, model.encoding.max_code))
        parts["the circuit"] = _samples(np.array([model.scattering(own) for own in states]))
    return parts | ({} if layout is None else {"the layout": type(layout).__name__})


def _are_alike(then: Any, now: Any) -> bool:
    if isinstance(then, str | None) or isinstance(now, str | None):
        return bool(then == now)
    return np.shape(then) == np.shape(now) and np.allclose(then, now, rtol=1e-5, atol=0)


def check_parts(then: Mapping[str, Any], stage: Stage) -> None:
    now = parts_of(stage) if then else {}
    for name in (name for name in now if name in then and not _are_alike(then[name], now[name])):
        change = f"{name} has changed" if " " in name else f"board.{name} was {then[name]}, and is {now[name]} now"
        raise InputError(f"the calibration is of another design: {change}; restore that, or calibrate again")

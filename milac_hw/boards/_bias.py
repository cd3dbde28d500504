"""What a board's codes stand for. A calibration is void once that changes."""

import functools
import json
import logging
from collections.abc import Mapping
from typing import Any

from milac_hw._errors import InputError
from milac_hw._remarks import Remark, notice
from milac_hw.boards._calibration import Calibration, load_calibration, matching_model
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._parts_list import check_parts
from milac_hw.boards._stage import Stage, has_cells
from milac_hw.files._objects import file_or_held

_log = logging.getLogger("milac_hw.calibration")


def bias_keys(name: str, stage: Stage, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """What turns a code into volts on a channel, as plain data under its keys. `options` are those of its driver."""
    if stage.model.volts(0, stage.bias_range_v) is None:
        return {}
    keys: dict[str, Any] = {"board.bias_v": stage.bias_range_v}
    if options is not None:
        channels, first = json.loads(json.dumps([options.get("channels"), options.get("channel_range", [1])]))
        first = first[0] if isinstance(first, list) and first else first
        if not channels or (isinstance(first, int) and channels == [[1, first + n] for n in range(len(channels))]):
            channels = f"in order from {first}"
        keys |= {f"instruments.{name}.gain": options.get("gain", 1), f"instruments.{name}.channels": channels}
    return dict(json.loads(json.dumps(keys)))


def check_bias(what: str, then: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    for key in then.keys() & now.keys():
        if then[key] != now[key]:
            raise InputError(
                f"{what} was made with {key} = {then[key]}, and it is {now[key]} now, so the codes stand for other "
                "volts or channels; restore it, or calibrate again"
            )


@functools.cache
def _warn_once(text: str) -> None:
    _log.warning("%s", text)


def calibrated_model(
    calibration: Calibration, name: str, stage: Stage, options: Mapping[str, Any] | None = None
) -> BoardKind:
    """The calibrated model of a board, unless it is of another frequency, design or bias."""
    model = imitated_model(calibration, name, stage, options)
    check_parts(calibration.boards[name].parts or {}, stage)
    return model


def imitated_model(
    calibration: Calibration, name: str, stage: Stage, options: Mapping[str, Any] | None = None
) -> BoardKind:
    """A twin may have other parts than its design, if it takes the same codes."""
    model = matching_model(calibration, name, stage.model)
    if (then := calibration.boards[name].bias) is None:
        text = f"the calibration of {calibration.date} does not record its bias range, gain and channels"
        _warn_once(text := f"{text}; it holds only if they are unchanged")
        notice(Remark("bias-not-recorded", text))
    else:
        check_bias("the calibration", then, bias_keys(name, stage, options))
    return model


def to_calibrate(stages: Mapping[str, Stage]) -> dict[str, Stage]:
    """Those with cells. If none has any, each will say why it has no calibration."""
    return {name: stage for name, stage in stages.items() if has_cells(stage.model)} or dict(stages)


def as_calibration(value: Any) -> Calibration:
    return value if isinstance(value, Calibration) else load_calibration(file_or_held(value, "calibration"))

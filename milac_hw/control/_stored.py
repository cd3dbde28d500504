"""A design as a run file keeps it: plain data beside the boards' models and the statistics. Nothing is pickled."""

from collections.abc import Mapping
from typing import Any

from milac_hw._functions import UserFunction
from milac_hw._parts import Part, arguments_of, as_chosen
from milac_hw._plugins import is_ours
from milac_hw.boards._antennas import AntennaArray
from milac_hw.boards._fixed import FixedModel, is_fixed
from milac_hw.boards._front_end import FrontEnd
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import FixedNetwork, OwnBoard, Stage
from milac_hw.control._clock import CLOCKS
from milac_hw.control._design import Design
from milac_hw.control._frames import FRAMES
from milac_hw.control._options import Downlink, PowerModel, Receivers, Training, Uplink
from milac_hw.control._selection import RULES, OwnSelection
from milac_hw.radio._estimation import ESTIMATORS, CalledEstimator
from milac_hw.radio._learning import Learned
from milac_hw.radio._precoding import PRECODERS, CalledMethod
from milac_hw.radio._statistics import Statistics
from milac_hw.tuning._objective import TUNERS
from milac_hw.tuning._tuners import OnePass, OwnTuner, PaperForm, Search

_PARTS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Training,
        Downlink,
        Uplink,
        Receivers,
        PowerModel,
        Learned,
        AntennaArray,
        Search,
        PaperForm,
        OnePass,
        OwnTuner,
        *CLOCKS.values(),
    )
}
_OF_A_STAGE = ("settling_s", "serial", "model_accuracy_db", "safe_bias_v", "range_s", "fitted_model", "diodes")


def named_methods(estimator: str, precoder: str, frames: str, user_selection: str = "fair") -> dict[str, Any]:
    """As the arguments of a design. A user's own are imported only if they are called."""
    return {
        "estimator": estimator
        if is_ours(ESTIMATORS.group, estimator)
        else CalledEstimator(UserFunction(ESTIMATORS, estimator)),
        "precoder": precoder if is_ours(PRECODERS.group, precoder) else CalledMethod(UserFunction(PRECODERS, precoder)),
        "frames": frames if frames in FRAMES.names else UserFunction(FRAMES, frames),
        "user_selection": user_selection
        if user_selection in RULES.names
        else OwnSelection(UserFunction(RULES, user_selection)),
    }


def _plain_arguments(part: Part) -> dict[str, Any]:
    values = ((field.name, getattr(part, field.name)) for field in arguments_of(type(part)))
    return {name: as_chosen(value) for name, value in values if isinstance(value, int | float | str | tuple)}


def pack_design(design: Design) -> dict[str, Any]:
    names = [field.name for field in arguments_of(Design) if type(getattr(design, field.name)).__name__ in _PARTS]
    parts = {name: [type(own := getattr(design, name)).__name__, _plain_arguments(own)] for name in names}
    parts["array"] = [AntennaArray.__name__, {"antennas": design.shape, "spacing": design.spacing}]
    return {
        "values": _plain_arguments(design),
        "parts": parts,
        "methods": {
            name: getattr(design, name).name for name in ("estimator", "precoder", "frames", "tuner", "user_selection")
        },
        "routes": design.routes,
        "stages": {
            name: {key: getattr(stage, key) for key in _OF_A_STAGE} | {"bias_v": stage.bias_range_v}
            for name, stage in design.stages.items()
        },
        "text": repr(design),
        "keyed": design._keyed,
    }


def _stage(model: BoardKind, facts: Mapping[str, Any]) -> Stage:
    return (
        FixedNetwork(model.file, model.topology.inputs) if isinstance(model, FixedModel) else OwnBoard(model, **facts)
    )


def unpack_design(
    stored: Mapping[str, Any], models: Mapping[str, BoardKind], statistics: Statistics | None, **known: Any
) -> Design:
    """`known` are further arguments, which the file holds as arrays."""
    methods = dict(stored["methods"])
    stages = {name: _stage(models[name], own) for name, own in stored["stages"].items()}
    parts: dict[str, Any] = {"statistics": statistics}
    for name, (kind, arguments) in stored["parts"].items():
        function = {"function": UserFunction(TUNERS, methods["tuner"])} if kind == OwnTuner.__name__ else {}
        parts[name] = _PARTS[kind](**arguments, **function)
    receive, transmit = (
        FrontEnd([stages[name] for name in names], None if is_fixed(models[tuned]) else names.index(tuned))
        if names
        else None
        for names, tuned in stored["routes"]
    )
    shared = stored["routes"][0] == stored["routes"][1]
    parts |= {"front_end": transmit, "receive_front_end": None if shared else receive}
    del methods["tuner"]
    return Design(**stored["values"], **parts, **named_methods(**methods), **known, _keyed=stored["keyed"])

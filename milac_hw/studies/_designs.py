"""The designs that `compare` runs, each as the keys that turn a setup into it."""

from typing import Any, NamedTuple

import attrs

from milac_hw.control._clock import IdealClock, ModelledClock
from milac_hw.control._design import Design
from milac_hw.setup._hardware_sections import BoardSetup
from milac_hw.setup._schema import Setup
from milac_hw.simulator._options import BOARD_ERRORS

# The keys of [board] that hold for every kind of board.
_SHARED = ("settling_s", "shifter_loss_db", "splitter_loss_db", "selector_loss_db")
_NOT_MILACS = ("phase-shifter", "butler")


class Rival(NamedTuple):
    family: str
    name: str
    keys: dict[str, Any]


def fair_keys(setup: Setup) -> dict[str, Any]:
    """What lifts the paper's conventions, where the setup has not made a choice of its own."""
    keys: dict[str, Any] = {"power.amplifiers": "before"}
    keys |= {"training.repeats": "auto"} if setup.training.repeats == 1 else {}
    keys |= {"system.uplink_noise": "receivers"} if setup.system.uplink_noise == "antennas" else {}
    keys |= {"timing.clock": "modelled"} if setup.timing.clock == "ideal" else {}
    by_rate = setup.precoding.tune_for == "auto" and setup.board.mixing == "full"
    return keys | ({"precoding.tune_for": "rate"} if by_rate else {})


def _rivals(setup: Setup, *, butler: bool) -> dict[str, dict[str, Any]]:
    shifters: dict[str, Any] = {"board.cell": "phase-shifter"}
    shifters |= {"board.bits": setup.board.bits} if setup.board.cell == "phase-shifter" else {}
    rivals = {"hybrid, fully connected": shifters, "hybrid, subarrays": shifters | {"board.topology": "subarrays"}}
    return rivals | ({"Butler matrix": {"board.cell": "butler"}} if butler else {})


def designs(setup: Setup, *, fair: bool) -> list[Rival]:
    """The twin's boards have no hidden errors. With a calibration, the real cells are the board that it describes."""
    board, scheme = setup.board, "auto" if setup.training.scheme == "digital" else setup.training.scheme
    common: dict[str, Any] = {f"twin.{name}": None for name in BOARD_ERRORS}
    common |= {"precoding.tuning": None, "precoding.tuner_file": None}
    common |= {"system.backend": "twin", "precoding.form": None, "training.scheme": scheme}
    bare = common | {f"board.{name}": None for name in attrs.fields_dict(BoardSetup) if name not in _SHARED}
    real, cell = bare | {"board.cell": "varactor"}, "varactor"
    if board.coded and board.cell not in _NOT_MILACS:
        calibration = board.calibration and (setup.twin.calibration or board.calibration)
        real, cell = common | {"twin.calibration": calibration}, board.cell
    found = [Rival("digital", "digital", bare | {"training.scheme": "digital"})]
    for name, keys in _rivals(setup, butler=fair).items():
        found.append(Rival("hybrid", name, bare | keys | {"precoding.architecture": "single"}))
    for name, architecture in (("one MiLAC", "single"), ("cascade", "cascade")):
        own = {"precoding.architecture": architecture}
        found += [
            Rival("bound", f"{name}, {kind}", bare | own | {"board.cell": kind}) for kind in ("ideal", "lossless")
        ]
        found.append(Rival("milac", f"{name}, {cell}", real | own))
        if fair or setup.precoding.tuning == "direct":
            saved = setup.precoding.tuner_file if architecture == setup.precoding.architecture else None
            direct = {"precoding.tuning": "direct", "precoding.tuner_file": saved}
            found.append(Rival("milac", f"{name}, {cell}, one pass", real | own | direct))
    return found


def fair_arguments(design: Design) -> dict[str, Any]:
    """`fair_keys` for a design."""
    changes: dict[str, Any] = {"power.amplifiers": "before"}
    changes |= {"training.repeats": "auto"} if design.training.repeats == 1 else {}
    changes |= {"receivers.uplink_noise": "receivers"} if design.receivers.uplink_noise == "antennas" else {}
    if isinstance(design.clock, IdealClock):
        changes["clock"] = ModelledClock(operations_per_s=design.clock.operations_per_s)
    return changes | (
        {"tuner.tune_for": "rate"} if (design.tuner.tune_for, design.tuner.mixing) == ("auto", "full") else {}
    )


def family_of(design: Design) -> str:
    families = {stage.family for stage in design.stages.values()}
    return next((own for own in ("bound", "milac", "hybrid") if own in families), "digital")

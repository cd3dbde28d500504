"""The designs that `compare` runs, each as the keys that turn a setup into it."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import attrs

from milac_hw._parts import is_usual
from milac_hw._remarks import Remark
from milac_hw.control._clock import ModelledClock
from milac_hw.control._design import Design
from milac_hw.setup._effects import unused_keys
from milac_hw.setup._hardware_sections import BoardSetup
from milac_hw.setup._loading import load_setup, with_given
from milac_hw.setup._schema import Setup, is_chosen
from milac_hw.simulator._options import BOARD_ERRORS

# The keys of [board] that hold for every kind of board.
_SHARED = ("settling_s", "shifter_loss_db", "splitter_loss_db", "selector_loss_db")
_SET_BY_COMPARE = ("precoding.power", "precoding.architecture")
_READ_BY_COMPARE = {"power.amplifier_gain_db", "precoding.tuning"}
_NOT_MILACS = ("phase-shifter", "butler")


class Rival(NamedTuple):
    family: str
    name: str
    keys: dict[str, Any]


def fair_keys(setup: Setup) -> dict[str, Any]:
    """What lifts the paper's conventions, where the setup has not made a choice of its own."""
    fair = {"training.repeats": "auto", "system.uplink_noise": "receivers", "timing.clock": "modelled"}
    fair |= {"precoding.tune_for": "rate"} if setup.board.mixing == "full" else {}
    return {"power.amplifiers": "before"} | {key: value for key, value in fair.items() if not is_chosen(setup, key)}


def key_remarks(given: Setup, shared: Setup, rows: Sequence[Mapping[str, Any]]) -> list[Remark]:
    """For the keys of the `given` setup that act in no row. The `rows` are changes of the `shared` one."""
    setups, remarks = [with_given(load_setup(shared, own), given.given) for own in rows], []
    for key in sorted(given.given - _READ_BY_COMPARE):
        kept = [own for own in setups if attrgetter(key)(own) == attrgetter(key)(given)]
        if not kept or key in _SET_BY_COMPARE:
            text = f"{key} has no effect, since compare sets it for each design; run or sweep the setup to use it"
            remarks.append(Remark("overridden-key", text))
        elif all(key in unused_keys(own) for own in kept):
            remarks.append(unused_keys(kept[-1])[key])
    return remarks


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
    changes |= {"training.repeats": "auto"} if is_usual(design.training.repeats) else {}
    changes |= {"receivers.uplink_noise": "receivers"} if is_usual(design.receivers.uplink_noise) else {}
    changes |= {"clock": ModelledClock()} if design.clock is attrs.fields(Design).clock.default else {}
    by_rate = is_usual(design.tuner.tune_for) and design.tuner.mixing == "full"
    return changes | ({"tuner.tune_for": "rate"} if by_rate else {})


def family_of(design: Design) -> str:
    families = {stage.family for stage in design.stages.values()}
    return next((own for own in ("bound", "milac", "hybrid") if own in families), "digital")

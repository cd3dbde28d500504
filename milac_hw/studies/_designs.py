"""The designs that `compare` offers, each as the changes that turn a setup or a design into it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import attrs
import numpy as np

from milac_hw._errors import InputError, suggest
from milac_hw._keys import plain_name
from milac_hw._remarks import Remark
from milac_hw.boards._stage import Butler, IdealBoard, LosslessBoard, PhaseShifters, TunableBoard
from milac_hw.control._design import Design
from milac_hw.setup._effects import unused_keys
from milac_hw.setup._hardware_sections import BoardSetup
from milac_hw.setup._loading import load_setup, with_given
from milac_hw.setup._schema import Setup
from milac_hw.simulator._options import BOARD_ERRORS, HiddenErrors
from milac_hw.tuning._tuners import OnePass, Search

# The keys of [board] that hold for every kind of board.
_SHARED = ("settling_s", "shifter_loss_db", "splitter_loss_db", "selector_loss_db")
_READ_BY_COMPARE = {"power.amplifier_gain_db", "precoding.tuning"}
_NOT_MILACS = ("phase-shifter", "butler")
_MILACS = ("ideal", "lossless", "search", "one-pass")
USUAL = ("digital", "hybrid", "subarrays", "butler", *_MILACS, *(f"cascade-{own}" for own in _MILACS))
SMALL_DIGITAL = "digital-small"
NAMES = (*USUAL, "own", "butler-wide", SMALL_DIGITAL)
_TITLES = {"hybrid": "hybrid, fully connected", "subarrays": "hybrid, subarrays", "butler": "Butler matrix"}
_MOST_SIZES = 24


class Rival(NamedTuple):
    """`antennas` are given for one of the small digital arrays, of which only one is shown."""

    family: str
    name: str
    keys: dict[str, Any]
    antennas: int | None = None


def chosen_names(given: Iterable[str] | str, offered: Sequence[str]) -> list[str]:
    names = [plain_name(str(own)) for own in (given.split(",") if isinstance(given, str) else given)]
    for name in names:
        if name not in offered:
            raise InputError(f"there is no design {name!r} to compare; {suggest(name, offered)}")
    if not names:
        raise InputError(f"designs must name one or more of {', '.join(offered)}")
    return list(dict.fromkeys(names))


def usual_names(setup: Setup, *, fair: bool) -> list[str]:
    left_out = () if fair else ("butler", *("one-pass", "cascade-one-pass") * (setup.precoding.tuning != "direct"))
    return [name for name in USUAL if name not in left_out]


def _wider(chains: int, antennas: int) -> int:
    return min(math.ceil(1.5 * chains), antennas)


def _smaller_arrays(shape: tuple[int, int], users: int) -> list[tuple[int, int]]:
    """With fewer columns, up to the whole array."""
    rows, columns = shape
    counts = np.geomspace(min(-(-users // rows), columns), columns, _MOST_SIZES).round().astype(int)
    return [(rows, count) for count in np.unique(counts).tolist()]


def _small_digital(shape: tuple[int, int], keys: dict[str, Any]) -> Rival:
    return Rival("small digital", f"digital, {math.prod(shape)} antennas", keys, math.prod(shape))


def _fewer_antennas(setup: Setup, shape: tuple[int, int]) -> dict[str, Any]:
    system, channel = setup.system, setup.channel
    keys: dict[str, Any] = {
        "system.antennas": math.prod(shape),
        "system.array": system.array and shape,
        "system.chains": None,
    }
    if channel.file is not None:
        numbers = np.reshape(channel.pick_antennas or range(1, system.antennas + 1), system.shape)
        keys["channel.pick_antennas"] = numbers[:, : shape[1]].ravel().tolist()
    return keys


def of_a_setup(setup: Setup) -> dict[str, list[Rival]]:
    """The twin's boards have no hidden errors. With a calibration, the real cells are the board that it describes."""
    board, system, scheme = (
        setup.board,
        setup.system,
        "auto" if setup.training.scheme == "digital" else setup.training.scheme,
    )
    common: dict[str, Any] = {f"twin.{name}": None for name in BOARD_ERRORS}
    common |= {"precoding.tuning": None, "precoding.tuner_file": None}
    common |= {"system.backend": "twin", "precoding.form": None, "training.scheme": scheme}
    bare = common | {f"board.{name}": None for name in attrs.fields_dict(BoardSetup) if name not in _SHARED}
    real, cell = bare | {"board.cell": "varactor"}, "varactor"
    if board.coded and board.cell not in _NOT_MILACS:
        calibration = board.calibration and (setup.twin.calibration or board.calibration)
        real, cell = common | {"twin.calibration": calibration}, board.cell
    digital, single = bare | {"training.scheme": "digital"}, bare | {"precoding.architecture": "single"}
    shifters = (
        single | {"board.cell": "phase-shifter"} | ({"board.bits": board.bits} if board.cell == "phase-shifter" else {})
    )
    butler, chains = single | {"board.cell": "butler"}, _wider(system.rf_chains, system.antennas)
    hybrids = {"hybrid": shifters, "subarrays": shifters | {"board.topology": "subarrays"}, "butler": butler}
    found = {"digital": Rival("digital", "digital", digital), "own": Rival("", "own", {})}
    found |= {name: Rival("hybrid", _TITLES[name], keys) for name, keys in hybrids.items()}
    found["butler-wide"] = Rival("hybrid", f"Butler matrix, {chains} chains", butler | {"system.chains": chains})
    for prefix, name, architecture in (("", "one MiLAC", "single"), ("cascade-", "cascade", "cascade")):
        own = {"precoding.architecture": architecture}
        for kind in ("ideal", "lossless"):
            found[prefix + kind] = Rival("bound", f"{name}, {kind}", bare | own | {"board.cell": kind})
        saved = setup.precoding.tuner_file if architecture == setup.precoding.architecture else None
        direct = {"precoding.tuning": "direct", "precoding.tuner_file": saved}
        found[f"{prefix}search"] = Rival("milac", f"{name}, {cell}", real | own)
        found[f"{prefix}one-pass"] = Rival("milac", f"{name}, {cell}, one pass", real | own | direct)
    small = [
        _small_digital(own, digital | _fewer_antennas(setup, own))
        for own in _smaller_arrays(system.shape, system.users)
    ]
    return {name: [own] for name, own in found.items()} | {SMALL_DIGITAL: small}


def of_a_design(design: Design, errors: HiddenErrors) -> dict[str, list[Rival]]:
    """Ours beside a user's own, with its RF chains and its settling time, and without errors of their boards."""
    fields, antennas = attrs.fields_dict(HiddenErrors), design.antennas
    flawless = errors.replace(**{name: fields[name].default for name in (*BOARD_ERRORS, "cell") if name in fields})
    bare = {"receive_front_end": None, "calibration": None, "tuner": Search(), "errors": flawless}
    chains = design.chains if design.stages else design.streams
    shared: dict[str, Any] = {"settling_s": design.settling_s} if design.stages else {}
    size, wider = (chains, antennas), _wider(chains, antennas)
    boards = {
        "hybrid": ("hybrid", _TITLES["hybrid"], PhaseShifters(*size, **shared)),
        "subarrays": ("hybrid", _TITLES["subarrays"], PhaseShifters(*size, subarrays=True, **shared)),
        "butler": ("hybrid", _TITLES["butler"], Butler(*size, **shared)),
        "butler-wide": ("hybrid", f"Butler matrix, {wider} chains", Butler(wider, antennas, **shared)),
        "ideal": ("bound", "one MiLAC, ideal", IdealBoard(*size, **shared)),
        "lossless": ("bound", "one MiLAC, lossless", LosslessBoard(*size, **shared)),
        "search": ("milac", "one MiLAC, varactor", varactors := TunableBoard(*size, **shared)),
        "digital": ("digital", "digital", None),
    }
    found = {
        name: [Rival(family, title, bare | {"front_end": board})] for name, (family, title, board) in boards.items()
    }
    found["one-pass"] = [
        Rival("milac", "one MiLAC, varactor, one pass", bare | {"front_end": varactors, "tuner": OnePass()})
    ]
    digital = bare | {"front_end": None, "array": None}
    small = _smaller_arrays(design.shape, design.users)
    return found | {SMALL_DIGITAL: [_small_digital(own, digital | {"channel.antennas": own}) for own in small]}


def key_remarks(given: Setup, rows: Sequence[Mapping[str, Any]]) -> list[Remark]:
    """For the keys of the `given` setup that act in no row. The `rows` are changes of it."""
    setups, remarks = [with_given(load_setup(given, own), given.given) for own in rows], []
    for key in sorted(given.given - _READ_BY_COMPARE):
        kept = [own for own in setups if attrgetter(key)(own) == attrgetter(key)(given)]
        if (
            not kept
            or key == "precoding.power"
            or (key == "precoding.architecture" and all(key in own for own in rows))
        ):
            text = f"{key} has no effect, since compare sets it for each design; run or sweep the setup to use it"
            remarks.append(Remark("overridden-key", text))
        elif all(key in unused_keys(own) for own in kept):
            remarks.append(unused_keys(kept[-1])[key])
    return remarks


def family_of(design: Design) -> str:
    families = {stage.family for stage in design.stages.values()}
    return next((own for own in ("bound", "milac", "hybrid") if own in families), "digital")

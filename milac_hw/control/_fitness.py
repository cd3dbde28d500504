"""Whether a bench is the one that a design and its calibration are for."""

import math
from collections.abc import Callable

import numpy as np

from milac_hw._errors import InputError
from milac_hw._remarks import Remark, coded
from milac_hw.boards._bias import bias_keys, check_bias
from milac_hw.boards._calibration import Calibration
from milac_hw.boards._fixed import is_fixed
from milac_hw.circuits._topology import Topology
from milac_hw.control._design import Design, conditions_of
from milac_hw.control._plan import Plan, sounding_symbols
from milac_hw.devices._bench import Bench, required
from milac_hw.radio._band import Band
from milac_hw.radio._combs import Combs


def serial_identity(design: Design, name: str) -> str | None:
    return (serial := design.stages[name].serial) and f"{serial}/{name}"


def board_identity(design: Design, bench: Bench, name: str) -> str:
    """What a calibration is tied to."""
    return serial_identity(design, name) or required(bench.boards.get(name), name).identity


def check_identity(design: Design, calibration: Calibration | None, bench: Bench, name: str) -> None:
    """Refuse a board that is missing, and a calibration of another board or of other cabling."""
    if is_fixed(design.stages[name].model):
        return
    check_size(design, bench, name)
    if calibration is None or (known := calibration.boards.get(name)) is None:
        return
    if known.identity != (present := board_identity(design, bench, name)):
        raise InputError(
            f"the calibration is of board {known.identity!r}, but this one is {present!r}; use this board's own "
            "calibration, or run milac calibrate"
        )
    check_bias("the calibration", known.bias or {}, bias_keys(name, design.stages[name], bench.options.get(name)))


def check_boards(plan: Plan, bench: Bench) -> None:
    """A setup has always been free to run on the twin of another."""
    if plan.setup is None and (theirs := bench.scene.made_for):
        for name, own in conditions_of(plan.design).items():
            if own != theirs[name]:
                raise InputError(f"the twin has {name} = {theirs[name]}, but the design has {own}; make a twin of it")
    for name in plan.models:
        check_identity(plan.design, plan.calibration, bench, name)


def check_size(design: Design, bench: Bench, name: str) -> None:
    info, model = required(bench.boards.get(name), name).info, design.stages[name].model
    sizes = [_size(info.topology, info.max_code), _size(model.topology, model.encoding.max_code)]
    if not design._keyed and sizes[0] != sizes[1]:
        raise InputError(f"the bench's board {name} has {sizes[0]}, but the design's has {sizes[1]}")


def _size(topology: Topology, max_code: int | None) -> str:
    cells = "cells that take values" if max_code is None else f"{len(topology.pairs)} cells with codes up to {max_code}"
    return f"{topology.inputs} inputs, {topology.outputs} outputs and {cells}"


def check_bursts(design: Design, bench: Bench, role: str, data_symbols: Callable[[], int], *, learns: bool) -> None:
    """Refuse a design whose longest burst does not fit the source in this role."""
    downlink, band, most = design.downlink, design.band, getattr(getattr(bench, role), "max_symbols", math.inf)
    combs, repeats, samples = Combs(band, design.users), design.training.repeats, band.symbol_samples
    bursts = {band.size_key: combs.samples * (combs.period if learns else 1)}
    bursts |= {"training.repeats": combs.samples * repeats} if isinstance(repeats, int) else {}
    if role == "downlink_source":
        bursts = {}
    if role == "downlink_source" or design.uplink.share:
        bursts[band.size_key] = max(bursts.get(band.size_key, 0), 2 * design.users * samples)
        bursts["downlink.sounding_symbols"] = sounding_symbols(design) * samples
        if downlink.modulation != "none" and downlink.data_symbols:
            bursts["downlink.data_symbols"] = downlink.data_symbols
        elif downlink.modulation != "none" and design.coherence_symbols > most:
            bursts["system.coherence_symbols, or set downlink.data_symbols"] = data_symbols()
    for name, length in bursts.items():
        if length > most:
            raise InputError(
                f"a burst of {length} {band.unit} is too long for {role}, which holds {most}; lower {name}"
            )


def calibration_advice(plan: Plan, bench: Bench) -> list[Remark]:
    """What a run must say where the boards' models cannot be trusted on this bench."""
    return coded("calibration", _bench_advice(plan, bench)) + coded("band-not-modelled", _band_advice(plan))


def calibration_covers(calibration: Calibration, band: Band) -> bool:
    return bool(calibration.bandwidth_hz >= 2 * np.abs(band.in_use(band.offsets_hz)).max() - 1)


def _band_advice(plan: Plan) -> list[str]:
    width = f"{plan.band.width_hz / 1e6:g} MHz"
    if plan.calibration is not None:
        if calibration_covers(plan.calibration, plan.band):
            return []
        known_hz = plan.calibration.bandwidth_hz
        known = f"covers only {known_hz / 1e6:g} MHz" if known_hz else "was made at the carrier alone"
        return [
            f"the calibration {known}, and this run uses it across {width}. The model assumes that the board does not "
            "change away from the calibrated frequencies, which costs rate; calibrate again with this "
            "system.subcarriers and system.symbol_rate_hz"
        ]
    edges_hz = [plan.design.frequency_hz + own for own in plan.band.offsets_hz[[0, -1]] if own]
    changing = [own.in_detail() for own in plan.models.values() if not own.flat]
    if all(model.off_carrier(model.encoding.safe(), own) is not None for model in changing for own in edges_hz):
        return []
    return [
        f"the board's model does not cover this band of {width}, so the board is assumed to be the same as at the "
        "carrier; calibrate across the band, or give Touchstone files that cover it"
    ]


def _bench_advice(plan: Plan, bench: Bench) -> list[str]:
    if plan.calibration is None and bench.hardware and any(own.encoding.max_code for own in plan.models.values()):
        return [
            "no calibration is used, so the boards are assumed to match their design exactly, which real boards "
            "never do; run milac calibrate, and pass its file with --calibration"
        ]
    ways = plan.ways(name := plan.routes[0].tuned)
    if ways is None or plan.calibration is None or plan.calibration.boards[name].pilot_accuracy_db is not None:
        return []
    if ways.spread_db < plan.design.stages[name].model_accuracy_db and bench.sounding is None:
        return [
            "the board was calibrated through an imperfect switch, and its model includes the switch's last "
            "cables and reflections. This run does not pass through that switch, so the model is less accurate "
            "than stated; calibrate with the RF chains and the users connected, or without the switch"
        ]
    return []

"""Checking that a calibration still holds, and following its drift."""

import functools
from collections.abc import Sequence
from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw._random import Purpose, generator
from milac_hw.boards._bias import as_calibration, calibrated_model
from milac_hw.boards._calibration import BoardCalibration, Calibration
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._coded import CodedBoard
from milac_hw.boards._kind import BoardKind, random_states
from milac_hw.boards._network import NetworkBoard
from milac_hw.boards._stage import Stage
from milac_hw.calibration._band import at_point, with_band
from milac_hw.calibration._by_design import following, judged_across
from milac_hw.calibration._calibrate import ask_for_chains, drawn_design, signal_plan, with_chains
from milac_hw.calibration._chains import change_db
from milac_hw.calibration._journal import iso_date
from milac_hw.calibration._lumped import update_lumped
from milac_hw.calibration._measure import Meter, Prompt
from milac_hw.calibration._measurements import Fixture
from milac_hw.calibration._network import follow
from milac_hw.calibration._states import (
    calibrated_boards,
    is_fitted_by_design,
    spread_states,
)
from milac_hw.control._adapters import Setup, drivers_options
from milac_hw.control._design import Design
from milac_hw.control._fitness import calibration_covers, check_identity
from milac_hw.devices._bench import Bench, base_radio
from milac_hw.files._disk import PathLike
from milac_hw.files._touchstone import OptionalNetwork

_UPDATE_STATES, _CHECK_STATES = 4, 2
# Drift is a loss of this much accuracy, unless what remains is more than any loop can use.
_DRIFT_DB, _AMPLE_DB = 6.0, 60.0
# What a switch leaks changes with the state, so a few states of an unchanged board can seem this much worse.
_LEAKAGE_DB = 4.0
_CHAINS_DB = -20.0


@functools.singledispatch
def _updated(model: BoardKind, states: Array, measured: Array) -> BoardKind:
    return model


_updated.register(CodedBoard, update_lumped)
_updated.register(NetworkBoard, follow)


@shown
@attrs.frozen(eq=False)
class DriftCheck:
    """Whether a calibration still holds.

    Attributes:
        accuracy_db: The old calibration's accuracy today on its worst board, ‖S‖²/‖predicted S − S‖², in dB.
        drifted: Whether a board's accuracy is below `board.model_accuracy_db`, or has fallen by 6 dB to below 60 dB.
            Through an imperfect switch, it may fall by 10 dB.
        states: How many states of each board were measured.
        updated: A calibration that follows the drift. None where even that falls short, so that only a new calibration
            helps.
        chains_change_db: The error that the old calibration of the RF chains leaves today, or None if they were not
            measured. Above −20 dB it counts as drift, but not on a radio, whose chains each run calibrates.
    """

    accuracy_db: float
    drifted: bool
    states: int
    updated: Calibration | None
    chains_change_db: float | None = None

    def _view(self) -> View:
        update = "not enough; calibrate again" if self.updated is None else "ready in .updated"
        return View([*drift_lines(self, "the calibration"), ("Update", f"from {self.states} states, {update}")])


def drift_lines(check: DriftCheck, name: str) -> list[tuple[str, str]]:
    found, chains = "found" if check.drifted else "none", "were not checked"
    if (change_db := check.chains_change_db) is not None:
        chains = (
            f"have {'changed' if change_db > _CHAINS_DB else 'kept their gains'}, with an error of {change_db:.0f} dB"
        )
        chains += "; each run calibrates a radio's chains by itself" * (change_db > _CHAINS_DB and not check.drifted)
    return [("Drift", f"{found}: {name} now has an accuracy of {check.accuracy_db:.1f} dB"), ("RF chains", chains)]


def _worst_db(board: BoardCalibration) -> float:
    return min((board.accuracy_db, *board.band_accuracy_db))


def _following(board: BoardCalibration, states: Array, measured: Sequence[Array]) -> BoardCalibration:
    if is_fitted_by_design(board.model):
        return following(board, board.model, states, measured)
    if (band := cast(CellBoard, board.model).band) is None:
        return attrs.evolve(board, model=_updated(board.model, states, measured[0]))
    models = [cast(CellBoard, _updated(own, states, s)) for own, s in zip(band.boards, measured[::2], strict=True)]
    return with_band(board, models, board.band_ways)


def check_drift(
    setup: Setup | Design | Stage,
    bench: Bench,
    calibration: Calibration | PathLike,
    *,
    fixture: OptionalNetwork = None,
    chains: bool = True,
    prompt: Prompt | None = None,
) -> DriftCheck:
    """Measure six states of each board: four to update its model, and two to judge the update.

    Args:
        setup, bench, fixture, prompt: As for `calibrate`.
        calibration: The calibration to check, or its file. It is not changed.
        chains: Whether the RF chains are measured again and checked, if the calibration has them.
    """
    design, calibration = drawn_design(setup, bench, "check_drift"), as_calibration(calibration)
    plan = signal_plan(setup, bench, "check_drift", wanted=chains) if calibration.uplink_chains else None
    names, band = calibrated_boards(design), design.band
    needed_db = max(design.stages[name].model_accuracy_db for name in names)
    if not calibration_covers(calibration, band):
        raise InputError(
            f"the calibration covers {calibration.bandwidth_hz / 1e6:g} MHz, and this setup has a band of "
            f"{band.width_hz / 1e6:g} MHz; check it with the band that it was made for, or calibrate again"
        )
    rng, boards, meters, worst, drifted = generator(bench.seed, Purpose.CALIBRATION, 2), {}, {}, np.inf, False
    for name in names:
        model = calibrated_model(calibration, name, design.stages[name], drivers_options(setup, bench).get(name))
        check_identity(design, calibration, bench, name)
        states = np.concatenate([spread_states(model, _UPDATE_STATES, rng), random_states(model, _CHECK_STATES, rng)])
        old, frequencies = calibration.boards[name], calibration.boards[name].band_hz or (calibration.frequency_hz,)
        meter = meters[name] = Meter(bench, name, np.array(frequencies), prompt)
        fixtures, sweeps = [Fixture(fixture, own, meter.ports) for own in frequencies], meter.all_sweeps(states)
        measured = [
            fixtures[point].remove(meter.assembled(at_point(sweeps, point), len(states), old.ways_at(own)))
            for point, own in enumerate(frequencies)
        ]
        known = attrs.evolve(old, model=model, states=len(states))
        today = _worst_db(judged_across(known, states, measured))
        worst = min(worst, today)
        allowed_db = _DRIFT_DB + _LEAKAGE_DB * (old.ways is not None)
        drifted = drifted or today < max(needed_db, min(_worst_db(old) - allowed_db, _AMPLE_DB))
        followed = _following(known, states[:_UPDATE_STATES], [s[:_UPDATE_STATES] for s in measured])
        unseen = states[_UPDATE_STATES:], [s[_UPDATE_STATES:] for s in measured]
        boards[name] = max((judged_across(own, *unseen) for own in (known, followed)), key=_worst_db)
    updated, changed_db = None, None
    if all(_worst_db(board) >= needed_db for board in boards.values()):
        ask_for_chains(meters, bench, prompt, plan is not None)
        updated = with_chains(plan, bench, Calibration(calibration.frequency_hz, iso_date(), boards))
        if updated.uplink_chains is None:
            updated = attrs.evolve(calibration, date=updated.date, boards=boards)
        else:
            each = ((getattr(own, f"{way}_chains") for own in (calibration, updated)) for way in ("uplink", "downlink"))
            changed_db = max(change_db(*own) for own in each)
            drifted = drifted or (changed_db > _CHAINS_DB and base_radio(bench) is None)
    return DriftCheck(float(worst), bool(drifted), _UPDATE_STATES + _CHECK_STATES, updated, changed_db)

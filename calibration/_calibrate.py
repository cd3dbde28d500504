"""Calibrating a bench, and checking later that the calibration still holds."""

import contextlib
import datetime
import functools
import logging
from collections.abc import Callable, Mapping
from pathlib import Path

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, shown
from milac_hw._errors import CheckError, InstrumentError
from milac_hw._random import Purpose, generator
from milac_hw.boards._calibration import BoardCalibration, Calibration
from milac_hw.boards._coded import CodedBoard
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._network import NetworkBoard
from milac_hw.calibration._chains import measure_chains
from milac_hw.calibration._journal import Journal
from milac_hw.calibration._judge import Fit, judged
from milac_hw.calibration._lumped import update_lumped
from milac_hw.calibration._measure import Meter, Prompt
from milac_hw.calibration._measurements import Fixture, Measurements
from milac_hw.calibration._network import follow
from milac_hw.calibration._regression import accuracy_db
from milac_hw.calibration._selections import Planned
from milac_hw.calibration._states import (
    DEFAULT_STATES,
    calibrated_boards,
    planned_states,
    random_states,
    spread_states,
)
from milac_hw.devices._bench import Bench, board_identity, check_identity
from milac_hw.files._disk import PathLike
from milac_hw.files._touchstone import OptionalNetwork
from milac_hw.planning._bias import bias_keys, calibrated_model
from milac_hw.planning._plan import Plan, make_plan
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup

_log = logging.getLogger("milac_hw.calibration")
Progress = Callable[[int, int], None]
_UPDATE_STATES, _CHECK_STATES = 4, 2
# Drift is a loss of this much accuracy, unless what remains is more than any loop can use.
_DRIFT_DB, _AMPLE_DB = 6.0, 60.0


@functools.singledispatch
def _updated(model: BoardKind, states: Array, measured: Array) -> BoardKind:
    return model


_updated.register(CodedBoard, update_lumped)
_updated.register(NetworkBoard, follow)


def now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")


def _drawn_plan(setup: Setup, bench: Bench) -> Plan:
    return make_plan(load_setup(setup, {"board.calibration": None}), bench.seed)


def _with_chains(plan: Plan, bench: Bench, boards: Mapping[str, BoardCalibration], wanted: bool) -> Calibration:
    calibration = Calibration(plan.setup.system.frequency_hz, now(), boards)
    if not wanted or bench.sounding or bench.downlink_source is None or bench.uplink_receiver is None:
        return calibration
    try:
        uplink, downlink = measure_chains(plan, bench, boards)
    except InstrumentError as error:
        error.add_note("measuring the RF chains needs a loopback and its trigger; pass --no-chains to go without")
        raise
    return attrs.evolve(calibration, uplink_chains=uplink, downlink_chains=downlink)


def _ask_for_chains(meters: Mapping[str, Meter], bench: Bench, prompt: Prompt | None, wanted: bool) -> None:
    wanted = wanted and bench.sounding is None
    if wanted and prompt is not None and bench.uplink_receiver is not None and any(m.by_hand for m in meters.values()):
        bench.safe()
        prompt("Connect the RF chains and the antennas again, to measure the chains.")


def calibrate(
    setup: Setup,
    bench: Bench,
    *,
    states: int = DEFAULT_STATES,
    fixture: OptionalNetwork = None,
    chains: bool = True,
    journal: PathLike | None = None,
    prompt: Prompt | None = None,
    progress: Progress | None = None,
    save: Callable[[Calibration], object] | None = None,
) -> Calibration:
    """Measure each board's S in many states and fit its model. Then measure the RF chains, if the bench has them.

    A state that disagrees with the others is measured once more. A fit whose accuracy is below
    `board.model_accuracy_db` raises CheckError.

    Args:
        setup: The boards' design, which the fit starts from.
        bench: The instruments, from `open_bench`.
        states: How many states to measure at first. With `board.model = "auto"`, more follow if a board proves to be
            electrically large.
        fixture: What lies between the analyzer and the board, as a Touchstone file, a `Touchstone` or a
            `skrf.Network`. It is one 2-port for every port, or a 2N-port.
        chains: Whether to measure the RF chains too, through their loopback.
        journal: A file in which each analyzer sweep is saved. The same call resumes from it.
        prompt: Called with an instruction, and returns once the cables are moved, as `input` does.
        progress: Called with the number of sweeps that are done, and the total: first at the start, and then after
            each. The total grows if more states are needed.
        save: Called with the result before the journal is marked as finished, so that a save which fails loses no
            sweep.
    """
    models, plan, frequency = calibrated_boards(setup), _drawn_plan(setup, bench), setup.system.frequency_hz
    meters = {name: Meter(bench, name, frequency, prompt) for name in models}
    fixtures = {name: Fixture(fixture, frequency, meter.ports) for name, meter in meters.items()}
    codes = {name: planned_states(setup, model, states, bench.seed) for name, model in models.items()}
    identities = {name: board_identity(setup, bench, name) for name in models}
    with contextlib.ExitStack() as stack:
        saved = None
        if journal is not None:
            routes = {name: len(meter.connections[0]) for name, meter in meters.items()}
            definition = {"frequency_hz": frequency, "boards": identities, "analyzer_ports": routes}
            definition["bias"] = {name: bias_keys(setup, name, model) for name, model in models.items()}
            saved = stack.enter_context(contextlib.closing(Journal(Path(journal), definition, codes)))
            codes = dict(saved.states)
        sweeps = {name: {} if saved is None else saved.sweeps(name) for name in models}

        def report() -> None:
            if progress is not None:
                total = sum(len(codes[name]) * len(meter.connections) for name, meter in meters.items())
                progress(sum(map(len, sweeps.values())), total)

        def measure_and_fit(name: str) -> Fit:
            report()
            for state, ports, s in meters[name].sweeps(codes[name], sweeps[name]):
                sweeps[name][state, ports] = s
                if saved is not None:
                    saved.add(name, state, ports, s)
                report()
            selection = Planned(codes[name])
            data = Measurements(sweeps[name], len(codes[name]), fixtures[name], selection.fitted)
            return Fit(setup, name, identities[name], models[name], selection, data)

        def best_fit(name: str) -> Fit:
            retaken = np.zeros(0, int)
            while True:
                fit = measure_and_fit(name)
                if len(again := np.setdiff1d(fit.bad, retaken)) and len(retaken) < len(codes[name]) // 4:
                    _log.warning("board %s: %s; measuring them again", name, fit.disagreement())
                    retaken = np.union1d(retaken, again)
                    sweeps[name] = {key: s for key, s in sweeps[name].items() if key[0] not in again}
                    if saved is not None:
                        saved.forget(name, again)
                elif fit.wants_more:
                    _log.warning("%s", fit.shortfall())
                    codes[name] = np.concatenate([codes[name], fit.more])
                    if saved is not None:
                        saved.extend(name, codes[name])
                else:
                    return fit

        try:
            boards = {name: best_fit(name).accepted() for name in models}
        except CheckError as error:
            if saved is not None:
                error.add_note(f"{saved.path} keeps the sweeps for another fit; delete it to measure again")
            raise
        _ask_for_chains(meters, bench, prompt, chains)
        calibration = _with_chains(plan, bench, boards, chains)
        if save is not None:
            save(calibration)
        if saved is not None:
            saved.finish()
    return calibration


@shown
@attrs.frozen(eq=False)
class DriftCheck:
    """Whether a calibration still holds.

    Attributes:
        accuracy_db: The old calibration's accuracy today on its worst board, ‖S‖²/‖predicted S − S‖², in dB.
        drifted: Whether a board's accuracy is below `board.model_accuracy_db`, or has fallen by 6 dB to below 60 dB.
        states: How many states of each board were measured.
        updated: A calibration that follows the drift. None where even that falls short, so that only a new calibration
            helps.
    """

    accuracy_db: float
    drifted: bool
    states: int
    updated: Calibration | None

    def _view(self) -> View:
        update = "not enough; calibrate again" if self.updated is None else "ready in .updated"
        return View([drift_line(self, "the calibration"), ("Update", f"from {self.states} states, {update}")])


def drift_line(check: DriftCheck, name: str) -> tuple[str, str]:
    found = "found" if check.drifted else "none"
    return "Drift", f"{found}: {name} predicts the boards to {check.accuracy_db:.1f} dB now"


def check_drift(
    setup: Setup,
    bench: Bench,
    calibration: Calibration,
    *,
    fixture: OptionalNetwork = None,
    chains: bool = True,
    prompt: Prompt | None = None,
) -> DriftCheck:
    """Measure six states of each board: four to update its model, and two to judge the update.

    Args:
        setup, bench, fixture, prompt: As for `calibrate`.
        calibration: The calibration to check. It is not changed.
        chains: Whether the update measures the RF chains again, if the calibration has them.
    """
    plan, frequency, needed_db = _drawn_plan(setup, bench), setup.system.frequency_hz, setup.board.model_accuracy_db
    rng, boards, worst, drifted = generator(bench.seed, Purpose.CALIBRATION, 2), {}, np.inf, False
    meters = {name: Meter(bench, name, frequency, prompt) for name in calibrated_boards(setup)}
    for name, meter in meters.items():
        model = calibrated_model(setup, calibration, name, plan.models[name])
        check_identity(attrs.evolve(plan, calibration=calibration), bench, name)
        states = np.concatenate([spread_states(model, _UPDATE_STATES, rng), random_states(model, _CHECK_STATES, rng)])
        old = calibration.boards[name]
        measured = Fixture(fixture, frequency, meter.ports).remove(meter.measure(states, old.ways))
        today = accuracy_db(model.scattering(states), measured)
        worst, drifted = (
            min(worst, today),
            drifted or today < max(needed_db, min(old.accuracy_db - _DRIFT_DB, _AMPLE_DB)),
        )
        candidates = (model, _updated(model, states[:_UPDATE_STATES], measured[:_UPDATE_STATES]))
        results = (
            judged(attrs.evolve(old, states=len(states)), m, states[_UPDATE_STATES:], measured[_UPDATE_STATES:])
            for m in candidates
        )
        boards[name] = max(results, key=lambda board: board.accuracy_db)
    updated = None
    if all(board.accuracy_db >= needed_db for board in boards.values()):
        measure_again = chains and calibration.uplink_chains is not None
        _ask_for_chains(meters, bench, prompt, measure_again)
        updated = _with_chains(plan, bench, boards, measure_again)
        if updated.uplink_chains is None:
            updated = attrs.evolve(calibration, date=updated.date, boards=boards)
    return DriftCheck(float(worst), bool(drifted), _UPDATE_STATES + _CHECK_STATES, updated)

"""Calibrating a bench."""

import contextlib
import logging
from collections.abc import Callable, Mapping
from pathlib import Path

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CheckError, InputError, InstrumentError
from milac_hw.boards._bias import bias_keys
from milac_hw.boards._calibration import BoardCalibration, Calibration
from milac_hw.boards._stage import Stage
from milac_hw.calibration._band import AnyFit, accepted_across, at_point, band_frequencies, fit_of, states_with_a_spike
from milac_hw.calibration._chains import measure_chains
from milac_hw.calibration._journal import Journal, iso_date
from milac_hw.calibration._judge import Fit
from milac_hw.calibration._measure import Meter, Prompt
from milac_hw.calibration._measurements import Fixture
from milac_hw.calibration._own_paths import hears_its_antennas, on_own_paths
from milac_hw.calibration._selections import Planned
from milac_hw.calibration._states import (
    DEFAULT_STATES,
    calibrated_boards,
    planned_states,
)
from milac_hw.control._adapters import Setup, as_designed, despite_the_channel, drivers_options, without_calibration
from milac_hw.control._design import Design, speaking_for
from milac_hw.control._fitness import board_identity, check_size
from milac_hw.control._plan import Plan, make_plan
from milac_hw.devices._bench import Bench, check_open
from milac_hw.files._disk import PathLike
from milac_hw.files._touchstone import OptionalNetwork

_log = logging.getLogger("milac_hw.calibration")
_SAME_BOARD_DB = 35.0
Progress = Callable[[int, int], None]


def drawn_design(setup: Setup | Design | Stage, bench: Bench, function: str) -> Design:
    check_open(bench)
    design = as_designed(setup, function)
    for name in bench.boards.keys() & design.models.keys():
        check_size(design, bench, name)
    return design


def signal_plan(setup: Setup | Design | Stage, bench: Bench, function: str, *, wanted: bool) -> Plan | None:
    """For the steps that send signals, if the bench can. The channel only sets their power."""
    if not (wanted or bench.sounding) or bench.uplink_receiver is None or not isinstance(setup, Setup | Design):
        return None
    return despite_the_channel(without_calibration(setup, function), lambda own: make_plan(own, bench.seed))


def with_chains(plan: Plan | None, bench: Bench, calibration: Calibration) -> Calibration:
    if plan is None or bench.sounding or bench.downlink_source is None:
        return calibration
    try:
        uplink, downlink = measure_chains(plan, bench, calibration.boards)
    except InstrumentError as error:
        error.add_note(
            "measuring the RF chains needs a loopback and its trigger; to leave them out, pass --no-chains "
            "(chains=False in Python)"
        )
        raise
    return attrs.evolve(calibration, uplink_chains=uplink, downlink_chains=downlink)


def ask_for_chains(meters: Mapping[str, Meter], bench: Bench, prompt: Prompt | None, wanted: bool) -> None:
    wanted = wanted and bench.sounding is None
    if wanted and prompt is not None and bench.uplink_receiver is not None and any(m.by_hand for m in meters.values()):
        bench.safe()
        prompt("Connect the RF chains and the antennas again, to measure the chains.")


def calibrate(
    setup: Setup | Design | Stage,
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
    `board.model_accuracy_db` raises CheckError. With `system.subcarriers` above 1, each sweep takes a few frequencies,
    and the model covers the band.

    Args:
        setup: A design, a setup or just the board, which the fit starts from. A Butler matrix, phase shifters or a
            network beside a board of cells are taken as designed. The RF chains need a design or a setup.
        bench: The instruments.
        states: How many states to measure at first. With `board.model = "auto"`, more follow if a board proves to be
            electrically large.
        fixture: What lies between the analyzer and the board, as a Touchstone file, a `Touchstone` or a
            `skrf.Network`. It is one 2-port for every port, or a 2N-port.
        chains: Whether the RF chains and the users are connected. The chains are then measured through their loopback,
            and the users' pilots take a switch's own reflections out of the model. A sounder always does the latter.
        journal: A file in which each analyzer sweep is saved. The same call resumes from it, once a few of its sweeps
            have come out the same again. The calibration then has the date of the first sweep.
        prompt: Called with an instruction, and returns once the cables are moved, as `input` does.
        progress: Called with the number of sweeps that are done, and the total: first at the start, and then after
            each. The total grows if more states are needed.
        save: Called with the result before the journal is marked as finished, so that a save which fails loses no
            sweep.
    """
    if save is not None and not callable(save):
        raise InputError(f"save must be a function, not {save!r}; the result's own save() writes a file")
    design, plan = drawn_design(setup, bench, "calibrate"), signal_plan(setup, bench, "calibrate", wanted=chains)
    models, frequency = calibrated_boards(design), design.frequency_hz
    biases = {name: bias_keys(name, design.stages[name], drivers_options(setup, bench).get(name)) for name in models}
    frequencies = band_frequencies(design, whole_hertz=True)  # some analyzers take no other steps
    middle = len(frequencies) // 2
    meters = {name: Meter(bench, name, frequencies, prompt) for name in models}
    fixtures = {name: [Fixture(fixture, own, meter.ports) for own in frequencies] for name, meter in meters.items()}
    codes = {name: planned_states(design.stages[name], model, states, bench.seed) for name, model in models.items()}
    identities = {name: board_identity(design, bench, name) for name in models}
    with speaking_for(design), contextlib.ExitStack() as stack:
        saved = None
        if journal is not None:
            routes = {name: len(meter.connections[0]) for name, meter in meters.items()}
            definition = {"frequency_hz": frequency, "boards": identities, "analyzer_ports": routes}
            definition["bias"] = biases
            definition["band_hz"] = frequencies.tolist() if middle else []
            saved = stack.enter_context(contextlib.closing(Journal(Path(journal), definition, codes)))
            codes = dict(saved.states)
        sweeps = {name: {} if saved is None else saved.sweeps(name) for name in models}
        date = iso_date() if saved is None else saved.date
        for name, known in sweeps.items():
            if known and not meters[name].still_shows(codes[name], known, _SAME_BOARD_DB):
                raise CheckError(
                    f"board {name} or its cables have changed since the sweeps in {journal} were taken, on {date}; "
                    "delete that file to measure again"
                )

        def report() -> None:
            if progress is not None:
                total = sum(len(codes[name]) * len(meter.connections) for name, meter in meters.items())
                progress(sum(map(len, sweeps.values())), total)

        def measure_and_fit(name: str) -> AnyFit:
            report()
            for state, ports, s in meters[name].sweeps(codes[name], sweeps[name]):
                sweeps[name][state, ports] = s
                if saved is not None:
                    saved.add(name, state, ports, s)
                report()
            selection = Planned(codes[name])
            at_carrier, stage = at_point(sweeps[name], middle), design.stages[name]
            return fit_of(stage, name, identities[name], biases[name], selection, at_carrier, fixtures[name][middle])

        def forget(name: str, bad: Array) -> None:
            sweeps[name] = {key: s for key, s in sweeps[name].items() if key[0] not in bad}
            if saved is not None:
                saved.forget(name, bad)

        def best_fit(name: str) -> AnyFit:
            retaken = np.zeros(0, int)
            while True:
                fit = measure_and_fit(name)
                if len(again := np.setdiff1d(fit.bad, retaken)) and len(retaken) < len(codes[name]) // 4:
                    _log.warning("board %s: %s; measuring them again", name, fit.disagreement())
                    retaken = np.union1d(retaken, again)
                    forget(name, again)
                elif isinstance(fit, Fit) and fit.wants_more:
                    _log.warning("%s", fit.shortfall())
                    codes[name] = np.concatenate([codes[name], fit.more])
                    if saved is not None:
                        saved.extend(name, codes[name])
                else:
                    return fit

        def across_the_band(name: str) -> BoardCalibration:
            return accepted_across(best_fit(name), frequencies, lambda own: at_point(sweeps[name], own), fixtures[name])

        def accepted(name: str) -> BoardCalibration:
            """The fit finds the states that are bad at the carrier, but not those with one bad point elsewhere."""
            try:
                return across_the_band(name)
            except CheckError:
                if not len(spiky := states_with_a_spike(sweeps[name])):
                    raise
            _log.warning("board %s: %d states have a spike in a sweep; measuring them again", name, len(spiky))
            forget(name, spiky)
            return across_the_band(name)

        try:
            boards = {name: accepted(name) for name in models}
        except CheckError as error:
            if saved is not None:
                error.add_note(
                    f"{saved.path} keeps the sweeps, so that you can fit them again; delete it to measure again"
                )
            raise
        ask_for_chains(meters, bench, prompt, plan is not None)
        if plan is not None and hears_its_antennas(plan, bench):
            boards = {name: on_own_paths(plan, bench, name, board) for name, board in boards.items()}
        calibration = with_chains(plan, bench, Calibration(frequency, date, boards))
        if save is not None:
            save(calibration)
        if saved is not None:
            saved.finish()
    return calibration

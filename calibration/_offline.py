"""Calibrating from Touchstone files that the user measured, to a plan or at biases of their own."""

import functools
import json
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array, present
from milac_hw._errors import CheckError, InputError
from milac_hw.boards._bias import bias_keys, check_bias
from milac_hw.boards._calibration import BoardCalibration, Calibration
from milac_hw.boards._kind import cell_columns
from milac_hw.boards._stage import Stage
from milac_hw.calibration._band import AnyFit, accepted_across, band_frequencies, fit_of
from milac_hw.calibration._folders import STATES_FILE, completed, own_sweeps, planned_sweeps
from milac_hw.calibration._journal import iso_date
from milac_hw.calibration._judge import Fit
from milac_hw.calibration._measurements import Fixture, Measurements
from milac_hw.calibration._selections import Own, Planned
from milac_hw.calibration._states import DEFAULT_STATES, calibrated_boards, is_fitted_by_design, planned_states
from milac_hw.circuits._sweeps import Sweeps
from milac_hw.control._adapters import Setup, as_designed, drivers_options
from milac_hw.control._design import Design
from milac_hw.control._fitness import board_identity, serial_identity
from milac_hw.files._disk import PathLike, check_version, read_text
from milac_hw.files._output import refuse_existing, take_back, write_text
from milac_hw.files._reading import reading
from milac_hw.files._tables import write_columns
from milac_hw.files._touchstone import OptionalNetwork
from milac_hw.setup._benches import open_bench

_FORMAT_VERSION = 1
_INSTRUCTIONS = """\
Each CSV file here is one state of a board: the code and the bias of every cell.
Set the board to each state in turn, and measure it over a band that includes {band} Hz.
Save the result in this folder under the state's name:

  main-07.s{ports}p       all {ports} ports, inputs first; or else
  main-07-p3-p5.s2p    some ports, in the analyzer's order, with the others ended in 50 ohms.
                       Every pair of ports must be in some file. With a one-path analyzer, each
                       port must also be the first in some file, and if a switch makes the
                       connections, every pair must be measured both ways round.

Then run: milac calibrate SETUP --from THIS_FOLDER --out FILE
"""


class _Planned(NamedTuple):
    """What a plan is made for: a setup or objects, and their design."""

    given: Setup | Design | Stage
    design: Design

    def bias(self, name: str) -> dict[str, Any]:
        return bias_keys(name, self.design.stages[name], drivers_options(self.given).get(name))

    def identities(self, names: Iterable[str]) -> dict[str, str]:
        named = {name: serial_identity(self.design, name) or "" for name in names}
        if all(named.values()):
            return named
        if not isinstance(self.given, Setup) or not self.given.instruments:
            remedy = "board.serial, or connect it" if isinstance(self.given, Setup) else "its argument serial"
            raise InputError(f"a calibration is tied to its board, so give the board a name in {remedy}")
        with open_bench(self.given) as bench:
            return {name: board_identity(self.design, bench, name) for name in named}


def _state_paths(folder: Path, name: str, first: int, count: int) -> list[Path]:
    return [folder / f"{name}-{number:02d}.csv" for number in range(first + 1, count + 1)]


def _write_states(stage: Stage, folder: Path, name: str, states: Array, first: int) -> list[Path]:
    paths = _state_paths(folder, name, first, len(states))
    for path, state in zip(paths, states[first:], strict=True):
        bias = present(code=state, bias_v=stage.model.volts(state, stage.bias_range_v))
        write_columns(path, cell_columns(stage.model.topology.pairs) | bias)
    return paths


def write_plan(
    setup: Setup | Design | Stage,
    folder: PathLike,
    *,
    states: int = DEFAULT_STATES,
    seed: int = 1,
    overwrite: bool = False,
) -> list[Path]:
    """Write the states that a calibration needs, so that they can be measured by other means.

    Args:
        setup: The boards' design. Without instruments, `board.serial` must name the board.
        folder: It gets a CSV file of codes and biases for each state, plan.json, and instructions in README.txt.
        states: How many states to measure at first.
        seed: Chooses the states.
        overwrite: Whether files that exist may be replaced.

    Returns:
        The paths of the CSV files.
    """
    planned_for = _Planned(setup, design := as_designed(setup, "write_plan"))
    folder, models, frequency = Path(folder), calibrated_boards(design), design.frequency_hz
    planned = {name: planned_states(design.stages[name], model, states, seed) for name, model in models.items()}
    listed = (path for name, codes in planned.items() for path in _state_paths(folder, name, 0, len(codes)))
    for path in (folder / "plan.json", folder / "README.txt", *listed):
        refuse_existing(path, overwrite)
    identities, boards, paths = planned_for.identities(models), {}, []
    for name, codes in planned.items():
        boards[name] = {"identity": identities[name], "states": codes.tolist(), "bias": planned_for.bias(name)}
        paths += _write_states(design.stages[name], folder, name, codes, 0)
    band = " to ".join(f"{own:.12g}" for own in np.unique(band_frequencies(design)[[0, -1]]))
    write_text(folder / "README.txt", _INSTRUCTIONS.format(band=band, ports=next(iter(models.values())).topology.ports))
    plan = {"format": "milac-hw plan", "version": _FORMAT_VERSION, "frequency_hz": frequency, "boards": boards}
    write_text(folder / "plan.json", json.dumps(plan) + "\n")
    return paths


def fit_plan(setup: Setup | Design | Stage, folder: PathLike, *, fixture: OptionalNetwork = None) -> Calibration:
    """Fit the boards' models to the Touchstone files in a folder. The RF chains are not measured.

    Where a board proves to be electrically large, a plan is extended by the states that it needs. That raises
    CheckError, unless the fit so far is good enough to be accepted.

    A state is bad if it holds another state's data, if its own sweeps disagree, or if its error is 12 dB above the
    others' once it is left out. The fit is then refused, unless it passes even with that state. If a one-path analyzer
    measured a 2-port from one side only, S22 is assumed to equal S11.

    Args:
        setup: The boards' design, which the fit starts from.
        folder: One that `write_plan` wrote, or one whose states.csv lists each file with its biases.
        fixture: As for `calibrate`.
    """
    folder = Path(folder)
    if (folder / "plan.json").exists():
        return _fit_planned(_Planned(setup, as_designed(setup, "fit_plan")), folder, fixture)
    if (folder / STATES_FILE).exists():
        return _fit_own(_Planned(setup, as_designed(setup, "fit_plan")), folder, fixture)
    raise InputError(
        f"there is neither a plan.json nor a {STATES_FILE} in {folder}. Write a plan with --plan (write_plan in "
        f"Python), or list your own sweeps in {STATES_FILE}, under the titles file, V1, V2…"
    )


def _fit_own(planned_for: _Planned, folder: Path, fixture: OptionalNetwork) -> Calibration:
    design = planned_for.design
    models, frequency = calibrated_boards(design), design.frequency_hz
    if len(models) > 1:
        raise InputError(f'{STATES_FILE} describes one board, so set precoding.architecture = "single"')
    ((name, model),) = models.items()
    if is_fitted_by_design(model):
        raise InputError(f"a {model.cell} board cannot be fitted from {STATES_FILE}; write a plan with --plan")
    stage, identity = design.stages[name], planned_for.identities(models)[name]
    read = functools.partial(own_sweeps, folder, model, stage.bias_range_v)
    codes, files, sweeps = read(frequency)
    selection = Own(codes, model.curves.position, files)
    data = Measurements(sweeps, len(codes), Fixture(fixture, frequency, model.topology.ports), selection.fitted)
    fit = Fit(stage, name, identity, planned_for.bias(name), selection, data)
    return Calibration(frequency, iso_date(), {name: _accepted(design, fit, lambda own: read(own)[2], fixture)})


def _accepted(
    design: Design, fit: AnyFit, read: Callable[[float], Sweeps], fixture: OptionalNetwork
) -> BoardCalibration:
    """`read` gives the files' sweeps at any frequency."""
    frequencies, ports = band_frequencies(design), fit.data.s.shape[1]
    fixtures = [Fixture(fixture, own, ports) for own in frequencies]
    return accepted_across(fit, frequencies, lambda point: read(frequencies[point]), fixtures)


def _read_round(folder: Path, name: str, planned: int, count: int, ports: int, frequency_hz: float) -> Sweeps:
    """Those of the first `count` of the `planned` states."""
    sweeps = planned_sweeps(folder, name, planned, ports, frequency_hz)
    return completed(sweeps, [own.stem for own in _state_paths(folder, name, 0, count)], ports, folder)


def _fit_planned(planned_for: _Planned, folder: Path, fixture: OptionalNetwork) -> Calibration:
    design = planned_for.design
    path, models, frequency = folder / "plan.json", calibrated_boards(design), design.frequency_hz
    text, fits, readers, wanted = read_text(path), {}, {}, []
    with reading(path, "plan"):
        plan = json.loads(text)
        check_version(path, "plan", plan["version"], _FORMAT_VERSION)
        if plan["frequency_hz"] != frequency or plan["boards"].keys() != models.keys():
            raise InputError(f"it is for the boards {', '.join(plan['boards'])} at {plan['frequency_hz']:.12g} Hz")
        planned = {name: (str(board["identity"]), np.array(board["states"])) for name, board in plan["boards"].items()}
        for name, (_, states) in planned.items():
            for codes in states:
                models[name].encoding.check(codes)
    for name, (identity, states) in planned.items():
        model, board = models[name], plan["boards"][name]
        ends = [*board.get("rounds", ()), len(states)]
        check_bias("the plan", board.get("bias", {}), planned_for.bias(name))
        ports = model.topology.ports
        sweeps = planned_sweeps(folder, name, len(states), ports, frequency)
        # The fit takes the states up to the end of the last round that has been begun.
        count = next(end for end in ends if end > max((state for state, _ in sweeps), default=0))
        sweeps = completed(sweeps, [own.stem for own in _state_paths(folder, name, 0, count)], ports, folder)
        selection = Planned(states[:count])
        readers[name] = functools.partial(_read_round, folder, name, len(states), count, ports)
        known = design.stages[name], name, identity, planned_for.bias(name)
        fit = fits[name] = fit_of(*known, selection, sweeps, Fixture(fixture, frequency, ports))
        if isinstance(fit, Fit) and fit.wants_more:
            if count == len(states):
                states = np.concatenate([states, fit.more])
                for new in _state_paths(folder, name, count, len(states)):
                    if new.exists():
                        raise InputError(f"{fit.shortfall()}, but {new} is in the way; move an earlier plan's files")
                take_back(path)
                _write_states(design.stages[name], folder, name, states, count)
                board |= {"states": states.tolist(), "rounds": ends}
                write_text(path, json.dumps(plan) + "\n")
            files = f"{name}-{count + 1:02d}.csv to {name}-{len(states):02d}.csv"
            wanted.append(f"{fit.shortfall()}. The plan in {folder} is extended: measure {files}, and fit again")
    if wanted and not all(fit.is_accepted or not fit.wants_more for fit in fits.values() if isinstance(fit, Fit)):
        raise CheckError("\n".join(wanted))
    for message in wanted:
        logging.getLogger("milac_hw.calibration").warning("%s", message)
    return Calibration(
        frequency, iso_date(), {name: _accepted(design, fit, readers[name], fixture) for name, fit in fits.items()}
    )

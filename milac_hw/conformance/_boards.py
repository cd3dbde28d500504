"""Requirements on a board. Each check takes the board's name."""

import itertools

import numpy as np

from milac_hw._arrays import transpose
from milac_hw._errors import InputError, InstrumentError
from milac_hw.circuits._values import Configuration
from milac_hw.conformance._readings import Reading, apply, expect_close, eye_on, scattering
from milac_hw.conformance._trial import BreachError, LackError, Trial, expect, expect_refusal, need
from milac_hw.conformance.strategies import _configuration, configurations, slots
from milac_hw.devices._board import Board, replies_to

_MOST_PORTS_TO_CROSS = 64


def expect_state(board: Board, when: str, slot: int | None, configuration: Configuration) -> None:
    expect(f"the active slot {when}", slot, board.active_slot())
    wanted, found = map(board.info.encoding.as_array, (configuration, board.read_back()))
    expect(f"the shape of the read-back {when}", wanted.shape, found.shape)
    if len(wrong := np.argwhere(wanted != found)):
        cell = board.info.topology.name(wrong[0, 0]) if wanted.ndim == 1 else tuple((wrong[0] + 1).tolist())
        raise BreachError(f"cell {cell} reads back wrongly {when}", str(wanted[*wrong[0]]), str(found[*wrong[0]]))


def read_back(trial: Trial, name: str) -> None:
    board = trial.bench.boards[name]

    def check(slot: int, configuration: Configuration) -> None:
        apply(trial, name, configuration, slot)
        expect_state(board, "after a switch", slot, configuration)
        if (before := replies_to(board)) is not None and board.reads_back:
            board.read_back()
            if replies_to(board) == before:
                raise BreachError(
                    "read_back() asked the instrument nothing, so it cannot show what the cells get; query the "
                    "outputs, or set reads_back = False if the instrument cannot report them"
                )

    if not getattr(board, "reads_back", True):
        trial.untested = "its driver declares that the instrument cannot read back"
    elif trial.bench.hardware and replies_to(board) is None:
        trial.untested = "its driver has a connection of its own, whose traffic the tests cannot see"
    trial.for_all(check, slot=slots(board.info), configuration=configurations(board.info))


def atomic_switching(trial: Trial, name: str) -> None:
    board, eye = trial.bench.boards[name], eye_on(trial, name)
    other_slot = min(1, board.info.slots - 1)

    def check(first: Configuration, second: Configuration) -> None:
        apply(trial, name, first)
        before = eye and eye.look()
        for slot in {0, other_slot}:
            board.store(slot, second)
        expect_state(board, "after an upload", 0, first)
        if eye and before:
            expect_close("an upload changed the cells", before, eye.look(), eye.tolerance)
        board.store(0, first)
        board.store(other_slot, second)
        board.select(other_slot)
        expect_state(board, "after a switch", other_slot, second)
        if eye:
            eye.expect("the cells are not those of the selected slot", second)

    trial.for_all(check, first=configurations(board.info), second=configurations(board.info))


def settling(trial: Trial, name: str) -> None:
    info, eye = trial.bench.boards[name].info, need(eye_on(trial, name), f"way to measure board {name}")

    def check(first: Configuration, second: Configuration) -> None:
        apply(trial, name, first)
        eye.look()
        apply(trial, name, second)
        at_once = eye.look()
        expect_close(
            "a second measurement differs from the one straight after a switch", eye.look(), at_once, eye.tolerance
        )

    trial.for_all(check, first=configurations(info), second=configurations(info))


def refusals(trial: Trial, name: str) -> None:
    board = trial.bench.boards[name]
    info, good = board.info, _configuration(board.info, trial.seed)
    board.reset()
    expect_refusal("selecting an empty slot", lambda: board.select(0), InputError)
    apply(trial, name, good)
    wrong_size = np.zeros(len(info.topology.pairs) + 1, np.int64)
    by_driver = {
        "storing in slot -1": lambda: board.store(-1, good),
        "storing past the last slot": lambda: board.store(info.slots, good),
        "selecting past the last slot": lambda: board.select(info.slots),
        "storing a wrong number of cells": lambda: board.store(0, wrong_size),
    }
    for kind, actions in ((InputError, by_driver), (InstrumentError, board.bad_commands())):
        for what, action in actions.items():
            trial.examples += 1
            expect_refusal(what, action, kind)
            expect_state(board, f"after {what}", 0, good)
            board.select(0)
            expect_state(board, f"after {what} and a switch", 0, good)


def safe_state(trial: Trial, name: str) -> None:
    board, eye = trial.bench.boards[name], eye_on(trial, name)
    safe = board.info.safe_configuration()

    def check(configuration: Configuration) -> None:
        board.store(0, configuration)
        for step in (board.safe, board.reset):
            board.select(0)
            expect_state(board, "after a switch", 0, configuration)
            step()
            expect_state(board, f"after {step.__name__}()", None, safe)
            if eye:
                eye.expect(f"the cells are not in the safe state after {step.__name__}()", safe)
        expect_refusal("selecting a slot after reset()", lambda: board.select(0), InputError)

    trial.for_all(check, configuration=configurations(board.info))


def reconnection(trial: Trial, name: str) -> None:
    board = trial.bench.boards[name]
    apply(trial, name, configuration := _configuration(board.info, trial.seed))
    board.reconnect()
    trial.examples += 1
    expect_state(board, "after reconnecting", 0, configuration)


def model_agreement(trial: Trial, name: str) -> None:
    eye = need(eye_on(trial, name), f"way to measure board {name}")

    def check(configuration: Configuration) -> None:
        apply(trial, name, configuration)
        eye.expect("the board departs from its model by more than board.model_accuracy_db allows", configuration)

    trial.for_all(check, configuration=configurations(trial.bench.boards[name].info))


def port_order(trial: Trial, name: str) -> None:
    """Magnitudes alone are compared, so that it also serves a board that has no calibration yet."""
    info, model, measured, predicted = trial.bench.boards[name].info, trial.plan.models[name], [], []
    if info.topology.ports > _MOST_PORTS_TO_CROSS:
        raise LackError(
            f"board {name} has over {_MOST_PORTS_TO_CROSS} ports; agreement with the model covers their order"
        )
    for offset in range(8):
        apply(trial, name, configuration := _configuration(info, trial.seed + offset))
        measured.append(np.abs(scattering(trial, name).values))
        predicted.append(np.abs(model.scattering(configuration)))
        trial.examples += 1
    found, drawn = np.array(measured), np.array(predicted)
    for pair in map(list, itertools.combinations(range(info.topology.ports), 2)):
        order = np.arange(info.topology.ports)
        order[pair] = pair[::-1]
        straight, crossed = (np.nansum((found - s)[:, pair] ** 2) for s in (drawn, drawn[:, order][:, :, order]))
        if crossed < straight / 4 - trial.tolerance**2:
            raise BreachError(
                "two ports are crossed", f"ports {pair[0] + 1}, {pair[1] + 1}", f"ports {pair[1] + 1}, {pair[0] + 1}"
            )


def reciprocity(trial: Trial, name: str) -> None:
    if not (model := trial.plan.models[name]).reciprocal:
        raise LackError(f"{model.cell} cells need not be reciprocal")

    def check(configuration: Configuration) -> None:
        apply(trial, name, configuration)
        s = scattering(trial, name)
        if np.isnan(s.values + s.values.T)[0, 1]:
            raise LackError("a one-path analyzer sees one direction at a time")
        expect_close("S differs from its transpose", s, Reading(transpose(s.values)), trial.tolerance)

    trial.for_all(check, configuration=configurations(trial.bench.boards[name].info))


def passivity(trial: Trial, name: str) -> None:
    def check(configuration: Configuration) -> None:
        apply(trial, name, configuration)
        s = scattering(trial, name).values
        # Of a matrix with gaps, only each column's power is bounded.
        gain = np.sqrt(np.nansum(np.abs(s) ** 2, axis=0).max()) if np.isnan(s).any() else np.linalg.norm(s, 2)
        if gain > 1 + trial.tolerance:
            uncorrected = name in trial.bench.switches and trial.plan.calibration is None
            hint = (
                "; a switch with unequal paths has the same effect, so pass a calibration that corrects it"
                if uncorrected
                else ""
            )
            raise BreachError(f"the board shows gain{hint}", "‖S‖₂ ≤ 1", float(gain))

    trial.for_all(check, configuration=configurations(trial.bench.boards[name].info))

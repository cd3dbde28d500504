"""Calibrating a board whose model has the form of its design: a netlist, or the switched crossbar.

The states that it takes do not grow with its parts, since each state shows all of them.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, power
from milac_hw._errors import CheckError
from milac_hw.boards._calibration import BoardCalibration, Fault
from milac_hw.boards._netlist import NetlistModel
from milac_hw.boards._stage import Stage
from milac_hw.boards._switched import CrossbarModel
from milac_hw.boards._switched_form import PHASES, fit_form, in_step
from milac_hw.calibration._checks import check_data, evident_fault
from milac_hw.calibration._measurements import Fixture, Measurements, corrected
from milac_hw.calibration._netlists import fit_netlist
from milac_hw.calibration._regression import accuracy_db
from milac_hw.calibration._selections import Selection
from milac_hw.circuits._sweeps import Sweeps
from milac_hw.circuits._ways import Ways

Drawn: TypeAlias = NetlistModel | CrossbarModel
# A switch is suspect if it shows less than this share of its effect, and stuck if holding it takes this share off
# the misfit of its antenna.
_RESPONSE, _STUCK_GAIN, _MOST_STUCK = 0.75, 0.1, 32


def _stuck_switch(model: CrossbarModel, states: Array, measured: Array) -> Array | None:
    """`held`, with one more switch. A stuck one leaves the opposite of its own phase in the misfit at its crossing."""
    inputs, weights = model.topology.inputs, model.rounding.weights

    def missed(own: CrossbarModel) -> Array:
        return np.asarray(measured[:, inputs:, :inputs] - [own.form.matched(own.weights(state))[1] for state in states])

    before = missed(model)
    direct = (
        -1j * np.outer(model.form.gains[inputs:], model.form.gains[:inputs]) / (math.sqrt(2) * (model.form.loading + 1))
    )
    effects = PHASES[states].reshape(*before.shape, -1) * weights * direct[..., None]
    lost = -((effects.conj() * before[..., None]).real.sum(axis=0) / power(effects).sum(axis=0)).ravel() * (
        model.held < 0
    )
    found = []
    for switch in np.argsort(-lost)[: min(np.count_nonzero(lost > 1 - _RESPONSE), 4)].tolist():
        antenna = switch // (inputs * len(weights))
        for code in range(4):
            held = np.where(np.arange(len(lost)) == switch, code, model.held)
            gain = energy(before[:, antenna]) - energy(missed(attrs.evolve(model, held=held))[:, antenna])
            found += [(gain, held)] * (gain > _STUCK_GAIN * energy(before[:, antenna]))
    return max(found, key=lambda own: own[0], default=(0, None))[1]


@functools.singledispatch
def fitted(drawn: Any, states: Array, frequencies_hz: Array, measured: Array) -> Drawn:
    """The model that starts from the `drawn` one, for S, (frequencies, states, N, N)."""
    model, at_carrier = cast(CrossbarModel, drawn), measured[len(measured) // 2]
    model = attrs.evolve(model, forms=[fit_form(model.weights(states), at_carrier, model.form.loading)])
    for _ in range(_MOST_STUCK):
        if (held := _stuck_switch(model, states, at_carrier)) is None:
            break
        model = attrs.evolve(model, held=held)
    forms = in_step([fit_form(model.weights(states), own, model.form.loading) for own in measured])
    return attrs.evolve(model, frequencies_hz=frequencies_hz, forms=forms, is_measured=True)


fitted.register(NetlistModel, fit_netlist)


def judged_across(known: BoardCalibration, states: Array, measured: Sequence[Array]) -> BoardCalibration:
    """`measured` holds S (states, N, N) for each of its frequencies."""
    model, middle = known.model, len(measured) // 2
    offsets_hz = np.subtract(known.band_hz or [model.frequency_hz], model.frequency_hz)
    predicted = [np.array([model.scattering_at(own, hz) for own in states]) for hz in offsets_hz]
    accuracies_db = tuple(accuracy_db(own, s) for own, s in zip(predicted, measured, strict=True))
    residuals = np.sqrt(power(predicted[middle] - measured[middle]).mean(axis=0))
    return attrs.evolve(
        known, accuracy_db=accuracies_db[middle], residuals=residuals, band_accuracy_db=accuracies_db * bool(middle)
    )


def following(known: BoardCalibration, drawn: Drawn, states: Array, measured: Sequence[Array]) -> BoardCalibration:
    """Fitted again on every second of its frequencies."""
    frequencies_hz = np.array(known.band_hz[::2] or [drawn.frequency_hz])
    model = fitted(drawn, states, frequencies_hz, np.array(measured[::2]))
    stuck = tuple(Fault("stuck", ((own + 1, own + 1),)) for own in np.flatnonzero(model.held >= 0).tolist())
    return attrs.evolve(known, model=model, faults=stuck)


class DesignFit:
    """As `Fit`. It never wants more states, and only states whose own sweeps disagree are `bad`."""

    def __init__(
        self, stage: Stage, name: str, identity: str, bias: Mapping[str, Any], selection: Selection, data: Measurements
    ) -> None:
        self.stage, self._name, self._selection, self.data, self.bad = stage, name, selection, data, data.inconsistent
        repeated = data.s[0] - data.s[selection.repeat or 0]
        noise = float(np.median(power(repeated))) / 2
        check_data(name, stage.model, selection.codes, np.delete(data.s, self.bad, axis=0), noise, data.cable_doubt)
        self._blank = BoardCalibration(
            identity, stage.model, len(data.s), 0, np.zeros(0), (), math.sqrt(noise), bias, data.ways
        )

    def disagreement(self) -> str:
        return f"these measurements disagree with the others: {self._selection.names(self.bad)}"

    def accepted_across(
        self, frequencies_hz: Array, sweeps: Callable[[int], Sweeps], fixtures: Sequence[Fixture]
    ) -> BoardCalibration:
        data, selection, board, middle = self.data, self._selection, self._blank, len(frequencies_hz) // 2
        codes, (used, unseen) = (
            selection.codes,
            (np.setdiff1d(own, self.bad) for own in (selection.fitted, selection.unseen)),
        )
        measured = [data.s]
        if middle:
            ways = [data.ways_like(sweeps(point), data.ways) for point in range(0, len(frequencies_hz), 2)]
            board = attrs.evolve(
                board,
                band_hz=tuple(frequencies_hz.tolist()),
                band_ways=tuple(cast(list[Ways], ways)) if data.ways else (),
            )
            measured = [
                corrected(sweeps(point), len(codes), fixtures[point], board.ways_at(hz))
                for point, hz in enumerate(board.band_hz)
            ]
        board = following(board, cast(Drawn, self.stage.model), codes[used], [own[used] for own in measured])
        board, needed_db = (
            judged_across(board, codes[unseen], [own[unseen] for own in measured]),
            self.stage.model_accuracy_db,
        )
        if (reached_db := min((board.accuracy_db, *board.band_accuracy_db))) < needed_db:
            s = data.s if self.stage.model.reciprocal else data.s + data.s.swapaxes(1, 2)
            cause = evident_fault(s, selection.repeat, needed_db)
            raise CheckError(
                f"the fit of board {self._name} has an accuracy of {reached_db:.1f} dB on unused states, and "
                f"board.model_accuracy_db is {needed_db:g}. Likely cause: "
                + (cause or "a part is open or missing, or the board has parts or couplings that its design lacks")
                + data.cable_doubt
            )
        return board

"""A board's model across a band, from the same sweeps that gave its model at the carrier.

A cell's admittance at another frequency is nearly a bilinear function of the one at the carrier, and the network
absorbs that. So the cells keep their curves, and only what joins them is fitted again.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import CheckError
from milac_hw._progress import working_on
from milac_hw.boards._calibration import BoardCalibration
from milac_hw.boards._cells import CellBoard, MeasuredBand
from milac_hw.boards._coded import CodedBoard
from milac_hw.boards._network import NetworkBoard
from milac_hw.boards._parts_list import parts_of
from milac_hw.boards._stage import Stage
from milac_hw.calibration._by_design import DesignFit
from milac_hw.calibration._judge import Fit
from milac_hw.calibration._lumped import update_lumped
from milac_hw.calibration._measurements import Fixture, Measurements, corrected
from milac_hw.calibration._network import refit_network
from milac_hw.calibration._regression import accuracy_db
from milac_hw.calibration._selections import Selection
from milac_hw.calibration._states import is_fitted_by_design
from milac_hw.circuits._sweeps import Sweeps
from milac_hw.circuits._ways import Ways
from milac_hw.control._design import Design

# The fitted frequencies are at most this share of the carrier apart, up to so many on each side.
_STEP, _MOST_STEPS = 0.0125, 8
_SPIKE = 10.0
AnyFit: TypeAlias = Fit | DesignFit


def band_frequencies(design: Design, *, whole_hertz: bool = False) -> Array:
    """The points of each sweep, with the carrier in the middle. Every second one is fitted, and the others judge."""
    steps = 2 * min(math.ceil(design.band.relative_width(design.frequency_hz) / 2 / _STEP - 1e-9), _MOST_STEPS)
    half_hz = design.symbol_rate_hz / 2 if steps else 0.0
    if whole_hertz and steps:
        half_hz = steps * math.ceil(half_hz / steps)
    return np.asarray(design.frequency_hz + half_hz * np.arange(-steps, steps + 1) / max(steps, 1))


def states_with_a_spike(sweeps: Sweeps) -> Array:
    """The states that have a sweep far less smooth across frequency than the others."""
    roughness = {key: np.linalg.norm(np.diff(s, 4, axis=0)) for key, s in sweeps.items() if s.ndim == 3}
    limit = _SPIKE * np.median([*roughness.values()] or 0)
    return np.unique([state for (state, _), own in roughness.items() if own > limit]).astype(int)


def at_point(sweeps: Sweeps, point: int) -> Sweeps:
    """Sweeps of several frequencies have a first axis for them."""
    return {key: s[point] if s.ndim == 3 else s for key, s in sweeps.items()}


@functools.singledispatch
def _refitted(start: CellBoard, states: Array, s: Array, noise: float, *, free_thru: bool) -> tuple[CellBoard, complex]:
    """The model at a frequency near that of `start`, and the factor that the measured transmissions lack."""
    return update_lumped(cast(CodedBoard, start), states, s, order=2), 1


_refitted.register(NetworkBoard, refit_network)


def with_band(board: BoardCalibration, models: Sequence[CellBoard], ways: Sequence[Ways | None]) -> BoardCalibration:
    """From the models and the switch's terms at every second of its frequencies."""
    model = attrs.evolve(models[len(models) // 2], band=MeasuredBand(tuple(models)))
    return attrs.evolve(board, model=model, band_ways=tuple(own for own in ways if own is not None))


def band_accuracies_db(board: BoardCalibration, states: Array, measured: Sequence[Array]) -> tuple[float, ...]:
    """`measured` holds S (states, N, N) for each of its frequencies."""
    band = cast(MeasuredBand, cast(CellBoard, board.model).band)
    return tuple(
        accuracy_db(band.near(own).scattering(states), s) for own, s in zip(board.band_hz, measured, strict=True)
    )


def fit_of(
    stage: Stage,
    name: str,
    identity: str,
    bias: Mapping[str, Any],
    selection: Selection,
    sweeps: Sweeps,
    fixture: Fixture,
) -> AnyFit:
    data = Measurements(sweeps, len(selection.codes), fixture, selection.fitted, reciprocal=stage.model.reciprocal)
    return (DesignFit if is_fitted_by_design(stage.model) else Fit)(stage, name, identity, bias, selection, data)


def accepted_across(
    fit: AnyFit, frequencies_hz: Array, sweeps: Callable[[int], Sweeps], fixtures: Sequence[Fixture]
) -> BoardCalibration:
    """`fit.accepted()`, and what the `sweeps` at each of the other frequencies add to it."""
    across = fit.accepted_across if isinstance(fit, DesignFit) else functools.partial(_across, fit)
    return attrs.evolve(across(frequencies_hz, sweeps, fixtures), parts=parts_of(fit.stage))


def _across(
    fit: Fit, frequencies_hz: Array, sweeps: Callable[[int], Sweeps], fixtures: Sequence[Fixture]
) -> BoardCalibration:
    board, middle = fit.accepted(), len(frequencies_hz) // 2
    if not middle:
        return board
    data, (codes, fitted, unseen), sweeps = fit.data, fit.sound_states, functools.cache(sweeps)
    found = {middle: (cast(CellBoard, board.model), board.ways)}
    for side in (-2, 2):
        for point in range(middle + side, middle + side // 2 * (middle + 1), side):
            working_on(f"fitting the board at {frequencies_hz[point] / 1e6:g} MHz")
            model, nearer = found[point - side]
            ways = data.ways_like(sweeps(point), nearer)
            for free_thru in (True, False) if data.thru_is_unknown else (False,):
                s = corrected(sweeps(point), len(codes), fixtures[point], ways)
                model, thru = _refitted(model, codes[fitted], s[fitted], board.noise**2, free_thru=free_thru)
                ways = data.ways_like(sweeps(point), ways.with_thru(thru)) if ways and free_thru else ways
            found[point] = attrs.evolve(model, frequency_hz=float(frequencies_hz[point])), ways
    models, all_ways = zip(*(found[point] for point in sorted(found)), strict=True)
    board = with_band(attrs.evolve(board, band_hz=tuple(frequencies_hz.tolist())), models, all_ways)
    measured = [
        corrected(sweeps(point), len(codes), fixtures[point], board.ways_at(own))[unseen]
        for point, own in enumerate(board.band_hz)
    ]
    # As at the carrier, no model counts as better than the switch's connections agree.
    accuracies_db = np.minimum(band_accuracies_db(board, codes[unseen], measured), fit.ceiling_db)
    if not accuracies_db.min() >= fit.needed_db:
        raise CheckError(
            f"the fit of board {fit.name} reaches {board.accuracy_db:.1f} dB at the carrier, but only "
            f"{accuracies_db.min():.1f} dB at {frequencies_hz[accuracies_db.argmin()] / 1e6:g} MHz, and "
            f"board.model_accuracy_db is {fit.needed_db:g}. Check that the analyzer is corrected across the band and "
            "up to the board's connectors, or lower design.symbol_rate_hz"
        )
    return attrs.evolve(board, band_accuracy_db=tuple(accuracies_db.tolist()))

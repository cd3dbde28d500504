"""What the boards of real cells share, whatever joins those cells."""

import abc
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, orthonormal_span, present
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed, cell_columns
from milac_hw.boards._specimen import Flaws, Specimen
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._circuit import Circuit, Solution
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._distortion import third_order
from milac_hw.circuits._multiport import Multiport
from milac_hw.circuits._network import Y0, Load, delay_lines
from milac_hw.files._archive import prefixed
from milac_hw.files._netlist import behind_port_lines
from milac_hw.radio._interpolation import spline_weights
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._matching import match_codes
from milac_hw.tuning._search import AimedTuner
from milac_hw.tuning._synthesis import Synthesis, Tuning

_GOOD_LOADING = 0.25
_FREQUENCIES_KEPT = 40


def _remember(kept: dict[float, Any], frequency_hz: float, found: object) -> None:
    if len(kept) == _FREQUENCIES_KEPT:
        del kept[next(iter(kept))]
    kept[frequency_hz] = found


@attrs.frozen(eq=False, slots=False)
class CellBoard(BoardKind):
    """Cell c follows `curves`, and obeys code number `wiring[c]`. Several cells may share a code.

    `law` is the cells' circuit. A calibration does not know it, but may have a `drawing` that does.
    `network` is what joins the cells, on an electrically large board. `lines_deg` are the port lines as designed.
    `band` holds what a calibration found at other frequencies.
    """

    curves: CellCurves
    law: CellLaw | None = None
    wiring: Array | None = None
    biased: bool = True
    drawing: "CellBoard | None" = attrs.field(default=None, kw_only=True)
    lines_deg: Array | None = attrs.field(default=None, kw_only=True)
    band: "MeasuredBand | None" = attrs.field(default=None, kw_only=True)
    network: Multiport | None = attrs.field(default=None, init=False)

    @abc.abstractmethod
    def circuit(self, load: Load | None = None, *, rough: bool = False, frequency_hz: float | None = None) -> Circuit:
        """The board around its cells, ready to be solved for any admittances.

        Args:
            load: What follows the outputs. With one, the solution takes the inputs to the antennas. Without, it is S.
            rough: Whether single precision will do.
            frequency_hz: The carrier if None. Another must be one that the board `is_known_at`.
        """

    @abc.abstractmethod
    def is_known_at(self, frequency_hz: float) -> bool:
        """Whether the model knows what joins the cells at this frequency."""

    def _known(self, frequency_hz: float | None) -> float:
        if frequency_hz is not None and not self.is_known_at(frequency_hz):
            raise InputError(
                f"this model of the board does not cover {frequency_hz:g} Hz; use a file or a calibration that "
                "includes that frequency"
            )
        return frequency_hz or self.frequency_hz

    @functools.cached_property
    def _at_carrier(self) -> Circuit:
        return self.circuit()

    def scattering(self, configuration: Array) -> Array:
        admittances = self.cell_admittances(np.asarray(configuration))
        s = np.array([self._at_carrier.solve(own).s for own in admittances.reshape(-1, admittances.shape[-1])])
        return s.reshape(*admittances.shape[:-1], self.topology.ports, self.topology.ports)

    def cell_ports(self, admittances: Array, frequency_hz: float) -> Solution | None:
        """The board solved around cells of these admittances, or None at a frequency that the model does not know."""
        if frequency_hz == self.frequency_hz:
            return self._at_carrier.solve(admittances)
        if frequency_hz not in self._circuits and self.is_known_at(frequency_hz):
            _remember(self._circuits, frequency_hz, self.circuit(frequency_hz=frequency_hz))
        return self._circuits[frequency_hz].solve(admittances) if frequency_hz in self._circuits else None

    @functools.cached_property
    def _circuits(self) -> dict[float, Circuit]:
        return {}

    @abc.abstractmethod
    def blended(self, boards: Sequence[Self], weights: Array) -> Self:
        """This board with the weighted sums of what a calibration fitted for the `boards`."""

    def circuit_and_curves(self, load: Load, offset_hz: float, *, rough: bool) -> tuple[Circuit, CellCurves]:
        """Those at a distance from the carrier. Past a calibrated band they are its edge's, and else the carrier's."""
        frequency_hz, load = self.frequency_hz + offset_hz, load.at(offset_hz)
        if offset_hz and self.band is not None:
            return self.band.near(frequency_hz).circuit_and_curves(load, 0.0, rough=rough)
        if (
            not offset_hz
            or self.law is None
            or not (self.law.known_at(frequency_hz) and self.is_known_at(frequency_hz))
        ):
            return self.circuit(load, rough=rough), self.curves
        shared = self.law.admittance(np.arange(self.law.max_code + 1), frequency_hz)
        return self.circuit(load, rough=rough, frequency_hz=frequency_hz), self.curves.retuned(shared)

    def scattering_at(self, configuration: Array, offset_hz: float) -> Array:
        if self.band is None:
            return super().scattering_at(configuration, offset_hz)
        return self.band.near(self.frequency_hz + offset_hz).scattering(configuration)

    def loaded_at(self, configuration: Array, load: Load, offset_hz: float) -> Load:
        if self.band is None or not offset_hz:
            return super().loaded_at(configuration, load, offset_hz)
        return self.band.near(self.frequency_hz + offset_hz).loaded(configuration, load.at(offset_hz))

    @functools.cached_property
    def solve_operations(self) -> int:
        return self._at_carrier.operations - self._at_carrier.gradient_operations

    def response(self, load: Load) -> Callable[[Array], tuple[Array, Callable[[], tuple[Array, Array]]]]:
        """From admittances to F, and to a function for (left, right), where ∂F/∂y[c] = −left[:, c]·right[:, c]ᵀ/Y0.

        It is kept for users' programs. Tuning uses `circuit`.
        """
        circuit = self.circuit(load)

        def respond(admittances: Array) -> tuple[Array, Callable[[], tuple[Array, Array]]]:
            solution = circuit.solve(admittances)
            return solution.s, lambda: (2 * solution.transfer, solution.excitation)

        return respond

    def _feeds(self, frequency_hz: float) -> Array | None:
        """The transmission of each port line that was drawn."""
        return None if self.lines_deg is None else delay_lines(self.lines_deg, frequency_hz / self.frequency_hz)

    def _behind_lines(self, elements: Iterable[str]) -> Iterable[str]:
        return elements if self.lines_deg is None else behind_port_lines(elements, self.lines_deg, self.frequency_hz)

    @property
    def lines_of_cells(self) -> Array:
        return np.arange(len(self.topology.pairs)) if self.wiring is None else self.wiring

    @property
    def encoding(self) -> Encoding:
        return Codes(self.topology, max_code=self.curves.max_code, lossless=not self.curves.shared.real.any())

    def cell_curves(self) -> CellCurves:
        return self.curves

    def _random_codes(self, count: int, rng: np.random.Generator) -> Array:
        return self.curves.nearest_codes(rng.uniform(-1, 1, (count, len(self.topology.pairs))))

    def by_cell(self, codes: Array) -> Array:
        return codes if self.wiring is None else codes[..., self.wiring]

    def cell_admittances(self, codes: Array) -> Array:
        return self.curves.at_codes(self.by_cell(codes))

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        codes, operations = match_codes(self, target, tuning)
        result = self.assess(codes, target, tuning)
        return attrs.evolve(result, operations=result.operations + operations)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        return AimedTuner(self, tuning, usual)

    def saturated(self, configuration: Array) -> Array:
        codes = self.by_cell(configuration)
        at_an_end = ((codes == 0) | (codes == self.curves.max_code)) & self.curves.responsive
        return np.unique(np.sort(self.lines_of_cells)[at_an_end])

    def remedies(self, result: Synthesis) -> list[str]:
        # Each cell's conductance loads its two ports, and so does a susceptance that no code can cancel.
        cells_at_a_port = 2 * len(self.curves.responsive) / self.topology.ports
        loading = cells_at_a_port * self.curves.shared.real.mean() / Y0
        smaller = 2 ** round(math.log2(max(loading / _GOOD_LOADING, 1)))
        # The cells' conductance always sends a beam of equal phases, so a span that is far from that is hard.
        degrees, span = (self.drawing or self).lines_deg, orthonormal_span(result.realised @ result.digital)
        equal = np.ones(len(span)) if degrees is None else delay_lines(degrees[-len(span) :])
        far = (
            self.topology.kind == "full"
            and len(span) == self.topology.outputs
            and energy(equal.conj() @ span) < 0.2 * len(span)
        )
        applies = {
            'board.port_lines = "chirp", for beams far from broadside': far and degrees is None,
            "other board.port_lines, since the present ones make these beams the hardest to form": far
            and degrees is not None,
            f"cells with 1/{smaller} of the admittance, since {cells_at_a_port:.0f} cells load each port": smaller > 1,
            f"a wider tuning range (cells at a limit: {len(result.saturated)})": len(result.saturated),
            "more bits": self.curves.max_code < 255,
            "cells of higher Q": self.curves.shared.real.any(),
            "repairing the stuck and dead cells": not self.curves.responsive.all(),
        }
        return [remedy for remedy, needed in applies.items() if needed] + super().remedies(result)

    def volts(self, codes: Array, bias_v: tuple[float, float]) -> Array | None:
        return np.interp(codes, (0, self.curves.max_code), bias_v) if self.biased else None

    def with_drawing(self, drawn: BoardKind) -> Self:
        return attrs.evolve(self, drawing=drawn) if isinstance(drawn, CellBoard) else self

    def off_carrier(self, configuration: Array, frequency_hz: float) -> Array | None:
        if self.band is not None:
            return self.band.near(frequency_hz).scattering(configuration) if self.band.covers(frequency_hz) else None
        if self.law is None or not self.law.known_at(frequency_hz):
            return None
        solution = self.cell_ports(self.law.admittance(self.by_cell(configuration), frequency_hz), frequency_hz)
        return None if solution is None else solution.s

    def distortion(self, configuration: Array) -> Callable[[Array], Array] | None:
        drawing, codes, frequency = self.drawing or self, self.by_cell(configuration), self.frequency_hz
        if drawing.law is None or (curvature := drawing.law.curvature(codes)) is None:
            return None
        carrier, harmonic = self._at_carrier.solve(self.cell_admittances(configuration)), None
        if len(drawing.curves.responsive) == len(codes):
            harmonic = drawing.cell_ports(drawing.law.admittance(codes, 2 * frequency), 2 * frequency)
        working = tuple(part * self.curves.responsive for part in curvature)
        return functools.partial(third_order, carrier, harmonic, drawing.law.branches(codes)[0], working, frequency)

    def cell_table(self, configuration: Array) -> dict[str, Array]:
        """Of several cells on one line, the first stands for all."""
        first = np.searchsorted(np.sort(self.lines_of_cells), np.arange(len(configuration)))
        return cell_columns(self.topology.pairs, self.cell_admittances(configuration)[first]) | {"code": configuration}

    def pack(self) -> Packed:
        description, arrays = super().pack()
        if self.band is not None:
            packed = [board.pack() for board in self.band.boards]
            description["band"] = [own for own, _ in packed]
            for number, (_, own_arrays) in enumerate(packed):
                arrays |= prefixed(f"band/{number}", own_arrays)
        return description | {"biased": self.biased}, arrays | attrs.asdict(self.curves) | present(wiring=self.wiring)


@attrs.frozen(eq=False)
class MeasuredBand:
    """A board as a calibration found it at each of some ascending frequencies. A spline joins those models."""

    boards: tuple[CellBoard, ...]
    _between: dict[float, CellBoard] = attrs.field(factory=dict, init=False)

    @property
    def frequencies_hz(self) -> Array:
        return np.array([board.frequency_hz for board in self.boards])

    def covers(self, frequency_hz: float) -> bool:
        return self.boards[0].frequency_hz - 0.5 <= frequency_hz <= self.boards[-1].frequency_hz + 0.5

    def near(self, frequency_hz: float) -> CellBoard:
        """The board whose carrier is this frequency, or else the nearer edge of the band."""
        if frequency_hz not in self._between:
            weights = spline_weights(self.frequencies_hz, frequency_hz)
            board = attrs.evolve(self.boards[0].blended(self.boards, weights), frequency_hz=frequency_hz)
            _remember(self._between, frequency_hz, board)
        return self._between[frequency_hz]

    def specimen(self, flaws: Flaws) -> Specimen:
        return _BandSpecimen(self, flaws)


class _BandSpecimen(Specimen):
    """The twin of a calibrated board is that of its model at each frequency."""

    def __init__(self, band: MeasuredBand, flaws: Flaws) -> None:
        super().__init__(band.boards[len(band.boards) // 2], flaws)
        self._at = functools.lru_cache(_FREQUENCIES_KEPT)(lambda frequency_hz: band.near(frequency_hz).build(flaws))
        self._at(self.frequency_hz)

    def _bare(self, configuration: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        return self._at(frequency_hz)._bare(configuration, previous, frequency_hz, block)

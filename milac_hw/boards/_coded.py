"""A lumped board, whose cells follow curves against their codes."""

from collections.abc import Iterable, Sequence
from typing import Self

import attrs
import numpy as np

from milac_hw._arrays import Array, weighted_sum
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._lumped import LumpedBoard, LumpedSpecimen
from milac_hw.boards._specimen import Flaws, Specimen
from milac_hw.boards._true_cells import TrueCells
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._circuit import Circuit
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._network import Load, behind_lines, delay_lines, y_from_s
from milac_hw.circuits._nodal import NodalCircuit
from milac_hw.circuits._topology import Topology
from milac_hw.files._netlist import passive_parts


@attrs.frozen(eq=False, slots=False)
class CodedBoard(CellBoard, LumpedBoard):
    @classmethod
    def drawn(cls, topology: Topology, cell: str, frequency_hz: float, law: CellLaw) -> Self:
        curves = CellCurves.of(law, frequency_hz, len(topology.pairs))
        return cls(topology, cell, frequency_hz, curves, law, biased=law.biased)

    def _cells_admittance(self, configuration: Array) -> Array:
        return self.topology.admittance(self.cell_admittances(configuration))

    def is_known_at(self, frequency_hz: float) -> bool:
        """What a calibration has measured holds at the carrier alone."""
        measured = self.stray is not None or (self.lines is not None and self.lines_deg is None)
        return frequency_hz == self.frequency_hz or not measured

    def circuit(self, load: Load | None = None, *, rough: bool = False, frequency_hz: float | None = None) -> Circuit:
        feeds = self._feeds(self._known(frequency_hz))
        return NodalCircuit(self.topology, self.stray, self.lines if feeds is None else feeds, load, rough=rough)

    def with_lines(self, degrees: Array) -> Self:
        return attrs.evolve(self, lines_deg=degrees, lines=delay_lines(degrees))

    def corrected(self, codes: Array, measured: Array) -> Self:
        """What the model misses here joins its stray part."""
        core = y_from_s(behind_lines(measured, None if self.lines is None else 1 / self.lines))
        return attrs.evolve(
            self, law=None, band=None, drawing=self.drawing or self, stray=core - self._cells_admittance(codes)
        )

    def build(self, flaws: Flaws) -> Specimen:
        return _CodedSpecimen(self, flaws) if self.band is None else self.band.specimen(flaws)

    def blended(self, boards: Sequence[Self], weights: Array) -> Self:
        curves = self.curves.blended([own.curves for own in boards], weights)
        stray, all_lines = weighted_sum(weights, [own.stray for own in boards]), np.array([own.lines for own in boards])
        # A long cable turns its phasor quickly, but its phase is a straight line.
        lines = (weights @ np.abs(all_lines)) * np.exp(1j * weights @ np.unwrap(np.angle(all_lines), axis=0))
        return attrs.evolve(self, curves=curves, stray=stray, lines=lines)

    def elements(self, configuration: Array) -> Iterable[str]:
        """A nominal board gives its own R, L and C. In a calibrated one's equivalent, a resistor may be negative."""
        if self.law is None:
            return super().elements(configuration)
        return self._behind_lines(
            passive_parts(self.topology.pairs, self.law.parts(configuration, self.frequency_hz), self.frequency_hz)
        )


class _CodedSpecimen(LumpedSpecimen):
    def __init__(self, model: CodedBoard, flaws: Flaws) -> None:
        super().__init__(model, flaws)
        self._topology, self._cells, self._lines_deg = model.topology, TrueCells(model, flaws), model.lines_deg

    def _lines_at(self, frequency_hz: float) -> Array | None:
        if self._lines_deg is None:
            return super()._lines_at(frequency_hz)
        return delay_lines(self._lines_deg, frequency_hz / self.frequency_hz)

    def _cells_admittance(self, configuration: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        return self._topology.admittance(self._cells.admittances(configuration, previous, frequency_hz, block))

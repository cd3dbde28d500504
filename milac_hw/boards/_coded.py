"""A board without a size, whose cells follow curves against their codes."""

from collections.abc import Callable, Iterable
from typing import Self

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.boards._cells import CellBoard, Response, TrueCells
from milac_hw.boards._lumped import LumpedBoard, LumpedSpecimen
from milac_hw.boards._nodal import nodal_circuit
from milac_hw.boards._specimen import Flaws, Specimen
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._multiport import CellPorts
from milac_hw.circuits._network import Y0, Load, behind_lines, delay_lines, p_from_y, y_from_s
from milac_hw.circuits._topology import Topology
from milac_hw.files._netlist import passive_parts
from milac_hw.tuning._descent import Circuit


@attrs.frozen(eq=False, slots=False)
class CodedBoard(CellBoard, LumpedBoard):
    @classmethod
    def drawn(cls, topology: Topology, cell: str, frequency_hz: float, law: CellLaw) -> Self:
        curves = CellCurves.of(law, frequency_hz, len(topology.pairs))
        return cls(topology, cell, frequency_hz, curves, law, biased=law.biased)

    def _cells_admittance(self, configuration: Array) -> Array:
        return self.topology.admittance(self.cell_admittances(configuration))

    def _lines_at(self, frequency_hz: float) -> Array | None:
        return self.lines if self.lines_deg is None else delay_lines(self.lines_deg, frequency_hz / self.frequency_hz)

    def _inverse(self, admittances: Array, frequency_hz: float) -> Array | None:
        measured = self.stray is not None or (self.lines is not None and self.lines_deg is None)
        if measured and frequency_hz != self.frequency_hz:
            return None
        y = self.topology.admittance(admittances)
        return np.linalg.inv(p_from_y(y if self.stray is None else y + self.stray))

    def _scattering_of(self, admittances: Array, frequency_hz: float) -> Array | None:
        inverse = self._inverse(admittances, frequency_hz)
        return (
            None if inverse is None else behind_lines(2 * inverse - np.eye(len(inverse)), self._lines_at(frequency_hz))
        )

    def cell_ports(self, admittances: Array, frequency_hz: float) -> CellPorts | None:
        if (inverse := self._inverse(admittances, frequency_hz)) is None:
            return None
        incidence, lines = self.topology.incidence, self._lines_at(frequency_hz)
        return CellPorts(
            behind_lines(2 * inverse - np.eye(len(inverse)), lines),
            (inverse if lines is None else lines[:, None] * inverse) @ incidence,
            lambda currents: incidence.T @ (inverse @ (incidence @ currents)),
        )

    def with_lines(self, degrees: Array) -> Self:
        return attrs.evolve(self, lines_deg=degrees, lines=delay_lines(degrees))

    def _loaded_parts(self, load: Load) -> tuple[Array, Array, Array]:
        """What the ports and the load add to Y/Y0, the currents that the inputs drive, and F from output volts."""
        topology, inputs = self.topology, self.topology.inputs
        lines = np.ones(topology.ports) if self.lines is None else self.lines
        seen = None if load.reflection is None else behind_lines(load.reflection, lines[inputs:])
        loading = Load(seen).admittance(topology.outputs)
        fixed = np.eye(topology.ports, dtype=complex)
        fixed[inputs:, inputs:] = loading
        fixed += 0 if self.stray is None else self.stray / Y0
        readout = load.forward(lines[inputs:, None] * (np.eye(topology.outputs) + loading))
        return fixed, np.eye(topology.ports, inputs) * lines[:inputs], readout

    def circuit(self, load: Load, *, rough: bool) -> Circuit:
        return nodal_circuit(self.topology, *self._loaded_parts(load), rough=rough)

    def response(self, load: Load) -> Callable[[Array], Response]:
        (fixed, drives, readout), inputs = self._loaded_parts(load), self.topology.inputs
        (first, second), incidence = self.topology.pairs.T, self.topology.incidence.toarray()

        def respond(admittances: Array) -> Response:
            cells = np.zeros_like(fixed)
            cells[first, second] = cells[second, first] = admittances / Y0
            p = fixed - cells
            p.flat[:: len(p) + 1] += cells.sum(axis=0) + cells.diagonal()
            inverse = np.linalg.inv(p)
            driven = inverse[:, :inputs] * drives.diagonal()
            return readout @ driven[inputs:], lambda: ((readout @ inverse[inputs:]) @ incidence, driven.T @ incidence)

        return respond

    def corrected(self, codes: Array, measured: Array) -> Self:
        """What the model misses here joins its stray part."""
        core = y_from_s(behind_lines(measured, None if self.lines is None else 1 / self.lines))
        return attrs.evolve(self, law=None, drawing=self.drawing or self, stray=core - self._cells_admittance(codes))

    def build(self, flaws: Flaws) -> Specimen:
        return _CodedSpecimen(self, flaws)

    def elements(self, configuration: Array) -> Iterable[str]:
        """A drawn board gives its own R, L and C. In a calibrated one's equivalent, a resistor may be negative."""
        if self.law is None:
            return super().elements(configuration)
        return self._behind_lines(
            passive_parts(self.topology.pairs, self.law.branches(configuration), self.frequency_hz)
        )


class _CodedSpecimen(LumpedSpecimen):
    def __init__(self, model: CodedBoard, flaws: Flaws) -> None:
        super().__init__(model, flaws)
        self._topology, self._cells = model.topology, TrueCells(model, flaws)

    def _cells_admittance(self, configuration: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        return self._topology.admittance(self._cells.admittances(configuration, previous, frequency_hz, block))

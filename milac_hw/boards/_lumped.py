"""What the lumped boards share: every cell stands between two ports, or between a port and ground."""

import abc
from typing import Any, ClassVar

import attrs
import numpy as np

from milac_hw._arrays import Array, present
from milac_hw.boards._kind import BoardKind, Packed
from milac_hw.boards._specimen import COPPER_FLAWS, DRIFT, SPREAD, STRAY, Flaws, Specimen
from milac_hw.circuits._blocks import Solved, solve_cells
from milac_hw.circuits._cells import equivalent_branches
from milac_hw.circuits._network import Y0, behind_lines, s_from_y, y_from_cells
from milac_hw.circuits._values import CellValues


def symmetric(draws: Array) -> Array:
    return np.triu(draws) + np.triu(draws, 1).T


@attrs.frozen(eq=False, slots=False)
class LumpedBoard(BoardKind):
    """S = lines·S_core·lines: the cells plus `stray` (N, N), behind each port's transmission `lines` (N,)."""

    stray: Array | None = attrs.field(default=None, kw_only=True)
    lines: Array | None = attrs.field(default=None, kw_only=True)

    @abc.abstractmethod
    def _cells_admittance(self, configuration: Any) -> Array: ...

    def admittance(self, configuration: Any) -> Array:
        """Y of the core, behind the port lines."""
        y = self._cells_admittance(configuration)
        return y if self.stray is None else y + self.stray

    def scattering(self, configuration: Any) -> Array:
        return behind_lines(s_from_y(self.admittance(configuration)), self.lines)

    def pack(self) -> Packed:
        description, arrays = super().pack()
        return description | {"kind": "lumped"}, arrays | present(stray=self.stray, lines=self.lines)


class LumpedSpecimen(Specimen):
    def __init__(self, model: LumpedBoard, flaws: Flaws) -> None:
        super().__init__(model, flaws)
        flaws.refuse(model.cell, *COPPER_FLAWS)
        self._strays, self._lines = [] if model.stray is None else [model.stray], model.lines
        if flaws.stray_coupling_db is not None:
            # A susceptance b between two matched ports couples 2b/Y0 from one to the other.
            sizes = np.abs(symmetric(flaws.rng(STRAY).standard_normal((model.topology.ports,) * 2)))
            self._strays.insert(0, y_from_cells(0.5j * Y0 * 10 ** (flaws.stray_coupling_db / 20) * sizes))

    @abc.abstractmethod
    def _cells_admittance(self, configuration: Any, previous: Any, frequency_hz: float, block: int) -> Array: ...

    def _bare(self, configuration: Any, previous: Any, frequency_hz: float, block: int) -> Array:
        y = self._cells_admittance(configuration, previous, frequency_hz, block)
        for stray in self._strays:
            y = y + stray.real + 1j * (frequency_hz / self.frequency_hz) * stray.imag
        return behind_lines(s_from_y(y), self._lines_at(frequency_hz))

    def _lines_at(self, frequency_hz: float) -> Array | None:
        """Lines that a calibration found are known at the carrier alone."""
        return self._lines


@attrs.frozen(eq=False)
class ValuedBoard(LumpedBoard):
    """Its cells take any value, so they have no law and no curves."""

    curves: ClassVar[None] = None
    law: ClassVar[None] = None
    wiring: ClassVar[None] = None

    def _cells_admittance(self, configuration: CellValues) -> Array:
        return configuration.admittance()

    def cell_admittances(self, codes: Array) -> Array:
        raise TypeError(f"a board of {self.cell} cells takes cell values, not codes")

    def build(self, flaws: Flaws) -> Specimen:
        return _ValuedSpecimen(self, flaws)


class _ValuedSpecimen(LumpedSpecimen):
    def __init__(self, model: ValuedBoard, flaws: Flaws) -> None:
        super().__init__(model, flaws)
        self._reciprocal = model.reciprocal
        self._as_drawn = not (self.varies or flaws.cell_spread or self._has_lines or self._strays)

    def _cells_admittance(
        self, configuration: CellValues, previous: CellValues, frequency_hz: float, block: int
    ) -> Array:
        values, flaws = configuration.matrix(), self._flaws
        if flaws.unsettled:
            values += flaws.unsettled * (previous.matrix() - values)
        if flaws.cell_spread or flaws.drift_per_block:
            spread, drift = (flaws.rng(kind).standard_normal(values.shape) for kind in (SPREAD, DRIFT))
            if self._reciprocal:
                spread, drift = symmetric(spread), symmetric(drift)
            values *= flaws.factor(spread, drift, block)
        if self._reciprocal and frequency_hz != self.frequency_hz:
            values = equivalent_branches(values, self.frequency_hz)[0].admittance(frequency_hz)
        return y_from_cells(values)

    def solve(self, configuration: Any, previous: Any, block: int, reflection: Array | None, reverse: bool) -> Solved:
        if self._as_drawn:
            return solve_cells(configuration, reflection, reverse=reverse)
        return super().solve(configuration, previous, block, reflection, reverse)

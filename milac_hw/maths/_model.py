"""A board without a size, described by its fields."""

import abc
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import shown
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stored import lumped_board
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._values import Configuration


@shown
@attrs.frozen(eq=False)
class BoardModel(abc.ABC):
    """Predicts a board's scattering matrix from the configuration that it is sent.

    `cell` is "ideal" or "lossless" for boards that take cell values. Boards that take codes
    have `curves`. S = lines·S_core·lines, where the core is the cells plus `stray` (N, N), and
    `lines` (N,) is each port's one-way transmission. Cell c obeys code number `wiring[c]`.
    It acts as the `BoardKind` that those fields stand for.
    """

    topology: Topology
    cell: str
    frequency_hz: float
    curves: CellCurves | None = None
    law: CellLaw | None = None
    stray: Array | None = None
    lines: Array | None = None
    wiring: Array | None = None

    @property
    def _kind(self) -> Any:
        common = self.topology, self.cell, self.frequency_hz
        return lumped_board(*common, self.curves, self.stray, self.lines, law=self.law, wiring=self.wiring)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._kind, name)

    def cell_admittances(self, codes: Array) -> Array:
        return np.asarray(self._kind.cell_admittances(codes))

    def admittance(self, configuration: Configuration) -> Array:
        """Y of the core, behind the port lines."""
        return np.asarray(self._kind.admittance(configuration))

    def scattering(self, configuration: Configuration) -> Array:
        """S at the board's connectors, (..., N, N)."""
        return np.asarray(self._kind.scattering(configuration))


abc.ABCMeta.register(BoardModel, BoardKind)  # type: ignore[type-abstract]

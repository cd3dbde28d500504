"""A lumped board, described by its fields."""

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
    """Predicts a lumped board's scattering matrix from the configuration that it is sent.

    S = diag(lines)·S_core·diag(lines), where the core's admittance is that of the cells plus `stray`. The model
    acts as the `BoardKind` that its fields stand for.

    Attributes:
        topology: The board's N ports and its cells.
        cell: The kind of cell. "ideal" and "lossless" boards take cell values, unless they have `curves`.
        frequency_hz: The carrier.
        curves: Each cell's admittance against its code, for boards that take codes.
        law: The nominal model of the cell, which also holds off the carrier.
        stray: Fixed admittances, (N, N), in siemens.
        lines: Each port's one-way transmission, (N,).
        wiring: Cell c obeys code number `wiring[c]`.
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
        """Each cell's admittance, in siemens, for `codes` of shape (..., cells)."""
        return np.asarray(self._kind.cell_admittances(codes))

    def admittance(self, configuration: Configuration) -> Array:
        """The core's admittance matrix for a `configuration`, (..., N, N), in siemens, without the port lines."""
        return np.asarray(self._kind.admittance(configuration))

    def scattering(self, configuration: Configuration) -> Array:
        """The scattering matrix S at the connectors for a `configuration`, (..., N, N)."""
        return np.asarray(self._kind.scattering(configuration))


abc.ABCMeta.register(BoardModel, BoardKind)  # type: ignore[type-abstract]

"""What is known of one board: from its drawing, or from a calibration."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from milac_hw.maths._arrays import Array
from milac_hw.maths._cells import CellLaw
from milac_hw.maths._network import Load, s_from_y, terminate
from milac_hw.maths._topology import Topology
from milac_hw.maths._values import CellValues

# What a board is sent: cell values, or one integer code per cell.
Configuration = CellValues | Array


@attrs.frozen(eq=False)
class CellCurves:
    """Each cell's admittance against code: a curve that all share, and a smooth departure.

    y[c](code) = responsive[c]·shared[code] + Σ_j departures[c, j]·T_j(position[code]), in siemens,
    with Chebyshev polynomials T_j. A cell that is not responsive is stuck or dead.
    """

    shared: Array
    departures: Array
    responsive: Array

    @classmethod
    def alike(cls, shared: Array, cells: int) -> "CellCurves":
        return cls(shared, np.zeros((cells, 1), complex), np.ones(cells, bool))

    @property
    def max_code(self) -> int:
        return len(self.shared) - 1

    @functools.cached_property
    def position(self) -> Array:
        """Each code's distance along the shared curve, from −1 to 1.

        Admittance is nearly linear in it, so fits and optimisers work there, not in codes.
        """
        steps = np.abs(np.diff(self.shared))
        length = np.concatenate([[0], np.cumsum(steps + 1e-9 * steps.mean())])
        position: Array = 2 * length / length[-1] - 1
        return position

    @functools.cached_property
    def _slopes(self) -> tuple[Array, Array]:
        return np.diff(self.shared) / np.diff(self.position), chebyshev.chebder(self.departures.T)

    def at_codes(self, codes: Array) -> Array:
        """Admittances (..., cells) at integer codes (..., cells)."""
        departure = chebyshev.chebval(self.position[codes], self.departures.T, tensor=False)
        return np.asarray(self.responsive * self.shared[codes] + departure)

    def at_positions(self, positions: Array) -> tuple[Array, Array]:
        """Admittances between the codes, and their derivatives by position."""
        below = np.minimum(np.searchsorted(self.position, positions, "right"), self.max_code) - 1
        shared_slopes, departure_slopes = self._slopes
        slopes = self.responsive * shared_slopes[below]
        values = self.responsive * self.shared[below] + slopes * (positions - self.position[below])
        return (
            values + chebyshev.chebval(positions, self.departures.T, tensor=False),
            slopes + chebyshev.chebval(positions, departure_slopes, tensor=False),
        )

    def nearest_codes(self, positions: Array) -> Array:
        return np.searchsorted((self.position[1:] + self.position[:-1]) / 2, positions)


@attrs.frozen(eq=False)
class BoardModel:
    """Predicts a board's scattering matrix from the configuration that it is sent.

    `cell` is "ideal" or "lossless" for boards that take cell values. Boards that take codes
    have `curves`. S = lines·S_core·lines, where the core is the cells plus `stray` (N, N), and
    `lines` (N,) is each port's one-way transmission. Cell c obeys code number `wiring[c]`.
    """

    topology: Topology
    cell: str
    frequency_hz: float
    curves: CellCurves | None = None
    law: CellLaw | None = None
    stray: Array | None = None
    lines: Array | None = None
    wiring: Array | None = None

    def cell_admittances(self, codes: Array) -> Array:
        if self.curves is None:
            raise TypeError(f"a board of {self.cell} cells takes cell values, not codes")
        return self.curves.at_codes(codes if self.wiring is None else codes[..., self.wiring])

    def admittance(self, configuration: Configuration) -> Array:
        """Y of the core, behind the port lines."""
        if isinstance(configuration, CellValues):
            y = configuration.admittance()
        else:
            y = self.topology.admittance(self.cell_admittances(configuration))
        return y if self.stray is None else y + self.stray

    def scattering(self, configuration: Configuration) -> Array:
        """S at the board's connectors, (..., N, N)."""
        return behind_lines(s_from_y(self.admittance(configuration)), self.lines)


def through_stages(stages: Sequence[tuple[BoardModel, Configuration]], load: Load) -> Load:
    """Boards in cascade, from the RF chains' side to the antennas' `load`, as the chains see them."""
    for model, configuration in reversed(stages):
        load = Load(*terminate(model.scattering(configuration), model.topology.inputs, load))
    return load


def behind_lines(s: Array, lines: Array | None) -> Array:
    return s if lines is None else s * np.outer(lines, lines)

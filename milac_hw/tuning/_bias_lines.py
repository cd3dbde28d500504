"""A board of real cells, as the optimiser sees it."""

from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._circuit import Circuit, Solution
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._network import Y0, Load
from milac_hw.circuits._topology import Topology
from milac_hw.tuning._aims import Match
from milac_hw.tuning._optimiser import Controls
from milac_hw.tuning._synthesis import Synthesis, Tuning

# The rms distance of the first start from the smallest admittance, where a cell's range is ±1.
_SCATTER = 0.1


@runtime_checkable
class Cells(Protocol):
    """All that tuning asks of a board of real cells. `CellBoard` explains each."""

    @property
    def topology(self) -> Topology: ...

    @property
    def frequency_hz(self) -> float: ...

    @property
    def curves(self) -> CellCurves: ...

    @property
    def lines_of_cells(self) -> Array: ...

    def circuit(self, load: Load, *, rough: bool) -> Circuit: ...

    def circuit_and_curves(self, load: Load, offset_hz: float, *, rough: bool) -> tuple[Circuit, CellCurves]: ...

    def cell_admittances(self, codes: Array) -> Array: ...

    def saturated(self, configuration: Array) -> Array: ...

    def remedies(self, result: Synthesis) -> list[str]: ...


class BiasLines(Controls):
    """A position is a place along the cells' curve, so that their admittance is nearly linear in it."""

    limit = 1.0

    def __init__(self, board: Cells, load: Load, *, rough: bool, offset_hz: float = 0.0) -> None:
        self._circuit, self._curves = board.circuit_and_curves(load, offset_hz, rough=rough)
        lines = board.lines_of_cells
        self._lines = None if np.array_equal(lines, np.arange(len(lines))) else lines
        self._last: tuple[Array, Solution, Array] | None = None
        self.movable = np.bincount(lines, board.curves.responsive) > 0
        self.operations = self._circuit.operations + 20 * len(lines)
        self.gradient_operations = self._circuit.gradient_operations + 14 * len(lines)

    def _solved(self, positions: Array) -> tuple[Solution, Array]:
        """Also each cell's slope. A Jacobian follows a cost at the same positions, so the last is kept."""
        if self._last is None or self._last[0] is not positions:
            by_cell = positions if self._lines is None else positions[self._lines]
            admittances, slopes = self._curves.sampled(by_cell)
            self._last = positions, self._circuit.solve(admittances), slopes
        return self._last[1:]

    def respond(self, positions: Array) -> tuple[Array, Callable[[Array], Array]]:
        solution, slopes = self._solved(positions)

        def pull_back(by_response: Array) -> Array:
            gradient: Array = (solution.pull_back(by_response) * slopes).real
            return gradient if self._lines is None else np.bincount(self._lines, gradient)

        return solution.s, pull_back

    def linearised(self, aim: Match, positions: Array) -> tuple[Array, Array]:
        """The objective's residual and its Jacobian by the positions, with real and imaginary parts stacked."""
        solution, slopes = self._solved(positions)
        residual, jacobian = aim.linearised(solution.s, solution.transfer, solution.excitation * (-2 * slopes / Y0))
        if self._lines is not None:
            jacobian = jacobian @ (self._lines[:, None] == np.arange(len(positions)))
        return np.concatenate([residual.real, residual.imag]), np.concatenate([jacobian.real, jacobian.imag])

    def scaled(self, gradient: Array) -> Array:
        return self._circuit.scaled(gradient)

    def rounded(self, positions: Array) -> Array:
        return np.asarray(self._curves.position[self._curves.nearest_codes(positions)])

    def positions(self, codes: Array) -> Array:
        return np.asarray(self._curves.position[codes])

    def codes(self, positions: Array) -> Array:
        return np.where(self.movable, self._curves.nearest_codes(positions), 0)

    def around_quiet(self, offsets: Array) -> Array:
        """Positions that are so far from that of the smallest admittance, where a board passes the most."""
        quiet = self._curves.position[np.abs(self._curves.shared).argmin()]
        return np.asarray(np.clip(quiet + offsets, -1, 1))

    def first_start(self) -> Array:
        return self.around_quiet(_SCATTER * np.random.default_rng(0).standard_normal(len(self.movable)))


class BandLines(BiasLines):
    """The same positions at several distances from the carrier. The transmission is (J, M, L)."""

    def __init__(self, board: Cells, load: Load, offsets_hz: Sequence[float]) -> None:
        super().__init__(board, load, rough=True)
        self._each = [BiasLines(board, load, rough=True, offset_hz=own) for own in offsets_hz]
        self.operations = sum(own.operations for own in self._each)
        self.gradient_operations = sum(own.gradient_operations for own in self._each)

    def respond(self, positions: Array) -> tuple[Array, Callable[[Array], Array]]:
        responses, pull_backs = zip(*(own.respond(positions) for own in self._each), strict=True)

        def pull_back(by_responses: Array) -> Array:
            return np.asarray(sum(own(by) for own, by in zip(pull_backs, by_responses, strict=True)))

        return np.array(responses), pull_back


def controls(board: Cells, tuning: Tuning) -> BiasLines:
    """In single precision, at the frequencies that the tuning follows."""
    load, offsets_hz = tuning.load, tuning.offsets_hz
    return BandLines(board, load, offsets_hz) if offsets_hz else BiasLines(board, load, rough=True)

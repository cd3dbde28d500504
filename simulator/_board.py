"""The twin's board: it is sent what hardware would be, and solves the circuit."""

import numpy as np

from milac_hw.devices._board import Board, BoardInfo, empty_slot
from milac_hw.maths._arrays import Array
from milac_hw.maths._model import Configuration
from milac_hw.maths._values import CellValues
from milac_hw.simulator._circuit import Solved, solve_cells, solve_scattering
from milac_hw.simulator._imperfections import TrueBoard


class _Stored:
    """A configuration, with the solutions found for it so far and the load that each was for."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self.solutions: dict[bool, tuple[Array | None, Solved]] = {}


def _snapshot(configuration: Configuration) -> Configuration:
    """Hardware keeps what it was sent, whatever the caller does to its arrays later."""
    if not isinstance(configuration, CellValues):
        return np.array(configuration, np.int64)
    blocks = {name: block.copy() if block.flags.writeable else block for name, block in configuration.arrays().items()}
    return CellValues(configuration.inputs, **blocks)


class TwinBoard(Board):
    def __init__(self, identity: str, info: BoardInfo, truth: TrueBoard) -> None:
        self._identity, self.info, self.truth = identity, info, truth
        self.block = 0
        self._slots: dict[int, _Stored] = {}
        self._active: int | None = None
        self._applied = self._previous = _Stored(info.safe_configuration())

    @property
    def identity(self) -> str:
        return self._identity

    def _store(self, slot: int, configuration: Configuration) -> None:
        self._slots[slot] = _Stored(_snapshot(configuration))

    def _select(self, slot: int) -> None:
        if slot not in self._slots:
            raise empty_slot(slot)
        self._previous, self._applied, self._active = self._applied, self._slots[slot], slot

    def active_slot(self) -> int | None:
        return self._active

    def read_back(self) -> Configuration:
        return _snapshot(self._applied.configuration)

    def safe(self) -> None:
        self._previous, self._applied, self._active = self._applied, _Stored(self.info.safe_configuration()), None

    def reset(self) -> None:
        self._slots.clear()
        self.safe()

    def scattering(self, frequency_hz: float | None = None) -> Array:
        frequency_hz = frequency_hz or self.truth.model.frequency_hz
        return self.truth.scattering(
            self._applied.configuration, self._previous.configuration, frequency_hz, self.block
        )

    def solve(self, reflection: Array | None, *, reverse: bool = False) -> Solved:
        """The applied configuration, ending in a load of the given reflection."""
        applied = self._applied
        known = applied.solutions.get(reverse)
        if known is not None and known[0] is reflection and not self.truth.varies:
            return known[1]
        if isinstance(applied.configuration, CellValues) and self.truth.as_drawn:
            solved = solve_cells(applied.configuration, reflection, reverse=reverse)
        else:
            solved = solve_scattering(self.scattering(), self.info.topology.inputs, reflection, reverse=reverse)
        applied.solutions[reverse] = reflection, solved
        return solved

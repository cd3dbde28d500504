"""The board capability: slots of configurations, and an atomic switch between them."""

import abc
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw.devices._capabilities import Instrument
from milac_hw.maths._model import BoardModel, Configuration
from milac_hw.maths._network import is_stable
from milac_hw.maths._topology import Topology
from milac_hw.maths._values import CellValues


@attrs.frozen(eq=False)
class BoardInfo:
    """What a board accepts. `max_code` is None where it takes cell values, up to `range_s`."""

    topology: Topology
    slots: int
    max_code: int | None = None
    range_s: float | None = None
    lossless: bool = False
    stable_only: bool = True

    @classmethod
    def of(cls, model: BoardModel, slots: int, range_s: float | None = None) -> "BoardInfo":
        max_code = None if model.curves is None else model.curves.max_code
        return cls(model.topology, slots, max_code, range_s, model.cell == "lossless")

    def safe_configuration(self) -> Configuration:
        """Every code at 0, which is the lowest bias, or every cell an open circuit."""
        if self.max_code is None:
            return CellValues(self.topology.inputs, np.zeros(self.topology.ports, complex))
        return np.zeros(len(self.topology.pairs), np.int64)

    def check_slot(self, slot: int) -> None:
        if not isinstance(slot, int | np.integer) or not 0 <= slot < self.slots:
            raise InputError(f"slot {slot} does not exist: the board has slots 0 to {self.slots - 1}")

    def check(self, configuration: Configuration) -> None:
        """Raise InputError unless the board may be sent this."""
        if isinstance(configuration, CellValues) != (self.max_code is None):
            raise InputError(f"this board takes {'cell values' if self.max_code is None else 'codes'}")
        if isinstance(configuration, CellValues):
            self._check_values(configuration)
            return
        cells = len(self.topology.pairs)
        if configuration.shape != (cells,) or configuration.dtype.kind not in "iu":
            raise InputError(f"the board takes {cells} integer codes, not {configuration.dtype} {configuration.shape}")
        outside = np.flatnonzero((configuration < 0) | (configuration > self.max_code))
        if len(outside):
            name, code = self.topology.name(outside[0]), configuration[outside[0]]
            raise InputError(f"code {code} of cell {name} is outside 0 to {self.max_code}")

    def _check_values(self, cells: CellValues) -> None:
        topology = self.topology
        if (cells.inputs, cells.outputs) != (topology.inputs, topology.outputs):
            raise InputError(f"the board has {topology.inputs} inputs and {topology.outputs} outputs")
        cells.check()
        if self.range_s is not None:
            largest = max(np.abs(block).max() for block in cells.arrays().values())
            if largest > self.range_s:
                raise InputError(
                    f"a cell needs {largest:.3g} S, over board.range_s = {self.range_s:g}; widen the range, "
                    "or give lossless cells board.bits so that synthesis keeps to it"
                )
        if self.lossless:
            matrix = cells.matrix()
            fitted = np.count_nonzero(matrix[topology.pairs[:, 0], topology.pairs[:, 1]])
            if matrix.real.any() or (matrix != matrix.T).any() or np.count_nonzero(np.triu(matrix)) != fitted:
                raise InputError("a lossless board takes reciprocal susceptances, and only in the cells that it has")
        elif self.stable_only and not is_stable(cells.admittance()):
            raise InputError("this configuration is unstable: the board would oscillate")


class Board(Instrument):
    """Stores configurations in slots, and applies one at a time.

    Storing never changes what is applied, even in the active slot. The public methods check
    their arguments before a back end's `_store` or `_select` is reached.
    """

    info: BoardInfo

    def store(self, slot: int, configuration: Configuration) -> None:
        self.info.check_slot(slot)
        if not isinstance(configuration, CellValues):
            configuration = np.array(configuration)
        self.info.check(configuration)
        self._store(int(slot), configuration)

    def select(self, slot: int) -> None:
        """Switch every cell at once, and return when they have settled. An empty slot is InputError."""
        self.info.check_slot(slot)
        self._select(int(slot))

    @abc.abstractmethod
    def _store(self, slot: int, configuration: Configuration) -> None: ...

    @abc.abstractmethod
    def _select(self, slot: int) -> None: ...

    @abc.abstractmethod
    def active_slot(self) -> int | None:
        """Ask the board which slot it applied last. None in the safe state, as after a power cut."""

    @abc.abstractmethod
    def read_back(self) -> Configuration:
        """Ask the board what it applies now."""

    @abc.abstractmethod
    def safe(self) -> None:
        """Apply `info.safe_configuration()`. The slots keep their contents."""

    @abc.abstractmethod
    def reset(self) -> None:
        """Go to the safe state, and empty every slot."""

    def bad_commands(self) -> Mapping[str, Callable[[], None]]:
        """For the conformance suite: harmless but wrong commands, by description, that firmware must refuse."""
        return {}


def empty_slot(slot: int) -> InputError:
    return InputError(f"slot {slot} is empty; store a configuration first")

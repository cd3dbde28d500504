"""Which pairs of ports a reciprocal board joins with a cell."""

import functools
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._limits import MAX_CELLS
from milac_hw.circuits._network import cells_from_y, y_from_cells


def stem_ports(inputs: int, outputs: int) -> Array:
    """The ports that link to every other: the inputs, and inputs − 1 of the outputs.

    Those outputs are spread over the aperture. Neighbouring antennas see nearly the same
    correlated channel, which would call for enormous susceptances.
    """
    count = min(inputs - 1, outputs)
    spread = np.floor((np.arange(count) + 0.5) * outputs / max(count, 1)).astype(int)
    return np.concatenate([np.arange(inputs), inputs + spread])


@attrs.frozen(eq=False)
class Topology:
    """A reciprocal board's ports, and the pairs of ports that a cell joins. Ports count from 0, inputs first.

    Args:
        kind: "full" joins every pair. "stem" joins the inputs and a few outputs to every port. "custom" has the listed
            cells. The cells of a "numbered" board stand between no two ports, and cell n is called (n, n).
        inputs: The number of ports that face the RF chains.
        outputs: The number of ports that face the antennas.
        listed: The pairs of ports of a "custom" or "numbered" board. (k, k) is a shunt.
    """

    kind: str
    inputs: int
    outputs: int
    listed: Sequence[tuple[int, int]] = ()

    @classmethod
    def numbered(cls, inputs: int, outputs: int, cells: int) -> "Topology":
        """A board with `inputs` and `outputs` ports, and a number of `cells` that are known only by their order."""
        return cls("numbered", inputs, outputs, [(cell, cell) for cell in range(cells)])

    @property
    def ports(self) -> int:
        """N = inputs + outputs."""
        return self.inputs + self.outputs

    @functools.cached_property
    def pairs(self) -> Array:
        """(cells, 2) ports with i ≤ k, in the order in which codes are sent. (k, k) is a shunt."""
        if self.kind == "numbered":
            return np.array(self.listed, int).reshape(-1, 2)
        if self.kind == "custom":
            return self._listed_pairs()
        self.check_size()
        hubs, joined = self._hubs(), np.eye(self.ports, dtype=bool)
        joined[hubs] = joined[:, hubs] = True
        return np.argwhere(np.triu(joined))

    def _hubs(self) -> Array:
        return np.arange(self.ports) if self.kind == "full" else stem_ports(self.inputs, self.outputs)

    def check_size(self) -> None:
        """Raise InputError if the board would have too many cells to model."""
        hubs = len(self._hubs())
        if (cells := len(self.listed) or hubs * (hubs + 1) // 2 + (self.ports - hubs) * (hubs + 1)) > MAX_CELLS:
            raise InputError(
                f"this board would have {cells} cells, over the limit of {MAX_CELLS}; use fewer antennas, or "
                'board.topology = "stem"'
            )

    def _listed_pairs(self) -> Array:
        pairs = np.sort(np.array(self.listed, int).reshape(-1, 2), axis=1)
        if not len(pairs) or pairs.min() < 0 or pairs.max() >= self.ports:
            raise InputError(f"board.cells must list pairs of ports from 1 to {self.ports}")
        unique, counts = np.unique(pairs, axis=0, return_counts=True)
        if counts.max() > 1:
            raise InputError(f"board.cells lists the cell {(unique[counts.argmax()] + 1).tolist()} twice")
        if not ((pairs[:, 0] < self.inputs) & (pairs[:, 1] >= self.inputs)).any():
            raise InputError(f"board.cells has no cell that joins an input (ports 1 to {self.inputs}) to an output")
        return pairs

    def name(self, cell: int) -> str:
        """The `cell` at this place in `pairs` as users write it, such as "(1, 5)", with ports counted from 1."""
        first, second = self.pairs[cell] + 1
        return f"({first}, {second})"

    def index(self, ports: Sequence[int]) -> int:
        """The place in `pairs` of the cell between two `ports`, which are counted from 1."""
        found = np.flatnonzero((self.pairs == sorted(port - 1 for port in ports)).all(axis=1))
        if not len(found):
            raise InputError(f"the board has no cell between ports {ports[0]} and {ports[1]}")
        return int(found[0])

    def admittance(self, values: Array) -> Array:
        """The admittance matrix Y, (..., N, N), from the cells' admittances `values`, (..., cells), in siemens."""
        first, second = self.pairs.T
        cells = np.zeros((*values.shape[:-1], self.ports, self.ports), complex)
        cells[..., first, second] = cells[..., second, first] = values
        return y_from_cells(cells)

    def values(self, y: Array) -> Array:
        """The cells' admittances, (..., cells), from a reciprocal admittance matrix `y`, (..., N, N), in siemens."""
        return cells_from_y(y)[..., self.pairs[:, 0], self.pairs[:, 1]]

    @functools.cached_property
    def incidence(self) -> Any:
        """The sparse (N, cells) matrix D with Y = D·diag(values)·Dᵀ."""
        from scipy.sparse import csr_array

        (first, second), cells = self.pairs.T, np.arange(len(self.pairs))
        signs = np.r_[np.ones(len(cells)), -1.0 * (first != second)]
        return csr_array((signs, (np.r_[first, second], np.r_[cells, cells])), (self.ports, len(cells)))

"""A board's cell values, kept by block so that unused cells cost nothing."""

from typing import Any, TypeAlias

import attrs
import numpy as np

from milac_hw._arrays import Array, is_finite
from milac_hw._display import shown
from milac_hw._errors import InputError
from milac_hw.circuits._network import Y0, cells_from_y, split, y_from_cells


@shown
@attrs.frozen(eq=False)
class CellValues:
    """The admittance of every cell of a board, in siemens. A block that is None is all zeros.

    Args:
        inputs: The number of input ports.
        shunt: The cells from each port to ground, (inputs + outputs,).
        forward: The cells from the inputs to the outputs, (outputs, inputs).
        backward: The cells from the outputs to the inputs, (inputs, outputs).
        among_inputs: The cells between inputs, (inputs, inputs), with a zero diagonal.
        among_outputs: The cells between outputs, (outputs, outputs), with a zero diagonal.
    """

    inputs: int
    shunt: Array
    forward: Array | None = None
    backward: Array | None = None
    among_inputs: Array | None = None
    among_outputs: Array | None = None

    @property
    def outputs(self) -> int:
        """The number of output ports."""
        return len(self.shunt) - self.inputs

    def _places(self) -> dict[str, tuple[slice, slice]]:
        first, last = slice(0, self.inputs), slice(self.inputs, len(self.shunt))
        return {
            "forward": (last, first),
            "backward": (first, last),
            "among_inputs": (first, first),
            "among_outputs": (last, last),
        }

    def arrays(self) -> dict[str, Array]:
        """The shunts and the blocks in use, by name."""
        named = {name: getattr(self, name) for name in ("shunt", *self._places())}
        return {name: block for name, block in named.items() if block is not None}

    def check(self) -> None:
        """Raise InputError unless every block is finite and of the right shape."""
        places = self._places()
        for name, block in self.arrays().items():
            shape = tuple(side.stop - side.start for side in places[name]) if name in places else (block.size,)
            if block.shape != shape:
                raise InputError(f"the {name} cells have shape {block.shape}, not {shape}")
            if not is_finite(block):
                raise InputError(f"the {name} cells hold NaN or infinity")
            if name.startswith("among") and block.diagonal().any():
                raise InputError(f"the diagonal of {name} must be zero: those cells are the shunts")

    def matrix(self) -> Array:
        """All cells as one (N, N) matrix, with the shunts on its diagonal."""
        cells = np.zeros((len(self.shunt),) * 2, complex)
        for name, place in self._places().items():
            if (block := getattr(self, name)) is not None:
                cells[place] = block
        np.fill_diagonal(cells, self.shunt)
        return cells

    def admittance(self) -> Array:
        """The board's admittance matrix Y, (N, N), in siemens."""
        return y_from_cells(self.matrix())

    def link_sums(self) -> Array:
        """For each port k, the sum of the cells (i, k) with i ≠ k. The shape is (N,), in siemens."""
        sums = np.zeros(len(self.shunt), complex)
        for name, (_, columns) in self._places().items():
            if (block := getattr(self, name)) is not None:
                sums[columns] += block.sum(axis=0)
        return sums

    def with_outputs(self, outputs: int) -> "CellValues":
        """The same cells on a board with more `outputs`. The added ones are matched, and joined to nothing."""
        if not (spare := outputs - self.outputs):
            return self
        widths: dict[str, Any] = {
            "forward": ((0, spare), (0, 0)),
            "backward": ((0, 0), (0, spare)),
            "among_outputs": (0, spare),
        }
        blocks = {name: np.pad(block, widths.get(name, 0)) for name, block in self.arrays().items()}
        return CellValues(self.inputs, **(blocks | {"shunt": np.r_[self.shunt, np.full(spare, Y0)]}))

    @classmethod
    def from_matrix(cls, cells: Array, inputs: int) -> "CellValues":
        """From `cells`, (N, N), in siemens and with the shunts on the diagonal. The first `inputs` ports are inputs."""
        links = cells.astype(complex)
        np.fill_diagonal(links, 0)
        b11, b12, b21, b22 = (block.copy() if block.any() else None for block in split(links, inputs))
        return cls(inputs, cells.diagonal().astype(complex), b21, b12, b11, b22)

    @classmethod
    def from_admittance(cls, y: Array, inputs: int) -> "CellValues":
        """From the admittance matrix `y`, (N, N), in siemens. The first `inputs` ports are inputs."""
        return cls.from_matrix(cells_from_y(y), inputs)


def one_way_cells(s21: Array, *, reverse: bool = False, output_p: float = 2.0) -> CellValues:
    """Cells of P = [[2I, 0], [−output_p·S21, output_p·I]], whose inputs are matched.

    With the default `output_p` the outputs are matched too, and the board is passive where
    ‖S21‖₂ ≤ 1. With `reverse` the signal runs from the outputs to the inputs: S12 = S21ᵀ.
    """
    outputs, inputs = s21.shape
    links = (output_p * Y0) * s21.astype(complex)
    shunt = np.concatenate([np.full(inputs, Y0 + 0j), np.full(outputs, (output_p - 1) * Y0)])
    if reverse:
        shunt[inputs:] -= links.sum(axis=1)
        return CellValues(inputs, shunt, backward=links.T)
    shunt[:inputs] -= links.sum(axis=0)
    return CellValues(inputs, shunt, forward=links)


# What a board is sent: its cells' values, or an integer code for each cell.
Configuration: TypeAlias = CellValues | Array

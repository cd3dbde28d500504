"""What a board is sent, and what is safe: one integer code for each cell, or the cells' values."""

import abc
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, complex_normal
from milac_hw._errors import InputError
from milac_hw.circuits._network import Y0, is_stable
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._values import CellValues, Configuration


@attrs.frozen(eq=False)
class Encoding(abc.ABC):
    """The form of a board's configurations. Each can be written as an array, in which the safe state is all zeros.

    Attributes:
        topology: The board's ports and cells.
        max_code: The highest code, or None if the board takes values.
        lossless: Whether the cells are pure susceptances.
    """

    topology: Topology
    max_code: int | None
    lossless: bool = attrs.field(default=False, kw_only=True)

    @abc.abstractmethod
    def safe(self) -> Configuration:
        """The configuration in which the board may always be left."""

    @abc.abstractmethod
    def check(self, configuration: Any) -> None:
        """Raise InputError unless the board may be sent this `configuration`."""

    @abc.abstractmethod
    def random(self, cells: Array, rng: np.random.Generator) -> Configuration:
        """Draw a valid configuration with `rng`. Only the `cells`, given by index, leave the safe state."""

    @abc.abstractmethod
    def as_array(self, configuration: Any) -> Array:
        """The `configuration` as one array."""

    @abc.abstractmethod
    def from_array(self, array: Array) -> Configuration:
        """The configuration for an `array` that `as_array` gave. The array may have been flattened."""

    @abc.abstractmethod
    def pack(self, configuration: Any) -> dict[str, Array]:
        """The `configuration` as named arrays for a file, without the parts that it does not use."""

    @abc.abstractmethod
    def unpack(self, arrays: Mapping[str, Array]) -> Configuration:
        """The configuration for the `arrays` that `pack` gave."""

    def snapshot(self, configuration: Configuration) -> Configuration:
        """A copy of the `configuration`, which later changes to the caller's arrays cannot reach."""
        return self.unpack({n: a.copy() if a.flags.writeable else a for n, a in self.pack(configuration).items()})


@attrs.frozen(eq=False)
class Codes(Encoding):
    """A configuration is one integer for each of `topology.pairs`. Code 0 is the safe state.

    Attributes:
        topology: The board's ports and cells.
        max_code: The highest code.
        lossless: Whether the cells are pure susceptances.
    """

    max_code: int

    def safe(self) -> Array:
        return np.zeros(len(self.topology.pairs), np.int64)

    def check(self, configuration: Any) -> None:
        if isinstance(configuration, CellValues):
            raise InputError("this board takes codes")
        codes, cells = np.asarray(configuration), len(self.topology.pairs)
        if codes.shape != (cells,) or codes.dtype.kind not in "iu":
            raise InputError(f"the board takes {cells} integer codes, not {codes.dtype} {codes.shape}")
        if cells and (codes.min() < 0 or codes.max() > self.max_code):
            outside = np.flatnonzero((codes < 0) | (codes > self.max_code))
            name, code = self.topology.name(outside[0]), codes[outside[0]]
            raise InputError(f"code {code} of cell {name} is outside 0 to {self.max_code}")

    def random(self, cells: Array, rng: np.random.Generator) -> Array:
        codes = self.safe()
        # Half the draws favour low codes, where a varactor changes fastest.
        shares = rng.random(len(codes)) ** rng.choice([1, 3], len(codes))
        codes[cells] = np.minimum(shares[cells] * (self.max_code + 1), self.max_code)
        return codes

    def as_array(self, configuration: Any) -> Array:
        return np.array(configuration, np.int64)

    def from_array(self, array: Array) -> Array:
        return array.astype(np.int64)

    def pack(self, configuration: Any) -> dict[str, Array]:
        return {"codes": self.as_array(configuration)}

    def unpack(self, arrays: Mapping[str, Array]) -> Array:
        return arrays["codes"]

    def snapshot(self, configuration: Configuration) -> Array:
        return self.as_array(configuration)


@attrs.frozen(eq=False)
class Values(Encoding):
    """A configuration is a `CellValues`. In the safe state every cell is an open circuit.

    Attributes:
        topology: The board's ports and cells.
        max_code: Always None.
        range_s: The largest admittance that a cell may have, in siemens, or None for no limit.
        stable_only: Whether a configuration that would oscillate is refused.
        lossless: Whether only reciprocal susceptances are allowed.
    """

    max_code: None = None
    range_s: float | None = None
    stable_only: bool = True

    def safe(self) -> CellValues:
        return CellValues(self.topology.inputs, np.zeros(self.topology.ports, complex))

    def check(self, configuration: Any) -> None:
        topology, cells = self.topology, configuration
        if not isinstance(cells, CellValues):
            raise InputError("this board takes the cells' admittances as CellValues, and not codes")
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
            raise InputError("this configuration is unstable, so the board would oscillate; send a passive one")

    def random(self, cells: Array, rng: np.random.Generator) -> CellValues:
        """Draw a passive configuration with `rng`. Only the `cells`, given by index, leave the safe state.

        Y is anti-Hermitian but for its shunts' loss. It is reciprocal only on a lossless board.
        """
        topology = self.topology
        draws = Y0 / math.sqrt(topology.ports) * complex_normal(rng, (len(topology.pairs),))[cells]
        first, second = topology.pairs[cells].T
        matrix = np.zeros((topology.ports, topology.ports), complex)
        if self.lossless:
            matrix[first, second] = matrix[second, first] = 1j * math.sqrt(2) * draws.imag
            values = CellValues.from_matrix(matrix, topology.inputs)
        else:
            matrix[second, first] = -draws.conj()
            matrix[first, second] = np.where(first == second, np.abs(draws.real) + 1j * draws.imag, draws)
            values = CellValues.from_admittance(matrix, topology.inputs)
        if self.range_s is not None and (largest := np.abs(values.matrix()).max()) > self.range_s:
            return CellValues.from_matrix(values.matrix() * (0.999 * self.range_s / largest), topology.inputs)
        return values

    def as_array(self, configuration: CellValues) -> Array:
        return configuration.matrix()

    def from_array(self, array: Array) -> CellValues:
        return CellValues.from_matrix(array.reshape(self.topology.ports, -1), self.topology.inputs)

    def pack(self, configuration: CellValues) -> dict[str, Array]:
        return configuration.arrays()

    def unpack(self, arrays: Mapping[str, Array]) -> CellValues:
        return CellValues(self.topology.inputs, **arrays)

"""The one solve of a board of real cells: a fixed linear network at one frequency, with any cell values in it."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from milac_hw._arrays import Array, lapack
from milac_hw._errors import InputError
from milac_hw.circuits._network import Y0


class Solution(abc.ABC):
    """`s` (heard, driven) takes incident waves to outgoing ones. Waves and voltages have the same unit.

    Changing cell c's admittance by dy changes it by −2·transfer[:, c]·excitation[:, c]ᵀ·dy/Y0.
    All but `s` is found only when it is asked for.
    """

    s: Array

    @property
    @abc.abstractmethod
    def excitation(self) -> Array:
        """(driven, cells). Incident waves a put the voltages 2·excitationᵀ·a across the cells."""

    @property
    @abc.abstractmethod
    def transfer(self) -> Array:
        """(heard, cells). Currents i that are drawn at the cells change the outgoing waves by −transfer·i/Y0."""

    @abc.abstractmethod
    def impedance(self, currents: Array) -> Array:
        """Currents (cells, n) that are drawn at the cells change their voltages by −impedance(currents)/Y0."""

    def pull_back(self, by_s: Array) -> Array:
        """From a cost's derivative by s* to g (cells,), such that the cost changes by Re(g·dy)."""
        return np.asarray(-4 / Y0 * (self.transfer * (by_s.conj() @ self.excitation)).sum(axis=0))

    def __getitem__(self, index: Any) -> Any:
        """Users' programs may take what `cell_ports` returns as a tuple."""
        return (self.s, self.transfer, self.impedance)[index]


class Circuit(abc.ABC):
    """`operations` counts the real operations of one solve with its gradient, and `gradient_operations` the latter."""

    operations: int
    gradient_operations = 0

    @property
    def transmission_operations(self) -> int:
        return self.operations

    @abc.abstractmethod
    def solve(self, admittances: Array) -> Solution:
        """For each cell's admittance, (cells,), in siemens."""

    def transmission(self, admittances: Array) -> Array:
        """A solution's `s` alone. A reciprocal circuit finds it with half the operations."""
        return self.solve(admittances).s

    def respond(self, admittances: Array) -> tuple[Array, Callable[[Array], Array]]:
        """A solution's `s` and `pull_back`. It is kept for users' programs."""
        solution = self.solve(admittances)
        return solution.s, solution.pull_back

    def scaled(self, gradient: Array) -> Array:
        """A better step than the gradient (cells,) itself, where some directions are much stiffer than others."""
        return gradient.copy()


def precision(*, rough: bool) -> Any:
    """A search needs only single precision, which takes half the time."""
    return np.complex64 if rough else np.complex128


@functools.cache
def _routines(kind: Any) -> Any:
    return lapack().get_lapack_funcs(("gesv", "getrs"), dtype=kind)


@functools.cache
def _symmetric_routine(kind: Any) -> Any:
    return lapack().get_lapack_funcs("sysv", dtype=kind)


def symmetric_solve(matrix: Array, right: Array) -> Array:
    """By L·D·Lᵀ, in 4n³/3 real operations and 8n² for each column. The complex symmetric matrix is overwritten."""
    _, _, solution, singular = _symmetric_routine(matrix.dtype)(matrix, right, lwork=64 * len(matrix), overwrite_a=True)
    if singular:
        raise InputError("the network oscillates, since its matrix is singular; use cells that have some loss")
    return np.asarray(solution)


class Factors:
    """The LU factors of a matrix, which is overwritten, and its `solution` for a first right-hand side."""

    __slots__ = ("_factors", "_pivots", "solution")

    def __init__(self, matrix: Array, right: Array) -> None:
        first, _ = _routines(matrix.dtype)
        self._factors, self._pivots, self.solution, singular = first(matrix, right, overwrite_a=True)
        if singular:
            raise InputError("the network oscillates, since its matrix is singular; use cells that have some loss")

    def solve(self, right: Array, *, transposed: bool = False) -> Array:
        _, again = _routines(self._factors.dtype)
        solution: Array = again(self._factors, self._pivots, right, trans=transposed)[0]
        return solution

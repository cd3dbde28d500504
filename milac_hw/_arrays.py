"""Array helpers and unit conversions."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from milac_hw._errors import InputError
from milac_hw._exports import imported
from milac_hw._limits import MAX_ARRAY_BYTES

Array: TypeAlias = NDArray[Any]

# Stands for "exactly zero" in decibels, where JSON and SQLite have no infinity.
FLOOR_DB = -400.0


def transpose(matrix: Array) -> Array:
    return matrix.swapaxes(-1, -2)


def hermitian(matrix: Array) -> Array:
    return matrix.conj().swapaxes(-1, -2)


def power(values: Array) -> Array:
    """Squared magnitude of each entry."""
    squared: Array = values.real**2 + values.imag**2
    return squared


def energy(values: Array) -> float:
    """Sum of the squared magnitudes of all entries."""
    return float(np.vdot(values, values).real)


def is_finite(values: Array) -> bool:
    """Their energy is much quicker to find, but it may overflow."""
    return math.isfinite(energy(values)) or bool(np.isfinite(values).all())


def as_pairs(values: Array) -> Any:
    """Nested lists for JSON, with [re, im] for each number."""
    return np.stack([values.real, values.imag], axis=-1).tolist()


def decibels(power_ratio: float) -> float:
    return 10 * math.log10(power_ratio) if power_ratio > 0 else FLOOR_DB


def dbm(power_w: float) -> float:
    return decibels(power_w) + 30


def watts(power_dbm: float) -> float:
    return math.pow(10, (power_dbm - 30) / 10)


def times(stack: Array, matrix: Array) -> Array:
    """stack @ matrix as one large product, not many small ones."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)


def solve(matrix: Array, right: Array) -> Array:
    return np.linalg.solve(matrix, right)


def orthonormal_span(matrix: Array, tolerance: float = 1e-12) -> Array:
    """Orthonormal columns that span those of `matrix`, whatever its rank."""
    left, singular, _ = np.linalg.svd(matrix, full_matrices=False)
    span: Array = left[:, singular > tolerance * singular[0]]
    return span


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Circular Gaussian draws of unit variance."""
    return (math.sqrt(0.5) * rng.standard_normal((*shape, 2))).view(np.complex128)[..., 0]


@functools.cache
def identity(size: int) -> Array:
    """Shared between callers, so never to be written to."""
    return np.eye(size, dtype=complex)


def present(**arrays: Array | None) -> dict[str, Array]:
    return {name: array for name, array in arrays.items() if array is not None}


def weighted_sum(weights: Array, arrays: Sequence[Any]) -> Any:
    """None if the arrays are. Those that are smaller than others are filled up with zeros."""
    return None if arrays[0] is None else np.tensordot(weights, stacked(arrays), 1)


def spread_out(count: int, most: int) -> Array:
    """Up to `most` of the numbers below `count`, evenly spread."""
    return np.arange(min(count, most)) * count // min(count, most)


def in_columns(matrix: Array, places: Array | None, columns: int) -> Array:
    """Its columns at these `places` among so many, with zeros in the others. None leaves it as it is."""
    if places is None:
        return matrix
    whole = np.zeros((*matrix.shape[:-1], columns), matrix.dtype)
    whole[..., places] = matrix
    return whole


def widened(matrix: Array, columns: int) -> Array:
    """With columns of zeros on the right."""
    spare = columns - matrix.shape[1]
    return np.concatenate([matrix, np.zeros((len(matrix), spare))], axis=1) if spare else matrix


def stacked(values: Sequence[Any]) -> Array:
    """Along a new first axis. Arrays that are smaller than others are filled up with zeros."""
    if len(shapes := {np.shape(value) for value in values}) > 1:
        largest = np.max(list(shapes), axis=0)
        values = [np.pad(value, [(0, spare) for spare in largest - value.shape]) for value in values]
    return np.array(values)


@functools.cache
def lapack() -> Any:
    """SciPy's, imported late because that is slow. On small matrices its calls cost a third of NumPy's."""
    return imported("scipy.linalg.lapack")


def positive_solve(matrix: Array, right: Array) -> Array:
    """For positive definite matrices. Where rounding has made it indefinite, LU takes over."""
    if matrix.ndim > 2:
        return np.linalg.solve(matrix, right)
    _, solution, failed = lapack().zposv(matrix, right)
    return np.linalg.solve(matrix, right) if failed else solution


def svd_operations(rows: int, columns: int) -> int:
    """The real operations of a thin complex SVD with its vectors, by Golub and Van Loan's count."""
    fewer, more = sorted((rows, columns))
    return 4 * fewer**2 * min(14 * more + 8 * fewer, 6 * more + 20 * fewer)


def check_size(shape: Sequence[int]) -> None:
    if 16 * math.prod(map(int, shape)) > MAX_ARRAY_BYTES:
        raise InputError(f"an array of shape {tuple(shape)} is over the limit of {MAX_ARRAY_BYTES >> 30} GiB")


def within_limit(value: Any) -> Array:
    """As an array. One that is mapped from a disk, or computed on demand, is refused before it is loaded."""
    check_size(getattr(value, "shape", ()))
    return np.asarray(value)

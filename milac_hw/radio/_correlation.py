"""Correlation of a uniform array under local scattering, and the paper's user drop."""

import functools
import math

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError

_REFERENCE_GAIN = 1e-3  # −30 dB at 1 m
_PATH_LOSS_EXPONENT = 2.8
_RING_M = (200.0, 250.0)
# Half-widths, in standard deviations, beyond which less than 1e-12 of the power arrives.
_REACH = {"one-ring": math.sqrt(3), "gaussian": 8.0, "laplace": 20.0}
_PHASE_PER_PANEL = 400.0


@functools.cache
def _legendre(count: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(count)


def _angles(model: str, antennas: int, angle_deg: float, spread_deg: float, spacing: float) -> tuple[Array, Array]:
    """Angles in radians and powers of plane waves whose sum is the model's integral, to rounding."""
    if model not in _REACH:
        raise InputError(f"unknown scattering model {model!r}; choose from {', '.join(_REACH)}")
    spread, reach = math.radians(spread_deg), _REACH[model]
    half_phase = 2 * math.pi * spacing * antennas * spread * reach
    panels = max(1, math.ceil(half_phase / _PHASE_PER_PANEL))
    if model != "one-ring":
        panels = 2 * max(2, panels)  # even, so that Laplace's cusp falls on an edge
    phase = half_phase / panels
    nodes, weights = _legendre(math.ceil(phase / 2 + 6 * phase ** (1 / 3) + 20))
    centres = (2 * np.arange(panels) + 1) / panels - 1
    offsets = reach * (centres[:, None] + nodes / panels).ravel()
    weights = np.tile(weights, panels)
    if model == "gaussian":
        weights = weights * np.exp(-(offsets**2) / 2)
    elif model == "laplace":
        weights = weights * np.exp(-math.sqrt(2) * np.abs(offsets))
    return math.radians(angle_deg) + spread * offsets, weights / weights.sum()


def _paths(model: str, antennas: int, angle_deg: float, spread_deg: float, spacing: float) -> tuple[Array, Array]:
    """Their phase steps along a linear array, and their powers."""
    angles, powers = _angles(model, antennas, angle_deg, spread_deg, spacing)
    return 2 * math.pi * spacing * np.sin(angles), powers


def _toeplitz(antennas: int, steps: Array, powers: Array) -> Array:
    # Splitting each lag into coarse and fine parts turns M·Q exponentials into one product.
    stride = math.isqrt(antennas) + 1
    fine = np.exp(1j * np.outer(steps, np.arange(stride)))
    coarse = np.exp(1j * np.outer(np.arange(0, antennas, stride), steps)) * powers
    column = (coarse @ fine).ravel()[:antennas]
    both = np.concatenate([column[::-1], column[1:].conj()])
    return np.lib.stride_tricks.sliding_window_view(both, antennas)[::-1].copy()


def correlation(model: str, antennas: int, angle_deg: float, spread_deg: float, spacing: float) -> Array:
    """The spatial correlation of a uniform linear array under local scattering.

    R[i, k] = E exp(j2π·spacing·(i − k)·sin(θ + δ)), where δ is the random deviation from the nominal angle θ.

    Args:
        model: The distribution of δ: "one-ring" (uniform), "gaussian" or "laplace".
        antennas: M.
        angle_deg: θ, in degrees from broadside.
        spread_deg: The standard deviation of δ, in degrees.
        spacing: The distance between antennas, in wavelengths.

    Returns:
        R, (M, M), with ones on its diagonal.
    """
    return _toeplitz(antennas, *_paths(model, antennas, angle_deg, spread_deg, spacing))


def planar_correlation(
    model: str,
    shape: tuple[int, int],
    angles_deg: tuple[float, float],
    spreads_deg: tuple[float, float],
    spacing: float,
) -> Array:
    """`correlation` for (rows, columns) of antennas, counted row by row, and (azimuth, elevation).

    A wave's phase is 2π·spacing·(column·cos(elevation)·sin(azimuth) + row·sin(elevation)).
    """
    (rows, columns), size = shape, sum(shape)
    azimuths, across = _angles(model, columns, angles_deg[0], spreads_deg[0], spacing)
    elevations, down = _angles(model, size, angles_deg[1], spreads_deg[1], spacing)
    row_lags, column_lags = (np.arange(1 - count, count) for count in shape)
    steps = 2j * math.pi * spacing * np.outer(column_lags, np.sin(azimuths))
    by_elevation = np.array([np.exp(steps * math.cos(elevation)) @ across for elevation in elevations])
    by_lag = (down * np.exp(2j * math.pi * spacing * np.outer(row_lags, np.sin(elevations)))) @ by_elevation
    row, column = np.divmod(np.arange(rows * columns), columns)
    return np.asarray(by_lag[np.subtract.outer(row, row) + rows - 1, np.subtract.outer(column, column) + columns - 1])


def scattered_waves(
    model: str,
    shape: tuple[int, int],
    angles_deg: tuple[float, float],
    spreads_deg: tuple[float, float],
    spacing: float,
) -> tuple[Array, Array]:
    """The waves that `planar_correlation` adds up: their paths from the array's centre, (M, waves), and their powers.

    A path is in units of the spacing.
    """
    rows, columns = shape
    azimuths, across = _angles(model, columns, angles_deg[0], spreads_deg[0], spacing)
    elevations, down = np.radians(angles_deg[1:]), np.ones(1)
    if spreads_deg[1]:
        elevations, down = _angles(model, rows + columns, angles_deg[1], spreads_deg[1], spacing)
    row, column = np.divmod(np.arange(rows * columns), columns)
    paths = np.outer(column - (columns - 1) / 2, np.outer(np.cos(elevations), np.sin(azimuths)))
    paths += np.outer(row - (rows - 1) / 2, np.sin(elevations).repeat(len(azimuths)))
    return paths, np.outer(down, across).ravel()


def steering(shape: tuple[int, int], spacing: float, azimuths_deg: Array, elevations_deg: Array) -> Array:
    """The array's response (..., M) to plane waves."""
    azimuths, elevations = np.radians(azimuths_deg)[..., None], np.radians(elevations_deg)[..., None]
    row, column = np.divmod(np.arange(math.prod(shape)), shape[1])
    path = column * np.cos(elevations) * np.sin(azimuths) + row * np.sin(elevations)
    return np.asarray(np.exp(2j * math.pi * spacing * path))


def _to_real_basis(rows: Array) -> Array:
    """Apply the unitary map that makes conjugate-symmetric columns real."""
    half = len(rows) // 2
    top, bottom = rows[:half], rows[::-1][:half]
    middle = rows[half : len(rows) - half]
    return np.concatenate([(top + bottom) / math.sqrt(2), middle, (top - bottom) / (1j * math.sqrt(2))])


def _from_real_basis(rows: Array) -> Array:
    half = len(rows) // 2
    top = (rows[:half] + 1j * rows[len(rows) - half :]) / math.sqrt(2)
    return np.concatenate([top, rows[half : len(rows) - half], top[::-1].conj()])


def polish(nearly_orthonormal: Array) -> Array:
    """One Newton step towards the nearest orthonormal columns: it squares the defect."""
    gram = nearly_orthonormal.conj().T @ nearly_orthonormal
    polished: Array = nearly_orthonormal @ (1.5 * np.eye(len(gram)) - 0.5 * gram)
    return polished


def dominant_eigenpairs(matrix: Array, floor: float) -> tuple[Array, Array]:
    """Eigenvalues of a Hermitian matrix above `floor`, in descending order, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > floor)[::-1]
    return values[kept], vectors[:, kept]


def factor_eigenpairs(factor: Array, floor: float) -> tuple[Array, Array]:
    """`dominant_eigenpairs` of factor·factorᴴ, through the smaller of its two Gram matrices."""
    if factor.shape[1] >= len(factor):
        return dominant_eigenpairs(factor @ factor.conj().T, floor)
    values, mixing = dominant_eigenpairs(factor.conj().T @ factor, floor)
    if len(values) and values[-1] < 1e-9 * values[0]:  # too faint for a Gram matrix to resolve
        left, singular, _ = np.linalg.svd(factor, full_matrices=False)
        return singular[singular**2 > floor] ** 2, left[:, singular**2 > floor]
    return values, polish(factor @ (mixing / np.sqrt(values)))


def joint_span(columns: Array, floor: float) -> Array:
    """Left singular vectors whose squared singular value is above `floor`, in real arithmetic if possible."""
    mapped = _to_real_basis(columns)
    if mapped.imag.any():
        return factor_eigenpairs(columns, floor)[1]
    return _from_real_basis(factor_eigenpairs(np.ascontiguousarray(mapped.real), floor)[1])


def fix_phases(vectors: Array) -> Array:
    """Remove each eigenvector's arbitrary phase, so that a seed means the same on any machine."""
    overlap = np.cos(np.arange(len(vectors)) ** 2 + 0.5) @ vectors
    turn = np.exp(-1j * np.angle(overlap))
    fixed: Array = vectors * (turn if np.iscomplexobj(vectors) else np.sign(turn.real))
    return fixed


def scattering_eigenpairs(
    model: str, antennas: int, angle_deg: float, spread_deg: float, spacing: float, floor: float
) -> tuple[Array, Array]:
    """The dominant eigenvalues and eigenvectors of `correlation`, R ≈ U·diag(λ)·Uᴴ.

    R is a sum of a few plane waves, and is real in the basis of cosines and sines about the array's centre. Narrow
    scattering so costs O(M·r²) in real arithmetic, not O(M³) in complex.

    Args:
        model, antennas, angle_deg, spread_deg, spacing: As for `correlation`.
        floor: Only eigenvalues above this are kept. All M of them sum to M.

    Returns:
        λ, (r,), in descending order, and U, (M, r).
    """
    steps, powers = _paths(model, antennas, angle_deg, spread_deg, spacing)
    if len(steps) < 2 * antennas:
        phases = np.outer(np.arange(antennas // 2) - (antennas - 1) / 2, steps)
        centre = np.full((antennas % 2, len(steps)), math.sqrt(0.5))
        factor = np.concatenate([np.cos(phases), centre, np.sin(phases)]) * np.sqrt(2 * powers)
        values, vectors = factor_eigenpairs(factor, floor)
    else:
        half_mapped = _to_real_basis(_toeplitz(antennas, steps, powers))
        values, vectors = dominant_eigenpairs(_to_real_basis(half_mapped.conj().T).real, floor)
    return values, _from_real_basis(fix_phases(vectors))


def group_angles_deg(groups: int) -> Array:
    """The paper's nominal angles, −90° + (2g − 1)·90°/G."""
    return -90 + (2 * np.arange(groups) + 1) * 90 / groups


def drop_users(rng: np.random.Generator, group_of_user: Array, spread_deg: float) -> Array:
    """Linear path gains (K,) of the paper's drop.

    A group's first user is uniform over the ring from 200 to 250 m. The others are uniform
    over a disc about it, a tenth as wide as its ring of scatterers.
    """
    distances = np.empty(len(group_of_user))
    for group in range(group_of_user.max() + 1):
        users = np.flatnonzero(group_of_user == group)
        centre = math.sqrt(rng.uniform(_RING_M[0] ** 2, _RING_M[1] ** 2))
        radius = centre * math.tan(math.sqrt(3) * math.radians(spread_deg)) / 10
        offsets = radius * np.sqrt(rng.random(len(users))) * np.exp(2j * np.pi * rng.random(len(users)))
        offsets[0] = 0
        distances[users] = np.abs(centre + offsets)
    return _REFERENCE_GAIN * distances**-_PATH_LOSS_EXPONENT

"""Port lines and smooth cell curves, fitted together.

With the right lines d, the admittance matrix of S/(d·dᵀ) shows each cell alone, and each cell
follows its own code. Gauss-Newton steps move d until smooth curves explain every cell.
"""

import math
from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from milac_hw._arrays import Array, decibels, energy, power, transpose
from milac_hw._gauss_newton import Linearisation, gauss_newton
from milac_hw.circuits._network import Y0, cells_from_y, y_from_s

_STEPS = 30
_LONGEST_STEP = 0.3


@attrs.frozen(eq=False)
class Design:
    """What may explain each pair of ports' values, all (pairs, states, …).

    `own` holds the columns that a pair has to itself, `pooled` those whose weights all pairs
    share, and `known` is a part that needs no fitting.
    """

    own: Array
    pooled: Array
    known: Array | float = 0.0

    def coefficients(self, values: Array) -> Array:
        return np.asarray(np.linalg.pinv(self.own, rcond=1e-9) @ values[..., None])[..., 0]

    @property
    def unexplained(self) -> Array:
        """The projection (pairs, states, states) onto what `own` cannot follow."""
        return np.asarray(np.eye(self.own.shape[1]) - self.own @ np.linalg.pinv(self.own, rcond=1e-9))


def polynomials(positions: Array, order: int, varies: Array) -> Array:
    """Chebyshev columns (pairs, states, order + 1), of which a pair that never `varies` has the first."""
    columns = chebyshev.chebvander(positions, order)
    columns[~varies, :, 1:] = 0
    return columns


def pair_values(s: Array, lines: Array, pairs: Array) -> Array:
    """The admittance between each pair of ports, (pairs, states), behind the lines."""
    return np.asarray(cells_from_y(y_from_s(s / np.outer(lines, lines)))[:, pairs[:, 0], pairs[:, 1]].T)


def _by_lines(s: Array, lines: Array, pairs: Array) -> Array:
    """The derivatives of `pair_values` by the logarithm of each line, (pairs, states, N)."""
    q = np.linalg.inv(s / np.outer(lines, lines) + np.eye(len(lines)))
    r = np.eye(len(lines)) - q
    first, second = pairs.T
    shunt = (first == second)[:, None]
    q_far, r_far = (np.where(shunt, part.sum(axis=1, keepdims=True), -part[:, second]) for part in (q, r))
    return np.asarray(2 * Y0 * (q[:, first] * r_far + r[:, first] * q_far)).swapaxes(0, 1)


def rough_lines(measured: Array, predicted: Array) -> Array:
    """The lines that best turn a rough prediction (states, N, N) into the measurement, all equally lossy."""
    overlap = (measured * predicted.conj()).sum(axis=0)
    # A symmetric matrix d·dᵀ has d as its first left singular vector, up to one phase.
    phases = np.exp(1j * np.angle(np.linalg.svd(overlap)[0][:, 0]))
    phases = phases * np.exp(0.5j * np.angle(phases.conj() @ overlap @ phases.conj()))
    return np.asarray(phases * (power(measured).sum() / power(predicted).sum()) ** 0.25)


def mend_signs(s: Array, lines: Array, pairs: Array, design: Design) -> Array:
    """Half a wavelength more on one line only negates its port's links, which smooth curves can follow.

    The shunts tell: each is a column's sum, and follows its own code only with the right signs.
    """
    y = y_from_s(s / np.outer(lines, lines))
    shunts = np.flatnonzero(pairs[:, 0] == pairs[:, 1])
    terms = design.unexplained[shunts] @ y[:, :, pairs[shunts, 0]].transpose(2, 0, 1)
    terms = terms.reshape(-1, len(lines))
    cost = (terms.conj().T @ terms).real
    signs = np.where(np.linalg.eigh(cost)[1][:, 0] < 0, -1, 1)
    return lines * signs if signs @ cost @ signs < cost.sum() else lines


def robust_weights(residuals: Array) -> Array:
    """A pair that fits badly, as a faulty cell or a noisy shunt does, counts for less."""
    sizes = np.sqrt(power(residuals).mean(axis=1))
    floor = max(float(np.median(sizes)), 1e-12 * Y0)
    return np.asarray(floor / np.maximum(sizes, floor))


class _Point(NamedTuple):
    lines: Array
    shared: Array
    residuals: Array


def fit_lines(s: Array, lines: Array, pairs: Array, design: Design) -> tuple[Array, Array]:
    """Better lines, and what then remains unexplained of each pair, (pairs, states)."""
    unexplained = design.unexplained
    pooled = unexplained @ design.pooled

    def point_at(lines: Array, shared: Array) -> _Point:
        values = pair_values(s, lines, pairs) - design.known
        return _Point(lines, shared, (unexplained @ values[..., None])[..., 0] - pooled @ shared)

    def linearise(point: _Point) -> Linearisation[_Point]:
        lines, shared, residuals = point
        slopes = unexplained @ _by_lines(s, lines, pairs) + 2 / len(lines) * residuals[..., None]
        weights = robust_weights(residuals)[:, None]
        columns = (weights[..., None] * np.concatenate([slopes / Y0, -pooled], axis=2)).reshape(residuals.size, -1)
        adjoint = transpose(columns.conj())
        normal = adjoint @ columns
        normal += (1e-10 * normal.diagonal().real.max() + 1e-300) * np.eye(len(normal))
        whole = -np.linalg.solve(normal, adjoint @ (weights * residuals).ravel())
        turn, change = whole[: len(lines)] / Y0, whole[len(lines) :]

        def cost(at: _Point) -> float:
            # Endless gain in the lines would leave no residual, so it is weighed by their mean square.
            return energy(weights * at.residuals) * float(np.exp(4 * np.log(np.abs(at.lines)).mean()))

        def step(damping: float) -> _Point:
            share = _LONGEST_STEP / max(np.abs(turn).max(), _LONGEST_STEP) / math.sqrt(1 + damping)
            return point_at(lines * np.exp(share * turn), shared + share * change)

        return cost, step

    start = point_at(lines, np.zeros(design.pooled.shape[2], complex))
    found = gauss_newton(start, linearise, steps=_STEPS, least_gain=2e-3)
    return found.lines, found.residuals


def accuracy_db(predicted: Array, measured: Array) -> float:
    """S-parameter signal over prediction error."""
    return decibels(energy(measured)) - decibels(energy(predicted - measured))


def accuracies_db(predicted: Array, measured: Array) -> Array:
    """`accuracy_db` of each state."""
    signal, error = (power(s).sum(axis=(1, 2)) for s in (measured, predicted - measured))
    return np.asarray(10 * np.log10(signal / (error + 1e-300)))

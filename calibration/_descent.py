"""Levenberg-Marquardt on S = S0 + A·(I − X·B)⁻¹·X·Aᵀ, with no stored Jacobian.

Θ = [[S0, A], [Aᵀ, B]] is symmetric, and dS = R·dΘ·Rᵀ + V·dX·Vᵀ, with V = A·(I − X·B)⁻¹ and
R = [I, V·X]. S is holomorphic in every unknown, so each step is a complex least-squares problem,
which conjugate gradients solve from those products alone.
"""

import itertools

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, power, solve, transpose
from milac_hw._gauss_newton import Linearisation, gauss_newton
from milac_hw._progress import working_on

_BATCH_ENTRIES = 2_000_000
_LARGE, _INNER_STEPS = 10_000, {False: 60, True: 20}


@attrs.frozen(eq=False)
class Unknowns:
    """`own` (P, j) and `shared` (k,) weigh the terms by which the cells depart from their drawn curve.

    The measured transmissions are taken times 1 + `thru` (1,).
    """

    theta: Array
    own: Array
    shared: Array
    thru: Array

    def flat(self) -> Array:
        return np.concatenate([self.theta.ravel(), self.own.ravel(), self.shared, self.thru])

    def like(self, flat: Array) -> "Unknowns":
        theta, own, shared, thru = np.split(flat, np.cumsum([self.theta.size, self.own.size, self.shared.size]))
        return Unknowns(theta.reshape(self.theta.shape), own.reshape(self.own.shape), shared, thru)


@attrs.frozen(eq=False)
class Data:
    """By state: S (N, N), each cell's drawn value x (P,), and its terms, (P, j) and (P, k)."""

    s: Array
    x: Array
    own_terms: Array
    shared_terms: Array

    def __getitem__(self, states: Array) -> "Data":
        return Data(*(part[states] for part in attrs.astuple(self, recurse=False)))

    def departures(self, unknowns: Unknowns) -> Array:
        return np.asarray(np.einsum("spj,pj->sp", self.own_terms, unknowns.own) + self.shared_terms @ unknowns.shared)


class _Point:
    """The residual at one set of unknowns, and the Jacobian's products there."""

    def __init__(self, unknowns: Unknowns, data: Data) -> None:
        self.unknowns, self._data, ports = unknowns, data, data.s.shape[1]
        x, theta = data.x + data.departures(unknowns), unknowns.theta
        a, b = theta[:ports, ports:], theta[ports:, ports:]
        batches = np.array_split(x, min(len(x), 1 + x.size * len(b) // _BATCH_ENTRIES))
        v = np.concatenate([transpose(solve(np.eye(len(b)) - b * own[:, None], a.T[None])) for own in batches])
        u = v * x[:, None]
        self._transmissions = data.s * (1 - np.eye(ports))
        self.residual = data.s + unknowns.thru * self._transmissions - theta[:ports, :ports] - u @ a.T
        self.misfit = energy(self.residual) / self.residual.size
        # A step need not be exact, and single precision halves its time.
        self._v = v.astype(np.complex64)
        self._r = np.concatenate([np.broadcast_to(np.eye(ports), data.s.shape), u], axis=2).astype(np.complex64)

    def prepare(self) -> None:
        self._rows, self._vc = self._r.reshape(-1, self._r.shape[2]), self._v.conj()
        self._adjoint_rows = self._rows.conj().T
        self._rc = self._r.conj()

    def forward(self, step: Unknowns) -> Array:
        moved = (self._rows @ step.theta.astype(np.complex64)).reshape(self._r.shape) @ transpose(self._r)
        moved += (self._v * self._data.departures(step).astype(np.complex64)[:, None]) @ transpose(self._v)
        return np.asarray(moved - step.thru * self._transmissions)

    def adjoint(self, residual: Array) -> Unknowns:
        thru = np.array([-np.vdot(self._transmissions, residual)])
        residual = residual.astype(np.complex64)
        theta = self._adjoint_rows @ (residual @ self._rc).reshape(self._rows.shape)
        by_cell = np.einsum("snp,snp->sp", self._vc, residual @ self._vc)
        own = np.einsum("spj,sp->pj", self._data.own_terms, by_cell)
        return Unknowns((theta + theta.T) / 2, own, np.tensordot(by_cell, self._data.shared_terms), thru)

    def curvatures(self) -> tuple[Array, Unknowns]:
        """Axes in which Θ's normal equations are nearly diagonal, and the diagonal of every unknown's."""
        axes = np.linalg.eigh((self._adjoint_rows @ self._rows).astype(complex))[1]
        seen = power(self._rows @ axes.astype(np.complex64)).reshape(self._r.shape).sum(axis=1)
        reach = power(self._v).sum(axis=1) ** 2
        own = np.einsum("spj,sp->pj", self._data.own_terms**2, reach)
        shared = np.tensordot(reach, self._data.shared_terms**2)
        return axes, Unknowns(seen.T @ seen, own, shared, np.array([energy(self._transmissions)]))


def _step(point: _Point, pull: Array, stiffness: Array, most: int) -> Array:
    """Solve (JᴴJ + stiffness)·step = Jᴴ·residual + pull."""
    from scipy.sparse.linalg import LinearOperator, cg

    like, (axes, diagonal) = point.unknowns.like, point.curvatures()
    scale = like(1 / (diagonal.flat() + stiffness))

    def normal(step: Array) -> Array:
        return np.asarray(point.adjoint(point.forward(like(step))).flat() + stiffness * step)

    def precondition(gradient: Array) -> Array:
        given = like(gradient)
        theta = axes @ (scale.theta * (axes.conj().T @ given.theta @ axes.conj())) @ axes.T
        return attrs.evolve(like(scale.flat() * gradient), theta=(theta + theta.T) / 2).flat()

    matrix, inverse = (LinearOperator((len(pull),) * 2, work, dtype=complex) for work in (normal, precondition))
    return np.asarray(cg(matrix, point.adjoint(point.residual).flat() + pull, rtol=1e-4, maxiter=most, M=inverse)[0])


def descend(
    start: Unknowns, data: Data, prior: Unknowns, spreads: Array, noise: float, *, steps: int, gain: float
) -> tuple[Unknowns, float]:
    """The likeliest unknowns, and the mean squared misfit. It stops once a step gains less than `gain` of the cost.

    Each unknown is expected within `spreads` of `prior`. That counts for more while the misfit is above the `noise`.
    """
    centre, inner, count = prior.flat(), _INNER_STEPS[start.theta.size > _LARGE], itertools.count(1)

    def linearise(point: _Point) -> Linearisation[_Point]:
        working_on(f"fitting the network, step {next(count)}")
        here, weights = point.unknowns.flat(), max(point.misfit, noise) / spreads**2
        point.prepare()

        def cost(at: _Point) -> float:
            return energy(at.residual) + float(weights @ power(at.unknowns.flat() - centre))

        def step(damping: float) -> _Point:
            moved = here + _step(point, weights * (centre - here), weights * (1 + damping), inner)
            return _Point(start.like(moved), data)

        return cost, step

    found = gauss_newton(_Point(start, data), linearise, steps=steps, least_gain=gain)
    return found.unknowns, found.misfit

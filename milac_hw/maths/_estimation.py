"""Pilots, and the LS and MMSE estimators with their closed-form errors."""

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw.maths._arrays import Array, energy, times
from milac_hw.maths._statistics import Group, Subspace


def dft_pilots(users: int, symbols: int | None = None) -> Array:
    """Orthogonal unit-modulus sequences, (users, symbols): the first rows of a DFT matrix."""
    symbols = symbols or users
    return np.exp(-2j * np.pi * (np.outer(np.arange(users), np.arange(symbols)) % symbols) / symbols)


def pilot_powers(snr: float, noise_w: float, path_gains: Array) -> Array:
    """The powers (K,) at which every user has p·β·L/σ² = snr, with L = K."""
    return np.asarray(snr * noise_w / (path_gains * len(path_gains)))


def frame_count(subspace: Subspace, chains: int) -> int:
    return 1 if subspace.basis is None else -(-subspace.dimension // chains)


def noise_factor(covariance: Array) -> Array:
    """A matrix F with F·Fᴴ = covariance: its Hermitian square root, which also exists when singular."""
    values, vectors = np.linalg.eigh(covariance)
    # Rounding must not pass for variance, since the square root would magnify it.
    values = np.where(values > 1e-14 * values[-1], values, 0)
    root: Array = (vectors * np.sqrt(values)) @ vectors.conj().T
    return root


@attrs.frozen(eq=False)
class Observation:
    """What the training frames really measure, where that is not exactly basisᴴ.

    `combiner` is (dimension, M). `noise` is the covariance of its outputs over σ².
    """

    combiner: Array
    noise: Array


@attrs.frozen(eq=False)
class GroupFilter:
    """One group's estimator: `factors` applied in turn, where a vector is a diagonal matrix."""

    factors: tuple[Array, ...]
    error: float

    def apply(self, observed: Array) -> Array:
        """Filter (..., K_g, n), a row per user."""
        for factor in self.factors:
            observed = observed * factor if factor.ndim == 1 else times(observed, factor.T)
        return observed


def _exact_filter(subspace: Subspace, group: Group, method: str, snr: float) -> GroupFilter:
    values = group.eigenvalues
    if subspace.scheme == "virtual":
        if method == "ls":
            return GroupFilter((), group.rank / snr)
        return GroupFilter((values / (values + 1 / snr) + 0j,), float(np.sum(values / (1 + snr * values))))
    root = group.basis * np.sqrt(values)
    seen = root if subspace.basis is None else subspace.basis.conj().T @ root
    unseen = 0.0 if subspace.basis is None else energy(root - subspace.basis @ seen)
    if method == "ls":
        return GroupFilter((), subspace.dimension / snr + unseen)
    left, singular, _ = np.linalg.svd(seen, full_matrices=False)
    values = singular**2
    factors = (left.conj().T, left * (values / (values + 1 / snr)))
    return GroupFilter(factors, float(np.sum(values / (1 + snr * values))) + unseen)


def _realised_filter(basis: Array, group: Group, combiner: Array, noise: Array, method: str, snr: float) -> GroupFilter:
    root = group.basis * np.sqrt(group.eigenvalues)
    seen = combiner @ root
    if method == "ls":
        response = combiner @ basis
        if np.linalg.cond(response) > 1e10:
            raise InputError('the board misses part of the channel\'s subspace; use training.estimator = "mmse"')
        matrix = np.linalg.inv(response)
    else:
        inverse = np.linalg.pinv(seen @ seen.conj().T + noise / snr, rcond=1e-15, hermitian=True)
        matrix = basis.conj().T @ root @ seen.conj().T @ inverse
    error = energy(basis @ matrix @ seen - root) + np.trace(matrix @ noise @ matrix.conj().T).real / snr
    return GroupFilter((matrix,), float(error))


class Estimator:
    """Estimates H_v from the stacked frames Z, group by group, in the low dimension.

    Z·x_k*/(L·√p_k) is G·h_k plus noise of covariance β_k·C/snr. With G = basisᴴ, C is the
    identity on a group's rows and this is the paper's estimator. `method` is "ls" or "mmse".
    """

    def __init__(
        self,
        subspace: Subspace,
        path_gains: Array,
        method: str,
        snr: float,
        noise_w: float,
        observation: Observation | None = None,
    ) -> None:
        users = len(path_gains)
        amplitudes = np.sqrt(pilot_powers(snr, noise_w, path_gains))[:, None]
        self.subspace = subspace
        self.pilots = amplitudes * dft_pilots(users)
        self.despreader = dft_pilots(users).conj() / (users * amplitudes)
        self.filters = tuple(
            _exact_filter(subspace, group, method, snr)
            if observation is None
            else _realised_filter(
                np.eye(subspace.antennas) if subspace.basis is None else subspace.basis[:, rows],
                group,
                observation.combiner[rows],
                observation.noise[rows, rows],
                method,
                snr,
            )
            for group, rows in zip(subspace.groups, subspace.rows, strict=True)
        )
        self._despreaders = [self.despreader[group.users] for group in subspace.groups]
        gains = np.array([path_gains[group.users].sum() for group in subspace.groups])
        error = gains @ [group_filter.error for group_filter in self.filters]
        self.nmse = float(error / (gains @ [group.eigenvalues.sum() for group in subspace.groups]))

    def __call__(self, frames: Array) -> Array:
        """From Z, (..., dimension or more, L), to the estimate, (..., dimension, K)."""
        subspace = self.subspace
        by_user = np.zeros((*frames.shape[:-2], len(self.pilots), subspace.dimension), complex)
        parts = zip(subspace.groups, subspace.rows, self._despreaders, self.filters, strict=True)
        for group, rows, despreader, group_filter in parts:
            by_user[..., group.index, rows] = group_filter.apply(despreader @ frames[..., rows, :].swapaxes(-1, -2))
        return by_user.swapaxes(-1, -2)

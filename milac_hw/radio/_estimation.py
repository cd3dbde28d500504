"""Pilots and estimators: LS and MMSE with their closed-form errors, or a user's function."""

import abc
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, hermitian, times
from milac_hw._errors import InputError, MethodError
from milac_hw._functions import checked_call
from milac_hw.radio._statistics import Group, Subspace


def dft_pilots(users: int, symbols: int | None = None) -> Array:
    """Orthogonal pilot sequences of unit modulus: X[k, t] = exp(−j2π·k·t/T).

    Args:
        users: K.
        symbols: The length T, which is K by default. The rows are orthogonal if T ≥ K.

    Returns:
        X, (K, T).
    """
    symbols = symbols or users
    return np.exp(-2j * np.pi * (np.outer(np.arange(users), np.arange(symbols)) % symbols) / symbols)


def pilots_and_despreader(
    snr: float, noise_w: float, path_gains: Array, pattern: Array, length: int
) -> tuple[Array, Array]:
    """The pilots, and the rows that tell the users apart, for codes of this `length` in a `pattern`, (…, K, n).

    Every user has p·β·length/σ² = snr.
    """
    amplitudes = np.sqrt(snr * noise_w / (path_gains * length))[:, None]
    return amplitudes * pattern, pattern.conj() / (length * amplitudes)


def frame_count(subspace: Subspace, chains: int) -> int:
    return 1 if subspace.basis is None else -(-subspace.dimension // chains)


def noise_factor(covariance: Array) -> Array:
    """A matrix F with F·Fᴴ = covariance: its Hermitian square root, which also exists when singular."""
    values, vectors = np.linalg.eigh(covariance)
    # Rounding must not pass for variance, since the square root would magnify it.
    values = np.where(values > 1e-14 * values[..., -1:], values, 0)
    root: Array = (vectors * np.sqrt(values)[..., None, :]) @ hermitian(vectors)
    return root


@attrs.frozen(eq=False)
class Observation:
    """What the training frames really measure, where that is not exactly basisᴴ.

    `combiner` is (dimension, M). `noise` is the covariance of its outputs over σ².
    Where they differ from subcarrier to subcarrier, both have a first axis for that.
    """

    combiner: Array
    noise: Array

    def on(self, subcarrier: int) -> "Observation":
        return self if self.combiner.ndim == 2 else Observation(self.combiner[subcarrier], self.noise[subcarrier])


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

    def split(self, observed: Array) -> tuple[Array, float]:
        """The estimate's coordinates, and its energy outside the subspace."""
        return self.apply(observed), 0.0


@attrs.frozen(eq=False)
class View:
    """How one group's users are seen: on `rows` of the frames, which are exact unless there is an `observation`."""

    subspace: Subspace
    group: Group
    rows: slice
    snr: float
    observation: Observation | None

    @property
    def basis(self) -> Array:
        return self.subspace.columns[:, self.rows]

    def combiner_and_noise(self) -> tuple[Array, Array]:
        """The noise is that on the despread pilots of a user of unit path gain."""
        if self.observation is None:
            return self.basis.conj().T, np.eye(self.rows.stop - self.rows.start) / self.snr
        return self.observation.combiner[..., self.rows, :], self.observation.noise[
            ..., self.rows, self.rows
        ] / self.snr


class EstimationMethod(abc.ABC):
    reads_truth = False

    @abc.abstractmethod
    def filter(self, view: View, path_gains: Array) -> "GroupFilter | _CalledFilter": ...


@attrs.frozen
class _CalledEstimator(EstimationMethod):
    """Any function(observed, combiner, covariance, noise) that returns a group's channels at the antennas."""

    name: str
    function: Callable[..., Any]

    def filter(self, view: View, path_gains: Array) -> "_CalledFilter":
        return _CalledFilter(self, view, np.sqrt(path_gains[view.group.users]))


class _CalledFilter:
    error = None

    def __init__(self, method: _CalledEstimator, view: View, amplitudes: Array) -> None:
        self._method, self._basis, self._amplitudes = method, view.basis, amplitudes
        combiner, noise = view.combiner_and_noise()
        self._known = combiner + 0j, view.group.root @ view.group.root.conj().T, noise + 0j

    def split(self, observed: Array) -> tuple[Array, float]:
        what, shape = f"the estimator {self._method.name}", (len(self._basis), len(observed))
        channels = checked_call(what, self._method.function, shape, observed.T / self._amplitudes, *self._known)
        if np.abs(channels).max() > 1e100:
            raise MethodError(f"{what} returned values of over 1e100")
        coordinates = self._basis.conj().T @ (channels := channels * self._amplitudes)
        return coordinates.T, energy(channels - self._basis @ coordinates)


def estimation_method(function: Any, name: str) -> EstimationMethod:
    return function if isinstance(function, EstimationMethod) else _CalledEstimator(name, function)


class LinearMethod(EstimationMethod):
    """An estimator that is one fixed filter for each group. That is a fast path, with a closed-form error."""

    @abc.abstractmethod
    def exact(self, subspace: Subspace, group: Group, snr: float) -> GroupFilter:
        """The filter for frames that show exactly basisᴴ·h, in white noise."""

    @abc.abstractmethod
    def matrix(self, basis: Array, root: Array, combiner: Array, noise: Array) -> Array:
        """What takes combiner·h plus noise to h's coordinates in `basis`, where h has the covariance root·rootᴴ."""

    def filter(self, view: View, path_gains: Array) -> GroupFilter:
        found = self.exact(view.subspace, view.group, view.snr) if view.observation is None else self._realised(view)
        if (left_out := view.group.left_out) is None:
            return found
        missed = view.basis @ found.apply((view.combiner_and_noise()[0] @ left_out).T).T - left_out
        return attrs.evolve(found, error=found.error + energy(missed))

    def _realised(self, view: View) -> GroupFilter:
        root, (combiner, noise) = view.group.root, view.combiner_and_noise()
        matrix = self.matrix(view.basis, root, combiner, noise)
        bias = view.basis @ matrix @ (combiner @ root) - root
        return GroupFilter((matrix,), energy(bias) + float(np.trace(matrix @ noise @ matrix.conj().T).real))


def _in_subspace(subspace: Subspace, group: Group) -> tuple[Array, float]:
    """The root of a group's covariance in the subspace's coordinates, and the energy that those leave out."""
    if subspace.basis is None:
        return group.root, 0.0
    seen = subspace.basis.conj().T @ group.root
    return seen, energy(group.root - subspace.basis @ seen)


class LeastSquares(LinearMethod):
    def exact(self, subspace: Subspace, group: Group, snr: float) -> GroupFilter:
        if subspace.scheme == "virtual":
            return GroupFilter((), group.rank / snr)
        return GroupFilter((), subspace.dimension / snr + _in_subspace(subspace, group)[1])

    def matrix(self, basis: Array, root: Array, combiner: Array, noise: Array) -> Array:
        response = combiner @ basis
        if np.linalg.cond(response) > 1e10:
            raise InputError('the board misses part of the channel\'s subspace; use training.estimator = "mmse"')
        return np.linalg.inv(response)


class MinimumMeanSquare(LinearMethod):
    def exact(self, subspace: Subspace, group: Group, snr: float) -> GroupFilter:
        values = group.eigenvalues
        if subspace.scheme == "virtual":
            return GroupFilter((values / (values + 1 / snr) + 0j,), float(np.sum(values / (1 + snr * values))))
        seen, unseen = _in_subspace(subspace, group)
        left, singular, _ = np.linalg.svd(seen, full_matrices=False)
        values = singular**2
        factors = (left.conj().T, left * (values / (values + 1 / snr)))
        return GroupFilter(factors, float(np.sum(values / (1 + snr * values))) + unseen)

    def matrix(self, basis: Array, root: Array, combiner: Array, noise: Array) -> Array:
        seen = combiner @ root
        inverse = np.linalg.pinv(seen @ seen.conj().T + noise, rcond=1e-15, hermitian=True)
        return np.asarray(basis.conj().T @ root @ seen.conj().T @ inverse)


class Perfect(MinimumMeanSquare):
    """The controller asks the twin for the channel. Captures alone are filtered as by MMSE."""

    reads_truth = True


LS, MMSE, PERFECT = LeastSquares(), MinimumMeanSquare(), Perfect()


class Estimator:
    """Estimates H_v from the stacked frames Z, group by group, in the low dimension.

    Z·x_k*/(K·√p_k) is G·h_k plus noise of covariance β_k·C/snr. With G = basisᴴ, C is the
    identity on a group's rows and this is the paper's estimator. `nmse` is None without a closed form.
    """

    def __init__(
        self,
        subspace: Subspace,
        path_gains: Array,
        method: EstimationMethod,
        snr: float,
        noise_w: float,
        observation: Observation | None = None,
    ) -> None:
        self.subspace, self.method, users = subspace, method, len(path_gains)
        self.pilots, self.despreader = pilots_and_despreader(snr, noise_w, path_gains, dft_pilots(users), users)
        self.filters = tuple(
            method.filter(View(subspace, group, rows, snr, observation), path_gains)
            for group, rows in zip(subspace.groups, subspace.rows, strict=True)
        )
        self._despreaders = [self.despreader[group.users] for group in subspace.groups]
        gains = np.array([path_gains[group.users].sum() for group in subspace.groups])
        errors = [group_filter.error for group_filter in self.filters]
        total = gains @ [energy(group.whole_root) for group in subspace.groups]
        self.nmse = None if None in errors else float(gains @ np.array(errors) / total)

    def split(self, frames: Array) -> tuple[Array, float]:
        """The estimate, and the share of the method's own result that lay outside the subspace and was dropped."""
        subspace, outside = self.subspace, 0.0
        by_user = np.zeros((*frames.shape[:-2], len(self.pilots), subspace.dimension), complex)
        parts = zip(subspace.groups, subspace.rows, self._despreaders, self.filters, strict=True)
        for group, rows, despreader, group_filter in parts:
            by_user[..., group.index, rows], own = group_filter.split(
                despreader @ frames[..., rows, :].swapaxes(-1, -2)
            )
            outside += own
        return by_user.swapaxes(-1, -2), outside and outside / (outside + energy(by_user))

    def __call__(self, frames: Array) -> Array:
        """From Z, (..., dimension or more, K), to the estimate, (..., dimension, K)."""
        return self.split(frames)[0]

"""Pilots and estimators: LS and MMSE with their closed-form errors, or a user's function."""

import abc
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, hermitian, orthonormal_span, times, transpose
from milac_hw._errors import InputError, MethodError
from milac_hw._functions import Plugin, UserFunction
from milac_hw.radio._statistics import Group, Subspace

ESTIMATORS = Plugin("milac_hw.estimators", "estimator")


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
    return 1 if subspace.basis is None else -(-subspace.listened.shape[1] // chains)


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


def _length(rows: slice) -> int:
    return int(rows.stop - rows.start)


@attrs.frozen(eq=False)
class View:
    """How one group's users are seen. They occupy `rows` of the coordinates, and are `heard` on rows of the frames.

    The frames are exact unless there is an `observation`.
    """

    subspace: Subspace
    group: Group
    rows: slice
    snr: float
    observation: Observation | None

    @property
    def basis(self) -> Array:
        return self.subspace.columns[:, self.rows]

    @property
    def heard(self) -> slice:
        return self.rows if self.subspace.directions is None else self.subspace.heard[0]

    def combiner_and_noise(self) -> tuple[Array, Array]:
        """The noise is that on the despread pilots of a user of unit path gain."""
        if self.observation is None:
            return self.basis.conj().T, np.eye(self.rows.stop - self.rows.start) / self.snr
        rows = self.heard
        return self.observation.combiner[..., rows, :], self.observation.noise[..., rows, rows] / self.snr


def views(subspace: Subspace, snr: float, observation: Observation | None) -> list[View]:
    """One for each group."""
    if observation is None and subspace.directions is not None:
        observation = exact_observation(subspace.directions, 1)
    return [View(subspace, *own, snr, observation) for own in zip(subspace.groups, subspace.rows, strict=True)]


def exact_observation(directions: Array, chains: int) -> Observation:
    """That of frames which listen in just these directions. Only the rows of one frame share their noise."""
    combiner, frame = directions.conj().T, np.arange(directions.shape[1]) // chains
    return Observation(combiner, (combiner @ combiner.conj().T) * np.equal.outer(frame, frame))


class EstimationMethod(abc.ABC):
    """`name` is what summaries and files call it."""

    name: str
    reads_truth = False

    @abc.abstractmethod
    def filter(self, view: View, path_gains: Array) -> "GroupFilter | _CalledFilter":
        """What estimates one group in each block, for the loop's `view` of it and all users' `path_gains`."""

    @abc.abstractmethod
    def operations(self, view: View, exact: bool) -> int:
        """Those that the filter for this `view` takes for each user, if the frames are `exact` or not."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


@attrs.frozen
class CalledEstimator(EstimationMethod):
    """Any function(observed, combiner, covariance, noise) that returns a group's channels at the antennas."""

    function: UserFunction

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.function.name

    def filter(self, view: View, path_gains: Array) -> "_CalledFilter":
        return _CalledFilter(self.function, view, np.sqrt(path_gains[view.group.users]))

    def operations(self, view: View, exact: bool) -> int:
        """Ours alone: taking its result into the subspace."""
        return 16 * view.subspace.antennas * _length(view.rows)


class _CalledFilter:
    error = None

    def __init__(self, function: UserFunction, view: View, amplitudes: Array) -> None:
        self._function, self._basis, self._amplitudes, self._users = function, view.basis, amplitudes, view.group.users
        combiner, noise = view.combiner_and_noise()
        self._known = combiner + 0j, view.group.root @ view.group.root.conj().T, noise + 0j

    def split(self, observed: Array) -> tuple[Array, float]:
        shape = len(self._basis), len(observed)
        channels = self._function.array(shape, self._users, observed.T / self._amplitudes, *self._known)
        if np.abs(channels).max() > 1e100:
            raise MethodError(f"{self._function.what} returned values of over 1e100")
        coordinates = self._basis.conj().T @ (channels := channels * self._amplitudes)
        return coordinates.T, energy(channels - self._basis @ coordinates)


def estimation_method(given: Any) -> EstimationMethod:
    """From one of ours, a user's function, or the name of either."""
    if isinstance(given, EstimationMethod):
        return given
    found = UserFunction.loaded(ESTIMATORS, given)
    return found.function if isinstance(found.function, EstimationMethod) else CalledEstimator(found)


class LinearMethod(EstimationMethod):
    """An estimator that is one fixed filter for each group. That is a fast path, with a closed-form error."""

    @abc.abstractmethod
    def exact(self, subspace: Subspace, group: Group, snr: float) -> GroupFilter:
        """The filter for a `group`, if the frames show exactly its coordinates in the `subspace`, at this `snr`."""

    @abc.abstractmethod
    def matrix(self, basis: Array, root: Array, combiner: Array, noise: Array) -> Array:
        """What takes combiner·h plus noise to h's coordinates in `basis`, where h has the covariance root·rootᴴ."""

    def __call__(self, observed: Array, combiner: Array, covariance: Array, noise: Array) -> Array:
        """Estimate channels as a user's own estimator does: from observed = combiner·H + N.

        Args:
            observed: A column for each user, (n, K).
            combiner: What the frames listened to, (n, M).
            covariance: That of each user's channel, (M, M).
            noise: The covariance of each column of N, (n, n).

        Returns:
            The estimate of H, (M, K).
        """
        root = noise_factor(np.asarray(covariance))
        basis = orthonormal_span(root, 1e-6)
        return np.asarray(basis @ self.matrix(basis, root, combiner, noise) @ observed)

    def operations(self, view: View, exact: bool) -> int:
        return 8 * _length(view.rows) * _length(view.heard)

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
    """The estimator that undoes the training frames within the subspace, and takes no account of the noise."""

    name = "ls"

    def operations(self, view: View, exact: bool) -> int:
        return 0 if exact else super().operations(view, exact)

    def exact(self, subspace: Subspace, group: Group, snr: float) -> GroupFilter:
        if subspace.scheme == "virtual":
            return GroupFilter((), group.rank / snr)
        return GroupFilter((), subspace.dimension / snr + _in_subspace(subspace, group)[1])

    def matrix(self, basis: Array, root: Array, combiner: Array, noise: Array) -> Array:
        response = combiner @ basis
        if len(response) < response.shape[1] or np.linalg.cond(response) > 1e10:
            raise InputError(
                'the training frames miss part of the channel\'s subspace; use training.estimator = "mmse"'
            )
        return np.linalg.inv(response) if len(response) == response.shape[1] else np.linalg.pinv(response)


class MinimumMeanSquare(LinearMethod):
    """The linear MMSE estimator, Ĥ = R·Gᴴ·(G·R·Gᴴ + C)⁻¹·Z, for a covariance R, frames G and their noise C."""

    name = "mmse"

    def operations(self, view: View, exact: bool) -> int:
        rows = _length(view.rows)
        if not exact:
            return super().operations(view, exact)
        return 6 * rows if view.subspace.scheme == "virtual" else 16 * rows * min(rows, view.group.rank)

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


class PerfectEstimate(MinimumMeanSquare):
    """The controller asks the twin for the channel. Captures alone are filtered as by MMSE."""

    name = "perfect"
    reads_truth = True


LS, MMSE, PERFECT = LeastSquares(), MinimumMeanSquare(), PerfectEstimate()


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
        self.filters = tuple(method.filter(view, path_gains) for view in views(subspace, snr, observation))
        self._despreaders = [self.despreader[group.users] for group in subspace.groups]
        gains = np.array([path_gains[group.users].sum() for group in subspace.groups])
        errors = [group_filter.error for group_filter in self.filters]
        total = gains @ [energy(group.whole_root) for group in subspace.groups]
        self.nmse = None if None in errors else float(gains @ np.array(errors) / total)

    @staticmethod
    def operations(subspace: Subspace, method: EstimationMethod, *, exact: bool) -> int:
        """Those of `split`."""
        return sum(
            len(view.group.users)
            * (8 * subspace.users * (view.heard.stop - view.heard.start) + method.operations(view, exact))
            for view in views(subspace, 1.0, None)
        )

    def split(self, frames: Array) -> tuple[Array, float]:
        """The estimate, and the share of the method's own result that lay outside the subspace and was dropped."""
        subspace, outside = self.subspace, 0.0
        by_user = np.zeros((*frames.shape[:-2], len(self.pilots), subspace.dimension), complex)
        parts = zip(subspace.groups, subspace.rows, subspace.heard, self._despreaders, self.filters, strict=True)
        for group, rows, heard, despreader, group_filter in parts:
            by_user[..., group.index, rows], own = group_filter.split(despreader @ transpose(frames[..., heard, :]))
            outside += own
        return by_user.swapaxes(-1, -2), outside and outside / (outside + energy(by_user))

    def __call__(self, frames: Array) -> Array:
        """From Z, (..., dimension or more, K), to the estimate, (..., dimension, K)."""
        return self.split(frames)[0]

"""Linear precoders, and the rates that they reach."""

import abc
import contextvars
import math
from typing import Any, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, hermitian, identity, positive_solve, power, transpose
from milac_hw._errors import InputError, MethodError
from milac_hw._functions import Plugin, UserFunction, served_users

PRECODERS = Plugin("milac_hw.precoders", "precoder")
WMMSE_STEPS, _WMMSE_GAIN = 100, 2e-5
# Up to this size, one call for all matrices is faster than a better call for each.
_SMALL = 6


def _definite_inverse(matrices: Array) -> Array:
    """Invert positive definite matrices (..., K, K). Cholesky takes half the time of NumPy's LU."""
    if matrices.ndim == 2:
        return np.ascontiguousarray(positive_solve(matrices, identity(len(matrices))))
    if matrices.shape[-1] <= _SMALL:
        return np.asarray(np.linalg.inv(matrices))
    unit, inverses = identity(matrices.shape[-1]), np.empty(matrices.shape, complex)
    for matrix, inverse in zip(matrices.reshape(-1, *unit.shape), inverses.reshape(-1, *unit.shape), strict=True):
        inverse[:] = positive_solve(matrix, unit)
    return inverses


class PrecodingMethod(abc.ABC):
    """One that `seeks_rate` works on a channel in any coordinates, and lets real boards be tuned for the sum rate.

    `name` is what summaries and files call it. The cost of one that `iterates` depends on the channel.
    """

    name: str
    seeks_rate = False
    iterates = False

    @abc.abstractmethod
    def __call__(self, channel: Array, noise_w: float, transmit_w: float) -> Array:
        """W, (M, K), at any scale, for the estimate at the antennas, (M, K). The users hear channelᵀ·W."""

    def within(self, beams: Array, reduced: Array, noise_w: float, transmit_w: float) -> Array:
        """W in the coordinates of orthonormal `beams`, for the `reduced` channel beamsᵀ·H, noise_w and transmit_w."""
        return np.asarray(hermitian(beams) @ self(beams.conj() @ reduced, noise_w, transmit_w))

    def operations(self, size: int, users: int) -> int:
        """The real operations that form W for a channel of shape (size, users). A user's own are not known."""
        return 0

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


@attrs.frozen
class CalledMethod(PrecodingMethod):
    """Any function of that signature. It is called once for each subcarrier."""

    function: UserFunction

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.function.name

    def __call__(self, channel: Array, noise_w: float, transmit_w: float) -> Array:
        if channel.ndim > 2:
            return np.array([self(own, noise_w, transmit_w) for own in channel])
        weights = self.function.array(
            channel.shape, served_users.get() or range(channel.shape[1]), channel, noise_w, transmit_w
        )
        if not weights.any():
            raise MethodError(f"{self.function.what} returned only zeros, which cannot be scaled to P_T")
        size = np.abs(weights).max()
        return weights if 1e-100 < size < 1e100 else weights / size  # its squares must be finite


def precoding_method(given: Any) -> PrecodingMethod:
    """From one of ours, a user's function, or the name of either."""
    if isinstance(given, PrecodingMethod):
        return given
    found = UserFunction.loaded(PRECODERS, given)
    return found.function if isinstance(found.function, PrecodingMethod) else CalledMethod(found)


class GramMethod(PrecodingMethod):
    """A precoder W = H*·C, whose (K, K) matrix C follows from Hᵀ·H* alone.

    That is a fast path: it holds in any coordinates, and for many blocks at once. Where the
    method `inverts`, C is (Hᵀ·H* + λI)⁻¹, which an ideal board finds by itself.
    """

    inverts = True

    def regularisation(self, users: int, noise_w: float, transmit_w: float) -> float:
        """λ for so many `users`, with the noise `noise_w` and the power `transmit_w`."""
        return 0

    @abc.abstractmethod
    def mixing(self, user_gram: Array, regularisation: float) -> Array:
        """C, (..., K, K), from `user_gram` = Hᵀ·H* and the `regularisation` λ."""

    def mixing_operations(self, users: int) -> int:
        """The real operations of `mixing` for so many `users`."""
        return 28 * users**3 // 3

    def operations(self, size: int, users: int) -> int:
        return 16 * size * users**2 + self.mixing_operations(users)

    def weights(self, channel: Array, regularisation: float) -> Array:
        """W, (..., M, K), for a `channel` of that shape and the `regularisation` λ."""
        conjugate = channel.conj()
        return conjugate @ self.mixing(transpose(channel) @ conjugate, regularisation)

    def __call__(self, channel: Array, noise_w: float, transmit_w: float) -> Array:
        return self.weights(channel, self.regularisation(channel.shape[-1], noise_w, transmit_w))

    def within(self, beams: Array, reduced: Array, noise_w: float, transmit_w: float) -> Array:
        return self(reduced, noise_w, transmit_w)


class RegularisedZeroForcing(GramMethod):
    """The precoder W = H*·(Hᵀ·H* + λI)⁻¹, with λ = σ²·K/P_T.

    Like every precoder, it is called as `precoder(channel, noise_w, transmit_w)`, and gives W, (M, K), at any scale.
    """

    name = "rzf"
    seeks_rate = True

    def regularisation(self, users: int, noise_w: float, transmit_w: float) -> float:
        return noise_w * users / transmit_w

    def mixing(self, user_gram: Array, regularisation: float) -> Array:
        return _definite_inverse(user_gram + regularisation * identity(user_gram.shape[-1]))


class EqualPowerZeroForcing(RegularisedZeroForcing):
    """R-ZF's beams, each with the same power. Plain R-ZF gives a strong user's beam the least."""

    name = "rzf-equal"
    inverts = False

    def mixing_operations(self, users: int) -> int:
        return super().mixing_operations(users) + 8 * users**3

    def mixing(self, user_gram: Array, regularisation: float) -> Array:
        return _of_equal_power(super().mixing(user_gram, regularisation), user_gram)

    def weights(self, channel: Array, regularisation: float) -> Array:
        if channel.ndim > 2:
            return super().weights(channel, regularisation)
        # One solve and the beams' own lengths take half the calls.
        conjugate = channel.conj()
        beams = positive_solve(conjugate.T.dot(channel) + regularisation * identity(channel.shape[1]), conjugate.T)
        return np.asarray(beams.T * (np.vecdot(beams, beams).real + 1e-300) ** -0.5)


def _of_equal_power(mixing: Array, user_gram: Array) -> Array:
    powers = (mixing.conj() * (user_gram @ mixing)).sum(axis=-2, keepdims=True).real
    return np.asarray(mixing / np.sqrt(np.where(powers > 0, powers, 1)))


class ZeroForcing(GramMethod):
    """The precoder W = H*·(Hᵀ·H*)⁻¹, which leaves no interference."""

    name = "zf"

    def mixing(self, user_gram: Array, regularisation: float) -> Array:
        norms = np.sqrt(np.einsum("...kk->...k", user_gram).real)
        scales = norms[..., None] * norms[..., None, :]
        if not norms.all() or np.linalg.eigvalsh(user_gram / scales).min() < 1e-13:
            raise InputError('zero forcing needs linearly independent user channels; use precoding.method = "rzf"')
        return np.linalg.inv(user_gram)


class MatchedFilter(GramMethod):
    """The precoder W = H*, which gives each user the most signal and takes no account of the others."""

    name = "matched"
    inverts = False

    def mixing_operations(self, users: int) -> int:
        return 0

    def mixing(self, user_gram: Array, regularisation: float) -> Array:
        return np.broadcast_to(identity(user_gram.shape[-1]), user_gram.shape)


class Iterations:
    """Within it, `operations` adds up the steps of precoders that iterate, whose number no formula can give."""

    _present = contextvars.ContextVar["Iterations | None"]("iterations", default=None)

    def __enter__(self) -> Self:
        self.operations, self._token = 0, self._present.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        self._present.reset(self._token)

    @classmethod
    def spend(cls, operations: int) -> None:
        if (present := cls._present.get()) is not None:
            present.operations += operations


class WeightedMinimumMeanSquare(RegularisedZeroForcing):
    """The iteration of Christensen, Agarwal, de Carvalho and Cioffi (2008) for the sum rate. It may turn users off."""

    name = "wmmse"
    inverts = False
    iterates = True

    def mixing_operations(self, users: int) -> int:
        """Those before its first step, for so many `users`. A run counts the steps as they are taken."""
        return 2 * (super().mixing_operations(users) + 8 * users**3)

    def mixing(self, user_gram: Array, regularisation: float) -> Array:
        # It takes the better of two local optima: from R-ZF beams of equal power, and from matched ones.
        unit, users = identity(user_gram.shape[-1]), user_gram.shape[-1]
        gram = np.stack([user_gram / regularisation] * 2).reshape(-1, users, users)
        mixing = _of_equal_power(_definite_inverse(gram + unit), gram)
        mixing[len(gram) // 2 :] = unit
        rates, live = np.full(len(gram), -1.0), np.arange(len(gram))
        for _ in range(WMMSE_STEPS):
            own, before = gram[live], rates[live]
            Iterations.spend(len(live) * users**2 * (27 * users + 28))
            response = own @ mixing[live]
            noise = np.maximum(precoder_energy(own, mixing[live]), 1e-300)[:, None] / users
            ratios, total = sinr(response, noise), power(response).sum(axis=-1) + noise
            rates[live], receivers = sum_rate(ratios), response.diagonal(0, -2, -1) / total
            weights = (1 + ratios) * power(receivers)
            ridge = np.maximum(weights.mean(axis=-1), 1e-300)[:, None, None] * unit
            mixing[live] = np.linalg.solve(
                weights[..., None] * own + ridge, ((1 + ratios) * receivers)[..., None] * unit
            )
            if not len(live := live[rates[live] > (1 + _WMMSE_GAIN) * before]):
                break
        first, second = mixing.reshape(2, *user_gram.shape)
        rates = rates.reshape(2, *user_gram.shape[:-2], 1, 1)
        return np.asarray(np.where(rates[0] >= rates[1], first, second))


WMMSE, RZF_EQUAL = WeightedMinimumMeanSquare(), EqualPowerZeroForcing()
RZF, ZF, MATCHED = RegularisedZeroForcing(), ZeroForcing(), MatchedFilter()


def precoder(channel: Array, method: str = "rzf", regularisation: float = 0.0) -> Array:
    """The linear precoder W = H*·(Hᵀ·H* + λI)⁻¹. The users receive Hᵀ·W times their symbols.

    Args:
        channel: The uplink channel H, (..., M, K).
        method: "rzf" for the formula, "zf" for λ = 0, or "matched" for W = H*.
        regularisation: λ, which is usually σ²·K/P_T.

    Returns:
        W, (..., M, K). It is not normalised.
    """
    methods = {"rzf": RZF, "zf": ZF, "matched": MATCHED}
    if method not in methods:
        raise InputError(f"unknown precoding method {method!r}; choose from {', '.join(methods)}")
    return methods[method].weights(channel, regularisation)


def precoder_energy(user_gram: Array, mixing: Array) -> Array:
    """‖W‖_F² = tr(Cᴴ·HᵀH*·C), of shape (...), without forming W."""
    flat = (*mixing.shape[:-2], -1)
    return np.asarray(np.vecdot(mixing.reshape(flat), (user_gram @ mixing).reshape(flat)).real)


def sinr(response: Array, noise_w: float | Array) -> Array:
    """Each user's SINR, |G[k, k]|² / (Σᵢ |G[k, i]|² + σ²), where the sum is over i ≠ k.

    Args:
        response: G, (..., K, streams), in √W. G[k, i] takes stream i, of unit power, to user k. Streams beyond the
            first K only interfere.
        noise_w: σ², in W: a number, or an array that broadcasts to (..., K).

    Returns:
        The SINRs as ratios, (..., K).
    """
    powers = power(response)
    own = np.einsum("...kk->...k", powers[..., : powers.shape[-2]])  # a view of the diagonal
    wanted, own[:] = own.copy(), 0
    ratio: Array = wanted / (powers.sum(axis=-1) + noise_w)
    return ratio


def sinr_at_power(response: Array, power_w: float | Array, noise_w: float, transmit_w: float) -> Array:
    """`sinr` once a precoder that takes `power_w`, of shape (...), is scaled to take `transmit_w`."""
    return sinr(response, (noise_w * np.asarray(power_w) / transmit_w)[..., None])


def precoded_rate(method: PrecodingMethod, estimate: Array, channel: Array, noise_w: float, transmit_w: float) -> Array:
    """The sum rate (...) on `channel`, of an exact precoder that is designed for `estimate`. Both are (..., M, K)."""
    weights = method(estimate, noise_w, transmit_w)
    power_w = power(weights).sum(axis=(-2, -1))
    return sum_rate(sinr_at_power(transpose(channel) @ weights, power_w, noise_w, transmit_w))


def sum_rate(sinrs: Array) -> Array:
    """The sum rate Σₖ log₂(1 + SINRₖ).

    Args:
        sinrs: The users' SINRs as ratios, (..., K).

    Returns:
        The rate in bit/s/Hz, of shape (...).
    """
    return np.asarray(np.log1p(sinrs).sum(axis=-1) / math.log(2))

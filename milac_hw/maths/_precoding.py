"""Linear precoders, the admittances that compute them, and the rates that they reach."""

import functools
import math
from typing import Any

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw.maths._arrays import Array, power, transpose
from milac_hw.maths._network import Y0
from milac_hw.maths._values import CellValues

# The paper's form is refused where rounding of the cells would change W by more than this.
_PAPER_FORM_ERROR = 1e-4


@functools.cache
def identity(size: int) -> Array:
    """Shared between callers, so never to be written to."""
    return np.eye(size, dtype=complex)


@functools.cache
def _ones(size: int) -> Array:
    return np.ones(size, complex)


def _definite_inverse(matrices: Array) -> Array:
    """Invert positive definite matrices (..., K, K). Cholesky takes half the time of NumPy's LU."""
    unit, inverses = identity(matrices.shape[-1]), np.empty(matrices.shape, complex)
    for matrix, inverse in zip(matrices.reshape(-1, *unit.shape), inverses.reshape(-1, *unit.shape), strict=True):
        _, inverse[:], failed = _lapack().zposv(matrix, unit)
        if failed:  # rounding, where λ is tiny and the users' channels are dependent
            inverse[:] = np.linalg.inv(matrix)
    return inverses


@functools.cache
def _lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


def user_mixing(user_gram: Array, method: str, regularisation: float) -> Array:
    """The (..., K, K) matrix C in W = H*·C, from `user_gram` = Hᵀ·H*.

    C is (Hᵀ·H* + λI)⁻¹ for "rzf", (Hᵀ·H*)⁻¹ for "zf" and I for "matched".
    """
    unit = identity(user_gram.shape[-1])
    if method == "matched":
        return np.broadcast_to(unit, user_gram.shape)
    if method == "rzf":
        return _definite_inverse(user_gram + regularisation * unit)
    if method != "zf":
        raise InputError(f"unknown precoding method {method!r}; choose from rzf, zf, matched")
    norms = np.sqrt(np.einsum("...kk->...k", user_gram).real)
    scales = norms[..., None] * norms[..., None, :]
    if not norms.all() or np.linalg.eigvalsh(user_gram / scales).min() < 1e-13:
        raise InputError('zero forcing needs linearly independent user channels; use precoding.method = "rzf"')
    return np.linalg.inv(user_gram)


def precoder(channel: Array, method: str = "rzf", regularisation: float = 0.0) -> Array:
    """W = H*·(Hᵀ·H* + λI)⁻¹ for the uplink channel H, both (..., M, K), with λ = σ²K/P_T.

    "zf" has λ = 0 and "matched" has W = H*. W is not normalised.
    """
    conjugate = channel.conj()
    return conjugate @ user_mixing(transpose(channel) @ conjugate, method, regularisation)


def precoder_energy(user_gram: Array, mixing: Array) -> Array:
    """‖W‖_F² = tr(Cᴴ·HᵀH*·C), of shape (...), without forming W."""
    flat = (*mixing.shape[:-2], -1)
    return np.asarray(np.vecdot(mixing.reshape(flat), (user_gram @ mixing).reshape(flat)).real)


def sinr(response: Array, noise_w: float | Array) -> Array:
    """Each user's SINR, (..., K), where response[k, i] takes unit-power stream i to user k."""
    powers = power(response)
    users = np.arange(powers.shape[-1])
    wanted = powers[..., users, users]
    powers[..., users, users] = 0
    ratio: Array = wanted / (powers.sum(axis=-1) + noise_w)
    return ratio


def sum_rate(sinrs: Array) -> Array:
    """Σ log₂(1 + SINR) over the last axis, in bit/s/Hz."""
    return np.asarray(np.log1p(sinrs).sum(axis=-1) / math.log(2))


@attrs.frozen(eq=False)
class InvertingStage:
    """A board that inverts Ĥᵀ·Γ·Ĥ* + λI by itself, so that loading it only scales Ĥ.

    P = [[p11·I, scale·Ĥᵀ], [p21_sign·scale·Ĥ*, P22]], and its transfer is
    gain·Γ·Ĥ*·(Ĥᵀ·Γ·Ĥ* + λI)⁻¹. Everything but Ĥ is computed once.
    """

    p11: float
    scale: float
    p21_sign: int
    gain: float
    among_outputs: Array | None
    output_shunts: Array

    def cells(self, estimate: Array) -> CellValues:
        """Cell values for the estimate Ĥ, (dimension, K)."""
        users = estimate.shape[1]
        backward = (-Y0 * self.scale) * estimate.T
        forward = estimate.conj()
        forward *= -Y0 * self.scale * self.p21_sign
        # A product with a row of ones sums columns several times faster than `sum` does.
        input_shunts = Y0 * (self.p11 - 1) - _ones(len(forward)) @ forward
        shunt = np.concatenate([input_shunts, self.output_shunts - _ones(users) @ backward])
        return CellValues(users, shunt, forward, backward, None, self.among_outputs)


def inverting_stage(
    inverse_gram: Array | None, dimension: int, largest: float, regularisation: float, paper_sign: int | None
) -> InvertingStage:
    """Stage A in the passive form, or in the paper's with `paper_sign` = ±1.

    `inverse_gram` is Γ⁻¹, or None for the identity. `largest` is Γ's largest eigenvalue c.
    """
    weight = largest if paper_sign is None else -paper_sign
    among_outputs, shunts = None, np.full(dimension, Y0 * (weight - 1) + 0j)
    if inverse_gram is not None:
        among_outputs = -Y0 * weight * inverse_gram.astype(complex)
        shunts = -Y0 - among_outputs.sum(axis=0)
        np.fill_diagonal(among_outputs, 0)
        among_outputs.flags.writeable = False
    if paper_sign is None:
        scale = math.sqrt(largest / regularisation)
        return InvertingStage(1.0, scale, -1, 1 / scale, among_outputs, shunts)
    return InvertingStage(paper_sign * regularisation, 1.0, 1, 1.0, among_outputs, shunts)


def check_paper_form(user_gram: Array, regularisation: float) -> None:
    """The paper's shunts hold λ − 1, which rounds away a channel and a λ that are both tiny."""
    weakest = np.linalg.eigvalsh(user_gram)[0] + regularisation
    if weakest * _PAPER_FORM_ERROR < np.finfo(float).eps:
        raise InputError(
            f"the paper's form cannot hold channel gains as small as {weakest:.1e} beside Y0 in double precision; "
            'use precoding.form = "passive"'
        )

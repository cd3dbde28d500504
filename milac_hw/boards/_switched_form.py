"""The switched crossbar's small model at one frequency, and its fit to any S.

With X the sum of the switches' weighted phases, Z = [Re X, Im X], W = (g·I + ZᵀZ)⁻¹ and H = [I; jI]/√2, it is

    S = diag(r) + diag(d)·[[HᵀWH, −j·HᵀWZᵀ], [−j·ZWH, −ZWZᵀ]]·diag(d).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array, energy, power, transpose
from milac_hw.radio._interpolation import spline_weights

PHASES = np.array([1, 1j, -1, -1j])
_ALTERNATIONS, _TRIALS = 30, 40


class Form(NamedTuple):
    """`gains` d and `reflections` r are each port's, and `loading` is g. `error` is the relative one of S21."""

    gains: Array
    reflections: Array
    loading: complex
    error: float

    def scattering(self, weights: Array) -> Array:
        return np.asarray(np.diag(self.reflections) + _core(weights, self.loading) * np.outer(self.gains, self.gains))

    def matched(self, weights: Array) -> tuple[Array, Array]:
        """S11 and S21."""
        (real, inverse, hybrid), inputs = _solved(weights, self.loading), weights.shape[-1]
        driven = inverse @ (hybrid * self.gains[:inputs])
        reflection = np.diag(self.reflections[:inputs]) + self.gains[:inputs, None] * (hybrid.T @ driven)
        return reflection, -1j * self.gains[inputs:, None] * (real @ driven)


def _solved(weights: Array, loading: complex) -> tuple[Array, Array, Array]:
    real, unit = np.concatenate([weights.real, weights.imag], axis=-1), np.eye(weights.shape[-1])
    inverse = np.linalg.inv(loading * np.eye(real.shape[-1]) + transpose(real) @ real)
    return real, inverse, np.vstack([unit, 1j * unit]) / np.sqrt(2)


def _core(weights: Array, loading: complex) -> Array:
    real, inverse, hybrid = _solved(weights, loading)
    ends = np.concatenate([np.broadcast_to(hybrid.T, (*real.shape[:-2], *hybrid.T.shape)), -1j * real], axis=-2)
    return np.asarray(ends @ inverse @ transpose(ends))


def _with_loading(weights: Array, measured: Array, loading: complex) -> tuple[Form, float]:
    """The best d and r, by alternation, and the cost. S21 counts as much as all the rest."""
    core, (ports, inputs) = _core(weights, loading), (measured.shape[-1], weights.shape[-1])
    counts, diagonal = np.ones((ports, ports)), np.diag_indices(ports)
    counts[inputs:, :inputs] = counts[:inputs, inputs:] = ports / inputs
    counts[diagonal] = 0
    overlap, strength = counts * (core.conj() * measured).sum(axis=0), counts * power(core).sum(axis=0)
    gains = np.exp(1j * np.angle(np.linalg.svd(overlap[:, :inputs], full_matrices=False)[0][:, 0]))
    gains[:inputs] = np.exp(1j * np.angle(overlap[:inputs, inputs:] @ gains[inputs:].conj()))
    turn = np.exp(0.5j * np.angle(gains[inputs:].conj() @ overlap[inputs:, inputs:] @ gains[inputs:].conj()))
    gains *= np.r_[np.full(inputs, 1 / turn), np.full(ports - inputs, turn)]
    for _ in range(_ALTERNATIONS):
        gains = (gains + overlap @ gains.conj() / (strength @ power(gains))) / 2
    missed = measured - core * np.outer(gains, gains)
    error = energy(missed[:, inputs:, :inputs]) / energy(measured[:, inputs:, :inputs])
    return Form(gains, missed[:, *diagonal].mean(axis=0), loading, error), float((counts * power(missed)).sum())


def fit_form(weights: Array, measured: Array, start: complex = 1.2) -> Form:
    """From X, (states, M, L), and S, (states, N, N)."""
    from scipy.optimize import minimize

    def at(place: Array) -> tuple[Form, float]:
        return _with_loading(weights, measured, start * np.exp(place[0] + 1j * place[1]))

    options = {"maxfev": _TRIALS, "xatol": 5e-3, "fatol": np.inf, "initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]]}
    return at(minimize(lambda place: at(place)[1], [0, 0], method="Nelder-Mead", options=options).x)[0]


def form_at(frequencies_hz: Array, forms: Sequence[Form], frequency_hz: float) -> Form:
    """A spline joins them. A long line turns its phasor quickly, but its phase is straight."""
    weights, (gains, reflections, loadings, errors) = (
        spline_weights(frequencies_hz, frequency_hz),
        map(np.array, zip(*forms, strict=True)),
    )
    phases = np.unwrap(np.angle(gains), axis=0)
    turned = weights @ (reflections * np.exp(-2j * phases)) * np.exp(2j * weights @ phases)
    return Form(
        weights @ np.abs(gains) * np.exp(1j * weights @ phases),
        turned,
        weights @ loadings,
        max(weights @ errors, errors.min()),
    )


def in_step(forms: Sequence[Form]) -> list[Form]:
    """d and −d give the same S. Each takes the sign that is nearer to the one before."""
    found = [forms[0]]
    for form in forms[1:]:
        found.append(form._replace(gains=form.gains * (1 if np.vdot(found[-1].gains, form.gains).real > 0 else -1)))
    return found

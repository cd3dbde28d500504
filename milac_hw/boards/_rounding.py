"""How the host sets a switched crossbar, and predicts what the users' channels are through it.

It works on the conjugate of the weights, turned by 45°. The nearest of the four phases is then given by the signs of
the real and the imaginary part, and those signs are Z itself in another real basis.
"""

import math

import numpy as np

from milac_hw._arrays import Array, identity, lapack, power
from milac_hw.boards._switched_form import PHASES, Form
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._quick import BeamChannels, QuickSetter, Reach, fixed_beams

_TURN = np.exp(0.25j * np.pi)
# The share of the conjugate beam that is taken out beforehand, and how far the target overdrives the switches.
_UNFOLDING, _OVERDRIVE = 0.6, 1.06
# By the two sign bits, read as one number.
_CODES = np.zeros(258, np.int64)
_CODES[np.array([[False, True], [True, True], [True, False]]).view(np.uint16).ravel()] = 1, 2, 3
_RIDGE = 1e-9


class Rounding:
    """`weights` are the switches' at one crossing, scaled so that a column of X has an energy of about 2."""

    def __init__(self, antennas: int, weights: tuple[float, ...]) -> None:
        self.weights = np.array(weights) * math.sqrt(2 / antennas) / math.hypot(*weights)
        self.antennas, self._steps = antennas, (self.weights / math.sqrt(2)).tolist()

    def filled(self, wanted: Array, inputs: int) -> Array:
        """Spare inputs send what the others' rounding has missed."""
        while wanted.shape[1] < inputs:
            sent = np.sum(self.signs(wanted), axis=0).view(complex)
            missed = sent - wanted @ (wanted.conj().T @ sent)
            wanted = np.linalg.qr(np.hstack([wanted, missed])[:, :inputs])[0]
        return wanted

    def signs(self, wanted: Array) -> list[Array]:
        """What each switch of a crossing adds to Z, (M, 2L), for orthonormal columns that are `wanted`."""
        if len(self._steps) == 1:
            return [np.copysign(self._steps[0], np.ascontiguousarray(wanted).view(float))]
        wanted = wanted - wanted.conj().dot(wanted.T.dot(wanted) * _UNFOLDING)
        scales = _OVERDRIVE * math.sqrt(2) * np.vecdot(wanted.T, wanted.T).real ** -0.5
        left = np.multiply(wanted, scales, order="C").view(float)
        first = np.copysign(self._steps[0], left)
        return [first, np.copysign(self._steps[1], left - first)]

    def codes(self, signs: list[Array]) -> Array:
        return np.asarray(_CODES.take(np.signbit(signs).view(np.uint16).reshape(len(signs), -1).T).ravel())

    def operations(self, inputs: int) -> int:
        return self.antennas * inputs * (2 if len(self._steps) == 1 else 16 * inputs + 16)


class RoundingSetter(QuickSetter):
    """On a large linear array it works in the strongest beams, which an FFT takes to the antennas."""

    needs_all = True

    def __init__(self, rounding: Rounding, form: Form, held: Array, subspace: Subspace) -> None:
        antennas, (size, users) = rounding.antennas, (subspace.dimension, len(form.gains) - rounding.antennas)
        self._rounding, self._users, lines = rounding, users, form.gains[users:, None]
        self._held = held if (held >= 0).any() else None
        self._beams: BeamChannels | None = BeamChannels(fixed_beams(antennas), subspace)
        rows, fft = len(self._beams.places), users * antennas * (5 * math.ceil(math.log2(antennas)) + 6)
        spreading = self._beams.operations + fft + 12 * rows * users**2
        if spreading > (dense := 8 * antennas * size * users + 12 * antennas * users**2):
            self._beams, spreading = None, dense
        self._to_antennas = lines * subspace.columns
        self._lines = lines * fixed_beams(antennas)[:, :1].conj() * math.sqrt(antennas) if self._beams else lines
        self._mean_gain = float(power(lines).mean())
        self._loading = form.loading * identity(2 * users)
        self._hybrid = np.kron(np.diag(form.gains[:users]), [[1], [-1j]]) * (-1j * _TURN / math.sqrt(2))
        self._ones = np.ones(size)
        self._ridge = 1 + _RIDGE * identity(users)
        self.error, self.spill = form.error, 0.1 if len(rounding.weights) > 1 else 0.3
        self.meanwhile = users**2 * (12 * antennas + 136 * users)
        self.operations = spreading + rounding.operations(users) + 4 * size * users + self.meanwhile

    def _orthonormal(self, columns: Array) -> tuple[Array, Array]:
        """Q and R of a QR decomposition, by Cholesky. The ridge lets users have the same channel."""
        factor, failed = lapack().zpotrf(columns.conj().T.dot(columns) * self._ridge)
        return np.linalg.qr(columns) if failed else (columns.dot(lapack().ztrtri(factor)[0]), factor)

    def _at_the_ports(self, estimate: Array) -> tuple[Array, Array]:
        if self._beams is None:
            return self._orthonormal(self._to_antennas.dot(estimate))
        spectrum = np.zeros((self._rounding.antennas, self._users), complex)
        spectrum[self._beams.places], factor = self._orthonormal(self._beams(estimate))
        return self._lines * np.fft.fft(spectrum, axis=0, norm="ortho"), factor

    def __call__(self, estimate: Array) -> Reach:
        wanted, factor = self._at_the_ports(estimate)
        codes = self._rounding.codes(signs := self._rounding.signs(wanted))
        real = signs[0] + signs[1] if len(signs) > 1 else signs[0]
        if self._held is not None:
            phases = PHASES[np.where(self._held < 0, codes, self._held)].reshape(*wanted.shape, -1)
            real = ((phases @ self._rounding.weights).conj() * _TURN).view(float)
        gram = real.T.dot(real)
        driven = lapack().zgesv(self._loading + gram, self._hybrid, overwrite_a=True)[2]
        effective = driven.T.dot(real.T.dot(wanted.view(float)).view(complex).dot(factor))
        shares = np.abs(estimate) ** 2
        shares /= self._ones.dot(shares) + 1e-300
        return Reach(
            codes, effective, self._mean_gain * driven.conj().T.dot(gram.dot(driven)), shares.T, self.operations
        )

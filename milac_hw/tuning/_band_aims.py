"""What one setting of a board is worth across a band.

These aims take the transmission F, (M, L), of a board that is the same at all frequencies, or else F at each of a few
frequencies, (J, M, L).
"""

import math
from collections.abc import Callable

import numpy as np

from milac_hw._arrays import Array, hermitian, power
from milac_hw.radio._band import Band
from milac_hw.tuning._aims import Aim, Price, rate_operations, rates_and_gradients
from milac_hw.tuning._optimiser import Controls, Optimiser

# A board's response is followed by one frequency up to this share of the carrier, and by J up to J² times as much.
_NARROW = 0.003
_MOST_FREQUENCIES = 7
# The most steps towards the best lossless matrix, and the gain that is no longer worth them.
_EFFORT = 12, 2e-3


def tuning_offsets_hz(band: Band, carrier_hz: float) -> tuple[float, ...]:
    """Gauss's points, at which a polynomial follows the board best on average. One carrier needs none."""
    if not (
        count := min(math.ceil(math.sqrt(band.relative_width(carrier_hz) / _NARROW)), _MOST_FREQUENCIES, band.count)
    ):
        return ()
    low, high = band.in_use(band.offsets_hz)[[0, -1]]
    return tuple(((low + high + np.polynomial.legendre.leggauss(count)[0] * (high - low)) / 2).tolist())


class Averaged(Aim):
    """The mean of another aim over the frequencies."""

    def __init__(self, aim: Aim) -> None:
        self._aim, self.target = aim, aim.target

    def __call__(self, response: Array) -> tuple[float, Array]:
        if response.ndim == 2:
            return self._aim(response)
        costs, derivatives = zip(*map(self._aim, response), strict=True)
        return sum(costs) / len(costs), np.array(derivatives) / len(costs)


def strongest_directions(channels: Array, count: int) -> Array:
    """The `count` channels, (…, M, count), that best stand for those of a band, (…, subcarriers, M, K).

    They are its dominant eigenvectors, each at its own strength. A strong user counts no more than a good one.
    """
    strengths = 1 + power(channels).sum(axis=-2, keepdims=True).mean(axis=-3, keepdims=True)
    evened = channels * np.sqrt(strengths.mean(axis=-1, keepdims=True) / strengths / channels.shape[-3])
    side_by_side = evened.swapaxes(-3, -2).reshape(*channels.shape[:-3], channels.shape[-2], -1)
    if side_by_side.shape[-1] < side_by_side.shape[-2]:
        return np.asarray(
            side_by_side @ np.linalg.eigh(hermitian(side_by_side) @ side_by_side)[1][..., : -count - 1 : -1]
        )
    values, vectors = np.linalg.eigh(side_by_side @ hermitian(side_by_side))
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))[..., None, :])[..., : -count - 1 : -1])


def direction_operations(subcarriers: int, antennas: int, users: int) -> int:
    """Those of `strongest_directions`."""
    smaller, larger = sorted((antennas, subcarriers * users))
    return 4 * smaller**2 * larger + 40 * smaller**3


class _FreeMatrix(Controls):
    """Any matrix within the span of orthonormal `beams`. The positions are its real and imaginary parts."""

    limit, operations = math.inf, 0

    def __init__(self, beams: Array, columns: int) -> None:
        self._beams, self.movable = beams, np.ones(2 * beams.shape[1] * columns, bool)

    def respond(self, positions: Array) -> tuple[Array, Callable[[Array], Array]]:
        matrix = self._beams @ positions.view(complex).reshape(self._beams.shape[1], -1)
        return matrix, lambda by_response: 2 * (hermitian(self._beams) @ by_response).ravel().view(float)

    def rounded(self, positions: Array) -> Array:
        return positions


class BandRate(Aim):
    """Minus the mean sum rate of linear MMSE beams over some subcarriers, in nats.

    `channels`, (Q, M, K), are scaled to one user's SNR. `weights`, (Q, J), take F from the J frequencies to those
    subcarriers. The board has so many `inputs`, and reaches the span of `beams`. `operations` counts what was spent.
    """

    def __init__(self, channels: Array, price: Price, weights: Array, inputs: int, beams: Array) -> None:
        self._channels, self._price, self._weights, self._beams = channels, price, weights, beams
        self._start = np.linalg.qr(strongest_directions(reached := beams.T @ channels, inputs).conj())[0]
        self.target, self.channels = beams @ self._start, channels
        self.operations = 8 * len(beams) * reached.size + direction_operations(*reached.shape)

    def __call__(self, response: Array) -> tuple[float, Array]:
        return self._at(self._price, response)

    def _at(self, price: Price, response: Array) -> tuple[float, Array]:
        (count, antennas, users), chains = self._channels.shape, response.shape[-1]
        self.operations += count * rate_operations(antennas, chains, users, price)
        if response.ndim == 2:
            costs, derivatives = rates_and_gradients(response, self._channels, price)
            return float(costs.mean()), derivatives.mean(axis=0)
        self.operations += 8 * self._weights.size * antennas * chains
        costs, derivatives = rates_and_gradients(np.tensordot(self._weights, response, 1), self._channels, price)
        return float(costs.mean()), np.tensordot(self._weights.T / count, derivatives, 1)

    def best_target(self) -> Array:
        """A few steps from the dominant eigenvectors, for a board that gives any lossless matrix."""
        free, lossless = _FreeMatrix(self._beams, self._start.shape[1]), _Lossless(self)
        positions = Optimiser(free).minimise(lossless, self._start.ravel().view(float), *_EFFORT)[0]
        return np.asarray(np.linalg.qr(free.respond(positions)[0])[0])


class _Lossless(Aim):
    """Only the span counts, since a lossless board radiates all that it is driven with."""

    def __init__(self, aim: BandRate) -> None:
        self._aim, self.target = aim, aim.target

    def __call__(self, response: Array) -> tuple[float, Array]:
        return self._aim._at(Price(1, 1e-9), response)

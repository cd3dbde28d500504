"""What a board's transmission F, (M, L), is worth. Each aim gives a cost, and its derivative by F*.

The chains may apply any digital matrix D. They pay ‖F·D‖²·radiated + ‖D‖²·drive for it, so
`Price(1, 0)` holds the radiated power fixed, and `Price(0, 1)` the power into the board.
"""

import abc
import functools
import math
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array, energy, hermitian, identity, orthonormal_span, positive_solve, power, svd_operations


class Price(NamedTuple):
    radiated: float
    drive: float

    def of(self, response: Array, adjoint: Array) -> Array:
        unit = self.drive * identity(len(adjoint))
        return adjoint.dot(response) + unit if self.radiated else unit

    def beams(self, response: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """The matched D for the columns of `wanted`, I plus their SNR matrix, and the factor of its derivative."""
        adjoint = response.conj().T
        heard = adjoint.dot(wanted)
        beams = positive_solve(self.of(response, adjoint), heard)
        gained = heard.conj().T.dot(beams) + identity(wanted.shape[1])
        return beams, gained, response.dot(beams) - wanted if self.radiated else -wanted


class Aim(abc.ABC):
    """A perfect board would give `target`, up to a digital matrix. `operations` counts what the calls have spent.

    One that is a sum rate has its `channels`, (Q, M, K), scaled to one user's SNR.
    """

    target: Array
    channels: Array | None = None
    operations = 0

    @abc.abstractmethod
    def __call__(self, response: Array) -> tuple[float, Array]: ...

    def best_target(self) -> Array:
        """`target`, or a better one that takes time to find. It is for a board that meets any target."""
        return self.target


@functools.cache
def rate_operations(antennas: int, chains: int, users: int, price: Price) -> int:
    """Those of the rate and its derivative, for one channel."""
    products = antennas * chains * (2 * users + (chains + users) * bool(price.radiated)) + chains * users * (
        chains + 3 * users
    )
    return 8 * products + 4 * chains**3 // 3 + 28 * users**3 // 3


class Rate(Aim):
    """Minus the sum rate of linear MMSE beams, in nats. `channel` (M, K) is scaled to one user's SNR."""

    def __init__(self, channel: Array, price: Price) -> None:
        self._wanted, self._price, self._unit = channel.conj(), price, identity(channel.shape[1])
        self.channels = channel[None]
        self.target, self.operations = orthonormal_span(self._wanted), svd_operations(*channel.shape)

    def __call__(self, response: Array) -> tuple[float, Array]:
        self.operations += rate_operations(len(response), response.shape[1], len(self._unit), self._price)
        beams, gained, missed = self._price.beams(response, self._wanted)
        errors = positive_solve(gained, self._unit)
        each = errors.diagonal().real
        return math.fsum(map(math.log, each.tolist())), missed.dot((errors / each).dot(errors.dot(beams.conj().T)))


def rates_and_gradients(responses: Array, channels: Array, price: Price) -> tuple[Array, Array]:
    """What `Rate` gives, for a whole batch of channels, (n, M, K), and responses, (n, M, L), or one response."""
    wanted, adjoint = channels.conj(), hermitian(responses)
    heard = adjoint @ wanted
    if price.radiated:
        beams = np.linalg.inv(adjoint @ responses + price.drive * identity(responses.shape[-1])) @ heard
        missed = responses @ beams - wanted
    else:
        beams, missed = heard / price.drive, -wanted
    errors = np.linalg.inv(hermitian(heard) @ beams + identity(channels.shape[-1]))
    each = errors.diagonal(0, 1, 2).real
    return np.log(each).sum(axis=1), missed @ ((errors / each[:, None]) @ errors @ hermitian(beams))


class Information(Aim):
    """Minus the information, in nats, on independent coordinates along the columns of `target`, of these `snrs`."""

    def __init__(self, target: Array, snrs: Array, price: Price) -> None:
        # A floor, so that no coordinate is given up and least squares can still find it.
        self.target, self._wanted, self._price = target, target * np.sqrt(np.maximum(snrs, 1)), price

    def __call__(self, response: Array) -> tuple[float, Array]:
        beams, gained, missed = self._price.beams(response, self._wanted)
        return -float(np.linalg.slogdet(gained)[1]), missed @ positive_solve(gained, beams.conj().T)


class Match(Aim):
    """The logarithm of ‖F·D − target‖² + weight·‖D‖², at the best D: any matrix, or for "phase" a diagonal."""

    def __init__(self, target: Array, weight: float, mixing: str) -> None:
        self.target, self._weight, self._mixing = target, weight, mixing

    def _digital(self, response: Array) -> Array:
        adjoint, streams = response.conj().T, self.target.shape[1]
        if self._mixing == "full":
            return positive_solve(Price(1, self._weight).of(response, adjoint), adjoint @ self.target)
        gains = np.vecdot(response.T[:streams], self.target.T) / (power(adjoint[:streams]).sum(1) + self._weight)
        return np.asarray(np.eye(len(adjoint), streams) * gains)

    def linearised(self, response: Array, left: Array, right: Array) -> tuple[Array, Array]:
        """A residual whose energy is the cost before its logarithm, and its derivative by each cell.

        Cell c changes F by left[:, c]·right[:, c]ᵀ. What remains of a miss once D has done its best
        is (I + F·Fᴴ/weight)^−½ times that miss, where each stream has the columns of F that it may use.
        """
        usable = response[None] if self._mixing == "full" else response.T[: self.target.shape[1], :, None]
        (antennas, chains), (_, streams), cells = response.shape, self.target.shape, left.shape[1]
        self.operations += cells * (antennas * (20 * chains + 6 * streams) + 8 * chains * (antennas + streams))
        self.operations += len(usable) * svd_operations(*usable.shape[1:])
        directions, gains, _ = np.linalg.svd(usable, full_matrices=False)
        shrink = (1 - np.sqrt(self._weight / (gains**2 + self._weight)))[..., None]

        def remaining(misses: Array) -> Array:
            return np.asarray(misses - directions @ (shrink * (hermitian(directions) @ misses)))

        derivatives = -remaining(left[None]) * (self._digital(response).T @ right)[:, None]
        return remaining(self.target.T[..., None]).ravel(), derivatives.reshape(-1, left.shape[1])

    def __call__(self, response: Array) -> tuple[float, Array]:
        (antennas, chains), streams = response.shape, self.target.shape[1]
        self.operations += 8 * antennas * chains * (2 * streams + (chains + streams) * (self._mixing == "full"))
        digital = self._digital(response)
        missed = response @ digital - self.target
        cost = energy(missed) + self._weight * energy(digital)
        return math.log(cost), missed @ (digital.conj().T / cost)

"""The RF chains' digital matrix, for boards that are already set."""

import numpy as np

from milac_hw._arrays import Array, decibels, energy, hermitian, lapack, power, transpose
from milac_hw.tuning._goal import Goal


def digital_precoder(goal: Goal, transfer: Array, effective: Array) -> Array:
    """The method's matrix, (…, L, K), at any scale, for boards that give `transfer` F and the `effective` channel Fᵀ·H.

    At equal radiated power the drive still has a small price, so that little is spent on directions that F loses.
    """
    if goal.at_drive:
        return goal.through(transfer, effective)
    whitening = _whitening(hermitian(transfer) @ transfer, goal.price.drive)
    return np.asarray(whitening @ goal.through(transfer @ whitening, transpose(whitening) @ effective))


def _whitening(gram: Array, ridge: float) -> Array:
    """X, with Xᴴ·(gram + ridge·I)·X = I. Each way is the fastest for its shape."""
    if gram.ndim > 2:
        return hermitian(np.linalg.inv(np.linalg.cholesky(gram + ridge * np.eye(gram.shape[-1]))))
    powers, axes, _ = lapack().zheev(gram)
    return np.asarray(axes / np.sqrt(powers + ridge))


def driving(goal: Goal, digital: Array, beams: Array) -> tuple[Array, float]:
    """`Goal.driving` for a matrix that radiates `beams`. Of a band, each used subcarrier gets the same power."""
    if digital.ndim == 2:
        return goal.driving(digital, energy(beams))
    driven, radiated = (power(own).sum(axis=(1, 2)) for own in (digital, beams))
    goal.scale(radiated.min())
    squares = goal.transmit_w / (driven if goal.at_drive else radiated)
    return goal.band.filled(np.sqrt(squares)[:, None, None] * digital), decibels(
        squares @ driven / (squares @ radiated)
    )


def digital_drive(goal: Goal, transfer: Array, effective: Array) -> tuple[Array, float]:
    """`digital_precoder`, scaled by `driving`."""
    transfer = goal.band.in_use(transfer)
    digital = digital_precoder(goal, transfer, goal.band.in_use(effective))
    return driving(goal, digital, transfer @ digital)


def whitening_operations(antennas: int, chains: int, users: int) -> int:
    """What holding the radiated power adds to a digital matrix."""
    return 16 * antennas * chains**2 + 40 * chains**3 + 16 * chains**2 * users


def digital_operations(goal: Goal, transfer: Array, users: int) -> int:
    """Those of `digital_precoder` with R-ZF, and of the power that it radiates."""
    antennas, chains = transfer.shape[-2:]
    each = 16 * users**2 * chains + 11 * users**3 + 8 * antennas * chains * users
    return int(goal.band.count * (each + whitening_operations(antennas, chains, users) * (not goal.at_drive)))

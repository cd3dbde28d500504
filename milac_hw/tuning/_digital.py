"""The RF chains' digital matrix, for boards that are already set."""

import numpy as np

from milac_hw._arrays import Array, decibels, hermitian, lapack, transpose
from milac_hw.tuning._goal import Goal


def digital_precoder(goal: Goal, transfer: Array, effective: Array) -> Array:
    """The method's matrix, (…, L, K), at any scale, for boards that give `transfer` F and the `effective` channel Fᵀ·H.

    At equal radiated power the drive still has a small price, so that little is spent on directions that F loses.
    """
    if goal.at_drive:
        return goal.through(transfer, effective)
    white = whitening(hermitian(transfer) @ transfer, goal.price.drive)
    return np.asarray(white @ goal.through(transfer @ white, transpose(white) @ effective))


def whitening(gram: Array, ridge: float) -> Array:
    """X, with Xᴴ·(gram + ridge·I)·X = I. Each way is the fastest for its shape."""
    if gram.ndim > 2:
        return hermitian(np.linalg.inv(np.linalg.cholesky(gram + ridge * np.eye(gram.shape[-1]))))
    powers, axes, _ = lapack().zheev(gram)
    return np.asarray(axes / np.sqrt(powers + ridge))


def driving(goal: Goal, digital: Array, beams: Array, *, predicted: bool = False) -> tuple[Array, float]:
    """`Goal.driving` for a matrix that radiates `beams`. Each used subcarrier gets the same power.

    Beams that are only `predicted` may promise gain, which no passive board gives.
    """
    driven, radiated = (np.vecdot(flat := own.reshape(goal.band.count, -1), flat).real for own in (digital, beams))
    radiated = np.minimum(radiated, driven) if predicted else radiated
    goal.scale(min(radiated.tolist()))
    squares = goal.transmit_w / (driven if goal.at_drive else radiated)
    drive = np.sqrt(squares).reshape(*digital.shape[:-2], 1, 1) * digital
    return goal.band.filled(drive), decibels(squares.dot(driven) / squares.dot(radiated))


def digital_drive(goal: Goal, transfer: Array, effective: Array, *, predicted: bool = False) -> tuple[Array, float]:
    """`digital_precoder`, scaled by `driving`."""
    transfer = goal.band.in_use(transfer)
    digital = digital_precoder(goal, transfer, goal.band.in_use(effective))
    return driving(goal, digital, transfer @ digital, predicted=predicted)


def digital_operations(goal: Goal, antennas: int, chains: int, users: int) -> int:
    """Those of `digital_drive`."""
    each = goal.method.operations(chains, users) + 8 * antennas * (chains + 1) * users + 10 * chains * users
    whitened = 16 * antennas * chains**2 + 20 * chains**3 + 16 * chains**2 * users
    return goal.band.count * (each + whitened * (not goal.at_drive))

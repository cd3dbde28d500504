"""The RF chains' digital matrix, for boards that are already set."""

import numpy as np

from milac_hw._arrays import Array, lapack
from milac_hw.tuning._beamformers import Goal


def digital_precoder(goal: Goal, transfer: Array, effective: Array) -> Array:
    """The method's matrix, (L, K), at any scale, for boards that give `transfer` F and the `effective` channel Fᵀ·H.

    A method that seeks the rate also weighs the drive, so that it spends little on directions that the boards lose.
    """
    method = goal.method
    if goal.at_drive and method.seeks_rate:
        return goal.precode(effective)
    powers, axes, _ = lapack().zheev(transfer.conj().T.dot(transfer))
    if method.seeks_rate:
        whitening = axes / np.sqrt(powers + goal.price.drive)
        return np.asarray(whitening.dot(goal.precode(whitening.T.dot(effective))))
    kept = powers > 1e-12 * powers[-1]
    whitening = axes[:, kept] / np.sqrt(powers[kept])
    reduced = whitening.T @ effective
    return np.asarray(whitening @ method.within(transfer @ whitening, reduced, goal.noise_w, goal.transmit_w))


def digital_operations(goal: Goal, transfer: Array, users: int) -> int:
    """Those of `digital_precoder` with R-ZF, and of the power that it radiates."""
    antennas, chains = len(transfer), len(transfer.T)
    precoding = 16 * users**2 * chains + 11 * users**3 + 8 * antennas * chains * users
    if goal.at_drive and goal.method.seeks_rate:
        return precoding
    return precoding + 8 * antennas * chains**2 + 40 * chains**3 + 16 * chains**2 * users

"""The RF chains' digital matrix, for boards that are already set."""

import numpy as np

from milac_hw._arrays import Array, lapack
from milac_hw.tuning._beamformers import Goal


def digital_precoder(goal: Goal, transfer: Array, effective: Array) -> Array:
    """The method's matrix, (L, K), at any scale, for boards that give `transfer` F and the `effective` channel Fᵀ·H.

    At equal radiated power the drive still has a small price, so that little is spent on directions that F loses.
    """
    if goal.at_drive:
        return goal.through(transfer, effective)
    powers, axes, _ = lapack().zheev(transfer.conj().T.dot(transfer))
    whitening = axes / np.sqrt(powers + goal.price.drive)
    return np.asarray(whitening.dot(goal.through(transfer.dot(whitening), whitening.T.dot(effective))))


def digital_operations(goal: Goal, transfer: Array, users: int) -> int:
    """Those of `digital_precoder` with R-ZF, and of the power that it radiates."""
    antennas, chains = len(transfer), len(transfer.T)
    precoding = 16 * users**2 * chains + 11 * users**3 + 8 * antennas * chains * users
    if goal.at_drive:
        return precoding
    return precoding + 16 * antennas * chains**2 + 40 * chains**3 + 16 * chains**2 * users

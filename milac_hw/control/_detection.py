"""The host's linear MMSE detector for uplink data."""

import numpy as np

from milac_hw._arrays import Array, hermitian, identity, transpose
from milac_hw.devices._loop import Loop


def detector_operations(loop: Loop, users: int) -> int:
    """Those of `effective_channel` and `detector`, for so many served users."""
    subspace, chains = loop.subspace, loop.chains
    each = 16 * chains * users**2 + 8 * users**3 // 3
    if loop.models or loop.array.through is not None:
        each += 8 * subspace.antennas * (users * (subspace.dimension * bool(loop.models) + chains) + chains**2)
        each += 8 * chains**2 * (chains // 3 + users)
    return loop.goal.band.count * each


def effective_channel(loop: Loop, transfer: Array | None, estimate: Array) -> Array:
    """Fᵀ·Ĥ. A `transfer` of None stands for matched antennas without a board."""
    channel = loop.subspace.expand(estimate)
    return channel if transfer is None else transpose(transfer) @ channel


def detector(loop: Loop, transfer: Array | None, heard: Array, unknown_w: float) -> Array:
    """The rows, (…, users, L), for users who arrive as `heard`, (…, L, users), in √W.

    `unknown_w` is the power in each direction that their estimates miss, which counts as noise at the antennas.
    """
    before_w = loop.goal.noise_w * loop.antenna_noise + unknown_w
    if transfer is None:
        whitened: Array = heard / (before_w + loop.receiver_noise_w)
    else:
        # A board may pass nothing to a spare chain.
        behind_w = max(loop.receiver_noise_w, 1e-12 * before_w)
        noise = before_w * transpose(transfer) @ transfer.conj() + behind_w * identity(heard.shape[-2])
        whitened = np.linalg.solve(noise, heard)
    return np.asarray(np.linalg.solve(hermitian(heard) @ whitened + identity(heard.shape[-1]), hermitian(whitened)))

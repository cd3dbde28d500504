"""Users with their own crystals: each frame hears each user with an unknown phase. docs/radios.md has the method."""

import numpy as np

from milac_hw._arrays import Array, hermitian, transpose
from milac_hw.radio._estimation import Observation
from milac_hw.radio._statistics import Subspace

_SWEEPS = 4


def tied_directions(listened: Array, chains: int) -> Array:
    """The frames, (M, F·L), with one more between each two that listens to their sum. One frame needs none."""
    frames = -(-listened.shape[1] // chains)
    whole = listened[:, np.arange(frames * chains) % listened.shape[1]]
    return np.hstack([whole, (whole[:, :-chains] + whole[:, chains:]) / np.sqrt(2)])


def turned_like(measured: Array, predicted: Array) -> Array:
    """Each user's column of `measured`, (…, L, K), with the one phase that brings it nearest to `predicted`."""
    overlaps = (measured.conj() * predicted).reshape(-1, measured.shape[-1]).sum(axis=0)
    return np.asarray(measured * np.exp(1j * np.angle(overlaps)))


class Ties:
    """Finds the phases that make each user's frames most likely under its group's covariance.

    Args:
        subspace: It has the groups.
        observation: What the frames really measure.
        digital: The matrices, (F, …, L, L), that turn a capture into its rows of that.
        snr: The pilots' SNR in a frame.
    """

    def __init__(self, subspace: Subspace, observation: Observation, digital: Array, snr: float) -> None:
        self._groups, self._digital = subspace.groups, digital
        self._frames, self._chains = len(digital), digital.shape[-1]
        self._inverses = []
        for group in subspace.groups:
            seen = observation.combiner @ group.whole_root
            inverse = np.linalg.pinv(seen @ hermitian(seen) + observation.noise / snr, hermitian=True)
            self._inverses.append(inverse.reshape(-1, *(self._frames, self._chains) * 2))

    @staticmethod
    def operations(frames: int, chains: int, users: int, subcarriers: int) -> int:
        rows = frames * chains
        return users * (8 * subcarriers * rows * (rows + frames + chains + 2 * users) + 40 * frames**2 * (frames + 1))

    def _phases(self, costs: Array) -> Array:
        """Unit numbers x, (users, F), that make xᴴ·costs·x least. The first is 1."""
        found = np.exp(1j * np.angle(np.linalg.eigh(costs)[1][..., 0]))
        for frame in [*range(self._frames)] * _SWEEPS:
            others = (costs[:, frame] * found).sum(axis=1) - costs[:, frame, frame] * found[:, frame]
            found[:, frame] = np.exp(1j * np.angle(-others))
        return np.asarray(found * found[:, :1].conj())

    def __call__(self, captures: Array, pilots: Array, despreader: Array) -> Array:
        """The `captures`, (F, …, L, n), as if each user had kept its phase."""
        despread = captures @ transpose(despreader)
        rows, users = self._digital @ despread, despread.shape[-1]
        rows, turns = rows.reshape(self._frames, -1, self._chains, users), np.ones((self._frames, users), complex)
        for group, inverse in zip(self._groups, self._inverses, strict=True):
            own = rows[..., group.users]
            weighted = np.einsum("nfagb,gnbk->nfagk", np.broadcast_to(inverse, (own.shape[1], *inverse.shape[1:])), own)
            turns[:, group.users] = self._phases(np.einsum("fnak,nfagk->kfg", own.conj(), weighted)).T
        change = (turns - 1).reshape(self._frames, *(1,) * (captures.ndim - 2), users)
        return np.asarray(captures + (despread * change) @ pilots)

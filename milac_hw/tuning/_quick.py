"""Precoding in the subspace, for boards that give their setting and its effect without a search of the circuit."""

import abc
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy, power
from milac_hw.circuits._network import Load
from milac_hw.radio._precoding import GramMethod
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._beamformers import TunedBeamformer
from milac_hw.tuning._digital import whitening
from milac_hw.tuning._goal import Beamformer, Foreseen, Goal, Precoding

# The beams that are left out hold this share of a group's power.
_LEFT_OUT = 0.01
# Once the chosen beams hold every direction of the target, this lets further ones be chosen by their strength.
_RIDGE = 0.02


@functools.lru_cache(maxsize=4)
def fixed_beams(antennas: int) -> Array:
    """Orthonormal beams, one in each column. As in Butler's own matrix, none points at broadside."""
    places = np.arange(antennas)
    return np.asarray(np.exp(2j * np.pi * np.outer(places, places + 0.5) / antennas) / math.sqrt(antennas))


def best_beams(shares: Array, count: int) -> Array:
    """Greedily, the rows of `shares`, (beams, streams), whose volume is largest.

    This is the antenna selection of Gharavi-Alkhansari and Gershman (2004), applied to beams.
    """
    chosen: list[int] = []
    missing = np.eye(shares.shape[1], dtype=complex) / _RIDGE
    for _ in range(count):
        weighted = shares @ missing
        gains = np.vecdot(shares, weighted).real
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        missing -= np.outer(weighted[best].conj(), weighted[best]) / (1 + gains[best])
    return np.array(chosen)


def matched_beams(shares: Array, beams: Array) -> Array:
    """For each column of `shares`, (beams, streams), a different one of the `beams` that is strong in it."""
    from scipy.optimize import linear_sum_assignment

    return np.asarray(beams[linear_sum_assignment(power(shares).T, maximize=True)[1]])


def nearest_beams(beams: Array, basis: Array) -> Array:
    """One of the `beams` in place of each column of a `basis`, as directions to listen in."""
    shares = beams.T @ basis
    chosen = best_beams(shares, min(basis.shape))
    return beams[:, matched_beams(shares[chosen], chosen)].conj() if len(chosen) == basis.shape[1] else basis


class BeamChannels:
    """Takes an estimate to the users' channels through those `beams` that matter, which are at `places` among them."""

    def __init__(self, beams: Array, subspace: Subspace, least: int = 1) -> None:
        whole, strong, self._users = beams.T @ subspace.columns, [], subspace.users
        for group in subspace.groups:
            order = np.argsort(-(powers := power(beams.T @ group.basis) @ group.eigenvalues), kind="stable")
            strong.append(
                order[: max(np.searchsorted(powers[order].cumsum(), (1 - _LEFT_OUT) * powers.sum()) + 1, least)]
            )
        self.places = np.unique(np.concatenate(strong))
        self.table, self._parts = whole[self.places], []
        self.operations = 8 * self.table.size * subspace.users
        if subspace.scheme == "virtual" and self.operations > 100_000:
            for own, group, rows in zip(strong, subspace.groups, subspace.rows, strict=True):
                self._parts.append((self.places.searchsorted(own), whole[own, rows], rows, group.users))
            self.operations = sum(8 * table.size * len(users) for _, table, _, users in self._parts)

    def __call__(self, estimate: Array) -> Array:
        if not self._parts or estimate.shape[1] < self._users:
            return np.asarray(self.table.dot(estimate))
        found = np.zeros((len(self.places), self._users), complex)
        for places, table, rows, users in self._parts:
            found[places[:, None], users] = table.dot(estimate[rows, users])
        return found


class Reach(NamedTuple):
    """A setting with the transmission F: Fᵀ·Ĥ, FᴴF, and the share of each beam in each coordinate, (L, dimension)."""

    configuration: Array
    effective: Array
    gram: Array
    shares: Array
    operations: int


class QuickSetter(abc.ABC):
    """`error` is the relative one of its F, and each beam sends the share `spill` in no particular direction.

    Of its operations, those of `meanwhile` are not needed for the codes.
    """

    error = spill = 0.0
    meanwhile = 0
    needs_all = False

    @abc.abstractmethod
    def __call__(self, estimate: Array) -> Reach:
        """One that `needs_all` is given as many users as there are RF chains."""


def may_be_quick(goal: Goal, load: Load) -> bool:
    is_plain = load.reflection is None and load.through is None and not goal.band.shape and goal.direct is None
    return is_plain and isinstance(goal.method, GramMethod) and goal.mixing == "full" and goal.tune_for != "span"


def quick_drive(goal: Goal, gram: Array, effective: Array, noise_w: float | None = None) -> tuple[Array, float]:
    """The drive and the amplifiers' gain, as `digital_drive` gives them, from FᴴF in place of F."""
    method = cast(GramMethod, goal.method)
    regularisation = method.regularisation(effective.shape[1], noise_w or goal.noise_w, goal.transmit_w)
    if goal.at_drive:
        digital = method.weights(effective, regularisation)
    else:
        white = whitening(gram, goal.price.drive)
        digital = white.dot(method.weights(white.T.dot(effective), regularisation))
    driven = energy(digital)
    radiated = min(np.vdot(digital, gram.dot(digital)).real, driven)
    scale = goal.scale(radiated) * math.sqrt(radiated / driven if goal.at_drive else 1)
    return scale * digital, decibels(driven / radiated)


def quick_operations(goal: Goal, chains: int, users: int) -> int:
    """Those of `quick_drive`."""
    whitened = chains**2 * (20 * chains + 16 * users) * (not goal.at_drive)
    return goal.method.operations(chains, users) + chains * users * (8 * chains + 14) + whitened


class QuickBeamformer(Beamformer):
    """The `usual` beamformer takes over where the setter needs a user for each RF chain, and there are fewer."""

    def __init__(
        self, goal: Goal, subspace: Subspace, chains: int, setter: QuickSetter, usual: Callable[[], Beamformer]
    ) -> None:
        self._goal, self._chains, self._setter, self._usual = goal, chains, setter, functools.cache(usual)
        self._usual_operations = TunedBeamformer.operations(goal, subspace, chains)

    def design(self, estimate: Array) -> Precoding:
        goal, setter = self._goal, self._setter
        goal.scale(strength := energy(estimate))
        if estimate.shape[1] < self._chains and setter.needs_all:
            found = self._usual().design(estimate)
            return attrs.evolve(found, operations=found.operations + self._usual_operations)
        codes, effective, gram, shares, operations = setter(estimate)
        drive, gain_db = quick_drive(goal, gram, effective)
        # The beams hold about as much of the channel as they would if they were orthogonal.
        reached = energy(effective) / sum(gram.diagonal().real.tolist()) * self._chains / strength
        error_db = decibels(max(1 - reached, setter.error, 1e-3))
        foreseen = Foreseen(effective, gram, shares, setter.spill, setter.meanwhile)
        return Precoding(
            drive, gain_db, gain_db, codes, None, error_db, None, 0.0, operations, None, setter.error, foreseen=foreseen
        )

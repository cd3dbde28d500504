"""The channel on every subcarrier, from each user's pilots on its comb. docs/wideband.md has the method."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from milac_hw._arrays import Array, energy, hermitian, power, transpose
from milac_hw._errors import InputError
from milac_hw._limits import MAX_ARRAY_BYTES
from milac_hw.radio._combs import Combs
from milac_hw.radio._delays import DelayProfile
from milac_hw.radio._estimation import EstimationMethod, MinimumMeanSquare, Observation, View, views
from milac_hw.radio._statistics import Group, Subspace

# A band whose channel has more modes than the first is estimated in stretches, which have about the second each.
_MOST_MODES, _MODES_IN_A_STRETCH = 64, 12


class Stretch(NamedTuple):
    """Neighbouring used subcarriers. The pilots within `reach` give the estimate in its `core`, a slice of that.

    `modes` are each user's `DelayProfile.modes` within reach.
    """

    reach: slice
    core: slice
    modes: Sequence[Array]


def _floor(combs: Combs, snr: float, antennas: int, share: float = 1.0) -> float:
    """20 dB below the noise of all of a user's pilots together, in this `share` of the band."""
    return float(min(max(0.01 / (snr * antennas * share * combs.counts.sum(axis=0).max()), 1e-9), 1e-3))


def _each_users_modes(profile: DelayProfile, offsets_hz: Array, floor: float) -> list[Array]:
    users = {powers.tobytes(): user for user, powers in enumerate(profile.powers)}
    by_profile = {same: profile.modes_at(offsets_hz, user, floor) for same, user in users.items()}
    return [by_profile[powers.tobytes()] for powers in profile.powers]


def visible_modes(profile: DelayProfile, combs: Combs, snr: float, antennas: int) -> list[Array]:
    """Each user's modes across the whole band, without those that its pilots cannot show."""
    return _each_users_modes(profile, combs.band.in_use(combs.band.offsets_hz), _floor(combs, snr, antennas))


def visible_stretches(profile: DelayProfile, combs: Combs, snr: float, antennas: int) -> list[Stretch]:
    """The whole band as one, unless its filter would be too large. Distant subcarriers then hardly correlate."""
    band, count = combs.band, combs.band.count
    modes = count if count <= _MOST_MODES else (profile.resolved(band) > _floor(combs, snr, antennas)).sum(axis=1).max()
    # A whole number of the combs' periods, so that all stretches have the same pilots.
    margin = combs.period * math.ceil(count * _MODES_IN_A_STRETCH / max(modes, 1) / 6 / combs.period)
    if modes <= _MOST_MODES or 6 * margin >= count:
        return [Stretch(slice(0, count), slice(0, count), visible_modes(profile, combs, snr, antennas))]
    numbers, floor, found = band.in_use(band.numbers), _floor(combs, snr, antennas, 6 * margin / count), []
    alike: dict[bytes, list[Array]] = {}
    for start in range(0, count, 4 * margin):
        first = max(min(start - margin, count - 6 * margin), 0)
        reach = slice(first, first + 6 * margin)
        if (spacing := (numbers[reach] - numbers[first]).tobytes()) not in alike:
            alike[spacing] = _each_users_modes(profile, band.in_use(band.offsets_hz)[reach], floor)
        found.append(Stretch(reach, slice(start - first, min(start + 4 * margin, count) - first), alike[spacing]))
    return found


class _Modes:
    """One user's modes in a stretch, turned so that its pilots measure each by itself. `strengths` say how well.

    `shares` are their parts of the power of the whole band.
    """

    def __init__(self, stretch: Stretch, user: int, combs: Combs) -> None:
        modes, counts = stretch.modes[user], combs.counts[stretch.reach, user]
        sent = np.flatnonzero(counts)
        strengths, axes = np.linalg.eigh(hermitian(modes[sent]) * counts[sent] @ modes[sent])
        self.places, self.strengths = stretch.reach.start + sent, np.maximum(strengths, 0)
        self.at_pilots, self.modes = (turned := modes @ axes)[sent], turned[stretch.core]
        self.gather = hermitian(self.at_pilots) * counts[sent]
        self.overlap = hermitian(self.modes) @ self.modes / len(combs.counts)
        self.shares = self.overlap.diagonal().real


class Smoother:
    """Wiener's filter across frequency for one user, scaled so that it keeps the signal's size.

    Its result is like a pilot of this `snr` on every used subcarrier. It suits the user's strong directions.
    """

    def __init__(self, stretches: Sequence[_Modes], snr: float, group: Group) -> None:
        strength = float(group.eigenvalues @ group.eigenvalues / group.eigenvalues.sum())
        gains = [(own, strength * snr / (1 + strength * snr * own.strengths)) for own in stretches]
        found = min(sum(float(own.shares @ (gain * own.strengths)) for own, gain in gains), 1 - 1e-12)
        self._gains, self.snr = [(own, gain[:, None] / found) for own, gain in gains], found / (1 - found) / strength
        self.operations = 8 * sum(own.gather.size + own.modes.size for own in stretches)  # for each row

    def __call__(self, despread: Array) -> Array:
        """From and to (used, rows)."""
        return np.concatenate([own.modes @ (gain * (own.gather @ despread[own.places])) for own, gain in self._gains])


class _NothingToSmooth(Smoother):
    def __init__(self, snr: float) -> None:
        self.snr, self.operations = snr, 0

    def __call__(self, despread: Array) -> Array:
        return despread


def smoothers(groups: Sequence[Group], stretches: Sequence[Stretch], combs: Combs, snr: float) -> list[Smoother]:
    if not combs.band.shape:
        return [_NothingToSmooth(snr * combs.repeats)] * combs.users
    group_of = {user: group for group in groups for user in group.users.tolist()}
    return [
        Smoother([_Modes(own, user, combs) for own in stretches], snr, group_of[user]) for user in range(combs.users)
    ]


def common_snr(users: Sequence[Smoother]) -> float:
    """The SNR at which the noise is the mean of theirs."""
    return users[0].snr if len(set(users)) == 1 else 1 / float(np.mean([1 / own.snr for own in users]))


class _SeparableFilter:
    """One user's MMSE estimator, where the frames show the same on every subcarrier."""

    def __init__(self, modes: _Modes, matched: Array, seen: Array, readout: Array) -> None:
        strengths, axes = np.linalg.eigh(matched @ seen)
        self._modes, self._matched, self._readout = modes, hermitian(axes) @ matched, readout @ axes
        self._gains = 1 / (1 + np.outer(modes.strengths, np.maximum(strengths, 0)))
        self.error = float(modes.shares @ self._gains @ power(self._readout).sum(axis=0))

    def __call__(self, despread: Array) -> Array:
        own = self._modes
        found = self._gains * (own.gather @ despread[own.places] @ self._matched.T)
        return np.asarray(own.modes @ (found @ self._readout.T))


class _JointFilter:
    """One user's MMSE estimator, where the frames differ from subcarrier to subcarrier."""

    def __init__(self, modes: _Modes, matched: Array, seen: Array, readout: Array) -> None:
        self._modes, self._matched, self._readout = modes, matched[modes.places], readout
        pairs = modes.gather[:, None] * modes.at_pilots.T
        information = np.tensordot(pairs, self._matched @ seen[modes.places], 1).swapaxes(1, 2)
        size = math.prod(information.shape[:2])
        self._doubt = np.linalg.inv(np.eye(size) + information.reshape(size, size))
        self.error = float(np.vdot(np.kron(modes.overlap, hermitian(readout) @ readout), self._doubt).real)

    def __call__(self, despread: Array) -> Array:
        own = self._modes
        heard = own.gather @ (self._matched @ despread[own.places, :, None])[..., 0]
        return np.asarray(own.modes @ ((self._doubt @ heard.ravel()).reshape(heard.shape) @ self._readout.T))


class _GroupMmse:
    """The MMSE estimate over antennas and frequency together. `errors` are its users' closed forms."""

    def __init__(self, view: View, stretches: Sequence[Stretch], combs: Combs) -> None:
        group, (combiner, noise) = view.group, view.combiner_and_noise()
        seen, readout = combiner @ group.root, hermitian(view.basis) @ group.root
        matched = hermitian(seen) @ np.linalg.pinv(noise, rcond=1e-12, hermitian=True)
        unknowns = [own.modes[user].shape[1] * group.rank for own in stretches for user in group.users]
        if seen.ndim == 3 and 16 * combs.users * len(stretches) * max(unknowns) ** 2 > MAX_ARRAY_BYTES:
            raise InputError(
                f"the MMSE estimator would have {len(stretches) * max(unknowns)} unknowns for each user, which is too "
                "many to hold; lower system.symbol_rate_hz or channel.delay_spread_s, raise channel.rank_floor, or set "
                'training.estimator = "ls"'
            )
        kind = _JointFilter if seen.ndim == 3 else _SeparableFilter
        modes = [[_Modes(own, user, combs) for own in stretches] for user in group.users]
        self._filters = [[kind(own, matched, seen, readout) for own in of_user] for of_user in modes]
        self.errors: list[float] | None = [
            energy(group.whole_root)
            + sum(own.error for own in filters)
            - energy(readout) * sum(own.shares.sum() for own in of_user)
            for filters, of_user in zip(self._filters, modes, strict=True)
        ]

    def split(self, despread: Array) -> tuple[Array, float]:
        each = [
            np.concatenate([own(despread[:, user]) for own in filters]) for user, filters in enumerate(self._filters)
        ]
        return np.stack(each, axis=1), 0.0


class _GroupOnEachSubcarrier:
    """Any estimator of one carrier. It is shown each subcarrier, once the pilots have been smoothed across them."""

    errors = None

    def __init__(self, view: View, method: EstimationMethod, path_gains: Array, users: Sequence[Smoother]) -> None:
        self._smoothers, seen = [users[user] for user in view.group.users], view.observation
        snr = common_snr(self._smoothers)
        each = [seen] if seen is None or seen.combiner.ndim == 2 else map(seen.on, range(len(seen.combiner)))
        self._filters = [
            method.filter(View(view.subspace, view.group, view.rows, snr, own), path_gains) for own in each
        ]

    def split(self, despread: Array) -> tuple[Array, float]:
        smooth = np.stack([own(despread[:, user]) for user, own in enumerate(self._smoothers)], axis=1)
        found = [self._filters[place % len(self._filters)].split(own) for place, own in enumerate(smooth)]
        return np.array([estimate for estimate, _ in found]), sum(outside for _, outside in found)


class BandEstimator:
    """`Estimator` for several subcarriers. `snr` is that of one pilot."""

    def __init__(
        self,
        subspace: Subspace,
        path_gains: Array,
        method: EstimationMethod,
        snr: float,
        noise_w: float,
        observation: Observation | None,
        combs: Combs,
        stretches: Sequence[Stretch],
    ) -> None:
        self.subspace, self.method, self._band = subspace, method, combs.band
        self.pilots, self.despreader = combs.pilots(snr, noise_w, path_gains)
        if observation is not None and observation.combiner.ndim == 3:
            observation = Observation(self._band.in_use(observation.combiner), self._band.in_use(observation.noise))
        seen = views(subspace, snr, observation)
        self._filters: Sequence[_GroupMmse | _GroupOnEachSubcarrier]
        if isinstance(method, MinimumMeanSquare):
            self._filters = [_GroupMmse(view, stretches, combs) for view in seen]
        else:
            users = smoothers(subspace.groups, stretches, combs, snr)
            self._filters = [_GroupOnEachSubcarrier(view, method, path_gains, users) for view in seen]
        self.nmse: float | None = None
        if None not in (errors := [own.errors for own in self._filters]):
            gains = [path_gains[group.users] for group in subspace.groups]
            whole = np.array([own.sum() for own in gains]) @ [energy(group.whole_root) for group in subspace.groups]
            self.nmse = float(np.concatenate(gains) @ np.concatenate(cast(list[Array], errors)) / whole)

    @staticmethod
    def operations(
        subspace: Subspace,
        method: EstimationMethod,
        combs: Combs,
        stretches: Sequence[Stretch],
        *,
        exact: bool,
        varies: bool,
    ) -> int:
        """Those of `split`. The frames may be `exact`, or else may be what `varies` from subcarrier to subcarrier."""
        total = 0
        for view in views(subspace, 1.0, None):
            rows, heard, rank = view.rows.stop - view.rows.start, view.heard.stop - view.heard.start, view.group.rank
            for user, (reach, core, modes) in itertools.product(view.group.users, stretches):
                count, used = modes[user].shape[1], core.stop - core.start
                pilots = np.count_nonzero(combs.counts[reach, user])
                if not isinstance(method, MinimumMeanSquare):
                    total += 8 * (pilots + used) * count * heard + used * method.operations(view, exact)
                elif varies:
                    total += 8 * (pilots * rank * (heard + count) + (count * rank) ** 2 + count * rows * (rank + used))
                else:
                    total += 8 * count * (heard * (pilots + rank) + rows * (rank + used))
        return int(
            total + 8 * combs.band.subcarriers * combs.users * combs.code * combs.shifts * subspace.heard[-1].stop
        )

    def split(self, frames: Array) -> tuple[Array, float]:
        """The estimate, and the share of the method's own result that lay outside the subspace and was dropped."""
        subspace, outside = self.subspace, 0.0
        despread = self._band.in_use(self.despreader @ transpose(frames))
        by_user = np.zeros((len(despread), subspace.users, subspace.dimension), complex)
        for group, rows, heard, own in zip(subspace.groups, subspace.rows, subspace.heard, self._filters, strict=True):
            by_user[:, group.index, rows], lost = own.split(despread[:, group.index, heard])
            outside += lost
        return self._band.filled(transpose(by_user)), outside and outside / (outside + energy(by_user))

    def __call__(self, frames: Array) -> Array:
        """From Z, (N, dimension or more, symbols), to the estimate, (N, dimension, K)."""
        return self.split(frames)[0]

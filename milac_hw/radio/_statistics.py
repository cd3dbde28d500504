"""Second-order channel statistics, and the subspace that each training scheme works in."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, hermitian, power
from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError
from milac_hw.radio._band import Band
from milac_hw.radio._correlation import fix_phases, joint_span
from milac_hw.radio._delays import DelayProfile

# Users share a group where their covariances' normalised inner product is above this.
_SAME_GROUP = 0.5


@shown
@attrs.frozen(eq=False)
class Group:
    """Users with one correlation matrix, R = basis·diag(eigenvalues)·basisᴴ.

    A user of path gain β has the covariance β·R, so R has a mean diagonal of 1.

    Attributes:
        users: The group's users, (K_g,), counted from 0 in ascending order.
        eigenvalues: Those of R that are kept, (r,), in descending order.
        basis: Their orthonormal eigenvectors, (M, r).
        left_out: The root of what a truncation dropped, (M, n). No estimator uses it, but their errors count it.
    """

    users: Array
    eigenvalues: Array
    basis: Array
    left_out: Array | None = None

    def first(self, rank: int) -> "Group":
        """The group with only its strongest eigenpairs. The others move to `left_out`.

        Args:
            rank: How many to keep at most.
        """
        if rank >= self.rank:
            return self
        return Group(self.users, self.eigenvalues[:rank], self.basis[:, :rank], self.whole_root[:, rank:])

    def above(self, floor: float) -> "Group":
        """The group with only the eigenvalues above a floor. The others move to `left_out`.

        Args:
            floor: The floor, on the scale of R's unit diagonal.
        """
        if not (rank := int(np.count_nonzero(self.eigenvalues > floor))):
            raise InputError(f"channel.rank_floor = {floor:g} leaves a group with no eigenvalue; lower it")
        return self.first(rank)

    @property
    def whole_root(self) -> Array:
        """`root` with `left_out` beside it, (M, r + n)."""
        return self.root if self.left_out is None else np.concatenate([self.root, self.left_out], axis=1)

    @property
    def rank(self) -> int:
        """r, the number of eigenvalues that are kept."""
        return len(self.eigenvalues)

    @property
    def root(self) -> Array:
        """basis·diag(eigenvalues)^½, (M, r), so that R = root·rootᴴ."""
        return np.asarray(self.basis * np.sqrt(self.eigenvalues))

    @functools.cached_property
    def index(self) -> slice | Array:
        """`users` as a slice where they are adjacent, which indexes without copying."""
        first, last = int(self.users[0]), int(self.users[-1])
        return slice(first, last + 1) if last - first + 1 == len(self.users) else self.users


@attrs.frozen(eq=False, kw_only=True)
class Origin:
    """What a channel tells the controller beside its statistics. It holds none of the channel's draws.

    Attributes:
        usual_gains: Path gains that no drop changes. The subspace is chosen for them, since it sizes boards.
        used: The subcarriers that have a channel, where some have none.
        snapshots: How many blocks' worth of snapshots the statistics are from, if those are scored too.
        later, later_blocks: The statistics that take over for the second half of the snapshots, and its blocks.
    """

    usual_gains: Array
    used: Array | None = None
    snapshots: int | None = None
    later: "Statistics | None" = None
    later_blocks: range = range(0)

    def on(self, statistics: "Statistics", band: Band, carrier_hz: float) -> "Statistics":
        """The statistics for a band. The delays of snapshots are known only in samples, so they follow its width."""
        if statistics.delays_s is None or statistics.bandwidth_hz in (None, band.width_hz):
            return statistics
        delays_s = statistics.delays_s * statistics.bandwidth_hz / band.width_hz
        return attrs.evolve(statistics, delays_s=delays_s, bandwidth_hz=band.width_hz)


@shown
@attrs.frozen(eq=False)
class Statistics:
    """What the controller knows of the channel: user k of group g has the covariance E[h·hᴴ] = β_k·R_g.

    They serve as `training.statistics_file`. `milac_hw.files` has `save_statistics` and `load_statistics`.

    Attributes:
        groups: Each group's users and R_g.
        path_gains: β, (K,), as ratios of power.
        source: In words, where they came from.
        shape: The array's (rows, columns), where that geometry is known to fit them.
        blocks_seen: How many of the channel's first blocks they may have seen. A run that is given them starts there.
        array, spacing: The (rows, columns) of the array that they were found on, and its spacing in wavelengths.
        delays_s, delay_powers: The power delay profile, where it is known. User k receives the share
            delay_powers[k, p] of its power with the delay delays_s[p].
        bandwidth_hz: The bandwidth on which the profile was found. A run on a wider band does not use the profile.
        origin: Set by `Channel.statistics`, so that they suit whatever band a design has. It is not saved.
    """

    groups: tuple[Group, ...]
    path_gains: Array
    source: str = "known"
    shape: tuple[int, int] | None = None
    blocks_seen: int = 0
    array: tuple[int, int] | None = None
    spacing: float | None = None
    delays_s: Array | None = None
    delay_powers: Array | None = None
    bandwidth_hz: float | None = None
    origin: Origin | None = attrs.field(default=None, kw_only=True)

    @property
    def antennas(self) -> int:
        """M, the number of antennas."""
        return len(self.groups[0].basis)

    @property
    def users(self) -> int:
        """K, the number of users."""
        return len(self.path_gains)

    def _view(self) -> View:
        gains_db, spreads = 10 * np.log10(self.path_gains), []
        if self.delays_s is not None and self.delay_powers is not None:
            spreads_ns = 1e9 * DelayProfile(self.delays_s, self.delay_powers).spreads_s()
            spreads = [("Delay spread", f"{spreads_ns.min():.0f} to {spreads_ns.max():.0f} ns")]
        return View(
            [
                ("System", f"{self.antennas} antennas, {self.users} users"),
                ("Source", self.source),
                ("Group sizes", brief([len(group.users) for group in self.groups])),
                ("Eigenvalues", brief([group.rank for group in self.groups])),
                ("Path gain", f"{gains_db.min():.1f} to {gains_db.max():.1f} dB"),
                *spreads,
            ]
        )


def with_delays(statistics: Statistics, profile: DelayProfile, band: Band) -> Statistics:
    """With a profile that was found on this band."""
    return attrs.evolve(statistics, delays_s=profile.delays_s, delay_powers=profile.powers, bandwidth_hz=band.width_hz)


def on_band(statistics: Statistics, band: Band, carrier_hz: float) -> Statistics:
    """As the controller uses and stores them: for its band, and without their origin."""
    if statistics.origin is None:
        return statistics
    return attrs.evolve(statistics.origin.on(statistics, band, carrier_hz), origin=None)


def measured_profile(statistics: Statistics | None, band: Band) -> DelayProfile | None:
    """A profile that was found on a narrower band is too coarse to use."""
    if statistics is None or statistics.delays_s is None or statistics.delay_powers is None:
        return None
    is_fine_enough = band.width_hz <= (statistics.bandwidth_hz or band.width_hz)
    return DelayProfile(statistics.delays_s, statistics.delay_powers) if is_fine_enough else None


def group_of_user(members: Sequence[Array]) -> Array:
    labels = np.empty(sum(map(len, members)), int)
    for index, users in enumerate(members):
        labels[users] = index
    return labels


@shown
@attrs.frozen(eq=False)
class Subspace:
    """The coordinates in which a scheme estimates: H = basis·H_v.

    Attributes:
        scheme: "virtual", "global" or "digital".
        groups: The groups, each at the rank that the scheme keeps.
        basis: (M, dimension), or None for the digital scheme, which keeps all M antennas.
        directions: What the training frames listen to, (M, F·L), if that is not the basis itself.
    """

    scheme: str
    groups: tuple[Group, ...]
    basis: Array | None
    directions: Array | None = None

    @property
    def antennas(self) -> int:
        """M, the number of antennas."""
        return len(self.groups[0].basis)

    @property
    def users(self) -> int:
        """K, the number of users in all groups."""
        return sum(len(group.users) for group in self.groups)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.antennas if self.basis is None else int(self.basis.shape[1])

    @property
    def columns(self) -> Array:
        """`basis`, or the identity."""
        return np.eye(self.antennas) if self.basis is None else self.basis

    @functools.cached_property
    def rows(self) -> tuple[slice, ...]:
        """For each group, the coordinates that its users occupy."""
        if self.scheme != "virtual":
            return (slice(0, self.dimension),) * len(self.groups)
        ends = np.cumsum([group.rank for group in self.groups]).tolist()
        return tuple(slice(end - group.rank, end) for group, end in zip(self.groups, ends, strict=True))

    @property
    def listened(self) -> Array:
        """What each row of the stacked training frames listens to: `directions`, or else `columns`."""
        return self.columns if self.directions is None else self.directions

    @property
    def heard(self) -> tuple[slice, ...]:
        """For each group, the rows of the stacked training frames that show its users."""
        return self.rows if self.directions is None else (slice(0, self.directions.shape[1]),) * len(self.groups)

    @functools.cached_property
    def gram(self) -> Array | None:
        """Γ = basisᵀ·basis*, or None where that is the identity."""
        if self.basis is None or self.scheme != "virtual" or len(self.groups) == 1:
            return None
        return self.basis.T @ self.basis.conj()

    @functools.cached_property
    def spectrum(self) -> tuple[Array, Array] | None:
        """Γ's ascending eigenvalues and its eigenvectors, or None where Γ is the identity."""
        return None if self.gram is None else np.linalg.eigh(_real_if_possible(self.gram))

    @functools.cached_property
    def _overlap(self) -> tuple[Array, Array] | None:
        """Γ − I to rounding. Groups overlap only near their edges, so its rank is low."""
        if self.spectrum is None:
            return None
        values, vectors = self.spectrum
        kept = np.abs(values - 1) > 1e-13
        return values[kept, None] - 1, np.ascontiguousarray(vectors[:, kept].T)

    @property
    def overlap_rank(self) -> int:
        """The rank of Γ − I: in how many directions the groups overlap."""
        return 0 if self._overlap is None else len(self._overlap[0])

    def user_gram(self, estimate: Array) -> Array:
        """Ĥᵀ·Γ·Ĥ*, which is Hᵀ·H* at the antennas.

        Args:
            estimate: Ĥ in these coordinates, (dimension, K).

        Returns:
            The users' Gram matrix, (K, K).
        """
        user_gram: Array = estimate.T @ estimate.conj()
        if self._overlap is not None:
            excess, vectors = self._overlap
            # Real vectors act on the real and imaginary parts alike, at half the cost.
            shared = (vectors @ np.ascontiguousarray(estimate, complex).view(vectors.dtype)).view(complex)
            user_gram += (excess * shared).T @ shared.conj()
        return user_gram

    def strengths(self, directions: Array) -> Array:
        """The most power that any group has along each direction d: the largest dᴴ·R_g·d.

        Args:
            directions: A direction in each column, (M, n).

        Returns:
            The powers for unit path gain, (n,).
        """
        return np.asarray(np.max([power(directions.conj().T @ g.basis) @ g.eigenvalues for g in self.groups], axis=0))

    def expand(self, coordinates: Array) -> Array:
        """The channel at the antennas, H = basis·H_v.

        Args:
            coordinates: H_v, (..., dimension, K).

        Returns:
            H, (..., M, K).
        """
        return coordinates if self.basis is None else self.basis @ coordinates

    def project(self, channel: Array) -> Array:
        """Each user's channel in the coordinates of its own group, U_gᴴ·h, with zeros in the others.

        Args:
            channel: H at the antennas, (..., M, K).

        Returns:
            H_v, (..., dimension, K).
        """
        if self.basis is None:
            return channel
        coordinates = np.zeros((*channel.shape[:-2], self.dimension, channel.shape[-1]), complex)
        for group, rows in zip(self.groups, self.rows, strict=True):
            coordinates[..., rows, group.users] = hermitian(hermitian(channel[..., group.users]) @ self.basis[:, rows])
        return coordinates


def choose_subspace(groups: Sequence[Group], scheme: str, floor: float) -> Subspace:
    """The subspace of "virtual", "global" or "digital". "auto" takes "virtual" where it can.

    Subspaces overlap where a squared singular value of [U_1 … U_G] is at or below `floor`.
    """
    groups = tuple(groups)
    if scheme == "digital":
        return Subspace(scheme, groups, None)
    stacked = np.concatenate([group.basis for group in groups], axis=1)
    if len(groups) == 1:
        return Subspace("virtual" if scheme == "auto" else scheme, groups, stacked)
    rank = stacked.shape[1]
    if scheme != "global" and rank <= len(stacked):
        virtual = Subspace("virtual", groups, stacked)
        if virtual.gram is not None and _all_eigenvalues_above(_real_if_possible(virtual.gram), floor):
            return virtual
    basis = joint_span(stacked, floor)
    if not basis.size:
        raise InputError(
            f"channel.rank_floor = {floor:g} leaves nothing of the groups' joint subspace; lower it below 1"
        )
    if scheme == "virtual":
        raise InputError(
            f"the groups' subspaces overlap (their ranks add up to {rank} but span {basis.shape[1]} dimensions), "
            'so the virtual scheme cannot work; set training.scheme = "global"'
        )
    return Subspace("global", groups, fix_phases(basis))


def _real_if_possible(gram: Array) -> Array:
    """The eigenvectors of a uniform linear array are conjugate-symmetric, which makes Γ real."""
    return gram.real if np.abs(gram.imag).max() < 1e-14 else gram


def _all_eigenvalues_above(matrix: Array, floor: float) -> bool:
    try:
        np.linalg.cholesky(matrix - floor * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def group_by_subspace(snapshots: Array, groups: int | None = None) -> list[Array]:
    """The users of each group, from snapshots (N, M, K).

    The likeness of two users is tr(R_i·R_k)/(‖R_i‖_F·‖R_k‖_F). Without `groups`, merging stops
    when it falls below one half. Groups are numbered in the order of their first users.
    """
    overlaps = _covariance_overlaps(snapshots)
    norms = np.sqrt(overlaps.diagonal())
    return cluster(1 - overlaps / np.outer(norms, norms), 1 - _SAME_GROUP, groups)


def cluster(distances: Array, limit: float, groups: int | None = None) -> list[Array]:
    """The users of each group, merged by average linkage up to `limit`, or down to so many `groups`."""
    from scipy.cluster.hierarchy import cut_tree, linkage

    if (users := len(distances)) == 1:
        return [np.zeros(1, int)]
    tree = linkage(np.maximum(distances[np.triu_indices(users, 1)], 0), "average")
    count = groups or users - int((tree[:, 2] < limit).sum())
    labels = cut_tree(tree, n_clusters=count).ravel().tolist() if count < users else list(range(users))
    order = list(dict.fromkeys(labels))
    return [np.flatnonzero(np.equal(labels, label)) for label in order]


def _covariance_overlaps(snapshots: Array) -> Array:
    """tr(R_i·R_k) up to each user's scale, without the bias of a snapshot meeting itself."""
    count, antennas, users = snapshots.shape
    each = [np.ascontiguousarray(snapshots[:, :, user]) for user in range(users)]
    each = [rows / np.sqrt(energy(rows)) for rows in each]
    covariances = [rows.conj().T @ rows for rows in each] if count > antennas else None
    overlaps = np.empty((users, users))
    for i in range(users):
        for k in range(i + 1):
            if covariances is None:
                total = energy(each[i] @ each[k].conj().T)
            else:
                total = np.vdot(covariances[i], covariances[k]).real
            same_snapshot = energy(np.einsum("nm,nm->n", each[i], each[k].conj())) if count > 1 else 0.0
            overlaps[i, k] = overlaps[k, i] = max(total - same_snapshot, 1e-9 * total)
    return overlaps

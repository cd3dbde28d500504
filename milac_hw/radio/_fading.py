"""Channels that are drawn from the covariances of their groups."""

import abc
import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, TypeVar

import attrs
import numpy as np

from milac_hw._arrays import Array, within_limit
from milac_hw._errors import InputError
from milac_hw._limits import MAX_ANTENNAS, MAX_USERS
from milac_hw._parts import argument
from milac_hw._random import Purpose, generator
from milac_hw._remarks import Remark
from milac_hw.radio._band import Band, Ofdm
from milac_hw.radio._channel import Channel, GaussianChannel
from milac_hw.radio._correlation import dominant_eigenpairs, drop_users, fix_phases
from milac_hw.radio._delays import exponential_paths, exponential_profile
from milac_hw.radio._interpolation import Interpolant
from milac_hw.radio._models import USUAL_GAIN, ChannelModel, Scene, Turning, Waveform, one_for_each, refuse_turning
from milac_hw.radio._motion import ClarkeChannel, doppler_hz
from milac_hw.radio._multipath import MultipathChannel
from milac_hw.radio._propagation import late_samples
from milac_hw.radio._samples import TRUE_FLOOR
from milac_hw.radio._statistics import Group, Origin, Statistics, group_of_user, with_delays

# A covariance typed with four decimals is Hermitian and semidefinite only to about this.
ROUNDING = 1e-4
_DEFAULT_GROUPS = 2

T = TypeVar("T")


def is_hermitian(matrices: Array) -> bool:
    defect = np.abs(matrices - matrices.conj().swapaxes(-1, -2)).max(axis=(-1, -2))
    return bool((defect <= ROUNDING * np.abs(matrices).max(axis=(-1, -2))).all())


class Correlation(abc.ABC):
    """How a model's groups are correlated across the array. It has no seed, so the controller may hold it."""

    @abc.abstractmethod
    def groups(self, width: float, floor: float) -> tuple[Group, ...]:
        """Their correlation is the mean over a band, whose `width` is relative to the carrier."""

    def turned(self, degrees: Array) -> "Correlation":
        """With each group moved by an angle."""
        refuse_turning(Turning(float(np.abs(degrees).max())))
        return self

    def roots(self, band: Ofdm, carrier_hz: float) -> list[tuple[Array, Interpolant]]:
        """Each group's users, and its root on each subcarrier. Without angles there is no squint."""
        same = np.ones((band.subcarriers, 1))
        return [(group.users, Interpolant(same, group.root[None])) for group in groups_of(self, 0.0, TRUE_FLOOR)]

    def aperture_s(self, width: float, carrier_hz: float) -> float:
        """How long a wave takes to cross the array."""
        return 0.0


@functools.lru_cache(maxsize=4)
def groups_of(correlation: Correlation, width: float, floor: float) -> tuple[Group, ...]:
    """The controller, the twin and every drop of a study ask for the same ones."""
    return correlation.groups(width, floor)


@attrs.frozen(eq=False, kw_only=True)
class _ModelOrigin(Origin):
    """The controller is told of a smooth delay profile, where the twin has a few paths."""

    correlation: Correlation
    floor: float
    delay_spread_s: float
    groups: tuple[Group, ...]

    def on(self, statistics: Statistics, band: Band, carrier_hz: float) -> Statistics:
        width = band.relative_width(carrier_hz)
        if statistics.groups is self.groups:  # a user may have put in others
            statistics = attrs.evolve(statistics, groups=groups_of(self.correlation, width, self.floor))
        if not width:
            return statistics
        aperture_s = self.correlation.aperture_s(width, carrier_hz)
        return with_delays(
            statistics, exponential_profile(self.delay_spread_s, statistics.users, band, aperture_s), band
        )


def as_shape(antennas: int | tuple[int, int]) -> tuple[int, int]:
    """The array's rows and columns."""
    return (1, antennas) if isinstance(antennas, int) else antennas


def antennas_argument() -> Any:
    return argument(
        256,
        "The number of antennas of a linear array, or the (rows, columns) of a planar one, counted row by row.",
        low=1,
        high=MAX_ANTENNAS,
    )


def users_argument() -> Any:
    return argument(16, "The number of users, K.", low=1, high=MAX_USERS)


def spacing_argument() -> Any:
    return argument(0.25, "The distance between antennas, in wavelengths.", positive=True, high=10)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Fading(ChannelModel):
    """User k of group g has a Gaussian channel of covariance β_k·R_g."""

    spread_deg: float = argument(
        8.0, "The standard deviation of each group's angles. It also scatters the users of a drop.", low=0, high=45
    )
    speed_m_per_s: float | None = argument(
        None,
        "The users' speed in Clarke's fading model. If unset, each block has an independent channel.",
        low=0,
        high=10_000,
    )
    delay_spread_s: float = argument(
        1e-7, "The rms delay spread of a modelled channel, whose profile is exponential.", low=0, high=1e-3
    )
    seed: int = argument(1, "Chooses the drop of the users, and every block's draw.", low=0)

    @property
    @abc.abstractmethod
    def _correlation(self) -> Correlation: ...

    @property
    def _group_count(self) -> int:
        return self.groups or len(self.group_sizes or ()) or min(_DEFAULT_GROUPS, self.size[1])

    @property
    def _fixed_gains(self) -> Array | None:
        """The path gains, unless the drop chooses them."""
        return self.stated_gains

    def _with_array(self, statistics: Statistics) -> Statistics:
        return statistics

    def members(self) -> list[Array]:
        users = np.arange(self.size[1])
        if self.group_sizes is not None:
            return np.split(users, np.cumsum(self.group_sizes)[:-1])
        return np.array_split(users, self._group_count)

    @functools.cached_property
    def path_gains(self) -> Array:
        if (gains := self._fixed_gains) is not None:
            return gains
        return drop_users(generator(self.seed, Purpose.DROP), group_of_user(self.members()), self.spread_deg)

    def drop(self, seed: int) -> Self:
        return self.replace(seed=seed)

    def scene(self, waveform: Waveform) -> Scene:
        dropped = ("path gains",) * (self._fixed_gains is None)
        return Scene(independent=self.speed_m_per_s is None, speed_m_per_s=self.speed_m_per_s, dropped=dropped)

    def told(self, waveform: Waveform, floor: float = TRUE_FLOOR) -> Statistics:
        groups = groups_of(self._correlation, waveform.band.relative_width(waveform.carrier_hz), floor)
        fixed = self._fixed_gains
        origin = _ModelOrigin(
            usual_gains=np.full(self.size[1], USUAL_GAIN) if fixed is None else fixed,
            correlation=self._correlation,
            floor=floor,
            delay_spread_s=self.delay_spread_s,
            groups=groups,
        )
        return self._with_array(Statistics(groups, self.path_gains, origin=origin))

    def _by_block(self, turning: Turning, found: Callable[[Correlation], T]) -> Callable[[int], T]:
        """What is `found` for the groups where they have moved to by then."""
        count, still = len(self.members()), self._correlation
        offsets, turns = (one_for_each(f"twin.{key}", own, count, "groups") for key, own in turning._asdict().items())
        newest = functools.lru_cache(maxsize=1)(lambda block: found(still.turned(offsets + block * turns)))
        moves = turns.any()
        newest(int(moves))
        return lambda block: newest(block if moves else 0)

    def played(self, waveform: Waveform, offsets: Array | float, turning: Turning) -> Channel:
        (carrier_hz, band, _), gains = waveform, self.path_gains * offsets
        if not isinstance(band, Ofdm):
            return self._fading(self._by_block(turning, lambda own: groups_of(own, 0.0, TRUE_FLOOR)), gains, waveform)
        paths = exponential_paths(self.delay_spread_s)
        if late_samples(band, paths[0][-1]) > band.subcarriers:
            raise InputError(
                f"with channel.delay_spread_s = {self.delay_spread_s:g}, the last path arrives after a whole OFDM "
                "symbol; raise system.subcarriers, or lower system.symbol_rate_hz"
            )
        roots = self._by_block(turning, lambda own: own.roots(band, carrier_hz))
        return MultipathChannel(band, roots, paths, gains, self._fading(lambda _: (), gains, waveform))

    def _fading(
        self, groups: Callable[[int], Sequence[Group]], gains: Array, waveform: Waveform
    ) -> GaussianChannel | ClarkeChannel:
        if self.speed_m_per_s is None:
            return GaussianChannel(groups, gains, self.seed)
        doppler = doppler_hz(self.speed_m_per_s, waveform.carrier_hz)
        return ClarkeChannel(groups, gains, self.seed, doppler, waveform.block_s)


def as_tuples(members: Sequence[Array]) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(users.tolist()) for users in members)


@attrs.frozen
class _White(Correlation):
    antennas: int
    members: tuple[tuple[int, ...], ...]

    def groups(self, width: float, floor: float) -> tuple[Group, ...]:
        values, basis = np.ones(self.antennas), np.eye(self.antennas, dtype=complex)
        return tuple(Group(np.array(users), values, basis) for users in self.members)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class OnArray(Fading):
    """A model that knows the array's geometry."""

    antennas: int | tuple[int, int] = antennas_argument()
    users: int = users_argument()
    spacing: float = spacing_argument()

    @property
    def size(self) -> tuple[int, int]:
        return math.prod(as_shape(self.antennas)), self.users

    def _with_array(self, statistics: Statistics) -> Statistics:
        shape = as_shape(self.antennas)
        return attrs.evolve(statistics, shape=shape, array=shape, spacing=self.spacing)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Uncorrelated(OnArray):
    """Rayleigh fading that is independent from antenna to antenna: R = I."""

    @property
    def _correlation(self) -> Correlation:
        return _White(self.size[0], as_tuples(self.members()))


@attrs.frozen
class _Stated(Correlation):
    """`matrices` are compared by their bytes, so that equal ones share their groups."""

    matrices: Array = attrs.field(eq=lambda own: (own.shape, hashlib.sha256(own.tobytes()).digest()))
    members: tuple[tuple[int, ...], ...]
    source: str

    def groups(self, width: float, floor: float) -> tuple[Group, ...]:
        groups = []
        for number, (matrix, users) in enumerate(zip(self.matrices, self.members, strict=True), 1):
            name, scale = f"covariance {number} of {self.source}", matrix.trace().real / len(matrix)
            if not is_hermitian(matrix):
                raise InputError(f"{name} is not Hermitian; form it with the conjugate transpose")
            values, vectors = dominant_eigenpairs((matrix + matrix.conj().T) / (2 * (scale or 1)), -np.inf)
            if scale <= 0 or values[-1] < -ROUNDING * values[0]:
                least = (values * scale).min()
                raise InputError(f"{name} is not positive semidefinite: it has the eigenvalue {least:.3g}")
            groups.append(Group(np.array(users), values[values > floor], fix_phases(vectors[:, values > floor])))
        return tuple(groups)


def _as_matrices(value: Any) -> Array:
    matrices = np.array(within_limit(value), ndmin=3)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or matrices.dtype.kind not in "iufc":
        raise InputError(f"matrices must be numbers of shape (G, M, M), not {matrices.dtype} {np.shape(value)}")
    if not np.isfinite(matrices).all():
        raise InputError("matrices must not hold NaN or infinity")
    return matrices.astype(complex)


@attrs.frozen(eq=False, slots=False, repr=False)
class Covariances(Fading):
    """Gaussian fading with a given covariance for each group. `milac_hw.files.read_channel` reads them from a file.

    Example:
        >>> Covariances(np.array([np.eye(8)]), users=2, path_gain_db=-90).at(0).shape
        (8, 2)
    """

    matrices: Array = argument(
        attrs.NOTHING,
        "The covariances, (G, M, M). Unless their diagonals average 1, their scale is the path gain.",
        convert=_as_matrices,
    )
    users: int = users_argument()
    source: str = argument("the matrices", "What messages call them.", kw_only=True)
    _noticed: tuple[Remark, ...] = attrs.field(default=(), kw_only=True)

    @property
    def size(self) -> tuple[int, int]:
        return self.matrices.shape[1], self.users

    @property
    def _group_count(self) -> int:
        return len(self.matrices)

    @property
    def _correlation(self) -> Correlation:
        return _Stated(self.matrices, as_tuples(self.members()), self.source)

    @property
    def _fixed_gains(self) -> Array | None:
        if self.path_gain_db is not None:
            return self.stated_gains
        gains = np.array([own.trace().real / len(own) for own in self.matrices])[group_of_user(self.members())]
        return None if np.allclose(gains, 1, rtol=0.01) else gains

    def scene(self, waveform: Waveform) -> Scene:
        return super().scene(waveform)._replace(source=self.source, remarks=self._noticed)

    def _faults(self) -> Iterator[str]:
        stated = self.groups or len(self.group_sizes or ()) or None
        if stated not in (None, len(self.matrices)) or len(self.matrices) > self.users:
            yield (
                f"{self.source} holds {len(self.matrices)} covariances, which does not fit {stated or 'the'} groups "
                f"of {self.users} users; change channel.groups or channel.group_sizes"
            )
        yield from super()._faults()
        groups_of(self._correlation, 0.0, TRUE_FLOOR)

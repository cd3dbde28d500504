"""Channels of local scattering: each group's waves arrive from about one direction."""

from collections.abc import Iterator
from typing import ClassVar, Self

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._parts import argument
from milac_hw._random import Purpose, generator
from milac_hw.radio._band import Ofdm
from milac_hw.radio._correlation import (
    dominant_eigenpairs,
    fix_phases,
    group_angles_deg,
    planar_correlation,
    scattered_waves,
    scattering_eigenpairs,
)
from milac_hw.radio._fading import Correlation, OnArray, as_shape, as_tuples
from milac_hw.radio._interpolation import Interpolant
from milac_hw.radio._models import Scene, Waveform
from milac_hw.radio._multipath import PlaneWaves
from milac_hw.radio._samples import TRUE_FLOOR
from milac_hw.radio._statistics import Group

_SECTOR_DEG = 60


@attrs.frozen
class _Geometry(Correlation):
    """Each group has its `members`, and its azimuth and elevation in `angles_deg`."""

    law: str
    shape: tuple[int, int]
    spacing: float
    members: tuple[tuple[int, ...], ...]
    angles_deg: tuple[tuple[float, float], ...]
    spreads_deg: tuple[float, float]
    is_level: bool

    def turned(self, degrees: Array) -> Self:
        angles = zip(self.angles_deg, degrees.tolist(), strict=True)
        return attrs.evolve(self, angles_deg=tuple((azimuth + turn, up) for (azimuth, up), turn in angles))

    def _waves(self, angles_deg: tuple[float, float], width: float) -> PlaneWaves:
        """Enough of them for the upper edge of a band, whose `width` is relative to the carrier."""
        spreads = self.spreads_deg[0], 0 if self.is_level else self.spreads_deg[1]
        paths, powers = scattered_waves(self.law, self.shape, angles_deg, spreads, self.spacing * (1 + width / 2))
        return PlaneWaves(self.spacing * paths, powers)

    def _eigenpairs(self, angles_deg: tuple[float, float], width: float, floor: float) -> tuple[Array, Array]:
        if width:
            return self._waves(angles_deg, width).eigenpairs(width, floor)
        if self.is_level:
            return scattering_eigenpairs(
                self.law, self.shape[1], angles_deg[0], self.spreads_deg[0], self.spacing, floor
            )
        matrix = planar_correlation(self.law, self.shape, angles_deg, self.spreads_deg, self.spacing)
        values, vectors = dominant_eigenpairs(matrix, floor)
        return values, fix_phases(vectors)

    def groups(self, width: float, floor: float) -> tuple[Group, ...]:
        each = zip(self.members, self.angles_deg, strict=True)
        return tuple(Group(np.array(users), *self._eigenpairs(angles, width, floor)) for users, angles in each)

    def roots(self, band: Ofdm, carrier_hz: float) -> list[tuple[Array, Interpolant]]:
        return [
            (np.array(users), self._waves(angles, band.relative_width(carrier_hz)).root(band, carrier_hz, TRUE_FLOOR))
            for users, angles in zip(self.members, self.angles_deg, strict=True)
        ]

    def aperture_s(self, width: float, carrier_hz: float) -> float:
        waves = (self._waves(angles, width) for angles in self.angles_deg)
        return max(float(np.ptp(own.paths, axis=0) @ own.powers) for own in waves) / carrier_hz


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Scattering(OnArray):
    """R[i, k] = E exp(j2π·spacing·(i − k)·sin(θ + δ)) on a linear array. A subclass names the `_law` of δ."""

    _law: ClassVar[str]

    angles_deg: tuple[float, ...] | None = argument(
        None, "The mean angle of each group. If unset, the paper's angles are used.", low=-180, high=180
    )
    elevations_deg: tuple[float, ...] | None = argument(
        None, "The mean elevation of each group. It is 0 if unset.", low=-90, high=90
    )
    elevation_spread_deg: float = argument(
        4.0,
        "The standard deviation of the elevations. It applies to a planar array, or if elevations_deg is set.",
        low=0,
        high=45,
    )

    each_drop: str = argument(
        "gains",
        'What a drop draws anew: the path "gains" unless those are stated, or the "positions", which also places each '
        "group at random within ±60°.",
        choices=("gains", "positions"),
    )

    def scene(self, waveform: Waveform) -> Scene:
        scene = super().scene(waveform)
        return scene._replace(dropped=("angles",) * (self.each_drop == "positions") + scene.dropped)

    @property
    def _group_count(self) -> int:
        return len(self.angles_deg or self.elevations_deg or ()) or super()._group_count

    @property
    def _correlation(self) -> Correlation:
        count, shape = self._group_count, as_shape(self.antennas)
        azimuths = self.angles_deg or group_angles_deg(count).tolist()
        if self.each_drop == "positions":
            azimuths = generator(self.seed, Purpose.POSITIONS).uniform(-_SECTOR_DEG, _SECTOR_DEG, count).tolist()
        angles = tuple(zip(azimuths, self.elevations_deg or [0.0] * count, strict=True))
        spreads, is_level = (self.spread_deg, self.elevation_spread_deg), shape[0] == 1 and self.elevations_deg is None
        return _Geometry(self._law, shape, self.spacing, as_tuples(self.members()), angles, spreads, is_level)

    def _faults(self) -> Iterator[str]:
        counts = {self.groups, *(len(own) for own in (self.angles_deg, self.elevations_deg, self.group_sizes) if own)}
        if len(counts - {None}) > 1:
            yield "groups, angles_deg, elevations_deg and group_sizes disagree on the number of groups"
        if self.each_drop == "positions" and self.angles_deg:
            yield 'each_drop = "positions" draws the groups\' angles, so it takes no angles_deg'
        if self._group_count > self.users:
            yield f"there are more groups than the {self.users} users"
        yield from super()._faults()


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class OneRing(Scattering):
    """The paper's channel: each group's waves arrive evenly from a range of angles θ + δ.

    On a linear array, R[i, k] = E exp(j2π·spacing·(i − k)·sin(θ + δ)). User k's channel has the covariance β_k·R.

    Example:
        >>> channel = OneRing(antennas=16, users=4, angles_deg=[-45, 45], spacing=0.5)
        >>> channel.at(0).shape, len(channel.statistics.groups)
        ((16, 4), 2)
    """

    _law = "one-ring"


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class GaussianScattering(Scattering):
    """Like `OneRing`, but the angles have a Gaussian distribution."""

    _law = "gaussian"


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class LaplaceScattering(Scattering):
    """Like `OneRing`, but the angles have a Laplace distribution."""

    _law = "laplace"

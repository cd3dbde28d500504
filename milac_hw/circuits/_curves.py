"""Cells' admittances against their codes, as designed or as calibrated."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from milac_hw._arrays import Array, weighted_sum
from milac_hw.circuits._cells import CellLaw

_SAMPLES = 2048


@attrs.frozen(eq=False)
class CellCurves:
    """Each cell's admittance against code: a curve that all share, and a smooth departure.

    y[c](code) = responsive[c]·shared[code] + Σ_j departures[c, j]·T_j(position[code]), in siemens,
    with Chebyshev polynomials T_j. A cell that is not responsive is stuck or dead.
    """

    shared: Array
    departures: Array
    responsive: Array

    @classmethod
    def alike(cls, shared: Array, cells: int) -> "CellCurves":
        return cls(shared, np.zeros((cells, 1), complex), np.ones(cells, bool))

    @classmethod
    def of(cls, law: CellLaw, frequency_hz: float, cells: int) -> "CellCurves":
        return cls.alike(law.admittance(np.arange(law.max_code + 1), frequency_hz), cells)

    def retuned(self, shared: Array) -> "CellCurves":
        """The same cells at another frequency. Each code keeps its position, so that one search serves both."""
        curves = attrs.evolve(self, shared=shared)
        object.__setattr__(curves, "position", self.position)
        return curves

    def blended(self, curves: Sequence["CellCurves"], weights: Array) -> "CellCurves":
        """Of curves that differ from these in their departures alone."""
        return attrs.evolve(self, departures=weighted_sum(weights, [own.departures for own in curves]))

    @property
    def middle(self) -> complex:
        return complex(self.shared[self.nearest_codes(np.zeros(1))[0]])

    @property
    def max_code(self) -> int:
        return len(self.shared) - 1

    @functools.cached_property
    def position(self) -> Array:
        """Each code's distance along the shared curve, from −1 to 1.

        Admittance is nearly linear in it, so fits and optimisers work there, not in codes.
        """
        steps = np.abs(np.diff(self.shared))
        length = np.concatenate([[0], np.cumsum(steps + 1e-9 * steps.mean())])
        position: Array = 2 * length / length[-1] - 1
        return position

    @functools.cached_property
    def _slopes(self) -> tuple[Array, Array]:
        return np.diff(self.shared) / np.diff(self.position), chebyshev.chebder(self.departures.T)

    def at_codes(self, codes: Array) -> Array:
        """Admittances (..., cells) at integer codes (..., cells)."""
        if self._table[2] is None:
            return np.asarray(self.shared[codes])
        departure = chebyshev.chebval(self.position[codes], self.departures.T, tensor=False)
        return np.asarray(self.responsive * self.shared[codes] + departure)

    def at_positions(self, positions: Array) -> tuple[Array, Array]:
        """Admittances between the codes, and their derivatives by position."""
        below = np.minimum(np.searchsorted(self.position, positions, "right"), self.max_code) - 1
        shared_slopes, departure_slopes = self._slopes
        slopes = self.responsive * shared_slopes[below]
        values = self.responsive * self.shared[below] + slopes * (positions - self.position[below])
        return (
            values + chebyshev.chebval(positions, self.departures.T, tensor=False),
            slopes + chebyshev.chebval(positions, departure_slopes, tensor=False),
        )

    @functools.cached_property
    def _table(self) -> tuple[Array, Array, Array | None]:
        """Lines through even samples of the shared curve, and the departures as powers of the position."""
        knots = np.linspace(-1, 1, _SAMPLES + 1)
        values = np.interp(knots, self.position, self.shared)
        slopes = np.diff(values) * (_SAMPLES / 2)
        terms = self.departures.shape[1]
        powers = [
            np.pad(chebyshev.cheb2poly(unit[: n + 1]), (0, terms - n - 1)) for n, unit in enumerate(np.eye(terms))
        ]
        plain = self.responsive.all() and not self.departures.any()
        return values[:-1] - slopes * knots[:-1], slopes, None if plain else (self.departures @ powers).T[::-1].copy()

    def sampled(self, positions: Array) -> tuple[Array, Array]:
        """Nearly `at_positions`, with no search."""
        offsets, slopes, powers = self._table
        below = ((positions + 1) * (_SAMPLES / 2 - 1e-9)).astype(int)
        slopes = slopes.take(below)
        values = offsets.take(below) + slopes * positions
        if powers is None:
            return values, slopes
        departure, its_slope = powers[0], np.zeros(1)
        for coefficients in powers[1:]:
            departure, its_slope = departure * positions + coefficients, its_slope * positions + departure
        return self.responsive * values + departure, self.responsive * slopes + its_slope

    @functools.cached_property
    def _between_codes(self) -> Array:
        return np.asarray((self.position[1:] + self.position[:-1]) / 2)

    @functools.cached_property
    def admittance_operations(self) -> int:
        """Those of `at_codes`, for one cell."""
        return 0 if self._table[2] is None else 8 * self.departures.shape[1]

    @functools.cached_property
    def _sampled_codes(self) -> Array:
        return self.nearest_codes(np.linspace(-1, 1, 2 * _SAMPLES + 1))

    def sampled_codes(self, positions: Array) -> Array:
        """Nearly `nearest_codes`, with no search. Beyond ±1 a position gives the code at that end."""
        samples = (positions * _SAMPLES + (_SAMPLES + 0.5)).astype(int)
        return np.asarray(self._sampled_codes.take(samples, mode="clip"))

    def nearest_codes(self, positions: Array) -> Array:
        return self._between_codes.searchsorted(positions)

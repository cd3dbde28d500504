"""A costly, smooth function of frequency on every subcarrier, from its values on a few of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from milac_hw._arrays import Array, power


class Interpolant(NamedTuple):
    """Subcarrier n has the value Σ_j weights[n, j]·values[j]. Without `weights`, each has its own value."""

    weights: Array | None
    values: Array

    def everywhere(self) -> Array:
        return self.values if self.weights is None else np.tensordot(self.weights, self.values, 1)


def polynomial_weights(nodes: Array, places: Array) -> Array:
    """The matrix (places, nodes) that takes values at the nodes to those of the polynomial through them."""
    scale, degree = np.abs(np.r_[nodes, places]).max() or 1, len(nodes) - 1
    at_nodes, at_places = (chebyshev.chebvander(own / scale, degree) for own in (nodes, places))
    return np.linalg.solve(at_nodes.T, at_places.T).T


def _chebyshev_places(count: int, intervals: int) -> Array:
    """Twice as many intervals keep all earlier places. The middle one is the carrier's."""
    return np.unique(((1 - np.cos(np.pi * np.arange(intervals + 1) / intervals)) / 2 * (count - 1) + 0.501).astype(int))


def interpolant(function: Callable[[float], Array], offsets_hz: Array, tolerance_db: float) -> Interpolant:
    """The nodes are doubled until the earlier ones predict each new one to `tolerance_db`.

    The result uses the new nodes too, so its error is far smaller. A function that is not smooth is found everywhere.
    """
    count, known = len(offsets_hz), dict[int, Array]()

    def values_at(places: Array) -> Array:
        known.update({place: function(float(offsets_hz[place])) for place in places.tolist() if place not in known})
        return np.array([known[place] for place in places.tolist()])

    def squared_norms(values: Array) -> Array:
        return np.asarray(power(values).reshape(len(values), -1).sum(axis=1))

    intervals = 2
    # With more nodes than this, the subcarriers near the edges are too far apart to stand for Chebyshev's places.
    while intervals < count - 1 and intervals <= 2 * count**0.5:
        earlier, places = _chebyshev_places(count, intervals // 2), _chebyshev_places(count, intervals)
        values = values_at(places)
        predicted = np.tensordot(polynomial_weights(offsets_hz[earlier], offsets_hz[places]), values_at(earlier), 1)
        if squared_norms(predicted - values).max() <= 10 ** (tolerance_db / 10) * squared_norms(values).mean():
            return Interpolant(polynomial_weights(offsets_hz[places], offsets_hz), values)
        intervals *= 2
    return Interpolant(None, values_at(np.arange(count)))


def spline_weights(nodes: Array, place: float) -> Array:
    """Those of the values at three or more ascending nodes, for a spline at one place. Outside it is level."""
    from scipy.interpolate import make_interp_spline

    spline = make_interp_spline(nodes - nodes[0], np.eye(len(nodes)), min(3, len(nodes) - 1))
    return np.asarray(spline(min(max(place, nodes[0]), nodes[-1]) - nodes[0]))

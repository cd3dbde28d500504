"""Path gains, groups and covariances from sweeps of a whole basis."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, power
from milac_hw._parts import Part, argument
from milac_hw.radio._band import Band
from milac_hw.radio._covariances import Sighting, Spectrum, as_group, plane_waves, shrunk, whitener
from milac_hw.radio._delays import learn_profile
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._fading import antennas_argument, as_shape, users_argument
from milac_hw.radio._models import one_for_each
from milac_hw.radio._statistics import Group, Statistics, cluster, with_delays

_STEPS = 30
# Users share a group while they differ by less than this many times what their sampling explains.
_SAME = 2.5
_HELD_OUT = 4
# The geometry is given up only on this many nats of evidence.
_DOUBT = 5.0
# The geometry fits while correcting it gains fewer nats than this on each held-out channel.
_FITS = 0.6
_MOST_SUBCARRIERS, _GOLDEN = 4, 0.618
# Beyond this, a profile's modes take too long to find.
_MOST_ENTRIES = 1 << 18


@attrs.frozen(eq=False)
class BasisSweeps:
    """`observed` (blocks, n, K) is combiner·H, plus noise of covariance `noise` times `variances` (blocks, K).

    Across a band it is (blocks, used subcarriers, n, K), and equalised to the `combiner` of the carrier.
    """

    combiner: Array
    noise: Array
    observed: Array
    variances: Array

    def path_gains(self) -> Array:
        """From the energy above the noise. It is never taken to be under half its own scatter."""
        white, (blocks, users) = whitener(self.noise), self.variances.shape
        heard = power(white @ self.observed).sum(axis=-2).reshape(blocks, -1, users)
        excess = heard.mean(axis=1) - len(white) * self.variances
        floor = 0.5 * np.sqrt(len(white) / heard.shape[1] * (self.variances**2).sum(axis=0)) / blocks
        return np.asarray(np.maximum(excess.mean(axis=0), floor) / energy(white @ self.combiner))


class _Samples:
    """Each user's whitened sightings, scaled to unit path gain."""

    def __init__(self, sweeps: BasisSweeps, gains: Array) -> None:
        white, self.gains = whitener(sweeps.noise), gains
        self.combiner, self.values = white @ sweeps.combiner, white @ sweeps.observed / np.sqrt(self.gains)
        self._variances = sweeps.variances / self.gains

    def of(self, users: Array, blocks: Array | slice) -> Sighting:
        deviation = math.sqrt(self._variances[blocks][:, users].mean())
        columns = self.values[blocks][:, :, users].transpose(1, 0, 2).reshape(len(self.combiner), -1)
        return Sighting(self.combiner / deviation, columns / deviation)

    def groups(self, shape: tuple[int, int] | None) -> list[Array]:
        """Users are compared by their periodograms, or without a geometry by their sample covariances."""
        blocks, _, users = self.values.shape
        by_user = self.values.transpose(2, 0, 1).reshape(users * blocks, -1)
        variances = self._variances.T.reshape(-1, 1)
        if shape is None:
            energies, size = power(by_user).sum(axis=1, keepdims=True), by_user.shape[1]
            products = (
                power(by_user @ by_user.conj().T) - energies * variances.T - variances * (energies - size * variances).T
            )
        else:
            waves = self.combiner @ plane_waves(shape)
            periodograms = power(by_user @ waves.conj()) - variances * power(waves).sum(axis=0)
            products = periodograms @ periodograms.T
        means = products.reshape(users, blocks, users, blocks).mean(axis=(1, 3))
        scatter = (products.diagonal().reshape(users, blocks).mean(axis=1) - means.diagonal()) / max(blocks - 1, 1)
        distances = np.add.outer(means.diagonal(), means.diagonal()) - 2 * means
        return cluster(distances / np.maximum(np.add.outer(scatter, scatter), 1e-300), _SAME)


def _covariances(
    samples: _Samples, shape: tuple[int, int] | None, users: Array, blocks: Array | slice
) -> Iterator[Array]:
    """What the geometry gives and then that corrected by the samples, or else what the samples give alone."""
    sighting, prior = samples.of(users, blocks), np.eye(samples.combiner.shape[1])
    if shape is not None:
        prior = (
            Spectrum.flat(shape)
            .fitted([sighting], _STEPS)
            .blurred(1 / (2 + (sighting.samples.shape[1] / 16) ** 2))
            .covariance()
        )
        yield prior
    yield shrunk(sighting, prior)


def learn(sweeps: BasisSweeps, shape: tuple[int, int], band: Band) -> Statistics:
    """Across a band, each block gives as many subcarriers as fade independently, and other ones than the last."""
    if not band.shape:
        return _learn_directions(sweeps, shape, sweeps.path_gains(), 1)
    gains, white = sweeps.path_gains(), whitener(sweeps.noise) @ sweeps.observed
    responses = band.filled(white.transpose(1, 0, 2, 3).reshape(band.count, -1, len(gains))).swapaxes(0, 1)
    profile = learn_profile(band, responses, sweeps.variances.mean(axis=0))
    shares = list(profile.resolved(band))
    if max(map(np.count_nonzero, shares)) * band.count <= _MOST_ENTRIES:
        shares = [power(profile.modes(band, user, 1e-3)).mean(axis=0) for user in range(len(gains))]
    each = min(max(int(min(1 / (own @ own) for own in shares)), 1), _MOST_SUBCARRIERS, band.count)
    blocks = np.arange(len(sweeps.observed))[:, None]
    places = ((np.arange(each) + blocks * _GOLDEN % 1) * band.count / each).astype(int)
    chosen = sweeps.observed[blocks, places].reshape(-1, *sweeps.observed.shape[2:])
    found = _learn_directions(
        attrs.evolve(sweeps, observed=chosen, variances=sweeps.variances.repeat(each, axis=0)), shape, gains, each
    )
    return with_delays(found, profile, band)


def _learn_directions(sweeps: BasisSweeps, shape: tuple[int, int], gains: Array, each: int) -> Statistics:
    """The array's `shape`, counted by rows or by columns, is used only where it predicts held-out blocks best.

    `each` sweeps in a row come from one block.
    """
    samples, blocks, count = _Samples(sweeps, gains), np.arange(len(sweeps.observed)), len(sweeps.observed) // each
    held = blocks // each % _HELD_OUT == min(_HELD_OUT, count) - 1
    shapes = [shape, shape[::-1]] if min(shape) > 1 else [shape]
    members = {own: samples.groups(own) for own in (*shapes, None)}
    surprises: dict[tuple[tuple[int, int] | None, int], float] = defaultdict(float)
    for own, groups in members.items() if count > 1 else ():
        for users in groups:
            for way, covariance in enumerate(_covariances(samples, own, users, ~held)):
                surprises[own, way] += sum(samples.of(user, held).surprise(covariance) for user in users[:, None])
    best, way = min(surprises, key=lambda own: surprises[own] + _DOUBT * (own[0] is None), default=(shape, 0))
    found = tuple(
        as_group(users, next(itertools.islice(_covariances(samples, best, users, blocks), way, None)))[0]
        for users in members[best]
    )
    fits = way == 0 or surprises[best, 0] - surprises[best, 1] < _FITS * held.sum() * len(samples.gains)
    how = "without" if best is None else "with" if fits else "with corrections to"
    source = f"learned in {count} blocks, {how} the array's geometry"
    return Statistics(found, samples.gains, source, best if fits else None, count)


def whole_basis(antennas: int) -> Array:
    """Beams of a chirp, which are hard for no board, since each is spread over all directions."""
    places = np.arange(antennas)
    return np.asarray(np.exp(0.5j * np.pi * places**2 / antennas)[:, None] * dft_pilots(antennas) / math.sqrt(antennas))


@attrs.frozen(kw_only=True, repr=False)
class Learned(Part):
    """Statistics that the controller is not told, but learns from pilots before its first block.

    Example:
        >>> design = Design(TunableBoard(inputs=2, outputs=4), Learned(antennas=4, users=2, blocks=4))
        >>> station = BaseStation(design, Twin(design, OneRing(antennas=4, users=2)))
        >>> len(station.plan.statistics.path_gains)
        2
    """

    antennas: int | tuple[int, int] = antennas_argument()
    users: int = users_argument()
    blocks: int = argument(
        32,
        "The number of blocks for learning the statistics. They come before the blocks that are scored.",
        low=1,
        high=4096,
    )
    path_gain_db: float | tuple[float, ...] = argument(
        -95.0, "A first guess at the path gain of all users, or of each.", low=-300, high=300
    )

    def _faults(self) -> Iterator[str]:
        one_for_each("path_gain_db", self.path_gain_db, self.users, "users")
        return iter(())

    def white(self) -> Statistics:
        """What the controller assumes until it has learned: channels that are equally strong in all directions."""
        antennas = math.prod(as_shape(self.antennas))
        gains = 10 ** (np.broadcast_to(self.path_gain_db, self.users) / 10)
        return Statistics(
            (Group(np.arange(self.users), np.ones(antennas), whole_basis(antennas)),), gains, "not learned yet"
        )

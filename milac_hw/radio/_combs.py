"""How the users share the symbols of a training frame."""

import functools

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.radio._band import Band
from milac_hw.radio._estimation import dft_pilots, pilots_and_despreader


@attrs.frozen(eq=False, slots=False)
class Combs:
    """Each user sends on every `period`-th subcarrier. Users on one comb send orthogonal codes of `code` symbols.

    So one carrier has one comb and K symbols, and K or more subcarriers have K combs and one symbol.
    Each repeat shifts the combs, until every user has sent on every subcarrier.
    """

    band: Band
    users: int
    repeats: int = 1

    @property
    def period(self) -> int:
        return min(self.users, self.band.count)

    @property
    def code(self) -> int:
        return -(-self.users // self.period)

    @property
    def shifts(self) -> int:
        return min(self.repeats, self.period)

    @property
    def symbols(self) -> int:
        """Those of one frame."""
        return self.code * self.repeats

    @property
    def samples(self) -> int:
        """Those of one frame, with its cyclic prefixes."""
        return self.symbols * self.band.symbol_samples

    @functools.cached_property
    def _teeth(self) -> Array:
        """Whether a user sends on a used subcarrier, for each shift: (used, K, shifts)."""
        moved = np.arange(self.users)[:, None] + np.arange(self.shifts) * self.period // self.shifts
        return np.asarray(np.arange(self.band.count)[:, None, None] % self.period == moved % self.period)

    @functools.cached_property
    def _times_sent(self) -> Array:
        """For each shift."""
        return np.bincount(np.arange(self.repeats) % self.shifts)

    @functools.cached_property
    def counts(self) -> Array:
        """How often each user sends on each used subcarrier in a frame, (used, K)."""
        return np.asarray(self._teeth @ self._times_sent)

    def pilots(self, snr: float, noise_w: float, path_gains: Array) -> tuple[Array, Array]:
        """What the users send, (…, K, code·shifts), and the rows that tell them apart. Each pilot has this `snr`."""
        band, codes = self.band, dft_pilots(self.code)[np.arange(self.users) // self.period]
        # Equal phases would add up to one tall pulse. A chirp has a nearly constant amplitude.
        chirp = np.exp(1j * np.pi * np.arange(band.count) ** 2 / (band.count * self.period))
        pattern = (chirp[:, None, None] * self._teeth)[..., None] * codes[:, None]
        pattern = band.filled(pattern).reshape(*band.shape, self.users, -1)
        return pilots_and_despreader(snr, noise_w, path_gains, pattern, self.code)

    def repeated(self, pilots: Array) -> Array:
        """All the symbols of one frame, (…, K, symbols)."""
        return pilots if self.repeats == self.shifts else np.tile(pilots, self._times_sent[0])[..., : self.symbols]

    @property
    def averaging_operations(self) -> int:
        """Those of `averaged`, for one chain."""
        return 2 * self.band.subcarriers * self.code * (self.repeats + self.shifts) * (self.repeats > self.shifts)

    def averaged(self, symbols: Array) -> Array:
        """From all of a frame's symbols, (…, symbols), to the mean of those that were alike, (…, code·shifts)."""
        if self.repeats == self.shifts:
            return symbols
        width, spare = self.code * self.shifts, -self.repeats % self.shifts * self.code
        whole = np.pad(symbols, [(0, 0)] * (symbols.ndim - 1) + [(0, spare)]) if spare else symbols
        return np.asarray(whole.reshape(*symbols.shape[:-1], -1, width).sum(-2) / self._times_sent.repeat(self.code))

    @functools.cached_property
    def _central(self) -> Array:
        distances = np.abs(self.band.in_use(self.band.numbers))[:, None]
        return np.asarray(self.band.used_places[np.where(self.counts > 0, distances, np.inf).argmin(axis=0)])

    def near_carrier(self, despread: Array) -> Array:
        """Of despread pilots, (…, rows, K), those of each user's subcarrier that is nearest the carrier: (rows, K)."""
        return despread.reshape(-1, *despread.shape[-2:])[self._central, :, np.arange(self.users)].T

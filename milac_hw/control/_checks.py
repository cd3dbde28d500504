"""What the pilots are checked for on instruments: their phase and their level."""

import cmath
import logging
import math
from collections.abc import Sequence

import numpy as np

from milac_hw._arrays import Array, decibels, energy, hermitian, power
from milac_hw._errors import CaptureError
from milac_hw._remarks import announce
from milac_hw.devices._capabilities import Capture

# A slip counts where it is this many standard deviations beyond the tolerance. Noise does that once in a million.
_DEVIATIONS = 5.0
_POOLED_BLOCKS = 256
_BLOCKS_FOR_LEVEL, _LEVEL_TOLERANCE_DB = 5, 8.0
_CABLING = "all sources, receivers and mixers must share one reference clock and one trigger"
_log = logging.getLogger("milac_hw.control")


def check_references(captures: list[Capture], sent: Array, tolerance_deg: float) -> None:
    """The reference channel shows the first user's phase in each frame, whatever the board does."""
    gains = []
    for capture in captures:
        if capture.reference is None:
            return
        gains.append(complex(np.vdot(sent, capture.reference)))
        if abs(gains[-1]) ** 2 <= 0.8 * energy(sent) * energy(capture.reference):
            raise CaptureError("the reference channel does not show the first user's pilots; check its cable")
    slip_deg = max(abs(math.degrees(cmath.phase(gain / gains[0]))) for gain in gains)
    if slip_deg > tolerance_deg:
        raise CaptureError(f"the phase slipped by {slip_deg:.0f}° between training frames; {_CABLING}")


class RepeatCheck:
    """The first frame is taken again after the last, and each user must have kept its phase.

    Weak pilots hide a slip in one block's noise, so the blocks' evidence is also added up, for a warning.
    """

    def __init__(self, noise_w: float, tolerance_deg: float) -> None:
        self._noise_w, self._tolerance = noise_w, math.radians(tolerance_deg)
        self._pool: list[tuple[Array, Array]] = []
        self._warned = False

    def check(self, first: Array, again: Array, pilots: Array) -> None:
        """From the two captures (…, L, n) of the `pilots` (…, K, n)."""
        norms = np.linalg.norm(pilots, axis=-1, keepdims=True)
        despreader, samples = hermitian(pilots / np.where(norms, norms, 1)), first.shape[-2] * np.count_nonzero(norms)
        first, again = ((own @ despreader).reshape(-1, pilots.shape[-2]) for own in (first, again))
        overlaps = (first.conj() * again).sum(axis=0)
        # A few samples can show that the noise is above the setup's, but never that it is below.
        unexplained = energy(again - first * np.exp(1j * np.angle(overlaps))) / (2 * samples)
        variances = max(self._noise_w, unexplained) * (power(first) + power(again)).sum(axis=0) / 2
        if (slip := self._slip(overlaps, variances)) is not None:
            raise CaptureError(f"{slip} during training; {_CABLING}")
        if not self._warned:
            self._pool = [*self._pool[1 - _POOLED_BLOCKS :], (overlaps, variances)]
            if (slip := self._slip(*(np.sum(part, axis=0) for part in zip(*self._pool, strict=True)))) is not None:
                announce(
                    _log, "phase-slip", f"on average over {len(self._pool)} blocks, {slip} during training; {_CABLING}"
                )
                self._warned = True

    def _slip(self, overlaps: Array, variances: Array) -> str | None:
        """Each user's overlap may lie anywhere in the sector of the tolerance. This is how far outside it lies."""
        slips = np.abs(np.angle(overlaps))
        outside = np.abs(overlaps) * np.sin(np.clip(slips - self._tolerance, 0, np.pi / 2))
        deviations = outside / np.sqrt(variances + 1e-300)
        if deviations[user := deviations.argmax()] <= _DEVIATIONS:
            return None
        return f"the phase slipped by {math.degrees(slips[user]):.0f}° for user {user + 1}"


class LevelCheck:
    """A wrong IF, gain or path gain gives plausible rates, so the first blocks' power is held to the setup's."""

    def __init__(self) -> None:
        self._ratios: list[float] = []

    def check(self, found_w: Sequence[float], expected_w: Sequence[float]) -> None:
        """From the power of each frame's strongest chain in one block."""
        if len(self._ratios) == _BLOCKS_FOR_LEVEL:
            return
        self._ratios.append(float(np.mean(np.divide(found_w, expected_w))))
        excess_db = decibels(float(np.mean(self._ratios)))
        if len(self._ratios) == _BLOCKS_FOR_LEVEL and abs(excess_db) > _LEVEL_TOLERANCE_DB:
            announce(
                _log,
                "pilot-level",
                f"the pilots' power differs by {excess_db:+.0f} dB from what the setup predicts; check if_hz, gain_db, "
                "channel.path_gain_db and system.noise_dbm",
            )

"""The error terms of a one-path analyzer that returns raw data, and their file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, shown
from milac_hw._errors import CheckError, InputError
from milac_hw.files._archive import held_archive, read_archive, write_archive
from milac_hw.files._disk import PathLike
from milac_hw.files._held import Held, packed
from milac_hw.files._output import refuse_existing

_KIND, _VERSION = "analyzer correction", 2
_TERMS = (
    "directivity",
    "source match",
    "reflection tracking",
    "transmission tracking",
    "constant leakage",
    "load match",
    "leakage per raw S11",  # not in version 1
)
# The reflecting standards are on port 1, while port 2 hears only the leakage.
REFLECTIONS = {"short": -1, "open": 1, "load": 0}
STANDARDS = (*REFLECTIONS, "thru")
BARREL_DELAY_S = 50e-12  # of a usual SMA barrel
_LEAST_HALF_SPAN_HZ, _STEP_HZ = 5e6, 1e6
# On each side of the carrier.
_FEWEST_STEPS, _MOST_STEPS = 5, 50
_WORST_MATCH, _LEAST_RANGE = 0.5, 30


def _leakage(reflected: Array, leaked: Array) -> tuple[Array, Array]:
    """The constant and the slope of the straight line through raw S21 over raw S11, both (standards, frequencies)."""
    spread = reflected - reflected.mean(axis=0)
    slope = (spread.conj() * leaked).sum(axis=0) / (np.abs(spread) ** 2).sum(axis=0)
    return (leaked - slope * reflected).mean(axis=0), slope


def _reflection(raw_s11: Array, directivity: Array, match: Array, tracking: Array) -> Array:
    seen = raw_s11 - directivity
    return np.asarray(seen / (tracking + match * seen))


@shown
@attrs.frozen(eq=False)
class Correction:
    """The error terms of a one-path analyzer that returns raw data, as `calibrate_analyzer` finds them.

    Attributes:
        identity: The analyzer that they belong to.
        frequencies_hz: Where they were measured, (frequencies,), in Hz.
        terms: Complex, (7, frequencies): directivity, source match, reflection tracking, transmission tracking,
            constant leakage, load match, and leakage per raw S11.
    """

    identity: str
    frequencies_hz: Array
    terms: Array

    @classmethod
    def solve(cls, identity: str, frequencies_hz: Array, raw: Mapping[str, Array], thru_delay_s: float) -> Self:
        """Find the terms from four standards. The thru is a matched line, and the others are ideal.

        Args:
            identity: The analyzer's identity.
            frequencies_hz: The frequencies, (frequencies,), in Hz.
            raw: The raw S, (frequencies, 2, 2), of each of "short", "open", "load" and "thru".
            thru_delay_s: The thru's one-way delay, in s.
        """
        s11, s21 = ({name: raw[name][:, row, 0] for name in STANDARDS} for row in (0, 1))
        if not (np.abs(s21["thru"]) > _LEAST_RANGE * np.abs(s21["load"])).all():
            raise CheckError("the thru passes hardly more than the leakage; check its cables, and calibrate again")
        directivity, thru = s11["load"], np.exp(-2j * np.pi * frequencies_hz * thru_delay_s)
        opened, shorted = s11["open"] - directivity, s11["short"] - directivity
        with np.errstate(all="ignore"):
            match, reflection = (opened + shorted) / (opened - shorted), 2 * opened * shorted / (shorted - opened)
            leakage, slope = _leakage(*(np.array([part[name] for name in REFLECTIONS]) for part in (s11, s21)))
            behind_thru = _reflection(s11["thru"], directivity, match, reflection)
            transmission = (s21["thru"] - leakage - slope * s11["thru"]) * (1 - match * behind_thru) / thru
            load = behind_thru / thru**2
        if not (np.abs([match, load]) < _WORST_MATCH).all():
            raise CheckError("the readings do not fit a short, an open, a load and a thru in that order; try again")
        terms = [directivity, match, reflection, transmission, leakage, load, slope]
        return cls(identity, frequencies_hz, np.array(terms))

    @property
    def load_match(self) -> float:
        """The largest magnitude of port 2's reflection coefficient. One path cannot correct for it."""
        return float(np.abs(self.terms[5]).max())

    @property
    def load_match_db(self) -> float:
        """Port 2's worst return loss, −20·log₁₀(load_match), in dB. It limits the accuracy."""
        return -20 * math.log10(max(self.load_match, 1e-15))

    def apply(self, frequencies_hz: Array, raw: Array) -> Array:
        """Correct a sweep by the enhanced-response method.

        Args:
            frequencies_hz: The sweep's frequencies, (points,), in Hz, within those of the correction.
            raw: The raw S, (points, 2, 2).

        Returns:
            S, (points, 2, 2), with S11 and S21 beside a column of zeros.
        """
        known = self.frequencies_hz
        if frequencies_hz[0] < known[0] or frequencies_hz[-1] > known[-1]:
            raise InputError(
                f"the analyzer's correction covers {known[0]:g} to {known[-1]:g} Hz, not {frequencies_hz[0]:g} to "
                f"{frequencies_hz[-1]:g} Hz; run milac calibrate-analyzer again"
            )
        directivity, match, reflection, transmission, leakage, _, slope = (
            np.interp(frequencies_hz, known, np.abs(term))
            * np.exp(1j * np.interp(frequencies_hz, known, np.unwrap(np.angle(term))))
            for term in self.terms
        )
        s = np.zeros_like(raw)
        s[:, 0, 0] = _reflection(raw[:, 0, 0], directivity, match, reflection)
        s[:, 1, 0] = (raw[:, 1, 0] - leakage - slope * raw[:, 0, 0]) / transmission * (1 - match * s[:, 0, 0])
        return s

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the file `path`, which `instruments.analyzer.correction` can name.

        An existing file is replaced only with `overwrite`.
        """
        refuse_existing(Path(path), overwrite)
        write_archive(Path(path), _KIND, _VERSION, *_content(self))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the file at `path`, which `save` or `milac calibrate-analyzer` wrote."""
        header, arrays = read_archive(path, _KIND, _VERSION)
        frequencies, terms = (arrays.get(name, np.zeros(0)) for name in ("frequencies_hz", "terms"))
        if header["version"] == 1 and terms.ndim == 2:
            terms = np.vstack([terms, np.zeros(terms.shape[1])])
        if not frequencies.size or terms.shape != (len(_TERMS), *frequencies.shape) or not np.isfinite(terms).all():
            raise InputError(f"{path} is damaged; run milac calibrate-analyzer again")
        return cls(str(header.get("identity")), frequencies, terms)

    def _view(self) -> View:
        return View([("Analyzer", self.identity), *correction_lines(self)])


def correction_lines(correction: Correction) -> list[tuple[str, str]]:
    low, high = correction.frequencies_hz[[0, -1]] / 1e6
    return [("Range", f"{low:g} to {high:g} MHz"), ("Port 2", f"{correction.load_match_db:.0f} dB of return loss")]


def _content(correction: Correction) -> tuple[dict[str, str], dict[str, Array]]:
    return {"identity": correction.identity}, {"frequencies_hz": correction.frequencies_hz, "terms": correction.terms}


@packed.register
def _held(correction: Correction) -> Held:
    return held_archive(_KIND, _VERSION, *_content(correction))


def correction_frequencies(carrier_hz: float, relative_width: float) -> Array:
    """They cover the band with a margin, or else 10 MHz. The analyzer steps by whole hertz."""
    half_hz = max(min(_LEAST_HALF_SPAN_HZ, carrier_hz / 20), 0.51 * relative_width * carrier_hz)
    steps = min(max(math.ceil(half_hz / _STEP_HZ), _FEWEST_STEPS), _MOST_STEPS)
    return np.asarray(round(carrier_hz) + float(math.ceil(half_hz / steps)) * np.arange(-steps, steps + 1))

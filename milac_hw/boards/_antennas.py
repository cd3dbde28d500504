"""The antenna array: the load behind the last stage."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._parts import Part, argument
from milac_hw.circuits._network import Load, array_load
from milac_hw.files._objects import as_touchstone
from milac_hw.files._port_order import in_array_order
from milac_hw.files._touchstone import Touchstone
from milac_hw.radio._band import Band
from milac_hw.radio._correlation import steering
from milac_hw.radio._fading import antennas_argument, as_shape, spacing_argument


def _as_array_file(value: Any) -> Touchstone:
    return in_array_order(as_touchstone(value))


@attrs.frozen(eq=False, repr=False)
class AntennaArray(Part):
    """A uniform array of antennas, which may be mismatched and coupled.

    Example:
        >>> Design(TunableBoard(inputs=2, outputs=4), array=AntennaArray((2, 2))).shape
        (2, 2)
    """

    antennas: int | tuple[int, int] = antennas_argument()
    spacing: float = spacing_argument()
    network: Touchstone | None = argument(
        None,
        "A skrf.Network or a Touchstone file of the array. If unset, the antennas are matched and do not couple.",
        convert=_as_array_file,
    )

    def _faults(self) -> Iterator[str]:
        if self.network is not None and (ports := self.network.s.shape[1]) != math.prod(self.shape):
            yield f"{self.network.source} has {ports} ports, but there are {math.prod(self.shape)} antennas"

    @property
    def shape(self) -> tuple[int, int]:
        """Its rows and columns."""
        return as_shape(self.antennas)

    def steering(self, azimuths_deg: Any, elevations_deg: Any = 0.0) -> Array:
        """Its response, (..., M), to plane waves from `azimuths_deg` and `elevations_deg`, without any coupling."""
        return steering(self.shape, self.spacing, np.asarray(azimuths_deg), np.asarray(elevations_deg))

    def scattering(self, frequency_hz: float) -> Array | None:
        """Its S at `frequency_hz`, (M, M), or None if the antennas are matched."""
        if self.network is None:
            return None
        s, path = self.network.at(frequency_hz), self.network.source
        if np.linalg.norm(s, 2) >= 1:
            raise InputError(
                f"{path} does not describe a radiating array: ‖S‖₂ is {np.linalg.norm(s, 2):.4f}, and must be below "
                "1; check the analyzer's calibration"
            )
        if np.abs(s - s.T).max() > 0.02:
            raise InputError(
                f"{path} is not reciprocal: Sik and Ski differ by up to {np.abs(s - s.T).max():.3f}; check that it "
                "holds all S-parameters, and not only one direction's"
            )
        # An array is reciprocal, so the small difference that remains is measurement noise.
        return np.asarray((s + s.T) / 2)


def across_band(array: AntennaArray, carrier_hz: float, band: Band) -> Array | None:
    """The array's S on each of several subcarriers, (N, M, M), or None for matched antennas or one carrier."""
    if array.network is None:
        return None
    return band.by_subcarrier(np.array([array.scattering(own) for own in carrier_hz + band.offsets_hz]))


def antenna_load(band: Band, at_carrier: Array | None, on_subcarriers: Array | None) -> Load:
    """From the array's S at the carrier, and from `across_band`."""
    if on_subcarriers is None:
        return array_load(at_carrier)
    whole = attrs.evolve(band, used=None)
    elsewhere = functools.lru_cache(maxsize=64)(lambda offset_hz: array_load(whole.near(on_subcarriers, offset_hz)))
    return attrs.evolve(array_load(at_carrier), elsewhere=elsewhere)

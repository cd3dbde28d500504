"""Opening an instrument by its address, and the building blocks of its driver."""

from milac_hw._keys import key
from milac_hw.devices._correction import Correction
from milac_hw.drivers._doctor import Finding, diagnose
from milac_hw.drivers._lab import open_driver
from milac_hw.drivers._traffic import traffic_log
from milac_hw.drivers.analyzers._standards import calibrate_analyzer
from milac_hw.drivers.link._link import Link
from milac_hw.drivers.link._site import LinkOptions, Site
from milac_hw.drivers.radios._radio import RadioOptions, SampledRadio

__all__ = [
    "Correction",
    "Finding",
    "Link",
    "LinkOptions",
    "RadioOptions",
    "SampledRadio",
    "Site",
    "calibrate_analyzer",
    "diagnose",
    "key",
    "open_driver",
    "traffic_log",
]

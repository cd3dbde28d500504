"""The building blocks of instrument drivers. A setup chooses the drivers by name, under [instruments]."""

from milac_hw.devices._correction import Correction
from milac_hw.drivers._doctor import Finding, diagnose
from milac_hw.drivers._traffic import traffic_log
from milac_hw.drivers.analyzers._standards import calibrate_analyzer
from milac_hw.drivers.link._link import Link
from milac_hw.drivers.link._site import LinkOptions, Site
from milac_hw.setup._keys import key

__all__ = [
    "Correction",
    "Finding",
    "Link",
    "LinkOptions",
    "Site",
    "calibrate_analyzer",
    "diagnose",
    "key",
    "traffic_log",
]

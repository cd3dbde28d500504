"""The reference firmware for a Raspberry Pi Pico, in `pico/`, and what fits it to one board."""

from milac_hw.devices._dacs import BiasDacs
from milac_hw.firmware._writing import Firmware, write_firmware

__all__ = ["BiasDacs", "Firmware", "write_firmware"]

"""A driver for the Acme VX-32, an invented DAC of 32 channels. Channel n biases cell n of a varactor board."""

import time

import numpy as np

from milac_hw import InputError
from milac_hw.devices import Board, BoardInfo
from milac_hw.drivers import LinkOptions, Site


class ExampleBoard(Board):
    def __init__(self, site: Site) -> None:
        self.info, (low, high) = BoardInfo.of(site.stage.model, slots=64), site.stage.bias_range_v
        self._channels = range(1, len(self.info.topology.pairs) + 1)
        if self.info.max_code is None or len(self._channels) > 32 or high > 10:
            raise InputError("the VX-32 biases at most 32 varactors, with up to 10 V")
        self._link = site.connect(site.options(LinkOptions), expected="VX-32")
        self._volts, self._settling_s = np.linspace(low, high, self.info.max_code + 1), site.stage.settling_s
        self._slots: dict[int, np.ndarray] = {}
        self._active: int | None = None

    @property
    def identity(self) -> str:
        return self._link.identity.rpartition(",")[0]  # all but the firmware's version

    def reconnect(self) -> None:
        self._link.reconnect()

    def _apply(self, codes: np.ndarray) -> None:
        self._active = None
        staged = (f"STAGE {own},{volts:.5f}" for own, volts in zip(self._channels, self._volts[codes], strict=True))
        self._link.write(*staged, "UPDATE")
        time.sleep(self._settling_s)

    def _store(self, slot: int, configuration: np.ndarray) -> None:
        self._slots[slot] = configuration

    def _select(self, slot: int) -> None:
        if slot not in self._slots:
            raise InputError(f"slot {slot} is empty")
        self._apply(self._slots[slot])
        self._active = slot

    def active_slot(self) -> int | None:
        return self._active

    def read_back(self) -> np.ndarray:
        volts = np.array([self._link.query(f"OUT? {channel}", float) for channel in self._channels])
        return np.abs(volts[:, None] - self._volts).argmin(axis=1)

    def safe(self) -> None:
        self._apply(np.zeros(len(self._channels), int))

    def reset(self) -> None:
        self._slots.clear()
        self.safe()

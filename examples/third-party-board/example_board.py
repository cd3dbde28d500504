"""A varactor board whose cell n is biased by channel n of one QDAC-II, set one channel at a time."""

import time

import attrs
import numpy as np

from milac_hw import InputError
from milac_hw.devices import Board, BoardInfo
from milac_hw.drivers import LinkOptions, Site, key


@attrs.frozen(kw_only=True)
class Options(LinkOptions):
    filter_delay_s: float = key(2e-4, "Time that the output filter is given.", low=0)


class ExampleBoard(Board):
    def __init__(self, site: Site) -> None:
        options, board = site.options(Options), site.setup.board
        if site.model is None or board.cell != "varactor" or len(site.model.topology.pairs) > 24:
            raise InputError(f"instruments.{site.role} must be a board of at most 24 varactors for this driver")
        if board.bias_v[1] > 10:
            raise InputError("board.bias_v must end at 10 V or less for this driver")
        self.info = BoardInfo.of(site.model, slots=64)
        self._link = site.connect(options, expected="QDAC-II")
        self._volts = np.linspace(*board.bias_v, (self.info.max_code or 0) + 1)
        self._channels = range(1, len(self.info.topology.pairs) + 1)
        self._settling_s = board.settling_s + options.filter_delay_s
        self._slots: dict[int, np.ndarray] = {}
        self._active: int | None = None

    @property
    def identity(self) -> str:
        return self._link.identity.rpartition(",")[0]  # all but the firmware version

    def reconnect(self) -> None:
        self._link.reconnect()

    def _apply(self, codes: np.ndarray) -> None:
        self._active = None
        for channel, volts in zip(self._channels, self._volts[codes], strict=True):
            source = f"sour{channel}"
            self._link.write(f"{source}:volt:mode fix", f"{source}:rang high", f"{source}:volt {volts}")
        time.sleep(self._settling_s)

    def _store(self, slot: int, configuration) -> None:
        self._slots[slot] = configuration

    def _select(self, slot: int) -> None:
        if slot not in self._slots:
            raise InputError(f"slot {slot} is empty")
        self._apply(self._slots[slot])
        self._active = slot

    def active_slot(self) -> int | None:
        return self._active

    def read_back(self) -> np.ndarray:
        volts = np.array([self._link.query(f"sour{channel}:volt?", float) for channel in self._channels])
        return np.abs(volts[:, None] - self._volts).argmin(axis=1)

    def safe(self) -> None:
        self._apply(np.zeros(len(self._channels), int))

    def reset(self) -> None:
        self._slots.clear()
        self.safe()

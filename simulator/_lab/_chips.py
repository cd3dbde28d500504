"""The chips on the firmware's pins: from edges and SPI bytes to what the cells get."""

import abc
from collections.abc import Mapping

import numpy as np

from milac_hw._arrays import Array
from milac_hw.firmware._design import PINS, Program


class Chain(abc.ABC):
    """Shift registers in a row. `codes` is what the cells have, on the scale of the board's codes."""

    _bytes_per_chip: int

    def __init__(self, design: Program) -> None:
        self._design, self._register = design, bytes(self._bytes_per_chip * design.chips)
        self.codes = np.zeros(design.cells, np.int64)

    def shift(self, data: bytes, levels: Mapping[int, int]) -> bytes:
        """Returns what the last chip puts out meanwhile."""
        passing = self._register + data
        self._register = passing[len(data) :]
        return passing[: len(data)]

    def power(self, *, on: bool) -> None:  # noqa: B027
        """For chips that have a supply of their own."""

    def analog_input(self, pin: int) -> float:
        """The volts on one of the Pico's pins."""
        return 0.0

    @abc.abstractmethod
    def edge(self, pin: int, levels: Mapping[int, int]) -> None: ...


class Ltc2656(Chain):
    """Its reference is taken as the full scale. Without power it gives 0 V, and forgets everything.

    `sdo_wired` is whether the last chip's SDO reaches the Pico. `lowest_v` is the least that any cell has had.
    """

    _bytes_per_chip = 4

    def __init__(self, design: Program) -> None:
        super().__init__(design)
        self._inputs, self._shares = np.zeros((2, design.chips, design.channels))
        self.sdo_wired, self.lowest_v = design.dac_check != "none", 0.0
        self.power(on=True)

    def power(self, *, on: bool) -> None:
        self._powered, self._register = on, bytes(len(self._register))
        self._inputs[:] = self._shares[:] = 0
        if on:
            self._start()
        self._show()

    def _start(self) -> None:
        """What power-on sets beyond zeros."""

    def shift(self, data: bytes, levels: Mapping[int, int]) -> bytes:
        if not self._powered or levels.get(PINS["LATCH"]) != 0:
            return bytes(len(data))
        echo = bytearray(super().shift(data, levels))
        echo[::4] = b"\xff" * len(echo[::4])  # no source promises the spare byte
        return bytes(echo) if self.sdo_wired else bytes(len(data))

    def _obey(self, chip: int, command: int, address: int, word: int) -> None:
        channels = slice(None) if address == 15 and self._design.channels < 16 else slice(address, address + 1)
        if command in (0, 2, 3):
            self._inputs[chip, channels] = word / 65536
        if command in (1, 2, 3):
            self._update(chip, slice(None) if command == 2 else channels)

    def _update(self, chip: int, channels: slice) -> None:
        self._shares[chip, channels] = self._inputs[chip, channels]

    def edge(self, pin: int, levels: Mapping[int, int]) -> None:
        if pin != PINS["LATCH"] or not levels[pin] or not self._powered:
            return
        for chip, frame in enumerate(np.frombuffer(self._register, ">u4")[::-1].tolist()):
            self._obey(chip, frame >> 20 & 15, frame >> 16 & 15, frame & 0xFFFF)
        self._show()

    def _show(self) -> None:
        low, high = self._design.stage.bias_range_v
        self.codes = np.rint((self.volts - low) / (high - low) * self._design.max_code).astype(np.int64)
        self.lowest_v = min(self.lowest_v, self.volts.min())

    @property
    def volts(self) -> Array:
        return self._shares.ravel()[: self._design.cells] * self._design.dacs.full_scale_v


class Ltc2668(Ltc2656):
    """Each channel has a span. The full scale is its 10 V, and it has a negative supply, against the guide's advice.

    `straps` holds MSP2, MSP1 and MSP0 of each chip as a number, which power-on reads as on an LTC2664.
    """

    _SPANS = ((0, 0.5), (0, 1), (-0.5, 0.5), (-1, 1), (-0.25, 0.25))
    # By straps: the span at power-on, and the word as a share of it.
    _STRAPPED = ((3, 0.5), (2, 0.5), (4, 0.5), (1, 0), (1, 0.5), (0, 0), (0, 0.5), (0, 0))
    _SOFT_SPAN = 0b111

    def __init__(self, design: Program) -> None:
        self.straps = [self._SOFT_SPAN] * design.chips
        self._spans = np.zeros((design.chips, design.channels, 2))
        self._on_mux: dict[int, int] = {}
        super().__init__(design)

    def _start(self) -> None:
        self._on_mux.clear()
        for chip, straps in enumerate(self.straps):
            span, self._inputs[chip] = self._STRAPPED[straps]
            self._spans[chip] = self._SPANS[span]
            self._update(chip, slice(None))

    def _obey(self, chip: int, command: int, address: int, word: int) -> None:
        super()._obey(chip, command, address, word)
        if command in (6, 14) and self.straps[chip] == self._SOFT_SPAN:
            self._spans[chip, address if command == 6 else slice(None)] = self._SPANS[word & 7]
        if command in (8, 10):
            self._inputs[chip] = word / 65536
        if command in (9, 10):
            self._update(chip, slice(None))
        if command == 11 and word & 16:
            self._on_mux[chip] = word & 15
        elif command == 11:
            self._on_mux.pop(chip, None)

    def _update(self, chip: int, channels: slice) -> None:
        low, high = self._spans[chip, channels].T
        self._shares[chip, channels] = low + (high - low) * self._inputs[chip, channels]

    def analog_input(self, pin: int) -> float:
        """The MUX pins are joined, and reach the Pico through the divider of wiring.csv, here 5% low."""
        if pin != PINS["MUX"] or not self._on_mux:
            return 0.0
        return 0.95 * 330 / 1330 * 10 * float(np.mean([self._shares[place] for place in self._on_mux.items()]))


class Capacitors(Chain):
    """74HC595s, whose outputs are the data lines of PE6490x capacitors."""

    _bytes_per_chip = 1

    def __init__(self, design: Program) -> None:
        super().__init__(design)
        self._lines, self._words = np.zeros((2, design.cells), np.int64)

    def edge(self, pin: int, levels: Mapping[int, int]) -> None:
        if pin == PINS["LATCH"] and levels[pin]:
            outputs = np.unpackbits(np.frombuffer(self._register[::-1], np.uint8), bitorder="little")
            self._lines = outputs[: self._design.cells].astype(np.int64)
        elif pin == PINS["SCL"] and levels[pin] and levels.get(PINS["SEN"]):
            self._words = (2 * self._words + self._lines) % 256
        elif pin == PINS["SEN"] and not levels[pin]:
            self.codes = self._words % 32


CHAINS: dict[str, type[Chain]] = {"ltc2668": Ltc2668, "ltc2656": Ltc2656, "74hc595": Capacitors}


def switched_paths(design: Program, levels: Mapping[int, int]) -> dict[int, int]:
    """The cable that each analyzer port reaches through its selector and that cable's SPDT."""
    first, second, sides, antennas = ([levels.get(pin, 0) for pin in pins] for pins in design.switch_pins.values())
    chosen = [sum(level << bit for bit, level in enumerate(address)) for address in (first, second)]
    paths = {own: cable for own, cable in enumerate(chosen) if cable < len(sides) and sides[cable] == own}
    # Users are heard only through the antennas, and the bare board only without them.
    return paths if any(antennas) == (max(chosen) >= design.topology.ports) else {}

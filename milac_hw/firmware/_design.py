"""One board's firmware: its constants, its pins and its wiring table."""

import csv
import io
import zlib
from collections.abc import Iterator
from importlib import resources
from typing import Any, Self

import attrs

from milac_hw._errors import InputError
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._stage import Stage
from milac_hw.circuits._topology import Topology
from milac_hw.devices._dacs import BiasDacs
from milac_hw.firmware._supplies import SUPPLIES

PINS = {"SCK": 18, "MOSI": 19, "MISO": 16, "LATCH": 17, "SCL": 20, "SEN": 21, "REPL": 28, "MUX": 27}
_SPARE_PINS = (*range(16), 22, 26, 27)
_CHANNELS = {"ltc2668": 16, "ltc2656": 8, "74hc595": 8}
_WORDS, _CAPACITOR_CODES = 1 << 16, 32
# A Pico leaves MicroPython about 190 kB. The program and one message need the rest.
_SLOT_BYTES, _BYTES_BESIDE_A_SLOT, _MOST_SLOTS, _MOST_CELLS = 64_000, 48, 256, 2048


@attrs.frozen(eq=False)
class Program:
    """`chip` is what the chain is made of: DACs, or shift registers in front of digitally tuned capacitors."""

    stage: Stage
    dacs: BiasDacs
    topology: Topology
    max_code: int
    chip: str
    switch_ports: int

    @classmethod
    def of(cls, board: Stage, dacs: BiasDacs, switch_ports: int) -> Self:
        model, max_code, full_scale_v = board.model, board.encoding.max_code, dacs.full_scale_v
        if max_code is None:
            raise InputError(f"the firmware drives cells that take codes, which {model.cell} cells do not")
        biased = model.volts(0, board.bias_range_v) is not None
        law = model.law if isinstance(model, CellBoard) else None
        if not biased and not (law and law.takes_serial_codes):
            raise InputError(f"the firmware drives a bias or digitally tuned capacitors, not {model.cell} cells")
        if max_code >= (most := _WORDS if biased else _CAPACITOR_CODES):
            raise InputError(f"the firmware's parts take {most.bit_length() - 1} bits at most; lower board.bits")
        if biased and not 0 <= board.bias_range_v[0] < board.bias_range_v[1] <= full_scale_v:
            raise InputError(
                f"board.bias_v leaves the DACs' 0 to {full_scale_v:g} V; with amplifiers, set firmware.full_scale_v"
            )
        design = cls(board, dacs, model.topology, max_code, dacs.dac if biased else "74hc595", switch_ports)
        if design.cells > _MOST_CELLS:
            raise InputError(f"a Pico has memory for {_MOST_CELLS} cells, and this board has {design.cells}")
        if design.dac_check == "span" and design.chip != "ltc2668":
            raise InputError(f'an {design.chip.upper()} has no MUX to show its span; set firmware.dac_check = "chain"')
        if design.dac_check == "span" and not board.safe_bias_v[0] <= full_scale_v / 2 <= board.safe_bias_v[1]:
            raise InputError(
                f'firmware.dac_check = "span" puts {full_scale_v / 2:g} V on some cells, outside board.safe_bias_v; '
                'set it to "chain", and measure the span by hand'
            )
        if (needed := 2 * design._address_bits + switch_ports + 1) > len(design._spare_pins):
            raise InputError(
                f"a switch of {switch_ports} ports needs {needed} pins, and the Pico has {len(design._spare_pins)} "
                "to spare; use a switch with a driver of its own"
            )
        return design

    @property
    def cells(self) -> int:
        return len(self.topology.pairs)

    @property
    def channels(self) -> int:
        return _CHANNELS[self.chip]

    @property
    def chips(self) -> int:
        return -(-self.cells // self.channels)

    @property
    def slots(self) -> int:
        return min(_MOST_SLOTS, _SLOT_BYTES // (2 * self.cells + _BYTES_BESIDE_A_SLOT))

    @property
    def dac_check(self) -> str:
        return "none" if self.chip == "74hc595" else self.dacs.dac_check

    @property
    def _spare_pins(self) -> list[int]:
        return [pin for pin in _SPARE_PINS if pin != PINS["MUX"] or self.dac_check != "span"]

    @property
    def _address_bits(self) -> int:
        return max(self.switch_ports - 1, 0).bit_length()

    @property
    def switch_pins(self) -> dict[str, tuple[int, ...]]:
        """Each analyzer port's address, lowest bit first; each cable's choice of the two; and the antennas' line."""
        spare, bits = iter(self._spare_pins), self._address_bits
        counts = {"FIRST": bits, "SECOND": bits, "SIDES": self.switch_ports}
        counts["ANTENNAS"] = int(self.switch_ports > self.topology.ports)
        return {name: tuple(next(spare) for _ in range(count)) for name, count in counts.items()}

    def _config(self) -> str:
        topology, board = self.topology, self.stage
        constants: dict[str, Any] = {"INPUTS": topology.inputs, "OUTPUTS": topology.outputs, "CELLS": self.cells}
        constants |= {"MAX_CODE": self.max_code, "ORDER": zlib.crc32((topology.pairs + 1).astype("<u2").tobytes())}
        constants |= {
            "SLOTS": self.slots,
            "CHIP": self.chip,
            "BIAS_V": board.bias_range_v,
            "SAFE_BIAS_V": board.safe_bias_v,
        }
        constants |= {"FULL_SCALE_V": self.dacs.full_scale_v, "DAC_CHECK": self.dac_check}
        constants |= {f"PIN_{name}": pin for name, pin in PINS.items()}
        constants |= {f"SWITCH_{name}": pins for name, pins in self.switch_pins.items()}
        lines = [f"{name} = {value!r}\n" for name, value in constants.items()]
        return "# Written by milac firmware, for version 2 of the board commands.\n" + "".join(lines)

    def _wires(self) -> Iterator[tuple[str, str, str]]:
        chip, pin, dacs = self.chip.upper(), {name: f"GP{pin}" for name, pin in PINS.items()}, self.chip != "74hc595"
        clock, latch, data, onward = ("SCK", "CS/LD", "SDI", "SDO") if dacs else ("SRCLK", "RCLK", "SER", "QH'")
        yield from SUPPLIES[self.chip]
        yield pin["SCK"], f"every {chip}: {clock}", "clock"
        yield pin["LATCH"], f"every {chip}: {latch}", "latch"
        yield pin["MOSI"], f"{chip} 1: {data}", "data"
        for number in range(1, self.chips):
            yield f"{chip} {number}: {onward}", f"{chip} {number + 1}: {data}", "data"
        if self.dac_check != "none":
            yield f"{chip} {self.chips}: SDO", pin["MISO"], "data back, which shows that every DAC has power"
        if self.dac_check == "span":
            yield f"every {chip}: MUX", f"{pin['MUX']}, through one resistor of 1 Mohm", "shows each DAC's span"
            yield "GND", f"{pin['MUX']}, through 330 kohm and 10 nF in parallel", "keeps that pin below 3.3 V"
        for name in () if dacs else ("SCL", "SEN"):
            yield pin[name], f"every capacitor: {name}", "clock" if name == "SCL" else "enable"
        for cell in range(self.cells):
            number, channel = divmod(cell, self.channels)
            output = f"VOUT{channel}" if self.channels > 8 else ("VOUT" if dacs else "Q") + "ABCDEFGH"[channel]
            yield f"{chip} {number + 1}: {output}", f"cell {self.topology.name(cell)}", "bias" if dacs else "its SDA"
        pins, ports = self.switch_pins, self.topology.ports
        if self.switch_ports:
            yield "GND", "every switch: its logic's ground", "ground; its supply is as its data sheet says"
        for port, name in enumerate(("FIRST", "SECOND"), 1):
            for bit, own in enumerate(pins[name]):
                yield f"GP{own}", f"selector of analyzer port {port}: address bit {bit}", "address n is cable n + 1"
        for cable, own in enumerate(pins["SIDES"], 1):
            end = f"board port {cable}" if cable <= ports else "a user's antenna"
            yield f"GP{own}", f"SPDT of cable {cable}, to {end}", "low: analyzer port 1; high: analyzer port 2"
        for own in pins["ANTENNAS"]:
            yield f"GP{own}", "SPDT at every output of the board", "low: its cable; high: its antenna"
        yield pin["REPL"], "a jumper to GND, usually open", "closed at power-on: MicroPython's prompt, for new files"

    def files(self) -> dict[str, str]:
        """What goes on the Pico, and wiring.csv, by name."""
        sources = (resources.files(__package__) / "pico").iterdir()
        files = {source.name: source.read_text("utf-8") for source in sources if source.name.endswith(".py")}
        csv.writer(table := io.StringIO(), lineterminator="\n").writerows([("from", "to", "meaning"), *self._wires()])
        return dict(sorted(files.items())) | {"config.py": self._config(), "wiring.csv": table.getvalue()}

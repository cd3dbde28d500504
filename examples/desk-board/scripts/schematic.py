"""The desk board's wiring drawing: one cell with its bias line, and the crossbar of all cells."""

from pathlib import Path

import numpy as np
import parts
from layout import CELLS, INPUTS, PORTS
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_TURNS = np.linspace(0, 4 * np.pi, 80)
# Each symbol's strokes. It lies along the real axis, from −0.5 to 0.5.
_SYMBOLS = {
    "R": [[-0.5 - 0.15j, 0.5 - 0.15j, 0.5 + 0.15j, -0.5 + 0.15j, -0.5 - 0.15j]],
    "L": [_TURNS / 4 / np.pi - 0.5 + 0.2j * np.abs(np.sin(_TURNS))],
    "C": [[-0.5, -0.08], [-0.08 - 0.3j, -0.08 + 0.3j], [0.08 - 0.3j, 0.08 + 0.3j], [0.08, 0.5]],
    "D": [
        [-0.5, -0.25, -0.25 + 0.25j, 0.15, -0.25 - 0.25j, -0.25],
        [0.15 - 0.25j, 0.15 + 0.25j],
        [0.27 - 0.25j, 0.27 + 0.25j],
        [0.27, 0.5],
    ],
}


def wire(axis: Axes, *points: complex, dots: tuple[complex, ...] = ()) -> None:
    axis.plot(np.real(points), np.imag(points), color="black", linewidth=1.2)
    axis.plot(np.real(dots), np.imag(dots), "ko", markersize=4)


def write(axis: Axes, at: complex, words: str, **style: object) -> None:
    axis.text(at.real, at.imag, words, **{"ha": "center", "va": "center", "size": 9, **style})


def part(axis: Axes, label: str, start: complex, end: complex, label_offset: complex) -> None:
    """The label's first letter chooses the symbol."""
    middle, direction = (start + end) / 2, (end - start) / abs(end - start)
    wire(axis, start, middle - direction / 2)
    wire(axis, middle + direction / 2, end)
    for stroke in _SYMBOLS[label[0]]:
        wire(axis, *(middle + direction * np.array(stroke)))
    write(axis, middle + label_offset, label)


def ground(axis: Axes, at: complex) -> None:
    for step, half in enumerate((0.25, 0.16, 0.07)):
        wire(axis, at - half - 0.08j * step, at + half - 0.08j * step)


def draw_cell(axis: Axes) -> None:
    wire(axis, 6j, 2j, dots=(5j, 3j))
    wire(axis, 5 + 6j, 5 + 3j, dots=(5 + 5j,))
    write(axis, 6.4j, "trace k")
    write(axis, 5 + 6.5j, "trace i, or\nground if i = k")
    part(axis, f"Lik, {parts.CELL_INDUCTOR.value}", 5j, 5 + 5j, 0.55j)
    part(axis, f"Dik, {parts.DIODE.value}", 3j, 2.5 + 3j, 0.6j)
    part(axis, f"Cik, {parts.BLOCKING_CAPACITOR.value}", 2.5 + 3j, 5 + 3j, 0.6j)
    part(axis, f"Rik, {parts.BIAS_RESISTOR.value}", 2.5 + 3j, 2.5 + 0.5j, 0.9)
    part(axis, f"R1ik, {parts.FILTER_RESISTOR.value}", 2.5 + 0.5j, 5 + 0.5j, -0.5j)
    part(axis, f"C1ik, {parts.FILTER_CAPACITOR.value}", 2.5 + 0.5j, 2.5 - 1.2j, -1.2)
    wire(axis, dots=(2.5 + 3j, 2.5 + 0.5j))
    ground(axis, 2.5 - 1.2j)
    write(axis, 5.1 + 0.5j, "J7, 0 to +10 V", ha="left")
    axis.set_title("Cell (i, k) and its bias line")


def draw_crossbar(axis: Axes) -> None:
    for port in range(1, PORTS + 1):
        corner = 2 * port - 2j * port
        wire(axis, 2 * port - 0.2j, corner, 2 * PORTS + (port < PORTS) - 2j * port, dots=(corner,))
        write(axis, 2 * port + 0.4j, f"J{port}\n{'input' if port <= INPUTS else 'output'}")
        part(axis, f"L{port}", corner, corner - 1.4j, -0.45)
        ground(axis, corner - 1.4j)
    for pin, (row, column) in enumerate(CELLS, 1):
        box = 2 * column + 1 - 2j * row + 1.1j
        wire(axis, box - 1, box, dots=(box - 1,))
        wire(axis, box, box - (0.7j if row == column else 1.1j), dots=() if row == column else (box - 1.1j,))
        if row == column:
            ground(axis, box - 0.7j)
        write(axis, box, f"D{row}{column}\npin {pin}", size=8, bbox={"facecolor": "#e4eefa", "edgecolor": "black"})
    notes = "Each box is one cell, with its pin on J7.\nPins 22 to 26 are ground.\n"
    notes += f"L1 to L6 are {parts.TRACE_INDUCTOR.value}."
    write(axis, 1 - 12j, notes, ha="left")
    axis.set_title("The six traces and their 21 cells")


def draw_schematic(path: Path) -> None:
    figure = Figure(figsize=(12, 6.8), constrained_layout=True)
    for axis, draw in zip(
        figure.subplots(1, 2, gridspec_kw={"width_ratios": (2, 3)}), (draw_cell, draw_crossbar), strict=True
    ):
        draw(axis)
        axis.set_aspect("equal")
        axis.margins(0.1)
        axis.axis("off")
    figure.savefig(path, dpi=110)

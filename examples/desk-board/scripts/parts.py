"""The parts of the desk board, and their footprints. Lengths are in mm, and y points down, as in KiCad."""

from typing import NamedTuple

Point = tuple[float, float]


class Pad(NamedTuple):
    """`side` is "F" or "B" for a surface pad. A pad with a `drill` goes through, and has no copper without a number."""

    number: str
    at: Point
    size: Point
    side: str = "F"
    drill: float = 0.0


class Footprint(NamedTuple):
    """`body` and `courtyard` are rectangles, by two corners. `marks` are lines of silkscreen."""

    name: str
    pads: tuple[Pad, ...]
    body: tuple[Point, Point]
    courtyard: tuple[Point, Point]
    marks: tuple[tuple[Point, Point], ...] = ()


class Part(NamedTuple):
    value: str
    footprint: Footprint
    maker: str
    number: str
    description: str


CHIP = Footprint(
    "Chip_0402",
    (Pad("1", (-0.5, 0), (0.55, 0.55)), Pad("2", (0.5, 0), (0.55, 0.55))),
    ((-0.5, -0.25), (0.5, 0.25)),
    ((-0.95, -0.45), (0.95, 0.45)),
)
# Pad 1 is the cathode, on the left, as assembly houses expect of a diode at 0°.
SC79 = Footprint(
    "Diode_SC-79",
    (Pad("1", (-0.7, 0), (0.55, 0.75)), Pad("2", (0.7, 0), (0.55, 0.75))),
    ((-0.6, -0.4), (0.6, 0.4)),
    ((-1.15, -0.6), (1.15, 0.6)),
    (((-1.0, -0.62), (-0.6, -0.62)), ((-1.0, 0.62), (-0.6, 0.62))),
)
# The origin is on the board's edge, and the connector points up.
SMA = Footprint(
    "SMA_Edge",
    (
        Pad("1", (0, 2.7), (1.55, 4.75)),
        *(Pad("2", (x, 2.7), (1.5, 4.75), side) for x in (-4.25, 4.25) for side in "FB"),
    ),
    ((-5.08, -1.9), (5.08, 0)),
    ((-5.5, -11.9), (5.5, 5.4)),
)
HEADER = Footprint(
    "Header_2x13",
    tuple(Pad(str(pin + 1), (2.54 * (pin % 2), 2.54 * (pin // 2)), (1.7, 1.7), drill=1.1) for pin in range(26)),
    ((-3.23, -5.1), (5.77, 35.58)),
    ((-3.5, -5.35), (6.05, 35.85)),
    (
        ((-3.35, -5.2), (5.9, -5.2)),
        ((5.9, -5.2), (5.9, 35.7)),
        ((5.9, 35.7), (-3.35, 35.7)),
        ((-3.35, 35.7), (-3.35, 17.5)),
        ((-3.35, 13), (-3.35, -5.2)),
    ),
)
HOLE = Footprint("Hole_M3", (Pad("", (0, 0), (3.2, 3.2), drill=3.2),), ((-1.6, -1.6), (1.6, 1.6)), ((-3, -3), (3, 3)))

DIODE = Part("SMV1405", SC79, "Skyworks", "SMV1405-079LF", "Varactor, SC-79; the mark is the cathode")
CELL_INDUCTOR = Part("13nH", CHIP, "Murata", "LQW15AN13NG00D", "Inductor, wire-wound, 2%, 0402")
TRACE_INDUCTOR = Part("5.6nH", CHIP, "Murata", "LQW15AN5N6C10D", "Inductor, wire-wound, 0.2 nH, 0402")
BLOCKING_CAPACITOR = Part("100pF", CHIP, "Murata", "GRM1555C1H101JA01D", "Capacitor, C0G, 50 V, 5%, 0402")
BIAS_RESISTOR = Part("33k", CHIP, "Yageo", "RC0402FR-0733KL", "Resistor, 1%, 0402")
FILTER_CAPACITOR = Part("1nF", CHIP, "Murata", "GRM1555C1H102JA01D", "Capacitor, C0G, 50 V, 5%, 0402")
FILTER_RESISTOR = Part("1k", CHIP, "Yageo", "RC0402FR-071KL", "Resistor, 1%, 0402")
CONNECTOR = Part("SMA", SMA, "Amphenol RF", "132289", "SMA jack, end launch, for a 1.6 mm board")
BIAS_HEADER = Part("BIAS", HEADER, "Wurth Elektronik", "61202621621", "Box header, 2 x 13 pins, 2.54 mm")
MOUNTING_HOLE = Part("M3", HOLE, "", "", "")

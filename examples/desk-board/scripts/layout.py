"""Where everything on the desk board goes. Lengths are in mm, and y points down, as in KiCad.

Port i is an L-shaped trace: a column on the top layer, a via, and a row on the bottom layer. Cell (i, k) stands where
row i crosses column k. The cells' copper lies on a lattice of 0.2 mm, so that a field solver's mesh fits it exactly.
"""

import itertools
import math
from typing import NamedTuple

import parts
from parts import Part, Point

PORTS, INPUTS = 6, 2
# In the order of the codes, and so of wiring.csv.
CELLS = list(itertools.combinations_with_replacement(range(1, PORTS + 1), 2))
LEFT, TOP, RIGHT, BOTTOM = -44.0, -24.0, 44.0, 36.0
PITCH, CONNECTOR_PITCH = 5.0, 13.0
RF_WIDTH, BIAS_WIDTH = 0.35, 0.2
VIA_DIAMETER, VIA_DRILL = 0.6, 0.3
GROUND = "GND"
# The bias lines fan out between the first two of these x, and then reach their filters and the header.
FAN_START, FAN_END, FILTER, HEADER_X, HEADER_Y = 17.0, 24.0, 27.6, 36.7, -6.0


class Placed(NamedTuple):
    """`nets` has each pad's net, by its number. The reference is printed at `label`, if that is given."""

    reference: str
    part: Part
    at: Point
    degrees: int
    nets: dict[str, str]
    label: Point | None = None


class Track(NamedTuple):
    net: str
    side: str
    width: float
    start: Point
    end: Point


class Text(NamedTuple):
    words: str
    at: Point
    height: float


class Layout:
    def __init__(self) -> None:
        self.parts: list[Placed] = []
        self.tracks: list[Track] = []
        self.vias: list[tuple[str, Point]] = []
        self.texts: list[Text] = []
        # Rectangles that are left out of the upper ground plane.
        self.cutouts: list[tuple[Point, Point]] = []

    def place(self, reference: str, part: Part, at: Point, *nets: str, degrees: int = 0) -> None:
        self.parts.append(Placed(reference, part, at, degrees, {str(n): net for n, net in enumerate(nets, 1)}))

    def route(self, net: str, side: str, *points: Point, width: float = RF_WIDTH) -> None:
        self.tracks += [Track(net, side, width, *ends) for ends in itertools.pairwise(points) if ends[0] != ends[1]]

    def via(self, net: str, at: Point) -> None:
        self.vias.append((net, at))


def column_x(port: int) -> float:
    return PITCH * (port - (PORTS + 1) / 2)


def row_y(port: int) -> float:
    return PITCH * (port - 1)


def add_connector(board: Layout, port: int) -> None:
    x, net = CONNECTOR_PITCH * (port - (PORTS + 1) / 2), f"PORT{port}"
    board.place(f"J{port}", parts.CONNECTOR, (x, TOP), net, GROUND)
    board.texts.append(Text(f"J{port} {'IN' if port <= INPUTS else 'OUT'}", (x, TOP + 7), 1.2))
    # The wide pad would be a capacitor of 1.4 pF over the upper plane, so it looks down to the lower one.
    board.cutouts.append(((x - 2, TOP), (x + 2, TOP + 5.2)))
    for side, depth in itertools.product((-1, 1), (1.1, 2.7, 4.3)):
        board.via(GROUND, via := (x + 2.9 * side, TOP + depth))
        for layer in "FB":
            board.route(GROUND, layer, via, (x + 4.25 * side, TOP + depth), width=0.6)
    bend_y = -16 + 2.8 * abs(port - (PORTS + 1) / 2)
    board.route(net, "F", (x, TOP + 2.7), (x, bend_y), (column_x(port), bend_y), (column_x(port), row_y(port) + 2.1))


def add_corner(board: Layout, port: int) -> None:
    """The via from the column to the row, and the inductor that resonates the whole trace's capacitance."""
    x, y, net = column_x(port), row_y(port), f"PORT{port}"
    if port < PORTS:
        board.via(net, (x + 0.1, y + 1.1))
        board.route(net, "B", (x, y + 1.1), (x, y), (column_x(PORTS) + 1.9, y))
    board.place(f"L{port}", parts.TRACE_INDUCTOR, (x + 0.6, y + 2.1), net, GROUND)
    board.route(GROUND, "F", (x + 1.1, y + 2.0), (x + 1.9, y + 2.0))
    board.via(GROUND, (x + 1.9, y + 2.1))


def add_cell(board: Layout, row: int, column: int) -> None:
    """The diode and its blocking capacitor stand beside the inductor. A shunt cell ends on ground."""

    def at(x: float, y: float) -> Point:
        return column_x(column) + x, row_y(row) + y

    name, near = f"{row}{column}", f"PORT{column}"
    far, cathode, bias = GROUND if row == column else f"PORT{row}", f"CATHODE{name}", f"BIAS{name}"
    board.parts.append(Placed(f"D{name}", parts.DIODE, at(0.8, -1.2), 180, {"1": cathode, "2": near}, at(0.9, -2.6)))
    board.place(f"L{name}", parts.CELL_INDUCTOR, at(0.6, 0.1), near, far)
    board.place(f"C{name}", parts.BLOCKING_CAPACITOR, at(2.7, -0.4), far, cathode, degrees=90)
    board.place(f"R{name}", parts.BIAS_RESISTOR, at(3.2, -1.9), cathode, bias)
    board.route(cathode, "F", at(1.5, -1.0), at(2.6, -1.0), at(2.6, -1.9))
    board.route(far, "F", at(1.1, 0), at(2.7, 0))
    if row == column:
        board.route(GROUND, "F", at(1.8, 0), at(1.8, 1.1))
    else:
        board.via(far, at(1.9, 0.1))
    # The return current changes planes through this via.
    board.via(GROUND, at(1.9, 1.1))
    board.route(bias, "F", at(3.6, -1.9), at(3.6, -1.1))
    board.via(bias, at(3.7, -1.1))


def add_bias_line(board: Layout, row: int, column: int, pin: int) -> None:
    """From the cell along the bottom layer, through a filter, to the header. Each cell passes above those after it."""
    bias, supply = f"BIAS{row}{column}", f"DAC{row}{column}"
    start, y = (column_x(column) + 3.7, row_y(row) - 1.1), HEADER_Y + 1.27 * (pin - 1)
    lane = start[1] if column == PORTS else row_y(row) - 1.3 - 0.4 * (PORTS - column)
    board.route(bias, "B", start, (start[0], lane), (FAN_START, lane), (FAN_END, y), (FILTER, y), width=BIAS_WIDTH)
    board.via(bias, (FILTER, y))
    board.route(bias, "F", (FILTER - 0.8, y), (FILTER, y), (FILTER + 0.8, y), width=BIAS_WIDTH)
    board.place(f"C1{row}{column}", parts.FILTER_CAPACITOR, (FILTER - 1.3, y), GROUND, bias)
    board.via(GROUND, ground := (FILTER - 2.7, y + 0.635))
    board.route(GROUND, "F", (FILTER - 1.8, y), ground)
    board.place(f"R1{row}{column}", parts.FILTER_RESISTOR, (FILTER + 1.3, y), bias, supply)
    onward = [(HEADER_X, y)] if pin % 2 else [(HEADER_X + 1.27, y), (HEADER_X + 2.54, y - 1.27)]
    board.route(supply, "F", (FILTER + 1.8, y), *onward, width=BIAS_WIDTH)


def distance(point: Point, track: Track) -> float:
    here, start, end = (complex(*own) for own in (point, track.start, track.end))
    along = min(max(((here - start) / (end - start)).real, 0), 1)
    return abs(here - start - along * (end - start))


def add_stitching(board: Layout) -> None:
    """Vias every 6 mm join the planes, and move the resonances between them far above the carrier."""
    taken = [at for _, at in board.vias]
    for point in itertools.product(range(int(LEFT) + 2, int(RIGHT), 6), range(int(TOP) + 4, int(BOTTOM), 6)):
        on_a_part = any(
            all(low - 0.5 < own - at < high + 0.5 for own, at, low, high in zip(point, part.at, *corners, strict=True))
            for part in board.parts
            for corners in [part.part.footprint.courtyard]
        )
        beside_copper = min(distance(point, track) for track in board.tracks) < 1.5
        on_text = any(
            abs(point[1] - at[1]) < height and abs(point[0] - at[0]) < height * len(words) / 2
            for words, at, height in board.texts
        )
        if not (on_a_part or beside_copper or on_text) and min(math.dist(point, other) for other in taken) > 2:
            board.via(GROUND, point)


def desk_board() -> Layout:
    board = Layout()
    for port in range(1, PORTS + 1):
        add_connector(board, port)
        add_corner(board, port)
    for pin, (row, column) in enumerate(CELLS, 1):
        add_cell(board, row, column)
        add_bias_line(board, row, column, pin)
    supplies = [f"DAC{row}{column}" for row, column in CELLS]
    board.place("J7", parts.BIAS_HEADER, (HEADER_X, HEADER_Y), *supplies, *[GROUND] * (26 - len(CELLS)))
    for number, at in enumerate(itertools.product((LEFT + 3.5, RIGHT - 3.5), (-15, BOTTOM - 3)), 1):
        board.place(f"H{number}", parts.MOUNTING_HOLE, at)
    notes = (
        "Dik joins ports i and k",
        "All cathodes face right",
        "J7 pins 1 to 21: 0 to +10 V",
        "J7 pins 22 to 26: ground",
    )
    board.texts += [Text("milac-hw desk board", (-27, 9), 1.5), Text("900 MHz, revision 1", (-27, 12), 1.2)]
    board.texts += [Text(words, (-27, 17 + 2.2 * line), 1.1) for line, words in enumerate(notes)]
    board.texts += [Text("1", (HEADER_X - 4.6, HEADER_Y), 1.2), Text("J7 BIAS", (29, 27), 1.2)]
    add_stitching(board)
    return board

"""The circuit of the switched crossbar, drawn with the public methods of `Netlist`. docs/netlists.md explains it."""

import itertools
import math
from collections.abc import Hashable, Sequence

import attrs
import numpy as np

from milac_hw.boards._stage import NetlistBoard
from milac_hw.circuits import Netlist

_Y0 = 1 / 50
_TILE = 16
_HUB_PITCH_M, _ROW_PITCH_M, _ROW_OHM, _FEED_OHM = 3.5e-3, 7e-3, 25.0, 35.0
_SERIES_CAPACITOR_OHM = 0.15
# The capacitance between the taps of neighbouring hubs, over that of a tap's own piece of trace.
_COUPLING = 0.05
_MATCHING_STATES = 16


@attrs.frozen
class Values:
    """Admittances are over 1/50 S. A switch of weight w has an inverter of `coupling`·w."""

    inputs: int
    outputs: int
    frequency_hz: float
    weights: tuple[float, ...]
    inductor_q: float
    capacitor_q: float
    on_ohm: float
    off_f: float
    pin_f: float
    pin_ohm: float
    iip3_dbm: float
    coupling: float
    antenna_conductance: float

    @property
    def hub_ohm(self) -> float:
        return 35.0 if len(self.weights) > 1 else 50.0


class _Drawing:
    def __init__(self, net: Netlist, values: Values) -> None:
        self.net, self.values, self._omega = net, values, 2 * math.pi * values.frequency_hz

    def chip(self, first: Hashable, second: Hashable, susceptance: float) -> None:
        """A capacitor or an inductor."""
        if susceptance > 0:
            self.net.capacitor(first, second, susceptance * _Y0 / self._omega, self.values.capacitor_q)
        elif susceptance < 0:
            self.net.inductor(first, second, -1 / (susceptance * _Y0 * self._omega), self.values.inductor_q)

    def susceptance(self, farad: float) -> float:
        return self._omega * farad / _Y0

    def trace(self, centre: Hashable, taps: Sequence[Hashable], ohm: float, pitch_m: float) -> float:
        """Fed at its centre, with a series capacitor before every second tap against its inductance.

        It returns the susceptance that the trace adds at each tap.
        """
        degrees, half = self.net.degrees(pitch_m, ohm), len(taps) // 2
        for side in (taps[half:], taps[:half][::-1]):
            for place, (last, tap) in enumerate(itertools.pairwise([centre, *side])):
                start = last
                if place % 2 == 0:
                    reactance = ohm * math.radians(degrees) * (2 if place else 1)
                    start = "before", tap
                    self.net.capacitor(last, start, 1 / (self._omega * reactance), reactance / _SERIES_CAPACITOR_OHM)
                self.net.line(start, tap, degrees if place else degrees / 2, ohm)
        return math.radians(degrees) / ohm / _Y0

    def pins(self, node: Hashable, count: int) -> None:
        self.net.resistor(node, "ground", self.values.pin_ohm / count)
        if self.values.pin_f:
            self.net.capacitor(node, "ground", self.values.pin_f * count)

    def row(self, antenna: int, node: Hashable) -> None:
        """An antenna's trace, with a switch and a C-L-C inverter for each chain and weight."""
        values, places = self.values, list(itertools.product(range(self.values.inputs), self.values.weights))
        taps = [("row", antenna, place) for place in range(len(places))]
        own = self.trace(node, taps, _ROW_OHM, _ROW_PITCH_M)
        for tap, (chain, weight) in zip(taps, places, strict=True):
            pole, inverter = ("pole", tap), values.coupling * weight
            hubs = [("hub", antenna, chain, phase) for phase in range(4)]
            self.net.switch(pole, hubs, values.on_ohm, values.off_f, iip3_dbm=values.iip3_dbm)
            self.pins(pole, 1)
            self.chip(pole, "ground", inverter - self.susceptance(values.pin_f + 4 * values.off_f))
            self.chip(pole, tap, -inverter)
            self.chip(tap, "ground", inverter - own)

    def hubs(self, antennas: Sequence[int], chain: int, centres: Sequence[Hashable]) -> None:
        """A chain's four traces across one tile. The `centres` are I and Q, and half a wave gives −I and −Q."""
        values, count = self.values, len(self.values.weights)
        opposite = [("opposite", own) for own in centres]
        for phase, centre in enumerate([*centres, *opposite]):
            taps = [("hub", antenna, chain, phase) for antenna in antennas]
            own = self.trace(centre, taps, values.hub_ohm, _HUB_PITCH_M)
            stray = (1 + 1.5 * _COUPLING) * own + count * self.susceptance(values.pin_f + values.off_f)
            for place, (antenna, tap) in enumerate(zip(antennas, taps, strict=True)):
                self.pins(tap, count)
                if phase:
                    self.net.capacitor(tap, ("hub", antenna, chain, phase - 1), _COUPLING * own * _Y0 / self._omega)
                if place % 2 == 0:
                    self.chip(tap, "ground", -stray * min(len(taps) - place, 2))
        for centre, other in zip(centres, opposite, strict=True):
            self.net.line(centre, other, 180, _FEED_OHM)

    def transformer(self, port: Hashable, node: Hashable, conductance: float) -> None:
        self.net.line(port, node, 90, 50 / math.sqrt(conductance))

    def hybrid(self, port: Hashable, in_phase: Hashable, quadrature: Hashable) -> None:
        isolated = "isolated", port
        self.net.resistor(isolated, "ground", 50)
        for first, second in ((port, quadrature), (isolated, in_phase)):
            self.net.line(first, second, 90, 50 / math.sqrt(2))
        for first, second in ((port, isolated), (quadrature, in_phase)):
            self.net.line(first, second, 90)


def _tile_admittance(values: Values, antennas: int) -> complex:
    """That of a tile at one of its centres, with the others shorted, on average over its settings."""
    drawing = _Drawing(net := Netlist(2 * values.inputs, antennas, values.frequency_hz), values)
    for antenna, port in enumerate(net.outputs):
        drawing.row(antenna, ("antenna", antenna))
        drawing.transformer(port, ("antenna", antenna), values.antenna_conductance)
    for chain in range(values.inputs):
        drawing.hubs(range(antennas), chain, net.inputs[2 * chain : 2 * chain + 2])
    board, unit, centres = NetlistBoard(net), np.eye(2 * values.inputs), slice(2 * values.inputs)
    count = max(_MATCHING_STATES // values.inputs, 2)
    states = np.random.default_rng(0).integers(4, size=(count, len(board.encoding.topology.pairs)))
    reflections = np.array([board.scattering(own)[centres, centres] for own in states])
    return complex(np.linalg.solve(unit + reflections, unit - reflections).diagonal(0, 1, 2).mean())


def crossbar_netlist(values: Values) -> Netlist:
    """The codes are in the order of antenna, chain and weight. Code c joins the hub of the phase c·90°."""
    drawing = _Drawing(net := Netlist(values.inputs, values.outputs, values.frequency_hz), values)
    tiles = [own.tolist() for own in np.array_split(np.arange(values.outputs), -(-values.outputs // _TILE))]
    for antenna, port in enumerate(net.outputs):
        drawing.row(antenna, ("antenna", antenna))
        # These lines spread the phases, so that no beam is near its own conjugate, which the board would also send.
        if degrees := 90 * (antenna**2 / values.outputs % 2):
            net.line(port, ("line", antenna), degrees)
        drawing.transformer(("line", antenna) if degrees else port, ("antenna", antenna), values.antenna_conductance)
    at_a_root = _tile_admittance(values, len(tiles[0])) * values.outputs / len(tiles[0])
    for chain, port in enumerate(net.inputs):
        roots = [("root", chain, phase) for phase in range(2)]
        drawing.hybrid(port, *(("matched", root) for root in roots))
        for root in roots:
            drawing.transformer(("matched", root), root, at_a_root.real)
            drawing.chip(root, "ground", -at_a_root.imag)
        for number, tile in enumerate(tiles):
            centres = roots if len(tiles) == 1 else [("centre", number, root) for root in roots]
            drawing.hubs(tile, chain, centres)
            for centre, root in zip(centres, roots, strict=True):
                if centre != root:
                    net.line(centre, root, 180 if len(tiles) <= 4 else 360, _FEED_OHM)
    return net

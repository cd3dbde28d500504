"""Two ways to lay a MiLAC out in microstrip."""

import itertools
import math

import numpy as np

from milac_hw._errors import InputError
from milac_hw.circuits._cells import Branch
from milac_hw.circuits._copper import Copper, Lines, Substrate
from milac_hw.circuits._topology import Topology

_FEED_M = 10e-3
_PAD_F = 40e-15
_VIA_H, _VIA_OHM = 0.3e-9, 0.02
# A quarter wave of this impedance multiplies a load's admittance, and so its range of phase.
_TRANSFORMER_OHM = 120.0


class _Drawing:
    def __init__(self, connectors: int, substrate: Substrate, frequency_hz: float) -> None:
        self._connectors, self._substrate, self._frequency_hz = connectors, substrate, frequency_hz
        self._nodes = itertools.count(connectors)
        self._lines: list[tuple[float, ...]] = []
        self._parts: list[tuple[float, ...]] = []
        self.cells: list[tuple[int, int]] = []
        self.neighbours: list[tuple[int, int]] = []

    def node(self) -> int:
        return next(self._nodes)

    def delay_s(self, impedance_ohm: float, length_m: float) -> float:
        return length_m * self._substrate.microstrip(impedance_ohm, self._frequency_hz)[0]

    def line(self, start: int, impedance_ohm: float, length_m: float, end: int | None = None) -> int:
        end = self.node() if end is None else end
        per_metre = self._substrate.microstrip(impedance_ohm, self._frequency_hz)
        self._lines.append((start, end, impedance_ohm, *(length_m * value for value in per_metre)))
        return end

    def quarter_wave(self, start: int, impedance_ohm: float, end: int | None = None) -> int:
        return self.line(start, impedance_ohm, 0.25 / self._frequency_hz / self.delay_s(impedance_ohm, 1), end)

    def part(self, first: int, second: int, ohm: float = 0, henry: float = 0, farad: float = math.inf) -> None:
        self._parts.append((first, second, ohm, henry, 1 / farad))

    def cell(self, first: int, second: int) -> None:
        """On two pads. The second is joined through a via, to ground if it is the first again."""
        pad = self.node()
        self.part(first, first, farad=_PAD_F)
        self.part(pad, pad, farad=_PAD_F)
        self.part(pad, pad if first == second else second, _VIA_OHM, _VIA_H)
        self.cells.append((first, pad))

    def finish(self) -> Copper:
        lines, parts = np.array(self._lines), np.array(self._parts)
        return Copper(
            self._frequency_hz,
            self._connectors,
            Lines(lines[:, :2].astype(int), *lines[:, 2:].T),
            parts[:, :2].astype(int),
            Branch(*parts[:, 2:].T),
            np.array(self.cells),
            np.array(self.neighbours, int).reshape(-1, 2),
        )


def crossbar(
    topology: Topology, frequency_hz: float, substrate: Substrate, pitch_m: float, trace_ohm: float, inductor_q: float
) -> Copper:
    """Port i is a trace with N taps. Cell (i, k) joins its tap k to tap i of trace k.

    An inductor at tap i resonates the capacitance of the trace and its pads.
    """
    ports, omega = topology.ports, 2 * math.pi * frequency_hz
    drawing, taps = _Drawing(ports, substrate, frequency_hz), []
    for port in range(ports):
        own = [drawing.line(port, 50, _FEED_M)]
        while len(own) < ports:
            own.append(drawing.line(own[-1], trace_ohm, pitch_m))
        taps.append(own)
        pads = np.count_nonzero((topology.pairs == port).any(axis=1))
        reactance = 1 / (omega * (drawing.delay_s(trace_ohm, (ports - 1) * pitch_m) / trace_ohm + pads * _PAD_F))
        drawing.part(own[port], own[port], reactance / inductor_q, reactance / omega)
    for first, second in topology.pairs.tolist():
        drawing.cell(taps[first][second], taps[second][first])
    for trace, beside in itertools.pairwise(taps):
        drawing.neighbours += zip(trace, beside, strict=True)
    return drawing.finish()


def mesh_lines(inputs: int, outputs: int) -> int:
    """The bias lines of a mesh: two for each coupler."""
    if outputs <= inputs:
        raise InputError(
            f"a mesh needs more outputs than its {inputs} inputs; raise system.antennas, or choose another board.layout"
        )
    return 2 * inputs * (outputs - inputs)


def mesh(topology: Topology, frequency_hz: float, substrate: Substrate) -> Copper:
    """Each input passes down a diagonal of M − L tunable couplers, which can reach any span.

    A coupler is two branch-line hybrids with a phase shifter between them, and another behind them.
    A phase shifter is a hybrid that ends in two cells on one bias line.
    """
    inputs, outputs = topology.inputs, topology.outputs
    drawing = _Drawing(topology.ports, substrate, frequency_hz)

    def hybrid(upper: int, lower: int) -> tuple[int, int]:
        ends = drawing.quarter_wave(upper, 50 / math.sqrt(2)), drawing.quarter_wave(lower, 50 / math.sqrt(2))
        drawing.quarter_wave(upper, 50, lower)
        drawing.quarter_wave(ends[0], 50, ends[1])
        return ends

    def shifter(start: int) -> int:
        end = drawing.node()
        loads = [drawing.quarter_wave(port, _TRANSFORMER_OHM) for port in hybrid(drawing.line(start, 50, _FEED_M), end)]
        for load in loads:
            drawing.cell(load, load)
        drawing.neighbours.append((loads[0], loads[1]))
        return drawing.line(end, 50, _FEED_M)

    guides = [drawing.line(port, 50, _FEED_M) for port in range(inputs)] + [
        drawing.node() for _ in range(outputs - inputs)
    ]
    for unused in guides[inputs:]:
        drawing.part(unused, unused, 50)
    for first in reversed(range(inputs)):
        for upper in range(first, first + outputs - inputs):
            shifted, fixed = hybrid(*guides[upper : upper + 2])
            through, crossed = hybrid(shifter(shifted), drawing.line(fixed, 50, 2 * _FEED_M))
            guides[upper : upper + 2] = drawing.line(through, 50, _FEED_M), shifter(crossed)
    for port, guide in enumerate(guides, inputs):
        drawing.line(guide, 50, _FEED_M, port)
    return drawing.finish()

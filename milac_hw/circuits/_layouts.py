"""Two ways to lay a MiLAC out in microstrip."""

import itertools
import math

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw.circuits._copper import Copper, Substrate
from milac_hw.circuits._netlist import Netlist, unchecked_copper
from milac_hw.circuits._topology import Topology

_FEED_M = 10e-3
_PAD_F = 40e-15
_VIA_H, _VIA_OHM = 0.3e-9, 0.02
# A quarter wave of this impedance multiplies a load's admittance, and so its range of phase.
_TRANSFORMER_OHM = 120.0


class _Drawing(Netlist):
    """Its nodes are numbers, and the layout says which cells share a code."""

    def __init__(self, topology: Topology, substrate: Substrate, frequency_hz: float) -> None:
        ports = list(range(topology.ports))
        super().__init__(ports[: topology.inputs], ports[topology.inputs :], frequency_hz, **attrs.asdict(substrate))
        self.neighbours: list[tuple[int, int]] = []

    def node(self) -> int:
        return self._nodes(len(self._numbers))[0]

    def trace(self, start: int, impedance_ohm: float, length_m: float, end: int | None = None) -> int:
        self.line(
            start, end := self.node() if end is None else end, self.degrees(length_m, impedance_ohm), impedance_ohm
        )
        return end

    def quarter_wave(self, start: int, impedance_ohm: float, end: int | None = None) -> int:
        return self.trace(start, impedance_ohm, 90 / self.degrees(1, impedance_ohm), end)

    def pads(self, first: int, second: int) -> None:
        """For a cell. The second is joined through a via, to ground if it is the first again."""
        pad = self.node()
        self.capacitor(first, "ground", _PAD_F)
        self.capacitor(pad, "ground", _PAD_F)
        self._part(pad, "ground" if first == second else second, _VIA_OHM, _VIA_H)
        self._cells.append((first, pad, 0, 0))

    def finish(self) -> Copper:
        return attrs.evolve(unchecked_copper(self), neighbours=np.array(self.neighbours, int).reshape(-1, 2))


def crossbar(
    topology: Topology, frequency_hz: float, substrate: Substrate, pitch_m: float, trace_ohm: float, inductor_q: float
) -> Copper:
    """Port i is a trace with N taps. Cell (i, k) joins its tap k to tap i of trace k.

    An inductor at tap i resonates the capacitance of the trace and its pads.
    """
    ports, omega = topology.ports, 2 * math.pi * frequency_hz
    drawing, taps = _Drawing(topology, substrate, frequency_hz), []
    for port in range(ports):
        own = [drawing.trace(port, 50, _FEED_M)]
        while len(own) < ports:
            own.append(drawing.trace(own[-1], trace_ohm, pitch_m))
        taps.append(own)
        pads = np.count_nonzero((topology.pairs == port).any(axis=1))
        susceptance = (
            math.radians(drawing.degrees((ports - 1) * pitch_m, trace_ohm)) / trace_ohm + omega * pads * _PAD_F
        )
        drawing.inductor(own[port], "ground", 1 / (omega * susceptance), inductor_q)
    for first, second in topology.pairs.tolist():
        drawing.pads(taps[first][second], taps[second][first])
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
    drawing = _Drawing(topology, substrate, frequency_hz)

    def hybrid(upper: int, lower: int) -> tuple[int, int]:
        ends = drawing.quarter_wave(upper, 50 / math.sqrt(2)), drawing.quarter_wave(lower, 50 / math.sqrt(2))
        drawing.quarter_wave(upper, 50, lower)
        drawing.quarter_wave(ends[0], 50, ends[1])
        return ends

    def shifter(start: int) -> int:
        end = drawing.node()
        loads = [
            drawing.quarter_wave(port, _TRANSFORMER_OHM) for port in hybrid(drawing.trace(start, 50, _FEED_M), end)
        ]
        for load in loads:
            drawing.pads(load, load)
        drawing.neighbours.append((loads[0], loads[1]))
        return drawing.trace(end, 50, _FEED_M)

    guides = [drawing.trace(port, 50, _FEED_M) for port in range(inputs)] + [
        drawing.node() for _ in range(outputs - inputs)
    ]
    for unused in guides[inputs:]:
        drawing.resistor(unused, "ground", 50)
    for first in reversed(range(inputs)):
        for upper in range(first, first + outputs - inputs):
            shifted, fixed = hybrid(*guides[upper : upper + 2])
            through, crossed = hybrid(shifter(shifted), drawing.trace(fixed, 50, 2 * _FEED_M))
            guides[upper : upper + 2] = drawing.trace(through, 50, _FEED_M), shifter(crossed)
    for port, guide in enumerate(guides, inputs):
        drawing.trace(guide, 50, _FEED_M, port)
    return drawing.finish()

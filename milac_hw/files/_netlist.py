"""ngspice subcircuits. Node pK is port K, and ground is node 0."""

import math
import string
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._cells import Branch, Packaged, equivalent_branches
from milac_hw.circuits._copper import Copper
from milac_hw.circuits._topology import Topology


def controlled_sources(y: Array, frequency_hz: float) -> Iterator[str]:
    """Any complex Y. Node qK carries j times port K's voltage, across an inductor of 1 Ω."""
    for port in np.flatnonzero(y.imag.any(axis=0)) + 1:
        yield f"Gq{port} 0 q{port} p{port} 0 1"
        yield f"Lq{port} q{port} 0 {1 / (2 * math.pi * frequency_hz)!r}"
    for name, control, part in (("Gr", "p", y.real), ("Gi", "q", y.imag)):
        for row, column in np.argwhere(part).tolist():
            yield f"{name}{row + 1}_{column + 1} p{row + 1} 0 {control}{column + 1} 0 {float(part[row, column])!r}"


def _each_cell(branch: Branch, cells: int) -> list[list[float]]:
    values = branch.resistance_ohm, branch.inductance_h, branch.elastance_per_f
    return cast(list[list[float]], np.transpose([np.broadcast_to(own, cells) for own in values]).astype(float).tolist())


def _in_series(
    name: str, first: str, last: str, resistance: float, inductance: float, elastance: float
) -> Iterator[str]:
    parts = [own for own in (("R", resistance), ("L", inductance), ("C", elastance and 1 / elastance)) if own[1]]
    nodes = [first, *(f"n{name}{index}" for index in range(len(parts) - 1)), last]
    for index, (kind, value) in enumerate(parts):
        yield f"{kind}{name} {nodes[index]} {nodes[index + 1]} {value!r}"


def passive_parts(
    pairs: Array, parts: Iterable[Branch | Packaged], frequency_hz: float, tag: str = ""
) -> Iterator[str]:
    """With a `tag`, the parts are numbered, so that several may join the same nodes."""
    omega = 2 * math.pi * frequency_hz
    for letter, part in zip(string.ascii_lowercase, parts, strict=False):
        part = part if isinstance(part, Packaged) else Packaged(part, 0.0, Branch(0.0))
        cells = zip(
            (pairs + 1).tolist(), _each_cell(part.die, len(pairs)), _each_cell(part.lead, len(pairs)), strict=True
        )
        for number, ((first, second), die, lead) in enumerate(cells, 1):
            name = f"{tag}{number}{letter}" if tag else f"{first}_{second}{letter}"
            inside, last = f"n{name}p" if any(lead) else f"p{first}", "0" if first == second else f"p{second}"
            if die[0] == die[2] == 0:
                # Loops of ideal inductors have no DC operating point, so a capacitor blocks each.
                die = [0.0, 2 * die[1], omega**2 * die[1]]
            yield from _in_series(f"{name}l", f"p{first}", inside, *lead)
            if math.isfinite(die[0]):
                yield from _in_series(name, inside, last, *die)
            if part.package_f:
                yield f"C{name}p {inside} {last} {part.package_f!r}"


def equivalent_parts(cells: Array, frequency_hz: float) -> Iterator[str]:
    """Plain parts for a symmetric matrix of cell values."""
    pairs = np.argwhere(np.triu(cells))
    return passive_parts(pairs, equivalent_branches(cells[*pairs.T], frequency_hz), frequency_hz)


def subcircuit(topology: Topology, frequency_hz: float, elements: Iterable[str]) -> str:
    """The subcircuit `milac`, with the inputs and then the outputs as its pins."""
    pins = " ".join(f"p{port + 1}" for port in range(topology.ports))
    header = f"* MiLAC with {topology.inputs} inputs and {topology.outputs} outputs, valid at {frequency_hz!r} Hz"
    return "\n".join([header, f".subckt milac {pins}", *elements, ".ends milac", ""])


def copper_parts(copper: Copper) -> Iterator[str]:
    """All but the cells. Each line is an LTRA of unit length."""
    lines = copper.lines
    values = (lines.resistance_ohm(1), lines.impedance_ohm * lines.delay_s, lines.delay_s / lines.impedance_ohm)
    for number, ((first, second), line) in enumerate(
        zip(lines.nodes + 1, np.transpose(values).tolist(), strict=True), 1
    ):
        yield f"O{number} p{first} 0 p{second} 0 line{number}"
        yield ".model line{} ltra r={!r} l={!r} g=0 c={!r} len=1".format(number, *line)
    yield from passive_parts(copper.part_nodes, [copper.parts], copper.carrier_hz, "f")
    for number, (nodes, network) in enumerate(copper.networks, 1):
        yield from _by_its_waves(f"w{number}", nodes, network.at(copper.carrier_hz), copper.carrier_hz)


def _by_its_waves(tag: str, nodes: Array, s: Array, frequency_hz: float) -> Iterator[str]:
    """Any S at one frequency. Each port is 50 Ω before a source of twice its outgoing wave."""
    for port, node in enumerate(nodes + 1):
        own = f"{tag}_{port}"
        yield f"R{own} p{node} e{own} 50"
        yield f"E{own} e{own} 0 b{own} 0 2"
        yield f"Rb{own} b{own} 0 1"
        # The incident wave is the port's voltage less the outgoing one. Node q carries j times that.
        yield f"Gq{own} 0 q{own} p{node} b{own} 1"
        yield f"Lq{own} q{own} 0 {1 / (2 * math.pi * frequency_hz)!r}"
        for to, value in enumerate(s[:, port].tolist()):
            yield f"Gr{own}_{to} 0 b{tag}_{to} p{node} b{own} {value.real!r}"
            yield f"Gi{own}_{to} 0 b{tag}_{to} q{own} 0 {value.imag!r}"


def behind_port_lines(elements: Iterable[str], degrees: Array, frequency_hz: float) -> Iterator[str]:
    """The elements move from each pin pK to a node tK, which a 50 Ω line joins to it."""
    lengths = {f"p{port}": length for port, length in enumerate(degrees.tolist(), 1) if length}
    for element in elements:
        yield " ".join(f"t{word[1:]}" if word in lengths else word for word in element.split(" "))
    for pin, length in lengths.items():
        yield f"T{pin} {pin} 0 t{pin[1:]} 0 z0=50 td={length / 360 / frequency_hz!r}"

"""ngspice subcircuits. Node pK is port K, and ground is node 0."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from milac_hw.maths._arrays import Array
from milac_hw.maths._cells import Branch, equivalent_branches
from milac_hw.maths._model import BoardModel, Configuration
from milac_hw.maths._network import cells_from_y, y_from_s
from milac_hw.maths._values import CellValues


def _controlled_sources(y: Array, omega: float) -> Iterator[str]:
    """Any complex Y. Node qK carries j times port K's voltage, across an inductor of 1 Ω."""
    for port in np.flatnonzero(y.imag.any(axis=0)) + 1:
        yield f"Gq{port} 0 q{port} p{port} 0 1"
        yield f"Lq{port} q{port} 0 {1 / omega!r}"
    for name, control, part in (("Gr", "p", y.real), ("Gi", "q", y.imag)):
        for row, column in np.argwhere(part).tolist():
            yield f"{name}{row + 1}_{column + 1} p{row + 1} 0 {control}{column + 1} 0 {float(part[row, column])!r}"


def _passive_parts(pairs: Array, branches: Iterable[Branch], omega: float) -> Iterator[str]:
    for letter, branch in zip("ab", branches, strict=True):
        values = np.broadcast_arrays(branch.resistance_ohm, branch.inductance_h, branch.elastance_per_f, pairs[:, 0])
        for (first, second), resistance, inductance, elastance in zip(
            (pairs + 1).tolist(), *(part.astype(float).tolist() for part in values[:3]), strict=True
        ):
            if math.isinf(resistance):
                continue
            if resistance == elastance == 0:
                # Loops of ideal inductors have no DC operating point, so a capacitor blocks each.
                inductance, elastance = 2 * inductance, omega**2 * inductance
            parts = [
                part for part in (("R", resistance), ("L", inductance), ("C", elastance and 1 / elastance)) if part[1]
            ]
            name = f"{first}_{second}{letter}"
            inner = [f"n{name}{index}" for index in range(len(parts) - 1)]
            nodes = [f"p{first}", *inner, "0" if first == second else f"p{second}"]
            for index, (kind, value) in enumerate(parts):
                yield f"{kind}{name} {nodes[index]} {nodes[index + 1]} {value!r}"


def netlist(model: BoardModel, configuration: Configuration) -> str:
    """The subcircuit `milac`, with the inputs and then the outputs as its pins.

    Ideal cells need controlled sources. A drawn board gives its own R, L and C. A calibrated
    one gives an equivalent of what its connectors show, in which a resistor may be negative.
    """
    topology, frequency = model.topology, model.frequency_hz
    omega = 2 * math.pi * frequency
    if model.cell == "ideal":
        elements = _controlled_sources(model.admittance(configuration), omega)
    elif model.law is not None and not isinstance(configuration, CellValues):
        elements = _passive_parts(topology.pairs, model.law.branches(configuration), omega)
    else:
        if isinstance(configuration, CellValues):
            cells = configuration.matrix()
        else:
            cells = cells_from_y(y_from_s(model.scattering(configuration)))
        pairs = np.argwhere(np.triu(cells))
        elements = _passive_parts(pairs, equivalent_branches(cells[pairs[:, 0], pairs[:, 1]], frequency), omega)
    pins = " ".join(f"p{port + 1}" for port in range(topology.ports))
    header = f"* MiLAC with {topology.inputs} inputs and {topology.outputs} outputs, valid at {frequency!r} Hz"
    return "\n".join([header, f".subckt milac {pins}", *elements, ".ends milac", ""])

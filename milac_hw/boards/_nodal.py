"""The circuit of a board without a size, arranged for speed: one LU gives its transmission and a whole gradient."""

import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._network import Y0
from milac_hw.circuits._topology import Topology
from milac_hw.tuning._descent import Adjoint, Circuit, solvers

# A row of cells also adds up on Y's diagonal, which makes its sum N times as stiff. This much of it is taken out.
_ROW_SHARE = 0.9


def nodal_circuit(topology: Topology, fixed: Array, drives: Array, readout: Array, *, rough: bool) -> Circuit:
    """F = readout·V[inputs:], where (fixed + Y/Y0)·V = drives."""
    ports, inputs, (first, second) = topology.ports, topology.inputs, topology.pairs.T
    kind, solve, again = solvers(rough=rough)
    cells, flat = len(first), first * ports + second
    which = np.full((ports, ports), cells)  # an absent cell is the zero after the last
    which[first, second] = which[second, first] = np.arange(cells)
    ground = np.where(first == second, ports, second)
    fixed, drives, diagonal = fixed.astype(kind), np.asfortranarray(drives, kind), slice(None, None, ports + 1)
    out = np.concatenate([np.zeros((len(readout), inputs)), readout], axis=1).astype(kind)
    back, ones, counts = out.T * kind(-2 / Y0), np.ones(ports, kind), np.bincount(np.r_[first, ground])[:ports]

    def respond(admittances: Array) -> Adjoint:
        values = np.zeros(cells + 1, kind)
        np.multiply(admittances, -1 / Y0, values[:cells], casting="same_kind")
        p = values.take(which)
        p.ravel()[diagonal] = -p.dot(ones)
        p += fixed
        # P is symmetric, so its transpose is the same matrix in LAPACK's order, and serves the adjoint too.
        factors, pivots, voltages, _ = solve(p.T, drives, overwrite_a=True)

        def pull_back(by_response: Array) -> Array:
            adjoint = again(factors, pivots, back.dot(by_response.conj().astype(kind, copy=False)))[0]
            both = (
                np.concatenate([adjoint, voltages], axis=1).dot(np.concatenate([voltages, adjoint], axis=1).T).ravel()
            )
            own = np.zeros(ports + 1, kind)
            own[:ports], both[diagonal] = both[diagonal] / 2, 0
            return np.asarray(own.take(first) + own.take(ground) - both.take(flat))

        return out.dot(voltages).astype(complex, copy=False), pull_back

    share = np.r_[_ROW_SHARE / (counts + 1), 0]

    def scaled(gradient: Array) -> Array:
        rows = np.bincount(first, gradient, ports + 1) + np.bincount(ground, gradient, ports + 1)
        rows = (rows - rows[:ports].sum() / (2 * ports)) * share
        return np.asarray(gradient - rows.take(first) - rows.take(ground))

    stiff = 2 * cells == ports * (ports + 1)
    return Circuit(respond, scaled if stiff else np.copy, 8 * ports**3 // 3 + 48 * ports**2 * inputs)

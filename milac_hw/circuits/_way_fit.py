"""A switch's error terms from sweeps of the board itself, with no standards.

A port's reflection is seen through several connections in every state, and the right terms make
those agree. That leaves open one 2-port at each board port, which all its ways share. It is chosen
so that the ways are as near to perfect as they can be, and the board is passive.
"""

import math

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, power, solve
from milac_hw._gauss_newton import Linearisation, gauss_newton
from milac_hw.circuits._sweeps import Sweeps
from milac_hw.circuits._way_phases import first_phases, turned_back
from milac_hw.circuits._ways import Equations, Ways

_STEPS, _LONGEST_STEP = 30, 0.3
# How large a term is expected to be at first, and at least. Each round takes that from the terms of the last.
_FIRST_SPREAD, _LEAST_SPREAD, _ROUNDS = 0.3, 1e-3, 3
# A state is inconsistent if its sweeps disagree this many times as much as a typical state's.
_STANDS_OUT = 20.0
# Making the board passive may take this much gain from it. More than that is the analyzer's fault.
_MOST_GAIN_DB = 2.0
_PASSIVITY_WEIGHT = 1e3


@attrs.frozen(eq=False)
class WayFit:
    """`variance` is that of one S-parameter's disagreement after the correction, and `raw_variance` before it."""

    ways: Ways
    variance: float
    raw_variance: float


def _free_terms(equations: Equations, sweeps: Sweeps) -> Array:
    """(3, analyzer ports, N). A way that only receives shows its tracking only if pairs are also turned round."""
    sources, known = equations.ways_of(equations.driven), equations.ways_of(np.ones_like(equations.driven))
    connections = {ports for _, ports in sweeps}
    turned_round = all(ports[::-1] in connections for ports in connections)
    return np.array([sources, known, known if turned_round else sources])


def _means_held(free: Array, *, thru: bool) -> Array:
    """A quadratic form of a step in the free terms, which is zero only if the step leaves certain means alone.

    Those are each port's mean directivity and tracking on its driven ways, and with `thru` that of all other trackings.
    """
    kind, _, port = np.nonzero(free)
    driven = np.broadcast_to(free[0], free.shape)[free]
    counted, receiving = (kind != 1) & driven, (kind == 2) & ~driven & thru
    same_mean = np.outer(counted, counted) & np.equal.outer(kind, kind) & np.equal.outer(port, port)
    return np.asarray(same_mean | np.outer(receiving, receiving))


def fit_ways(
    sweeps: Sweeps, ports: int, *, reciprocal: bool = True, thru: Ways | None = None, nearby: Ways | None = None
) -> WayFit:
    """Gauss-Newton steps on the terms, with every state's S eliminated. The board has `ports` ports.

    For a one-path analyzer, `thru` gives the ways that only receive their mean tracking, if that is known.
    `nearby` are the ways at a frequency near this one.
    """
    equations = Equations(sweeps, (max(len(own) for _, own in sweeps), ports), reciprocal=reciprocal)
    free = _free_terms(equations, sweeps)
    perfect, redundancy = Ways.perfect(free[1]), max(equations.redundancy, 1)
    terms, spreads = np.zeros(free.shape, complex), np.full(free.shape, _FIRST_SPREAD)
    phases = first_phases(equations, sweeps, nearby, reciprocal=reciprocal) * free[2]
    if thru is not None:
        logarithms = np.log(thru.tracking[1:] / thru.tracking[0]) * free[2, 1:]
        terms[2, 1:], phases[0], phases[1:] = logarithms.real, 0, logarithms.imag
    before = energy(equations.solved(perfect).residuals)
    equations = Equations(turned_back(sweeps, phases), equations.shape, reciprocal=reciprocal)
    chosen, held = free.ravel(), _means_held(free, thru=thru is not None)

    def as_ways(found: Array) -> Ways:
        return attrs.evolve(perfect, directivity=found[0], match=found[1], tracking=np.exp(found[2]))

    def linearise(found: Array) -> Linearisation[Array]:
        solution = equations.solved(as_ways(found))
        normal, gradient = solution.normal_equations()
        # The pull towards perfect ways settles what the sweeps hardly show.
        weights = np.maximum(energy(solution.residuals) / redundancy / spreads[free] ** 2, 1e-9)
        stiffness = np.diag(weights) + 1e4 * np.abs(normal).max() * held
        whole = np.zeros_like(found)
        whole[free] = solve(normal[np.ix_(chosen, chosen)] + stiffness, gradient[chosen] - weights * found[free])
        whole *= _LONGEST_STEP / max(np.abs(whole).max(), _LONGEST_STEP)

        def cost(at: Array) -> float:
            residuals = (solution if at is found else equations.solved(as_ways(at))).residuals
            return energy(residuals) + float(weights @ power(at[free]))

        return cost, lambda damping: found + whole / math.sqrt(1 + damping)

    for _ in range(_ROUNDS):
        terms = gauss_newton(terms, linearise, steps=_STEPS, least_gain=1e-3)
        for kind in range(3):
            spreads[kind] = max(math.sqrt(power(terms[kind][free[kind]]).mean()), _LEAST_SPREAD)
    ways = as_ways(terms)
    # Only a match less its port's termination shows. An analyzer's correction matches the ways that it drives.
    termination = -(ways.match * free[0]).sum(axis=0) / np.maximum(free[0].sum(axis=0), 1)
    ways = attrs.evolve(ways, match=ways.match + termination, termination=termination)
    after, turns = energy(equations.solved(ways).residuals), np.exp(1j * phases)
    ways = attrs.evolve(ways, directivity=ways.directivity * turns**2, tracking=ways.tracking * turns)
    return WayFit(ways, after / max(redundancy - free.sum() + 2 * ports, 1), before / redundancy)


def inconsistent_states(sweeps: Sweeps, ways: Ways) -> Array:
    """The states whose sweeps cannot all be of one board, as when one of them is stale."""
    equations = Equations(sweeps, ways.known.shape)
    states, places = np.unique(equations.states, return_inverse=True)
    misfits = np.bincount(places, power(equations.solved(ways).residuals))
    return np.asarray(states[misfits > _STANDS_OUT * np.median(misfits) + 1e-12])


def passive_gauge(s: Array) -> tuple[Array, Array]:
    """The least that the ways must absorb, as in `Ways.absorbing`, for a board of `s` (states, N, N) to be passive."""
    from scipy.optimize import minimize

    ports = s.shape[1]

    def parts(unknowns: Array) -> tuple[Array, Array]:
        return unknowns[:ports] + 1j * unknowns[ports : 2 * ports], np.exp(unknowns[2 * ports :])

    def cost(unknowns: Array) -> tuple[float, Array]:
        offset, scale = parts(unknowns)
        board = (s - np.diag(offset)) / np.outer(scale, scale)
        left, gains, right = np.linalg.svd(board)
        excess = np.maximum(gains - 1, 0)
        by_board = 2 * _PASSIVITY_WEIGHT * (left * excess[:, None]) @ right
        by_offset = -by_board.sum(axis=0).diagonal() / scale**2
        by_entry = (by_board.conj() * board).real.sum(axis=0)
        gradient = np.concatenate([by_offset.real, by_offset.imag, -by_entry.sum(axis=0) - by_entry.sum(axis=1)])
        return _PASSIVITY_WEIGHT * energy(excess) + energy(unknowns), gradient + 2 * unknowns

    offset, scale = parts(minimize(cost, np.zeros(3 * ports), jac=True, method="L-BFGS-B").x)
    return (offset, scale) if 40 * np.log10(scale).mean() < _MOST_GAIN_DB else (np.zeros(ports), np.ones(ports))

"""A board's scattering matrix from sweeps of a few of its ports at a time."""

from typing import TypeAlias

import numpy as np

from milac_hw._arrays import Array, decibels, energy, transpose

# Each sweep's S, by the board's state and by the board ports that analyzer ports 1, 2, … were on. All count from 0.
Sweeps: TypeAlias = dict[tuple[int, tuple[int, ...]], Array]


def driven_ports(s: Array) -> Array:
    """Which ports the analyzer drove. A one-path analyzer fills its second column with zeros, or with the first."""
    driven: Array = np.abs(s).max(axis=0) > 1e-8 * np.abs(s).max()
    driven[1:] &= len(s) != 2 or not np.array_equal(s, s[::-1, ::-1])
    return driven


def _sums(sweeps: Sweeps, states: int, ports: int) -> tuple[Array, Array]:
    sums, counts = np.zeros((states, ports, ports), complex), np.zeros((states, ports, ports))
    for (state, own), s in sweeps.items():
        driven = driven_ports(s)
        sums[state][np.ix_(own, own)] += s * driven
        counts[state][np.ix_(own, own)] += driven
    return sums, counts


def assemble(sweeps: Sweeps, states: int, ports: int, *, reciprocal: bool = True) -> Array:
    """S (states, N, N). What was measured several times is averaged, and what never was, either way, is NaN."""
    sums, counts = _sums(sweeps, states, ports)
    if not reciprocal:  # a one-way board's columns of zeros look undriven, and its rows say nothing of them
        return sums / np.maximum(counts, 1)
    s = np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
    return np.where(counts > 0, s, transpose(s))


def agreement_db(sweeps: Sweeps) -> float:
    """How well the reflections agree that were measured through several connections. Averaging would hide it."""
    sums, counts = _sums(sweeps, 1 + max(state for state, _ in sweeps), 1 + max(max(own) for _, own in sweeps))
    means, signal, scatter = (sums / np.maximum(counts, 1)).diagonal(axis1=1, axis2=2), 0.0, 0.0
    for (state, own), s in sweeps.items():
        driven = driven_ports(s)
        signal += energy(s * driven)
        scatter += energy((s.diagonal() - means[state, list(own)]) * driven)
    return decibels(signal) - decibels(scatter)

"""Hypothesis strategies for testing boards, sources and receivers. They never leave safe limits."""

import math

import numpy as np
from hypothesis import strategies as st

from milac_hw.devices._board import BoardInfo
from milac_hw.maths._arrays import Array, complex_normal
from milac_hw.maths._model import Configuration
from milac_hw.maths._network import Y0
from milac_hw.maths._values import CellValues

__all__ = ["bursts", "configurations", "slots"]

_MOST_CELLS = 40_000


def _random_codes(info: BoardInfo, max_code: int, cells: Array, rng: np.random.Generator) -> Array:
    codes = np.zeros(len(info.topology.pairs), np.int64)
    # Half the draws favour low codes, where a varactor changes fastest.
    shares = rng.random(len(codes)) ** rng.choice([1, 3], len(codes))
    codes[cells] = np.minimum(shares[cells] * (max_code + 1), max_code)
    return codes


def _random_values(info: BoardInfo, cells: Array, rng: np.random.Generator) -> CellValues:
    """Y is anti-Hermitian but for its shunts' loss, so it is passive, and not reciprocal unless it must be."""
    topology = info.topology
    draws = Y0 / math.sqrt(topology.ports) * complex_normal(rng, (len(topology.pairs),))[cells]
    first, second = topology.pairs[cells].T
    matrix = np.zeros((topology.ports, topology.ports), complex)
    if info.lossless:
        matrix[first, second] = matrix[second, first] = 1j * math.sqrt(2) * draws.imag
        values = CellValues.from_matrix(matrix, topology.inputs)
    else:
        matrix[second, first] = -draws.conj()
        matrix[first, second] = np.where(first == second, np.abs(draws.real) + 1j * draws.imag, draws)
        values = CellValues.from_admittance(matrix, topology.inputs)
    if info.range_s is not None and (largest := np.abs(values.matrix()).max()) > info.range_s:
        return CellValues.from_matrix(values.matrix() * (0.999 * info.range_s / largest), topology.inputs)
    return values


def _configuration(info: BoardInfo, seed: int, count: int = _MOST_CELLS) -> Configuration:
    """`count` cells at random values, and the others as in the safe state."""
    rng = np.random.default_rng(seed)
    cells = rng.permutation(len(info.topology.pairs))[: min(count, _MOST_CELLS)]
    return _random_values(info, cells, rng) if info.max_code is None else _random_codes(info, info.max_code, cells, rng)


def configurations(info: BoardInfo) -> st.SearchStrategy[Configuration]:
    """Whatever `info.check` accepts. It shrinks towards the safe state, with ever fewer cells set."""
    counts = st.integers(0, 4 * min(len(info.topology.pairs), _MOST_CELLS))
    return st.builds(_configuration, st.just(info), st.integers(0, 2**16), counts)


def slots(info: BoardInfo) -> st.SearchStrategy[int]:
    """The first few slots, so that they are used again, and the last."""
    return st.sampled_from(sorted({*range(min(3, info.slots)), info.slots - 1}))


def bursts(channels: int, symbols: int = 2) -> st.SearchStrategy[Array]:
    """Complex arrays (channels, symbols) of magnitude at most 1. They shrink towards ones."""
    points = st.sampled_from([1, 1j, -1, -1j, 0.6 + 0.8j, -0.3 + 0.4j, 0])
    size = channels * symbols
    return st.lists(points, min_size=size, max_size=size).map(lambda row: np.array(row, complex).reshape(channels, -1))

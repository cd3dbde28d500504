"""Hypothesis strategies for testing boards, sources and receivers. They never leave safe limits."""

import numpy as np
from hypothesis import strategies as st

from milac_hw._arrays import Array
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import BoardInfo

__all__ = ["bursts", "configurations", "slots"]

_MOST_CELLS = 40_000


def _configuration(info: BoardInfo, seed: int, count: int = _MOST_CELLS) -> Configuration:
    """`count` cells at random values, and the others as in the safe state."""
    rng = np.random.default_rng(seed)
    cells = rng.permutation(len(info.topology.pairs))[: min(count, _MOST_CELLS)]
    return info.encoding.random(cells, rng)


def configurations(info: BoardInfo) -> st.SearchStrategy[Configuration]:
    """Configurations that a board of this `info` accepts. They shrink towards the safe state, with fewer cells set."""
    counts = st.integers(0, 4 * min(len(info.topology.pairs), _MOST_CELLS))
    return st.builds(_configuration, st.just(info), st.integers(0, 2**16), counts)


def slots(info: BoardInfo) -> st.SearchStrategy[int]:
    """Slots of a board of this `info`: the first few, so that they are used again, and the last."""
    return st.sampled_from(sorted({*range(min(3, info.slots)), info.slots - 1}))


def bursts(channels: int, symbols: int = 2) -> st.SearchStrategy[Array]:
    """Complex arrays (channels, symbols) of magnitude at most 1. They shrink towards ones."""
    points = st.sampled_from([1, 1j, -1, -1j, 0.6 + 0.8j, -0.3 + 0.4j, 0])
    size = channels * symbols
    return st.lists(points, min_size=size, max_size=size).map(lambda row: np.array(row, complex).reshape(channels, -1))

"""The contract of a method that sets a board in one pass."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from milac_hw._arrays import Array
from milac_hw.circuits._network import Load
from milac_hw.radio._draws import Draws
from milac_hw.tuning._aims import Price
from milac_hw.tuning._bias_lines import Cells

Parameters: TypeAlias = Mapping[str, Array]


class Setting(NamedTuple):
    """What a tuner gives: the board's configuration and, if it has found that too, the transmission F, (…, M, L).

    `error` is the relative squared error to expect of F, which is zero where the circuit was solved.
    """

    configuration: Any
    transfer: Any
    error: float
    operations: int
    advice: str | None = None


Setter: TypeAlias = Callable[[Array], Setting]


class Method(abc.ABC):
    """A method for one board in its load. Channels are (M, K), at the antennas, and scaled to one user's SNR."""

    name: ClassVar[str]

    def __init__(self, board: Cells, load: Load) -> None:
        self._board, self._load = board, load

    @classmethod
    @abc.abstractmethod
    def serves(cls, board: Cells) -> bool: ...

    @abc.abstractmethod
    def fit(self, draws: Draws, price: Price, rng: np.random.Generator, count: int | None) -> Parameters:
        """The parameters that give the best rate on `count` draws, or on as many as the method needs."""

    @abc.abstractmethod
    def setter(self, parameters: Parameters) -> Setter:
        """The function that each block calls with its channel estimate."""

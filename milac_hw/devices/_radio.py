"""A source and a receiver in one, whose chains take new phases whenever it is tuned."""

import abc

from milac_hw.devices._capabilities import Receiver, Source
from milac_hw.radio._signals import ChainResponse


class Radio(Source, Receiver):
    """The base station's radio, or the users'. It is tuned when it is first used."""

    @abc.abstractmethod
    def retune(self) -> None:
        """Tune it again. Its chains must then be calibrated again."""

    @abc.abstractmethod
    def undo_chains(self, receiving: ChainResponse | None, sending: ChainResponse | None) -> None:
        """Take these errors of its `receiving` and its `sending` chains out of later bursts. None leaves them in."""

    @abc.abstractmethod
    def heard_w(self, level_w: float) -> float:
        """The power in the band on its strongest channel now, in W, with the gain for a signal of `level_w`."""

"""The uplink MiLAC while the users send data, where the precoder's setting cannot listen as well."""

import math
from collections.abc import Mapping

import attrs

from milac_hw._arrays import Array
from milac_hw.boards._seat import seat, settle
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board
from milac_hw.devices._loop import Framing, Planned
from milac_hw.devices._milac import Milac
from milac_hw.tuning._beamformers import MOST_SUBCARRIERS, RateAims
from milac_hw.tuning._response import band_transfer


def precoder_listens(loop: Framing) -> bool:
    """Whether the RF chains hear the users through the transpose of the loaded precoder."""
    return not loop.models or (loop.is_single and all(own.reciprocal for own in loop.models.values()))


class DataCombiner(Milac):
    """Sets the training board for the served users' sum rate, by the board's own search, and keeps that in `slot`."""

    def __init__(self, plan: Planned, boards: Mapping[str, Board], slot: int) -> None:
        super().__init__(plan, boards)
        loop, self._slot, self._route = self._loop, slot, self._loop.routes[0]
        self._kept = loop.kept or settle(loop.models, self._route, loop.goal, loop.subspace, loop.array)
        self._model, self._load, beams = seat(loop.models, self._route, self._kept, loop.array, uplink=True)
        # Loss costs SNR in the uplink as it does at equal input power, unless the noise passes the board too.
        goal = attrs.evolve(loop.goal, at_drive=not loop.antenna_noise, mixing="full")
        self._aims = RateAims(self._model, goal, loop.subspace, self._load, beams)
        self._tune = self._model.tuner(self._aims.tuning, self._aims.usual)

    def prepare(self) -> None:
        for name, own in self._kept.items():
            self._store(name, self._slot, own.listening)

    def design(self, estimate: Array, amplitudes: Array) -> tuple[Configuration, Array, int]:
        """The setting, its S21 to the antennas, and the operations, for users that send these `amplitudes`."""
        loop, band = self._loop, self._loop.goal.band
        noise_w = loop.goal.noise_w * loop.antenna_noise + loop.receiver_noise_w
        some = loop.subspace.expand(band.sample(estimate, MOST_SUBCARRIERS))
        result = self._tune(aim := self._aims(some * amplitudes / math.sqrt(noise_w)))
        transfer, solving = band_transfer(self._model, result.configuration, self._load, band)
        operations = 8 * some.size * loop.subspace.dimension + result.operations + aim.operations + solving
        return self._model.listening(result, self._load), transfer, operations

    def apply(self, configuration: Configuration) -> None:
        if self.sent.get(place := (self._route.tuned, self._slot)) is not configuration:
            self.sent.pop(place, None)
            self._store(*place, configuration)
        for name in self._route.names:
            self._select(name, self._slot)

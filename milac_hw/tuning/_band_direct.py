"""A one-pass tuner for a band. It is shown the band's strongest directions as if they were the users of one carrier."""

from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array, power, stacked, transpose
from milac_hw._progress import working_on
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.radio._delays import DelayProfile
from milac_hw.radio._draws import Draws
from milac_hw.radio._precoding import RZF, sinr_at_power, sum_rate
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._band_aims import direction_operations, strongest_directions
from milac_hw.tuning._band_beamformers import BandRateBeamformer, OnEachSubcarrier
from milac_hw.tuning._bias_lines import Cells
from milac_hw.tuning._direct import Check, Direct, draws_to_check_on
from milac_hw.tuning._goal import Beamformer, Goal
from milac_hw.tuning._one_pass import Setter
from milac_hw.tuning._synthesis import Tunable

# It is fitted and checked on a band of the same width with this many subcarriers, and without its faintest modes.
_SUBCARRIERS, _FAINT = 12, 0.005
_FEWEST_DRAWS = 6


class _BandDraws(Draws):
    """Each draw is the strongest directions of a band, (M, inputs). `bands` gives the bands themselves."""

    def __init__(self, carrier: Draws, modes: Array, inputs: int) -> None:
        self.subspace, self._carrier, self._modes, self._inputs = carrier.subspace, carrier, modes, inputs

    def _spread(self, draws: Array) -> Array:
        by_mode = draws.reshape(-1, self._modes.shape[-1], *draws.shape[1:]).transpose(3, 0, 2, 1)
        return np.asarray((by_mode @ transpose(self._modes)[:, None]).transpose(1, 3, 2, 0))

    def bands(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Channels and their estimates, both (count, subcarriers, M, K)."""
        channels, estimates = self._carrier(rng, count * self._modes.shape[-1])
        return self._spread(channels), self._spread(estimates)

    def __call__(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """A tuner is fitted on the estimates alone, so they also stand for the channels."""
        estimates = self._carrier(rng, count * self._modes.shape[-1])[1]
        return (directions := strongest_directions(self._spread(estimates), self._inputs)), directions


class _OnePassBeamformer(OnEachSubcarrier):
    def __init__(self, board: Tunable, goal: Goal, subspace: Subspace, load: Load, setter: Setter) -> None:
        super().__init__(board, goal, subspace, load)
        self._setter = setter

    def _set(self, channels: Array) -> tuple[Configuration, int, str | None]:
        setting = self._setter(strongest_directions(channels, self._model.topology.inputs))
        return setting.codes, setting.operations + direction_operations(*channels.shape), None


class _BandCheck(Check):
    """The same check, against the search for the band's rate."""

    def __init__(self, board: Cells, goal: Goal, load: Load, draws: _BandDraws) -> None:
        count = max(draws_to_check_on(board) // 4, _FEWEST_DRAWS)
        self._channels, self.estimates = draws.bands(np.random.default_rng(2), count)
        self._goal = attrs.evolve(goal, noise_w=1.0, transmit_w=draws.subspace.users, method=RZF)
        self._place = cast(Tunable, board), self._goal, draws.subspace, load
        self._searched: float | None = None

    def _band_rate(self, beamformer: Beamformer) -> float:
        goal, total = self._goal, 0.0
        for channel, estimate in zip(self._channels, self.estimates, strict=True):
            precoding = beamformer.design(self._place[2].project(estimate))
            beams = cast(Array, precoding.transfer) @ precoding.drive
            power_w = power(precoding.drive if goal.at_drive else beams).sum(axis=(1, 2))
            total += sum_rate(sinr_at_power(transpose(channel) @ beams, power_w, goal.noise_w, goal.transmit_w)).sum()
        return total

    def share(self, setter: Setter) -> float:
        working_on("checking the one-pass tuner against the search")
        self._searched = self._searched or self._band_rate(BandRateBeamformer(*self._place))
        return float(self._band_rate(_OnePassBeamformer(*self._place, setter)) / self._searched)


@attrs.frozen(eq=False)
class BandDirect(Direct):
    profile: DelayProfile = attrs.field(kw_only=True)

    def _trial(self, board: Cells, goal: Goal, load: Load, draws: Draws) -> tuple[Draws, Check]:
        band = attrs.evolve(goal.band, subcarriers=min(goal.band.subcarriers, _SUBCARRIERS), prefix=0, used=None)
        modes = [self.profile.modes(band, user, _FAINT) for user in range(draws.subspace.users)]
        across = _BandDraws(draws, stacked(modes), board.topology.inputs)
        return across, _BandCheck(board, attrs.evolve(goal, band=band), load, across)

    def _beamformer(self, board: Cells, goal: Goal, subspace: Subspace, load: Load, setter: Setter) -> Beamformer:
        return _OnePassBeamformer(cast(Tunable, board), goal, subspace, load, setter)

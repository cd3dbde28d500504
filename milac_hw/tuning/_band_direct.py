"""A one-pass tuner for a band. It is shown the band's strongest directions as if they were the users of one carrier."""

import functools

import attrs
import numpy as np

from milac_hw._arrays import Array, stacked, transpose
from milac_hw.circuits._network import Load
from milac_hw.radio._delays import DelayProfile
from milac_hw.radio._draws import Draws
from milac_hw.tuning._band_aims import direction_operations, strongest_directions
from milac_hw.tuning._bias_lines import Cells
from milac_hw.tuning._direct import Check, Direct, draws_to_check_on
from milac_hw.tuning._goal import Goal
from milac_hw.tuning._one_pass import Setter, Setting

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
        channels, estimates = self._carrier.of_all_users(rng, count * self._modes.shape[-1])
        return self._carrier.some_users(rng, self._spread(channels), self._spread(estimates))

    def __call__(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """A tuner is fitted on the estimates alone, so they also stand for the channels."""
        estimates = self._spread(self._carrier.of_all_users(rng, count * self._modes.shape[-1])[1])
        served = self._carrier.some_users(rng, estimates, estimates)[1]
        return (directions := strongest_directions(served, self._inputs)), directions


def _by_directions(setter: Setter, inputs: int, channels: Array) -> Setting:
    setting = setter(strongest_directions(channels, inputs))
    return Setting(setting.configuration, None, 0.0, setting.operations + direction_operations(*channels.shape))


@attrs.frozen(eq=False)
class BandDirect(Direct):
    profile: DelayProfile = attrs.field(kw_only=True)

    def _trial(self, board: Cells, goal: Goal, load: Load, draws: Draws) -> tuple[Draws, Check]:
        band = attrs.evolve(goal.band, subcarriers=min(goal.band.subcarriers, _SUBCARRIERS), prefix=0, used=None)
        modes = [self.profile.modes(band, user, _FAINT) for user in range(draws.subspace.users)]
        across = _BandDraws(draws, stacked(modes), board.topology.inputs)
        drawn = across.bands(np.random.default_rng(2), max(draws_to_check_on(board) // 4, _FEWEST_DRAWS))
        return across, Check(board, attrs.evolve(goal, band=band), draws.subspace, load, drawn)

    def _in_use(self, board: Cells, setter: Setter) -> Setter:
        return functools.partial(_by_directions, setter, board.topology.inputs)

"""What a user's own tuner is given, and what calls that tuner."""

from typing import Any

import numpy as np

from milac_hw._arrays import Array, identity
from milac_hw._errors import InputError, MethodError
from milac_hw._functions import Plugin, UserFunction
from milac_hw.circuits._network import Load
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._beamformers import RateAims, TunedBeamformer
from milac_hw.tuning._bias_lines import BiasLines, Cells, controls
from milac_hw.tuning._goal import Beamformer, Goal, snr_scale
from milac_hw.tuning._one_pass import Setting
from milac_hw.tuning._response import is_flat, passed_beams, response_operations
from milac_hw.tuning._synthesis import Tunable, Tuning

TUNERS = Plugin("", "tuner", names=("search", "direct"))


class Objective:
    """One block's objective: minus the sum rate in nats, through all stages, the antennas and the band.

    A tuner of your own is called as `function(board, aim)`, where `aim` is one of these. Only the loop makes them.

    Attributes:
        channel: The channel estimate at the antennas, (M, K). On a band it is (Q, M, K), on up to 32 subcarriers.
        target: What a lossless board would best give, up to a digital matrix, (M, streams).
        solves: How often `cost` and `gradient` have solved the board so far.
    """

    def __init__(self, _board: Tunable, _tuning: Tuning, _lines: BiasLines | None, _aim: Aim, _channel: Array) -> None:
        self._board, self._tuning, self._lines, self._aim = _board, _tuning, _lines, _aim
        self.channel, self.target, self.solves, self._solving = _channel, _aim.target.copy(), 0, 0

    @property
    def operations(self) -> int:
        """The real operations that `cost` and `gradient` have taken so far."""
        return self._solving + self._aim.operations

    def _checked(self, configuration: Any) -> Any:
        configuration = np.asarray(configuration) if isinstance(configuration, list | tuple) else configuration
        self._board.encoding.check(configuration)
        return configuration

    def cost(self, configuration: Any) -> float:
        """The cost of a `configuration` of the board. Lower is better."""
        configuration = self._checked(configuration)
        board = self._board
        load, offsets_hz = (self._tuning.load, self._tuning.offsets_hz)
        offsets_hz, unit = offsets_hz[:1] if is_flat(board, load) else offsets_hz, identity(board.topology.inputs)
        responses = [board.loaded_at(configuration, load, own).forward(unit) for own in offsets_hz or [0.0]]
        self.solves += 1
        self._solving += len(responses) * response_operations(board, load)
        return float(self._aim(np.array(responses) if len(responses) > 1 else responses[0])[0])

    def gradient(self, configuration: Any) -> Array:
        """How the cost of a `configuration` of codes changes with each code, (cells,).

        On a board of two-terminal cells it takes one solve. On any other it takes two for each cell.
        """
        if (max_code := self._board.encoding.max_code) is None:
            raise InputError("this board takes values, so it has no gradient by its codes")
        codes = self._checked(configuration).astype(int)
        lower, upper = np.maximum(codes - 1, 0), np.minimum(codes + 1, max_code)
        if self._lines is None:
            each = np.eye(len(codes), dtype=bool)
            changes = [self.cost(np.where(own, upper, codes)) - self.cost(np.where(own, lower, codes)) for own in each]
            return np.asarray(changes / np.maximum(upper - lower, 1))
        response, pull_back = self._lines.respond(self._lines.positions(codes))
        self.solves += 1
        self._solving += self._lines.operations
        steps = (self._lines.positions(upper) - self._lines.positions(lower)) / (upper - lower)
        return np.asarray(pull_back(self._aim(response)[1]) * steps)


class _Calling:
    def __init__(self, function: UserFunction, board: Tunable, goal: Goal, subspace: Subspace, load: Load) -> None:
        self._function, self._board, self._goal = function, board, goal
        self._aims = RateAims(board, goal, subspace, load, passed_beams(load))
        self._lines = controls(board, self._aims.tuning) if isinstance(board, Cells) else None

    def __call__(self, channels: Array) -> Setting:
        unscaled = channels / snr_scale(self._goal, channels.shape[-1])
        aim = Objective(self._board, self._aims.tuning, self._lines, self._aims(channels), unscaled)
        found = self._function(getattr(self._board, "tuned", self._board), aim)
        try:
            found = self._board.encoding.snapshot(aim._checked(found))
        except (InputError, ValueError) as error:
            raise MethodError(f"{self._function.what} returned what the board must not be sent: {error}") from None
        return Setting(found, None, 0.0, aim.operations)


def own_beamformer(function: UserFunction, board: Tunable, goal: Goal, subspace: Subspace, load: Load) -> Beamformer:
    return TunedBeamformer(board, goal, subspace, load, _Calling(function, board, goal, subspace, load))

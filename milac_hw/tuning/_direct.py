"""Precoding with a one-pass tuner: choosing its method, fitting it, and checking it against the search."""

import hashlib
from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array, power, transpose
from milac_hw._errors import InputError
from milac_hw._progress import working_on
from milac_hw.circuits._network import Load
from milac_hw.radio._draws import Draws
from milac_hw.radio._estimation import LinearMethod
from milac_hw.radio._precoding import RZF, sinr_at_power, sum_rate
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._beamformers import MOST_SUBCARRIERS, Searching, TunedBeamformer
from milac_hw.tuning._bias_lines import Cells
from milac_hw.tuning._closed_form import ClosedForm
from milac_hw.tuning._digital import digital_precoder
from milac_hw.tuning._direct_tuner import DirectTuner, fingerprint, knows, sketch
from milac_hw.tuning._goal import Beamformer, Goal, snr_scale
from milac_hw.tuning._learned_map import MOST_CELLS, LearnedMap
from milac_hw.tuning._one_pass import Method, Setter
from milac_hw.tuning._response import band_transfer
from milac_hw.tuning._synthesis import Tunable

_METHODS = (ClosedForm, LearnedMap)
# The check takes about this many cells' worth of draws. The search is slow on a large board, whose users also average.
_CELLS_TO_CHECK_ON, _FEWEST_DRAWS, _MOST_DRAWS = 27_000, 6, 128
# A tuner is stale once its share has fallen by the first, and poor below the second.
_STALE_DROP, _POOR_SHARE = 0.04, 0.85
_FITS_KEPT = 8
_fitted: dict[str, DirectTuner] = {}


def method_for(board: object) -> type[Method]:
    if not isinstance(board, Cells):
        raise InputError(
            'precoding.tuning = "direct" serves boards of varactors, switched capacitors or other two-terminal cells, '
            'and this board is of another kind; set precoding.tuning = "search"'
        )
    for method in _METHODS:
        if method.serves(board):
            return method
    raise InputError(
        f'precoding.tuning = "direct" serves up to {MOST_CELLS} cells, unless the board is fully connected and has no '
        f'layout. This one has {len(board.lines_of_cells)}; set precoding.tuning = "search"'
    )


class Check:
    """Scores a tuner against the search, by R-ZF's sum rate through the board's model.

    It has `channels` of its own, and their `estimates`, which no fit has seen.
    """

    def __init__(self, board: Cells, goal: Goal, subspace: Subspace, load: Load, drawn: tuple[Array, Array]) -> None:
        self._goal = attrs.evolve(goal, noise_w=1.0, transmit_w=drawn[0].shape[-1], method=RZF)
        self._board, self._subspace, self._load = cast(Tunable, board), subspace, load
        self._channels, self.estimates = drawn
        self._searched: float | None = None

    def _rate(self, setter: Setter) -> float:
        goal, total = self._goal, 0.0
        for channel, estimate in zip(self._channels, self.estimates, strict=True):
            codes, transfer, error, *_ = setter(goal.band.sample(estimate, MOST_SUBCARRIERS))
            true = (
                band_transfer(self._board, codes, self._load, goal.band)[0] if error or transfer is None else transfer
            )
            transfer = true if transfer is None else transfer
            digital = digital_precoder(goal, transfer, transpose(transfer) @ estimate)
            beams = true @ digital
            power_w = power(digital if goal.at_drive else beams).sum(axis=(-2, -1))
            total += sum_rate(sinr_at_power(transpose(channel) @ beams, power_w, goal.noise_w, goal.transmit_w)).sum()
        return total

    def share(self, setter: Setter) -> float:
        """Its sum rate over that of the search."""
        working_on("checking the one-pass tuner against the search")
        self._searched = self._searched or self._rate(Searching(self._board, self._goal, self._subspace, self._load))
        return float(self._rate(setter) / self._searched)


def draws_to_check_on(board: Cells) -> int:
    return min(max(_CELLS_TO_CHECK_ON // len(board.lines_of_cells), _FEWEST_DRAWS), _MOST_DRAWS)


@attrs.frozen(eq=False)
class Direct:
    """What a one-pass tuner is fitted on: the users' path gains, and how their channels are estimated.

    A `tuner` from earlier is used if it still serves. If it does not, it is replaced, unless it came from a `file`.
    """

    path_gains: Array
    snr: float
    estimator: LinearMethod
    draws: int | None = None
    tuner: DirectTuner | None = None
    file: str | None = None

    def __call__(self, board: Cells, goal: Goal, subspace: Subspace, load: Load) -> Beamformer:
        method = method_for(board)(board, load)
        tuner, served = self.tuner, min(subspace.users, board.topology.inputs)
        amplitudes = np.sqrt(self.path_gains) * snr_scale(goal, served)
        draws, check = self._trial(
            board, goal, load, Draws(subspace, amplitudes, self.snr, self.estimator, served=served)
        )
        share = 0.0 if tuner is None else tuner.share
        if tuner is not None and (self.file is not None or not knows(tuner, subspace, exactly=True)):
            share = check.share(self._in_use(board, self._setter(method, tuner, draws)))
        if tuner is None or (self.file is None and share < tuner.share - _STALE_DROP):
            tuner = self._fit(method, board, goal, load, draws, check)
            share = tuner.share
        beamformer = TunedBeamformer(
            cast(Tunable, board), goal, subspace, load, self._in_use(board, method.setter(tuner.parameters))
        )
        beamformer.tuner, beamformer.share, beamformer.advice = tuner, share, self._advice(tuner, share, subspace)
        return beamformer

    def _trial(self, board: Cells, goal: Goal, load: Load, draws: Draws) -> tuple[Draws, Check]:
        """What a tuner is fitted on, and what checks it."""
        return draws, Check(
            board, goal, draws.subspace, load, draws(np.random.default_rng(2), draws_to_check_on(board))
        )

    def _in_use(self, board: Cells, setter: Setter) -> Setter:
        """A method's setter, for the estimates that each block has."""
        return setter

    def _advice(self, tuner: DirectTuner, share: float, subspace: Subspace) -> list[str]:
        changed = "settings" if knows(tuner, subspace) else "statistics"
        if self.file is not None and (changed == "statistics" or share < tuner.share - _STALE_DROP):
            return [
                f"the tuner {self.file} is stale, since it was fitted for other {changed}. It kept "
                f"{tuner.share:.0%} of the search's rate then, and keeps {share:.0%} now; run without "
                "precoding.tuner_file to fit a new one"
            ]
        if share >= _POOR_SHARE:
            return []
        predicts = "precoding.renew_digital = true may help, or " if tuner.parameters.get("error") else ""
        predicts = "more precoding.tuner_draws may help, or " * bool(self.draws) + predicts
        return [
            f"the one-pass tuner keeps only {share:.0%} of the search's rate; "
            f'{predicts}precoding.tuning = "search" is slower and better'
        ]

    def _setter(self, method: Method, tuner: DirectTuner, draws: Draws) -> Setter:
        """A file may have been edited, or be for another array behind the same board."""
        try:
            setter, estimate = method.setter(tuner.parameters), draws(np.random.default_rng(0), 1)[1][0]
            setter(estimate).transfer.T @ estimate
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{self.file} does not hold a {method.name} for this board and array; "
                "run without precoding.tuner_file to fit one"
            ) from error
        return setter

    def _fit(self, method: Method, board: Cells, goal: Goal, load: Load, draws: Draws, check: Check) -> DirectTuner:
        """A sweep makes many stations for the same board and statistics, so the last few fits are kept."""
        known = (fingerprint(board), load.reflection, load.through, check.estimates, [*goal.price, self.draws or 0])
        key = hashlib.sha256(b"".join(np.array(0 if own is None else own).tobytes() for own in known)).hexdigest()
        if key not in _fitted:
            parameters = method.fit(draws, goal.price, np.random.default_rng(1), self.draws)
            share = check.share(self._in_use(board, method.setter(parameters)))
            _fitted[key] = DirectTuner(method.name, share, parameters, known[0], sketch(draws.subspace))
            if len(_fitted) > _FITS_KEPT:
                del _fitted[next(iter(_fitted))]
        return _fitted[key]

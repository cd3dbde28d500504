"""A setup's one-pass tuner."""

from collections.abc import Mapping
from typing import cast

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.boards._kind import BoardKind
from milac_hw.planning._band import delay_profile, estimate_snr
from milac_hw.planning._rate_model import linear_estimator
from milac_hw.radio._combs import Combs
from milac_hw.radio._statistics import Statistics
from milac_hw.setup._schema import Setup
from milac_hw.tuning._band_direct import BandDirect
from milac_hw.tuning._bias_lines import Cells
from milac_hw.tuning._direct import Direct, method_for
from milac_hw.tuning._direct_tuner import DirectTuner, is_for, load_tuner

_PERFECT_SNR = 1e9


def tuned_board(setup: Setup, models: Mapping[str, BoardKind]) -> BoardKind | None:
    """The board that a one-pass tuner sets. Cells that take any value need none, since they have exact closed forms."""
    board = models.get("stage_a") or models.get("main")
    wanted = setup.precoding.tuning == "direct" and board is not None and board.encoding.max_code is not None
    return board if wanted else None


def saved_tuner(setup: Setup, models: Mapping[str, BoardKind]) -> DirectTuner | None:
    """It also refuses a board that no method serves, before any time is spent on learning."""
    if (board := tuned_board(setup, models)) is None:
        return None
    method_for(board)
    if (path := setup.precoding.tuner_file) is None:
        return None
    if not is_for(tuner := load_tuner(path), cast(Cells, board)):
        raise InputError(
            f"{path} was fitted for another board, or for this one with another calibration or none; "
            "run without precoding.tuner_file to fit a tuner for this one"
        )
    return tuner


def direct_tuning(
    setup: Setup,
    models: Mapping[str, BoardKind],
    statistics: Statistics,
    path_gains: Array,
    combs: Combs,
    tuner: DirectTuner | None,
) -> Direct | None:
    if tuned_board(setup, models) is None:
        return None
    linear = linear_estimator(setup)
    snr = _PERFECT_SNR if linear.reads_truth else estimate_snr(setup, statistics, combs)
    known = path_gains, snr, linear, setup.precoding.tuner_draws, tuner, setup.precoding.tuner_file
    if combs.band.shape:
        return BandDirect(*known, profile=delay_profile(setup, statistics, combs.band))
    return Direct(*known)

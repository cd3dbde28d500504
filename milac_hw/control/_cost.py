"""The host's operations in a block. Each piece of work states its own cost, beside its code, and this adds them up."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from milac_hw.boards._ideal_stages import ideal_operations
from milac_hw.boards._kind import quick_setter
from milac_hw.control._design import Design
from milac_hw.control._detection import detector_operations
from milac_hw.devices._combiner import combining_operations, has_exact_frames, is_the_same_across_the_band
from milac_hw.devices._loop import Loop
from milac_hw.devices._precoders import inverts
from milac_hw.radio._band_estimation import BandEstimator, Stretch
from milac_hw.radio._combs import Combs
from milac_hw.radio._estimation import Estimator
from milac_hw.radio._tying import Ties
from milac_hw.tuning._beamformers import DigitalBeamformer, TunedBeamformer
from milac_hw.tuning._quick import quick_operations


class Cost(NamedTuple):
    """For each training, for each new precoder without its tuning, and for each symbol or sample of data.

    Uplink data takes a `detector` in each block, and work on `each_heard` symbol.
    """

    estimation: int
    beamforming: int
    normalisation: int
    each_symbol: float
    is_digital: bool
    detector: int = 0
    each_heard: float = 0.0

    def by_step(self, trained: int, precoded: int, symbols: float, heard: float = 0) -> tuple[int, int, int, int]:
        """Estimation, beamforming, normalisation and synthesis. Mixing the symbols is a digital array's beamforming."""
        mixing = round(symbols * self.each_symbol + heard * self.each_heard)
        beamforming = precoded * self.beamforming + bool(heard) * self.detector + mixing * self.is_digital
        return trained * self.estimation, beamforming, precoded * self.normalisation, mixing * (not self.is_digital)


def _estimation(loop: Loop, design: Design, combs: Combs, stretches: Callable[[], Sequence[Stretch]]) -> int:
    band, subspace, method, exact = combs.band, loop.subspace, design.estimator, has_exact_frames(loop)
    receiving = loop.frames * loop.chains * (combs.symbols * band.fft_operations + combs.averaging_operations)
    if method.reads_truth:
        return 0
    if design.training.tie_frames and loop.frames > 1:
        receiving += Ties.operations(loop.frames, loop.chains, subspace.users, band.subcarriers)
    if band.shape:
        varies = not is_the_same_across_the_band(loop) or (
            not loop.models and not exact and loop.array.elsewhere is not None
        )
        filtering = BandEstimator.operations(subspace, method, combs, stretches(), exact=exact, varies=varies)
    else:
        filtering = Estimator.operations(subspace, method, exact=exact)
    return receiving + combining_operations(loop, combs.code * combs.shifts) + filtering


def cost_of(loop: Loop, design: Design, combs: Combs, stretches: Callable[[], Sequence[Stretch]]) -> Cost:
    goal, subspace, band, users = loop.goal, loop.subspace, combs.band, design.streams
    mixing = 8 * loop.chains * users if goal.mixing == "full" or not loop.models else 6 * users
    if not loop.models:
        precoding = DigitalBeamformer.operations(goal, subspace.antennas, users, coupled=loop.array.through is not None)
    elif inverts(loop):
        precoding = ideal_operations(goal, subspace, loop.chains, single=len(loop.routes[1].names) == 1)
        mixing *= design.downlink.renew_digital
    elif len(names := loop.routes[1].names) == 1 and quick_setter(loop.models[names[0]], goal, loop.array):
        precoding = quick_operations(goal, loop.chains, users), 0
    else:
        precoding = TunedBeamformer.operations(goal, subspace, loop.chains), 0
    each_symbol = (band.count * mixing + loop.chains * band.fft_operations) / band.symbol_samples
    choosing = design.user_selection.operations(loop) if users < design.users else 0
    each_heard = (band.count * 8 * loop.chains * users + loop.chains * band.fft_operations) / band.symbol_samples
    steps = _estimation(loop, design, combs, stretches), precoding[0] + choosing, precoding[1]
    return Cost(*steps, each_symbol, not loop.models, detector_operations(loop, users), each_heard)

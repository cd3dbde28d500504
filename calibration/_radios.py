"""Keeping a radio's chains calibrated: when a run begins, and again whenever they have changed."""

import logging

import numpy as np

from milac_hw._arrays import Array, energy, power
from milac_hw._errors import CheckError
from milac_hw._remarks import announce
from milac_hw.calibration._chains import loopback_level_w, measure_chains
from milac_hw.control._controller import Upkeep
from milac_hw.control._exchange import Exchange
from milac_hw.control._plan import Plan
from milac_hw.devices._bench import Bench, base_radio, required
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.devices._radio import Radio
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._signals import ChainResponse

_SYMBOLS = 64
# The chains have changed if an entry of the loopback has, by this share of its power beyond its noise.
_CHANGE, _NOISE_MARGIN = 0.01, 30
_log = logging.getLogger("milac_hw.calibration")


def _beyond(found: ChainResponse, known: ChainResponse | None) -> ChainResponse:
    return found if known is None else ChainResponse(found.gains / known.gains, found.delays_s - known.delays_s)


def calibrate_radio(plan: Plan, bench: Bench, radio: Radio) -> None:
    """The plan undoes the chains of its calibration, so the radio undoes what they have changed by since."""
    calibration = plan.calibration
    try:
        up, down = measure_chains(plan, bench, {} if calibration is None else calibration.boards)
    except CheckError as error:
        if calibration is not None:
            raise
        announce(_log, "chains", f"the radio's chains could not be calibrated, since its board is not: {error}")
        return
    known = (None, None) if calibration is None else (calibration.uplink_chains, calibration.downlink_chains)
    radio.undo_chains(_beyond(up, known[0]), _beyond(down, known[1]))


class RadioUpkeep(Upkeep):
    """Before each block, it looks at what the first training frame reflects. That changes with any chain's phase."""

    def __init__(self, plan: Plan, bench: Bench, radio: Radio) -> None:
        self._plan, self._bench, self._radio = plan, bench, radio
        self._loopback = Exchange(radio, required(bench.uplink_receiver, "uplink_receiver"), hardware=True)
        self._known: tuple[TrainingCombiner, Array] | None = None
        self._is_due = False

    def calibrate(self) -> None:
        self._is_due = True
        calibrate_radio(self._plan, self._bench, self._radio)
        self._known, self._is_due = None, False

    def reflection(self) -> tuple[Array, float]:
        """What the chains hear of each other, (L, L), and the variance of each entry."""
        level_w, chains = loopback_level_w(self._plan), self._plan.chains
        sent = dft_pilots(chains, max(_SYMBOLS, 2 * chains))
        heard = self._loopback.capture(level_w**0.5 * sent, level_w).symbols / level_w**0.5
        found = heard @ sent.conj().T / sent.shape[1]
        return found, energy(heard - found @ sent) / heard.size / sent.shape[1]

    def has_changed(self, combiner: TrainingCombiner) -> bool:
        combiner.select(0)
        found, variance = self.reflection()
        if self._known is None or self._known[0] is not combiner:
            self._known = combiner, found
        return self._is_due or differs(self._known[1], found, variance)


def differs(before: Array, now: Array, variance: float) -> bool:
    """By more than a factor that all entries share."""
    expected = before * np.vdot(before, now) / (energy(before) or 1)
    return bool((power(now - expected) > _CHANGE * power(expected) + _NOISE_MARGIN * variance).any())


def upkeep_for(plan: Plan, bench: Bench) -> Upkeep | None:
    """A digital array has no board to reflect its chains."""
    return RadioUpkeep(plan, bench, radio) if (radio := base_radio(bench)) and plan.models else None

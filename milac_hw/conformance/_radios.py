"""Requirements on software radios."""

import numpy as np

from milac_hw._arrays import dbm
from milac_hw.calibration._radios import RadioUpkeep, differs
from milac_hw.conformance._readings import Path, scramble
from milac_hw.conformance._signals import tdd_reciprocity
from milac_hw.conformance._trial import BreachError, LackError, Trial, need
from milac_hw.devices._bench import base_radio
from milac_hw.devices._radio import Radio

# A receiver that expects this much more power takes another gain.
_OTHER_RANGE = 10_000.0
_MOST_GAIN_ERROR_DB, _ABOVE_NOISE = 1.0, 10.0


def _receiver(trial: Trial, direction: str) -> Radio:
    if not isinstance(receiver := getattr(trial.bench, f"{direction}_receiver"), Radio):
        raise LackError(f"the {direction} receiver is no software radio")
    return receiver


def true_gain(trial: Trial, direction: str) -> None:
    _receiver(trial, direction)
    path, trial.examples = Path(trial, direction, needs_phase=False), 2
    scramble(trial)
    burst = path.amplitudes[:, None] * np.eye(len(path.amplitudes), 1) * np.ones(256 // trial.plan.band.subcarriers + 1)
    usual, wide = (np.linalg.norm(path.capture(burst, level).mean(axis=1)) for level in (1, _OTHER_RANGE))
    if abs(change_db := 20 * np.log10(wide / usual)) > _MOST_GAIN_ERROR_DB:
        raise BreachError("the same burst has another level at another receive gain, in dB", "0 ± 1", float(change_db))


def silence(trial: Trial, direction: str) -> None:
    receiver, path, loop = _receiver(trial, direction), Path(trial, direction, needs_phase=False), trial.plan.loop
    scramble(trial)
    path.capture(path.amplitudes[:, None] * np.ones(4))
    most_w = _ABOVE_NOISE * (trial.plan.noise_w + loop.receiver_noise_w) + 1e-3 * path.level_w
    for when in ("its burst was fetched", "switch_off()"):
        trial.examples += 1
        if (heard_w := receiver.heard_w(path.level_w)) > most_w:
            raise BreachError(f"a radio still sends after {when}, in dBm", f"at most {dbm(most_w):.0f}", dbm(heard_w))
        trial.bench.safe()
        scramble(trial)


def retuning(trial: Trial, subject: str) -> None:
    radio = need(base_radio(trial.bench), "software radio at the base station")
    radio.retune()
    (upkeep := RadioUpkeep(trial.plan, trial.bench, radio)).reflection()
    scramble(trial)
    first = upkeep.reflection()[0]
    for _ in range(3):
        if differs(first, *(now := upkeep.reflection())):
            raise BreachError("the radio's chains change although it is not retuned", first, now[0])
    upkeep.calibrate()
    if not trial.plan.design.training.tie_frames:
        tdd_reciprocity(trial, subject)

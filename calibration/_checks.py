"""What the measurements show by themselves. Unseen states cannot reveal an error that all states share."""

import logging
import math

import numpy as np

from milac_hw._arrays import Array, decibels, power, transpose
from milac_hw._errors import CheckError
from milac_hw.boards._kind import BoardKind
from milac_hw.calibration._regression import accuracy_db

_PASSIVE = 1.1
_LOSSY = 0.5


def check_data(name: str, drawn: BoardKind, states: Array, measured: Array, noise: float, doubt: str = "") -> None:
    """A fit would take each of these for a property of the board, and predict it well."""
    if (largest := np.linalg.norm(measured, 2, axis=(1, 2)).max()) > _PASSIVE:
        gain_db = decibels(largest**2)
        raise CheckError(
            f"board {name} shows {gain_db:.1f} dB of gain; calibrate the analyzer, and check the fixture{doubt}"
        )
    if not (np.abs(measured.imag) > 1e-9 * np.abs(measured)).any():
        raise CheckError(f"the measurements of board {name} have no phase; save complex S-parameters")
    passed, expected = (
        power(s * (1 - np.eye(s.shape[1]))).mean(axis=(0, 1)) for s in (measured, drawn.scattering(states[:4]))
    )
    silent = (passed < max(3 * noise, 1e-12)) & (passed < 1e-3 * expected) & (expected > 1e-6)
    if silent.any() and not is_still(measured, None):
        raise CheckError(f"port {silent.argmax() + 1} of board {name} passes nothing in any state; check its cable")
    if largest < _LOSSY * np.linalg.norm(drawn.scattering(states[:4]), 2, axis=(1, 2)).max():
        logging.getLogger("milac_hw.calibration").warning(
            "board %s loses at least %.0f dB in every state; an attenuator or an uncorrected cable would look the same",
            name,
            -decibels(largest**2),
        )


def evident_fault(measured: Array, repeat: int | None, needed_db: float) -> str | None:
    """State `repeat` is state 0 again. Two noisy copies differ by 3 dB more than either is wrong."""
    repeat_db = math.inf if repeat is None else accuracy_db(measured[0], measured[repeat])
    reciprocity_db = accuracy_db(transpose(measured), measured)
    if is_still(measured, repeat):
        return "the board does not change with its codes; check its bias supply"
    if reciprocity_db < needed_db and repeat_db > reciprocity_db + 6:
        return f"Sik and Ski agree to only {reciprocity_db:.0f} dB; calibrate the analyzer"
    if repeat_db < needed_db and reciprocity_db > repeat_db + 6:
        return f"a repeated state agrees to only {repeat_db:.0f} dB; raise board.settling_s, or let the board warm up"
    if repeat_db < needed_db + 6:
        return f"a repeated state agrees to only {repeat_db:.0f} dB; lower the analyzer's bandwidth_hz against noise"
    return None


def is_still(measured: Array, repeat: int | None) -> bool:
    """Whether most states differ from the first no more than its repeat does, or by less than −30 dB."""
    alike_db = 30 if repeat is None else min(accuracy_db(measured[0], measured[repeat]) - 6, 30)
    return float(np.median([accuracy_db(measured[0], other) for other in measured[1:]])) > alike_db >= 10

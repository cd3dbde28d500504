"""What a real board will do that its model at the carrier does not show: its error, distortion and bandwidth."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from milac_hw._arrays import Array, decibels, energy, power
from milac_hw.analysis._power import board_drive_dbm
from milac_hw.boards._calibration import BoardCalibration
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import has_cells
from milac_hw.circuits._network import Y0, Load, terminate
from milac_hw.circuits._values import Configuration
from milac_hw.control._plan import Plan, radiated_beams
from milac_hw.control._schedule import Observer, Played, Slot
from milac_hw.devices._loop import stages_of
from milac_hw.tuning._synthesis import digital_matrix

Stages: TypeAlias = Sequence[tuple[BoardKind, Configuration]]
_DISTORTION = 1e-3
_SPAN_ERROR = 1e-2
_SYMBOLS, _SUBCARRIERS = 256, 8
# Cells times symbols.
_MOST_ENTRIES = 200_000
_WIDEST = 0.5
# A forecast takes longer than a block, so a run makes one for its first blocks alone, and only one on a large array.
_BLOCKS, _FEW_ANTENNAS = 5, 32


def linear_drive_dbm(stages: Stages, drive: Array, load: Load) -> float | None:
    """The power into the first board at which third-order distortion is 30 dB below the signal.

    The chains send `drive` times independent symbols of unit modulus. Compression counts as distortion.
    """
    from scipy.linalg import block_diag

    # Couplers, switches and phase shifters are taken to be linear beside a board's cells.
    distortions = [model.distortion(own) if has_cells(model) else np.zeros_like for model, own in stages]
    if not any(has_cells(model) for model, _ in stages) or None in distortions or not drive.any():
        return None
    s = block_diag(*(model.scattering(configuration) for model, configuration in stages))
    ends, joins = np.cumsum([model.topology.ports for model, _ in stages]), np.zeros(s.shape, complex)
    for end, (model, _) in zip(ends[:-1], stages, strict=False):
        shared = np.arange(end - model.topology.outputs, end)
        joins[shared, shared + len(shared)] = joins[shared + len(shared), shared] = 1
    outputs = slice(-stages[-1][0].topology.outputs, None)
    joins[outputs, outputs] = 0 if load.reflection is None else load.reflection
    bounce = np.linalg.inv(np.eye(len(s)) - s @ joins)
    sent = np.eye(len(s), len(drive)) @ drive * math.sqrt(2 / Y0 / energy(drive))  # 1 W, in peak volts
    leaving = bounce @ s @ sent
    # The many cells of a large board average as more symbols would.
    count = min(max(_MOST_ENTRIES // max(len(model.topology.pairs) for model, _ in stages), 8), _SYMBOLS)
    symbols = np.exp(2j * np.pi * np.random.default_rng(0).random((drive.shape[1], count)))
    incident = np.split((sent + joins @ leaving) @ symbols, ends[:-1])
    waves = [distort(own) for distort, own in zip(distortions, incident, strict=True) if distort is not None]
    distorted = energy(load.forward(bounce[outputs] @ np.concatenate(waves)))
    signal = energy(load.forward(leaving[outputs]) @ symbols)
    return 30 + decibels(_DISTORTION * signal / distorted) / 2 if distorted and signal else None


def bandwidth_hz(stages: Stages, target: Array, load: Load) -> float | None:
    """The band about the carrier in which the boards meet the target's span to −20 dB. None where it is unknown."""

    def meets(offset: float) -> bool | None:
        onward = load
        for model, configuration in reversed(stages):
            if (s := model.off_carrier(configuration, model.frequency_hz * (1 + offset))) is None:
                if not model.flat:
                    return None
                s = model.scattering(configuration)
            onward = Load(*terminate(s, model.topology.inputs, onward))
        realised = onward.forward(np.eye(stages[0][0].topology.inputs))
        return energy(realised @ digital_matrix(realised, target, "full") - target) < _SPAN_ERROR * energy(target)

    def edge(side: int) -> float | None:
        inside, outside = 0.0, 1e-3
        while inside < _WIDEST and meets(side * outside):
            inside, outside = outside, min(2 * outside, _WIDEST)
        for _ in range(5):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if meets(side * middle) else (inside, middle)
        return None if meets(side * outside) is None else (inside + outside) / 2

    if all(model.flat for model, _ in stages) or (at_carrier := meets(1e-9)) is None:
        return None
    if not at_carrier:
        return 0.0
    below, above = edge(-1), edge(1)
    return None if below is None or above is None else stages[0][0].frequency_hz * (below + above)


def drive_advice(
    drive_dbm: float, limit_dbm: float | None, *, behind: bool = False, kept: float | None = None
) -> str | None:
    """`behind` tells that the amplifiers stand behind the board already. `kept` is `Block.linear_share`."""
    if limit_dbm is None or drive_dbm <= limit_dbm:
        return None
    other = "raise power.amplifier_gain_db" if behind else 'set power.amplifiers = "behind", for one at each antenna'
    cost = "costs as much SNR" if kept is None else f"keeps {kept:.0%} of the rate"
    return (
        f"the board's input power is {drive_dbm:z.0f} dBm, but its cells distort above {limit_dbm:z.0f} dBm, which "
        f"these results leave out; {other}, or lower system.transmit_dbm by {math.ceil(drive_dbm - limit_dbm)} dB, "
        f"which {cost}"
    )


def _share_of_rate(plan: Plan, gains: Array, sinrs: Array, less_db: float) -> float:
    """What the same precoder keeps of its rate with less power, from the users' measured `gains` and `sinrs`."""
    noise_share = np.minimum(plan.noise_w * sinrs / np.maximum(power(gains), 1e-300), 1)
    weaker = sinrs / (1 + noise_share * (10 ** (max(less_db, 0) / 10) - 1))
    return float(np.log1p(weaker).sum() / (np.log1p(sinrs).sum() or 1))


def expected_errors(
    error_db: float, stages: Stages, calibrations: Sequence[BoardCalibration | None], drive: Array, load: Load
) -> dict[str, float | None]:
    """What the calibration of each stage may have wrong, alone and added to the model's own `error_db`."""
    onward, gains = load, []
    for model, configuration in reversed(stages):
        gains.append(energy(onward.forward(np.eye(model.topology.outputs))))
        onward = model.loaded(configuration, onward)
    waves, doubt = drive, 0.0
    for (model, configuration), calibration, gain in zip(stages, calibrations, reversed(gains), strict=False):
        doubt += calibration.error(model, np.asarray(configuration), waves) * gain if calibration else 0
        waves = model.loaded(configuration, Load()).forward(waves)
    doubt /= energy(onward.forward(drive)) or 1
    return {
        "expected_error_db": decibels(10 ** (error_db / 10) + doubt),
        "calibration_error_db": decibels(doubt) if calibrations else None,
    }


def sample_drive(plan: Plan, drive: Array) -> Array:
    """(L, streams). Of a band, the streams of some subcarriers stand for all, and add up to tall peaks as they do."""
    chosen = plan.band.with_axis(drive)[plan.band.spread(_SUBCARRIERS)]
    return np.asarray(np.concatenate(list(chosen), axis=1) / math.sqrt(len(chosen)))


class Forecaster(Observer):
    """On `hardware` without a calibration, nothing is known of how far a board is from its design.

    Unless it forecasts `everything`, it finds only the linear range, which a study's remarks need.
    """

    def __init__(self, *, hardware: bool, everything: bool = True) -> None:
        self._hardware, self._everything, self._blocks = hardware, everything, 0

    def report(self, played: Played, notes: Sequence[tuple[Slot, Any]]) -> dict[str, Any]:
        epoch, precoding, plan, self._blocks = played.epoch, played.precoding, played.epoch.plan, self._blocks + 1
        wanted = _BLOCKS if plan.subspace.antennas <= _FEW_ANTENNAS else 1
        if precoding.error_db is None or precoding.configuration is None or self._blocks > wanted:
            return {}
        sent = {**epoch.sent, epoch.place: precoding.configuration}
        stages, drive = stages_of(plan, sent), sample_drive(plan, precoding.drive)
        found = {"linear_drive_dbm": (limit_dbm := linear_drive_dbm(stages, drive, plan.array))}
        if limit_dbm is not None:
            behind = plan.design.power.amplifiers == "behind"
            excess_db = board_drive_dbm(plan.design, precoding.amplifier_gain_db, behind=behind) - limit_dbm
            gains, sinrs = next(slot.heard for slot, _ in notes if slot.kind == "data" and slot.precoding is precoding)
            found["linear_share"] = _share_of_rate(plan, gains, sinrs, excess_db)
        if not self._everything:
            return found
        known = [plan.calibration.boards.get(name) for name in plan.routes[1].names] if plan.calibration else []
        if known or not self._hardware:
            found |= expected_errors(precoding.error_db, stages, known, drive, plan.array)
        return found | {"bandwidth_hz": bandwidth_hz(stages, radiated_beams(plan, drive, sent), plan.array)}

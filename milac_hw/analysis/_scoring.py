"""What a block was worth: by the twin's truth where the bench has a probe, and else by what the users measured."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array, dbm, energy, power
from milac_hw.control._plan import Plan
from milac_hw.control._schedule import Detector, Observer, Played, Slot
from milac_hw.devices._capabilities import Probe
from milac_hw.radio._precoding import sinr, sinr_at_power, sum_rate
from milac_hw.radio._tying import turned_like
from milac_hw.tuning._goal import Precoding

# Gauss-Legendre's three points in a span, and their weights.
_INSTANTS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))


class Sinrs(NamedTuple):
    """Each user's SINR, (…, K), with P_T radiated and with P_T into the first board."""

    radiated: Array
    at_drive: Array


def estimation_error(plan: Plan, estimate: Array, channel: Array) -> float:
    """‖Ĥ − H‖². A calibration fixes the chains only up to one common phase, which no precoder sees."""
    subspace = plan.subspace
    if subspace.scheme == "virtual" and plan.calibration is None and not plan.design.training.tie_frames:
        # Each user has only its own group's coordinates, which saves most of the product.
        parts = zip(subspace.groups, subspace.rows, strict=True)
        return sum(energy(own.basis @ estimate[..., rows, own.index] - channel[..., own.index]) for own, rows in parts)
    rebuilt = subspace.expand(estimate)
    if plan.design.training.tie_frames:  # with their own crystals, each user has a phase of its own
        return energy(turned_like(rebuilt, channel) - channel)
    if plan.calibration is not None:
        rebuilt = rebuilt * np.exp(1j * np.angle((rebuilt.conj() * channel).sum(axis=(-2, -1), keepdims=True)))
    return energy(rebuilt - channel)


def true_sinrs(plan: Plan, probe: Probe, precoding: Precoding) -> tuple[Sinrs, float]:
    """Also the power that the antennas radiate, in W."""
    drive = precoding.drive
    if plan.calibration is not None and plan.calibration.downlink_chains is not None:
        drive = drive / plan.band.chain_gains(plan.calibration.downlink_chains)[..., None]
    response, radiated_w = probe.downlink(drive)
    powers_w = np.array([radiated_w, energy(precoding.drive) / plan.band.count]).reshape(2, *[1] * len(plan.band.shape))
    return Sinrs(*sinr_at_power(response, powers_w, plan.noise_w, plan.transmit_w)), radiated_w


def measured_sinrs(plan: Plan, precoding: Precoding, gains: Array, measured: Array) -> Sinrs:
    """Only one of the two powers was sent. For the other, the model's loss rescales the noise."""
    loss = 10 ** (precoding.amplifier_gain_db / 10)
    noise_share = np.minimum(plan.noise_w * measured / np.maximum(power(gains), 1e-300), 1)
    if plan.loop.goal.at_drive:
        return Sinrs(measured / (1 + noise_share * (1 / loss - 1)), measured)
    return Sinrs(measured, measured / (1 + noise_share * (loss - 1)))


def over_time(weighted: Sequence[tuple[Any, float]]) -> Any:
    """The steady SINRs that give the same rates as several do in turn. The weights add up to 1."""
    if len(weighted) == 1:
        return weighted[0][0]
    return np.expm1(sum(weight * np.log1p(sinrs) for sinrs, weight in weighted))


def _instants(plan: Plan) -> Sequence[tuple[float, float]]:
    return _INSTANTS if plan.design.clock.runs else [(0.5, 1.0)]


def _uplink_fields(plan: Plan, notes: Sequence[tuple[Slot, Any]], share: float) -> dict[str, Any]:
    total = sum(slot.length for slot, _ in notes)
    shares = [slot.length / total if total else 1.0 for slot, _ in notes]
    true = [(own, part * weight) for (_, instants), part in zip(notes, shares, strict=True) for own, weight in instants]
    measured = [(slot.heard[1], part) for (slot, _), part in zip(notes, shares, strict=True)]
    sinrs = plan.band.steady(over_time(true))
    return {
        "uplink_sinr": sinrs,
        "uplink_sum_rate": (rate := float(sum_rate(sinrs))),
        "uplink_measured_sum_rate": float(sum_rate(plan.band.steady(over_time(measured)))),
        "uplink_effective_sum_rate": rate * share * plan.band.efficiency,
    }


class Scorer(Observer):
    """Beside the "perfect" estimator, it alone is given the twin's `probe`."""

    def __init__(self, probe: Probe | None) -> None:
        self._probe, self._radiated_w, self._responses = probe, 0.0, dict[int, Array | None]()

    def see(self, plan: Plan, slot: Slot, move_to: Callable[[float], None]) -> Any:
        """The true channel after the pilots, and the SINRs of data at a few instants, each with its weight."""
        if slot.kind == "pilots":
            return self._probe and self._probe.channel()
        if slot.detector is not None:
            return self._heard_up(plan, slot, slot.detector, move_to)
        if slot.kind != "data" or slot.precoding is None:
            return None
        if self._probe is None:
            return [(measured_sinrs(plan, slot.precoding, *slot.heard), 1.0)]
        found = []
        self._responses[id(slot.precoding)] = self._probe.transfer()
        for place, weight in _instants(plan):
            move_to(slot.start + place * slot.length)
            sinrs, self._radiated_w = true_sinrs(plan, self._probe, slot.precoding)
            found.append((sinrs, weight))
        return found

    def _heard_up(self, plan: Plan, slot: Slot, detector: Detector, move_to: Callable[[float], None]) -> Any:
        rows, found = detector.rows, []
        if plan.calibration is not None and plan.calibration.uplink_chains is not None:
            rows = rows / plan.band.chain_gains(plan.calibration.uplink_chains)[..., None, :]
        for place, weight in _instants(plan):
            move_to(slot.start + place * slot.length)
            if self._probe is None or (truth := self._probe.detected(rows, detector.amplitudes)) is None:
                return [(slot.heard[1], 1.0)]
            found.append((sinr(truth[0], np.maximum(truth[1], 1e-300)), weight))
        return found

    def report(self, played: Played, notes: Sequence[tuple[Slot, Any]]) -> dict[str, Any]:
        plan, data = played.epoch.plan, [own for own in notes if own[0].kind == "data"]
        total, band, sounded, sinrs = sum(slot.length for slot, _ in data), plan.band, [], []
        for slot, instants in data:
            sounded.append((slot.heard[1], share := slot.length / total if total else 1.0))
            sinrs += [(own, share * weight) for own, weight in instants]
        both, measured, at_drive = over_time(sinrs), band.steady(over_time(sounded)), int(plan.loop.goal.at_drive)
        steady = band.steady(np.array(both))
        rates = sum_rate(np.concatenate([steady, measured[None]])).tolist()
        fields = {
            "sinr": steady[at_drive],
            "measured_sinr": measured,
            "subcarrier_sinr": band.by_subcarrier(both[at_drive]),
            "sum_rate": rates[at_drive],
            "sum_rate_radiated": rates[0],
            "sum_rate_at_drive": rates[1],
            "measured_sum_rate": rates[2],
            "radiated_dbm": dbm(self._radiated_w) if self._radiated_w else None,
            "effective_sum_rate": rates[at_drive] * played.fields["data_share"] * band.efficiency,
        }
        fields["response"], self._responses = self._responses.get(id(played.precoding)), {}
        if upward := [own for own in notes if own[0].kind == "uplink"]:
            fields |= _uplink_fields(plan, upward, played.fields["uplink_share"])
        if notes[0][0].kind == "pilots" and (channel := notes[0][1]) is not None:
            error = estimation_error(plan, played.fields["estimate"], channel)
            fields |= {"channel": channel, "channel_energy": energy(channel), "error_energy": error}
        return fields

"""What a block was worth: by the twin's truth where the bench has a probe, and else by what the users measured."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array, energy, power
from milac_hw.devices._capabilities import Probe
from milac_hw.planning._plan import Plan
from milac_hw.radio._precoding import sinr_at_power, sum_rate
from milac_hw.tuning._goal import Precoding


class Sinrs(NamedTuple):
    """Each user's SINR, (…, K), with P_T radiated and with P_T into the first board."""

    radiated: Array
    at_drive: Array


def estimation_error(plan: Plan, estimate: Array, channel: Array) -> float:
    """‖Ĥ − H‖². A calibration fixes the chains only up to one common phase, which no precoder sees."""
    rebuilt = plan.subspace.expand(estimate)
    if plan.calibration is not None:
        rebuilt = rebuilt * np.exp(1j * np.angle((rebuilt.conj() * channel).sum(axis=(-2, -1), keepdims=True)))
    return energy(rebuilt - channel)


def true_sinrs(plan: Plan, probe: Probe, precoding: Precoding) -> Sinrs:
    drive = precoding.drive
    if plan.calibration is not None and plan.calibration.downlink_chains is not None:
        drive = drive / plan.band.chain_gains(plan.calibration.downlink_chains)[..., None]
    response, radiated_w = probe.downlink(drive)
    powers_w = np.array([radiated_w, energy(precoding.drive) / plan.band.count]).reshape(2, *[1] * len(plan.band.shape))
    return Sinrs(*sinr_at_power(response, powers_w, plan.noise_w, plan.transmit_w))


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


def rates(plan: Plan, sinrs: Sinrs, measured: Array) -> dict[str, Any]:
    """A block's rates, as fields of `Block`. `measured`, (…, K), are the SINRs that the sounding showed."""
    band, held = plan.band, sinrs.at_drive if plan.loop.goal.at_drive else sinrs.radiated
    radiated, at_drive = sum_rate(band.steady(np.array(sinrs))).tolist()
    fields = {"measured_sinr": (measured := band.steady(measured)), "measured_sum_rate": float(sum_rate(measured))}
    fields |= {"sum_rate_radiated": radiated, "sum_rate_at_drive": at_drive, "sinr": band.steady(held)}
    fields |= {"sum_rate": at_drive if plan.loop.goal.at_drive else radiated}
    return fields | ({"subcarrier_sinr": held} if band.shape else {})


def errors(plan: Plan, probe: Probe | None, estimate: Array) -> dict[str, Any]:
    """The true channel and the estimate's error where those are known, as fields of `Block`."""
    if probe is None:
        return {}
    channel = probe.channel()
    return {
        "channel": channel,
        "channel_energy": energy(channel),
        "error_energy": estimation_error(plan, estimate, channel),
    }

"""What a block gives, and what a run of blocks adds up to."""

import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from milac_hw._arrays import Array, decibels
from milac_hw._display import View, shown
from milac_hw.circuits._values import Configuration
from milac_hw.control._advice import method_advice
from milac_hw.control._forecast import drive_advice
from milac_hw.control._timing import TimingTotals
from milac_hw.control._wording import OUTLOOK, inverts, result_lines
from milac_hw.planning._plan import Plan
from milac_hw.planning._power import PARTS, board_drive_dbm, cell_count, power_parts
from milac_hw.radio._estimation import Observation
from milac_hw.radio._precoding import sum_rate


@attrs.frozen(eq=False)
class Epoch:
    """What stays the same from block to block, until the statistics change.

    `digital` and `observation` are the combiner's. `sent` holds the fixed configurations. `tuner` has a one-pass
    tuner's "method", and its "share" of the search's rate.
    """

    plan: Plan
    digital: Array | None
    observation: Observation | None
    sent: Mapping[tuple[str, int], Configuration]
    nmse_theory: float | None
    advice: Sequence[str]
    tuner: Mapping[str, Any] | None = None

    @property
    def place(self) -> tuple[str, int]:
        """The board and the slot that change in each block. The digital scheme has none, and gives ("", 0)."""
        return next(iter(self.plan.downlink_places), ("", 0))


@shown
@attrs.frozen(eq=False, kw_only=True)
class Block:
    """What one coherence block gave, for K users, L RF chains and F training frames.

    Rates are in bit/s/Hz. A probe is the twin's knowledge of the true channel, which a lab lacks.
    With a clock, several precoders may send in one block. The SINRs are then the steady ones that give the same rates,
    and `drive`, `configuration` and the losses are those of the precoder that sent the most.
    With N subcarriers, `estimate`, `drive` and `channel` have a first axis of N, and `captures` is (F, N, L, symbols).
    Rates are then means over all N, and `sinr` and `measured_sinr` are the steady ones that give those rates.

    Attributes:
        index: The block's number, from 0.
        captures: The received pilots, (F, L, K), in √W, with their repeats averaged.
            F is 0 in a block without training.
        estimate: The newest channel estimate, (dimension, K), in the subspace of `epoch.plan`.
        drive: What the RF chains send for each user's symbol of unit power, (L, K), in √W.
        sinr: Each user's SINR as a ratio, (K,). It is the true one with a probe, and else the measured one.
        measured_sinr: Each user's SINR as the downlink sounding showed it, (K,).
        sum_rate: Σ log₂(1 + sinr). It is one of the next two, as `precoding.power` says.
        sum_rate_radiated: The sum rate with P_T radiated.
        sum_rate_at_drive: The sum rate with P_T into the first board.
        effective_sum_rate: `sum_rate` times the share of the block that is left for data, without its cyclic prefixes.
        measured_sum_rate: Σ log₂(1 + measured_sinr).
        amplifier_gain_db: The input power over the radiated power, in dB.
        insertion_loss_db: The boards' loss, in dB.
        seconds: The host's time for each step, by the step's name.
        configuration: What the tuned precoding board was sent.
        gain: With ideal cells, the boards' transfer over the unnormalised precoder W.
        synthesis_error_db: With real cells, the relative squared error of the realised precoder, in dB.
        advice: What would help, if the precoder was out of the board's reach.
        channel: The true channel H at the last pilot, (M, K). None without a probe or training, as are the next two.
        error_energy, channel_energy: ‖Ĥ − H‖² and ‖H‖².
        constellation: Some equalised data symbols, (K, n). None if no data was sent, as are the next two.
        evm, bit_error_rate: The data's rms error vector magnitude and its share of wrong bits, as ratios.
        clipped: The number of uplink samples at full scale.
        retries: The number of captures that were taken again.
        estimate_lost: The share of the estimator's result that lay outside the subspace.
        precoder_lost: The share of the precoder's result that lay outside what the boards can give.
        expected_error_db, linear_drive_dbm, bandwidth_hz: As in `Compiled`. They take longer than a block, so only the
            first five blocks have them, or the first on a large array.
        probe_frames: The extra training frames that tracked the statistics.
        tuning_operations: The real operations that tuning took.
        renewal_frames: The pilot frames that went through the loaded precoder, to renew the digital matrix.
        switches: How often a board switched.
        data_share: The share of the block that pilots and switches left for data, cyclic prefixes included.
        latency_parts: "host_s", "link_s", "settling_s" and "extra_delay_s" of the precoder that this block began.
            None if it began none.
        calibration_error_db: The part of `expected_error_db` that the calibration adds. Only this part interferes.
        subcarrier_sinr: Each user's SINR on each subcarrier, (N, K). None on one carrier, as is the next.
        transfer: The boards' transmission to the antennas on each subcarrier by their models, (N, M, L).
        misfit: How the pilots so far contradict the controller's statistics, or None.
        epoch: What stays fixed until the statistics change. `epoch.plan` is the plan that the block used.
    """

    index: int
    captures: Array
    estimate: Array
    drive: Array
    sinr: Array
    measured_sinr: Array
    sum_rate: float
    effective_sum_rate: float
    measured_sum_rate: float
    amplifier_gain_db: float
    insertion_loss_db: float
    seconds: Mapping[str, float]
    configuration: Configuration | None = None
    gain: float | None = None
    synthesis_error_db: float | None = None
    advice: str | None = None
    channel: Array | None = None
    error_energy: float | None = None
    channel_energy: float | None = None
    constellation: Array | None = None
    evm: float | None = None
    bit_error_rate: float | None = None
    clipped: int = 0
    retries: int = 0
    estimate_lost: float = 0.0
    precoder_lost: float = 0.0
    expected_error_db: float | None = None
    linear_drive_dbm: float | None = None
    bandwidth_hz: float | None = None
    probe_frames: int = 0
    sum_rate_radiated: float | None = None
    sum_rate_at_drive: float | None = None
    tuning_operations: int | None = None
    epoch: Epoch | None = attrs.field(default=None, repr=False)
    renewal_frames: int = 0
    switches: int | None = None
    data_share: float | None = None
    latency_parts: Mapping[str, float] | None = None
    calibration_error_db: float | None = None
    misfit: str | None = None
    subcarrier_sinr: Array | None = None
    transfer: Array | None = None

    @property
    def subcarrier_rates(self) -> Array | None:
        """The sum rate on each subcarrier, (N,), or None on one carrier."""
        return None if self.subcarrier_sinr is None else sum_rate(self.subcarrier_sinr)

    @property
    def latency_s(self) -> float | None:
        """The time from the last pilot to the precoder that this block began, or None if it began none."""
        return None if self.latency_parts is None else sum(self.latency_parts.values())

    @property
    def nmse_db(self) -> float | None:
        """The estimate's normalised squared error ‖Ĥ − H‖²/‖H‖², in dB. None without a probe."""
        if self.error_energy is None or not self.channel_energy:
            return None
        return decibels(self.error_energy / self.channel_energy)

    @property
    def power_parts(self) -> dict[str, float] | None:
        """The watts of each kind of part, by `[power]`. None for runs of format 1, which did not count the tuning."""
        if self.epoch is None or self.tuning_operations is None:
            return None
        plan = self.epoch.plan
        return power_parts(plan, 10 ** (self.amplifier_gain_db / 10), plan.operations.total + self.tuning_operations)

    def _view(self) -> View:
        results = attrs.asdict(self, recurse=False) | {
            "scheme": None if self.epoch is None else self.epoch.plan.subspace.scheme,
            "held_power": None if self.epoch is None else self.epoch.plan.setup.precoding.power,
            "inverts": self.epoch is not None and inverts(self.epoch.plan),
            "nmse_db": self.nmse_db,
            "nmse_theory_db": None,
            "measured_sinr_db": [decibels(value) for value in self.measured_sinr],
        }
        advice = [("Advice", self.advice)] if self.advice else []
        return View([("Index", str(self.index)), *result_lines(results), *advice])


_PLAUSIBLE_SNR_DB = 75
_MEANS = (
    "sum_rate",
    "effective_sum_rate",
    "measured_sum_rate",
    "sum_rate_radiated",
    "sum_rate_at_drive",
    "tuning_operations",
    "gain",
    "amplifier_gain_db",
    "insertion_loss_db",
    "synthesis_error_db",
    "bit_error_rate",
    "estimate_lost",
    "precoder_lost",
    "renewal_frames",
    "switches",
    "data_share",
)
_ALSO_SUMMED = (
    "measured_sinr",
    "subcarrier_rates",
    "error_energy",
    "channel_energy",
    "clipped",
    "retries",
    "probe_frames",
)
# The results that describe a block's data.
OF_DATA = (
    *("sum_rate", "measured_sum_rate", "sum_rate_radiated", "sum_rate_at_drive"),
    *("measured_sinr", "bit_error_rate", "evm_squared", "subcarrier_rates"),
)


def data_weight(block: Block) -> float:
    """With a clock, a block counts by the data that it sent. A run that sent none still gets the means of its beams."""
    if block.epoch is None or block.epoch.plan.setup.timing.clock == "ideal":
        return 1.0
    return (block.data_share or 0.0) + 1e-12


class Summary:
    """Running totals, so that memory does not grow with the number of blocks. Sizes are those of the last block."""

    def __init__(self, epoch: Epoch) -> None:
        self._epoch = epoch
        self._sums: dict[str, Any] = defaultdict(float)
        self._block_advice: str | None = None
        self._misfit: str | None = None
        self._outlook: dict[str, list[float]] = defaultdict(list)
        self._timing, self.blocks = TimingTotals(), 0

    def add(self, block: Block) -> None:
        self._sums["reloads"] += bool(self.blocks) and block.epoch not in (None, self._epoch)
        self.blocks, self._epoch = self.blocks + 1, block.epoch or self._epoch
        self._timing.add(block.latency_parts, block.tuning_operations)
        self._sums["nmse_theory"] += self._epoch.nmse_theory or 0
        self._sums["data_weight"] += (weight := data_weight(block))
        for name in (*_MEANS, *_ALSO_SUMMED):
            if (value := getattr(block, name)) is not None:
                self._sums[name] += value * weight if name in OF_DATA else value
        for name, value in (block.power_parts or {}).items():
            self._sums[name] += value
        for name in OUTLOOK:
            if (value := getattr(block, name)) is not None:
                self._outlook[name].append(value)
        if block.evm is not None:
            self._sums["evm_squared"] += weight * block.evm**2
        if block.misfit:
            self._misfit = (
                f"the pilots of block {block.index} no longer fit the statistics: {block.misfit}. So no "
                "theoretical NMSE is given. Learn or track the statistics, or check the path gains, the noise "
                "and the calibration"
            )
        if block.advice:
            self._sums["out_of_reach"] += 1
            self._block_advice = block.advice

    def as_dict(self) -> dict[str, Any]:
        plan, sums = self._epoch.plan, self._sums
        means = {
            name: total / (sums["data_weight"] if name in OF_DATA else self.blocks) for name, total in sums.items()
        }
        advice = list(self._epoch.advice)
        if (snr_db := decibels(plan.transmit_w * plan.path_gains.max() / plan.noise_w)) > _PLAUSIBLE_SNR_DB:
            advice.append(
                f"one antenna would give an SNR of {snr_db:.0f} dB; if the channel data is normalised, "
                "or the path gain has lost its sign, set channel.path_gain_db"
            )
        if self._block_advice:
            advice.append(
                f"the board could not form {sums['out_of_reach']:.0f} of {self.blocks} precoders well. For the "
                f"last of them, {self._block_advice}"
            )
        outlook = {name: statistics.median(own) if (own := self._outlook[name]) else None for name in OUTLOOK}
        behind = plan.setup.power.amplifiers == "behind" and bool(plan.models)
        drive_dbm = board_drive_dbm(plan.setup, means.get("amplifier_gain_db", 0), behind=behind)
        advice += filter(None, [self._misfit, drive_advice(drive_dbm, outlook["linear_drive_dbm"], behind=behind)])
        advice += method_advice(plan, means["measured_sinr"]) if self.blocks else []
        advice += self._timing.advice(plan, self.blocks, means)
        known, parts = sums.get("channel_energy"), {name: means[name] for name in PARTS if name in means}
        counts = attrs.evolve(
            plan.operations, synthesis=plan.operations.synthesis + round(means.get("tuning_operations", 0))
        )
        bit_rate = means.get("effective_sum_rate", 0) * plan.setup.system.symbol_rate_hz
        return {
            "blocks": self.blocks,
            "seed": plan.seed,
            "antennas": plan.setup.system.antennas,
            "users": plan.setup.system.users,
            "chains": plan.chains,
            "subcarriers": plan.band.subcarriers,
            "used_subcarriers": plan.band.count,
            "prefix_samples": plan.band.prefix,
            "symbol_rate_hz": plan.band.width_hz,
            "estimator": str(plan.setup.training.estimator),
            "method": str(plan.setup.precoding.method),
            "scheme": plan.subspace.scheme,
            "group_ranks": [group.rank for group in plan.subspace.groups],
            "group_users": [(group.users + 1).tolist() for group in plan.subspace.groups],
            "path_gain_db": [decibels(gain) for gain in plan.path_gains],
            "statistics": "known" if plan.statistics is None else plan.statistics.source,
            "reloads": int(sums.get("reloads", 0)),
            "probe_frames": means.get("probe_frames", 0.0),
            "dimension": plan.subspace.dimension,
            "frames": plan.frames,
            "repeats": plan.repeats,
            "uplink_noise": plan.setup.system.uplink_noise,
            "receiver_noise_dbm": plan.setup.system.receiver_noise_dbm,
            "held_power": plan.setup.precoding.power,
            "inverts": inverts(plan),
            "training_symbols": plan.training_symbols,
            "nmse_db": decibels(sums["error_energy"] / known) if known else None,
            "nmse_theory_db": None
            if (theory := self._epoch.nmse_theory) is None or self._misfit
            else decibels(means.get("nmse_theory", theory)),
            **{name: means.get(name) for name in _MEANS},
            **outlook,
            "measured_sinr_db": [decibels(value) for value in means.get("measured_sinr", ())],
            "subcarrier_rates": means["subcarrier_rates"].tolist() if "subcarrier_rates" in means else None,
            "evm": means["evm_squared"] ** 0.5 if "evm_squared" in means else None,
            "clipped": int(sums.get("clipped", 0)),
            "retries": int(sums.get("retries", 0)),
            "operations": attrs.asdict(counts) | {"total": counts.total, "digital_total": counts.digital_total},
            "tuner": self._epoch.tuner,
            **self._timing.as_dict(plan, self.blocks),
            "cells": cell_count(plan),
            "power_w": sum(parts.values()) if parts else None,
            "power_parts": parts or None,
            "bits_per_joule": bit_rate / sum(parts.values()) if parts else None,
            "advice": advice,
        }

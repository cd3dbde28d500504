"""What a run of blocks adds up to."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, cast

import attrs

from milac_hw._arrays import Array, decibels
from milac_hw._remarks import Remark, advice_in, coded
from milac_hw.analysis._power import PARTS, cell_count
from milac_hw.analysis._remarks import plan_remarks, power_remarks
from milac_hw.analysis._results import Block
from milac_hw.analysis._timing import TimingTotals
from milac_hw.analysis._wording import OUTLOOK
from milac_hw.boards._stored import is_foreign
from milac_hw.control._advice import statistics_advice
from milac_hw.control._clock import Latency
from milac_hw.control._design import Design, in_its_words
from milac_hw.control._plan import Plan
from milac_hw.control._schedule import Epoch
from milac_hw.control._selection import OwnSelection
from milac_hw.devices._precoders import inverts
from milac_hw.radio._estimation import CalledEstimator
from milac_hw.radio._precoding import CalledMethod
from milac_hw.tuning._tuners import OwnTuner

UPLINK_MEANS = ("uplink_sum_rate", "uplink_measured_sum_rate", "uplink_effective_sum_rate", "uplink_bit_error_rate")
_MEANS = (
    "sum_rate",
    "effective_sum_rate",
    "measured_sum_rate",
    "sum_rate_radiated",
    "sum_rate_at_drive",
    "tuning_operations",
    "iteration_operations",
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
    "uplink_share",
    *UPLINK_MEANS,
)
_EVMS = ("evm", "uplink_evm")
_STEPS = ("estimation", "beamforming", "normalisation", "synthesis")
_ALSO_SUMMED = (
    "measured_sinr",
    "subcarrier_rates",
    "error_energy",
    "channel_energy",
    "clipped",
    "retries",
    "probe_frames",
    "radiated_dbm",
)
# The results that describe a block's data.
OF_DATA = (
    *("sum_rate", "measured_sum_rate", "sum_rate_radiated", "sum_rate_at_drive"),
    *("measured_sinr", "bit_error_rate", "evm_squared", "subcarrier_rates"),
    *("uplink_sum_rate", "uplink_measured_sum_rate", "uplink_bit_error_rate", "uplink_evm_squared"),
)


def _uncounted(plan: Plan, means: Mapping[str, Any]) -> list[str]:
    """The work of users' own code, which cannot be seen, and what a run of an older format did not count."""
    design, model = plan.design, plan.models.get(plan.routes[1].tuned)
    methods = [own for own in (design.estimator, design.precoder) if isinstance(own, CalledEstimator | CalledMethod)]
    rules = [design.user_selection] * (
        isinstance(design.user_selection, OwnSelection) and design.streams < design.users
    )
    left_out = [f"the work in {own.name}" for own in (*methods, *rules)]
    if model is not None and isinstance(design.tuner, OwnTuner):
        left_out.append(f"the work in {design.tuner.name}, beside its calls of aim,")
    elif model is not None and is_foreign(model):
        left_out.append(f"any tuning that the board {model.cell} does not report itself")
    if design.precoder.iterates and "iteration_operations" not in means:
        left_out.append(f"the iteration of {design.precoder.name}")
    return left_out + ["tuning"] * ("tuning_operations" not in means)


def in_words_of(design: Design, remarks: Iterable[Remark]) -> list[Remark]:
    return [own._replace(text=in_its_words(design, own.text)) for own in dict.fromkeys(remarks)]


def steady_remarks(plan: Plan, sinrs: Array, blocks: int) -> list[Remark]:
    """What a run would say whose ideal boards do just what the plan asks, from its users' mean `sinrs`."""
    (timing := TimingTotals()).add(Latency()._asdict(), 0)
    found = *statistics_advice(plan), *plan_remarks(plan, sinrs), *timing.remarks(plan, blocks, {})
    return in_words_of(plan.design, found)


def data_weight(block: Block) -> float:
    """With a clock, a block counts by the data that it sent. A run that sent none still gets the means of its beams."""
    if block.epoch is None or not block.epoch.plan.design.clock.runs:
        return 1.0
    return (block.data_share or 0.0) + (block.uplink_share or 0.0) + 1e-12


class Summary:
    """Running totals, so that memory does not grow with the number of blocks. Sizes are those of the last block."""

    def __init__(self, epoch: Epoch) -> None:
        self._epoch = epoch
        self._sums: dict[str, Any] = defaultdict(float)
        self._block_advice: str | None = None
        self._misfit: str | None = None
        self._outlook: dict[str, list[float]] = defaultdict(list)
        self._noticed: dict[Remark, None] = {}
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
        for name, value in (*zip(_STEPS, block.operations or (), strict=False), *(block.power_parts or {}).items()):
            self._sums[name] += value
        self._noticed |= dict.fromkeys(block.remarks)
        for name in (*OUTLOOK, "linear_share"):
            if (value := getattr(block, name)) is not None:
                self._outlook[name].append(value)
        for name in _EVMS:
            if (value := getattr(block, name)) is not None:
                self._sums[f"{name}_squared"] += weight * value**2
        if block.misfit:
            self._misfit = (
                f"the pilots of block {block.index} no longer fit the statistics: {block.misfit}. So no "
                "theoretical NMSE is given. Learn or track the statistics, or check the path gains, the noise "
                "and the calibration"
            )
        if block.advice:
            self._sums["out_of_reach"] += 1
            self._block_advice = block.advice

    def _means(self) -> dict[str, Any]:
        sums = self._sums
        return {name: total / (sums["data_weight"] if name in OF_DATA else self.blocks) for name, total in sums.items()}

    def _medians(self) -> dict[str, Any]:
        return defaultdict(lambda: None, {name: statistics.median(own) for name, own in self._outlook.items()})

    @property
    def nmse_theory(self) -> float | None:
        """The closed form, unless the pilots contradict its statistics."""
        theory = self._epoch.nmse_theory
        return None if theory is None or self._misfit else float(self._means().get("nmse_theory", theory))

    @property
    def linear_drive_dbm(self) -> float | None:
        return cast(float | None, self._medians()["linear_drive_dbm"])

    def remarks(self, blocks: int | None = None) -> list[Remark]:
        """`blocks` are those of the whole run, if these are only a part of it."""
        plan, means = self._epoch.plan, self._means()
        found = [*self._epoch.remarks, *self._noticed]
        if self._block_advice:
            text = f"the board could not form {self._sums['out_of_reach']:.0f} of {self.blocks} precoders well"
            found.append(Remark("precoder-out-of-reach", f"{text}. For the last of them, {self._block_advice}"))
        found += coded("misfit", [self._misfit])
        found += power_remarks(plan, means, self._medians())
        found += plan_remarks(plan, means.get("measured_sinr"))
        found += self._timing.remarks(plan, blocks or self.blocks, means)
        return in_words_of(plan.design, found)

    def as_dict(self) -> dict[str, Any]:
        plan, sums, means, medians, remarks = (
            self._epoch.plan,
            self._sums,
            self._means(),
            self._medians(),
            self.remarks(),
        )
        outlook = {name: medians[name] for name in OUTLOOK}
        if outlook["expected_error_db"] is not None:
            # Only the first blocks have a forecast, but the synthesis error in it is known of all.
            parts_db = means["synthesis_error_db"], outlook["calibration_error_db"]
            outlook["expected_error_db"] = decibels(sum(10 ** (own / 10) for own in parts_db if own is not None))
        known, parts = sums.get("channel_energy"), {name: means[name] for name in PARTS if name in means}
        counts = attrs.evolve(plan.operations, **{name: round(means[name]) for name in _STEPS if name in means})
        iterating = round(means.get("iteration_operations", 0))
        counts = attrs.evolve(counts, digital_beamforming=counts.digital_beamforming + iterating)
        bit_rate = (
            means.get("effective_sum_rate", 0) + means.get("uplink_effective_sum_rate", 0)
        ) * plan.design.symbol_rate_hz
        return {
            "blocks": self.blocks,
            "seed": plan.seed,
            "antennas": plan.design.antennas,
            "users": plan.design.users,
            "chains": plan.chains,
            "subcarriers": plan.band.subcarriers,
            "used_subcarriers": plan.band.count,
            "prefix_samples": plan.band.prefix,
            "symbol_rate_hz": plan.band.width_hz,
            "estimator": str(plan.design.estimator.name),
            "method": str(plan.design.precoder.name),
            "user_selection": str(plan.design.user_selection.name) if plan.design.streams < plan.design.users else None,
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
            "uplink_noise": plan.design.receivers.uplink_noise,
            "receiver_noise_dbm": plan.design.receivers.noise_dbm,
            "held_power": plan.design.downlink.power,
            "inverts": inverts(plan.loop),
            "training_symbols": plan.training_symbols,
            "nmse_db": decibels(sums["error_energy"] / known) if known else None,
            "nmse_theory_db": None if self.nmse_theory is None else decibels(self.nmse_theory),
            **{name: means.get(name) for name in _MEANS},
            **outlook,
            "measured_sinr_db": [decibels(value) for value in means.get("measured_sinr", ())],
            "subcarrier_rates": means["subcarrier_rates"].tolist() if "subcarrier_rates" in means else None,
            **{name: means[f"{name}_squared"] ** 0.5 if f"{name}_squared" in means else None for name in _EVMS},
            "clipped": int(sums.get("clipped", 0)),
            "retries": int(sums.get("retries", 0)),
            "operations": attrs.asdict(counts) | {"total": counts.total, "digital_total": counts.digital_total},
            "uncounted": _uncounted(plan, means),
            "tuner": self._epoch.tuner,
            **self._timing.as_dict(plan, self.blocks),
            "cells": cell_count(plan),
            "power_w": sum(parts.values()) if parts else None,
            "power_parts": parts or None,
            "bits_per_joule": bit_rate / sum(parts.values()) if parts else None,
            "advice": advice_in(remarks),
            "remarks": [{"code": own.code, "kind": own.kind, "text": own.text} for own in remarks],
        }

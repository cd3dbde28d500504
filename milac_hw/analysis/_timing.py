"""What a run says of time: its mean latency, and where its clock or its length misleads."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, cast

from milac_hw._remarks import OUTSIDE, Remark
from milac_hw.control._clock import IdealClock, Latency
from milac_hw.control._plan import Plan
from milac_hw.control._renewal import listens
from milac_hw.radio._motion import doppler_hz

# Below this share of a block for data, a run says what took the rest.
_LITTLE_DATA = 0.5
# A run is short if its latency is more than this share of it, or if the users move by fewer wavelengths than this.
_NOTABLE_START, _FEW_WAVELENGTHS = 0.1, 2
# Moving by so many wavelengths changes a channel by −23 dB and by −7 dB.
_NOTABLE_MOVE, _SAME_CHANNEL = 0.016, 0.1


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}" if seconds < 999 else f"{seconds:.0f} s"
    return f"{seconds * 1e9:.3g} ns" if seconds else "0 s"


class TimingTotals:
    """Sums over the blocks that began a precoder."""

    def __init__(self) -> None:
        self._parts, self._precoders, self._operations = Latency()._asdict(), 0, 0

    def add(self, latency_parts: Mapping[str, float] | None, tuning_operations: int | None) -> None:
        if latency_parts is not None:
            self._precoders, self._operations = self._precoders + 1, self._operations + (tuning_operations or 0)
            self._parts = {name: total + latency_parts[name] for name, total in self._parts.items()}

    def as_dict(self, plan: Plan, blocks: int) -> dict[str, Any]:
        """Runs of earlier formats recorded no latency, and began a precoder in every block."""
        parts = {name: total / (self._precoders or 1) for name, total in self._parts.items()}
        return {
            "clock": plan.design.clock.name,
            "block_s": plan.design.block_s,
            "latency_s": sum(parts.values()),
            "latency_parts": parts,
            "precoders": self._precoders or blocks,
        }

    def remarks(self, plan: Plan, blocks: int, means: Mapping[str, float]) -> list[Remark]:
        """`blocks` are those of the whole run, of which these totals may hold a part."""
        if not self._precoders:
            return []
        on_the_clock = self._charged(plan, blocks, means) if plan.design.clock.runs else self._left_out(plan)
        return [*on_the_clock, *self._outdated(plan), *_motion_remarks(plan, blocks)]

    @property
    def _waiting_s(self) -> float:
        return float(sum(self._parts.values()) - self._parts["settling_s"]) / self._precoders

    def _outdated(self, plan: Plan) -> Iterator[Remark]:
        design, independent = plan.design, plan.scene.simulated and plan.scene.independent
        held = design.downlink.hold_blocks > 1 and bool(plan.models)
        if independent and (held or self._waiting_s > _NOTABLE_START * design.block_s):
            yield Remark(
                "independent-blocks",
                "each block has an independent channel, so a precoder from an earlier block is of no use; "
                "set channel.speed_m_per_s for users that move",
            )

    def _left_out(self, plan: Plan) -> Iterator[Remark]:
        design, too_long, speed = plan.design, [], cast(IdealClock, plan.design.clock).operations_per_s
        switches = (plan.frames * (plan.frames > 1 or plan.is_single) + 1) * bool(plan.models)
        if switches * design.settling_s >= plan.sending_share * design.block_s:
            too_long.append(f"{switches} switches would settle for {duration(switches * design.settling_s)}")
        host_s = (plan.latency_operations + self._operations / self._precoders) / speed
        if host_s > design.block_s:
            work = "tuning" if plan.models else "precoding"
            too_long.append(f"{work} would take {duration(host_s)} at {speed / 1e9:g} GOPS")
        remedy = 'These results leave that out; set timing.clock = "modelled" to count it'
        if too_long:
            found = f"{' and '.join(too_long)}, which does not fit in a block of {duration(design.block_s)}"
            yield Remark("too-slow", f"{found}. {remedy}", OUTSIDE)
        moved = doppler_hz(plan.scene.speed_m_per_s or 0, design.frequency_hz) * design.block_s
        if plan.scene.simulated and moved > _NOTABLE_MOVE:
            found = f"the users move by {moved:.2g} wavelengths within each block, so its precoder ages"
            yield Remark("no-ageing", f"{found}. {remedy}", OUTSIDE)
        elif plan.scene.simulated and (plan.scene.period_s or math.inf) < design.block_s / 2:
            yield Remark(
                "no-ageing", f"the snapshots change within each block, so its precoder ages. {remedy}", OUTSIDE
            )

    def _charged(self, plan: Plan, blocks: int, means: Mapping[str, float]) -> Iterator[Remark]:
        design, waiting = plan.design, self._waiting_s / plan.design.block_s
        if (sent := means["data_share"] + means.get("uplink_share", 0)) < _LITTLE_DATA * plan.sending_share:
            # Renewing from the training frames sends them in every block, however long a setting is held.
            always = design.downlink.renew_digital and not listens(plan)
            remedy = "precoding.renew_digital = false" if always else "a larger precoding.hold_blocks"
            yield Remark(
                "little-data",
                f"the boards' switches leave only {sent:.0%} of the time for data; a faster board, "
                f"a longer block or {remedy} would leave more, but the last two send through older precoders",
            )
        if waiting > 1 and (starts := 1 + round(means["reloads"] * blocks)) * waiting > _NOTABLE_START * blocks:
            which = "first one was loaded without delay, which makes so short a run look too good; run more blocks"
            if starts > 1:
                which = (
                    "first one after each change of the statistics was loaded without delay, which makes the "
                    "rate look too good"
                )
            yield Remark("late-precoder", f"a precoder takes {waiting:,.0f} blocks to arrive, but the {which}", OUTSIDE)


def _motion_remarks(plan: Plan, blocks: int) -> Iterator[Remark]:
    design = plan.design
    if (speed := plan.scene.speed_m_per_s) is None:
        return
    each = doppler_hz(speed, design.frequency_hz) * design.block_s
    if each * blocks < _FEW_WAVELENGTHS:
        yield Remark(
            "few-wavelengths",
            f"the users move by only {each * blocks:.2g} wavelengths in this run, so it averages over hardly more "
            "than one channel; run more blocks, or sweep with several drops",
        )
    if design.learning_blocks and (learning := each * design.learning_blocks) < _FEW_WAVELENGTHS:
        found = (
            f"the users move by only {learning:.2g} wavelengths while the statistics are learned, which is too "
            "little to learn them well; raise training.learning_blocks"
        )
        yield Remark("slow-learning", found)
        if each * (design.learning_blocks + blocks) < _SAME_CHANNEL:
            found = "the users hardly move, so the statistics come from the same channels that are scored"
            yield Remark("seen-statistics", f"{found}, and the result is optimistic; run more blocks", OUTSIDE)

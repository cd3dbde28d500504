"""What the base station draws from its supply, averaged over a block."""

import functools
from typing import Any

from milac_hw.control._design import Design
from milac_hw.control._plan import Plan

PARTS = ("amplifiers_w", "chains_w", "converters_w", "cells_w", "host_w")
_USUAL_BITS = 10


def cell_count(plan: Plan) -> int:
    """An exact board has a cell for each direction between any two ports."""
    return sum(own.topology.ports**2 if own.exact else len(own.topology.pairs) for own in plan.models.values())


def _sending(plan: Plan) -> float:
    return plan.sending_share * (1 - plan.design.uplink.share)


def amplifiers_w(plan: Plan, loss: Any, *, behind: bool) -> Any:
    """Amplifiers behind the board are charged for all of P_T, so that no design gains by radiating less."""
    keys, count, output = plan.design.power, plan.chains, plan.transmit_w * plan.band.count / plan.band.subcarriers
    if behind:
        count = plan.design.antennas
    elif plan.design.downlink.power == "radiated":
        output = output * loss
    return _sending(plan) * output / keys.amplifier_efficiency + count * keys.amplifier_idle_w


def board_drive_dbm(design: Design, loss_db: float, *, behind: bool) -> float:
    """The power into the first board."""
    made_up_db = loss_db * (design.downlink.power == "radiated")
    return design.transmit_dbm + made_up_db - design.power.amplifier_gain_db * behind


@functools.lru_cache(maxsize=4)
def _steady_parts(plan: Plan) -> tuple[float, float, float]:
    """The RF chains, the converters and the cells."""
    design, keys, sending = plan.design, plan.design.power, _sending(plan)
    lnas = {"antennas": 0, "receivers": plan.chains, "lnas": design.antennas}[design.receivers.uplink_noise]
    rate = keys.oversampling * design.symbol_rate_hz
    dac_bits, adc_bits = keys.dac_bits or _USUAL_BITS, keys.adc_bits or _USUAL_BITS
    dac_w = keys.dac_level_w * 2**dac_bits + keys.dac_bit_j * dac_bits * rate
    adc_w = keys.adc_step_j * 2**adc_bits * rate
    return (
        plan.chains * keys.chain_w + keys.oscillator_w + lnas * keys.lna_w,
        2 * plan.chains * (sending * dac_w + (1 - sending) * adc_w),
        cell_count(plan) * keys.cell_w,
    )


def power_parts(plan: Plan, loss: Any, operations: Any) -> dict[str, Any]:
    """`loss` is the drive's power over the radiated one, and `operations` are a block's total. Both may be arrays."""
    keys = plan.design.power
    amplifiers = amplifiers_w(plan, loss, behind=keys.amplifiers == "behind" and bool(plan.models))
    host = operations / plan.design.block_s / keys.operations_per_joule
    return dict(zip(PARTS, (amplifiers, *_steady_parts(plan), host), strict=True))

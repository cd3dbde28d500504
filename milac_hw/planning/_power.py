"""What the base station draws from its supply, averaged over a block."""

from typing import Any

from milac_hw.planning._plan import Plan
from milac_hw.setup._schema import Setup

PARTS = ("amplifiers_w", "chains_w", "converters_w", "cells_w", "host_w")
_USUAL_BITS = 10


def cell_count(plan: Plan) -> int:
    """An exact board has a cell for each direction between any two ports."""
    return sum(own.topology.ports**2 if own.exact else len(own.topology.pairs) for own in plan.models.values())


def amplifiers_w(plan: Plan, loss: Any, *, behind: bool) -> Any:
    """Amplifiers behind the board are charged for all of P_T, so that no design gains by radiating less."""
    keys, count, output = plan.setup.power, plan.chains, plan.transmit_w * plan.band.count / plan.band.subcarriers
    if behind:
        count = plan.setup.system.antennas
    elif plan.setup.precoding.power == "radiated":
        output = output * loss
    return plan.sending_share * output / keys.amplifier_efficiency + count * keys.amplifier_idle_w


def board_drive_dbm(setup: Setup, loss_db: float, *, behind: bool) -> float:
    """The power into the first board."""
    made_up_db = loss_db * (setup.precoding.power == "radiated")
    return setup.system.transmit_dbm + made_up_db - setup.power.amplifier_gain_db * behind


def power_parts(plan: Plan, loss: Any, operations: Any) -> dict[str, Any]:
    """`loss` is the drive's power over the radiated one, and `operations` are a block's total. Both may be arrays."""
    system, keys, twin, sending = plan.setup.system, plan.setup.power, plan.setup.twin, plan.sending_share
    lnas = {"antennas": 0, "receivers": plan.chains, "lnas": system.antennas}[system.uplink_noise]
    rate = keys.oversampling * system.symbol_rate_hz
    dac_bits, adc_bits = keys.dac_bits or twin.dac_bits or _USUAL_BITS, keys.adc_bits or twin.adc_bits or _USUAL_BITS
    dac_w = keys.dac_level_w * 2**dac_bits + keys.dac_bit_j * dac_bits * rate
    adc_w = keys.adc_step_j * 2**adc_bits * rate
    parts = (
        amplifiers_w(plan, loss, behind=keys.amplifiers == "behind" and bool(plan.models)),
        plan.chains * keys.chain_w + keys.oscillator_w + lnas * keys.lna_w,
        2 * plan.chains * (sending * dac_w + (1 - sending) * adc_w),
        cell_count(plan) * keys.cell_w,
        operations * system.symbol_rate_hz / system.coherence_symbols / keys.operations_per_joule,
    )
    return dict(zip(PARTS, parts, strict=True))

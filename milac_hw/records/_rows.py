"""A block's results as one row of a table."""

from collections.abc import Iterable, Sequence
from typing import Any

from milac_hw._arrays import decibels
from milac_hw._remarks import ASSUMPTION, OUTSIDE, Remark
from milac_hw.analysis._results import Block
from milac_hw.analysis._summary import UPLINK_MEANS

_SCALARS = (
    "nmse_db",
    "sum_rate",
    "effective_sum_rate",
    "measured_sum_rate",
    "sum_rate_radiated",
    "sum_rate_at_drive",
    "amplifier_gain_db",
    "insertion_loss_db",
    "synthesis_error_db",
    "gain",
    "evm",
    "bit_error_rate",
    "clipped",
    "retries",
    "estimate_lost",
    "precoder_lost",
    *UPLINK_MEANS,
    "uplink_evm",
)


def latency_columns(block: Block) -> dict[str, float]:
    if block.latency_parts is None:
        return {}
    parts = {f"latency_{name}": seconds for name, seconds in block.latency_parts.items()}
    return {"latency_s": sum(parts.values())} | parts


def block_row(block: Block) -> dict[str, Any]:
    values = {name: getattr(block, name) for name in _SCALARS}
    if block.epoch is not None and block.epoch.plan.design.clock.runs:
        values |= {"data_share": block.data_share, "switches": block.switches} | latency_columns(block)
    return {"block": block.index} | {name: value for name, value in values.items() if value is not None}


def table_row(block: Block) -> dict[str, Any]:
    """With each user's SINRs too."""
    row = block_row(block)
    for name in ("sinr", "measured_sinr"):
        row |= {f"{name}_db_{user}": decibels(value) for user, value in enumerate(getattr(block, name), 1)}
    return row


def remark_columns(remarks: Sequence[Remark]) -> dict[str, Any]:
    """A row's remarks, each behind its code."""
    return {
        "outside_model": any(own.kind == OUTSIDE for own in remarks),
        "remarks": " | ".join(f"{own.code}: {own.text}" for own in remarks if own.kind != ASSUMPTION),
    }


def with_remarks(rows: Iterable[dict[str, Any]], remarks: Sequence[Remark]) -> list[dict[str, Any]]:
    """The run's remarks are said once, in its first row. A run without any has no such columns."""
    columns = remark_columns(remarks)
    if not columns["remarks"]:
        return list(rows)
    return [row | columns | ({"remarks": None} if place else {}) for place, row in enumerate(rows)]

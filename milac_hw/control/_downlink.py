"""Sounding and data on the bench, through the loaded precoder."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._random import BlockStream, Purpose
from milac_hw.control._exchange import exchange_on
from milac_hw.control._plan import Plan, sounding_symbols
from milac_hw.devices._bench import Bench
from milac_hw.devices._milac import Milac
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._signals import bit_error_rate, measure_sinr, random_symbols

_CONSTELLATION_SYMBOLS = 128


class Data(NamedTuple):
    """The symbols that went through one precoder, (…, K, n), and their `share` of the block's data."""

    share: float
    equalised: Array
    squared_error: float
    bit_error_rate: float


class DownlinkPath:
    """`drive` (…, L, K) takes the users' symbols to the RF chains. `precoder` is checked after each capture."""

    def __init__(self, plan: Plan, bench: Bench) -> None:
        self.exchange, self._band = exchange_on(bench, "downlink"), plan.band
        self._sounding = plan.band.scrambled(dft_pilots(plan.design.users, sounding_symbols(plan.design)))
        self._data = BlockStream(bench.seed, Purpose.DATA)

    def _send(self, plan: Plan, precoder: Milac, drive: Array, symbols: Array) -> Array:
        """Both the symbols and the result are those of the used subcarriers."""
        band = self._band
        burst = band.modulate(plan.without_chains("downlink", band.filled(band.in_use(drive) @ symbols)))
        level_w = plan.noise_w + plan.transmit_w * plan.path_gains.max() * plan.subspace.antennas / drive.shape[-1]
        return band.in_use(band.demodulate(self.exchange.capture(burst, level_w, precoder).symbols))

    def sound(self, plan: Plan, precoder: Milac, drive: Array) -> tuple[Array, Array]:
        """Each user's gain and SINR, both (…, K)."""
        gains, sinrs = measure_sinr(self._sounding, self._send(plan, precoder, drive, self._sounding))
        return self._band.filled(gains), self._band.filled(sinrs)

    def send_data(self, plan: Plan, precoder: Milac, drive: Array, gains: Array, block: int, share: float) -> Data:
        """This `share` of the block's data, and at least one symbol."""
        modulation, gains = plan.design.downlink.modulation, self._band.in_use(gains)
        count = max(round(share * _data_count(plan)), 1)
        sent = random_symbols(self._data.at(block), modulation, (*gains.shape, count))
        equalised = self._send(plan, precoder, drive, sent) / gains[..., None]
        return Data(share, equalised, energy(equalised - sent) / sent.size, bit_error_rate(sent, equalised, modulation))


def _data_count(plan: Plan) -> int:
    return max(plan.data_symbols // plan.band.symbol_samples, 1)


def data_fields(plan: Plan, parts: Sequence[Data]) -> dict[str, Any]:
    """What a block's data shows, as fields of `Block`. Each precoder's part counts by its time on the air."""
    equalised, step = parts[0].equalised, max(plan.band.count // _CONSTELLATION_SYMBOLS, 1)
    if len(parts) > 1:
        joined, count = np.concatenate([own.equalised for own in parts], axis=-1), _data_count(plan)
        shown = min(count, -(-_CONSTELLATION_SYMBOLS * step // plan.band.count))
        equalised = joined[..., np.linspace(0, joined.shape[-1] - 1, shown).astype(int)]
    in_turn = np.moveaxis(plan.band.with_axis(equalised), 0, -1).reshape(equalised.shape[-2], -1)
    return {
        "constellation": in_turn[:, ::step][:, :_CONSTELLATION_SYMBOLS].copy(),
        "evm": math.sqrt(sum(own.share * own.squared_error for own in parts)),
        "bit_error_rate": sum(own.share * own.bit_error_rate for own in parts),
    }

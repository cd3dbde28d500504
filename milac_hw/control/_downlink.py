"""Sounding and data on the bench, through the loaded precoder."""

import math
from typing import Any

from milac_hw._arrays import Array, energy
from milac_hw._random import BlockStream, Purpose
from milac_hw.control._exchange import exchange_on
from milac_hw.devices._bench import Bench
from milac_hw.devices._milac import Milac
from milac_hw.planning._plan import Plan
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._signals import bit_error_rate, measure_sinr, random_symbols
from milac_hw.setup._schema import Setup

_CONSTELLATION_SYMBOLS = 128


class Downlink:
    """`drive` (L, K) takes the users' symbols to the RF chains. `precoder` is checked after each capture."""

    def __init__(self, setup: Setup, bench: Bench) -> None:
        users = setup.system.users
        self.exchange = exchange_on(bench, "downlink")
        self._sounding = dft_pilots(users, max(setup.downlink.sounding_symbols, 2 * users))
        self._data = BlockStream(bench.seed, Purpose.DATA)

    def _send(self, plan: Plan, precoder: Milac, drive: Array, symbols: Array) -> Array:
        burst = plan.without_chains("downlink", drive @ symbols)
        level_w = plan.noise_w + plan.transmit_w * plan.path_gains.max() * plan.subspace.antennas / len(symbols)
        return self.exchange.capture(burst, level_w, precoder).symbols

    def sound(self, plan: Plan, precoder: Milac, drive: Array) -> tuple[Array, Array]:
        """Each user's gain and SINR, both (K,)."""
        return measure_sinr(self._sounding, self._send(plan, precoder, drive, self._sounding))

    def send_data(self, plan: Plan, precoder: Milac, drive: Array, gains: Array, block: int) -> dict[str, Any]:
        """What the block's data shows, as fields of `Block`. There are none unless the setup asks for data."""
        modulation = plan.setup.downlink.modulation
        if modulation == "none":
            return {}
        sent = random_symbols(self._data.at(block), modulation, (len(gains), plan.data_symbols))
        equalised = self._send(plan, precoder, drive, sent) / gains[:, None]
        return {
            "constellation": equalised[:, :_CONSTELLATION_SYMBOLS].copy(),
            "evm": math.sqrt(energy(equalised - sent) / sent.size),
            "bit_error_rate": bit_error_rate(sent, equalised, modulation),
        }

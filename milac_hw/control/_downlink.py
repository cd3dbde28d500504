"""Sounding and data on the bench, through the loaded precoder."""

import functools
import math
from collections.abc import Callable, Sequence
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

_CONSTELLATION_SYMBOLS, _PHASE_PILOTS = 128, 32


class Data(NamedTuple):
    """The symbols that went through one precoder, (…, K, n), and their `share` of the block's `whole` number."""

    share: float
    whole: int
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
        if plan.design.streams < plan.design.users:
            gains, sinrs = (own * is_served(drive) for own in (gains, sinrs))
        return self._band.filled(gains), self._band.filled(sinrs)

    def send_data(self, plan: Plan, precoder: Milac, drive: Array, gains: Array, block: int, share: float) -> Data:
        send = functools.partial(self._send, plan, precoder, drive)
        return send_data(plan, send, self._data.at(block), gains, share, 1 - plan.design.uplink.share)


def is_served(drive: Array) -> Array:
    return np.asarray(drive.reshape(-1, drive.shape[-1]).any(axis=0))


def _data_count(plan: Plan, direction: float) -> int:
    return max(round(plan.data_symbols // plan.band.symbol_samples * direction), 1)


def send_data(
    plan: Plan, send: Callable[[Array], Array], rng: np.random.Generator, gains: Array, share: float, direction: float
) -> Data:
    """This `share` of a `direction`'s share of the data, and at least one symbol. Users without a gain have none."""
    modulation, gains = plan.design.downlink.modulation, plan.band.in_use(gains)
    count = _data_count(plan, direction)
    sent, served = random_symbols(rng, modulation, (*gains.shape, max(round(share * count), 1))), gains != 0
    equalised = send(sent) * (served / np.where(served, gains, 1))[..., None]
    if plan.design.training.tie_frames:
        # Each user's phase has run on since it was sounded, so the first symbols serve as pilots for it.
        known = -(-_PHASE_PILOTS // plan.band.count)
        overlaps = (
            (equalised[..., :known].conj() * sent[..., :known]).sum(axis=-1).reshape(-1, sent.shape[-2]).sum(axis=0)
        )
        equalised = equalised * np.exp(1j * np.angle(overlaps))[:, None]
    errors = energy(equalised[served] - sent[served]) / sent[served].size
    return Data(share, count, equalised, errors, bit_error_rate(sent[served], equalised[served], modulation))


def data_fields(plan: Plan, parts: Sequence[Data]) -> dict[str, Any]:
    """What a block's data shows, as fields of `Block`. Each precoder's part counts by its time on the air."""
    equalised, step = parts[0].equalised, max(plan.band.count // _CONSTELLATION_SYMBOLS, 1)
    if len(parts) > 1:
        joined, count = np.concatenate([own.equalised for own in parts], axis=-1), parts[0].whole
        shown = min(count, -(-_CONSTELLATION_SYMBOLS * step // plan.band.count))
        equalised = joined[..., np.linspace(0, joined.shape[-1] - 1, shown).astype(int)]
    in_turn = np.moveaxis(plan.band.with_axis(equalised), 0, -1).reshape(equalised.shape[-2], -1)
    return {
        "constellation": in_turn[:, ::step][:, :_CONSTELLATION_SYMBOLS].copy(),
        "evm": math.sqrt(sum(own.share * own.squared_error for own in parts)),
        "bit_error_rate": sum(own.share * own.bit_error_rate for own in parts),
    }

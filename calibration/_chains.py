"""Each RF chain's gain, phase and delay, from what the calibrated board reflects.

The receivers hear U·S11·D of what the downlink chains send, with U and D diagonal. S11 is known
and full, so U and D follow, but for a common factor that no precoder sees.
"""

import math
from collections.abc import Mapping

import numpy as np

from milac_hw._arrays import Array, decibels, energy, power
from milac_hw._errors import CheckError
from milac_hw._random import Purpose, generator
from milac_hw.boards._calibration import BoardCalibration
from milac_hw.boards._kind import through_stages
from milac_hw.calibration._states import random_states
from milac_hw.control._exchange import Exchange
from milac_hw.devices._bench import Bench, required
from milac_hw.planning._plan import Plan
from milac_hw.radio._signals import ChainResponse

_STATES = 6
_TONES_PER_CHAIN = 256
# The loopback runs this far above the pilots as received, and so far below P_T.
_LEVEL_OVER_PILOTS = 100.0
_LEAST_FIT_DB = 20.0
# A model that includes a switch's reflections fits the loopback, which bypasses that switch, only roughly.
_LEAST_FIT_WITH_SWITCH_DB = 8.0


def _delay(response: Array, frequencies: Array) -> float:
    """The slope of the phase of responses (..., tones), in symbols, for evenly spaced frequencies."""
    grid = np.fft.fftfreq(16 * len(frequencies), frequencies[1] - frequencies[0])
    peaks = power(np.fft.ifft(response, len(grid))).reshape(-1, len(grid)).sum(axis=0)
    delay, centred = float(grid[peaks.argmax()]), 2 * np.pi * (frequencies - frequencies.mean())
    for _ in range(3):
        turned = response * np.exp(1j * centred * delay)
        mean = turned.mean(axis=-1, keepdims=True)
        delay -= float(((turned * mean.conj()).imag * centred).sum() / (power(mean).sum() * (centred**2).sum() or 1))
    return delay


def _unit_mean(gains: Array) -> Array:
    return np.asarray(gains / np.exp(np.log(np.abs(gains)).mean() + 1j * np.angle(gains[0])))


def _spectrum(symbols: Array) -> Array:
    return np.fft.fftshift(np.fft.fft(symbols, norm="ortho"), axes=-1)


def measure_chains(
    plan: Plan, bench: Bench, boards: Mapping[str, BoardCalibration]
) -> tuple[ChainResponse, ChainResponse]:
    """The uplink's and the downlink's chains, each with a mean gain of 0 dB and its first phase at 0."""
    models = {name: board.model for name, board in boards.items()}
    least_db = _LEAST_FIT_WITH_SWITCH_DB if any(board.ways for board in boards.values()) else _LEAST_FIT_DB
    chains, rng = plan.chains, generator(bench.seed, Purpose.CALIBRATION, 1)
    receiver = required(bench.uplink_receiver, "uplink_receiver")
    loopback = Exchange(required(bench.downlink_source, "downlink_source"), receiver, hardware=bench.hardware)
    count, level_w = chains * _TONES_PER_CHAIN, _LEVEL_OVER_PILOTS * plan.noise_w * max(plan.snr, 1)
    frequencies, tones = np.fft.fftshift(np.fft.fftfreq(count)), np.exp(2j * np.pi * rng.random(count))
    # Chain k sends every L-th tone, so one capture holds the whole L×L response.
    combs = tones * (np.arange(count) % chains == np.arange(chains)[:, None])
    burst = np.fft.ifft(np.fft.ifftshift(combs, axes=-1), norm="ortho") * math.sqrt(chains * level_w)
    stages = [name for name, _ in plan.downlink_places]
    responses, reflections, from_users = [], [], []
    for _ in range(_STATES):
        states = {name: random_states(model, 1, rng)[0] for name, model in models.items()}
        for name, codes in states.items():
            bench.boards[name].store(0, codes)
            bench.boards[name].select(0)
        reflections.append(through_stages([(models[name], states[name]) for name in stages], plan.array).reflection)
        heard = _spectrum(loopback.capture(burst, level_w).symbols) / tones
        responses.append(heard.reshape(chains, -1, chains).swapaxes(1, 2))
        if bench.uplink_source is not None:
            pilots = np.abs(plan.pilots[:, :1]) * burst.sum(axis=0) / math.sqrt(chains * level_w)
            uplink = Exchange(bench.uplink_source, receiver, hardware=bench.hardware)
            from_users.append(_spectrum(uplink.capture(pilots, level_w / 10).symbols) / tones)
    known, by_chain = np.array(reflections)[..., None], frequencies.reshape(-1, chains).T
    matched = (np.array(responses) * known.conj()).sum(axis=0) / power(known).sum(axis=0)
    delays = np.array([[_delay(matched[i, k], by_chain[k]) for k in range(chains)] for i in range(chains)])
    up_delays, down_delays = delays.mean(axis=1) - delays.mean(), delays.mean(axis=0)
    # The loopback shows only sums of delays. The users' own burst tells which share is the uplink's.
    aligned = np.array(from_users) * np.exp(2j * np.pi * np.outer(up_delays, frequencies)) if from_users else None
    common = down_delays.mean() / 2 if aligned is None else _delay(aligned, frequencies)
    ramps = np.exp(2j * np.pi * (up_delays[:, None] + down_delays)[..., None] * by_chain)
    left, singular, right = np.linalg.svd((matched * ramps).mean(axis=-1))
    found = (np.array(responses) * ramps).mean(axis=-1)
    explained = singular[0] * np.outer(left[:, 0], right[0]) * known[..., 0]
    if (fit_db := decibels(energy(explained)) - decibels(energy(found - explained))) < least_db:
        raise CheckError(
            f"the RF chains' loopback follows the board's reflections to only {fit_db:.0f} dB; "
            "check the couplers and the order of the chains, or pass --no-chains"
        )
    symbol_s = 1 / plan.setup.system.symbol_rate_hz
    return (
        ChainResponse(_unit_mean(left[:, 0]), (up_delays + common) * symbol_s),
        ChainResponse(_unit_mean(right[0]), (down_delays - common) * symbol_s),
    )

"""Each RF chain's gain, phase and delay, from what the calibrated board reflects.

The receivers hear U·S11·D of what the downlink chains send, with U and D diagonal. S11 is known
and full, so U and D follow, but for a common factor that no precoder sees.
"""

import math
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from milac_hw._arrays import Array, decibels, energy, hermitian, power
from milac_hw._errors import CheckError
from milac_hw._random import Purpose, generator
from milac_hw.boards._calibration import BoardCalibration
from milac_hw.boards._fixed import is_fixed
from milac_hw.boards._kind import BoardKind, random_states, through_stages
from milac_hw.circuits._values import Configuration
from milac_hw.control._design import delay_profile
from milac_hw.control._exchange import Exchange
from milac_hw.control._plan import Plan
from milac_hw.devices._bench import Bench, base_radio, required
from milac_hw.radio._band import Band
from milac_hw.radio._signals import ChainResponse

_STATES = 6
_TONES_PER_CHAIN = 256
_FITTED_SUBCARRIERS, _TRIAL_DELAYS = 128, 401
# The share of the users' power that is allowed for outside their delay profile, as noise or as a wrong profile.
_PROFILE_FLOOR = 0.03
# The loopback runs this far above the pilots as received, and so far below P_T.
_LEVEL_OVER_PILOTS = 100.0
_LEAST_FIT_DB = 20.0
# A small model fits the loopback only roughly. So does one with the reflections of a switch that the loopback bypasses.
_LEAST_ROUGH_FIT_DB = 8.0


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


class _Tones:
    """A burst of unit power on each chain, whose one capture holds the whole L×L response at many frequencies.

    Chain k sends every L-th tone. `frequencies`, (L, tones), are its own, over the symbol rate.
    """

    def __init__(self, chains: int, rng: np.random.Generator) -> None:
        count = chains * _TONES_PER_CHAIN
        self._all, self._phases = np.fft.fftshift(np.fft.fftfreq(count)), np.exp(2j * np.pi * rng.random(count))
        combs = self._phases * (np.arange(count) % chains == np.arange(chains)[:, None])
        self.burst = np.fft.ifft(np.fft.ifftshift(combs, axes=-1), norm="ortho") * math.sqrt(chains)
        self.frequencies = self._all.reshape(-1, chains).T

    def responses(self, heard: Array) -> Array:
        """(receiving chain, sending chain, tones)."""
        return np.asarray((_spectrum(heard) / self._phases).reshape(len(heard), -1, len(heard)).swapaxes(1, 2))

    def users_burst(self, plan: Plan) -> Array:
        """All users send the sum of the chains' bursts, at the power of their pilots."""
        return np.asarray(np.abs(plan.pilots[:, :1]) * self.burst.sum(axis=0) / math.sqrt(len(self.burst)))

    def uplink_delay(self, plan: Plan, from_users: Array, relative_delays: Array, both_ways: float) -> float:
        """The delay that the receiving chains share, from captures of `users_burst`.

        `both_ways` is its sum with the delay that the sending chains share.
        """
        heard = _spectrum(from_users) / self._phases
        return _delay(heard * np.exp(2j * np.pi * np.outer(relative_delays, self._all)), self._all)


class _Subcarriers:
    """The same with OFDM. The chains take turns, and each sends on all subcarriers."""

    def __init__(self, chains: int, rng: np.random.Generator, band: Band) -> None:
        self._band, turns = band, -(-_TONES_PER_CHAIN // band.subcarriers)
        self._phases = np.exp(2j * np.pi * rng.random((band.subcarriers, 1, turns * chains)))
        self.burst = band.modulate(self._phases * np.tile(np.eye(chains), turns)) * math.sqrt(chains)
        self.frequencies = np.tile(band.numbers / band.subcarriers, (chains, 1))

    def responses(self, heard: Array) -> Array:
        symbols = self._band.demodulate(heard) / self._phases
        return np.asarray(symbols.reshape(*symbols.shape[:2], -1, len(heard)).mean(axis=2).transpose(1, 2, 0))

    def users_burst(self, plan: Plan) -> Array:
        amplitudes = np.sqrt(power(plan.pilots).mean(axis=(0, 2)))
        return self._band.modulate(self._phases * amplitudes[:, None])

    def uplink_delay(self, plan: Plan, from_users: Array, relative_delays: Array, both_ways: float) -> float:
        """The channel has delays too, so this is the delay at which it best fits the controller's delay profile."""
        band, places = self._band, self._band.spread(_FITTED_SUBCARRIERS)
        turns = 2j * np.pi * band.numbers[places] / band.subcarriers
        heard = np.array([(band.demodulate(own) / self._phases).mean(axis=-1)[places] for own in from_users])
        heard = np.hstack(list(heard * np.exp(np.outer(turns, relative_delays))))
        delays_s, powers = delay_profile(plan.design, plan.statistics)
        root = np.exp(-np.outer(turns, delays_s * band.width_hz)) * np.sqrt(powers.mean(axis=0))
        whitener = np.linalg.inv(np.linalg.cholesky(root @ hermitian(root) + _PROFILE_FLOOR * np.eye(len(places))))
        trials = both_ways / 2 + np.linspace(-1, 1, _TRIAL_DELAYS) * (abs(both_ways) / 2 + 1)
        return float(min(trials, key=lambda delay: energy(whitener @ (np.exp(turns * delay)[:, None] * heard))))


def _reflections(plan: Plan, stages: Sequence[tuple[BoardKind, Configuration]]) -> Array:
    """What the models reflect, (L, L, subcarriers)."""
    found = plan.band.across(lambda offset_hz: cast(Array, through_stages(stages, plan.array, offset_hz).reflection))
    return found.reshape(-1, plan.chains, plan.chains).transpose(1, 2, 0)


def loopback_level_w(plan: Plan) -> float:
    return _LEVEL_OVER_PILOTS * plan.noise_w * max(plan.snr, 1)


def change_db(before: ChainResponse, now: ChainResponse) -> float:
    """The error that the old gains would leave, but for a factor that all chains share."""
    ratios = now.gains / before.gains
    return decibels(1 - abs(ratios.mean()) ** 2 / power(ratios).mean())


def measure_chains(
    plan: Plan, bench: Bench, boards: Mapping[str, BoardCalibration]
) -> tuple[ChainResponse, ChainResponse]:
    """The uplink's and the downlink's chains, each with a mean gain of 0 dB and its first phase at 0."""
    models = {**plan.models, **{name: board.model for name, board in boards.items()}}
    is_rough = any(board.ways or board.model.transfer_error for board in boards.values())
    least_db = _LEAST_ROUGH_FIT_DB if is_rough else _LEAST_FIT_DB
    chains, rng = plan.chains, generator(bench.seed, Purpose.CALIBRATION, 1)
    receiver = required(bench.uplink_receiver, "uplink_receiver")
    loopback = Exchange(required(bench.downlink_source, "downlink_source"), receiver, hardware=bench.hardware)
    level_w, radio = loopback_level_w(plan), base_radio(bench)
    if radio is not None:
        radio.undo_chains(None, None)
    tones = _Subcarriers(chains, rng, plan.band) if plan.band.shape else _Tones(chains, rng)
    stages = [name for name, _ in plan.downlink_places]
    responses, reflections, from_users = [], [], []
    for _ in range(_STATES):
        states = {
            name: random_states(model, 1, rng)[0]
            if name in boards
            else model.encoding.random(np.arange(len(model.topology.pairs)), rng)
            for name, model in models.items()
        }
        for name in (name for name, model in models.items() if not is_fixed(model)):
            bench.boards[name].store(0, states[name])
            bench.boards[name].select(0)
        reflections.append(_reflections(plan, [(models[name], states[name]) for name in stages]))
        responses.append(tones.responses(loopback.capture(math.sqrt(level_w) * tones.burst, level_w).symbols))
        if bench.uplink_source is not None and radio is None:
            uplink = Exchange(bench.uplink_source, receiver, hardware=bench.hardware)
            from_users.append(uplink.capture(tones.users_burst(plan), level_w / 10).symbols)
    known, heard, by_chain = np.array(reflections), np.array(responses), tones.frequencies
    # What leaks from a radio's TX to its RX is the same in every state. So is what a switch has added to the model.
    if radio is not None or any(board.pilot_accuracy_db for board in boards.values()):
        known, heard = known - known.mean(axis=0), heard - heard.mean(axis=0)
    matched = (heard * known.conj()).sum(axis=0) / power(known).sum(axis=0)
    delays = np.array([[_delay(matched[i, k], by_chain[k]) for k in range(chains)] for i in range(chains)])
    up_delays, down_delays = delays.mean(axis=1) - delays.mean(), delays.mean(axis=0)
    # The loopback shows only sums of delays. The users' burst tells the uplink's share.
    common = down_delays.mean() / 2
    if from_users:
        common = tones.uplink_delay(plan, np.array(from_users), up_delays, down_delays.mean())
    ramps = np.exp(2j * np.pi * (up_delays[:, None] + down_delays)[..., None] * by_chain)
    left, singular, right = np.linalg.svd((matched * ramps).mean(axis=-1))
    found = (heard * ramps).mean(axis=-1)
    explained = singular[0] * np.outer(left[:, 0], right[0]) * known.mean(axis=-1)
    if (fit_db := decibels(energy(explained)) - decibels(energy(found - explained))) < least_db:
        raise CheckError(
            f"the RF chains' loopback agrees with the board's reflections to only {fit_db:.0f} dB; check the "
            "couplers and the order of the chains, or pass --no-chains (chains=False in Python)"
        )
    if radio is not None:  # it finds each burst's start by itself
        common, down_delays = 0.0, down_delays - down_delays.mean()
    symbol_s = 1 / plan.design.symbol_rate_hz
    return (
        ChainResponse(_unit_mean(left[:, 0]), (up_delays + common) * symbol_s),
        ChainResponse(_unit_mean(right[0]), (down_delays - common) * symbol_s),
    )

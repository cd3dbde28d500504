"""Taking a switch's own reflections out of a board's model, with pilots through the paths that a run takes.

The sweeps leave open one 2-port at each of the board's ports, so the model includes what the switch reflects there. In
a run, other reflections stand in their place. Each port's difference is the one that lets a single channel explain the
uplink in many states of the board. The cables' phases are left open too. They matter only to a controller that is told
the statistics, and those then give them.
"""

import logging
import math
from collections.abc import Callable
from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy, hermitian, power, solve, transpose
from milac_hw._random import Purpose, generator
from milac_hw._remarks import announce
from milac_hw.boards._calibration import BoardCalibration
from milac_hw.boards._kind import random_states
from milac_hw.boards._network import NetworkBoard
from milac_hw.calibration._band import with_band
from milac_hw.circuits._network import Load, terminate
from milac_hw.circuits._ways import Ways
from milac_hw.control._exchange import exchange_on
from milac_hw.control._plan import Plan
from milac_hw.devices._bench import Bench
from milac_hw.radio._estimation import dft_pilots

# So many states are fitted at least, and so many more judge the fit.
_FITTED, _UNSEEN = 20, 4
_USUAL_REFLECTION, _LARGEST_REFLECTION = 0.2, 0.7
_WANTED_SNR, _SAMPLES = 1e4, (256, 8192)
_LEAST_ACCURACY_DB = 20.0
# The phases come from draws that no run reaches. Their channels have so many times the error of one measurement.
_UNUSED_BLOCKS, _CHANNEL_ERROR, _USUAL_PHASE = range(1 << 30, (1 << 30) + 6), 10.0, 1.0
_log = logging.getLogger("milac_hw.calibration")


def _pilots(plan: Plan, bench: Bench) -> Callable[[], Array]:
    """What measures the uplink, (…, L, K), with the users at the power of their pilots."""
    band, users, exchange = plan.band, plan.design.users, exchange_on(bench, "uplink")
    samples = min(np.clip(_WANTED_SNR * users * band.subcarriers / plan.snr, *_SAMPLES), exchange.source.max_symbols)
    count = max(int(samples) // band.symbol_samples, users)
    phases = np.exp(2j * np.pi * generator(bench.seed, Purpose.CALIBRATION, 4).random((*band.shape, 1, count)))
    sent, amplitudes = phases * dft_pilots(users, count), np.sqrt(plan.snr * plan.noise_w / plan.path_gains / users)
    burst, level_w = band.modulate(amplitudes[:, None] * sent), plan.noise_w * (1 + 2 * plan.snr)
    return lambda: band.demodulate(exchange.capture(burst, level_w).symbols) @ hermitian(sent) / count


@attrs.frozen(eq=False)
class _Uplink:
    """What was `heard`, (states, L, K), while the board had `s`. A sounder hears through `ways`, on its `routes`."""

    s: Array
    heard: Array
    antennas: Load
    ways: Ways
    routes: tuple[tuple[int, ...], ...]

    def _combiners(self, unknowns: Array) -> Array:
        """The unknowns are what each port's load reflects, and then the logarithms of the chains' gains."""
        ports, chains = self.s.shape[1], self.heard.shape[1]
        s = solve(np.eye(ports) - self.s * unknowns[:ports], self.s)
        reflections, combiners = zip(*(terminate(own, chains, self.antennas) for own in s), strict=True)
        if self.routes:
            waves = [np.hstack([self.ways.incident(own, route) for route in self.routes]) for own in reflections]
            return transpose(np.array(combiners) @ waves)
        return transpose(np.array(combiners) * np.exp(np.r_[0, unknowns[ports:]]))

    def channel(self, loads: Array, states: slice, heard: Array) -> Array:
        return np.asarray(np.linalg.lstsq(np.concatenate(self._combiners(loads)[states]), np.concatenate(heard))[0])

    def _missed(self, unknowns: Array) -> Array:
        """By the channel that best explains the fitted states."""
        combiners = self._combiners(unknowns)
        channel = np.linalg.lstsq(np.concatenate(combiners[_UNSEEN:]), np.concatenate(self.heard[_UNSEEN:]))[0]
        return np.asarray((self.heard - combiners @ channel) / math.sqrt(energy(self.heard) / self.heard.size or 1))

    def fit(self) -> tuple[Array, float]:
        """The unknowns, and the share of the unseen states' power that this leaves unexplained."""
        from scipy.optimize import least_squares

        ports, chains = self.s.shape[1], self.heard.shape[1]
        found, is_port = np.zeros(ports + chains - 1, complex), np.arange(ports + chains - 1) < ports
        free = is_port & (np.arange(len(found)) >= chains) if self.routes else np.ones(len(found), bool)
        if not self.routes:  # each chain alone explains the uplink by the channel times its gain
            combiners = self._combiners(found)
            each = np.array([np.linalg.lstsq(combiners[:, own], self.heard[:, own])[0] for own in range(chains)])
            found[ports:] = 1j * np.angle((each[1:] * each[0].conj()).sum(axis=(1, 2)))

        def whole(values: Array) -> Array:
            return np.asarray(np.eye(len(found))[:, free] @ np.ascontiguousarray(values).view(complex))

        def residuals(values: Array, noise: float) -> Array:
            own = whole(values)
            return np.append(self._missed(own)[_UNSEEN:], noise / _USUAL_REFLECTION * own[:ports]).view(float)

        for _ in range(2):
            noise = float(np.sqrt(np.mean(np.abs(self._missed(found)[_UNSEEN:]) ** 2)))
            found = whole(least_squares(residuals, found[free].view(float), args=(noise,), ftol=1e-3, max_nfev=20).x)
        return found, float(np.mean(np.abs(self._missed(found)[:_UNSEEN]) ** 2))


def _antenna_phases(plan: Plan, channels: Array, error: float) -> Array:
    """Those that make some `channels`, (draws, M, K), most likely under the statistics. `error` is their own."""
    from scipy.optimize import least_squares

    whiteners, scales = (
        np.zeros((channels.shape[2], *[channels.shape[1]] * 2), complex),
        power(channels).mean(axis=(0, 1)),
    )
    for group in plan.subspace.groups:
        covariance = group.whole_root @ hermitian(group.whole_root) + error * np.eye(channels.shape[1])
        whiteners[group.users] = np.linalg.inv(np.linalg.cholesky(covariance))

    def residuals(phases: Array) -> Array:
        whitened = np.einsum("kam,dmk->dka", whiteners, np.exp(1j * phases)[:, None] * channels / np.sqrt(scales))
        return np.append(whitened.ravel().view(float), phases / _USUAL_PHASE)

    return np.asarray(least_squares(residuals, np.zeros(channels.shape[1])).x)


def hears_its_antennas(plan: Plan, bench: Bench) -> bool:
    """Whether the users are heard through one board, with phases that last and without moving a cable."""
    is_wired = bench.uplink_source is not None and bench.uplink_receiver is not None
    must_move = bench.sounding is not None and bench.sounding.shares_cables
    return is_wired and not must_move and len(plan.models) == 1 and not plan.design.training.tie_frames


def on_own_paths(plan: Plan, bench: Bench, name: str, board: BoardCalibration) -> BoardCalibration:
    """The same calibration, with its model ending where a run's own paths begin. Only a network model can hold that."""
    if board.ways is None or not isinstance(model := board.model, NetworkBoard):
        return board
    band, (inputs, outputs) = plan.band, plan.design.stages[name].size
    count = _UNSEEN + max(_FITTED, 4 * outputs // inputs)
    states = random_states(model, count, generator(bench.seed, Purpose.CALIBRATION, 3))
    listen = (bench.sounding and bench.sounding.raw_uplink) or _pilots(plan, bench)

    def hear(chosen: Array) -> Array:
        heard = []
        for state in chosen:
            bench.boards[name].store(0, state)
            bench.boards[name].select(0)
            heard.append(band.with_axis(listen()))
        return np.array(heard)

    heard, fits, models = (
        hear(states),
        [],
        cast(list[NetworkBoard], [model] if model.band is None else model.band.boards),
    )
    for own in models:
        offset_hz = float(band.offsets_hz[place := band.place(own.frequency_hz - model.frequency_hz)])
        s = np.array([model.scattering_at(state, offset_hz) for state in states])
        ways, routes = (
            cast(Ways, board.ways_at(model.frequency_hz + offset_hz)),
            getattr(bench.sounding, "input_routes", ()),
        )
        uplink = _Uplink(s, heard[:, place], plan.array.at(offset_hz), ways, routes)
        fits.append((uplink, *uplink.fit()))
    loads, missed = np.array([own[1][: inputs + outputs] for own in fits]), float(np.mean([own[2] for own in fits]))
    accuracy_db = -decibels(missed or 1)
    if not (accuracy_db >= _LEAST_ACCURACY_DB and np.abs(loads).max() < _LARGEST_REFLECTION):
        announce(
            _log,
            "switch-in-model",
            f"pilots through the antennas fit board {name} to only {accuracy_db:.0f} dB, so its model keeps the "
            "switch's own reflections, which costs rate; connect the antennas and the users, let nothing move, and "
            "calibrate again",
        )
        return board
    lines, emulator = np.ones(inputs + outputs, complex), bench.channel_emulator
    if emulator is not None and plan.scene.independent and not plan.design.learning_blocks:
        (uplink, unknowns, _), few, channels = fits[len(fits) // 2], slice(2 * outputs // inputs + 1), []
        for block in _UNUSED_BLOCKS:
            emulator.set_block(block)
            channels.append(uplink.channel(unknowns, few, hear(states[few])[:, band.place(0)]))
        emulator.set_block(0)
        lines[inputs:] = np.exp(-1j * _antenna_phases(plan, np.array(channels), _CHANNEL_ERROR * missed))
    all_ways = [
        cast(Ways, board.ways_at(own.frequency_hz)).without_connectors(-load.conj()).absorbing(0 * lines, 1 / lines)
        for own, load in zip(models, loads, strict=True)
    ]
    models = [
        attrs.evolve(own, network=own.network.behind_connectors(-load.conj()).behind(lines))
        for own, load in zip(models, loads, strict=True)
    ]
    board = attrs.evolve(board, model=models[0], ways=all_ways[len(models) // 2], pilot_accuracy_db=accuracy_db)
    return board if model.band is None else with_band(board, models, all_ways)

"""Measurements with their noise: through an analyzer, or through a source and a receiver."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, power
from milac_hw._errors import InputError
from milac_hw.circuits._network import Load, terminate
from milac_hw.circuits._sweeps import driven_ports
from milac_hw.circuits._values import Configuration
from milac_hw.conformance._trial import BreachError, LackError, Trial, need, noise_bound
from milac_hw.conformance.strategies import _configuration
from milac_hw.control._exchange import Exchange
from milac_hw.devices._capabilities import NetworkAnalyzer, connections
from milac_hw.devices._radio import Radio
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._tying import turned_like

# A subcarrier that has all the power needs fewer.
_SYMBOLS, _OFDM_SYMBOLS = 1024, 128
_FEWEST_COPIES = 4
_MOST_CONNECTIONS = 16
# The noise is itself measured, on a thousand samples or so.
_NOISE_MARGIN = 1.3
# An error that lasts through a burst is measured on a few sweeps only.
_STEADY_MARGIN = 4


@attrs.frozen(eq=False)
class Reading:
    """Values, and a bound on the variance of each. What was not measured is NaN."""

    values: Array
    variance: float = 0.0

    def __add__(self, other: "Reading") -> "Reading":
        return Reading(self.values + other.values, self.variance + other.variance)

    def __mul__(self, factor: complex) -> "Reading":
        return Reading(factor * self.values, abs(factor) ** 2 * self.variance)

    def differs(self, other: "Reading", tolerance: float) -> bool:
        """By more than the noise of both, plus `tolerance` of this one's size."""
        known = ~np.isnan(self.values - other.values)
        noise = math.sqrt(_NOISE_MARGIN * (self.variance + other.variance) * noise_bound(int(known.sum())))
        allowed = noise + tolerance * math.sqrt(energy(self.values[known]))
        return not math.sqrt(energy((self.values - other.values)[known])) <= allowed


def expect_close(what: str, expected: Reading, actual: Reading, tolerance: float) -> None:
    if expected.differs(actual, tolerance):
        errors = np.nan_to_num(np.abs(expected.values - actual.values))
        worst = np.unravel_index(errors.argmax(), errors.shape)
        place = ", ".join(str(index + 1) for index in worst)
        raise BreachError(f"{what}; worst at ({place})", complex(expected.values[worst]), complex(actual.values[worst]))


def apply(trial: Trial, name: str, configuration: Configuration, slot: int = 0) -> None:
    trial.bench.boards[name].store(slot, configuration)
    trial.bench.boards[name].select(slot)


def scramble(trial: Trial, offset: int = 0) -> dict[str, Configuration]:
    """Apply a random configuration to every board."""
    chosen = {name: _configuration(board.info, trial.seed + offset) for name, board in trial.bench.boards.items()}
    for name, configuration in chosen.items():
        apply(trial, name, configuration)
    return chosen


def analyzer_on(trial: Trial, name: str) -> NetworkAnalyzer | None:
    """None also while its cables are on the users."""
    sounding = trial.bench.sounding
    return None if sounding is not None and sounding.shares_cables else trial.bench.analyzers.get(name)


def sweep(trial: Trial, name: str, ports: Sequence[int]) -> Array:
    """S among these ports. A column that a one-path analyzer cannot drive is NaN."""
    if name in trial.bench.switches:
        trial.bench.switches[name].connect(ports)
    s = trial.bench.analyzers[name].measure(trial.frequency_hz).s[0]
    return np.where(driven_ports(s) if len(s) == 2 and s[:, 0].any() else True, s, np.nan)[: len(ports), : len(ports)]


def scattering(trial: Trial, name: str) -> Reading:
    """A board's S. An uncorrected switch is taken through some of its connections, always the same."""
    analyzer = need(analyzer_on(trial, name), f"analyzer on board {name}")
    switch, ports = trial.bench.switches.get(name), trial.bench.boards[name].info.topology.ports
    routes, s = connections(ports, analyzer.ports), np.full((ports, ports), np.nan, complex)
    known = None if trial.plan.calibration is None else trial.plan.calibration.boards[name]
    if switch is not None and known is not None and (ways := known.ways_at(trial.frequency_hz)) is not None:
        sweeps = {(0, own): sweep(trial, name, own) for own in routes}
        if np.isnan(sweeps[0, routes[0]]).any():
            sweeps |= {(0, own[::-1]): sweep(trial, name, own[::-1]) for own in routes}
        return Reading(ways.remove({key: np.nan_to_num(found) for key, found in sweeps.items()}, 1)[0])
    for own in routes[:1] if switch is None else routes[:: math.ceil(len(routes) / _MOST_CONNECTIONS)]:
        found = sweep(trial, name, own)
        s[np.ix_(own, own)] = np.where(np.isnan(found), s[np.ix_(own, own)], found)
    return Reading(s)


class Path:
    """The uplink or the downlink. A burst of magnitude 1 is sent at the pilots' power, or at P_T in all.

    On a band, all that power goes on one subcarrier: the used one nearest the trial's frequency, which is at `place`.
    """

    def __init__(self, trial: Trial, direction: str, *, needs_phase: bool = True) -> None:
        plan, bench = trial.plan, trial.bench
        if needs_phase and plan.design.training.tie_frames:
            raise LackError("it compares the phases of captures, so give the users the base station's reference")
        self.source = need(getattr(bench, f"{direction}_source"), f"{direction} source")
        self.receiver = need(getattr(bench, f"{direction}_receiver"), f"{direction} receiver")
        self._plan, self._uplink = plan, direction == "uplink"
        self._steady_variance, self._band = 0.0, plan.band
        self.place = plan.band.place(trial.offset_hz)
        self.offset_hz, self._symbols = float(plan.band.offsets_hz[self.place]), _SYMBOLS
        if plan.band.shape:
            self._symbols = min(_OFDM_SYMBOLS, self.source.max_symbols // plan.band.symbol_samples)
            if self._symbols < _OFDM_SYMBOLS // 4:
                raise LackError(f"the {direction} source holds only {self._symbols} OFDM symbols")
        self._exchange = Exchange(self.source, self.receiver, hardware=bench.hardware)
        if self._uplink:
            self.amplitudes = np.sqrt(plan.snr * plan.noise_w / (plan.path_gains * plan.subspace.users))
            self.level_w = plan.noise_w * (1 + 2 * plan.snr)
        else:
            self.amplitudes = np.full(plan.chains, math.sqrt(plan.transmit_w / plan.chains))
            self.level_w = plan.noise_w + plan.transmit_w * plan.path_gains.max()

    def amplify(self, factor: float) -> None:
        """Raise the amplitude of later bursts, unless the source cannot give it."""
        with contextlib.suppress(InputError):
            self.source.load(factor * self.amplitudes[:, None])
            self.amplitudes, self.level_w = factor * self.amplitudes, factor**2 * self.level_w

    def turned_like(self, measured: Array, expected: Array) -> Array:
        """Without each user's own phase, (…, users), if the users are a radio, whose chains nobody calibrates."""
        return turned_like(measured, expected) if isinstance(self.receiver, Radio) else measured

    def _capture_all(self, burst: Array, level: float) -> Array:
        band, plan = self._band, self._plan
        symbols = np.zeros((band.subcarriers, *burst.shape), complex)
        symbols[self.place] = math.sqrt(band.subcarriers) * burst
        symbols = symbols.reshape(*band.shape, *burst.shape)
        samples = band.modulate(symbols if self._uplink else plan.without_chains("downlink", symbols))
        capture = self._exchange.capture(samples, level * self.level_w)
        heard, self._steady_variance = capture.symbols, _STEADY_MARGIN * capture.steady_variance / band.subcarriers
        if heard.shape != (shape := (self.receiver.channels, samples.shape[1])) or not (np.abs(heard) < 1e50).all():
            raise BreachError("a capture must be finite, with a row for each channel", shape, heard)
        heard = band.demodulate(heard) / math.sqrt(band.subcarriers)
        return (plan.without_chains("uplink", heard) if self._uplink else heard).reshape(-1, shape[0], burst.shape[1])

    def capture(self, burst: Array, level: float = 1.0) -> Array:
        """Send a burst in √W, with the RF chains' calibration applied."""
        return np.asarray(self._capture_all(burst, level)[self.place])

    def _averaged(self, burst: Array, places: int | slice) -> Reading:
        repeats = max(self._symbols // burst.shape[1], _FEWEST_COPIES)
        copies = self._capture_all(np.tile(self.amplitudes[:, None] * burst, repeats), 1.0)[places]
        copies = copies.reshape(*copies.shape[:-1], repeats, burst.shape[1])
        variance = float(copies.var(axis=-2, ddof=1).mean(axis=-1).max()) / repeats
        return Reading(copies.mean(axis=-2), variance + self._steady_variance)

    def averaged(self, burst: Array) -> Reading:
        """What a short burst gives, from many copies of it."""
        return self._averaged(burst, self.place)

    def on_all_subcarriers(self, burst: Array) -> Reading:
        """The same, with a first axis for the subcarriers that it arrives on."""
        return self._averaged(burst, slice(None))

    def response(self, drive: Array | None = None, level: float = 1.0) -> Reading:
        """What each column of `drive` gives, in √W. By default each channel is driven alone."""
        drive = np.diag(self.amplitudes) if drive is None else drive
        count = max(self._symbols, self._symbols // 16 * drive.shape[1])
        sequences = dft_pilots(drive.shape[1], count) * np.exp(1j * np.pi * np.arange(count) ** 2 / count)
        received = self.capture(drive @ sequences, level)
        values = received @ sequences.conj().T / count
        variance = float(power(received - values @ sequences).sum(axis=1).max()) / (count - len(sequences)) / count
        return Reading(values, variance + self._steady_variance)


class Uplink:
    """The channel as many random states of the main board show it, which then predicts any other state."""

    def __init__(self, trial: Trial) -> None:
        self.path, self._plan = Path(trial, "uplink"), trial.plan
        self._name, names = trial.plan.routes[0].tuned, trial.plan.routes[0].names
        info, combiners, readings = need(trial.bench.boards.get(self._name), "board").info, [], []
        self._others = {name: trial.plan.models[name].encoding.safe() for name in names}
        for offset in range(math.ceil(1.5 * trial.plan.subspace.antennas / trial.plan.chains) * len(names) + 2):
            for name in (name for name in names if name != self._name and name in trial.bench.boards):
                self._others[name] = _configuration(trial.bench.boards[name].info, trial.seed + offset)
                apply(trial, name, self._others[name])
            apply(trial, self._name, configuration := _configuration(info, trial.seed + offset))
            combiners.append(self._combiner(configuration))
            readings.append(self.path.response())
        stacked, variance = np.concatenate(combiners), max(reading.variance for reading in readings)
        self._solver = np.linalg.pinv(stacked)
        self.measured = Reading(np.concatenate([reading.values for reading in readings]), variance)
        self.fitted = Reading(stacked @ self._solver @ self.measured.values)

    def _combiner(self, configuration: Configuration) -> Array:
        """The other stages are as they were set last."""
        load, offset_hz = self._plan.array.at(self.path.offset_hz), self.path.offset_hz
        for name, own in reversed((self._others | {self._name: configuration}).items()):
            model = self._plan.models[name].in_detail()
            load = Load(*terminate(model.scattering_at(own, offset_hz).T, model.topology.inputs, load))
        return cast(Array, load.through).T

    def through(self, combiner: Array, tolerance: float) -> Reading:
        """combiner·H·amplitudes. The model's own error spreads through the fit as noise does."""
        weights, seen = combiner @ self._solver, self.measured
        variance = seen.variance + tolerance**2 * float(power(seen.values).mean()) / 4
        return Reading(weights @ seen.values, variance * float(np.linalg.norm(weights, 2)) ** 2)

    def predict(self, configuration: Configuration, tolerance: float) -> Reading:
        return self.through(self._combiner(configuration), tolerance)


@attrs.frozen
class Eye:
    """A way to see what a board really does, and what its model says that this should show."""

    look: Callable[[], Reading]
    predict: Callable[[Configuration], Reading]
    tolerance: float

    def expect(self, what: str, configuration: Configuration) -> None:
        expect_close(what, self.predict(configuration), self.look(), self.tolerance)


def eye_on(trial: Trial, name: str) -> Eye | None:
    """The board's analyzer, or else the uplink through it."""
    if analyzer_on(trial, name) is not None:

        def predict(state: Configuration) -> Reading:
            return Reading(trial.plan.models[name].in_detail().scattering_at(state, trial.offset_hz))

        return Eye(lambda: scattering(trial, name), predict, trial.tolerance)
    if name == trial.plan.routes[0].tuned:
        try:
            uplink = Uplink(trial)
        except LackError:
            return None
        return Eye(uplink.path.response, lambda state: uplink.predict(state, trial.tolerance), trial.tolerance)
    return None

"""Sources and receivers made of a network analyzer: the link is linear, so its S-parameters give every capture."""

import functools
import itertools
import math
from typing import Any, cast

import numpy as np

from milac_hw._arrays import Array, complex_normal, dbm, decibels, hermitian, power, solve, transpose
from milac_hw._errors import CaptureError, InputError, StateError
from milac_hw._random import Purpose, generator
from milac_hw._remarks import ASSUMPTION, Remark
from milac_hw.boards._front_end import TRAINING_BOARD
from milac_hw.circuits._network import terminate
from milac_hw.circuits._sweeps import driven_ports
from milac_hw.circuits._values import Configuration
from milac_hw.circuits._ways import Ways
from milac_hw.control._plan import Plan
from milac_hw.control._user_ports import user_ports
from milac_hw.devices._capabilities import (
    Capture,
    Instrument,
    NetworkAnalyzer,
    Receiver,
    Source,
    check_arming,
    check_burst,
    sweep_at,
)
from milac_hw.drivers.link._site import Site, board_model, plan_at
from milac_hw.radio._estimation import noise_factor
from milac_hw.radio._propagation import propagate
from milac_hw.tuning._response import band_transfer

_NOISE_SWEEPS = 16
_AMPLE_RANGE_DB = 25


def _routes(chains: list[int], users: list[int], ports: int) -> list[tuple[list[int], list[int]]]:
    """The fewest groups of chains and users that fit the analyzer, and between them hold every pair."""

    def split(items: list[int], size: int) -> list[list[int]]:
        return [items[start : start + size] for start in range(0, len(items), size)]

    plans = (list(itertools.product(split(chains, own), split(users, ports - own))) for own in range(1, ports))
    return min(plans, key=len)


class Sounder:
    """The chains are the board's inputs, on the first ports. `shares_cables` if a user has another of its ports."""

    def __init__(self, site: Site, seed: int) -> None:
        self._name = f"instruments.{site.role}"
        if site.model is None or len(site.design.stages) != 1:
            raise InputError(f'{self._name} needs one board for both directions: precoding.architecture = "single"')
        self._site, self._seed = site, seed
        self._board, self.analyzer = site.peer(TRAINING_BOARD), site.peer("analyzer")
        self._switch = site.peer("switch") if "switch" in site.tables else None
        topology = board_model(site).topology
        self._chains, self._users = list(range(topology.inputs)), user_ports(site.design, site.tables)
        if self._switch is not None:
            self._routes = _routes(self._chains, self._users, self.analyzer.ports)
        elif max(self._users) < self.analyzer.ports:
            self._routes = [(self._chains, self._users)]
        else:
            raise InputError(
                f"{self._name} has a user on port {max(self._users) + 1}, but the analyzer has {self.analyzer.ports}; "
                "set user_ports, or add [instruments.switch]"
            )
        self.shares_cables = min(self._users) < topology.ports
        self.input_routes = tuple({tuple(chains): None for chains, _ in self._routes})
        self._rng = generator(seed, Purpose.UPLINK_NOISE, 1)

    def ends(self) -> dict[str, Instrument]:
        """The instruments that it stands for, by role."""
        chains, users = len(self._chains), len(self._users)
        roles: dict[str, Instrument] = {}
        for direction, sent, heard in (("uplink", users, chains), ("downlink", chains, users)):
            roles[f"{direction}_receiver"] = receiver = _Receiver(self, heard)
            roles[f"{direction}_source"] = _Source(self, sent, direction == "uplink", receiver)
        return roles

    @functools.cached_property
    def _plan(self) -> Plan:
        return plan_at(self._site, self._seed)

    def _connect(self, chains: list[int], users: list[int]) -> tuple[Array, Array]:
        """The analyzer's ports that they are on."""
        if self._switch is None:
            return np.array(chains), np.array(users)
        self._switch.connect([*chains, *users])
        return np.arange(len(chains)), len(chains) + np.arange(len(users))

    def _sweep(self) -> Array:
        """S (…, ports, ports) on all subcarriers. What a one-path analyzer cannot drive follows from reciprocity."""
        system = self._site.design
        try:
            s = sweep_at(self.analyzer, system.frequency_hz + system.band.offsets_hz)
        except InputError as error:
            error.add_note(
                "the sounder needs one sweep of all subcarriers, which system.frequency_hz, system.subcarriers and "
                "system.symbol_rate_hz place"
            )
            raise
        return np.where(driven_ports(s[0]), s, transpose(s)).reshape(*system.band.shape, *s.shape[1:])

    def raw_gains(self, uplink: bool = True) -> Array:
        """(…, chains, users), as the analyzer sees them."""
        gains = np.empty((*self._site.design.band.shape, len(self._chains), len(self._users)), complex)
        for chains, users in self._routes:
            near, far = self._connect(chains, users)
            s, columns = self._sweep(), [*map(self._users.index, users)]
            gains[..., np.array(chains)[:, None], columns] = (s if uplink else transpose(s))[..., near[:, None], far]
        return gains

    def _gains(self, uplink: bool, configuration: Configuration) -> Array:
        """From each sender to each hearer, as the board is now."""
        gains = self._without_ways(self.raw_gains(uplink), configuration)
        return np.asarray(gains if uplink else transpose(gains))

    def _without_ways(self, gains: Array, configuration: Configuration) -> Array:
        """The gains (…, chains, users) at the calibrated inputs. A user's own way counts as part of its channel.

        A wave sent to one input comes back from the switch into all of them, by the board's modelled reflection.
        """
        plan = self._plan
        if self._switch is None or plan.calibration is None or plan.ways(TRAINING_BOARD) is None:
            return gains
        board, model = plan.calibration.boards[TRAINING_BOARD], plan.models[TRAINING_BOARD]

        def incident(offset_hz: float) -> Array:
            reflection = cast(Array, model.loaded_at(configuration, plan.array, offset_hz).reflection)
            ways = cast(Ways, board.ways_at(model.frequency_hz + offset_hz))
            return np.hstack([ways.incident(reflection, route) for route in self.input_routes])

        return solve(transpose(plan.band.across(incident)), gains)

    @functools.cached_property
    def _variance(self) -> float:
        """Of one measured gain."""
        near, far = self._connect(*self._routes[0])
        repeats = np.array([self._sweep()[..., far[:, None], near] for _ in range(_NOISE_SWEEPS)])
        return float(repeats.var(axis=0, ddof=1).mean())

    def _uplink_noise(self, configuration: Configuration, shape: tuple[int, ...]) -> Array:
        """The antennas' noise passes the board. No port sees that path, so the board's model shapes it."""
        plan, model, chains = self._plan, self._plan.models[TRAINING_BOARD], len(self._chains)
        if model.reciprocal:
            combiner = transpose(band_transfer(model, configuration, plan.array, plan.band)[0])
        else:
            combiner = terminate(model.scattering(configuration).T, chains, plan.array)[1].T
        passed = plan.loop.antenna_noise * plan.noise_w * combiner @ hermitian(combiner)
        covariance = passed + plan.loop.receiver_noise_w * np.eye(chains)
        return np.asarray(noise_factor(covariance) @ complex_normal(self._rng, shape))

    def _downlink_noise(self, shape: tuple[int, ...]) -> Array:
        return math.sqrt(self._plan.noise_w) * complex_normal(self._rng, shape)

    def hear(self, burst: Array, uplink: bool) -> Capture:
        """There are no RF chains here, yet the controller undoes any that its calibration holds."""
        plan, variance, configuration = self._plan, self._variance, self._board.read_back()
        gains = self._gains(uplink, configuration)
        chains = getattr(plan.calibration, "uplink_chains" if uplink else "downlink_chains", None)
        if uplink:
            noise = functools.partial(self._uplink_noise, configuration)
            heard = propagate(plan.band, gains, burst, noise, receiving=chains)
        else:
            heard = propagate(plan.band, gains, burst, self._downlink_noise, sending=chains)
        strongest_w = float(power(plan.band.demodulate(burst)).sum(axis=-2).max())
        return Capture(heard, reference=burst[0], steady_variance=variance * strongest_w)

    def settings(self) -> dict[str, Any]:
        return {"user_ports": [port + 1 for port in self._users], "added_noise_seed": self._seed}

    def remark(self, path_gain: float) -> Remark:
        noise_dbm, floor_db = dbm(self._site.design.noise_w), decibels(max(self._variance, 1e-30))
        margin_db = decibels(path_gain) - floor_db
        text = (
            f"an analyzer measured the link, and noise of {noise_dbm:.4g} dBm was added from seed {self._seed}. The "
            f"analyzer's own noise is {margin_db:.0f} dB below the weakest user's path"
        )
        if margin_db < _AMPLE_RANGE_DB:
            return Remark("noisy-sounder", f"{text}, which costs rate: lower its bandwidth_hz, or average more")
        return Remark("sounder", text, ASSUMPTION)


class _End(Instrument):
    def __init__(self, sounder: Sounder, channels: int) -> None:
        self._sounder, self.channels = sounder, channels

    @property
    def identity(self) -> str:
        analyzer: NetworkAnalyzer = self._sounder.analyzer
        return f"sounded by {analyzer.identity}"

    def settings(self) -> dict[str, Any]:
        return self._sounder.settings()


class _Receiver(_End, Receiver):
    armed: int | None = None
    capture: Capture | None = None

    def arm(self, symbols: int, level_w: float) -> None:
        check_arming(symbols, level_w)
        self.armed, self.capture = symbols, None

    def fetch(self) -> Capture:
        if self.capture is None:
            raise CaptureError("no burst was sent since the receiver was armed; call the source's fire() first")
        return self.capture


class _Source(_End, Source):
    _burst: Array | None = None

    def __init__(self, sounder: Sounder, channels: int, uplink: bool, receiver: _Receiver) -> None:
        super().__init__(sounder, channels)
        self._uplink, self._receiver = uplink, receiver

    def load(self, symbols: Array) -> None:
        check_burst(symbols, self.channels)
        self._burst = symbols.astype(complex)

    def fire(self) -> None:
        if self._burst is None:
            raise StateError("the source holds no burst; call load() first")
        count, self._receiver.armed = self._receiver.armed, None
        if count is not None:
            burst = np.pad(self._burst[:, :count], ((0, 0), (0, max(0, count - self._burst.shape[1]))))
            self._receiver.capture = self._sounder.hear(burst, self._uplink)

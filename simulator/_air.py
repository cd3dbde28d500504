"""The twin's radio channel, and the paths from each source to each receiver."""

import functools
import math
import weakref
from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from milac_hw._arrays import Array, complex_normal, energy, hermitian, identity, power, transpose
from milac_hw._errors import InputError
from milac_hw._random import BlockStream, Purpose
from milac_hw.boards._antennas import AntennaArray, across_band, antenna_load
from milac_hw.circuits._blocks import Solved, as_matrix
from milac_hw.circuits._network import Load, terminate
from milac_hw.control._design import Design, waveform_of
from milac_hw.control._options import uplink_noises
from milac_hw.devices._capabilities import ChannelEmulator, Probe
from milac_hw.radio._channel import Channel
from milac_hw.radio._estimation import noise_factor
from milac_hw.radio._models import Scene
from milac_hw.radio._motion import doppler_hz
from milac_hw.radio._propagation import Drift, Echoes, Leak, over_a_symbol, propagate, spoilt_by
from milac_hw.radio._signals import ChainResponse
from milac_hw.simulator._board import TwinBoard
from milac_hw.simulator._crystals import Crystals

# The boards are solved on a few subcarriers, until those predict further ones this well.
_TOLERANCE_DB = -55.0
_MOST_INSTANTS = 16
# Users lock their frequency to the downlink, and keep this share of their crystals' offset.
_UNLOCKED = 0.02


def _heard(radiated: Array | None, channel: Array) -> Array:
    return transpose(channel) if radiated is None else transpose(channel) @ radiated


def _instants_in_a_symbol(design: Design, scene: Scene) -> int:
    """How many show the channel's change within an OFDM symbol. One carrier has no neighbours to leak into."""
    if scene.independent or not design.band.shape or (scene.recorded and not scene.lists_paths and not scene.period_s):
        return 1
    if scene.speed_m_per_s is None:
        return 3
    turns = doppler_hz(scene.speed_m_per_s, design.frequency_hz) * design.subcarriers / design.symbol_rate_hz
    return min(2 + int(8 * turns), _MOST_INSTANTS, design.subcarriers) if turns else 1


class Air(ChannelEmulator, Probe):
    """Waves in √W, from symbols at one end to symbols at the other. With subcarriers, matrices have a first axis."""

    def __init__(
        self,
        design: Design,
        truth: Channel,
        used: Array | None,
        scene: Scene,
        seed: int,
        boards: Mapping[str, TwinBoard],
        chains: tuple[ChainResponse | None, ChainResponse | None],
    ) -> None:
        self._design, self._truth, self._boards = design, truth, boards
        self._receiving, self._sending = ([boards[name] for name in route.names] for route in design.routes)
        self.uplink_chains, self.downlink_chains = chains
        self._whole_band = waveform_of(design).band
        self.band = attrs.evolve(self._whole_band, used=design.band.used if used is None else used)
        array = design.array or AntennaArray()
        self._array = antenna_load(
            self.band, array.scattering(design.frequency_hz), across_band(array, design.frequency_hz, self.band)
        )
        self._bare = None if self._array.through is None else self._across(self._array_through)
        self._noise, (before, behind_w) = math.sqrt(design.noise_w), uplink_noises(design.receivers, design.noise_w)
        self._antenna_noise, self._own_noise = self._noise * math.sqrt(before), math.sqrt(behind_w)
        purposes = (Purpose.UPLINK_NOISE, Purpose.DOWNLINK_NOISE, *[Purpose.RECEIVER_NOISE] * bool(behind_w))
        self._streams = {purpose: BlockStream(seed, purpose) for purpose in purposes}
        self._combiners: weakref.WeakKeyDictionary[Solved, tuple[Array, Array]] = weakref.WeakKeyDictionary()
        self._radiating: tuple[list[Solved], Array | None] = [], self._bare
        self._downlink: tuple[Array | None, Array | None, Array] = None, None, np.zeros(0)
        self._instants = _instants_in_a_symbol(design, scene)
        self.crystals: Crystals | None = None
        self.set_block(0)

    def add_crystals(self, crystals: Crystals, seed: int) -> None:
        self.crystals, self._streams[Purpose.CRYSTALS] = crystals, BlockStream(seed, Purpose.CRYSTALS)
        self.set_block(self.block)

    def _at_the_users(self, symbols: Array, sign: int) -> Array:
        if self.crystals is None:
            return symbols
        rng = np.random.default_rng(self._draw(Purpose.CRYSTALS, (2,)).view(np.uint64))
        return np.asarray(
            symbols * self.crystals.turns(symbols.shape[1], self._design.symbol_rate_hz, rng, sign * _UNLOCKED)
        )

    @property
    def identity(self) -> str:
        return "milac-hw,twin channel,0"

    def set_block(self, index: int) -> None:
        if index < 0:
            raise InputError(f"blocks count from 0, so there is no block {index}")
        self._channel, self.block, self._delay_s = self._truth.at(index), index, 0.0
        self._late: list[tuple[float, Array]] | None = None
        self._drift: Sequence[Array] = ()
        for stream in self._streams.values():
            stream.at(index)
        for board in self._boards.values():
            board.block = index

    def set_time(self, delay_s: float) -> None:
        self._delay_s, self._late = delay_s, None
        if self._instants == 1:
            self._channel = self._truth.during(self.block, delay_s)
            return
        # The symbol lies around that time, and within the block.
        length_s, end_s = self.band.subcarriers / self.band.width_hz, max(self._design.block_s, delay_s)
        start_s, at = (
            max(min(delay_s - length_s / 2, end_s - length_s), 0),
            functools.partial(self._truth.during, self.block),
        )
        self._channel, *self._drift = over_a_symbol(at, start_s, length_s, self._instants)

    def _draw(self, purpose: Purpose, shape: tuple[int, ...]) -> Array:
        return self._streams[purpose].draw(shape)

    def _across(self, function: Callable[[float], Array]) -> Array:
        return self.band.across(function, _TOLERANCE_DB)

    def _array_through(self, offset_hz: float) -> Array:
        return self._array.at(offset_hz).forward(np.eye(self._design.antennas))

    def _leaks(self, response: Callable[[Array], Array]) -> list[Leak]:
        """`response` takes a part of the channel to its part of the whole path."""
        if not self.band.shape:
            return []
        if self._late is None:
            after_s = self.band.covered_samples / self.band.width_hz
            paths = self._truth.echoes(self.block, self._delay_s, after_s)
            self._late = [(delay_s, part) for delay_s, part in paths if delay_s > after_s]
        leaks: list[Leak] = [Drift(np.array([response(part) for part in self._drift]))] if self._drift else []
        if self._late:
            leaks.append(Echoes(self.band, ((delay_s, response(part)) for delay_s, part in self._late)))
        return leaks

    def _listening(self) -> tuple[Array | None, Array | None]:
        """What the RF chains hear of the waves in the air, (L, M), and the factor of the antennas' noise in that.

        By reciprocity it is the transpose of radiating. Both are None for matched antennas without a board.
        """
        if not self._receiving:
            return (combiner := None if self._bare is None else transpose(self._bare)), combiner
        at_carrier = self._solved(self._receiving, 0.0, reverse=True)
        if (solved := at_carrier[0]) not in self._combiners:

            def at(offset_hz: float) -> Array:
                stages = self._solved(self._receiving, offset_hz, reverse=True) if offset_hz else at_carrier
                return self._through(stages, offset_hz).T

            # M noise sources seen through L chains are drawn as L, with the same covariance.
            combiner = self._across(at)
            self._combiners[solved] = combiner, noise_factor(combiner @ hermitian(combiner))
        return self._combiners[solved]

    def _uplink_noise(self, factor: Array | None, shape: tuple[int, ...]) -> Array:
        noise = self._draw(Purpose.UPLINK_NOISE, shape)
        noise *= self._antenna_noise
        noise = noise if factor is None else factor @ noise
        if self._own_noise:
            noise += self._own_noise * self._draw(Purpose.RECEIVER_NOISE, shape)
        return noise

    def uplink(self, symbols: Array) -> Array:
        """From the users to the RF chains."""
        (combiner, factor), symbols = self._listening(), self._at_the_users(symbols, 1)

        def heard(channel: Array) -> Array:
            return channel if combiner is None else combiner @ channel

        noise, chains = functools.partial(self._uplink_noise, factor), self.uplink_chains
        return propagate(self.band, heard(self._channel), symbols, noise, receiving=chains, leaks=self._leaks(heard))

    def _reflection(self) -> Array:
        def at(offset_hz: float) -> Array:
            load = self._solved(self._sending, offset_hz)[0] if self._boards else self._array.at(offset_hz)
            reflection = as_matrix(load.reflection)
            return np.zeros((self._design.chains,) * 2, complex) if reflection is None else reflection

        return self._across(at)

    def response(self, path: str) -> Array:
        """Of the "uplink", the "downlink" or the "loopback", (…, outputs, inputs), without the RF chains' errors."""
        if path == "uplink":
            return self._channel if (combiner := self._listening()[0]) is None else np.asarray(combiner @ self._channel)
        return self._to_users(self._radiated()) if path == "downlink" else self._reflection()

    def noise(self, count: int, rng: np.random.Generator, *, at_users: bool) -> Array:
        """So many samples of what the users or the RF chains hear in one symbol's bandwidth, at the carrier."""
        if at_users:
            return self._noise * complex_normal(rng, (self._design.users, count))
        before, behind = complex_normal(rng, (2, self._design.chains, count))
        factor = self._listening()[1]
        before = before if factor is None else self.band.near(factor, 0.0) @ before
        return np.asarray(self._antenna_noise * before + self._own_noise * behind)

    def loopback(self, symbols: Array) -> Array:
        """What the first downlink board reflects into the RF chains' own receivers."""
        noise = functools.partial(self._uplink_noise, self._listening()[1])
        return propagate(
            self.band, self._reflection(), symbols, noise, sending=self.downlink_chains, receiving=self.uplink_chains
        )

    def _solved(self, boards: Sequence[TwinBoard], offset_hz: float, *, reverse: bool = False) -> list[Solved]:
        """Each stage in the load of those after it, from the RF chains on."""
        reflection, stages = self._array.at(offset_hz).reflection, list[Solved]()
        for board in reversed(boards):
            stages.insert(0, board.solve(reflection, reverse=reverse, offset_hz=offset_hz))
            reflection = stages[0].reflection
        return stages

    def _through(self, stages: Sequence[Solved], offset_hz: float) -> Array:
        waves = functools.reduce(lambda waves, stage: stage.through @ waves, stages[1:], stages[0].through)
        return self._array.at(offset_hz).forward(waves)

    def _radiated(self) -> Array | None:
        """What the antennas radiate for each RF chain, (M, L). None where they are matched and have no board."""
        if (at_carrier := self._solved(self._sending, 0.0)) != self._radiating[0]:

            def at(offset_hz: float) -> Array:
                return self._through(self._solved(self._sending, offset_hz) if offset_hz else at_carrier, offset_hz)

            self._radiating = at_carrier, self._across(at)
        return self._radiating[1]

    def _to_users(self, radiated: Array | None) -> Array:
        """From each RF chain to each user, (K, L). The sounding, the data and the scoring all ask for it."""
        if self._downlink[0] is not self._channel or self._downlink[1] is not radiated:
            self._downlink = self._channel, radiated, _heard(radiated, self._channel)
        return self._downlink[2]

    def to_users(self, symbols: Array) -> Array:
        """From the RF chains to the users."""
        radiated = self._radiated()
        response, leaks = self._to_users(radiated), self._leaks(functools.partial(_heard, radiated))

        def noise(shape: tuple[int, ...]) -> Array:
            drawn = self._draw(Purpose.DOWNLINK_NOISE, shape)
            drawn *= self._noise
            return drawn

        return self._at_the_users(
            propagate(self.band, response, symbols, noise, sending=self.downlink_chains, leaks=leaks), -1
        )

    def _near(self, frequency_hz: float) -> tuple[Array, Load]:
        """The channel and the array on the subcarrier nearest to a frequency."""
        offset_hz = frequency_hz - self._design.frequency_hz
        return self._whole_band.near(self._channel, offset_hz), self._array.at(offset_hz)

    def link(self, frequency_hz: float) -> Array:
        """S among the one board's inputs and then the users' antennas, which are matched and do not couple."""
        board, (channel, array) = self._receiving[0], self._near(frequency_hz)
        s, chains = board.scattering(frequency_hz), board.info.topology.inputs
        reflection, sent = terminate(s, chains, array)
        heard = terminate(s.T, chains, array)[1].T
        return np.block([[reflection, heard @ channel], [channel.T @ sent, np.zeros((channel.shape[1],) * 2)]])

    def room(self, frequency_hz: float) -> Array:
        """S among the users' antennas and then the ports of the array."""
        channel, array = self._near(frequency_hz)
        (antennas, users), at_ports = channel.shape, channel if array.through is None else array.through.T @ channel
        reflection = np.zeros((antennas, antennas)) if array.reflection is None else array.reflection
        return np.block([[np.zeros((users, users)), at_ports.T], [at_ports, reflection]])

    def channel(self) -> Array:
        return np.asarray(self._channel.copy())

    def downlink(self, drive: Array) -> tuple[Array, float]:
        waves = (
            drive if self.downlink_chains is None else self.band.chain_gains(self.downlink_chains)[..., None] * drive
        )
        response = self._to_users(radiated := self._radiated()) @ waves
        waves = waves if radiated is None else radiated @ waves
        return spoilt_by(self._leaks(functools.partial(_heard, waves)), response), energy(waves) / self.band.count

    def transfer(self) -> Array:
        radiated, antennas = self._radiated(), self._design.antennas
        radiated = (
            np.broadcast_to(identity(antennas), (*self.band.shape, antennas, antennas))
            if radiated is None
            else radiated
        )
        if self.downlink_chains is None:
            return radiated
        return np.asarray(radiated * self.band.chain_gains(self.downlink_chains)[..., None, :])

    def detected(self, rows: Array, amplitudes: Array) -> tuple[Array, Array]:
        combiner, factor = self._listening()
        if self.uplink_chains is not None:
            rows = rows * self.band.chain_gains(self.uplink_chains)[..., None, :]
        whole = rows if combiner is None else rows @ combiner

        def heard(channel: Array) -> Array:
            return np.asarray(whole @ channel * amplitudes)

        noise = self._antenna_noise**2 * power(rows if factor is None else rows @ factor) + self._own_noise**2 * power(
            rows
        )
        return spoilt_by(self._leaks(heard), heard(self._channel)), noise.sum(axis=-1)

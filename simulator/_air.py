"""The twin's radio channel, and the paths from each source to each receiver."""

import functools
import math
import weakref
from collections.abc import Mapping

import numpy as np

from milac_hw._arrays import Array, energy, watts
from milac_hw._errors import InputError
from milac_hw._random import BlockStream, Purpose
from milac_hw.circuits._blocks import Solved, as_matrix
from milac_hw.circuits._network import array_load, terminate
from milac_hw.devices._capabilities import ChannelEmulator, Probe
from milac_hw.planning._boards import antenna_scattering
from milac_hw.planning._channels import true_channel
from milac_hw.radio._estimation import noise_factor
from milac_hw.radio._signals import ChainResponse
from milac_hw.setup._schema import Setup
from milac_hw.simulator._board import TwinBoard


class Air(ChannelEmulator, Probe):
    """Waves in √W, from symbols at one end to symbols at the other."""

    def __init__(
        self,
        setup: Setup,
        seed: int,
        boards: Mapping[str, TwinBoard],
        chains: tuple[ChainResponse | None, ChainResponse | None],
    ) -> None:
        self._setup, self._boards = setup, boards
        self.uplink_chains, self.downlink_chains = chains
        self._truth = true_channel(setup, seed)
        self._array = array_load(antenna_scattering(setup))
        self._noise = math.sqrt(watts(setup.system.noise_dbm))
        stated = (setup.twin.receiver_noise_dbm, setup.system.receiver_noise_dbm)
        self._own_noise = math.sqrt(setup.system.chain_noise_w(next((own for own in stated if own is not None), None)))
        self._antenna_noise = self._noise * math.sqrt(setup.system.antenna_noise)
        purposes = (Purpose.UPLINK_NOISE, Purpose.DOWNLINK_NOISE, Purpose.RECEIVER_NOISE)
        self._streams = {purpose: BlockStream(seed, purpose) for purpose in purposes}
        self._noise_factors: weakref.WeakKeyDictionary[Solved, Array] = weakref.WeakKeyDictionary()
        self._radiating: tuple[list[Solved], Array | None] = [], self._array.through
        self.set_block(0)

    @property
    def identity(self) -> str:
        return "milac-hw,twin channel,0"

    def set_block(self, index: int) -> None:
        if index < 0:
            raise InputError(f"blocks count from 0, so there is no block {index}")
        self._channel, self.block = self._truth.at(index), index
        self._at_ports = self._from_air(self._channel)
        for stream in self._streams.values():
            stream.at(index)
        for board in self._boards.values():
            board.block = index

    def set_time(self, delay_s: float) -> None:
        self._channel = self._truth.during(self.block, delay_s)
        self._at_ports = self._from_air(self._channel)

    def _draw(self, purpose: Purpose, shape: tuple[int, ...]) -> Array:
        return self._streams[purpose].draw(shape)

    def _through(self, chains: ChainResponse | None, symbols: Array) -> Array:
        return symbols if chains is None else chains.apply(symbols, self._setup.system.symbol_rate_hz)

    def _from_air(self, waves: Array) -> Array:
        """What leaves the antennas' ports. By reciprocity it is the transpose of radiating."""
        return waves if self._array.through is None else self._array.through.T @ waves

    def _receive(self, waves: Array) -> Array:
        """What the RF chains deliver when `waves` leave the main board along with the antennas' noise."""
        noise = self._antenna_noise * self._draw(Purpose.UPLINK_NOISE, waves.shape)
        if "main" in self._boards:
            # M noise sources seen through L chains are drawn as L, with the same covariance.
            solved = self._boards["main"].solve(self._array.reflection, reverse=True)
            if solved not in self._noise_factors:
                through = self._array.forward(solved.through)
                self._noise_factors[solved] = noise_factor(through.T @ through.conj())
            noise = self._noise_factors[solved] @ noise
        else:
            noise = self._from_air(noise)
        if self._own_noise:
            noise += self._own_noise * self._draw(Purpose.RECEIVER_NOISE, waves.shape)
        return self._through(self.uplink_chains, waves + noise)

    def uplink(self, symbols: Array) -> Array:
        """From the users to the RF chains."""
        if "main" not in self._boards:
            return self._receive(self._at_ports @ symbols)
        combiner = self._boards["main"].solve(self._array.reflection, reverse=True).through.T
        return self._receive((combiner @ self._at_ports) @ symbols)

    def loopback(self, symbols: Array) -> Array:
        """What the first downlink board reflects into the RF chains' own receivers."""
        waves = self._through(self.downlink_chains, symbols)
        reflection = as_matrix(self._downlink_stages()[0].reflection if self._boards else self._array.reflection)
        return self._receive(np.zeros_like(waves) if reflection is None else reflection @ waves)

    def _downlink_stages(self) -> list[Solved]:
        if "stage_b" in self._boards:
            last = self._boards["stage_b"].solve(self._array.reflection)
            return [self._boards["stage_a"].solve(last.reflection), last]
        return [self._boards["main"].solve(self._array.reflection)] if self._boards else []

    def _radiated(self) -> Array | None:
        """What the antennas radiate for each RF chain, (M, L). None where they are matched and have no board."""
        stages = self._downlink_stages()
        if stages != self._radiating[0]:
            through = functools.reduce(lambda waves, stage: stage.through @ waves, stages[1:], stages[0].through)
            self._radiating = stages, self._array.forward(through)
        return self._radiating[1]

    def to_users(self, symbols: Array) -> Array:
        """From the RF chains to the users."""
        response = self._channel.T if (radiated := self._radiated()) is None else self._channel.T @ radiated
        received = self._draw(Purpose.DOWNLINK_NOISE, (len(response), symbols.shape[1]))
        received *= self._noise
        received += response @ self._through(self.downlink_chains, symbols)
        return received

    def link(self, frequency_hz: float) -> Array:
        """S among the main board's inputs and then the users' antennas, which are matched and do not couple."""
        board = self._boards["main"]
        s, chains = board.scattering(frequency_hz), board.info.topology.inputs
        reflection, sent = terminate(s, chains, self._array)
        heard = terminate(s.T, chains, self._array)[1].T
        users = np.zeros((self._channel.shape[1],) * 2)
        return np.block([[reflection, heard @ self._channel], [self._channel.T @ sent, users]])

    def room(self) -> Array:
        """S among the users' antennas and then the ports of the array."""
        antennas, users = self._at_ports.shape
        reflection = np.zeros((antennas, antennas)) if self._array.reflection is None else self._array.reflection
        return np.block([[np.zeros((users, users)), self._at_ports.T], [self._at_ports, reflection]])

    def channel(self) -> Array:
        return np.asarray(self._channel.copy())

    def downlink(self, drive: Array) -> tuple[Array, float]:
        waves = drive if self.downlink_chains is None else self.downlink_chains.gains[:, None] * drive
        if (radiated := self._radiated()) is not None:
            waves = radiated @ waves
        return self._channel.T @ waves, energy(waves)

"""The cables between the emulated instruments and the one twin behind them."""

import functools
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np

from milac_hw._arrays import Array
from milac_hw._random import Purpose, generator
from milac_hw.boards._front_end import TRAINING_BOARD
from milac_hw.circuits._values import Configuration
from milac_hw.simulator._board import TwinBoard
from milac_hw.simulator._lab._defects import (
    half_way,
    spoil_capture,
    spoil_configuration,
    spoil_downlink,
    spoil_paths,
    spoil_scattering,
)
from milac_hw.simulator._twin import World


class Sink(Protocol):
    """A receiver, as the signal sees it."""

    @property
    def armed(self) -> bool: ...

    def hear(self, symbols: Array, reference: Array) -> None: ...


class BiasLines:
    """What drives one board's cells. The twin learns of a change when something is measured.

    `refresh` brings `driven` up to date, for a controller that also acts between its commands.
    """

    def __init__(self, board: TwinBoard, defect: str | None) -> None:
        self.board, self.info, self.defect = board, board.info, defect
        self.driven: Configuration = board.info.safe_configuration()
        spoil_configuration(defect, self.info, self.driven)
        self._seen: Configuration | None = None
        self._unsettled, self._updates = False, 0
        self.refresh: Callable[[], None] = lambda: None

    def settle(self) -> None:
        self.refresh()
        if self.driven is self._seen and not self._unsettled:
            return
        self._updates += 1
        if self.defect == "missed-dac-update" and self._updates % 3 == 0:
            self._seen = self.driven
            return
        early = self.defect == "early-acknowledgement" and self._seen is not None and self.driven is not self._seen
        present = half_way(self.info, self._seen, self.driven) if early and self._seen is not None else self.driven
        # Unchecked: a DAC gives whatever it is told to.
        self.board._store(0, spoil_configuration(self.defect, self.info, present))
        self.board._select(0)
        self._seen, self._unsettled = self.driven, early


class Rig:
    def __init__(self, twin: World, seed: int, defect: str | None) -> None:
        self.design, self.wanted, self.defect, self.twin = twin.design, twin.wanted, defect, twin
        self.boards = {
            name: BiasLines(board, defect if name == TRAINING_BOARD else None)
            for name, board in self.twin.boards.items()
        }
        self.sinks: dict[str, Sink] = {}
        self.switched: set[str] = set()  # the boards that the lab reaches through a switch
        self._seed, self._streams = seed, 0
        self._rng = self.new_rng()
        self._last: Array | None = None
        self._last_sweep: Array | None = None

    def new_rng(self) -> np.random.Generator:
        self._streams += 1
        return generator(self._seed, Purpose.INSTRUMENTS, self._streams)

    def set_block(self, index: int) -> None:
        self.twin.air.set_block(0 if self.defect == "frozen-channel" else index)

    def send(self, direction: str, burst: Array) -> None:
        """Play a burst, and trigger the armed receivers."""
        air, uplink, downlink = self.twin.air, self.sinks["uplink"], self.sinks["downlink"]
        for lines in self.boards.values():
            lines.settle()
        if direction == "downlink":
            burst = spoil_downlink(self.defect, burst)
        if direction == "downlink" and downlink.armed:
            downlink.hear(air.to_users(burst), burst[0])
        if uplink.armed:
            received = air.uplink(burst) if direction == "uplink" else air.loopback(burst)
            received = spoil_capture(self.defect, received, self.design.noise_w, self._rng)
            if self.defect == "stale-capture":
                received, self._last = 0 * received if self._last is None else self._last, received
            turn = np.exp(2j * np.pi * self._rng.random()) if self.defect == "unlocked-clock" else 1
            uplink.hear(turn * received, turn * burst[0])

    def sweep(
        self, board: str, frequencies_hz: Array, ports: int, paths: Mapping[int, int], bandwidth_hz: float = 1e3
    ) -> Array:
        """What an analyzer sees whose port k is joined to cable `paths[k]`, or else left open."""
        self.boards[board].settle()
        network, ends = self._cabled(board, spoil_paths(self.defect, paths))
        distinct, places = np.unique(frequencies_hz, return_inverse=True)
        own, far = np.array(list(ends), int), np.array(list(ends.values()), int)
        seen = np.array([network(frequency)[np.ix_(far, far)] for frequency in distinct])[places]
        s = np.tile(np.eye(ports, dtype=complex), (len(frequencies_hz), 1, 1))
        s[:, own[:, None], own] = self.twin.analyzers[board].noisy(seen, bandwidth_hz)
        if self.defect == "stale-sweep":
            last, self._last_sweep = self._last_sweep, s
            s = s if last is None or last.shape != s.shape else last
        return spoil_scattering(self.defect, s, frequencies_hz / self.design.frequency_hz)

    def _cabled(self, board: str, paths: Mapping[int, int]) -> tuple[Callable[[float], Array], Mapping[int, int]]:
        """What the analyzer sees, and each of its ports' place on that.

        It is a switch with errors, or else the bare board, or the link once the outputs are on the antennas.
        """
        topology, wanted = self.boards[board].info.topology, self.wanted
        on_users = wanted.signals == "analyzer" and wanted.cables == "users"
        if board in self.switched and (switch := self.twin.switch_networks.get(board)) is not None:
            measure = functools.partial(switch.measure, paths, on_users=on_users)
            return measure, {port: port for port in range(switch.analyzer_ports)}
        if not on_users and max(paths.values(), default=0) < topology.ports:
            return self.twin.boards[board].scattering, paths
        first = topology.inputs if on_users else topology.ports
        cables = [*range(topology.inputs), *range(first, first + self.design.users)]
        return self.twin.air.link, {own: cables.index(cable) for own, cable in paths.items() if cable in cables}

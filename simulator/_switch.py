"""The twin's switch between an analyzer and a board, solved as the network of small switches that it is.

Each analyzer port has a selector, and each cable a switch that takes one of the selectors. Where the users
are on the switch too, each board output has one more, between its cable and its antenna.
"""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from milac_hw._arrays import Array, solve
from milac_hw._errors import InputError
from milac_hw.circuits._network import behind_connectors, behind_lines, delay_lines
from milac_hw.devices._capabilities import Switch
from milac_hw.simulator._air import Air
from milac_hw.simulator._board import TwinBoard
from milac_hw.simulator._options import ErrorSizes

_COMMON, _THROWS = slice(0, 1), slice(1, None)


def _amplitude(loss_db: float | None) -> float:
    return 0.0 if loss_db is None else float(10 ** (-loss_db / 20))


class _AbsorptiveSwitch:
    """Port 0 is the common one. The ports `with_leads` have a cable. It is the same at every frequency."""

    def __init__(self, twin: ErrorSizes, throws: int, with_leads: slice, rng: np.random.Generator) -> None:
        def turns(*shape: int) -> Array:
            return np.asarray(np.exp(2j * np.pi * rng.random(shape)))

        # Two reflections meet at each port, its own and that of the far port or the termination.
        reflection = _amplitude(twin.switch_return_loss_db) / math.sqrt(2)
        self._reflections, self._terminations = reflection * turns(2, throws + 1)
        leakage = np.triu(_amplitude(twin.switch_isolation_db) * turns(throws + 1, throws + 1), 1)
        self._leakage = leakage + leakage.T
        self._through = 10 ** (-twin.switch_loss_db * rng.uniform(0.5, 1, throws) / 20)
        self._leads = np.ones(throws + 1, complex)
        self._leads[with_leads] = delay_lines(twin.cable_phase_deg * rng.uniform(-1, 1, throws + 1))[with_leads]

    def scattering(self, throw: int | None) -> Array:
        s = self._leakage + np.diag(self._terminations)
        if throw is not None:
            on = [0, throw + 1]
            s[np.ix_(on, on)] = self._through[throw] * (1 - np.eye(2))
        return behind_lines(behind_connectors(s, self._reflections), self._leads)


def _ended(s: Array, outer: Array, inner: Array, load: Array) -> Array:
    """S among the `outer` ports, while the waves that leave the `inner` ones come back through `load`."""
    returned = load @ solve(np.eye(len(inner)) - s[np.ix_(inner, inner)] @ load, s[np.ix_(inner, outer)])
    return np.asarray(s[np.ix_(outer, outer)] + s[np.ix_(outer, inner)] @ returned)


class SwitchNetwork:
    """The analyzer is taken to be corrected exactly, with its port k at the end of cable k.

    `users` is how many cables follow the board's.
    """

    def __init__(
        self, twin: ErrorSizes, rng: np.random.Generator, board: TwinBoard, air: Air, analyzer_ports: int, users: int
    ) -> None:
        self._board, self._air, topology = board, air, board.info.topology
        self.analyzer_ports, self.cables = analyzer_ports, topology.ports + users
        self._selectors = [_AbsorptiveSwitch(twin, self.cables, _THROWS, rng) for _ in range(analyzer_ports)]
        self._sides = [_AbsorptiveSwitch(twin, analyzer_ports, _COMMON, rng) for _ in range(self.cables)]
        outputs = range(topology.inputs, topology.ports) if users else ()
        self._antennas = {cable: _AbsorptiveSwitch(twin, 2, _THROWS, rng) for cable in outputs}
        self._network = functools.lru_cache(maxsize=256)(self._solve_network)
        straight = self._network(tuple(range(analyzer_ports)))
        near = np.arange(analyzer_ports)
        far = analyzer_ports + near
        self._correction = straight[near, near], straight[far, far], straight[near, far]

    def _solve_network(self, selectors: tuple[int | None, ...]) -> Array:
        """S among the analyzer's ports, the cables' ends, and any antennas. An idle cable takes the first selector."""
        from scipy.linalg import block_diag

        sides = [selectors.index(cable) if cable in selectors else 0 for cable in range(self.cables)]
        on_air = any(cable is not None and cable >= self._board.info.topology.ports for cable in selectors)
        parts = [switch.scattering(throw) for switch, throw in zip(self._selectors, selectors, strict=True)]
        parts += [switch.scattering(throw) for switch, throw in zip(self._sides, sides, strict=True)]
        parts += [switch.scattering(int(on_air)) for switch in self._antennas.values()]
        commons = np.cumsum([0, *map(len, parts[:-1])])
        at_analyzer, at_cables, at_outputs = np.split(commons, [self.analyzer_ports, self.analyzer_ports + self.cables])
        leads = [
            (selector + 1 + cable, side + 1 + port)
            for port, selector in enumerate(at_analyzer)
            for cable, side in enumerate(at_cables)
        ]
        ends = at_cables.copy()
        for cable, common in zip(self._antennas, at_outputs, strict=True):
            leads.append((at_cables[cable], common + 1))
            ends[cable] = common
        crossing = np.kron(np.eye(len(leads)), [[0, 1], [1, 0]])
        return _ended(block_diag(*parts), np.r_[at_analyzer, ends, at_outputs + 2], np.ravel(leads), crossing)

    def _behind(self, frequency_hz: float, on_users: bool) -> Array:
        """S of all that hangs on the cables and the antennas' ports. A spare cable ends in a load."""
        from scipy.linalg import block_diag

        if on_users:
            link = self._air.link(frequency_hz)
            return np.pad(link, (0, self.cables - len(link)))
        board = self._board.scattering(frequency_hz)
        return np.asarray(block_diag(board, self._air.room(frequency_hz))) if self._antennas else board

    def measure(self, paths: Mapping[int, int], frequency_hz: float, *, on_users: bool = False) -> Array:
        """What the analyzer reports with its port k on cable `paths[k]`.

        With `on_users`, the cables after the board's inputs have been moved to the users.
        """
        network = self._network(tuple(paths.get(port) for port in range(self.analyzer_ports)))
        near, far = np.split(np.arange(len(network)), [self.analyzer_ports])
        raw = _ended(network, near, far, self._behind(frequency_hz, on_users))
        directivity, match, tracking = self._correction
        seen = (raw - np.diag(directivity)) / np.outer(tracking, tracking)
        return solve(np.eye(len(seen)) + seen * match, seen)


class TwinSwitch(Switch):
    def __init__(self, network: SwitchNetwork) -> None:
        self._network, self._paths = network, {port: port for port in range(network.analyzer_ports)}

    @property
    def identity(self) -> str:
        return "milac-hw,twin switch,0"

    def connect(self, board_ports: Sequence[int]) -> None:
        cables, most = self._network.cables, self._network.analyzer_ports
        if len(board_ports) > most or len(set(board_ports) & set(range(cables))) != len(board_ports):
            raise InputError(f"cannot connect {list(board_ports)}: need up to {most} different ports below {cables}")
        self._paths = dict(enumerate(map(int, board_ports)))

    def scattering(self, frequency_hz: float) -> Array:
        return self._network.measure(self._paths, frequency_hz)

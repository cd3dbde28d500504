"""A board's whole scattering matrix in many states, through an analyzer of any size."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._errors import InputError, InstrumentError
from milac_hw.boards._front_end import TRAINING_BOARD, board_role
from milac_hw.circuits._sweeps import Sweeps, assemble, driven_ports
from milac_hw.circuits._values import Configuration
from milac_hw.circuits._ways import Ways
from milac_hw.devices._bench import Bench, required
from milac_hw.devices._capabilities import connections, sweep_at

Prompt = Callable[[str], object]
States = Array | Sequence[Configuration]
Needed = Callable[[int, tuple[int, ...]], bool]
_ATTEMPTS = 3
_CONFIRMED, _NOISE_MARGIN = 3, 6


class Meter:
    """The route from an analyzer to one board: direct, through its switch, or recabled at a `prompt`.

    A board without an analyzer of its own borrows the main board's.
    With several evenly spaced frequencies, each sweep has a first axis for them.
    """

    def __init__(self, bench: Bench, name: str, frequencies_hz: float | Array, prompt: Prompt | None) -> None:
        self._board = required(bench.boards.get(name), name)
        self._name = name
        self._frequencies_hz = np.ravel(frequencies_hz)
        self._analyzer = required(
            bench.analyzers.get(name) or bench.analyzers.get(TRAINING_BOARD), board_role("analyzer", name)
        )
        self._switch, self._prompt = bench.switches.get(name), prompt
        self.ports = self._board.info.topology.ports
        self.connections = connections(self.ports, self._analyzer.ports)
        if bench.sounding is not None and self._switch is not None:
            self._include_ways(bench.sounding.input_routes)
        self.by_hand = self._switch is None and (len(self.connections) > 1 or name not in bench.analyzers)
        if self.by_hand and prompt is None:
            raise InputError(
                f"board {name} needs [instruments.{board_role('switch', name)}], or a prompt that asks you to "
                "move the cables (prompt=input in Python)"
            )
        if bench.sounding is not None and bench.sounding.shares_cables and not self.by_hand:
            if prompt is None:
                raise InputError(
                    "the board's cables are on the users' antennas, so you must be asked to move them; pass "
                    "prompt=input in Python"
                )
            self._board.safe()
            prompt(f"Board {name}: take its antennas off, and connect cable k to its port k, for every port.")

    def _include_ways(self, routes: Sequence[Sequence[int]]) -> None:
        """Add a connection for each route whose ways no connection has, so that the fit finds their terms."""
        for route in routes:
            if not set(enumerate(route)) <= {way for ports in self.connections for way in enumerate(ports)}:
                others = (port for port in range(self.ports) if port not in route)
                self.connections.append((*route, *others)[: len(self.connections[0])])

    def _turn_round(self) -> None:
        """For a one-path analyzer. A switch's ways need every pair both ways round, and cables only the last port."""
        wanted = [(self.ports - 1, 0)] if self._switch is None else [ports[::-1] for ports in self.connections]
        self.connections += [ports for ports in wanted if ports not in self.connections]

    def _connect(self, ports: tuple[int, ...]) -> None:
        if self._switch is not None:
            self._switch.connect(ports)
        elif (self.by_hand or ports[0] > ports[-1]) and self._prompt is not None:
            self._board.safe()
            cables = ", ".join(f"analyzer port {own} to port {port + 1}" for own, port in enumerate(ports, 1))
            self._prompt(f"Board {self._name}: connect {cables}. End its other ports in 50 Ω.")

    def _sweep(self, slot: int, size: int) -> Array:
        for _ in range(_ATTEMPTS):
            self._board.select(slot)
            s: Array = sweep_at(self._analyzer, self._frequencies_hz)[:, :size, :size]
            if self._board.active_slot() == slot:
                return s if len(s) > 1 else s[0]
        raise InstrumentError(f"board {self._name} does not stay in its state during a sweep; check its supply")

    def sweeps(
        self, states: States, known: Sweeps, needed: Needed = lambda _state, _ports: True
    ) -> Iterator[tuple[int, tuple[int, ...], Array]]:
        """Every `needed` sweep that is not `known`. Cables and relays are slow, so each connection is made once."""
        held: dict[int, int] = {}
        taken = dict(known)
        for ports in self.connections:
            if wanted := [
                state for state in range(len(states)) if (state, ports) not in known and needed(state, ports)
            ]:
                self._connect(ports)
            for state in wanted:
                if held.get(slot := state % self._board.info.slots) != state:
                    self._board.store(slot, states[state])
                    held[slot] = state
                taken[state, ports] = s = self._sweep(slot, len(ports))
                yield state, ports, s
            first = taken[0, ports].reshape(-1, len(ports), len(ports))[0] if ports == self.connections[0] else None
            if first is not None and len(ports) == 2 and not driven_ports(first).all():
                self._turn_round()

    def still_shows(self, states: Array, known: Sweeps, tolerance_db: float) -> bool:
        """Whether most of a few `known` sweeps come out the same again, to `tolerance_db` beyond their noise.

        By hand, it takes only the newest connection. A switch goes through enough of them to reach every port.
        """
        chosen = [list(known)[-1][1]]
        for ports in dict.fromkeys(() if self._switch is None else (ports for _, ports in known)):
            chosen += [ports] * (not set(ports) <= set().union(*chosen))
        errors = np.zeros((_CONFIRMED, 3))
        for ports in chosen:
            self._connect(ports)
            for row, state in zip(errors, sorted(own for own, at in known if at == ports), strict=False):
                self._board.store(0, states[state])
                first, second = (self._sweep(0, len(ports)) for _ in range(2))
                row += energy(first - known[state, ports]), energy(first - second), energy(first)
        changed, noise, signal = errors[errors[:, 2] > 0].T
        return not 2 * np.sum(changed > _NOISE_MARGIN * noise.mean() + 10 ** (-tolerance_db / 10) * signal) > len(
            changed
        )

    def measure(self, states: States, ways: Ways | None, *, reciprocal: bool = True) -> Array:
        """S (states, N, N), corrected by the `ways` that a calibration found."""
        return self.assembled(self.all_sweeps(states), len(states), ways, reciprocal=reciprocal)

    def all_sweeps(self, states: States) -> Sweeps:
        return {(state, ports): s for state, ports, s in self.sweeps(states, {})}

    def assembled(self, sweeps: Sweeps, states: int, ways: Ways | None, *, reciprocal: bool = True) -> Array:
        if ways is None or len(self.connections) == 1:
            return assemble(sweeps, states, self.ports, reciprocal=reciprocal)
        return ways.remove(sweeps, states)

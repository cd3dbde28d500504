"""The error terms of a switch between an analyzer and a board, and their removal.

A way is the path from one analyzer port to one board port. It is a reciprocal 2-port with three
terms: its directivity towards the analyzer, its match towards the board, and its tracking. A board
port that is on no way ends in its termination. Leakage between the ways is not modelled.
"""

from collections.abc import Sequence
from typing import Any, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, power, solve, transpose
from milac_hw._errors import InputError
from milac_hw.circuits._sweeps import Sweeps, assemble, driven_ports


@attrs.frozen(eq=False)
class Ways:
    """`termination` is (N,). The others are (analyzer ports, N), and `known` marks the ways that were measured."""

    directivity: Array
    match: Array
    tracking: Array
    termination: Array
    known: Array

    @classmethod
    def perfect(cls, known: Array) -> Self:
        zeros = np.zeros(known.shape, complex)
        return cls(zeros, zeros, zeros + 1, zeros[0], known)

    @property
    def spread_db(self) -> float:
        """How far below a full reflection the ways depart from perfect ones, on average."""
        departures = power(self.directivity) + power(self.match) + power(self.tracking**2 - 1)
        return -decibels(float(departures[self.known].mean()))

    def covers(self, ports: Sequence[int]) -> bool:
        """Whether the way from each analyzer port k to `ports[k]` is known."""
        return len(ports) <= len(self.known) and bool(self.known[np.arange(len(ports)), list(ports)].all())

    def require(self, ports: Sequence[int]) -> None:
        if not self.covers(ports):
            raise InputError(
                "the calibration has no error terms for the switch's paths to ports "
                f"{', '.join(str(p + 1) for p in ports)}; calibrate on this bench, with the analyzer and the "
                "switch as they are now"
            )

    def incident(self, s: Array, ports: Sequence[int]) -> Array:
        """The waves (n, len(ports)) that enter the board's first n ports, whose S is `s`, for each driven way."""
        self.require(ports)
        way = np.arange(len(ports)), list(ports)
        loads, sent = self.termination[: len(s)].copy(), np.zeros((len(s), len(ports)), complex)
        loads[way[1]], sent[way[::-1]] = self.match[way], self.tracking[way]
        return solve(np.eye(len(s)) - loads[:, None] * s, sent)

    def seen(self, s: Array, ports: Sequence[int]) -> Array:
        """What the analyzer measures of a board `s` (N, N), with its port k on `ports[k]`."""
        leaving, way = s[list(ports)] @ self.incident(s, ports), (np.arange(len(ports)), list(ports))
        return np.asarray(np.diag(self.directivity[way]) + self.tracking[way][:, None] * leaving)

    def corrected(self, sweeps: Sweeps) -> Sweeps:
        """The sweeps as perfect ways would give them, while the other ports still end in their terminations."""
        for _, ports in sweeps:
            self.require(ports)
        return Equations(sweeps, self.known.shape).solved(self).corrected()

    def remove(self, sweeps: Sweeps, states: int) -> Array:
        """The board's own S, (states, N, N), from sweeps that hold every pair of ports."""
        return self.unterminated(assemble(self.corrected(sweeps), states, len(self.termination)))

    def unterminated(self, terminated: Array) -> Array:
        """S from S·(I − Γ·S)⁻¹, which is what the ports show while all of them reflect their termination Γ."""
        return solve(np.eye(len(self.termination)) + terminated * self.termination, terminated)

    def absorbing(self, offset: Array, scale: Array) -> "Ways":
        """The ways that explain the same sweeps by S' where S = diag(offset) + scale·S'·scale. Both are (N,)."""
        bounce = 1 / (1 - self.match * offset)
        return Ways(
            self.directivity + self.tracking**2 * offset * bounce,
            scale**2 * self.match * bounce,
            scale * self.tracking * bounce,
            scale**2 * self.termination / (1 - self.termination * offset),
            self.known,
        )

    def without_connectors(self, reflections: Array) -> "Ways":
        """The ways that explain the same sweeps by the board behind connectors of these `reflections`, (N,)."""
        passed, inward = 1 - power(reflections), -reflections.conj()
        loaded = attrs.evolve(self, match=self.match - inward, termination=self.termination - inward)
        return loaded.absorbing(-reflections / passed, passed**-0.5)

    def with_thru(self, factor: complex) -> "Ways":
        """For a one-path analyzer: the ways whose corrected transmissions are `factor` times these ways'."""
        return attrs.evolve(self, tracking=np.concatenate([self.tracking[:1], self.tracking[1:] / factor]))


class Equations:
    """One equation for each measured S-parameter: what left the board is S times what entered it.

    The unknown S is that of the terminated board, so each equation involves the connected ports alone.
    By equation, `values` is what was measured, `states` the state, `ways` the receiving way's flat index,
    and `driven` whether that way was also the source.
    """

    def __init__(self, sweeps: Sweeps, shape: tuple[int, ...], *, reciprocal: bool = True) -> None:
        self.shape, self._sweeps = shape, sweeps
        columns = [
            (state, ports, s, k) for (state, ports), s in sweeps.items() for k in np.flatnonzero(driven_ports(s))
        ]
        sizes = np.array([len(ports) for _, ports, _, _ in columns])
        analyzer_ports = np.concatenate([np.arange(size) for size in sizes])
        board_ports = np.concatenate([ports for _, ports, _, _ in columns])
        self.values = np.concatenate([s[:, source] for _, _, s, source in columns])
        self.states = np.repeat([state for state, *_ in columns], sizes)
        self.ways = np.ravel_multi_index((analyzer_ports, board_ports), shape)
        sources = np.repeat([source for *_, source in columns], sizes)
        self.driven = analyzer_ports == sources
        # An equation has a term for each equation of its column, since a wave enters through each of their ways.
        starts = np.repeat(sizes.cumsum() - sizes, sizes)
        self.rows, term = np.nonzero(np.arange(sizes.max()) < np.repeat(sizes, sizes)[:, None])
        self.neighbours = starts[self.rows] + term
        self.sources = starts + sources
        pairs = np.array([board_ports[self.rows], board_ports[self.neighbours]])
        first, second = np.sort(pairs, axis=0) if reciprocal else pairs
        places = (self.states[self.rows] * shape[1] + first) * shape[1] + second
        self.entries = np.unique(places, return_inverse=True)[1]

    @property
    def redundancy(self) -> int:
        """How many more equations there are than entries of S."""
        return len(self.values) - int(self.entries.max()) - 1

    def ways_of(self, equations: Array) -> Array:
        """Marks the ways (analyzer ports, N) that the chosen equations receive through."""
        return np.isin(np.arange(np.prod(self.shape)), self.ways[equations]).reshape(self.shape)

    def solved(self, ways: Ways) -> "Reconciled":
        return Reconciled(self, ways)

    def as_sweeps(self, values: Array) -> Sweeps:
        """One value for each equation, laid out as the sweeps are."""
        sweeps, start = {}, 0
        for key, s in self._sweeps.items():
            driven, sweeps[key] = driven_ports(s), np.zeros(s.shape, complex)
            stop = start + len(s) * driven.sum()
            sweeps[key][:, driven], start = transpose(values[start:stop].reshape(-1, len(s))), stop
        return sweeps


class Reconciled:
    """The S that best explains the sweeps through given ways, and the `residuals` that it leaves."""

    def __init__(self, equations: Equations, ways: Ways) -> None:
        from scipy.sparse import csc_array, identity
        from scipy.sparse.linalg import splu

        self._equations, driven, rows = equations, equations.driven, equations.rows
        self._tracking = ways.tracking.ravel()[equations.ways]
        self._load = (ways.match - ways.termination).ravel()[equations.ways]
        heard = equations.values - driven * ways.directivity.ravel()[equations.ways]
        self._leaving = heard / self._tracking
        self._entering = driven * self._tracking + self._load * self._leaving
        self._design = csc_array(
            (self._tracking[rows] * self._entering[equations.neighbours], (rows, equations.entries))
        )
        normal = self._design.conj().T @ self._design
        self._factors = splu((normal + 1e-14 * identity(normal.shape[0])).tocsc())
        entries = self._factors.solve(self._design.conj().T @ heard)
        self._terms, self._explained = entries[equations.entries], self._design @ entries
        self.residuals: Array = heard - self._explained

    def corrected(self) -> Sweeps:
        """Each sweep keeps its own residual, so that noise and disagreement still show."""
        equations = self._equations
        direct = self._terms[equations.neighbours == equations.sources[equations.rows]]
        return equations.as_sweeps(direct + self.residuals / (self._tracking * self._tracking[equations.sources]))

    def normal_equations(self) -> tuple[Array, Array]:
        """JᴴJ and −Jᴴ·residuals, for all directivities, matches and logarithms of trackings, with S eliminated."""
        from scipy.sparse import csr_array, hstack

        equations, size = self._equations, (len(self.residuals), int(np.prod(self._equations.shape)))
        driven, rows = equations.driven, equations.rows
        board = csr_array((self._tracking[rows] * self._terms, (rows, equations.neighbours)))

        def by_way(values: Array) -> Any:
            return csr_array((values.astype(complex), (np.arange(size[0]), equations.ways)), size)

        by_directivity = board @ by_way(driven * self._load / self._tracking) - by_way(driven)
        by_match = -board @ by_way(self._leaving)
        by_tracking = board @ by_way(self._load * self._leaving - driven * self._tracking) - by_way(self._explained)
        jacobian = hstack([by_directivity, by_match, by_tracking]).tocsr()
        overlap = (self._design.conj().T @ jacobian).toarray()
        normal = (jacobian.conj().T @ jacobian).toarray() - overlap.conj().T @ self._factors.solve(overlap)
        return normal, -(jacobian.conj().T @ self.residuals)

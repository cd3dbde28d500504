"""From a board's sweeps to its S in each state, with the switch and the fixture removed."""

from typing import Any

import numpy as np

from milac_hw._arrays import Array, energy, power, transpose
from milac_hw._errors import InputError
from milac_hw.circuits._sweeps import Sweeps, agreement_db, assemble, driven_ports
from milac_hw.circuits._way_fit import fit_ways, inconsistent_states, passive_gauge
from milac_hw.circuits._ways import Ways
from milac_hw.files._objects import hold, refusal
from milac_hw.files._touchstone import OptionalNetwork, as_network, read_touchstone

# A switch's few terms are well known from this many states.
_STATES_FOR_WAYS = 40
# Terms that do not halve the disagreement would only add their own noise.
_WORTH_CORRECTING = 2.0
# Text files and analyzers' replies have about six digits.
_ROUNDING = 1e-12
_LONG_WAYS = np.radians(45)


class Fixture:
    """What lies between the analyzer and a board: one 2-port at every port, or a 2N-port.

    Its first port, or its first N, face the analyzer.
    """

    def __init__(self, network: OptionalNetwork, frequency_hz: float, ports: int) -> None:
        self._inverse: Any = None
        self._frequency, self.ports = np.array([frequency_hz]), ports
        if network is None:
            return
        if why := refusal(path := hold(network, "network"), "network"):
            raise InputError(f"the fixture {why}")
        s = read_touchstone(path).at(frequency_hz)
        if len(s) not in (2, 2 * ports):
            raise InputError(f"{path} has {len(s)} ports, but a fixture for this board has 2 or {2 * ports}")
        s = np.kron(s, np.eye(ports)) if len(s) == 2 else s
        if min(np.linalg.norm(part, -2) for part in (s[ports:, :ports], s[:ports, ports:])) < 1e-3:
            raise InputError(
                f"{path} passes almost nothing from its first half of ports to its second; check their order"
            )
        self._inverse = as_network(self._frequency, s[None]).inv

    def remove(self, measured: Array) -> Array:
        if self._inverse is None:
            return measured
        import skrf

        ports = self.ports
        networks = (as_network(self._frequency, s[None]) for s in measured)
        return np.array([skrf.network.connect(self._inverse, ports, network, 0, ports).s[0] for network in networks])


def _of_states(sweeps: Sweeps, states: Array) -> Sweeps:
    chosen = set(states.tolist())
    return {key: s for key, s in sweeps.items() if key[0] in chosen}


def corrected(sweeps: Sweeps, states: int, fixture: Fixture, ways: Ways | None) -> Array:
    """S (states, N, N), where the ways are known."""
    return fixture.remove(assemble(sweeps, states, fixture.ports) if ways is None else ways.remove(sweeps, states))


class Measurements:
    """`s` is (states, N, N). `agreement_db` is how well the connections agree, once any `ways` are corrected.

    In the `inconsistent` states they do not agree at all. The ways come from the `fitted` states alone,
    so that the others can judge them too. `thru` is as in `fit_ways`. Only a `reciprocal` board shows them.
    """

    def __init__(
        self,
        sweeps: Sweeps,
        states: int,
        fixture: Fixture,
        fitted: Array,
        thru: Ways | None = None,
        *,
        reciprocal: bool = True,
    ) -> None:
        self._sweeps, self._fixture, self._fitted = sweeps, fixture, fitted
        self.ways: Ways | None = None
        self._gauge: tuple[Array, Array] = np.zeros(fixture.ports), np.ones(fixture.ports)
        self.inconsistent: Array = np.zeros(0, int)
        if fixture.ports > 2 and reciprocal and self._can_show_ways():
            self._find_ways(thru)
        sound = np.setdiff1d(np.arange(states), self.inconsistent)
        if self.ways is not None:
            sample = np.intersect1d(sound, fitted)[:_STATES_FOR_WAYS]
            self._gauge = passive_gauge(self.ways.remove(sweeps, states)[sample])
            self.ways = self.ways.absorbing(*self._gauge)
        as_if_perfect = sweeps if self.ways is None else self.ways.corrected(sweeps)
        s = assemble(as_if_perfect, states, fixture.ports)
        self.s = fixture.remove(s if self.ways is None else self.ways.unterminated(s))
        self.agreement_db = agreement_db(_of_states(as_if_perfect, sound))

    def ways_like(self, sweeps: Sweeps, nearby: Ways | None) -> Ways | None:
        """The ways for the same sweeps at another frequency. What those leave open is as here, or as `nearby`."""
        if self.ways is None:
            return None
        used = _of_states(sweeps, np.setdiff1d(self._fitted[:_STATES_FOR_WAYS], self.inconsistent))
        found = fit_ways(used, self._fixture.ports, thru=nearby if self.thru_is_unknown else None, nearby=nearby)
        return found.ways.absorbing(*self._gauge)

    def _can_show_ways(self) -> bool:
        """The fitted states must be swept through several connections, and through all that any state is."""
        own = _of_states(self._sweeps, self._fitted[:_STATES_FOR_WAYS])
        several = len(own) >= 2 * len({state for state, _ in own})
        return several and {ports for _, ports in self._sweeps} == {ports for _, ports in own}

    def _find_ways(self, thru: Ways | None) -> None:
        used, ports = self._fitted[:_STATES_FOR_WAYS], self._fixture.ports
        found = fit_ways(_of_states(self._sweeps, used), ports, thru=thru)
        self.inconsistent = inconsistent_states(self._sweeps, found.ways)
        if np.isin(used, self.inconsistent).any():
            found = fit_ways(_of_states(self._sweeps, np.setdiff1d(used, self.inconsistent)), ports, thru=thru)
        if found.raw_variance > _WORTH_CORRECTING * found.variance + _ROUNDING or thru is not None:
            self.ways = found.ways

    @property
    def thru_is_unknown(self) -> bool:
        """A one-path analyzer's receiving ways share one factor, which the sweeps hardly show but a model does."""
        connections = {ports for _, ports in self._sweeps}
        one_path = not any(driven_ports(s).all() for s in self._sweeps.values())
        return self.ways is not None and one_path and all(ports[::-1] in connections for ports in connections)

    @property
    def cable_doubt(self) -> str:
        """What to add to a refusal, where the ways' phases are far enough apart for a sign to be wrong."""
        if self.ways is None or np.abs(np.angle(self.ways.tracking[1:] / self.ways.tracking[0])).max() < _LONG_WAYS:
            return ""
        return (
            ". The lengths of the cables may also be the cause: give cables 1 and 2 the same length, and match the two "
            "leads to each port's switch"
        )

    def with_thru(self, factor: complex) -> "Measurements":
        """With the ways fitted again, so that every transmission comes out `factor` times as large."""
        thru = self.ways and self.ways.with_thru(factor)
        return Measurements(self._sweeps, len(self.s), self._fixture, self._fitted, thru)

    def reciprocity_noise(self) -> float:
        """The variance of one S-parameter, by how much Sik and Ski differ."""
        s, ports = np.delete(self.s, self.inconsistent, axis=0), self._fixture.ports
        return energy(s - transpose(s)) / (2 * len(s) * ports * (ports - 1))


def copies(codes: Array, s: Array) -> Array:
    """The states whose S is that of another state although their codes are not, as when a file was saved twice."""

    def distances(rows: Array) -> Array:
        products = (rows @ rows.conj().T).real
        apart = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
        return np.asarray(np.maximum(apart, 0))

    states = np.sort(np.unique(codes, axis=0, return_index=True)[1])
    by_s, by_codes = distances(s[states].reshape(len(states), -1)), distances(codes[states].astype(float))
    np.fill_diagonal(by_s, np.inf)
    rows, (nearest, second) = np.arange(len(states)), np.argsort(by_s, axis=1)[:, :2].T
    alike = by_s[rows, nearest] < 0.01 * by_s[rows, second] - _ROUNDING * power(s).mean()
    return np.asarray(states[alike & (by_codes[rows, nearest] > 0.1 * by_codes[rows, second])])

"""The phases of a switch's ways, where their fit starts. The cables may have any length.

Reflections show a way's phase only but for its sign. The signs are those that make the measurements of each
transmission agree, and the board most nearly lossless.
"""

import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw.circuits._sweeps import Sweeps, driven_ports
from milac_hw.circuits._ways import Equations, Ways

_STATES, _TRIAL_PHASES = 12, 24
# Other signs are taken only if they leave at most this share of the fault. Ways that look matched need more proof.
_BETTER, _MUCH_BETTER, _HARMLESS = 0.88, 0.65, 0.01
_MATCHED = np.radians(20)


def _doubled(equations: Equations) -> Array:
    """Each way's squared phasor against the first of its port, or 0 where no reflection shows it.

    A port's reflection moves from state to state in proportion to its way's squared tracking.
    """
    found, reflections = np.zeros(equations.shape, complex), equations.driven
    places = equations.ways[reflections], np.unique(equations.states[reflections], return_inverse=True)[1]
    seen = np.full((found.size, places[1].max() + 1), np.nan, complex)
    seen[places] = equations.values[reflections]
    for port, by_way in enumerate(seen.reshape(*equations.shape, -1).swapaxes(0, 1)):
        if len(whole := np.flatnonzero(~np.isnan(by_way).any(axis=1))) > 1:
            moves = by_way[whole] - by_way[whole].mean(axis=1, keepdims=True)
            found[whole, port] = np.exp(1j * np.angle(moves @ moves[0].conj()))
    return found


def _centred(phases: Array, counted: Array) -> Array:
    return np.asarray((phases - (phases * counted).sum(axis=0) / np.maximum(counted.sum(axis=0), 1)) * counted)


def _roots_near(doubled: Array, near: Array) -> Array:
    shown = doubled != 0
    first = near[shown.argmax(axis=0), np.arange(near.shape[1])]
    return np.asarray(near + _centred(np.angle(doubled * np.exp(-2j * (near - first))) / 2, shown))


class _Fault:
    """How far some phases of the ways leave the first states from being those of one lossless, reciprocal board."""

    def __init__(self, sweeps: Sweeps, ports: int) -> None:
        states = sorted({state for state, _ in sweeps})[:_STATES]
        rows = [
            (states.index(state), heard, own[heard], source, own[source], s[heard, source])
            for (state, own), s in sweeps.items()
            if state in states
            for source in np.flatnonzero(driven_ports(s))
            for heard in range(len(own))
        ]
        state, self._receiver, self._heard, self._source, self._driven, self._values = map(
            np.array, zip(*rows, strict=True)
        )
        self._shape, pairs = (len(states), ports, ports), np.sort([self._heard, self._driven], axis=0)
        self._places = np.ravel_multi_index((state, *pairs), self._shape)
        self._counts = np.bincount(self._places, minlength=np.prod(self._shape))

    def __call__(self, phases: Array) -> float:
        turns = phases[self._receiver, self._heard] + phases[self._source, self._driven]
        values, means = self._values * np.exp(-1j * turns), np.zeros(len(self._counts), complex)
        np.add.at(means, self._places, values / self._counts[self._places])
        missed = (values - means[self._places])[self._heard != self._driven]
        fault, upper = energy(missed) / (energy(values) or 1), means.reshape(self._shape)
        if self._counts.reshape(self._shape)[0][np.triu_indices(self._shape[1])].all():
            s = upper + np.triu(upper, 1).swapaxes(1, 2)
            fault += energy(s @ s.conj()) * s.shape[1] * len(s) / (energy(s) or 1) ** 2 - 1
        return fault


def _with_best_signs(phases: Array, shown: Array, fault: _Fault) -> Array:
    """Turning all of an analyzer port's later ways together gets past what single turns cannot mend."""
    ports, least = np.arange(phases.shape[1]), fault(phases)
    moves = [
        np.pi * shown * np.outer(np.arange(len(phases)) == own, chosen)
        for own, port in np.argwhere(shown[1:]) + np.array([1, 0])
        for chosen in (ports == port, ports >= port)
    ]
    while moves and least > _HARMLESS:
        tried, move = min((fault(phases + own), place) for place, own in enumerate(moves))
        if tried >= least:
            break
        phases, least = phases + moves[move], tried
    return phases


def _of_receiving_ways(sweeps: Sweeps, fault: _Fault, shape: tuple[int, ...]) -> list[Array]:
    """For a one-path analyzer. Pairs that are turned round show these phases, but for one that all of them share."""
    turns = np.zeros((shape[1], shape[1]), complex)
    for (state, ports), s in sweeps.items():
        if (back := sweeps.get((state, ports[::-1]))) is not None:
            turns[ports[1], ports[0]] += s[1, 0] * back[1, 0].conj()
    phasors = np.linalg.eigh(turns)[1][:, -1]
    phases = np.angle(phasors * phasors.sum().conj())
    shared = 2 * np.pi * np.fft.fftfreq(_TRIAL_PHASES)
    return [min((np.array([0 * phases, phases + own]) for own in shared), key=fault)] if turns.any() else []


def first_phases(equations: Equations, sweeps: Sweeps, nearby: Ways | None, *, reciprocal: bool) -> Array:
    """(analyzer ports, N). They continue those of ways at a `nearby` frequency, if there are any."""
    doubled, zeros = _doubled(equations), np.zeros(equations.shape)
    if nearby is not None:
        return _roots_near(doubled, np.angle(nearby.tracking))
    plain, shown = _roots_near(doubled, zeros), doubled != 0
    if not reciprocal or (least := (fault := _Fault(sweeps, equations.shape[1]))(plain)) <= _HARMLESS:
        return plain
    if shown.any():
        # The analyzer is corrected at the ends of the first cables, whose difference thus enters every way.
        shared = _roots_near(doubled, zeros + np.angle(doubled.sum(axis=1, keepdims=True)) / 2)
        others = [_with_best_signs(own, shown, fault) for own in (shared, plain)]
        others = [_centred(np.angle(np.exp(1j * (own - own[0] * shown[0]))), shown) for own in others]
    else:
        others = _of_receiving_ways(sweeps, fault, equations.shape) if equations.shape[0] == 2 else []
    best = min(others, key=fault, default=plain)
    share = _MUCH_BETTER if np.ptp(plain, axis=0).max() < _MATCHED else _BETTER
    return best if fault(best) < share * least else plain


def turned_back(sweeps: Sweeps, phases: Array) -> Sweeps:
    """The sweeps without these phases of the ways."""
    turns = {ports: np.exp(-1j * phases[np.arange(len(ports)), ports]) for _, ports in sweeps}
    return {(state, ports): s * np.outer(turns[ports], turns[ports]) for (state, ports), s in sweeps.items()}

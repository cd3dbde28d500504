"""The cheap rival: a Butler matrix of fixed beams, and a switch that joins each RF chain to one of them."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, identity, power
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._topology import Topology
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._goal import Goal, snr_scale
from milac_hw.tuning._quick import (
    BeamChannels,
    QuickSetter,
    Reach,
    best_beams,
    fixed_beams,
    matched_beams,
    nearest_beams,
)
from milac_hw.tuning._synthesis import Synthesis, Tuning

# A search for the rate tries this many of the strongest beams for each RF chain, in at most so many rounds.
_CANDIDATES, _MOST_ROUNDS = 3, 2
# A first round of swaps gains about this share of the rate, and a second one that. Neither may take more of a block.
_ROUND_GAINS = 0.025, 0.001


def _beams_for_the_rate(heard: Array, count: int, rounds: int = _MOST_ROUNDS) -> tuple[Array, int]:
    """The beams of the largest volume, and then one swap at a time while the sum rate of linear MMSE rises.

    `heard`, (Q, beams, K), is each user's channel through each beam on some subcarriers, scaled to its SNR. One beam
    more or less changes the users' errors by a term of rank one. It also returns the operations.
    """
    offered = np.argsort(-power(heard).sum(axis=(0, 2)), kind="stable")[: _CANDIDATES * count]
    rows, (subcarriers, _, users) = heard[:, offered], heard.shape
    weighted, errors, operations = rows.copy(), np.ones((subcarriers, 1, users)), 4 * heard.size

    def change(beam: int, sign: int) -> None:
        nonlocal weighted, errors, operations
        own, shared = weighted[:, beam, None], weighted @ rows[:, beam, :, None].conj()
        scale = sign / (1 + sign * shared[:, beam, None].real)
        weighted, errors = weighted - scale * shared * own, errors - scale * power(own)
        operations += 16 * rows.size

    chosen, settled = list[int](), 0
    for step in range(count * (1 + rounds)):
        if step >= count:
            change(last := chosen.pop(0), -1)
        gains = 1 + np.vecdot(rows, weighted).real
        if step < count:
            costs = -np.log(gains).sum(axis=0)
        else:
            costs = np.log(np.maximum(errors - power(weighted) / gains[..., None], 1e-300)).sum(axis=(0, 2))
        costs[chosen] = np.inf
        chosen.append(best := int(costs.argmin()))
        operations += rows.size * (8 if step < count else 16)
        if (settled := 0 if step < count else settled + 1 if best == last else 1) == count:
            break
        change(best, 1)
    return offered[np.sort(chosen)], operations


class _BeamSetter(QuickSetter):
    def __init__(self, beams: Array, inputs: int, goal: Goal, subspace: Subspace) -> None:
        scale = snr_scale(goal, users := min(inputs, subspace.users))
        self._rounds = sum(
            48 * _CANDIDATES * inputs**2 * users < own * goal.operations_in_a_block for own in _ROUND_GAINS
        )
        self._channels, self._inputs, self._scale = BeamChannels(beams, subspace, inputs), inputs, scale
        self._gram = energy(beams[:, 0]) * identity(inputs)
        self._shares = power(self._channels.table) / energy(beams[:, 0])
        self.meanwhile = 8 * inputs**2 * subspace.dimension

    def __call__(self, estimate: Array) -> Reach:
        chosen, operations = _beams_for_the_rate(
            self._scale * self._channels(estimate)[None], self._inputs, self._rounds
        )
        operations += self._channels.operations + self.meanwhile
        effective = self._channels.table[chosen].dot(estimate)
        return Reach(self._channels.places[chosen], effective, self._gram, self._shares[chosen], operations)


@attrs.frozen(eq=False, slots=False)
class ButlerBoard(BoardKind):
    """An input's code is the number of its beam. Inputs that choose the same beam share it through a combiner."""

    amplitude: float

    flat: ClassVar[bool] = True

    @classmethod
    def drawn(cls, inputs: int, outputs: int, frequency_hz: float, stage_loss_db: float, switch_loss_db: float) -> Self:
        """A signal passes one switch, and log₂ M stages of couplers."""
        loss_db = switch_loss_db + stage_loss_db * math.ceil(math.log2(outputs))
        return cls(Topology.numbered(inputs, outputs, inputs), "butler", frequency_hz, 10 ** (-loss_db / 20))

    @property
    def _beams(self) -> Array:
        return fixed_beams(self.topology.outputs)

    @property
    def encoding(self) -> Encoding:
        return Codes(self.topology, max_code=self.topology.outputs - 1)

    def scattering(self, configuration: Array) -> Array:
        inputs, s = self.topology.inputs, np.zeros((self.topology.ports,) * 2, complex)
        sharing = np.bincount(configuration)[configuration]
        s[inputs:, :inputs] = self.amplitude * self._beams[:, configuration] / np.sqrt(sharing)
        return s + s.T

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        inputs, outputs, streams = self.topology.inputs, self.topology.outputs, target.shape[1]
        sizes = np.linalg.norm(target, axis=0)
        shares = tuning.load.forward(self._beams).conj().T @ (target / np.where(sizes > 0, sizes, 1))
        codes = best_beams(shares, inputs)
        codes = np.r_[(matched := matched_beams(shares[codes], codes)), np.setdiff1d(codes, matched)]
        result = self.assess(codes, target, tuning)
        choosing = 8 * outputs * streams * (outputs + inputs * (streams + 1))
        return attrs.evolve(result, operations=result.operations + choosing)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        """Fixed beams never meet a span, which is no cause for advice."""
        beams = tuning.load.forward(self._beams) * self.amplitude

        def tune(aim: Aim) -> Synthesis:
            if not tuning.by_rate or aim.channels is None:
                return attrs.evolve(self.tune(aim.target, tuning), advice=None)
            codes, operations = _beams_for_the_rate(beams.T @ aim.channels, self.topology.inputs)
            result = self.assess(codes, aim.target, tuning)
            operations += result.operations + 8 * aim.channels.size * beams.shape[1]
            return attrs.evolve(result, advice=None, operations=operations)

        return tune

    def _quick_setter(self, goal: Goal) -> Callable[[Subspace], QuickSetter] | None:
        if goal.tune_for != "rate":
            return None
        return functools.partial(_BeamSetter, self.amplitude * self._beams, self.topology.inputs, goal)

    def training_targets(self, basis: Array) -> Array:
        """Frames that were tuned one by one would choose some beams twice, and miss others."""
        return nearest_beams(self._beams, basis)

    def remedies(self, result: Synthesis) -> list[str]:
        return ["more RF chains, since each takes one fixed beam"]

    @property
    def solve_operations(self) -> int:
        return 8 * self.topology.inputs * self.topology.outputs

    def cell_curves(self) -> CellCurves:
        raise InputError("a Butler matrix is assumed to match its design; calibration has no model of it")

    def pack(self) -> Packed:
        description, arrays = super().pack()
        return description | {"kind": "butler", "amplitude": self.amplitude}, arrays

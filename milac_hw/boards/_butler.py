"""The cheap rival: a Butler matrix of fixed beams, and a switch that joins each RF chain to one of them."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, hermitian, identity, power
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._topology import Topology
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._synthesis import Synthesis, Tuning

# Once the chosen beams hold every direction of the target, this lets further ones be chosen by their strength.
_RIDGE = 0.02
# A search for the rate tries this many of the strongest beams for each RF chain.
_CANDIDATES = 3


def _best_beams(shares: Array, count: int) -> Array:
    """Greedily, the rows of `shares`, (beams, streams), whose volume is largest.

    This is the antenna selection of Gharavi-Alkhansari and Gershman (2004), applied to beams.
    """
    chosen: list[int] = []
    missing = np.eye(shares.shape[1], dtype=complex) / _RIDGE
    for _ in range(count):
        weighted = shares @ missing
        gains = np.vecdot(shares, weighted).real
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        missing -= np.outer(weighted[best].conj(), weighted[best]) / (1 + gains[best])
    return np.array(chosen)


def _beams_for_the_rate(heard: Array, start: Array) -> tuple[Array, int]:
    """From the `start`, swap one beam at a time while the sum rate of linear MMSE rises. Also the operations.

    `heard`, (Q, beams, K), is each user's channel through each beam on some subcarriers, scaled to its SNR.
    """
    (count, _, users), chosen = heard.shape, start.copy()
    strongest = np.argsort(-power(heard).sum(axis=(0, 2)))[: _CANDIDATES * len(start)]
    rows, settled, place, operations = heard[:, (offered := np.union1d(strongest, start))], 0, 0, 4 * heard.size
    while settled < len(chosen):
        others = heard[:, np.delete(chosen, place)]
        errors = np.linalg.inv(identity(users) + hermitian(others) @ others)
        # One more beam lowers each user's error by a term of rank one.
        weighted = rows @ errors
        left = (
            errors.diagonal(0, 1, 2).real[:, None] - power(weighted) / (1 + np.vecdot(rows, weighted).real)[..., None]
        )
        costs = np.where(np.isin(offered, np.delete(chosen, place)), np.inf, np.log(left).sum(axis=(0, 2)))
        is_better = costs.min() < costs[offered == chosen[place]][0] - 1e-9
        chosen[place], settled = (
            offered[costs.argmin()] if is_better else chosen[place],
            1 if is_better else settled + 1,
        )
        operations += count * users * (8 * users * (len(chosen) + users + len(offered)) + 16 * len(offered))
        place = (place + 1) % len(chosen)
    return chosen, operations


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

    @functools.cached_property
    def _beams(self) -> Array:
        """A beam in each column. As in Butler's own matrix, none points at broadside."""
        places = np.arange(self.topology.outputs)
        return np.asarray(np.exp(2j * np.pi * np.outer(places, places + 0.5) / len(places)) / math.sqrt(len(places)))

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
        codes = _best_beams(shares, inputs)
        codes = np.r_[(matched := _matched(shares[codes], codes)), np.setdiff1d(codes, matched)]
        result = self.assess(codes, target, tuning)
        choosing = 8 * outputs * streams * (outputs + inputs * (streams + 1))
        return attrs.evolve(result, operations=result.operations + choosing)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        """Fixed beams never meet a span, which is no cause for advice."""
        beams = tuning.load.forward(self._beams) * self.amplitude

        def tune(aim: Aim) -> Synthesis:
            result = self.tune(aim.target, tuning)
            if tuning.by_rate and aim.channels is not None:
                codes, operations = _beams_for_the_rate(beams.T @ aim.channels, np.asarray(result.configuration))
                operations += result.operations + 8 * aim.channels.size * beams.shape[1]
                result = attrs.evolve(self.assess(codes, aim.target, tuning), operations=operations)
            return attrs.evolve(result, advice=None)

        return tune

    def training_targets(self, basis: Array) -> Array:
        """Frames that were tuned one by one would choose some beams twice, and miss others."""
        shares = self._beams.T @ basis
        chosen = _best_beams(shares, min(basis.shape))
        return self._beams[:, _matched(shares[chosen], chosen)].conj() if len(chosen) == basis.shape[1] else basis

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


def _matched(shares: Array, beams: Array) -> Array:
    """For each column of `shares`, (beams, streams), a different one of the `beams` that is strong in it."""
    from scipy.optimize import linear_sum_assignment

    return np.asarray(beams[linear_sum_assignment(power(shares).T, maximize=True)[1]])

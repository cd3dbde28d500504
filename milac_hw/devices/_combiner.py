"""The uplink MiLAC, which shows the RF chains L rows of basisᴴ in each frame."""

from collections.abc import Mapping

import numpy as np

from milac_hw.devices._board import Board
from milac_hw.devices._milac import Milac
from milac_hw.maths._arrays import Array, power, watts
from milac_hw.maths._estimation import Observation
from milac_hw.maths._model import Configuration
from milac_hw.maths._values import one_way_cells
from milac_hw.setup._plan import Plan


class TrainingCombiner(Milac):
    """One configuration per training frame, computed once and kept in slots 0 to F − 1.

    `digital` (F, L, L) turns a frame's capture into its rows of basisᴴ·y. `observation` says
    what those rows really are, and is None where they are exact. `levels_w` is each frame's
    expected power on its strongest chain. The digital scheme has one frame and no board.
    """

    def __init__(self, plan: Plan, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        system, basis = plan.setup.system, plan.subspace.basis
        self._configurations: list[Configuration] = []
        self._receiver_noise = (
            0 if system.receiver_noise_dbm is None else watts(system.receiver_noise_dbm) / plan.noise_w
        )
        self.digital: Array | None = None
        self.observation: Observation | None = None
        if basis is None:
            self.levels_w = [plan.noise_w * (1 + self._receiver_noise + plan.snr)]
            if plan.antennas is not None:
                self.digital = plan.array.undo(np.eye(system.antennas)).T[None]
            if self._receiver_noise:
                identity = np.eye(system.antennas)
                raised = identity if self.digital is None else self.digital[0] @ self.digital[0].conj().T
                self.observation = Observation(identity, identity + self._receiver_noise * raised)
        else:
            self._design(basis)

    def _design(self, basis: Array) -> None:
        plan, chains = self.plan, self.plan.chains
        ideal, mixing = plan.setup.board.cell == "ideal", plan.setup.board.mixing
        self.digital = np.zeros((plan.frames, chains, chains), complex)
        self.levels_w = []
        if not ideal or self._receiver_noise:
            dimension = basis.shape[1]
            self.observation = Observation(np.empty(basis.T.shape, complex), np.zeros((dimension, dimension), complex))
        for frame in range(plan.frames):
            rows = slice(frame * chains, (frame + 1) * chains)
            result = self._synthesise("main", basis[:, rows].conj(), plan.array, mixing, thorough=True)
            # A reciprocal board that sends U* also receives through Uᴴ. An ideal one is turned round.
            self._configurations.append(
                one_way_cells(plan.array.undo(result.realised), reverse=True) if ideal else result.configuration
            )
            digital = result.digital.T
            self.digital[frame, : len(digital)] = digital
            self.levels_w.append(self._level_w(result.realised.T))
            if result.advice:
                self.advice.append(f"training frame {frame + 1}: {result.advice}")
            if self.observation is not None:
                seen = self.observation.combiner[rows] = digital @ result.realised.T
                own_noise = self._receiver_noise * digital @ digital.conj().T
                self.observation.noise[rows, rows] = seen @ seen.conj().T + own_noise

    def _level_w(self, combiner: Array) -> float:
        plan = self.plan
        pilots = sum(len(g.users) * power(combiner @ g.basis) @ g.eigenvalues for g in plan.subspace.groups)
        relative = plan.snr / plan.chains * pilots + power(combiner).sum(axis=1) + self._receiver_noise
        return float(plan.noise_w * relative.max())

    def prepare(self) -> None:
        for frame, configuration in enumerate(self._configurations):
            self._store("main", frame, configuration)

    def select(self, frame: int) -> None:
        if self._configurations:
            self._select("main", frame)

    def combine(self, captures: Array) -> Array:
        """From the frames (F, chains, L) to the paper's Z, (F·chains, L)."""
        return stack_frames(self.digital, captures)


def stack_frames(digital: Array | None, captures: Array) -> Array:
    return (captures if digital is None else digital @ captures).reshape(-1, captures.shape[-1])

"""The uplink MiLAC, which shows the RF chains L rows of basisᴴ in each frame."""

from collections.abc import Mapping

import numpy as np

from milac_hw._arrays import Array, hermitian, power, transpose
from milac_hw._errors import InputError
from milac_hw._limits import MAX_ARRAY_BYTES
from milac_hw._progress import working_on
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board
from milac_hw.devices._milac import Milac
from milac_hw.planning._loop import Loop
from milac_hw.planning._plan import Plan
from milac_hw.radio._estimation import Observation
from milac_hw.tuning._band_beamformers import band_transfer, is_flat


class TrainingCombiner(Milac):
    """The uplink MiLAC. In each of F training frames it shows the L RF chains L rows of Uᴴ·y.

    U is the subspace's basis, and y is what the antennas receive. The configurations are computed once. The digital
    scheme has one frame and no board.

    Args:
        plan, boards: As for `Milac`.
        first_slot: The first of the F slots of the main board that hold the frames.

    Attributes:
        digital: The matrices (F, L, L) that turn each frame's capture into its rows of Uᴴ·y, or None for identities.
        observation: What those rows really are, and their noise. None where they are exact.
            With several subcarriers, `digital` is (F, N, L, L), and a capture is (N, L, symbols).
        levels_w: Each frame's expected power on its strongest chain, in W.
    """

    def __init__(self, plan: Plan | Loop, boards: Mapping[str, Board], *, first_slot: int = 0) -> None:
        super().__init__(plan, boards)
        loop, self._first_slot = self._loop, first_slot
        self._configurations: list[Configuration] = []
        self._receiver_noise = loop.receiver_noise_w / loop.goal.noise_w
        self.digital: Array | None = None
        self.observation: Observation | None = None
        if loop.subspace.basis is None:
            self.levels_w = [loop.goal.noise_w * (loop.antenna_noise + self._receiver_noise + loop.snr)]
            if loop.array.through is not None:
                self.digital = loop.goal.band.across(lambda own: loop.array.at(own).undo(loop.subspace.columns).T)[None]
            if self._receiver_noise:
                identity = loop.subspace.columns
                raised = identity if self.digital is None else self.digital[0] @ hermitian(self.digital[0])
                noise = loop.antenna_noise * identity + self._receiver_noise * raised
                self.observation = Observation(np.broadcast_to(identity, noise.shape), noise)
        else:
            self._design(loop.subspace.basis)

    def _design(self, basis: Array) -> None:
        loop, chains, model = self._loop, self._loop.chains, self._loop.models["main"]
        band, dimension = loop.goal.band, basis.shape[1]
        self.digital, self.levels_w = np.zeros((loop.frames, *band.shape, chains, chains), complex), []
        each = () if is_flat(model, loop.array) else band.shape
        if not model.exact or self._receiver_noise or each:
            if each and 16 * band.subcarriers * basis.size > MAX_ARRAY_BYTES // 4:
                most = MAX_ARRAY_BYTES // (64 * basis.size)
                raise InputError(
                    f"the training frames of only {most} subcarriers fit in memory; lower system.subcarriers"
                )
            combiner, noise = (np.zeros((*each, dimension, size), complex) for size in basis.shape)
            self.observation = Observation(combiner, noise)
        tune, snrs = (
            loop.goal.listener(model, loop.array, self._receiver_noise, loop.antenna_noise),
            loop.snr * loop.repeats * loop.subspace.strengths(basis),
        )
        targets = model.training_targets(basis)
        for frame in range(loop.frames):
            working_on(f"tuning training frame {frame + 1} of {loop.frames}")
            rows = slice(frame * chains, (frame + 1) * chains)
            result = tune(targets[:, rows].conj(), snrs[rows])
            self._configurations.append(model.listening(result, loop.array))
            combiner, digital = result.realised.T, result.digital.T
            if each:
                combiner = transpose(band_transfer(model, result.configuration, loop.array, band)[0])
                digital = hermitian(targets[:, rows]) @ np.linalg.pinv(combiner, rcond=1e-10)
            self.digital[frame, ..., : digital.shape[-2], :] = digital
            self.levels_w.append(self._level_w(combiner))
            if result.advice:
                self.advice.append(f"training frame {frame + 1}: {result.advice}")
            if self.observation is not None:
                seen = self.observation.combiner[..., rows, :] = digital @ combiner
                own_noise = self._receiver_noise * digital @ hermitian(digital)
                self.observation.noise[..., rows, rows] = loop.antenna_noise * (seen @ hermitian(seen)) + own_noise

    def _level_w(self, combiner: Array) -> float:
        loop = self._loop
        pilots = sum(len(g.users) * power(combiner @ g.basis) @ g.eigenvalues for g in loop.subspace.groups)
        passed = loop.antenna_noise * power(combiner).sum(axis=-1)
        relative = loop.snr / loop.subspace.users * pilots + passed + self._receiver_noise
        return float(loop.goal.noise_w * relative.max(axis=-1).mean())

    def prepare(self) -> None:
        for frame, configuration in enumerate(self._configurations):
            self._store("main", self._first_slot + frame, configuration)

    def select(self, frame: int) -> None:
        """Apply the configuration of a `frame`, from 0 to F − 1."""
        if self._configurations:
            self._select("main", self._first_slot + frame)

    def seen(self) -> Observation:
        """`observation` at the carrier, also where the rows are exact."""
        if self.observation is not None:
            return self.observation.on(self._loop.goal.band.place())
        combiner, frame = (
            self._loop.subspace.columns.conj().T,
            np.arange(self._loop.subspace.dimension) // self._loop.chains,
        )
        return Observation(combiner, (combiner @ combiner.conj().T) * np.equal.outer(frame, frame))

    def combine(self, captures: Array) -> Array:
        """The paper's Z, (F·L, K): the `captures`, (F, L, K), each multiplied by its `digital` matrix and stacked."""
        return stack_frames(self.digital, captures)


def stack_frames(digital: Array | None, captures: Array) -> Array:
    frames = captures if digital is None else digital @ captures
    return frames.swapaxes(0, -3).reshape(*frames.shape[1:-2], -1, frames.shape[-1])

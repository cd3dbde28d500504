"""The uplink MiLAC, which shows the RF chains L rows of basisᴴ in each frame."""

from collections.abc import Mapping

import numpy as np

from milac_hw._arrays import Array, hermitian, power, transpose
from milac_hw._errors import InputError
from milac_hw._limits import MAX_ARRAY_BYTES
from milac_hw._progress import working_on
from milac_hw.boards._seat import seat, settle
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board
from milac_hw.devices._loop import Loop, Planned
from milac_hw.devices._milac import Milac
from milac_hw.radio._estimation import Observation, exact_observation
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._response import band_transfer, is_flat


def is_the_same_across_the_band(loop: Loop) -> bool:
    return all(is_flat(loop.models[name], loop.array) for name in loop.routes[0].names)


def has_exact_frames(loop: Loop) -> bool:
    """Whether the frames show exactly basisᴴ·y, in white noise."""
    names = loop.routes[0].names
    if loop.receiver_noise_w or not names:
        return not loop.receiver_noise_w
    is_plain = len(names) == 1 and loop.models[names[0]].exact and loop.subspace.directions is None
    return is_plain and loop.array.elsewhere is None


def combining_operations(loop: Loop, symbols: int) -> int:
    """Those of `combine`, for captures of so many symbols."""
    if not loop.models and loop.array.through is None:
        return 0
    each = 6 if has_exact_frames(loop) and loop.array.through is None else 8 * loop.chains
    return each * loop.chains * loop.frames * loop.goal.band.subcarriers * symbols


class TrainingCombiner(Milac):
    """The uplink MiLAC. In each of F training frames it shows the L RF chains L rows of Uᴴ·y.

    U is the subspace's basis, and y is what the antennas receive. The configurations are computed once. The digital
    scheme has one frame and no board.

    Args:
        plan, boards: As for `Milac`.
        first_slot: The first of the F slots of each board that hold the frames.

    Attributes:
        digital: The matrices (F, L, L) that turn each frame's capture into its rows of Uᴴ·y, or None for identities.
        observation: What those rows really are, and their noise. None where they are exact.
            With several subcarriers, `digital` is (F, N, L, L), and a capture is (N, L, symbols).
        levels_w: Each frame's expected power on its strongest chain, in W.
    """

    def __init__(self, plan: Planned, boards: Mapping[str, Board], *, first_slot: int = 0) -> None:
        super().__init__(plan, boards)
        loop, self._first_slot = self._loop, first_slot
        self._configurations: list[dict[str, Configuration]] = []
        self._receiver_noise = loop.receiver_noise_w / loop.goal.noise_w
        self.digital: Array | None = None
        self.observation: Observation | None = None
        self._gains: Array | None = None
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
            self._design()

    def _design(self) -> None:
        loop, chains, route, band = self._loop, self._loop.chains, self._loop.routes[0], self._loop.goal.band
        targets = listened = loop.subspace.listened
        if len(route.names) == 1 and loop.subspace.directions is None:
            targets = loop.models[route.tuned].training_targets(listened)
        self.digital, self.levels_w = np.zeros((loop.frames, *band.shape, chains, chains), complex), []
        each, count = () if is_the_same_across_the_band(loop) else band.shape, listened.shape[1]
        if not has_exact_frames(loop):
            if each and 16 * band.subcarriers * listened.size > MAX_ARRAY_BYTES // 4:
                most = MAX_ARRAY_BYTES // (64 * listened.size)
                raise InputError(
                    f"the training frames of only {most} subcarriers fit in memory; lower system.subcarriers"
                )
            self.observation = Observation(*(np.zeros((*each, count, size), complex) for size in listened.shape))
        snrs, tune = loop.snr * loop.repeats * loop.subspace.strengths(listened), None
        for frame in range(loop.frames):
            working_on(f"tuning training frame {frame + 1} of {loop.frames}")
            rows = slice(frame * chains, (frame + 1) * chains)
            if tune is None or (len(route.names) > 1 and not loop.kept):
                only = Subspace("global", loop.subspace.groups, targets[:, rows])
                kept = loop.kept or settle(loop.models, route, loop.goal, only, loop.array)
                model, load, _ = seat(loop.models, route, kept, loop.array, uplink=True)
                tune = loop.goal.listener(model, load, self._receiver_noise, loop.antenna_noise)
            result = tune(targets[:, rows].conj(), snrs[rows])
            others = {name: own.listening for name, own in kept.items()}
            self._configurations.append({route.tuned: model.listening(result, load)} | others)
            combiner, digital = result.realised.T, result.digital.T
            if each:
                combiner = transpose(band_transfer(model, result.configuration, load, band)[0])
                digital = hermitian(targets[:, rows]) @ np.linalg.pinv(combiner, rcond=1e-10)
            self.digital[frame, ..., : digital.shape[-2], :] = digital
            self.levels_w.append(self._level_w(combiner))
            if result.advice:
                self.advice.append(f"training frame {frame + 1}: {result.advice}")
            if self.observation is not None:
                seen = self.observation.combiner[..., rows, :] = digital @ combiner
                own_noise = self._receiver_noise * digital @ hermitian(digital)
                self.observation.noise[..., rows, rows] = loop.antenna_noise * (seen @ hermitian(seen)) + own_noise
        if np.count_nonzero(gains := self.digital.diagonal(0, -2, -1)) == np.count_nonzero(self.digital):
            self._gains = gains[..., None].copy()

    def _level_w(self, combiner: Array) -> float:
        loop = self._loop
        pilots = sum(len(g.users) * power(combiner @ g.basis) @ g.eigenvalues for g in loop.subspace.groups)
        passed = loop.antenna_noise * power(combiner).sum(axis=-1)
        relative = loop.snr / loop.subspace.users * pilots + passed + self._receiver_noise
        return float(loop.goal.noise_w * relative.max(axis=-1).mean())

    def prepare(self) -> None:
        for frame, configurations in enumerate(self._configurations):
            for name, configuration in configurations.items():
                self._store(name, self._first_slot + frame, configuration)

    def select(self, frame: int) -> None:
        """Apply the configuration of a `frame`, from 0 to F − 1."""
        for name in self._loop.routes[0].names:
            self._select(name, self._first_slot + frame)

    def seen(self) -> Observation:
        """`observation` at the carrier, also where the rows are exact."""
        if self.observation is not None:
            return self.observation.on(self._loop.goal.band.place())
        return exact_observation(self._loop.subspace.columns, self._loop.chains)

    def combine(self, captures: Array) -> Array:
        """The paper's Z, (F·L, K): the `captures`, (F, L, K), each multiplied by its `digital` matrix and stacked."""
        if self._gains is not None:
            return stack_frames(None, self._gains * captures)
        return stack_frames(self.digital, captures)


def stack_frames(digital: Array | None, captures: Array) -> Array:
    frames = captures if digital is None else digital @ captures
    return frames.swapaxes(0, -3).reshape(*frames.shape[1:-2], -1, frames.shape[-1])

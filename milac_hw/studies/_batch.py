"""Many blocks at once on ideal cells, from the twin's own draws, without leaving the subspace."""

import math
from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array, hermitian, times, transpose
from milac_hw._functions import load_function
from milac_hw._random import BlockStream, Purpose
from milac_hw.planning._channels import described, is_gaussian
from milac_hw.planning._plan import Plan
from milac_hw.radio._channel import channel_shape, virtual_channel
from milac_hw.radio._estimation import Estimator, LinearMethod, noise_factor
from milac_hw.radio._precoding import GramMethod, precoder_energy, sinr_at_power, sum_rate
from milac_hw.setup._hardware_sections import TwinSetup
from milac_hw.setup._loop_sections import ESTIMATORS
from milac_hw.setup._schema import Setup

# What is kept of each block, in this order.
COLUMNS = ("error_energy", "channel_energy", "sum_rate", "amplifier_gain_db", "insertion_loss_db", "sum_rate_at_drive")
# Small enough for a batch's arrays to stay in the processor's cache.
_BATCH_ENTRIES = 49_152


def remembers(setup: Setup) -> bool:
    """Whether a block's result depends on the controller's earlier blocks."""
    return bool(setup.training.tracking_share) or setup.timing.clock != "ideal" or setup.precoding.hold_blocks > 1


def can_batch(plan: Plan) -> bool:
    setup = plan.setup
    unbounded = setup.board.range_s is None and setup.precoding.form == "passive"
    return (
        setup.backend == "twin"
        and setup.precoding.power == "radiated"
        and isinstance(plan.loop.goal.method, GramMethod)
        and isinstance(load_function(ESTIMATORS, setup.training.estimator), LinearMethod)
        and all(model.exact and unbounded for model in plan.models.values())
        and attrs.evolve(setup.twin, seed=None, analyzer_noise_db=None) == TwinSetup()
        and not plan.loop.receiver_noise_w
        and setup.system.antennas_file is None
        and setup.downlink.modulation == "none"
        and is_gaussian(setup)
        and not plan.band.shape
        and not remembers(setup)
        and not (setup.precoding.renew_digital or setup.precoding.robust)
        and setup.training == attrs.evolve(setup.training, statistics="known", statistics_file=None, tracking_share=0)
        and setup.training.repeats == 1
    )


def _energies(values: Array) -> Array:
    flat = values.reshape(len(values), -1)
    return np.asarray(np.vecdot(flat, flat).real)


class BatchedStudy:
    """Arrays here have a row per user: (blocks, K_g, coordinates)."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.estimator = plan, cast(Estimator, plan.estimator())
        subspace, chains = plan.subspace, plan.chains
        self._method = cast(GramMethod, plan.loop.goal.method)
        self._regularisation = self._method.regularisation(subspace.users, plan.noise_w, plan.transmit_w)
        self._channel_stream = BlockStream(plan.seed, Purpose.CHANNEL)
        self._noise_stream = BlockStream(plan.seed, Purpose.UPLINK_NOISE)
        self._true_groups = described(plan.setup).groups
        # None where the virtual channel is its own coordinates, because nothing of it is left out.
        self._to_coordinates = [
            None if subspace.scheme == "virtual" and true is own else true.basis.T @ subspace.columns.conj()
            for true, own in zip(self._true_groups, subspace.groups, strict=True)
        ]
        self._straddling: list[tuple[slice, Array]] = []
        self._gram_range = (1.0, 1.0)
        if (gram := subspace.gram) is not None and subspace.spectrum is not None:
            self._gram_range = tuple(subspace.spectrum[0][[0, -1]])
            # Only a frame that holds rows of two groups has correlated noise.
            for frame in sorted({rows.start // chains for rows in subspace.rows if rows.start % chains}):
                rows = slice(frame * chains, min((frame + 1) * chains, subspace.dimension))
                self._straddling.append((rows, noise_factor(gram[rows, rows].conj())))

    def draw(self, start: int, stop: int) -> tuple[list[Array], list[Array]]:
        """For each group, its users' virtual channels and the noise on their despread pilots."""
        plan, subspace = self.plan, self.plan.subspace
        draws = self._channel_stream.first_draws(start, stop, channel_shape(self._true_groups))
        channels = [virtual_channel(group, draws, plan.path_gains) for group in self._true_groups]
        if self.estimator.method.reads_truth:
            return channels, []
        noise = self._noise_stream.first_draws(start, stop, (subspace.dimension, plan.setup.system.users))
        for rows, factor in self._straddling:
            noise[:, rows] = factor @ noise[:, rows]
        despreader = math.sqrt(plan.noise_w) * self.estimator.despreader
        groups = zip(subspace.groups, subspace.rows, strict=True)
        return channels, [despreader[group.users] @ transpose(noise[:, rows]) for group, rows in groups]

    def _batch(self, start: int, stop: int) -> Array:
        plan, subspace, users = self.plan, self.plan.subspace, self.plan.setup.system.users
        channels, noises = self.draw(start, stop)
        error, strength = np.zeros((2, stop - start))
        # Γ·Ĥ*, transposed. Γ's own block of each group is the identity.
        weighted = np.empty((stop - start, users, subspace.dimension), complex)
        pairs, in_every_row = [], {}
        for index, (group, rows) in enumerate(zip(subspace.groups, subspace.rows, strict=True)):
            truth, whole = channels[index], _energies(channels[index])
            if (to_coordinates := self._to_coordinates[index]) is not None:
                in_every_row[index] = times(truth, to_coordinates)
                truth = in_every_row[index][..., rows]
                error += np.maximum(whole - _energies(truth), 0)
            estimate = self.estimator.filters[index].split(truth + noises[index])[0] if noises else truth
            error += _energies(estimate - truth)
            strength += whole
            conjugate = weighted[:, group.index, rows] = estimate.conj()
            for others in (slice(0, rows.start), slice(rows.stop, subspace.dimension)):
                if subspace.gram is not None and others.start < others.stop:
                    weighted[:, group.index, others] = times(conjugate, subspace.gram[others, rows].T)
            pairs.append((estimate, truth))
        user_gram, cross = np.empty((2, stop - start, users, users), complex)
        for group, rows, (estimate, truth) in zip(subspace.groups, subspace.rows, pairs, strict=True):
            own = transpose(weighted[:, :, rows])
            user_gram[:, group.index], cross[:, group.index] = estimate @ own, truth @ own
        for index, truth in in_every_row.items() if subspace.gram is not None else ():
            # What a group's own basis leaves out may still reach the other groups' beams.
            for group, rows, (estimate, _) in zip(subspace.groups, subspace.rows, pairs, strict=True):
                cross[:, subspace.groups[index].users[:, None], group.users] = truth[..., rows] @ hermitian(estimate)
        mixing = self._method.mixing(user_gram, self._regularisation)
        unnormalised = precoder_energy(user_gram, mixing)
        loss_db = self._loss_db(weighted, user_gram, mixing, unnormalised)
        powers_w = np.array([unnormalised, unnormalised * 10 ** (loss_db / 10)])
        radiated, at_drive = sum_rate(sinr_at_power(cross @ mixing, powers_w, plan.noise_w, plan.transmit_w))
        return np.stack([error, strength, radiated, loss_db, loss_db, at_drive], axis=1)

    def _loss_db(self, weighted: Array, user_gram: Array, mixing: Array, unnormalised: Array) -> Array:
        """K over ‖S21‖², where S21 is twice the passive form's gain times W."""
        plan = self.plan
        if plan.subspace.basis is None:
            return np.zeros(len(mixing))
        single = plan.setup.precoding.architecture == "single"
        smallest, largest = (1.0, 1.0) if single else self._gram_range
        if self._regularisation and self._method.inverts:
            passed = 4 * self._regularisation * smallest / largest * unnormalised
        else:
            tuned = user_gram if single else weighted.conj() @ transpose(weighted)
            passed = smallest * unnormalised / np.linalg.eigvalsh(hermitian(mixing) @ tuned @ mixing)[:, -1]
        return np.asarray(10 * np.log10(plan.subspace.users / passed))

    def run(self, start: int, stop: int) -> Array:
        """`COLUMNS` for each of the blocks from `start` up to `stop`."""
        # Freeing one large block raises glibc's trim threshold. Without that, each batch gives its
        # pages back to the system and faults them in again, which can double the time.
        np.empty(30 << 20, np.uint8)
        size = max(1, _BATCH_ENTRIES // (self.plan.subspace.dimension * self.plan.setup.system.users))
        return np.concatenate([self._batch(first, min(first + size, stop)) for first in range(start, stop, size)])

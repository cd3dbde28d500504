"""Many blocks at once on ideal cells, from the twin's own draws, without leaving the subspace."""

import math
from typing import cast

import numpy as np

from milac_hw._arrays import Array, hermitian, times, transpose
from milac_hw._random import BlockStream, Purpose
from milac_hw.control._design import Design
from milac_hw.control._plan import Plan
from milac_hw.devices._combiner import has_exact_frames
from milac_hw.devices._precoders import inverts
from milac_hw.radio._channel import channel_shape, virtual_channel
from milac_hw.radio._estimation import Estimator, LinearMethod, noise_factor
from milac_hw.radio._fading import Fading
from milac_hw.radio._models import ChannelModel
from milac_hw.radio._precoding import GramMethod, precoder_energy, sinr_at_power, sum_rate
from milac_hw.records._station import is_told
from milac_hw.simulator._options import is_flawless
from milac_hw.studies._experiments import Experiment, users_functions

# What is kept of each block, in this order.
COLUMNS = ("error_energy", "channel_energy", "sum_rate", "amplifier_gain_db", "insertion_loss_db", "sum_rate_at_drive")
# Small enough for a batch's arrays to stay in the processor's cache.
_BATCH_ENTRIES = 49_152


def remembers(design: Design) -> bool:
    """Whether a block's result depends on the controller's earlier blocks."""
    keeps_state = any(own.remembers for name, own in users_functions(design).items() if name != "frames")
    keeps_state |= design.streams < design.users and design.user_selection.remembers
    return bool(design.training.tracking_share) or design.clock.runs or design.downlink.hold_blocks > 1 or keeps_state


def can_batch(plan: Plan, experiment: Experiment) -> bool:
    design, downlink = plan.design, plan.design.downlink
    return (
        experiment.errors is not None
        and is_flawless(experiment.errors)
        and is_told(design)
        and experiment.is_told_the_truth
        and plan.scene.independent
        and downlink.power == "radiated"
        and plan.loop.goal.may_invert
        and plan.loop.goal.paper_sign is None
        and (not plan.models or inverts(plan.loop))
        and all(stage.range_s is None for stage in design.stages.values())
        and isinstance(design.precoder, GramMethod)
        and isinstance(design.estimator, LinearMethod)
        and has_exact_frames(plan.loop)
        and plan.antennas is None
        and downlink.modulation == "none"
        and not remembers(design)
        and design.streams == design.users
        and not design.uplink.share
        and not (downlink.renew_digital or downlink.robust)
        and design.training.repeats == 1
    )


def _energies(values: Array) -> Array:
    flat = values.reshape(len(values), -1)
    return np.asarray(np.vecdot(flat, flat).real)


class BatchedStudy:
    """Arrays here have a row per user: (blocks, K_g, coordinates)."""

    def __init__(self, plan: Plan, channel: ChannelModel) -> None:
        self.plan, self.estimator = plan, cast(Estimator, plan.estimator())
        subspace, chains = plan.subspace, plan.chains
        self._method = cast(GramMethod, plan.loop.goal.method)
        self._regularisation = self._method.regularisation(subspace.users, plan.noise_w, plan.transmit_w)
        self._channel_stream = BlockStream(cast(Fading, channel).seed, Purpose.CHANNEL)
        self._noise_stream = BlockStream(plan.seed, Purpose.UPLINK_NOISE)
        self._true_groups = channel.statistics.groups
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
        noise = self._noise_stream.first_draws(start, stop, (subspace.dimension, plan.design.users))
        for rows, factor in self._straddling:
            noise[:, rows] = factor @ noise[:, rows]
        despreader = math.sqrt(plan.noise_w) * self.estimator.despreader
        groups = zip(subspace.groups, subspace.rows, strict=True)
        return channels, [despreader[group.users] @ transpose(noise[:, rows]) for group, rows in groups]

    def _batch(self, start: int, stop: int) -> Array:
        plan, subspace, users = self.plan, self.plan.subspace, self.plan.design.users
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
        sinrs = sinr_at_power(cross @ mixing, powers_w, plan.noise_w, plan.transmit_w)
        radiated, at_drive = sum_rate(sinrs)
        return np.column_stack([error, strength, radiated, loss_db, loss_db, at_drive, sinrs[0]])

    def _loss_db(self, weighted: Array, user_gram: Array, mixing: Array, unnormalised: Array) -> Array:
        """K over ‖S21‖², where S21 is twice the passive form's gain times W."""
        plan = self.plan
        if plan.subspace.basis is None:
            return np.zeros(len(mixing))
        single = len(plan.routes[1].names) == 1
        smallest, largest = (1.0, 1.0) if single else self._gram_range
        if self._regularisation and self._method.inverts:
            passed = 4 * self._regularisation * smallest / largest * unnormalised
        else:
            tuned = user_gram if single else weighted.conj() @ transpose(weighted)
            passed = smallest * unnormalised / np.linalg.eigvalsh(hermitian(mixing) @ tuned @ mixing)[:, -1]
        return np.asarray(10 * np.log10(plan.subspace.users / passed))

    def run(self, start: int, stop: int) -> Array:
        """`COLUMNS`, and then the users' SINRs, for each of the blocks from `start` up to `stop`."""
        # Freeing one large block raises glibc's trim threshold. Without that, each batch gives its
        # pages back to the system and faults them in again, which can double the time.
        np.empty(30 << 20, np.uint8)
        size = max(1, _BATCH_ENTRIES // (self.plan.subspace.dimension * self.plan.design.users))
        return np.concatenate([self._batch(first, min(first + size, stop)) for first in range(start, stop, size)])

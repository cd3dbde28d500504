"""A new digital matrix for boards that keep their setting. docs/tuning.md has the method."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, hermitian, in_columns, power, transpose
from milac_hw._functions import serving
from milac_hw.circuits._values import Configuration
from milac_hw.control._plan import Plan, cost_in, radiated_beams, smoothers_in
from milac_hw.radio._precoding import Iterations
from milac_hw.radio._tying import turned_like
from milac_hw.tuning._digital import digital_operations, digital_precoder, driving
from milac_hw.tuning._goal import Foreseen, Precoding
from milac_hw.tuning._quick import quick_drive


def listens(plan: Plan) -> bool:
    """Whether pilots can reach the RF chains through the loaded precoder. If not, the training frames serve."""
    return (
        plan.is_single and all(own.reciprocal for own in plan.models.values()) and not plan.design.estimator.reads_truth
    )


class Renewal:
    """One block's, from the newest `estimate`. All covariances are of one user's Fᵀ·h, over its path gain.

    With subcarriers, every matrix has a first axis for the used ones. `precoding` leaves its Fᵀ·H in `effective`.
    """

    def __init__(
        self, plan: Plan, precoding: Precoding, estimate: Array, sent: Mapping[tuple[str, int], Configuration]
    ) -> None:
        self._plan, self._precoding, self.operations = plan, precoding, 0
        if (transfer := precoding.transfer) is None:
            transfer = radiated_beams(plan, np.eye(plan.chains), sent)
            for model in map(plan.models.__getitem__, plan.routes[1].names):
                passing = 8 * plan.chains * model.topology.inputs * model.topology.outputs
                self.operations += model.solve_operations + passing
        self._whole_transfer, estimate = transfer, plan.band.in_use(estimate)
        self._transfer, self._channel = plan.band.in_use(transfer), plan.subspace.expand(estimate)
        self._predicted = transpose(self._transfer) @ self._channel
        self.operations += 8 * plan.subspace.antennas * (estimate.size + self._predicted.size)

    @property
    def level_w(self) -> float:
        """The power to expect of the pilot frame on its strongest chain. The prediction may be stale, so it is high."""
        plan, passed = self._plan, power(self._transfer).sum(axis=-2).max()
        strongest = passed * max(group.eigenvalues[0] for group in plan.subspace.groups)
        predicted = (power(self._predicted) / plan.path_gains).mean(axis=-1).max(axis=-1).mean()
        return float(
            plan.noise_w * (plan.loop.antenna_noise + plan.snr * max(strongest, predicted)) + plan.loop.receiver_noise_w
        )

    def _covariances(self) -> tuple[Array, Array]:
        """Those of the channel, and of the prediction's error while the estimate is fresh. Both are (…, K, L, L)."""
        plan, transfer = self._plan, self._transfer
        whole, missed = np.empty((2, *transfer.shape[:-2], plan.subspace.users, plan.chains, plan.chains), complex)
        for group in plan.subspace.groups:
            seen = (transpose(transfer) @ group.whole_root)[..., None, :, :]
            unknown = np.ones(seen.shape[-1])
            unknown[: group.rank] = (not plan.design.estimator.reads_truth) / (
                1 + plan.estimate_snr * group.eigenvalues
            )
            whole[..., group.users, :, :] = seen @ hermitian(seen)
            missed[..., group.users, :, :] = (seen * unknown) @ hermitian(seen)
            self.operations += 8 * seen.size * (plan.subspace.antennas + 2 * plan.chains)
        error = self._precoding.transfer_error or plan.models[plan.routes[1].tuned].transfer_error
        each_entry = error * energy(transfer) / transfer.size
        mispredicted = each_entry * power(self._channel).sum(axis=-2) / plan.path_gains
        return whole, missed + mispredicted[..., None, None] * np.eye(plan.chains)

    def _on_every_subcarrier(self, despread: Array) -> Array:
        plan = self._plan
        users = smoothers_in(plan)
        self.operations += plan.chains * sum(own.operations for own in users)
        return np.stack([own(plan.band.in_use(despread)[..., user]) for user, own in enumerate(users)], axis=-1)

    def _combined(self, measured: Array) -> tuple[Array, Array]:
        """The MMSE estimate of Fᵀ·H, (…, L, K), from the prediction and one frame, and the covariances of its error.

        The controller is not told how far the channel has moved. It reads that from how far the two differ.
        """
        plan, predicted, (whole, missed) = self._plan, self._predicted, self._covariances()
        own_noise = plan.loop.receiver_noise_w / plan.noise_w + 1e-12
        passed = plan.loop.antenna_noise * transpose(self._transfer) @ self._transfer.conj()
        noise = (passed + own_noise * np.eye(plan.chains))[..., None, :, :] / plan.estimate_snr
        difference, strength = ((power(own) / plan.path_gains).sum() for own in (measured - predicted, predicted))
        unexplained = difference - np.einsum("...ll->...", missed + noise).real.sum()
        correlation = min(max(1 - unexplained / (2 * strength), 0), 1)
        doubt = correlation**2 * missed + (1 - correlation**2) * whole
        trust = hermitian(np.linalg.solve(doubt + noise, doubt))
        surprise = transpose(measured - correlation * predicted)[..., None]
        self.operations += 8 * self._transfer.size * plan.chains + 20 * doubt.size * (plan.chains + 1)
        return correlation * predicted + transpose((trust @ surprise)[..., 0]), trust @ noise

    def precoding(self, despread: Array | None) -> Precoding:
        """The same setting with a new digital matrix. `despread`, (…, L, K), are a frame's pilots, if any.

        Old beams can give a channel that is nearly singular. So that the method does not invert its errors, they are
        counted as noise.
        """
        plan, goal, transfer = self._plan, self._plan.loop.goal, self._transfer
        if despread is None:
            effective, errors = self._predicted, self._covariances()[1]
        else:
            measured = self._on_every_subcarrier(despread)
            effective, errors = self._combined(
                turned_like(measured, self._predicted) if plan.design.training.tie_frames else measured
            )
        error = (np.einsum("...ll->...", errors).real * plan.path_gains).mean()
        noise_w = goal.noise_w + goal.transmit_w * error / (
            plan.chains if goal.at_drive else energy(transfer) / plan.band.count
        )
        users, self.effective = self._precoding.users, effective
        with Iterations() as iterations, serving(users):
            served = effective if users is None else effective[..., users]
            digital = digital_precoder(attrs.evolve(goal, noise_w=noise_w), transfer, served)
        self.operations += iterations.operations
        drive, gain_db = driving(goal, digital, transfer @ digital)
        self.operations += digital_operations(goal, transfer.shape[-2], transfer.shape[-1], digital.shape[-1])
        drive = in_columns(drive, users, plan.subspace.users)
        return attrs.evolve(self._precoding, drive=drive, amplifier_gain_db=gain_db, transfer=self._whole_transfer)


class _Doubts(NamedTuple):
    """Each user's, over its path gain: the power that the estimate misses in each coordinate and at an antenna, and
    the channel's `whole` at an antenna. `unweighted` takes the robust precoder's weights out of a prediction."""

    missed: Array
    all_missed: Array
    whole: Array
    unweighted: Array
    amplitudes: Array


@functools.lru_cache(maxsize=1)
def _doubts_in(plan: Plan) -> _Doubts:
    subspace = plan.subspace
    missed, (all_missed, whole) = np.zeros((subspace.dimension, subspace.users)), np.zeros((2, subspace.users))
    for group in subspace.groups:
        unknown, at_an_antenna = np.ones(group.whole_root.shape[1]), power(group.whole_root).mean(axis=0)
        unknown[: group.rank] = 1 / (1 + plan.estimate_snr * group.eigenvalues)
        missed[:, group.users] = (power(hermitian(subspace.columns) @ group.whole_root) @ unknown)[:, None]
        all_missed[group.users], whole[group.users] = at_an_antenna @ unknown, at_an_antenna.sum()
    weights = np.ones(subspace.users) if plan.user_weights is None else plan.user_weights
    return _Doubts(missed, all_missed, whole, 1 / weights + 0j, plan.path_gains**-0.5 + 0j)


class QuickRenewal:
    """As `Renewal`, for a setting that a quick beamformer has just made for all users. Each entry is filtered alone."""

    def __init__(self, plan: Plan, precoding: Precoding, foreseen: Foreseen) -> None:
        self._plan, self._precoding, self._foreseen, self._doubts = plan, precoding, foreseen, _doubts_in(plan)
        self.effective = foreseen.effective * self._doubts.unweighted
        chains, users = self.effective.shape
        self._passed = sum(foreseen.gram.diagonal().real.tolist()) / chains
        self.operations = chains * users * (2 * plan.subspace.dimension + 30) + cost_in(plan).beamforming

    @property
    def level_w(self) -> float:
        plan, strongest = self._plan, max(group.eigenvalues[0] for group in self._plan.subspace.groups)
        heard = max(self._passed * strongest, (power(self.effective) / plan.path_gains).mean(axis=1).max())
        return float(plan.noise_w * (plan.loop.antenna_noise + plan.snr * heard) + plan.loop.receiver_noise_w)

    def precoding(self, despread: Array | None) -> Precoding:
        """The errors and the noise are over the power that a beam passes."""
        plan, loop, foreseen, doubts, passed = self._plan, self._plan.loop, self._foreseen, self._doubts, self._passed
        errors = foreseen.shares.dot(doubts.missed)
        errors += foreseen.spill * doubts.all_missed + self._precoding.transfer_error * doubts.whole
        if despread is not None:
            noise = (loop.antenna_noise + (loop.receiver_noise_w / plan.noise_w + 1e-12) / passed) / plan.estimate_snr
            despread = turned_like(despread, self.effective) if plan.design.training.tie_frames else despread
            surprise = despread - self.effective
            unexplained = energy(surprise * doubts.amplitudes) - passed * (errors.sum() + noise * errors.size)
            if unexplained > 0:
                known = self.effective * doubts.amplitudes
                correlation = max(1 - unexplained / (2 * (strength := energy(known))), 0)
                errors += (1 - correlation**2) * strength / (passed * errors.size)
                surprise += (1 - correlation) * self.effective
            doubt = noise / (errors + noise)
            self.effective = despread - doubt * surprise
            errors *= doubt
        goal, error = loop.goal, sum(errors.dot(plan.path_gains).tolist()) / errors.size
        with Iterations() as iterations:
            noise_w = goal.noise_w + goal.transmit_w * error * (passed if goal.at_drive else 1)
            drive, gain_db = quick_drive(goal, foreseen.gram, self.effective, noise_w)
        self.operations += iterations.operations
        return attrs.evolve(self._precoding, drive=drive, amplifier_gain_db=gain_db)


def renewal_of(
    plan: Plan, precoding: Precoding, estimate: Array, sent: Mapping[tuple[str, int], Configuration], *, is_new: bool
) -> Renewal | QuickRenewal:
    """A precoding that `is_new` was made for this very estimate."""
    if is_new and precoding.foreseen is not None and precoding.users is None:
        return QuickRenewal(plan, precoding, precoding.foreseen)
    return Renewal(plan, precoding, estimate, sent)

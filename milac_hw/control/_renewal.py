"""A new digital matrix for boards that keep their setting. docs/timing.md has the method."""

from collections.abc import Mapping

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, hermitian, power
from milac_hw.boards._kind import BoardKind
from milac_hw.circuits._values import Configuration
from milac_hw.planning._plan import Plan, radiated_beams
from milac_hw.tuning._beamformers import Precoding
from milac_hw.tuning._digital import digital_operations, digital_precoder


def listens(plan: Plan, *, reads_truth: bool) -> bool:
    """Whether pilots can reach the RF chains through the loaded precoder. If not, the training frames serve."""
    return plan.is_single and plan.models["main"].reciprocal and not reads_truth


def _solve_operations(model: BoardKind, chains: int) -> int:
    """Ideal cells pass their signal one way, so they need products alone."""
    return 8 * model.topology.ports**2 * (chains if model.exact else model.topology.ports)


class Renewal:
    """One block's, from the newest `estimate`. All covariances are of one user's Fᵀ·h, over its path gain."""

    def __init__(
        self, plan: Plan, precoding: Precoding, estimate: Array, sent: Mapping[tuple[str, int], Configuration]
    ) -> None:
        self._plan, self._precoding, self.operations = plan, precoding, 0
        if (transfer := precoding.transfer) is None:
            transfer = radiated_beams(plan, np.eye(plan.chains), sent)
            self.operations += sum(
                _solve_operations(plan.models[name], plan.chains) for name, _ in plan.downlink_places
            )
        self._transfer, self._channel = transfer, plan.subspace.expand(estimate)
        self._predicted = transfer.T @ self._channel
        self.operations += 8 * len(transfer) * (estimate.size + self._predicted.size)

    @property
    def level_w(self) -> float:
        """The power to expect of the pilot frame on its strongest chain. The prediction may be stale, so it is high."""
        plan, passed = self._plan, power(self._transfer).sum(axis=0).max()
        strongest = passed * max(group.eigenvalues[0] for group in plan.subspace.groups)
        predicted = (power(self._predicted) / plan.path_gains).mean(axis=1).max()
        return float(
            plan.noise_w * (plan.loop.antenna_noise + plan.snr * max(strongest, predicted)) + plan.loop.receiver_noise_w
        )

    def _covariances(self) -> tuple[Array, Array]:
        """Those of the channel, and of the prediction's error while the estimate is fresh. Both are (K, L, L)."""
        plan, transfer = self._plan, self._transfer
        whole, missed = np.empty((2, plan.subspace.users, plan.chains, plan.chains), complex)
        for group in plan.subspace.groups:
            seen = transfer.T @ group.whole_root
            unknown = np.ones(seen.shape[1])
            unknown[: group.rank] = (plan.setup.training.estimator != "perfect") / (
                1 + plan.frame_snr * group.eigenvalues
            )
            whole[group.users], missed[group.users] = seen @ seen.conj().T, (seen * unknown) @ seen.conj().T
            self.operations += 8 * seen.size * (len(transfer) + 2 * plan.chains)
        each_entry = self._precoding.transfer_error * energy(transfer) / transfer.size
        mispredicted = each_entry * power(self._channel).sum(axis=0) / plan.path_gains
        return whole, missed + mispredicted[:, None, None] * np.eye(plan.chains)

    def _combined(self, measured: Array) -> tuple[Array, Array]:
        """The MMSE estimate of Fᵀ·H, (L, K), from the prediction and one frame, and the covariances of its error.

        The controller is not told how far the channel has moved. It reads that from how far the two differ.
        """
        plan, predicted, (whole, missed) = self._plan, self._predicted, self._covariances()
        own_noise = plan.loop.receiver_noise_w / plan.noise_w + 1e-12
        passed = plan.loop.antenna_noise * self._transfer.T @ self._transfer.conj()
        noise = (passed + own_noise * np.eye(plan.chains)) / plan.frame_snr
        difference, strength = ((power(own) / plan.path_gains).sum() for own in (measured - predicted, predicted))
        unexplained = difference - np.einsum("kll->", missed + noise).real
        correlation = min(max(1 - unexplained / (2 * strength), 0), 1)
        doubt = correlation**2 * missed + (1 - correlation**2) * whole
        trust = hermitian(np.linalg.solve(doubt + noise, doubt))
        surprise = (measured - correlation * predicted).T[..., None]
        self.operations += 8 * len(self._transfer) * plan.chains**2 + 20 * doubt.size * (plan.chains + 1)
        return correlation * predicted + (trust @ surprise)[..., 0].T, trust @ noise

    def precoding(self, measured: Array | None) -> Precoding:
        """The same setting with a new digital matrix. `measured`, (L, K), are a frame's despread pilots, if any.

        Old beams can give a channel that is nearly singular. So that the method does not invert its errors, they are
        counted as noise.
        """
        plan, goal, transfer = self._plan, self._plan.loop.goal, self._transfer
        effective, errors = (self._predicted, self._covariances()[1]) if measured is None else self._combined(measured)
        error = np.einsum("k,kll->", plan.path_gains, errors).real / len(errors)
        noise_w = goal.noise_w + goal.transmit_w * error / (plan.chains if goal.at_drive else energy(transfer))
        digital = digital_precoder(attrs.evolve(goal, noise_w=noise_w), transfer, effective)
        drive, gain_db = goal.driving(digital, energy(transfer @ digital))
        self.operations += digital_operations(goal, transfer, effective.shape[1])
        return attrs.evolve(self._precoding, drive=drive, amplifier_gain_db=gain_db, transfer=transfer)

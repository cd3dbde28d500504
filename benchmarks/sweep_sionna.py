"""A sweep point of `paper`, per block, against the same study batched in PyTorch with Sionna.

Needs the CPU build of PyTorch and sionna-no-rt. Both sides use complex128, one thread, and the
same low-dimensional draws, which spares the baseline from drawing noise at M antennas.
"""

import numpy as np
import torch
from sionna.phy.mimo import rzf_precoding_matrix
from timing import report, side_by_side

from milac_hw import load_setup, make_plan
from milac_hw.setup._channels import channel_of
from milac_hw.studies._batch import BatchedStudy

BLOCKS = 512
torch.set_num_threads(1)
plan = make_plan(load_setup("paper"))
study, groups = BatchedStudy(plan, channel_of(plan.setup, plan.seed)), plan.subspace.groups
bases = [torch.from_numpy(group.basis.T.copy()) for group in groups]
shrinkages = [torch.from_numpy(group.eigenvalues / (group.eigenvalues + 1 / plan.snr)) for group in groups]
filters = [basis.mH @ (shrink[:, None] * basis) for basis, shrink in zip(bases, shrinkages, strict=True)]


def sionna_batch(start: int, stop: int, frobenius: bool) -> np.ndarray:
    channels, noises = ([torch.from_numpy(part) for part in parts] for parts in study.draw(start, stop))
    truth = torch.cat([channel @ basis for channel, basis in zip(channels, bases, strict=True)], dim=1)
    observed = [(channel + noise) @ basis for channel, noise, basis in zip(channels, noises, bases, strict=True)]
    estimate = torch.cat([signal @ mmse for signal, mmse in zip(observed, filters, strict=True)], dim=1)
    weights = rzf_precoding_matrix(estimate, plan.regularisation, precision="double")
    if frobenius:
        # Sionna normalises each column and the paper the whole matrix. Only the check undoes that.
        seen = estimate @ weights
        weights = (
            weights * (seen.diagonal(dim1=1, dim2=2) / (seen.abs().square().sum(1) + plan.regularisation))[:, None]
        )
        weights = weights * (len(plan.path_gains) ** 0.5 / torch.linalg.matrix_norm(weights))[:, None, None]
    powers = torch.view_as_real(truth @ weights).square().sum(-1)
    wanted = powers.diagonal(dim1=1, dim2=2)
    rates = torch.log2(1 + wanted / (powers.sum(-1) - wanted + plan.regularisation)).sum(-1)
    error, energy = (torch.view_as_real(part).square().sum((1, 2, 3)) for part in (estimate - truth, truth))
    return torch.stack([error, energy, rates], dim=1).numpy()


def sionna(size: int, frobenius: bool = False) -> np.ndarray:
    return np.concatenate([sionna_batch(start, start + size, frobenius) for start in range(0, BLOCKS, size)])


np.testing.assert_allclose(study.run(0, BLOCKS)[:, :3], sionna(64, frobenius=True), rtol=1e-9)
SIZES = (8, 32, 128, 512)
ours, *theirs = side_by_side(
    lambda: study.run(0, BLOCKS), *(lambda size=size: sionna(size) for size in SIZES), rounds=7
)
print(
    "Sionna, ms per block by batch size:", {s: round(1e3 * t / BLOCKS, 3) for s, t in zip(SIZES, theirs, strict=True)}
)
report("per block, against Sionna's best batch size", ours / BLOCKS, min(theirs) / BLOCKS)

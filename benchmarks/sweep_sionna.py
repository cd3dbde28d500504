"""A sweep point of `paper`, per block, against the same study batched in PyTorch with Sionna.

Needs the CPU build of PyTorch and sionna-no-rt. Both sides use complex128 and one thread. Sionna is given
low-dimensional draws like ours, which spares it from drawing noise at M antennas.
"""

import numpy as np
import torch
from sionna.phy.mimo import rzf_precoding_matrix
from timing import report, side_by_side

from milac_hw import load_setup, run_setup
from milac_hw.studies import sweep

BLOCKS, SIZES = 2048, (8, 32, 128, 512)
torch.set_num_threads(1)
setup, rng = load_setup("paper"), np.random.default_rng(1)
plan = (ran := run_setup(setup, blocks=8)).plan
groups = plan.subspace.groups
bases = [torch.from_numpy(group.basis.T.copy()) for group in groups]
shrinkages = [torch.from_numpy(group.eigenvalues / (group.eigenvalues + 1 / plan.snr)) for group in groups]
filters = [basis.mH @ (shrink[:, None] * basis) for basis, shrink in zip(bases, shrinkages, strict=True)]


def sum_rates(truth: torch.Tensor, estimate: torch.Tensor, frobenius: bool = False) -> torch.Tensor:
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
    return torch.log2(1 + wanted / (powers.sum(-1) - wanted + plan.regularisation)).sum(-1)


def drawn(size: int, group: int, variances: np.ndarray) -> torch.Tensor:
    users = groups[group].users
    draws = rng.standard_normal((size, len(users), 2 * len(variances))).view(complex)
    return torch.from_numpy(draws * np.sqrt(np.outer(plan.path_gains[users], variances) / 2))


def sionna_batch(size: int) -> np.ndarray:
    channels = [drawn(size, place, own.eigenvalues) for place, own in enumerate(groups)]
    noises = [drawn(size, place, np.full(own.rank, 1 / plan.snr)) for place, own in enumerate(groups)]
    truth = torch.cat([channel @ basis for channel, basis in zip(channels, bases, strict=True)], dim=1)
    observed = [(channel + noise) @ basis for channel, noise, basis in zip(channels, noises, bases, strict=True)]
    estimate = torch.cat([signal @ mmse for signal, mmse in zip(observed, filters, strict=True)], dim=1)
    error, energy = (torch.view_as_real(part).square().sum((1, 2, 3)) for part in (estimate - truth, truth))
    return torch.stack([error, energy, sum_rates(truth, estimate)], dim=1).numpy()


def sionna(size: int) -> np.ndarray:
    return np.concatenate([sionna_batch(size) for _ in range(0, BLOCKS, size)])


def ours() -> dict:
    return sweep(setup, {"training.snr_db": [0]}, blocks=BLOCKS, workers=1).rows[0]


pairs = np.array([(block.channel.T, plan.subspace.expand(block.estimate).T) for block in ran.blocks])
found = sum_rates(*torch.from_numpy(pairs).unbind(1), frobenius=True)
np.testing.assert_allclose(found, [block.sum_rate for block in ran.blocks], rtol=1e-9)
errors, energies, _ = sionna(64).sum(axis=0)
np.testing.assert_allclose(10 * np.log10(errors / energies), ours()["nmse_db"], atol=0.05)
own, *theirs = side_by_side(ours, *(lambda size=size: sionna(size) for size in SIZES), rounds=3)
print(
    "Sionna, ms per block by batch size:", {s: round(1e3 * t / BLOCKS, 3) for s, t in zip(SIZES, theirs, strict=True)}
)
report("per block, against Sionna's best batch size", own / BLOCKS, min(theirs) / BLOCKS)

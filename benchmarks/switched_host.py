"""The switched crossbar's host, from the captures to the chains' data symbols, beside the digital block of host.py."""

import resource
import time

import numpy as np
from timing import report, side_by_side

from milac_hw import BaseStation, load_setup, open_bench
from milac_hw.maths import dft_pilots


def digital_block(plan):
    """As in host.py: MMSE, R-ZF and the precoding of a block's symbols. Also R-ZF alone."""
    groups, users, antennas = plan.subspace.groups, plan.design.users, plan.design.antennas
    received = np.random.default_rng(0).standard_normal((antennas, 2 * users)).view(complex)
    filters = [(g.basis * (g.eigenvalues / (g.eigenvalues + 1 / plan.snr))) @ g.basis.conj().T for g in groups]
    members = [slice(group.users[0], group.users[-1] + 1) for group in groups]
    symbols = dft_pilots(users, plan.design.coherence_symbols - users)
    despreader, ridge = dft_pilots(users).conj().T.copy(), np.eye(users)
    transmitted = np.empty((antennas, symbols.shape[1]), complex)

    def matrix() -> np.ndarray:
        separated = received @ despreader
        channel = np.concatenate([a @ separated[:, own] for a, own in zip(filters, members, strict=True)], axis=1)
        conjugate = channel.conj()
        weights = conjugate @ np.linalg.inv(channel.T @ conjugate + ridge)
        return weights * np.sqrt(users / np.vdot(weights, weights).real)

    return (lambda: np.matmul(matrix(), symbols, out=transmitted)), matrix


def measure(name: str) -> None:
    with open_bench(setup := load_setup(name)) as bench:
        station = BaseStation(setup, bench)
        blocks = [station.run_block() for _ in range(2)]
        start = time.perf_counter()
        blocks += [station.run_block() for _ in range(8)]
        print(f"{name}: a whole block on the twin takes {(time.perf_counter() - start) / 8 * 1e3:.0f} ms")
    plan, block, combiner, precoder = station.plan, blocks[-1], station.combiner, station.precoder
    estimator = plan.estimator(combiner.observation)
    heard = block.response.T @ block.channel @ estimator.pilots
    symbols = dft_pilots(plan.design.users, round(block.data_share * plan.design.coherence_symbols))
    transmitted = np.empty_like(symbols)

    def matrix() -> np.ndarray:
        estimate = estimator(combiner.combine(block.captures))
        return station.renewed(precoder.design(estimate), estimate, heard).drive

    digital, digital_matrix = digital_block(plan)
    ours, theirs, to_matrix, to_theirs = side_by_side(
        lambda: np.matmul(matrix(), symbols, out=transmitted), digital, matrix, digital_matrix
    )
    report(f"{name}, to the data symbols", ours, theirs)
    report(f"{name}, to the final digital matrix", to_matrix, to_theirs)


for size in (16, 64, 256):
    measure(f"switched-{size}")
print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB")

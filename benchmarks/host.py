"""Host time per block, from captures to stage A's cell values, against the paper's digital receiver."""

import numpy as np
from timing import report, side_by_side

from milac_hw import BaseStation, load_setup, open_bench
from milac_hw.maths import dft_pilots, transfer


def compare(antennas: int, groups: int) -> None:
    setup = load_setup("paper", {"system.antennas": antennas, "channel.groups": groups})
    with open_bench(setup) as bench:
        station = BaseStation(setup, bench)
        captures = station.train()
    plan, users = station.plan, setup.system.users
    estimator, combiner, precoder = plan.estimator(), station.combiner, station.precoder
    subspace = plan.subspace

    # Antenna signals that hold the same observations, so that both sides must give the same W.
    despread = estimator.despreader @ combiner.combine(captures).T
    observed = np.empty((antennas, users), complex)
    for group, rows in zip(subspace.groups, subspace.rows, strict=True):
        observed[:, group.users] = group.basis @ despread[group.users, rows].T
    received = observed @ estimator.pilots
    filters = [(g.basis * (g.eigenvalues / (g.eigenvalues + 1 / plan.snr))) @ g.basis.conj().T for g in subspace.groups]
    members = [slice(group.users[0], group.users[-1] + 1) for group in subspace.groups]
    symbols = dft_pilots(users, setup.system.coherence_symbols - users)
    despreader, ridge = estimator.despreader.T.copy(), plan.regularisation * np.eye(users)
    transmitted = np.empty((antennas, symbols.shape[1]), complex)

    def digital() -> np.ndarray:
        separated = received @ despreader
        channel = np.concatenate([a @ separated[:, own] for a, own in zip(filters, members, strict=True)], axis=1)
        conjugate = channel.conj()
        weights = conjugate @ np.linalg.inv(channel.T @ conjugate + ridge)
        np.matmul(weights * np.sqrt(users / np.vdot(weights, weights).real), symbols, out=transmitted)
        return weights

    def cells_only() -> object:
        return precoder.stage_a(estimator(combiner.combine(captures)))

    def with_gain() -> object:
        return precoder.design(estimator(combiner.combine(captures)))

    stage_b = precoder.sent["stage_b", 0].forward * 50 / 2
    realised = stage_b @ transfer(cells_only().admittance(), users) / with_gain().gain
    assert np.linalg.norm(realised - digital()) < 1e-8 * np.linalg.norm(realised)
    without, including, baseline = side_by_side(cells_only, with_gain, digital)
    report(f"M = {antennas}, G = {groups}, without the gain", without, baseline)
    report(f"M = {antennas}, G = {groups}, with the gain", including, baseline)


compare(256, 2)
compare(2048, 4)

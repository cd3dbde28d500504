"""Figures from the paper, and from other people's code run in GNU Octave."""

import numpy as np
import pytest
import scipy.stats

from milac_hw import load_setup, make_plan, maths
from milac_hw._random import BlockStream, Purpose
from milac_hw.maths import count_operations
from milac_hw.studies import sweep
from support import run_blocks

# Massive MIMO Networks' local scattering function: R[1, 0], R[8, 0], top eigenvalue and rank.
SCATTERING = {
    ("one-ring", 256, -45, 8, 0.25): (0.4481783566 - 0.8806240100j, -0.3413707848 - 0.2005834771j, 15.12071772, 30),
    ("gaussian", 64, 30, 10, 0.5): (0.0167535783 + 0.8957344253j, -0.0016925122 + 0.0002714230j, 5.28109788, 49),
    ("laplace", 64, 30, 10, 0.5): (0.0124280834 + 0.9025542984j, 0.1203810629 + 0.0066231852j, 8.46427623, 64),
}
# Groups: summed rank, scheme, dimension, and the NMSE of LS and MMSE at 0 dB.
NMSE = {
    1: (39, "virtual", 39, -8.17, -9.50),
    2: (60, "virtual", 60, -9.31, -10.76),
    4: (112, "virtual", 112, -9.61, -11.09),
    8: (222, "global", 142, -2.56, -11.17),
    16: (442, "global", 144, -2.50, -11.18),
}


@pytest.mark.parametrize("arguments", SCATTERING)
def test_local_scattering(arguments):
    first, eighth, top, rank = SCATTERING[arguments]
    r = maths.correlation(*arguments)
    values, vectors = maths.scattering_eigenpairs(*arguments, 1e-6)
    assert r[[1, 8], 0] == pytest.approx([first, eighth], abs=2e-7)
    assert (values[0], len(values)) == (pytest.approx(top, rel=2e-7), rank)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(r)[::-1][:rank], atol=1e-11)
    np.testing.assert_allclose(r @ vectors, vectors * values, atol=1e-9)


@pytest.mark.parametrize("groups", NMSE)
def test_nmse_by_closed_form_and_by_simulation(groups):
    rank, scheme, dimension, ls, mmse = NMSE[groups]
    cases = [("auto", "ls", ls), ("auto", "mmse", mmse), ("digital", "ls", 0), ("digital", "mmse", mmse)]
    for asked, estimator, expected in cases:
        keys = {"training__scheme": asked, "training__estimator": estimator}
        station, _ = run_blocks("paper", 25, channel__groups=groups, channel__path_gain_db=-90, **keys)
        summary = station.summary()
        assert summary["nmse_theory_db"] == pytest.approx(expected, abs=0.006)
        assert summary["nmse_db"] == pytest.approx(expected, abs=0.2)
        if asked == "auto":
            assert (sum(summary["group_ranks"]), summary["scheme"], summary["dimension"]) == (rank, scheme, dimension)


def test_the_papers_headline_factors_follow_from_the_ranks():
    one, four = (make_plan(load_setup("paper", {"system.antennas": 2048, "channel.groups": g})) for g in (1, 4))
    assert (one.subspace.dimension, four.subspace.dimension) == (257, 686)
    one, four = (
        count_operations(
            "virtual", 2048, own.dimension, [g.rank for g in own.groups], [len(g.users) for g in own.groups], 1500
        )
        for own in (one.subspace, four.subspace)
    )
    assert round(one.digital_beamforming / one.beamforming) == 16108
    assert round(four.digital_estimation / four.estimation) == 1540
    assert one.digital_beamforming - one.beamforming == pytest.approx(3.97e8, rel=2e-3)
    assert four.digital_estimation - four.estimation == pytest.approx(5.41e8, rel=2e-3)


def test_rzf_sum_rates_of_the_milac_authors_script():
    keys = ["system.antennas=4", "system.users=4", "channel.model=iid", "channel.groups=1", "channel.path_gain_db=0"]
    setup = load_setup("paper", [*keys, "system.noise_dbm=0", "training.estimator=perfect"])
    found = sweep(setup, {"system.transmit_dbm": [-10, 0, 10, 20]}, blocks=20_000, workers=1, samples=True)
    rates = found.user_samples().groupby(["system.transmit_dbm", "block"])["rate"].sum()
    for row, mean, error in zip(found.rows, (0.571, 2.995, 8.274, 16.337), (0.0015, 0.004, 0.010, 0.027), strict=True):
        assert row["sum_rate"] == pytest.approx(mean, abs=3.5 * np.sqrt(2) * error)
        assert row["sum_rate_ci"] / 1.96 == pytest.approx(rates[row["system.transmit_dbm"]].sem(), rel=0.1)


@pytest.mark.parametrize(("groups", "radiated_db"), [(1, -17), (2, -27), (4, -52)])
def test_a_passive_cascade_reflects_most_of_its_input(groups, radiated_db):
    station, _ = run_blocks("paper", 5, channel__groups=groups)
    assert -station.summary()["amplifier_gain_db"] == pytest.approx(radiated_db, abs=3)


def test_the_twins_draws_are_independent_circular_gaussians():
    draws = BlockStream(1, Purpose.CHANNEL).first_draws(0, 1000, (1000,))
    for part in (draws.real, draws.imag, (draws * np.exp(0.7j)).real):
        assert scipy.stats.kstest(np.sqrt(2) * part.ravel(), "norm").pvalue > 0.001
    assert np.mean(np.abs(draws) ** 2 > 9) == pytest.approx(np.exp(-9), rel=0.3)
    for product in (draws**2, draws[1:] * draws[:-1].conj(), draws[:, 1:] * draws[:, :-1].conj()):
        assert abs(product.mean()) < 0.004

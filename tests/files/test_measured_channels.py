from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from milac_hw import InputError, maths
from support import gaussian, milac, milac_json, relative, run_blocks

KEYS = {"system__antennas": 24, "system__users": 4, "channel__model": "measured"}
R = np.array([maths.correlation("one-ring", 24, angle, 8, 0.25) for angle in (-45, 45)])


def snapshots(count, groups=(0, 1, 1, 0)):
    values, vectors = np.linalg.eigh(R)
    roots = vectors * np.sqrt(np.where(values > 1e-6, values, 0))[:, None]
    users = [1e-4 * (1 + user) * gaussian(user, count, 24) @ roots[g].T for user, g in enumerate(groups)]
    return np.stack(users, axis=-1)


@pytest.mark.parametrize("name", ["r.npy", "r.npz", "r.mat"])
def test_covariances_give_the_models_own_statistics(name):
    np.save("r.npy", R), np.savez("r.npz", R=R), savemat("r.mat", {"R": R.transpose(1, 2, 0), "M": 24})
    station, (block,) = run_blocks("paper", channel__file=name, **KEYS)
    modelled, _ = run_blocks("paper", 0, system__antennas=24, system__users=4)
    assert station.nmse_theory == pytest.approx(modelled.nmse_theory)
    for group, expected in zip(station.plan.subspace.groups, R, strict=True):
        assert relative((group.basis * group.eigenvalues) @ group.basis.conj().T, expected) < 1e-6
    assert block.measured_sum_rate == pytest.approx(block.sum_rate, rel=0.1)


def test_snapshots_are_grouped_and_played_back():
    np.save("h.npy", data := snapshots(300))
    station, blocks = run_blocks("paper", 200, channel__file="h.npy", **KEYS)
    summary = station.summary()
    assert summary["group_users"] == [[1, 4], [2, 3]]
    assert relative([block.channel for block in blocks], data[:200]) < 1e-12
    assert summary["path_gain_db"] == pytest.approx(20 * np.log10(1e-4 * np.arange(1, 5)), abs=0.5)
    assert summary["nmse_db"] == pytest.approx(summary["nmse_theory_db"], abs=0.4)


def test_one_users_snapshots_need_no_third_axis():
    savemat("h.mat", {"h": (data := snapshots(50)[:, :, 0])})
    _, (block,) = run_blocks("paper", channel__file="h.mat", **(KEYS | {"system__users": 1}))
    assert relative(block.channel[:, 0], data[0]) < 1e-12


def test_normalised_data_draws_advice():
    np.save("r.npy", R / 24)
    assert "set channel.path_gain_db" in run_blocks("paper", channel__file="r.npy", **KEYS)[0].summary()["advice"][0]


def test_a_run_never_wraps_round_its_snapshots():
    np.save("h.npy", snapshots(30))
    Path("s.toml").write_text('[system]\nantennas = 24\nusers = 4\n[channel]\nmodel = "measured"\nfile = "h.npy"')
    assert milac_json("run", "s.toml")["blocks"] == 30
    assert "holds 30 snapshots" in milac("run", "s.toml", "--blocks", 31, status=2).stderr


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (R + 0.1 * np.triu(np.ones(24)), "not Hermitian"),
        (R - 0.1 * np.eye(24), "not positive semidefinite"),
        (R[:, :20, :20], r"shape \(2, 20, 20\)"),
        (np.where(np.eye(24), np.nan, R), "NaN"),
        (snapshots(4), "set channel.axes"),
    ],
)
def test_bad_data_is_named(data, message):
    np.save("bad.npy", data)
    with pytest.raises(InputError, match=message):
        run_blocks("paper", channel__file="bad.npy", **KEYS)

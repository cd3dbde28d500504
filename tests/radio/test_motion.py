"""Users that move: Clarke's fading against J0, and files at their own period."""

import numpy as np
import pytest
from scipy.special import j0

from milac_hw import InputError, load_setup, make_plan, run_setup
from milac_hw.radio import Channel
from milac_hw.radio._models import Turning
from milac_hw.setup._channels import channel_of, waveform_in
from support import ROOT, gaussian, relative

FILES = ROOT.parent / "shared/channels"
WAVELENGTH_M = 0.299792458


@pytest.mark.parametrize("model", ["one-ring", "gaussian", "laplace", "iid"])
def test_the_correlation_in_time_is_j0(model):
    setup = load_setup("bench", {"channel.model": model, "channel.speed_m_per_s": 20, "channel.path_gain_db": 0})
    channel, lags_s = true_channel(setup, 1), np.array([0, 0.4e-3, 2.2e-3, 5.74e-3, 9.1e-3, 16.7e-3])
    samples = np.array([[channel.during(37 * n, lag) for lag in lags_s] for n in range(250)])
    found = np.einsum("nmk,nlmk->l", samples[:, 0].conj(), samples) / samples[:, 0].size
    np.testing.assert_allclose(found, j0(2 * np.pi * 20 * lags_s / WAVELENGTH_M), atol=0.06)


def true_channel(setup, seed):
    turning = Turning(setup.twin.angle_offset_deg, setup.twin.turn_deg_per_block)
    return channel_of(setup, seed).played(waveform_in(setup), 1.0, turning)


def test_a_moving_channel_is_continuous_across_blocks_and_keeps_its_covariance():
    setup = load_setup("bench", {"channel.speed_m_per_s": 30, "channel.path_gain_db": 0})
    channel, root = true_channel(setup, 2), make_plan(setup).statistics.groups[1].whole_root
    assert relative(channel.during(6, 1.5e-3), channel.at(7)) < 1e-9
    samples = np.concatenate([channel.at(41 * n)[:, 2:] for n in range(1000)], axis=1)
    assert relative(samples @ samples.conj().T / 2000, root @ root.conj().T) < 0.1
    assert np.mean(np.abs(samples) ** 4) == pytest.approx(2, abs=0.2)


def from_snapshots(snapshots, period_s, **keys):
    keys = {name.replace("__", "."): value for name, value in keys.items()}
    keys |= {"channel.model": "measured", "channel.file": snapshots, "channel.snapshot_period_s": period_s}
    return load_setup("desk", keys | {"channel.axes": "nmk"})


def test_a_file_plays_at_its_own_period():
    amplitudes, doppler_hz = 1e-5 * gaussian(1, 4, 2), np.array([11, -23])

    def truth(times_s):
        return amplitudes * np.exp(2j * np.pi * doppler_hz * np.reshape(times_s, (-1, 1, 1)))

    setup = from_snapshots(truth(0.4e-3 * np.arange(50)), 0.4e-3)
    channel = true_channel(setup, 1)
    assert relative(channel.during(5, 0.23e-3), truth(7.73e-3)[0]) < 1e-4
    assert run_setup(load_setup(setup, {"timing.clock": "modelled"})).summary()["blocks"] == 13
    with pytest.raises(InputError, match="holds 13 blocks' worth of snapshots"):
        run_setup(setup, blocks=14)


def test_independent_snapshots_keep_their_power_between_them_and_the_run_warns():
    setup = from_snapshots(1e-5 * gaussian(2, 400, 4, 2), 3e-3, board__cell="ideal")
    channel = true_channel(setup, 1)
    on, between = (np.mean([np.abs(channel.at(2 * n + half)) ** 2 for n in range(398)]) for half in (0, 1))
    assert between / on == pytest.approx(1, abs=0.06)
    assert any("too far apart" in advice for advice in run_setup(setup, blocks=1).summary()["advice"])


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (gaussian(3, 9, 4, 2), {"channel.speed_m_per_s": 1}, "have their own motion"),
        (gaussian(3, 9, 4, 2), {"channel.snapshot_period_s": 1e-5}, "less than one block"),
        (np.eye(4), {"channel.snapshot_period_s": 1e-3}, "holds covariances"),
    ],
)
def test_motion_that_contradicts_the_file_is_refused(data, keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(load_setup("desk", {"channel.model": "measured", "channel.file": data} | keys))


def test_a_users_own_channel_is_asked_for_the_time():
    asked = []

    class Fading(Channel):
        def at(self, block):
            return 1e-5 * gaussian(block, 4, 2)

        def during(self, block, delay_s):
            asked.append(delay_s)
            return self.at(block)

    run_setup(load_setup("desk", {"channel.model": Fading(), "timing.clock": "modelled"}), blocks=1)
    assert asked[:2] == pytest.approx([11e-6, 23e-6])
    assert 1.3e-3 < max(asked) < 1.5e-3


@pytest.mark.skipif(not FILES.exists(), reason="the 3GPP files are absent")
def test_a_fresh_digital_matrix_rescues_old_beams_on_the_3gpp_file():
    keys = {"channel.model": "measured", "channel.file": str(FILES / "uma_moving_30kmh.npy"), "board.cell": "lossless"}
    keys |= {"channel.snapshot_period_s": 1e-3, "channel.path_gain_db": -90, "training.snr_db": 20}
    setup, late = load_setup("bench", keys | {"timing.clock": "modelled"}), {"timing.extra_delay_s": 5e-3}
    fresh, old, renewed = (
        run_setup(load_setup(setup, more), blocks=60).summary()["sum_rate"]
        for more in ({}, late, late | {"precoding.renew_digital": True})
    )
    assert old < 0.65 * fresh
    assert renewed > 0.88 * fresh

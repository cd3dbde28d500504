"""Channel data in the layouts that researchers hold."""

import numpy as np
import pytest
from scipy.io import savemat

from milac_hw import InputError, load_setup, make_plan
from milac_hw.files import read_channel
from support import ROOT, digital_rate, gaussian, relative, run_blocks

POOL = 1e-5 * gaussian(1, 7, 6, 5, 4)  # Snapshots, antennas, users, subcarriers.
WANTED = POOL[:, :, :3, 2]
CASES = {
    "ones": (WANTED[None, :, :, None], {}),
    "transposed": (WANTED.T, {}),
    "parts": (np.stack([WANTED.real, WANTED.imag], axis=-1), {}),
    "sionna": (POOL[:, :, :3].transpose(1, 2, 0, 3)[None, None, :, :, None], {}),
    "subcarrier": (POOL[:, :, :3, ::-1], {"channel__axes": "nmkf", "channel__subcarrier": 2}),
    "pool": (POOL[:, :, ::-1, 2], {"channel__axes": "nmk", "channel__pick_users": [5, 4, 3]}),
    "rows and columns": (WANTED.reshape(7, 2, 3, 3), {"channel__axes": "nmmk"}),
}


def played(blocks=7, **keys):
    keys = {"system__antennas": 6, "system__users": 3, "channel__model": "measured", "channel__file": "h.npy"} | keys
    return np.array([block.channel for block in run_blocks("paper", blocks, **keys)[1]])


@pytest.mark.parametrize(("data", "keys"), CASES.values(), ids=CASES)
def test_the_twin_plays_what_the_file_holds(data, keys):
    np.save("h.npy", data)
    assert relative(played(**keys), WANTED) < 1e-12


def test_plain_hdf5():
    with pytest.importorskip("h5py").File("h.h5", "w") as file:
        file["drop/h"] = WANTED
    assert relative(played(channel__file="h.h5"), WANTED) < 1e-12


def test_an_ambiguous_layout_names_the_axes_that_settle_it():
    np.save("h.npy", WANTED[:3])
    with pytest.raises(InputError, match=r'channel\.axes = "nmk" or "kmn"'):
        played(3)


def test_data_without_phase_is_warned_of(caplog):
    np.save("h.npy", np.abs(WANTED))
    played()
    assert "no phase" in caplog.text


@pytest.mark.parametrize(
    ("filler", "fault"),
    [
        (0, "empty"),
        (1e-14 * gaussian(2, 7, 6, 3), "empty"),
        (np.nan, "NaN"),
        (np.inf, "NaN"),
        (2 + 1j, "constant"),
        (gaussian(2, 6, 3), "constant"),
    ],
)
def test_a_subcarrier_without_a_channel_is_named_and_passed_over(filler, fault, caplog):
    data = POOL[:, :, :3].copy()
    data[..., 2] = data[..., 3] = filler
    np.save("h.npy", data)
    assert relative(played(channel__axes="nmkf"), POOL[:, :, :3, 1]) < 1e-12
    assert f"subcarriers 3 to 4: {fault}" in caplog.text
    with pytest.raises(InputError, match=rf"subcarrier 3 of .* is {fault}.*channel\.subcarrier = 2"):
        played(channel__axes="nmkf", channel__subcarrier=3)


def test_a_subcarrier_that_lacks_a_user_and_a_silent_antenna_are_named(caplog):
    data = POOL[:, :, :3].copy()
    data[:, :, 1, 2], data[:, 4, :, 3] = np.nan, 0
    np.save("h.npy", data)
    assert relative(played(channel__axes="nmkf"), data[..., 3]) < 1e-12
    assert "a user without a path on subcarrier 3" in caplog.text
    assert "all zero at antenna 5" in caplog.text


def test_users_with_unequal_numbers_of_snapshots_are_refused_for_that():
    users = np.array([{"H": WANTED[: 7 - user, :, user]} for user in range(3)], object)
    savemat("h.mat", {"user": users})
    with pytest.raises(InputError, match=r"cannot be joined.*user\{2\}\.H \(6×6\)"):
        played(channel__file="h.mat", channel__variable="user{:}.H")


def test_a_static_channel_is_not_taken_for_a_filler():
    np.save("h.npy", POOL[[0] * 7, :, :3])
    assert relative(played(channel__axes="nmkf"), WANTED[[0] * 7]) < 1e-12


def test_snapshots_that_lack_a_user_are_named_and_left_out(caplog):
    data = WANTED.copy()
    data[[0, 4], :, 1], data[2, 3, 0] = 0, np.nan
    np.save("h.npy", data)
    assert relative(played(4), WANTED[[1, 3, 5, 6]]) < 1e-12
    assert "only 4 of the 7 snapshots" in caplog.text
    assert "NaN or infinity in snapshot 3; user 2 has no path in snapshots 1, 5" in caplog.text
    assert relative(played(2, training__statistics="learned", training__learning_blocks=2), WANTED[5:]) < 1e-12


@pytest.mark.parametrize(
    ("gaps", "filler", "message"),
    [
        ([np.s_[:, :, 1]], 0, "only zeros or NaN for user 2"),
        ([np.s_[:, 4:]], np.nan, "only NaN for antennas 5 to 6"),
        (
            [np.s_[:3, :, 0], np.s_[3:, :, 2]],
            0,
            "user 1 has no path in snapshots 1 to 3; user 3 has no path in snapshots 4 to 7",
        ),
        ([np.s_[:]], 0, "no whole channel"),
    ],
)
def test_a_file_with_nothing_whole_says_what_is_missing(gaps, filler, message):
    data = WANTED.copy()
    for gap in gaps:
        data[gap] = filler
    np.save("h.npy", data)
    with pytest.raises(InputError, match=message):
        played()


def test_ray_traced_users_in_cells_of_structs(caplog):
    users = np.empty((1, 5), object)
    users[0] = [{"channel": POOL[:, :, user, 0], "place": np.ones(3)} for user in range(5)]
    users[0, 0]["channel"], users[0, 2]["channel"] = np.empty((0, 0)), np.zeros((7, 6))
    savemat("h.mat", {"user": users})
    found = played(channel__file="h.mat", channel__variable="user{:}.channel", channel__axes="nmk")
    assert relative(found, POOL[..., 0][:, :, [1, 3, 4]]) < 1e-12
    assert "only zeros or NaN for users 1, 3" in caplog.text


WIFI = ROOT.parent / "shared" / "measured" / "wifi_3x2.npy"


@pytest.mark.skipif(not WIFI.is_file(), reason="the measured channels are absent")
@pytest.mark.parametrize("statistics", ["known", "learned"])
def test_a_wifi_cards_channels_give_the_rate_of_a_digital_array(statistics):
    keys = {"system__antennas": 3, "channel__model": "measured", "channel__file": WIFI, "channel__axes": "nfmk"}
    keys |= {"channel__path_gain_db": -95, "training__snr_db": 20, "training__statistics": statistics}
    station, blocks = run_blocks("desk", 200, board__cell="ideal", **keys)
    data = np.load(WIFI)[:, 15].astype(complex)
    data *= np.sqrt(10**-9.5 / np.mean(np.abs(data) ** 2, axis=(0, 1)))
    truth = data[32 if statistics == "learned" else 0 :][:200]
    assert relative([block.channel for block in blocks], truth) < 1e-9
    assert station.summary()["sum_rate"] == pytest.approx(digital_rate(truth, data, snr=100), rel=0.05)


def test_read_channel_gives_the_object_that_the_keys_give():
    snapshots = 1e-4 * gaussian(1, 40, 8, 2)
    np.save("h.npy", snapshots.transpose(2, 0, 1))
    channel = read_channel("h.npy", antennas=8, users=2)
    assert relative(channel.at(7), snapshots[7]) < 1e-12
    keys = {"system.antennas": 8, "system.users": 2, "channel.model": "measured", "channel.file": "h.npy"}
    by_keys = make_plan(load_setup("paper", keys)).statistics
    assert relative(channel.statistics.groups[0].eigenvalues, by_keys.groups[0].eigenvalues) < 1e-12

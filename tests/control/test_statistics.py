"""The controller's statistics: apart from the truth, learned through the chains, and followed."""

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, load_setup, open_bench
from milac_hw.records import open_run
from support import ROOT, digital_rate, gaussian, milac, milac_json, relative, run_blocks, virtual_lab

SMALL = {"system__antennas": 64, "system__users": 8}
TINY = {"system__antennas": 16, "system__users": 4, "channel__spacing": 0.5}
LEARNED = {"training__statistics": "learned"}
CHANNELS = ROOT.parent / "shared" / "channels"
needs_channels = pytest.mark.skipif(not CHANNELS.is_dir(), reason="the 3GPP channels are not here")


def summary(*arguments, **keys):
    return run_blocks(*arguments, **keys)[0].summary()


def from_file(path):
    return {"channel__model": "measured", "channel__file": str(path)}


def test_the_floor_leaves_the_channel_alone_and_the_closed_form_counts_what_it_drops():
    keys = SMALL | {"channel__model": "laplace", "training__scheme": "global", "training__snr_db": 30}
    (low, low_blocks), (high, high_blocks) = (
        run_blocks("paper", 150, **keys, channel__rank_floor=floor) for floor in (1e-6, 0.5)
    )
    assert np.array_equal(low_blocks[7].channel, high_blocks[7].channel)
    assert high.summary()["nmse_db"] > low.summary()["nmse_db"] + 6
    assert high.summary()["nmse_db"] == pytest.approx(high.summary()["nmse_theory_db"], abs=0.4)


@pytest.mark.parametrize("keys", [["channel.rank_floor=1.2", "training.scheme=global"], ["channel.rank_floor=1e4"]])
def test_a_floor_that_leaves_nothing_is_refused(keys):
    assert "channel.rank_floor" in milac("run", "paper", *(f"--set={key}" for key in keys), status=2).stderr


@pytest.mark.parametrize("count", [2, 10, 200])
def test_white_noise_does_not_beat_the_bayes_limit(count):
    np.save("white.npy", 1e-5 * gaussian(count, count, 64, 8))
    found = summary("paper", count, **SMALL, **from_file("white.npy"))
    assert found["blocks"] == count
    assert found["nmse_db"] > -3.1


def test_one_snapshot_is_called_optimistic():
    np.save("one.npy", 1e-5 * gaussian(1, 1, 16, 4))
    assert "result is optimistic" in " ".join(summary("paper", **TINY, **from_file("one.npy"))["advice"])


def test_users_can_be_elsewhere_and_move():
    def channel(block, **keys):
        return run_blocks("paper", block + 1, **TINY, **keys)[1][block].channel

    there = channel(4, channel__angles_deg=[-20, 42])
    assert np.allclose(channel(4, channel__angles_deg=[-30, 30], twin__angle_offset_deg=[10, 12]), there, atol=0)
    assert np.allclose(channel(4, channel__angles_deg=[-28, 34], twin__turn_deg_per_block=2), there, atol=0)
    assert np.allclose(channel(4, channel__angles_deg=[-20, 42], twin__path_gain_offset_db=20), 10 * there, atol=0)
    assert summary("paper", 20, **TINY, twin__angle_offset_deg=40)["nmse_db"] > -2


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_eight_blocks_come_near_known_statistics(seed):
    station, _ = run_blocks(
        "paper", 100, seed, **SMALL, **LEARNED, twin__angle_offset_deg=17, training__learning_blocks=8
    )
    known, blocks = run_blocks("paper", 108, seed, **SMALL, channel__angles_deg=[-28, 62])
    assert station.summary()["sum_rate"] > 0.95 * np.mean([block.sum_rate for block in blocks[8:]])
    assert station.summary()["nmse_db"] < known.summary()["nmse_db"] + 1


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_groups_and_gains_are_found_among_near_and_far_users(seed):
    offsets_db = [0, -25, 20, 0, 0, 0, 10, -10]
    keys = {"twin__path_gain_offset_db": offsets_db, "training__learning_blocks": 8}
    learned, told = (run_blocks("paper", 0, seed, **SMALL, **own)[0].plan for own in (LEARNED | keys, {}))
    assert [list(group.users) for group in learned.subspace.groups] == [[0, 1, 2, 3], [4, 5, 6, 7]]
    assert 10 * np.log10(learned.path_gains / told.path_gains) == pytest.approx(offsets_db, abs=2.5)


def test_an_array_that_is_not_as_drawn_is_learned_without_its_geometry():
    station, _ = run_blocks("paper", 60, **SMALL, **LEARNED, training__learning_blocks=96, twin__array_phase_deg=180)
    assert "without" in station.summary()["statistics"]
    assert station.summary()["sum_rate"] > 0.92 * summary("paper", 60, **SMALL)["sum_rate"]


@needs_channels
@pytest.mark.parametrize(("name", "shape"), [("uma_linear_1x64", [1, 64]), ("uma_planar_8x8", [8, 8])])
def test_3gpp_drops_are_learned(name, shape):
    snapshots, keys = np.load(path := CHANNELS / f"{name}.npy"), SMALL | LEARNED | {"system__array": shape}
    station, blocks = run_blocks("paper", 236, **keys, **from_file(path), training__learning_blocks=64)
    assert relative(blocks[0].channel, snapshots[64]) < 1e-6
    assert station.summary()["sum_rate"] > 0.94 * digital_rate(snapshots[64:], snapshots)


@needs_channels
def test_the_automatic_dimension_compresses_the_planar_drop_for_nothing():
    keys = SMALL | from_file(CHANNELS / "uma_planar_8x8.npy")
    floor, auto = (summary("paper", 300, **keys, channel__rank_rule=rule) for rule in ("floor", "auto"))
    assert auto["dimension"] <= floor["dimension"] / 2
    assert auto["effective_sum_rate"] >= floor["effective_sum_rate"]
    assert ['rank_rule = "auto"' in " ".join(own["advice"]) for own in (floor, auto)] == [True, False]


@pytest.mark.parametrize(
    "keys",
    [
        {"training__scheme": "digital"},
        {"board__cell": "ideal"},
        {"board__cell": "lossless", "precoding__architecture": "cascade"},
        {"board__cell": "dtc"},
        {"precoding__architecture": "cascade"},
        {"board__layout": "crossbar"},
        {"system__chains": 3},
    ],
)
def test_every_board_learns(keys):
    station, learned = run_blocks("desk", 20, **keys, **LEARNED, training__learning_blocks=128)
    with open_bench(setup := load_setup(station.plan.setup, {"training.statistics": "known"})) as bench:
        known = BaseStation(setup, bench)
        known.next_block = 128
        assert sum(b.sum_rate for b in learned) > 0.88 * sum(known.run_block().sum_rate for _ in learned)


def test_the_lab_learns_over_visa():
    keys = "training.statistics=learned", "training.learning_blocks=12", "twin.path_gain_offset_db=[12,-12]"
    with virtual_lab("desk", *keys) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        station.run_block()
    stated = run_blocks("desk", 0)[0].plan.path_gains
    assert 10 * np.log10(station.plan.path_gains / stated) == pytest.approx([12, -12], abs=3)


def test_a_user_who_is_not_heard_is_named():
    dead = "--set=twin.path_gain_offset_db=[0,-200]"
    assert "user 2 is not heard" in milac("run", "desk", "--set=training.statistics=learned", dead, status=1).stderr


def test_tracking_follows_users_that_the_frozen_controller_loses():
    keys = SMALL | LEARNED | {"twin__turn_deg_per_block": 0.06, "channel__angles_deg": [-30, 30]}
    (frozen, old), (tracked, new) = (run_blocks("paper", 300, **keys, training__tracking_share=s) for s in (0, 0.1))
    current = summary("paper", 100, **SMALL, channel__angles_deg=[-13, 47])["effective_sum_rate"]
    assert np.mean([block.effective_sum_rate for block in new[-100:]]) > 0.85 * current
    assert np.mean([block.effective_sum_rate for block in old[-100:]]) < 0.7 * current
    assert np.abs(10 * np.log10(tracked.plan.path_gains / frozen.plan.path_gains)).max() < 1.5
    assert tracked.summary()["reloads"] > 0
    probing = next(block for block in new if block.probe_frames)
    frames = len(probing.captures) + probing.probe_frames
    assert probing.effective_sum_rate == pytest.approx(probing.sum_rate * (1 - frames * 8 / 1500))
    assert sum(block.probe_frames for block in new) <= 0.1 * sum(len(block.captures) for block in new)
    assert tracked.plan.models["stage_b"].topology.ports == frozen.plan.models["stage_b"].topology.ports


def test_learned_statistics_are_recorded_replayed_and_reused():
    sizes = ["--set=system.antennas=16", "--set=system.users=4", "--blocks=60", "--set=twin.turn_deg_per_block=0.5"]
    learned = [*sizes, "--set=training.statistics=learned", "--set=training.learning_blocks=8"]
    first = milac_json("run", "paper", *learned, "--save-statistics", "cell.stats")
    again = milac_json("run", "paper", *sizes, "--set=training.statistics_file=cell.stats")
    assert again["sum_rate"] == pytest.approx(first["sum_rate"], rel=1e-9)
    assert "16 antennas" in milac("run", "desk", "--set=training.statistics_file=cell.stats", status=2).stderr
    tracked = milac_json("run", "paper", *learned, "--set=training.tracking_share=0.5", "--out", "r.milac")
    replayed = milac_json("replay", "r.milac", "--estimator", "mmse")
    assert tracked["reloads"] > 0
    assert replayed["nmse_db"] == pytest.approx(tracked["nmse_db"], abs=1e-6)
    assert replayed["statistics_change_db"] < -200
    with open_run("r.milac") as run:
        assert run.summary() | {"out": "r.milac"} == tracked
    milac("report", "r.milac")


def test_a_planar_array_sees_a_point_source_as_a_plane_wave():
    keys = {"channel__angles_deg": [25], "channel__elevations_deg": [-15], "channel__spacing": 0.4}
    keys |= {"channel__spread_deg": 1e-3, "channel__elevation_spread_deg": 1e-3}
    _, (block,) = run_blocks("paper", system__antennas=15, system__users=1, system__array=[3, 5], **keys)
    grid = block.channel.reshape(3, 5)
    azimuth, elevation = np.radians([25, -15])
    assert np.allclose(grid[1:] / grid[:-1], np.exp(0.8j * np.pi * np.sin(elevation)), atol=1e-2)
    assert np.allclose(
        grid[:, 1:] / grid[:, :-1], np.exp(0.8j * np.pi * np.cos(elevation) * np.sin(azimuth)), atol=1e-2
    )
    with pytest.raises(InputError, match=r"system\.array"):
        load_setup("paper", {"system.array": [3, 5], "system.antennas": 16})


@pytest.mark.parametrize("seed", [1, 4])
def test_learning_finds_the_path_gains_far_below_the_noise(seed):
    known, _ = run_blocks("desk", 0, seed, board__cell="ideal")
    learned, _ = run_blocks("desk", 0, seed, board__cell="ideal", training__statistics="learned", training__snr_db=-20)
    assert np.abs(10 * np.log10(learned.plan.path_gains / known.plan.path_gains)).max() < 4

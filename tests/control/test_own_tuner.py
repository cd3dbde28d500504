"""A user's own tuner, training frames and estimator with state."""

import numpy as np
import pytest
from objects import BAND, BOARD, CHANNEL, MIXED, station_of
from own_methods import Smoother, descent, fourier_frames

from milac_hw import BaseStation, InputError, load_setup, open_bench, run_setup
from milac_hw.boards import Crossbar, LosslessBoard, PhaseShifters, TunableBoard
from milac_hw.control import Downlink, ModelledClock
from milac_hw.radio import Learned
from milac_hw.records import open_run, replay
from milac_hw.simulator import Twin, emulate
from milac_hw.studies import sweep
from support import relative

DESIGNS = {
    "board": BOARD,
    "mixed": MIXED,
    "band": MIXED.replace(**BAND),
    "etched": BOARD.replace(front_end=TunableBoard(2, 8, layout=Crossbar())),
    "phase shifters": BOARD.replace(front_end=PhaseShifters(2, 8)),
}


def middle(board, aim):
    return np.full(len(board.topology.pairs), board.encoding.max_code // 2)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_aims_gradient_is_that_of_its_cost_and_descends(name):
    seen = []

    def checking(board, aim):
        top, cells = board.encoding.max_code, len(board.topology.pairs)
        codes, each = np.random.default_rng(1).integers(top // 4, top // 2, cells), np.eye(cells, dtype=int)
        seen.append((aim.gradient(codes), [(aim.cost(codes + one) - aim.cost(codes - one)) / 2 for one in each]))
        return codes

    station_of(DESIGNS[name].replace(tuner=checking)).run_block()
    assert relative(*seen[-1]) < 0.02
    if name != "phase shifters":
        idle, own = (station_of(DESIGNS[name].replace(tuner=own)).run(6) for own in (middle, descent))
        assert own.sum_rate > idle.sum_rate + 0.5


@pytest.mark.parametrize("name", ["board", "mixed"])
def test_the_aims_cost_is_minus_the_rate_of_mmse_beams_through_all_stages(name):
    costs = []

    def noting(board, aim):
        costs.append(aim.cost(codes := descent(board, aim)))
        return codes

    design = DESIGNS[name].replace(tuner=noting, estimator="perfect", downlink=Downlink(power="drive"))
    station_of(design).run(1, out="run.milac")
    with open_run("run.milac") as run:
        first, *others = (own.s[0] for own in run.networks().values())
        heard = (
            run.plan.subspace.expand(run[0].estimate).T @ (others[0][4:, :4] if others else np.eye(8)) @ first[2:, :2]
        )
    errors = np.linalg.inv(np.eye(2) + design.transmit_w / design.noise_w / 2 * heard @ heard.conj().T)
    assert costs[-1] == pytest.approx(np.log(errors.diagonal().real).sum(), rel=1e-6)


def test_its_solves_are_charged_and_the_run_still_gives_the_linear_range_and_the_bandwidth():
    idle, own = (station_of(BOARD.replace(tuner=own, clock=ModelledClock())).run(2) for own in (middle, descent))
    assert own.blocks[0].tuning_operations > 8 * idle.blocks[0].tuning_operations
    assert own.latency_s > idle.latency_s
    assert -30 < own.linear_drive_dbm < 30
    assert 1e6 < own.bandwidth_hz < 1e9


@pytest.mark.parametrize(
    ("codes", "cause"),
    [
        (np.zeros(54, int), "55"),
        (np.full(55, 4096), "4095"),
        (np.full(55, -1), "4095"),
        (np.full(55, 0.5), "integer"),
        (None, ""),
    ],
)
def test_a_wrong_setting_is_refused_by_the_tuners_name_before_anything_is_sent(codes, cause):
    def careless(board, aim):
        return codes

    design = BOARD.replace(tuner=careless)
    station = BaseStation(design, twin := Twin(design, CHANNEL))
    station.train()
    station.estimate()
    twin.boards["main"]._store = lambda *_: pytest.fail("it was sent")
    with pytest.raises(InputError, match=f"careless.*{cause}"):
        station.precode()


@pytest.mark.parametrize(
    "directions",
    [np.ones((2, 8)), np.ones((2, 7, 2)), np.ones((0, 8, 2)), np.full((1, 8, 2), np.nan), np.zeros((1, 8, 2))],
)
def test_wrong_frames_are_refused_by_name(directions):
    def careless(statistics, chains):
        return directions

    with pytest.raises(InputError, match="careless"):
        station_of(BOARD.replace(frames=careless))


@pytest.mark.parametrize("count", [1, 3, 6])
def test_each_column_of_a_frame_hears_its_conjugate_times_the_channel(count):
    directions = np.linalg.qr(np.random.default_rng(count).standard_normal((count, 8, 4)).view(complex))[0]
    design = BOARD.replace(front_end=LosslessBoard(2, 8), frames=lambda *_: directions, pilot_snr_db=200)
    station = station_of(design)
    block = station.run_block()
    assert station.plan.frames == len(block.captures) == count
    for frame, captured in zip(directions, block.captures, strict=True):
        # The board may mix the columns, and the digital matrix undoes that.
        heard, wanted = station.plan.despread(captured), frame.conj().T @ block.channel
        assert np.linalg.svd(heard, compute_uv=False) == pytest.approx(
            np.linalg.svd(wanted, compute_uv=False), rel=1e-4
        )


def test_an_estimator_keeps_its_state_and_is_told_the_block():
    smoother = Smoother()
    still, noisy = CHANNEL.replace(speed_m_per_s=0), BOARD.replace(pilot_snr_db=0, frames=fourier_frames)
    plain, smoothed = (station_of(noisy.replace(estimator=own), still).run(30) for own in ("ls", smoother))
    assert smoothed.nmse_db == pytest.approx(plain.nmse_db + 10 * np.log10(1 / 3), abs=1.5)
    calls = [own for own in smoother.calls if own.block is not None]
    assert [(own.block, own.users) for own in calls] == [(block, (user,)) for block in range(30) for user in (0, 1)]
    assert calls[-1].time_s == pytest.approx(29 * 1.5e-3)


def test_they_work_together_in_a_lab_a_sweep_a_replay_and_a_setup():
    design = MIXED.replace(tuner=descent, frames=fourier_frames, estimator=Smoother())
    still = CHANNEL.replace(speed_m_per_s=0)
    on_twin = station_of(design, still).run(4, out="run.milac")
    with open_run("run.milac") as run:
        assert replay(run, Smoother()).change_db < -200
    with emulate(design, channel=still) as lab, open_bench(lab) as bench:
        in_lab = BaseStation(design.replace(estimator=Smoother()), bench).run(4)
    assert in_lab.measured_sum_rate == pytest.approx(on_twin.measured_sum_rate, rel=0.1)
    grid = {"tuner": {"idle": middle, "descent": descent}}
    idle, own = sweep(design.replace(estimator=Smoother()), grid, channel=still, blocks=4, workers=2).rows
    assert idle["sum_rate"] < own["sum_rate"] == pytest.approx(on_twin.sum_rate)
    keys = {
        "precoding.tuning": "own_methods:descent",
        "training.frames": fourier_frames,
        "training.estimator": Smoother(),
    }
    assert run_setup(load_setup("desk", keys), blocks=2).plan.frames == 2


def test_own_frames_follow_learned_statistics():
    sources = []

    def strongest(statistics, chains):
        sources.append(statistics.source)
        return np.stack([group.basis[:, :chains] for group in statistics.groups])

    result = station_of(BOARD.replace(statistics=Learned(antennas=8, users=2, path_gain_db=-50), frames=strongest)).run(
        6
    )
    assert [own.split()[0] for own in sources] == ["learned"]
    assert result.nmse_db < -5

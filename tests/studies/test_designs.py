"""Sweeps and comparisons of designs."""

import pytest
from objects import BOARD, CHANNEL, MIXED, station_of
from own_methods import descent

from milac_hw import InputError
from milac_hw.boards import Butler, IdealBoard, TunableBoard
from milac_hw.calibration import calibrate
from milac_hw.circuits import Varactor
from milac_hw.simulator import HiddenErrors, Twin
from milac_hw.studies import compare, sweep


def test_each_point_is_the_run_of_its_objects_on_each_drop():
    grid = {"front_end.cell.rs_ohm": [3.0], "channel.spread_deg": [5.0, 20.0], "errors.cell_spread": [0.02]}
    dropped = CHANNEL.replace(path_gain_db=None)
    first = BOARD.replace(statistics=dropped.statistics, transmit_dbm=30)
    for row in sweep(first, grid, channel=dropped, blocks=3, drops=2, seed=5, workers=1).rows:
        rates = []
        for seed in (5, 6):
            channel = dropped.replace(spread_deg=row["channel.spread_deg"], seed=seed)
            design = first.replace(front_end=TunableBoard(2, 8, Varactor(rs_ohm=3)), statistics=channel.statistics)
            rates.append(station_of(design, channel, seed, errors=HiddenErrors(cell_spread=0.02)).run(3).sum_rate)
        assert row["sum_rate"] == pytest.approx(sum(rates) / 2)


def test_a_batched_design_gives_what_its_station_gives():
    design = BOARD.replace(front_end=IdealBoard(2, 8))
    (row,) = sweep(design, {"precoder": ["wmmse"]}, channel=CHANNEL, blocks=20, workers=1).rows
    result = station_of(design.replace(precoder="wmmse")).run(20)
    assert row["sum_rate"] == pytest.approx(result.sum_rate, rel=0.02)
    assert row["operations"] == pytest.approx(result.summary()["operations"]["total"], rel=0.1)


def test_objects_and_functions_reach_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    grid = {
        "front_end": {"board": BOARD.front_end, "mixed": MIXED.front_end},
        "tuner": {"own": lambda *given: descent(*given)},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **options) as cluster:
        rows = sweep(BOARD, grid, channel=CHANNEL, blocks=3, scheduler=cluster.scheduler_address).rows
    here = sweep(BOARD, grid, channel=CHANNEL, blocks=3, workers=1).rows
    assert [row["sum_rate"] for row in rows] == pytest.approx([row["sum_rate"] for row in here], rel=1e-3)


@pytest.mark.usefixtures("blank_figures")
def test_a_sweep_resumes_only_if_its_objects_are_the_same():
    def done_at_first(design):
        counts = []
        sweep(
            design,
            {"pilot_snr_db": [0, 10]},
            channel=CHANNEL,
            blocks=2,
            out="s",
            workers=1,
            progress=lambda done, _: counts.append(done),
        )
        return counts[0]

    assert done_at_first(BOARD) < 4
    assert done_at_first(BOARD.replace(front_end=TunableBoard(2, 8))) == 4
    with pytest.raises(InputError, match="holds another sweep"):
        done_at_first(BOARD.replace(front_end=TunableBoard(2, 8, Varactor(rs_ohm=0.7))))


def test_a_comparison_with_the_papers_conventions_runs_each_design_as_it_is():
    designs = {"mixed": MIXED, "Butler": BOARD.replace(front_end=Butler(2, 8))}
    result = compare(designs, channel=CHANNEL, blocks=4, paper_conventions=True, workers=1, out="c")
    rates = {row["design"]: row["sum_rate"] for row in result.rows if row["power"] == "radiated"}
    assert rates == pytest.approx({name: station_of(design).run(4).sum_rate for name, design in designs.items()})


@pytest.mark.parametrize(
    ("grid", "options", "cause"),
    [
        ({"pilot_snr_db": [0]}, {}, "channel="),
        ({"channel.seed": [1, 2]}, {"channel": CHANNEL}, "seed= and drops="),
        ({"front_end.cel.rs_ohm": [1]}, {"channel": CHANNEL}, "did you mean cell"),
        ({"front_end.cell.rs_ohm": [-1]}, {"channel": CHANNEL}, "rs_ohm must be at least 0"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(grid, options, cause):
    with pytest.raises(InputError, match=cause):
        sweep(BOARD, grid, blocks=1, workers=1, **options)


def test_objects_in_a_grid_get_short_labels():
    grid = {"front_end": [BOARD.front_end, TunableBoard(3, 8), None], "errors": [None]}
    rows = sweep(BOARD, grid, channel=CHANNEL, blocks=1, workers=1).rows
    assert [row["front_end"] for row in rows] == ["TunableBoard", "TunableBoard #2", "digital"]


def test_the_cells_of_a_calibrated_design_cannot_be_varied():
    design = MIXED.replace(calibration=calibrate(MIXED, Twin(MIXED, CHANNEL)))
    with pytest.raises(InputError, match="vary those without it"):
        sweep(design, {"front_end.stages.0.cell.rs_ohm": [1, 2]}, channel=CHANNEL, blocks=1, workers=1)

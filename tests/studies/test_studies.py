import csv
import logging
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from milac_hw import InputError, load_setup
from milac_hw.studies import sweep
from support import milac, milac_json, run_blocks, seeds

SMALL = load_setup("paper", {"system.antennas": 32, "system.users": 4})
GRID = {"training.snr_db": [0, 10], "training.scheme": ["auto", "digital"]}


@given(
    seeds,
    st.lists(st.integers(1, 3), min_size=1, max_size=4),
    st.sampled_from(["auto", "global", "digital"]),
    st.sampled_from(["ls", "mmse", "perfect"]),
    st.sampled_from(["rzf", "zf", "matched"]),
    st.sampled_from(["cascade", "single"]),
)
def test_the_batch_equals_the_controller(seed, sizes, scheme, estimator, method, architecture):
    keys = {"system.antennas": 40, "system.users": sum(sizes), "channel.group_sizes": sizes, "channel.rank_floor": 1e-3}
    keys |= {"training.estimator": estimator, "precoding.method": method, "precoding.architecture": architecture}
    setup = load_setup("paper", keys)
    (row,) = sweep(setup, {"training.scheme": [scheme]}, blocks=3, seed=seed, workers=1).rows
    summary = run_blocks(setup, 3, seed, training__scheme=scheme)[0].summary()
    assert row["batched"]
    for name in ("sum_rate", "effective_sum_rate", "amplifier_gain_db"):
        assert row[name] == pytest.approx(summary[name], rel=1e-7, abs=1e-9), name
    for name in () if estimator == "perfect" else ("nmse_db", "nmse_theory_db"):
        assert row[name] == pytest.approx(summary[name], abs=1e-8), name


def test_real_cells_go_through_the_controller():
    (row,) = sweep(load_setup("desk"), {"board.bits": [6]}, blocks=4, workers=1).rows
    assert not row["batched"]
    assert row["sum_rate"] == pytest.approx(run_blocks("desk", 4, board__bits=6)[0].summary()["sum_rate"])


def test_intervals_cover_the_closed_form():
    rows = [sweep(SMALL, {"training.snr_db": [0]}, blocks=100, seed=seed, workers=1).rows[0] for seed in range(100)]
    assert 88 <= sum(abs(row["nmse_db"] - row["nmse_theory_db"]) <= row["nmse_db_ci"] for row in rows) <= 99


@pytest.mark.usefixtures("blank_figures")
def test_an_interrupted_sweep_resumes():
    def interrupt(done, _total):
        if done >= 1500:
            raise KeyboardInterrupt

    options, reports = {"blocks": 1000, "workers": 1, "out": "out"}, []
    with pytest.raises(KeyboardInterrupt):
        sweep(SMALL, GRID, progress=interrupt, **options)
    resumed = sweep(SMALL, GRID, progress=lambda done, _: reports.append(done), **options)
    assert reports[0] == 1500
    assert resumed.rows == sweep(SMALL, GRID, blocks=1000, workers=1).rows
    with pytest.raises(InputError, match=r"another sweep .*seed"):
        sweep(SMALL, GRID, seed=2, **options)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.exact
def test_the_numbers_survive_losing_a_process():
    import psutil

    before, killed = set(psutil.Process().children()), []

    def kill_one(done, _total):
        workers = (
            [p for p in set(psutil.Process().children()) - before if "LokyProcess" in " ".join(p.cmdline())]
            if done and not killed
            else []
        )
        if workers:
            killed.append(os.kill(workers[0].pid, signal.SIGKILL))

    assert (
        sweep(SMALL, GRID, blocks=5000, workers=2, progress=kill_one).rows
        == sweep(SMALL, GRID, blocks=5000, workers=1).rows
    )
    assert killed


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
@pytest.mark.exact
def test_the_numbers_survive_a_dask_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster:
        victims = [cluster.workers[0].pid]

        def kill_one(done, _total):
            if done and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        rows = sweep(SMALL, GRID, blocks=5000, scheduler=cluster.scheduler_address, progress=kill_one).rows
    assert not victims
    assert rows == sweep(SMALL, GRID, blocks=5000, workers=1).rows


def test_a_cluster_without_workers_is_reported_and_waited_for(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("milac_hw.studies._workers._LOOK_FOR_WORKERS_S", 0.05)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(
        n_workers=0, processes=False, protocol="tcp://", silence_logs=50, **options
    ) as cluster:
        warnings = []

        def start_a_worker(message, *values):
            warnings.append(message % values)
            cluster.scale(1)

        monkeypatch.setattr(logging.getLogger("milac_hw.studies"), "warning", start_a_worker)
        rows = sweep(SMALL, GRID, blocks=2, scheduler=cluster.scheduler_address).rows
        assert f"{cluster.scheduler_address} has no workers" in warnings[0]
    assert rows == sweep(SMALL, GRID, blocks=2, workers=1).rows


def test_the_sweep_command_writes_a_table_and_a_plot():
    arguments = ["--vary=training.snr_db=-10:10:10", "--vary=training.estimator=ls,mmse", "--blocks=20", "--workers=1"]
    rows = milac_json("sweep", *arguments, "--out", "out")["rows"]
    assert [row["training.snr_db"] for row in rows] == [-10, -10, 0, 0, 10, 10]
    # With common draws, LS gains exactly what the SNR does.
    assert np.diff([row["nmse_db"] for row in rows[::2]]) == pytest.approx([-10, -10])
    table = list(csv.DictReader(Path("out/sweep.csv").read_text().splitlines()))
    assert [float(line["sum_rate"]) for line in table] == [row["sum_rate"] for row in rows]
    assert Path("out/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert "did you mean snr_db" in milac("sweep", "--vary=training.snr=1,2", status=2).stderr


@pytest.mark.usefixtures("blank_figures")
def test_reproduce_draws_ten_panels_and_checks_the_claims():
    result = milac_json("reproduce", "--out", "out", "--blocks", 250, "--drops", 1, "--workers", 1)
    found = " ".join(claim["found"] for claim in result["claims"]).replace(",", "")
    assert "1540" in found
    assert "16108" in found
    assert result["passed"]
    for suffix in ("png", "pdf", "csv"):
        assert len(list(Path("out").glob(f"*.{suffix}"))) >= 10


def test_a_sweep_shows_what_was_measured_and_draws_categories():
    keys = ("--set=downlink.modulation=64qam", "--set=board.cell=ideal", "--blocks=2", "--workers=1")
    header = milac("sweep", "bench", "--vary=precoding.method=rzf,zf", *keys).stdout.splitlines()[0]
    assert all(label in header for label in ("EVM", "bit error rate", "NMSE", "insertion loss"))
    grid = {"precoding.sign": [1, -1], "training.estimator": ["ls", "mmse"]}
    result = sweep(load_setup(SMALL, {"downlink.modulation": "64qam"}), grid, blocks=2, workers=1)
    axes = result.plot(result.measured).axes
    assert [axis.get_ylabel() for axis in axes[-2:]] == ["EVM", "bit error rate"]
    assert [label.get_text() for label in axes[0].get_xticklabels()] == ["1", "-1"]
    assert len({x for container in axes[0].containers for x in container[0].get_xdata()}) == 4

"""Whatever a run would say reaches its sweeps, comparisons, tables, plots and files."""

import csv
import multiprocessing
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from milac_hw import InputError, compile_matrix, load_setup, run_setup
from milac_hw.radio import Snapshots
from milac_hw.records import export_run, open_run, write_report
from milac_hw.studies import compare, sweep
from milac_hw.studies._tasks import run_task
from milac_hw.studies._workers import usable_workers
from support import gaussian, milac, milac_json

DESK, LOSSLESS = load_setup("desk"), load_setup("desk", {"board.cell": "lossless"})


def said(result):
    return {own.code: own for own in result.remarks}


def test_a_point_outside_the_model_is_marked_in_its_row_its_file_and_its_curve():
    found = sweep(DESK, {"system.transmit_dbm": [-30, 20, 40]}, blocks=5, workers=1, out="s")
    alone = said(run_setup(load_setup(DESK, {"system.transmit_dbm": 20}), blocks=5))["distortion"]
    assert said(found)["distortion"] == alone._replace(points=(1, 2))
    assert [line[0].endswith("*") for line in found.table()[1]] == [False, True, True]
    assert repr(found).count("cells distort") == 1
    assert "(system.transmit_dbm = 20; system.transmit_dbm = 40)" in repr(found)
    rows = list(csv.DictReader(Path("s/sweep.csv").read_text("utf-8").splitlines()))
    assert [(row["outside_model"], "distortion: " in row["remarks"]) for row in rows] == [
        ("False", False),
        *[("True", True)] * 2,
    ]
    figure = found.plot(["sum_rate"])
    np.testing.assert_allclose(
        figure.axes[0].collections[-1].get_offsets(), [[20, found.rows[1]["sum_rate"]], [40, found.rows[2]["sum_rate"]]]
    )
    assert "Outside the model" in figure.get_suptitle()


@pytest.mark.usefixtures("blank_figures")
def test_remarks_survive_workers_and_resuming():
    grid = {"system.transmit_dbm": [-30, 40]}
    here = sweep(DESK, grid, blocks=60, workers=1)
    assert sweep(DESK, grid, blocks=60, workers=2, out="s").remarks == here.remarks
    assert sweep(DESK, grid, blocks=60, workers=1, out="s").remarks == here.remarks


def test_a_batched_sweep_says_what_its_run_says():
    setup = load_setup("desk", {"board.cell": "ideal", "channel.path_gain_db": [-70, -120], "training.snr_db": -5})
    setup = load_setup(setup, {"board.settling_s": 1})
    found = sweep(setup, {"system.transmit_dbm": [30, 100]}, blocks=20, workers=1)
    assert found.rows[0]["batched"]
    for place, row in enumerate(found.rows):
        alone = run_setup(load_setup(setup, {"system.transmit_dbm": row["system.transmit_dbm"]}), blocks=20)
        assert {own.code for own in found.remarks if place in own.points} == set(said(alone))
    assert {"too-slow", "implausible-snr", "unused-key"} <= set(said(found))


def test_a_sweep_judges_its_length_by_all_its_blocks():
    slow = load_setup(LOSSLESS, {"channel.speed_m_per_s": 2.0})
    short, long = (sweep(slow, {"training.snr_db": [0]}, blocks=own, workers=1) for own in (100, 250))
    assert "only 1 wavelengths" in said(short)["few-wavelengths"].text
    assert "few-wavelengths" not in said(long)


def test_a_late_precoder_and_ageing_that_is_left_out_are_marked():
    moving = load_setup(LOSSLESS, {"channel.speed_m_per_s": 30, "timing.clock": "modelled"})
    late = sweep(moving, {"timing.extra_delay_s": [0, 60]}, blocks=10, workers=1)
    still = sweep(LOSSLESS, {"channel.speed_m_per_s": [0.1, 100]}, blocks=10, workers=1)
    assert said(late)["late-precoder"].points == said(still)["no-ageing"].points == (1,)
    assert [row["outside_model"] for row in late.rows + still.rows] == [False, True] * 2


def test_a_sweep_of_the_bandwidth_says_if_the_noise_stays():
    grid = {"system.symbol_rate_hz": [1e6, 1e7]}
    fixed = sweep(LOSSLESS, grid, blocks=3, workers=1)
    thermal = sweep(
        load_setup(LOSSLESS, {"system.noise_dbm": "thermal", "system.transmit_dbm": 0}), grid, blocks=3, workers=1
    )
    assert ("fixed-noise" in said(fixed), "fixed-noise" in said(thermal)) == (True, False)
    assert thermal.rows[1]["sum_rate"] < thermal.rows[0]["sum_rate"] - 0.5


@pytest.mark.parametrize("name", ["paper", "desk-pcb", "bench-board"])
def test_a_standing_assumption_is_no_advice(name):
    found = run_setup(
        load_setup(name, {"twin.line_phase_deg": 0, "twin.chain_phase_deg": 0} if name == "desk-pcb" else {}), blocks=1
    )
    assert [own.code for own in found.remarks if own.kind == "assumption"] == ["free-uplink-loss"] * (name != "paper")
    assert not any("pilot SNR" in line for line in found.advice)
    assert name == "bench-board" or not found.advice


@pytest.mark.parametrize("gain_db", [-95, -65])
def test_the_advice_on_distortion_says_what_it_costs(gain_db):
    setup = load_setup(DESK, {"channel.path_gain_db": gain_db, "training.snr_db": 30})
    before = run_setup(setup, blocks=20)
    less_db, share = map(float, re.search(r"by (\d+) dB, which keeps (\d+)%", said(before)["distortion"].text).groups())
    after = run_setup(load_setup(setup, {"system.transmit_dbm": 30 - less_db}), blocks=20)
    assert 100 * after.sum_rate / before.sum_rate == pytest.approx(share, abs=8)
    assert "distortion" not in said(run_setup(load_setup(setup, {"power.amplifiers": "behind"}), blocks=5))


def test_a_gap_between_the_rate_and_what_users_measure_is_explained():
    keys = {"system.antennas": 16, "system.users": 4, "precoding.form": "paper"}
    exact, flawed = (run_setup(load_setup("paper", keys | {"twin.cell_spread": own}), blocks=10) for own in (0, 1e-4))
    assert exact.measured_sum_rate == pytest.approx(exact.sum_rate, rel=0.03)
    assert "power-not-radiated" not in said(exact)
    lacking_db = float(re.search(r"radiate (\d+) dB less", said(flawed)["power-not-radiated"].text)[1])
    assert lacking_db > 20
    assert flawed.measured_sum_rate < 1


def test_the_expected_error_is_the_synthesis_error_and_the_calibrations():
    plain = run_setup(DESK, blocks=20).summary()
    assert plain["expected_error_db"] == pytest.approx(plain["synthesis_error_db"])
    milac("calibrate", "desk", "--set=twin.analyzer_noise_db=-50", "--out=b.cal")
    found = milac_json("run", "desk", "--calibration=b.cal", "--blocks=20")
    parts = [10 ** (found[f"{name}_error_db"] / 10) for name in ("expected", "synthesis", "calibration")]
    assert parts[0] == pytest.approx(parts[1] + parts[2])


def test_a_runs_file_and_all_that_is_made_of_it_have_its_remarks():
    np.save("h.npy", 1e-5 * gaussian(1, 20, 4, 3))
    keys = {"channel.model": "measured", "channel.file": "h.npy", "channel.axes": "nmk", "board.pitch_m": 1e-3}
    result = run_setup(load_setup(DESK, keys), blocks=2, out="r.milac")
    assert {"channel-file", "unused-key", "distortion"} <= set(said(result))
    Path("h.npy").unlink()
    with open_run("r.milac") as run:
        assert run.remarks == result.remarks
        for name in ("r.csv", "r.npz"):
            export_run(run, name)
        write_report(run, "r.html")
    texts = [Path(name).read_text("utf-8") for name in ("r.csv", "r.html")]
    for text in (*texts, str(np.load("r.npz")["remarks"]), milac("replay", "r.milac").stdout):
        assert (text.count("has 3 users"), text.count("cells distort")) == (1, 1)
    assert "cells distort" in result.plot().get_suptitle().replace("\n", " ")


@pytest.mark.usefixtures("blank_figures")
def test_a_comparison_names_the_designs_that_each_remark_concerns():
    keys = {"precoding.tuner_draws": 4, "precoding.power": "drive", "channel.delay_spread_s": 1e-6}
    keys |= {"board.selector_loss_db": 2, "timing.operations_per_s": 1e7}
    found = compare(load_setup(DESK, keys), blocks=2, drops=1, workers=1, out="c")
    assert [own.text.split()[0] for own in found.remarks if own.code.endswith("-key")] == [
        "channel.delay_spread_s",
        "precoding.power",
    ]
    assert {found.rows[place]["family"] for place in said(found)["distortion"].points} == {"milac"}
    late = {found.rows[place]["design"] for place in said(found)["late-precoder"].points}
    assert "one MiLAC, varactor" in late
    assert {line[0] for line in found.table()[1] if "†" in "".join(line)} >= late
    for text in (repr(found), Path("c/compare.html").read_text("utf-8")):
        assert text.count("blocks to arrive") == 1
    assert "late-precoder: " in Path("c/compare.csv").read_text("utf-8")


FORMATS = ("csv", "png", "pdf", "svg")


def stop_after_a_task(done, _total):
    if done:
        raise KeyboardInterrupt


@pytest.mark.parametrize("again", [[], ["--force"]])
@pytest.mark.usefixtures("blank_figures")
def test_an_interrupted_force_resumes(again, monkeypatch):
    grid, command = (
        {"training.snr_db": [0, 5]},
        ["sweep", "desk", "--vary=training.snr_db=0,5", "--blocks=2", "--workers=1", "--out=s"],
    )
    milac(*command)
    old, weaker = Path("s/sweep.csv").read_text("utf-8"), load_setup(DESK, {"system.transmit_dbm": 0})
    with pytest.raises(KeyboardInterrupt):
        sweep(weaker, grid, blocks=2, workers=1, out="s", overwrite=True, progress=stop_after_a_task, formats=FORMATS)
    ran = []
    monkeypatch.setattr("milac_hw.studies._workers.run_task", lambda task: ran.append(task) or run_task(task))
    assert "Wrote s/sweep.csv, s/sweep.png" in milac(*command, "--set=system.transmit_dbm=0", *again).stdout
    assert len(ran) == 1
    assert Path("s/sweep.csv").read_text("utf-8") != old
    milac(*command, "--set=system.transmit_dbm=0", "--force")
    assert len(ran) == 3
    Path("s/sweep.csv").write_text("my notes")
    assert "Wrote s/sweep.png," in milac(*command, "--set=system.transmit_dbm=0").stdout


def test_force_replaces_a_saved_tuner():
    command = ["run", "desk", "--blocks=1", "--set=precoding.tuning=direct", "--save-tuner=t.tuner"]
    milac(*command, "--set=precoding.tuner_draws=3")
    before = Path("t.tuner").read_bytes()
    assert "exists already" in milac(*command, status=2).stderr
    milac(*command, "--set=precoding.tuner_draws=3", "--set=board.rs_ohm=2", "--force")
    assert Path("t.tuner").read_bytes() != before


def test_what_is_too_large_is_refused_before_any_work():
    with pytest.raises(InputError, match="1,000,000,000 drops"):
        compare(DESK, blocks=1, drops=10**9)
    with pytest.raises(InputError, match="2 points with 1,000,000,000 drops"):
        sweep(DESK, {"training.snr_db": [0, 1]}, blocks=1, drops=10**9)
    huge = np.broadcast_to(np.ones((4, 2), complex), (10**10, 4, 2))
    for use in (Snapshots, lambda own: load_setup(DESK, {"channel.file": own}), lambda own: compile_matrix(own, DESK)):
        with pytest.raises(InputError, match="over the limit of 2 GiB"):
            use(huge)


def in_a_pool():
    return sweep(LOSSLESS, {"training.snr_db": [0, 10]}, blocks=2, workers=2).rows


def test_a_sweep_inside_a_pool_runs_in_that_process():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert (
            pool.apply(sweep, (LOSSLESS, {"training.snr_db": [0, 10]}), {"blocks": 2, "workers": 2}).rows == in_a_pool()
        )


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this system has no affinity")
def test_workers_follow_the_cores_that_the_job_may_use():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert (usable_workers(None), usable_workers(3)) == (1, 3)
    finally:
        os.sched_setaffinity(0, cores)


def test_results_print_on_a_legacy_console():
    script = "from milac_hw import *; print(run_setup(load_setup('desk'), blocks=1))"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert "stays below -20 dB" in done.stdout.decode("cp1252")

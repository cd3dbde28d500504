"""The comparison of the designs: its conditions, its statistics and its verdict."""

import csv
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy import stats

from milac_hw import load_setup
from milac_hw.studies import compare, sweep
from support import milac, milac_json, run_blocks

QUICK = {"precoding.tuner_draws": 200}


def find(rows, design, power):
    return next(row for row in rows if (row["design"], row["power"]) == (design, power))


@pytest.fixture(scope="module")
def fair():
    return compare(load_setup("desk", QUICK), blocks=4, drops=3, workers=1)


def test_each_design_has_its_own_training_and_pays_for_its_time(fair):
    digital, searched, direct = (
        find(fair.rows, name, "radiated")
        for name in ("digital", "one MiLAC, varactor", "one MiLAC, varactor, one pass")
    )
    assert min(digital["training_symbols"], searched["training_symbols"]) > 10
    assert searched["latency_s"] > direct["latency_s"] > digital["latency_s"] > 0
    assert find(fair.rows, "Butler matrix", "drive")["cells"] == 2


def test_a_board_past_its_linear_drive_is_marked(fair):
    row = find(fair.rows, "one MiLAC, varactor", "drive")
    assert (row["distorts"], row["distorts_behind"]) == (True, False)
    marked = {line[0] for line in fair.table()[1] if any("*" in cell for cell in line)}
    assert marked == {row["design"] for row in fair.rows if "varactor" in row["design"]}


def test_the_verdict_is_a_paired_t_test_of_a_design_that_it_names(fair):
    first, radiated, *rest = fair.verdict()
    assert len(rest) == 2
    own, digital = (
        fair.samples[fair.rows.index(find(fair.rows, name, "radiated"))]["effective_sum_rate"]
        for name in (first.split('"')[1], "digital")
    )
    low, high = stats.ttest_rel(own, digital).confidence_interval()
    assert f"{abs(low + high) / 2:.2f} ± {(high - low) / 2:.2f}" in radiated.split(". It")[0]


def test_a_steady_small_loss_is_no_tie_however_the_drops_scatter(fair):
    drops = {"digital": np.array([5.0, 10, 15]), "milac": np.array([4.9, 9.89, 14.91])}
    rows = [row | {"effective_sum_rate": drops.get(row["family"], np.ones(3)).mean()} for row in fair.rows]
    samples = [
        own | {"effective_sum_rate": drops.get(row["family"], np.ones(3))}
        for row, own in zip(rows, fair.samples, strict=True)
    ]
    assert "radiated power: it loses to digital by 0.10" in attrs.evolve(fair, rows=rows, samples=samples).verdict()[1]


@pytest.mark.usefixtures("blank_figures")
def test_the_papers_conventions_give_a_plain_runs_rate_and_the_files_resume():
    arguments = "compare", "desk", "--blocks=6", "--workers=1", "--out=c", "--paper-conventions"
    first = milac_json(*arguments)
    assert len(list(csv.DictReader(Path("c/compare.csv").read_text().splitlines()))) == len(first["rows"]) == 18
    real = find(first["rows"], "one MiLAC, varactor", "drive")
    assert real["sum_rate"] == pytest.approx(run_blocks("desk", 6, precoding__power="drive")[0].summary()["sum_rate"])
    printed = milac(*arguments).stdout
    assert f"{real['effective_sum_rate']:.2f} ±" in printed
    for text in (printed, Path("c/compare.html").read_text()):
        assert text.index("one MiLAC, ideal") < text.index("more pilot energy than digital") < text.index("Assumed:")
    assert "another sweep" in milac(*arguments, "--seed=2", status=2).stderr


def test_compare_takes_own_methods_and_lists_what_cannot_run():
    cells = [[1, 3], [1, 4], [2, 5], [2, 6], [3, 4], [4, 5]]
    keys = {"board.topology": "custom", "board.cells": cells, "precoding.method": lambda h, *_: np.linalg.pinv(h.T)}
    found = compare(load_setup("desk", keys | QUICK), blocks=2, drops=1, workers=1)
    assert list(found.skipped) == ["cascade, varactor", "cascade, varactor, one pass"]
    assert "describes one board" in found.skipped["cascade, varactor"]
    assert {row["method"].rpartition(".")[2] for row in found.rows} == {"<lambda>"}


def test_a_calibration_makes_the_twin_that_board():
    milac("calibrate", "desk", "--set=twin.line_phase_deg=360", "--no-chains", "--out=b.cal")
    rows = compare(
        load_setup("desk", {"board.calibration": "b.cal"}), blocks=10, workers=1, paper_conventions=True
    ).rows
    board = run_blocks("desk", 10, board__calibration="b.cal", twin__line_phase_deg=360)[0].summary()
    assert find(rows, "one MiLAC, varactor", "radiated")["sum_rate"] == pytest.approx(board["sum_rate"], rel=0.03)


def test_points_that_learn_for_different_times_see_the_same_channels():
    keys = {"training.statistics": "learned", "training.estimator": "perfect", "training.scheme": "digital"}
    short, long = sweep(load_setup("desk", keys), {"training.learning_blocks": [4, 9]}, blocks=5, workers=1).rows
    assert short["sum_rate"] == pytest.approx(long["sum_rate"])
    assert short["sum_rate_ci"] is None


def test_an_interval_over_drops_holds_the_truth_as_often_as_it_claims():
    setup = load_setup("desk", {"training.scheme": "digital"})
    studies = [sweep(setup, {"training.snr_db": [0]}, blocks=4, drops=4, seed=4 * n, workers=1) for n in range(100)]
    means, widths = (np.array([own.rows[0][name] for own in studies]) for name in ("sum_rate", "sum_rate_ci"))
    assert np.mean(np.abs(means - means.mean()) <= widths) > 0.84
    assert np.mean(np.abs(means - means.mean()) <= widths / 4) < 0.75

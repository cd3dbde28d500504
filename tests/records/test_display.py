"""Results print briefly, in a terminal and in a notebook, and give pandas tables."""

import attrs
import numpy as np
import pytest

from milac_hw import compile_matrix, load_setup, open_bench, open_board, run_setup
from milac_hw.calibration import calibrate, check_drift
from milac_hw.records import open_run, replay
from milac_hw.studies import Sweep, compare, sweep
from support import milac, orthonormal, run_blocks


def words(text):
    return " ".join(text.split())


def every_result():
    setup, matrix = load_setup("desk", {"twin.cell_spread": 0.02}), orthonormal(1, 4, 2)
    station, (block,) = run_blocks("paper")
    yield from (setup, station, station.plan, station.bench, block, block.configuration, station.plan.loop)
    yield from (station.plan.subspace, station.plan.statistics, station.plan.subspace.groups[0])
    yield from (compiled := compile_matrix(matrix, setup), compiled.synthesis, compiled.model)
    yield run_setup(setup, blocks=2, out="r.milac")
    with open_run("r.milac") as run:
        yield from (run, replay(run))
    yield run
    with open_bench(setup) as bench:
        calibration = calibrate(setup, bench, states=12)
        yield from (calibration, calibration.boards["main"], calibration.boards["main"].model)
        yield check_drift(setup, bench, calibration)
    with open_board(setup) as board:
        board.set(matrix)
        yield from (board, board.predict(), board.measure())


def test_every_result_is_brief():
    for result in every_result():
        text, name = repr(result), type(result).__name__
        assert text.startswith(f"{name}\n  ")
        assert len(text) < 2000, text
        assert "array([" not in text
        assert f"<b>{name}</b>" in result._repr_html_()


def test_results_use_the_words_of_the_command_line():
    setup = load_setup("desk")
    assert words(repr(run_setup(setup, blocks=2))) == "RunResult " + words(milac("run", "desk", "--blocks=2").stdout)
    np.save("a.npy", matrix := orthonormal(1, 4, 2))
    printed = words(milac("compile", "a.npy", "--setup=desk").stdout)
    assert printed.startswith(words(repr(compile_matrix(matrix, setup))).removeprefix("Compiled "))
    _, (block,) = run_blocks("desk")
    assert f"Sum rate {np.log2(1 + block.sinr).sum():.2f} bit/s/Hz" in words(repr(block))


def test_a_users_text_is_escaped():
    setup = load_setup("desk", {"board.serial": "<script>&"})
    table = Sweep(("<i>",), [{"<i>": "<script>&", "sum_rate": 1.0, "sum_rate_ci": None}])
    for result in (setup, table):
        assert "<script>&" in repr(result)
        assert "&lt;script&gt;&amp;" in result._repr_html_()
        assert "<script>" not in result._repr_html_()
    assert "<i>" not in table._repr_html_()


def test_a_long_table_is_cut():
    table = Sweep(("system.users",), [{"system.users": n, "sum_rate": 1.0, "sum_rate_ci": 0.1} for n in range(100)])
    assert "60 more rows are not shown" in repr(table)
    assert len(table.to_dataframe()) == 100


def test_a_sweep_gives_a_table_of_numbers():
    table = sweep(load_setup("desk"), {"training.snr_db": [0, 20]}, blocks=1, workers=1).to_dataframe()
    rates = [run_blocks("desk", training__snr_db=snr_db)[1][0].sum_rate for snr_db in (0, 20)]
    assert table["training.snr_db"].tolist() == [0, 20]
    assert table["sum_rate"].tolist() == pytest.approx(rates)
    assert table["sum_rate_ci"].dtype == float


def test_a_comparison_gives_a_table_and_names_what_did_not_run():
    result = attrs.evolve(
        compare(load_setup("desk"), blocks=1, workers=1, paper_conventions=True), skipped={"<mine>": "too large"}
    )
    table = result.to_dataframe().set_index(["design", "power"])
    for row in result.rows:
        assert table.loc[(row["design"], row["power"]), "effective_sum_rate"] == row["effective_sum_rate"]
        assert row["design"] in repr(result)
    assert "Not run: &lt;mine&gt;: too large" in result._repr_html_()

"""A run from objects is recorded, reported and replayed like any other."""

import gc
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from objects import BAND, BOARD, CHANNEL, MIXED, station_of
from own_methods import descent, fourier_frames

from milac_hw import Setup, StateError, inspect_file
from milac_hw.boards import IdealBoard, PhaseShifters
from milac_hw.control import Downlink, ModelledClock
from milac_hw.radio import Learned
from milac_hw.records import export_run, open_run, replay, write_report
from milac_hw.tuning import OnePass
from support import milac, milac_json

DESIGNS = {
    "digital": BOARD.replace(front_end=None, precoder="wmmse"),
    "ideal": BOARD.replace(front_end=IdealBoard(2, 8), statistics=Learned(antennas=8, users=2, blocks=9)),
    "mixed": MIXED.replace(clock=ModelledClock(), downlink=Downlink(renew_digital=True, modulation="qpsk"), **BAND),
    "one pass": MIXED.replace(tuner=OnePass(draws=2), receive_front_end=PhaseShifters(2, 8)),
    "own": MIXED.replace(tuner=descent, frames=fourier_frames),
}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.usefixtures("blank_figures")
def test_the_file_gives_what_the_run_gave_without_a_setup_or_a_pickle(name, monkeypatch):
    for owner, attribute in ((Setup, "__init__"), (pickle, "dumps"), (pickle, "loads")):
        monkeypatch.setattr(owner, attribute, lambda *_, **__: pytest.fail("a setup or a pickle"))
    result = station_of(DESIGNS[name]).run(3, out="run.milac")
    with open_run("run.milac") as run:
        assert run.setup is None
        assert run.summary() | {"out": "run.milac"} == result.summary()
        assert replay(run, "mmse").change_db < -200
        export_run(run, "run.csv")
    assert milac_json("inspect", "run.milac")["sum_rate"] == result.sum_rate
    assert inspect_file("run.milac")
    milac("report", "run.milac", "--out", "file.html")
    assert f"{result.sum_rate:.2f} bit/s/Hz" in Path("file.html").read_text("utf-8")


@pytest.mark.parametrize("out", [None, "run.milac"])
def test_a_result_has_its_means_its_blocks_a_plot_and_a_report(out):
    result = station_of(MIXED).run(4, out=out)
    rates = [block.sum_rate for block in result.blocks]
    assert result.sum_rate == pytest.approx(np.mean(rates))
    assert [result.blocks[-1].index, *(own.index for own in result.blocks[1:3])] == [3, 1, 2]
    assert all(
        getattr(result, name) == result.summary()[name] for name in type(result).__annotations__.keys() - {"remarks"}
    )
    assert list(result.plot().axes[0].lines[0].get_ydata()) == rates
    write_report(result, "run.html")
    assert f"{result.sum_rate:.2f} bit/s/Hz" in Path("run.html").read_text("utf-8")
    assert "system." not in str(result)


def test_a_second_run_goes_on_and_has_its_own_means():
    station = station_of(BOARD)
    first, second = station.run(2), station.run(3)
    assert [block.index for block in second.blocks] == [2, 3, 4]
    assert second.sum_rate == pytest.approx(np.mean([block.sum_rate for block in second.blocks]))
    assert station.summary()["sum_rate"] == pytest.approx((2 * first.sum_rate + 3 * second.sum_rate) / 5)


def test_a_recorded_run_takes_no_more_memory_as_it_goes():
    held = {}

    def note(done, _):
        if done in (100, 400):
            gc.collect()
            held[done] = tracemalloc.get_traced_memory()[0]

    station = station_of(BOARD.replace(front_end=None), CHANNEL)
    tracemalloc.start()
    try:
        station.run(400, out="run.milac", progress=note)
    finally:
        tracemalloc.stop()
    assert held[400] - held[100] < 300 * 100  # a block takes some thousand bytes


def test_a_long_run_without_a_file_keeps_its_table_and_says_why_it_has_no_blocks(monkeypatch):
    monkeypatch.setattr("milac_hw.records._station._KEPT_BYTES", 20_000)
    result = station_of(BOARD).run(9)
    assert list(result.to_dataframe()["block"]) == list(range(9))
    with pytest.raises(StateError, match="record it with out="):
        len(result.blocks)

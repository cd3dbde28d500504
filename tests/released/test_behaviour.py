"""What released programs may rely on, and no list of names can show."""

import copy
from typing import Generic, TypeVar

import attrs
import numpy as np
import pytest

from milac_hw import BaseStation, InputError, load_setup, make_plan, open_bench
from milac_hw.boards import BoardKind
from milac_hw.calibration import calibrate
from milac_hw.studies import sweep


@pytest.mark.parametrize("name", ["desk", "desk-pcb"])
def test_a_copy_of_a_running_station_goes_on_as_it_does(name):
    with open_bench(setup := load_setup(name), 3) as bench:
        station = BaseStation(setup, bench)
        station.run_block()
        assert copy.deepcopy(station).run_block().sum_rate == pytest.approx(station.run_block().sum_rate, rel=1e-3)


def test_a_kind_of_board_may_have_other_bases():
    tags = []

    class Registered:
        def __init_subclass__(cls, tag=None):
            super().__init_subclass__()
            tags.append(tag)

    class Mine(BoardKind, Registered, Generic[TypeVar("T")], tag="mine"):
        def __repr__(self):
            return "mine"

    @attrs.frozen(eq=False, slots=False)
    class Child(Mine[int]):
        pass

    assert tags == ["mine", None]
    assert Child.__repr__(None) == "mine"


def test_the_cells_ports_are_a_tuple_too():
    model = make_plan(load_setup("desk")).models["main"]
    codes = 100 * np.arange(21)
    ports = model.cell_ports(model.cell_admittances(codes), model.frequency_hz)
    s, transfer, _ = ports
    assert np.allclose([s, ports[0]], model.scattering(codes))
    assert transfer.shape == (6, 21)


def test_only_our_own_drivers_options_lose_their_letter_case():
    theirs = load_setup("desk", {"instruments.analyzer": {"Driver": "acme", "power_dBm": -20}})
    theirs = load_setup(theirs, ["Instruments.Analyzer.R=1", "instruments.analyzer.r=2"])
    assert theirs.instruments["analyzer"] == {"driver": "acme", "power_dBm": -20, "R": 1, "r": 2}
    ours = load_setup("desk", {"instruments.analyzer": {"Driver": "ENA", "power_dBm": -20}})
    assert load_setup(ours, ["instruments.analyzer.Power_dBm=-5"]).instruments["analyzer"] == {
        "driver": "ena",
        "power_dbm": -5,
    }


def test_a_sweep_takes_the_keys_of_a_mapping_whose_values_are_only_titles():
    setup = load_setup("desk", {"board.cell": "lossless"})
    grid = {"training.snr_db": {0: "low", 10: "high"}, "precoding.method": {"zf": "zero forcing"}}
    rows = sweep(setup, grid, blocks=2, workers=1).rows
    assert rows == sweep(setup, {key: list(values) for key, values in grid.items()}, blocks=2, workers=1).rows


def test_sweeps_that_were_taken_without_a_switch_name_that_and_resume_on_such_a_bench():
    def stop(done, _total):
        if done == 10:
            raise KeyboardInterrupt

    direct, switched, reports = load_setup("desk-pcb"), load_setup("desk-vna"), []
    with open_bench(direct) as bench, pytest.raises(KeyboardInterrupt):
        calibrate(direct, bench, journal="sweeps", progress=stop)
    with open_bench(switched) as bench, pytest.raises(InputError, match="another number of analyzer ports"):
        calibrate(switched, bench, journal="sweeps")
    with open_bench(direct) as bench:
        calibrate(direct, bench, journal="sweeps", progress=lambda done, _total: reports.append(done))
    assert reports[0] == 10

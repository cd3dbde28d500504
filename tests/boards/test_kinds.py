"""Every kind of board, ours and a third party's, passes the same tests."""

import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest

from milac_hw import InputError, load_setup, make_plan, maths
from milac_hw.conformance.kinds import BoardKindTests
from support import (
    ROOT,
    bare_network,
    gaussian,
    milac,
    milac_json,
    relative,
    run_blocks,
    write_cell_table,
    write_network,
)

EXAMPLE = ROOT / "examples/gallery/own_board.py"
OWN = runpy.run_path(str(EXAMPLE))

pytestmark = pytest.mark.usefixtures("blank_figures")


class TestIdeal(BoardKindTests):
    least_share = 1 - 1e-9


class TestLossless(BoardKindTests):
    keys, least_share = {"board.cell": "lossless"}, 1 - 1e-9


class TestPhaseShifters(BoardKindTests):
    keys, least_share = {"board.cell": "phase-shifter"}, 0.9


class TestSubarrays(BoardKindTests):
    keys, architectures, least_share = {"board.cell": "phase-shifter", "board.topology": "subarrays"}, ("single",), 0.6


class TestButler(BoardKindTests):
    keys, architectures, least_share = {"board.cell": "butler"}, ("single",), 0.6


class TestLosslessStem(TestLossless):
    keys = TestLossless.keys | {"board.topology": "stem"}


class TestLosslessWithBits(BoardKindTests):
    keys = TestLossless.keys | {"board.bits": 8, "board.range_s": 0.02}


class TestVaractor(BoardKindTests):
    keys, least_share = {"board.cell": "varactor"}, 0.97


class TestVaractorWithSpareChains(TestVaractor):
    keys = TestVaractor.keys | {"system.chains": 3}


class TestSwitchedCapacitor(BoardKindTests):
    keys, least_share = {"board.cell": "dtc"}, 0.9


class TestTable(BoardKindTests):
    keys, least_share = {"board.cell": "table", "board.table": "cell.csv"}, 0.97

    @pytest.fixture(autouse=True)
    def _table(self, _in_an_empty_folder):
        write_cell_table("cell.csv")


class TestCrossbar(BoardKindTests):
    keys, least_share = {"board.cell": "varactor", "board.layout": "crossbar"}, 0.97


class TestMesh(BoardKindTests):
    keys, least_share = {"board.cell": "varactor", "board.layout": "mesh"}, 0.85
    architectures = ("single",)


class TestNetworkFile(BoardKindTests):
    keys, least_share = {"board.cell": "varactor", "board.network": "bare.s35p"}, 0.85
    architectures = ("single",)

    @pytest.fixture(autouse=True)
    def _file(self, _in_an_empty_folder):
        write_network("bare.s35p", bare_network(1, 35))


class TestAThirdPartysLaw(BoardKindTests):
    keys, least_share = {"board.cell": OWN["mems"], "board.options": {"bits": 6}}, 0.95


class TestAThirdPartysKind(BoardKindTests):
    keys, least_share = {"board.cell": OWN["antenna_switch"]}, 0.5
    architectures = ("single",)


def test_the_shared_tests_catch_a_kind_that_reports_more_than_it_gives():
    class Boastful(OWN["AntennaSwitch"]):
        def tune(self, target, tuning):
            return attrs.evolve(super().tune(target, tuning), error_db=-60)

    tests = BoardKindTests()
    tests.keys = {"board.cell": lambda setup, topology: Boastful(OWN["switches"](topology), "boast", 1e9)}
    with pytest.raises(AssertionError):
        tests.test_tuning_repeats_and_reports_what_the_circuit_gives("full")


@pytest.mark.parametrize("name", ["mems", "antenna_switch"])
@pytest.mark.usefixtures("own_modules")
@pytest.mark.usefixtures("blank_figures")
def test_a_third_partys_board_is_named_and_its_run_opens_without_it(name):
    Path("own_board.py").write_text(EXAMPLE.read_text())
    printed = milac_json("run", "desk", f"--set=board.cell=own_board:{name}", "--blocks=2", "--out=own.milac")
    Path("own_board.py").write_text("raise SystemExit('imported')")
    milac("inspect", "own.milac", process=True)
    milac("report", "own.milac", process=True)
    assert ("Not drawn" in Path("own.html").read_text("utf-8")) == (name == "antenna_switch")
    assert milac_json("inspect", "own.milac")["sum_rate"] == printed["sum_rate"]


@pytest.mark.parametrize(("draw", "message"), [(lambda *_: 3, "returned int"), (lambda *_: 1 / 0, "ZeroDivisionError")])
def test_a_broken_kind_is_named(draw, message):
    with pytest.raises(InputError, match=f"<lambda> .*{message}"):
        make_plan(load_setup("desk", {"board.cell": draw}))


def test_the_twin_refuses_an_error_that_a_kind_cannot_have():
    with pytest.raises(InputError, match=r"twin\.cell_spread"):
        run_blocks("desk", board__cell=OWN["antenna_switch"], twin__cell_spread=0.1)


@pytest.mark.parametrize("cell", ["ideal", "lossless", "varactor"])
def test_a_board_model_built_from_its_fields_acts_as_the_plans(cell):
    model, target = make_plan(load_setup("desk", {"board.cell": cell})).models["main"], gaussian(1, 4, 2)
    built = maths.BoardModel(model.topology, cell, 1e9, model.curves, model.law)
    assert isinstance(model, maths.BoardModel)
    result = maths.synthesise(target, built)
    assert np.array_equal(result.realised, maths.synthesise(target, model).realised)
    lines = np.exp(1j * np.arange(6))
    for changed in (attrs.evolve(built, lines=lines), attrs.evolve(model, lines=lines)):
        expected = lines[:, None] * model.scattering(result.configuration) * lines
        assert relative(changed.scattering(result.configuration), expected) < 1e-14

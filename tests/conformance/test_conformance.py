"""The conformance suite passes what is healthy, and catches what is broken."""

import re
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from milac_hw import InputError, load_setup, open_bench
from milac_hw.conformance import conform, strategies
from milac_hw.conformance._requirements import REQUIREMENTS
from milac_hw.devices import BoardInfo
from milac_hw.maths import CellValues, Topology
from milac_hw.simulator import DEFECTS, emulate
from milac_hw.simulator._lab._defects import CAUGHT_BY
from support import ROOT, dense_s, milac, milac_json, served_lab, virtual_lab

# The fastest instruments. The others take their turn in .ci/run.
QUICK = ("emulator.board=controller", "emulator.signals=baseband")
SMALL_IDEAL = ("system.antennas=12", "system.users=3", "channel.spacing=0.5", "channel.rank_floor=0.01")
BAND = ("system.subcarriers=8", "system.symbol_rate_hz=2e7", "channel.delay_spread_s=1e-8")
ON_A_BAND = {"B12", "A3", "S7", "S8"}


def with_outcome(results, outcome):
    return {result.requirement: result.explain() for result in results if result.outcome == outcome}


@pytest.mark.parametrize("defect", [own for own in DEFECTS if not own.startswith("radio")])
def test_each_defect_fails_the_requirement_that_is_about_it(defect):
    band = BAND * (CAUGHT_BY[defect] in ON_A_BAND)
    with virtual_lab("desk", *QUICK, *band, defect=defect, timeout_s=0.3) as (lab, bench):
        results = conform(lab.setup, bench, only=[CAUGHT_BY[defect]], budget_s=5)
    assert list(with_outcome(results, "failed")) == [CAUGHT_BY[defect]]


@pytest.mark.parametrize(("defect", "number"), [("skewed-chain", "S6"), ("long-cable", "B7")])
def test_these_defects_pass_at_the_carrier(defect, number):
    with virtual_lab("desk", *QUICK, *BAND, defect=defect, timeout_s=0.3) as (lab, bench):
        assert conform(lab.setup, bench, only=[number], examples=3)[0].outcome == "passed"


@pytest.mark.parametrize(("seed", "band"), [(1, ()), (2, BAND)])
def test_a_healthy_lab_passes_every_requirement(seed, band):
    with virtual_lab("desk", *QUICK, *band, seed=seed, timeout_s=0.3) as (lab, bench):
        results = conform(lab.setup, bench, seed=seed, examples=6)
    assert with_outcome(results, "failed") == with_outcome(results, "skipped") == {}
    assert {result.requirement for result in results} == {own.number for own in REQUIREMENTS if not own.needs_radio} - (
        set() if band else ON_A_BAND
    )
    assert all(result.examples for result in results)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("isolation_db", [28, 40, 50])
def test_a2_measures_the_isolation(isolation_db, seed):
    setup = load_setup("desk-vna", {"twin.switch_isolation_db": isolation_db})
    with open_bench(setup, seed) as bench:
        (result,) = conform(setup, bench, only=["A2"])
    assert result.outcome == ("failed" if isolation_db < 35 else "passed")
    assert int(re.search(r"(\d+) dB", result.actual or result.message)[1]) == pytest.approx(isolation_db, abs=3)


def test_a2_says_what_the_isolation_allows_and_a_calibrated_switch_conforms():
    accuracy_db = milac_json("calibrate", "desk-vna", "--out=board.cal")["accuracy_db"]
    only = [f"--only={number}" for number in ("A2", "B7", "B9", "B10")]
    printed = milac("conform", "desk-vna", "--calibration=board.cal", "--examples=3", *only).stdout
    assert int(re.search(r"a calibration to reach about (\d+) dB", printed)[1]) == pytest.approx(accuracy_db, abs=4)


@pytest.mark.parametrize("keys", [(), ("board.cell=lossless", "board.topology=stem"), ("training.scheme=digital",)])
def test_the_twin_passes(keys):
    setup = load_setup("paper", [*SMALL_IDEAL, *keys])
    with open_bench(setup) as bench:
        results = conform(setup, bench, examples=4)
    assert with_outcome(results, "failed") == {}
    assert "L1" in with_outcome(results, "passed")


def test_a_missing_instrument_skips_and_says_so():
    with emulate(load_setup("desk", QUICK)) as lab:
        setup = attrs.evolve(lab.setup, instruments={"main": lab.setup.instruments["main"]})
        with open_bench(setup) as bench:
            results = conform(setup, bench, examples=3)
    assert set(with_outcome(results, "passed")) == {"I1", "B1", "B2", "B4", "B5", "B6", "B11"}
    skipped = with_outcome(results, "skipped")
    assert (skipped["B9"], skipped["C1"]) == (
        "this bench has no analyzer on board main",
        "this bench has no channel emulator",
    )


def test_a_failure_is_shrunk_and_its_command_repeats_it():
    with served_lab("desk", *(f"--set={key}" for key in QUICK), "--defect", "coarse-read-back"):
        report = milac_json("conform", "lab.toml", "--only=B1", "--only=B4", "--only=A1", "--junit=out.xml", status=1)
        failure = report["results"][0]
        again = milac(*shlex.split(failure["repeat"])[1:], status=1).stdout
    assert (report["ok"], report["passed"]) == (False, 1)
    assert int(failure["expected"]) == int(failure["actual"]) + 1
    assert failure["case"].startswith("slot = 0")
    assert failure["case"].count("cell") <= 3
    assert failure["case"] in again
    suite = ElementTree.parse("out.xml").getroot()
    assert (suite.get("tests"), suite.get("failures")) == ("3", str(report["failed"]))
    assert failure["repeat"] in suite.find("testcase[@name='B1-main']/failure").text


def test_a_spent_budget_leaves_each_requirement_three_examples():
    with open_bench(setup := load_setup("desk")) as bench:
        assert conform(setup, bench, only=["B1"], examples=50, budget_s=1e-9)[0].examples == 3
        assert conform(setup, bench, only=["B1"], examples=50, budget_s=1e3)[0].examples == 50
        with pytest.raises(InputError, match="no requirement B77; choose from I1, B1"):
            conform(setup, bench, only=["B77"])


@given(st.data(), st.sampled_from(["full", "stem"]), st.sampled_from(["ideal", "lossless", "codes"]))
def test_the_strategies_keep_to_safe_limits(data, topology, kind):
    limits = {"ideal": {}, "lossless": {"lossless": True, "range_s": 0.004}, "codes": {"max_code": 31}}[kind]
    info = BoardInfo(Topology("full" if kind == "ideal" else topology, 2, 5), 7, **limits)
    configuration = data.draw(strategies.configurations(info))
    info.check(configuration)
    if isinstance(configuration, CellValues):
        assert np.linalg.norm(dense_s(configuration.matrix()), 2) <= 1 + 1e-9
    assert 0 <= data.draw(strategies.slots(info)) < 7
    assert np.abs(data.draw(strategies.bursts(3, 4))).max() <= 1


def run_pytest(*arguments):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


def test_the_pytest_plugin_adds_the_suite_to_a_driver_authors_own_tests():
    page = (ROOT / "docs/drivers.md").read_text(encoding="utf-8")
    Path("test_mine.py").write_text(re.search(r"(?s)```python\n(from hypothesis.*?)```", page)[1])
    Path("spread.toml").write_text('base = "desk"\n[twin]\ncell_spread = 0.05\n')
    assert "1 skipped" in run_pytest()
    output = run_pytest("--milac-setup=spread.toml", "-k", "mine or B4 or B7")
    assert "1 failed, 2 passed" in output
    assert "repeat: pytest --milac-setup=spread.toml --hypothesis-seed=1 -k B7-main" in output


def test_a_command_lists_the_requirements_and_the_defects():
    listed = " ".join(milac("conform", "--list").stdout.split())
    assert all(f"{own.number} {own.text}" in listed for own in REQUIREMENTS)
    assert all(f"{name} {CAUGHT_BY[name]} {text}" in listed for name, text in DEFECTS.items())

"""Bring-up names the faults of the desk board, whose copper and switches it is not told."""

from pathlib import Path

import numpy as np
import pytest
import skrf

from milac_hw import InputError, load_setup, open_bench
from milac_hw.calibration import bring_up
from milac_hw.files import read_touchstone
from support import make_one_path, milac, milac_json, virtual_lab

COPPER = read_touchstone("builtin:desk-board.s27p")


def found(keys, seed=1, change=None, name="desk-board"):
    setup = load_setup(name, keys)
    with open_bench(setup, seed) as bench:
        if change is not None:
            change(bench)
        result = bring_up(setup, bench, prompt=print)
    return {(finding.label, finding.kind) for finding in result.findings}, result


def sending(altered):
    """The board gets other codes than it is sent."""

    def change(bench):
        board = bench.boards["main"]
        store = board.store
        board.store = lambda slot, codes: store(slot, altered(np.array(codes)))

    return change


@pytest.mark.parametrize("seed", [1, 2])
def test_a_healthy_board_passes(seed):
    faults, result = found({}, seed)
    assert (faults, result.passed, result.unchecked) == (set(), True, ())
    assert "Every port and every cell works" in repr(result)


@pytest.mark.parametrize(
    ("seed", "cells"), [(1, ["12", "35", "44"]), (2, ["66", "11", "24"]), (3, ["45", "16", "11"])], ids=str
)
def test_three_faults_at_once_are_named_by_their_labels(seed, cells):
    kinds = ("reversed", "missing", "shorted")
    keys = {f"twin.{kind}_diodes": [[int(port) for port in cell]] for kind, cell in zip(kinds, cells, strict=True)}
    assert found(keys, seed)[0] == {(f"D{cell}", kind) for kind, cell in zip(kinds, cells, strict=True)}


@pytest.mark.parametrize("faults", [{}, {"reversed": "25"}, {"missing": "36"}, {"shorted": "14"}], ids=str)
def test_it_judges_a_board_whose_copper_and_parts_are_not_the_designs(faults):
    """The traces are 3% longer electrically, and every diode and inductor is off in the same direction."""
    keys = {"twin.network": skrf.Network(f=[9e8], s=COPPER.at(9.27e8)[None], z0=50)}
    keys |= {"board.cjo_f": 2.55e-12, "board.rs_ohm": 1.1, "board.ls_h": 2.7e-9, "board.inductor_q": 45}
    keys |= {f"twin.{kind}_diodes": [[int(port) for port in cell]] for kind, cell in faults.items()}
    with open_bench(load_setup("desk-board", keys)) as bench:
        findings = bring_up(load_setup("desk-board"), bench).findings
    assert {own.kind: own.label for own in findings} == {kind: f"D{cell}" for kind, cell in faults.items()}


def test_an_open_bias_line_is_told_from_a_missing_diode():
    assert found({}, change=sending(lambda codes: codes * (np.arange(21) != 8)))[0] == {("D24", "unbiased")}


def test_crossed_bias_lines_are_named():
    assert found({"twin.swapped_cells": [[1, 3], [1, 4]]})[0] == {("D13", "miswired"), ("D14", "miswired")}


def test_a_bias_cable_that_is_off_is_one_fault_and_not_twenty_one():
    faults, result = found({}, change=sending(lambda codes: 0 * codes))
    assert (faults, len(result.unchecked)) == ({("bias", "silent")}, 21)


def test_an_unsoldered_connector_is_named_and_hides_its_own_cells_alone():
    s = COPPER.at(9e8)
    opened = s + np.outer(s[:, 2], s[2]) / (1 - s[2, 2])
    opened[2], opened[:, 2] = 0, 0
    opened[2, 2] = 1
    faults, result = found(
        {"twin.network": skrf.Network(f=[9e8], s=opened[None], z0=50), "twin.missing_diodes": [[1, 5]]}
    )
    assert faults == {("J3", "silent"), ("D15", "missing")}
    assert result.unchecked == ("D13", "D23", "D33", "D34", "D35", "D36")


def test_a_one_path_analyzer_will_do():
    assert found({"twin.reversed_diodes": [[2, 6]]}, change=make_one_path)[0] == {("D26", "reversed")}


def test_the_command_exits_with_1_and_says_what_to_do():
    fault = "--set=twin.reversed_diodes=[[2,4]]"
    printed = " ".join(milac("bring-up", "desk-board", fault, status=1).stdout.split())
    assert "D24 is reversed, since it conducts as bias line 9 rises. Turn it round." in printed
    result = milac_json("bring-up", "desk-board", fault, status=1)
    assert (result["passed"], result["findings"][0]["label"]) == (False, "D24")
    assert not list(Path().iterdir())


def test_the_board_is_left_safe_on_instruments():
    with virtual_lab("desk-board", "twin.shorted_diodes=[[5,6]]") as (lab, bench):
        assert [finding.label for finding in bring_up(lab.setup, bench).findings] == ["D56"]
        assert not bench.boards["main"].read_back().any()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"board.cell": "dtc"}, "bring-up checks varactors"),
        ({"board.layout": "mesh"}, "one diode on each bias line"),
        ({"training.scheme": "digital"}, "uses no board"),
    ],
)
def test_a_board_that_it_cannot_check_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        found(keys, name="desk")

"""A field solver's ports, in whatever order it listed them."""

from pathlib import Path

import numpy as np
import pytest

from milac_hw import InputError, load_setup, make_plan
from support import bare_network, gaussian, milac, milac_json, relative, write_network

PAIRS = [(i, k) for i in range(1, 7) for k in range(i, 7)]
CUSTOM = [(2, 6), (1, 3), (3, 3), (1, 4), (2, 5)]


def numbered(stem, count, first=1):
    return [stem.format(number) for number in range(first, first + count)]


SMA, CELLS, ENDS = numbered("sma{}", 6), numbered("cell{}", 21), numbered("In{}", 2) + numbered("Ant{}", 4)


def write_named(path, s, names, order):
    lines = [f"! Port[{number}] = {names[place]}\n" for number, place in enumerate(order, 1)]
    write_network(path, s[np.ix_(order, order)])
    Path(path).write_text("".join(lines) + Path(path).read_text())
    return path


def board_s(path, keys):
    model = make_plan(load_setup("desk", {"board.network": path} | keys)).models["main"]
    codes = np.random.default_rng(1).integers(4096, size=len(model.topology.pairs))
    return model.scattering(codes)


@pytest.mark.parametrize(
    ("names", "keys", "listed"),
    [
        (SMA + CELLS, {}, "by name"),
        (numbered("P{}", 27), {}, "by name"),
        (numbered("{}:1", 27), {}, "by name"),
        (numbered("J{}", 6) + numbered("D{}", 21), {}, "by name"),
        (numbered("feed{}", 2) + numbered("elem{}", 4) + numbered("D{}", 21), {}, "by name"),
        (ENDS + numbered("Port_Cell{}_T1", 21, first=0), {}, "shuffled"),
        (SMA + [f"c_{k}_{i}" for i, k in PAIRS], {}, "shuffled"),
        (SMA + [f"C{i}{k}" for i, k in PAIRS], {}, "shuffled"),
        (SMA + [f"shunt{i}" if i == k else f"link{i}-{k}" for i, k in PAIRS], {}, "shuffled"),
        (SMA + [f"cell{i}_{k}" for i, k in CUSTOM], {"board.topology": "custom", "board.cells": CUSTOM}, "by name"),
        (
            SMA + [cell + half for cell in CELLS[:5] for half in "ab"],
            {"board.topology": "numbered", "board.diodes": 2},
            "shuffled",
        ),
        (["left", "right", "north", "east", "south", "west", *numbered("pad{}", 21)], {}, "in order"),
    ],
)
def test_the_names_give_the_board_of_the_ordered_file(names, keys, listed):
    s, places = bare_network(1, ports := len(names)), np.arange(len(names))
    order = {"by name": np.argsort(names), "shuffled": np.random.default_rng(2).permutation(ports), "in order": places}
    named = write_named(f"named.s{ports}p", s, names, order[listed])
    assert relative(board_s(named, keys), board_s(write_network(f"plain.s{ports}p", s), keys)) < 1e-12


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (numbered("P{}", 27)[::-1], "either order may be meant"),
        (numbered("sma{}", 7) + CELLS[:20], "do not make 6 connectors and 21 cells"),
        (numbered("in{}", 4) + numbered("out{}", 2) + CELLS, "do not make 2 inputs and 4 outputs"),
        (SMA + [f"cell{i}_{k + 1}" for i, k in PAIRS], "other pairs of connectors"),
        (SMA + numbered("link{:02}", 15) + numbered("shunt{}", 6), "alphabetical order"),
    ],
)
def test_names_that_leave_the_order_open_are_refused(names, cause):
    path = write_named("bare.s27p", bare_network(1, 27), names, range(27))
    with pytest.raises(InputError, match=f"{cause}.*Name them in1 to in2, out1 to out4 and cell1 to cell21"):
        board_s(path, {})


def test_the_user_is_shown_which_port_went_where(caplog):
    path = write_named("bare.s27p", bare_network(1, 27), SMA + CELLS, [*range(6, 27), *range(6)])
    np.save("a.npy", gaussian(1, 4, 2))
    milac("init", "desk", f"--set=board.network={path}")
    for command in (["compile", "a.npy", "--setup=desk.toml"], ["inspect", "desk.toml"]):
        lines = [" ".join(line.split()) for line in milac(*command).stdout.splitlines()]
        assert {"Input 1 port 22, sma1", "Output 4 port 27, sma6", "Cell (2, 2) port 7, cell7"} <= set(lines)
    assert "in this order: sma1, sma2" in caplog.text
    ports = milac_json("inspect", "desk.toml")["network_ports"]["main"]
    assert ports[6] == {"port": 1, "name": "cell1", "role": "cell", "which": "(1, 1)"}
    write_network(path, bare_network(1, 27))
    assert "ports 7 to 27 of the file, in order" in milac("inspect", "desk.toml").stdout


def test_antennas_that_a_solver_sorted_by_name():
    s, names = 0.3 * bare_network(1, 16), numbered("Element{}", 16)
    path = write_named("array.s16p", s, names, np.argsort(names))
    assert relative(make_plan(load_setup("bench", {"system.antennas_file": path})).antennas, s) < 1e-12

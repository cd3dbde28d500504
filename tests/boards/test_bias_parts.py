"""Cells with their bias parts, and the twin's own copper and faulty diodes."""

from pathlib import Path

import numpy as np
import pytest

from milac_hw import InputError, compile_matrix, load_setup, make_plan, open_bench, write_setup
from milac_hw.boards._true_cells import reversed_diode
from milac_hw.records import open_run
from spice import simulated
from support import bare_network, gaussian, milac, needs_ngspice, ngspice_s, relative, write_network

PARTS = {"board.blocking_f": 10e-12, "board.bias_ohm": 5e3, "board.inductor_srf_hz": 3e9}


def law_of(keys):
    return make_plan(load_setup("desk", keys)).models["main"].law


def measured(setup, codes):
    with open_bench(setup) as bench:
        bench.boards["main"].store(0, codes)
        bench.boards["main"].select(0)
        return bench.analyzers["main"].measure(setup.system.frequency_hz).s[0]


def spice_admittance(diode, bias_v, lifetime_s=0):
    """Of a cell at 1 GHz, whose far end is grounded. `diode` gives the anode's and the cathode's node."""
    lines = ["cell", "V1 near 0 dc 0 ac 1", "Ls near a 0.7n", "Rs a b 0.8", f"D1 {diode} smv", "Cp a k 0.29p"]
    lines += ["Cb k 0 10p", "Lchoke k r 1", "Rb r bias 5k", f"V2 bias 0 {bias_v}"]
    lines.append(f".model smv d(cjo=2.37p vj=0.77 m=0.5 tt={lifetime_s})")
    return -complex(*simulated(lines, "ac lin 1 1g 1g", ["i(V1)"])[1:, 0])


@needs_ngspice
@pytest.mark.parametrize("bias_v", [0, 2, 10])
def test_a_cell_with_its_bias_parts_is_that_of_a_biased_spice_diode(bias_v):
    omega = 2e9 * np.pi
    coil = 1 / (omega * 13.3e-9 * (1j + 1 / 60)) + 1j * omega / ((6e9 * np.pi) ** 2 * 13.3e-9)
    own = law_of(PARTS).admittance(np.array(409.5 * bias_v), 1e9)
    assert own == pytest.approx(spice_admittance("b k", bias_v) + coil + 1 / 5e3, rel=1e-4)


@needs_ngspice
@pytest.mark.parametrize(("bias_v", "lifetime_s"), [(0, 0), (0.6, 0), (10, 0), (3, 1e-9), (10, 1e-7)])
def test_a_reversed_diode_conducts_as_in_spice(bias_v, lifetime_s):
    own = reversed_diode(law_of(PARTS), np.array(409.5 * bias_v), lifetime_s, 1e9).admittance(1e9)
    assert own == pytest.approx(spice_admittance("k b", bias_v, lifetime_s), rel=2e-3)


@needs_ngspice
def test_the_netlist_has_the_bias_parts():
    compiled = compile_matrix(gaussian(1, 4, 2), load_setup("desk", PARTS))
    assert relative(ngspice_s(compiled.save("out")[2].read_text(), 6, 1e9), compiled.scattering) < 1e-9
    assert relative(measured(load_setup("desk"), compiled.synthesis.configuration), compiled.scattering) > 0.1


def test_the_blocking_capacitor_straightens_the_charge_as_a_numerical_series_does():
    bias_v, swing = 2.0, np.linspace(-0.2, 0.2, 41)
    charge = (
        -2 * 2.37e-12 * 0.77 * (np.sqrt(1 + bias_v / 0.77) - np.sqrt(1 + (bias_v + swing) / 0.77)) + 0.29e-12 * swing
    )
    series = np.polynomial.polynomial.polyfit(swing + charge / 10e-12, charge, 7)
    assert np.divide(law_of(PARTS).curvature(np.array(409.5 * bias_v)), series[2:4]) == pytest.approx(1, rel=1e-4)


def test_a_table_of_capacitance_gets_the_same_parts():
    volts = np.linspace(0, 10, 201)
    rows = [f"{v},{2.37 / np.sqrt(1 + v / 0.77)},0.8,0.7" for v in volts]
    Path("c.csv").write_text("\n".join(["bias (V),capacitance (pF),resistance,inductance (nH)", *rows]))
    table, codes = law_of(PARTS | {"board.cell": "table", "board.table": "c.csv"}), 409.5 * volts[::20]
    assert relative(table.admittance(codes, 1e9), law_of(PARTS | {"board.cp_f": 0}).admittance(codes, 1e9)) < 1e-9


def test_only_the_twin_is_told_its_network():
    path, codes = write_network("bare.s27p", bare_network(1, 27)), np.arange(21) * 190
    hidden, told, plain = (load_setup("desk", keys) for keys in ({"twin.network": path}, {"board.network": path}, {}))
    assert relative(measured(hidden, codes), measured(told, codes)) < 1e-12
    drawn = make_plan(hidden).models["main"].scattering(codes)
    assert relative(drawn, measured(plain, codes)) < 1e-12
    assert relative(drawn, measured(hidden, codes)) > 0.5


def test_a_setup_and_a_run_name_the_shipped_copper_by_no_path():
    write_setup(load_setup("desk-board"), "own.toml")
    milac(
        "run", "own.toml", "--set=system.backend=twin", "--set=training.statistics=known", "--blocks=1", "--out=r.milac"
    )
    with open_run("r.milac") as run:
        assert run.setup.twin.network == "builtin:desk-board.s27p"


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("desk", {"twin.network": "builtin:../_disk.py"}, "it has builtin:desk-board.s27p"),
        (
            "desk-board",
            {"system.antennas": 5, "board.network": ""},
            "has 27 ports, but the board needs 35.*\n.*twin.network",
        ),
        ("desk-board", {"twin.etching_error": 0.01}, "holds the copper as it is"),
        ("desk-board", {"board.inductor_srf_hz": 8e8}, "above the carrier"),
        ("desk", {"twin.reversed_diodes": 1}, "needs board.bias_ohm"),
        ("desk", {"twin.missing_diodes": 1, "board.cell": "dtc"}, "faulty diodes need"),
    ],
)
def test_keys_that_cannot_go_together_are_refused(name, keys, cause):
    with pytest.raises(InputError, match=cause), open_bench(load_setup(name, keys)):
        pass

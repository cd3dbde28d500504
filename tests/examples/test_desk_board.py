"""The desk board's KiCad file, read back and run in ngspice."""

import csv
import re
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import skrf

from milac_hw import load_setup, open_bench
from milac_hw.files import read_touchstone
from milac_hw.firmware import write_firmware
from spice import simulated
from support import ROOT, needs_ngspice, relative, smv1405_ohm

FOLDER, SETUP = ROOT / "examples/desk-board", load_setup("desk-board")
CELL = {
    f"board.{key}": getattr(SETUP.board, key)
    for key in ("inductor_h", "inductor_q", "inductor_srf_hz", "blocking_f", "bias_ohm", "ls_h")
}
DIODE = ".model smv d(cjo=2.37p vj=0.77 m=0.5 rs=0.8 bv=30)"


class Part(NamedTuple):
    value: str
    nets: dict[int, str]


def read_parts():
    parts = {}
    for text in (FOLDER / "kicad/desk.kicad_pcb").read_text().split("\n  (footprint ")[1:]:
        reference, value = (re.search(rf'\(fp_text {kind} "(.*?)"', text)[1] for kind in ("reference", "value"))
        pads = re.findall(r'\(pad "(\d+)".*\s+\(net \d+ "(\w+)"', text)
        parts[reference] = Part(value, {int(number): "0" if net == "GND" else net for number, net in pads})
    return parts


PARTS = read_parts()
DIODES = [name for name in PARTS if name[0] == "D"]
CONNECTORS = [PARTS[f"J{port}"].nets[1] for port in range(1, 7)]


def simulate(parts, sources, analysis, probes):
    """`sources` drive the header's pins, from 1. Pad 1 of a diode is its cathode, and an inductor has 0.2 Ω."""
    lines = ["desk board", DIODE, *(f"Rload{net} {net} 0 50" for net in CONNECTORS)]
    lines += [f"V{pin} {parts['J7'].nets[pin]} 0 {source}" for pin, source in enumerate(sources, 1)]
    for name, (value, nets) in parts.items():
        if name[0] == "D":
            lines += [f"{name} {nets[2]} {nets[1]} smv", f"Cp{name} {nets[2]} {nets[1]} 0.29p"]
        elif name[0] == "L":
            lines += [f"{name} {nets[1]} n{name} {value}", f"Rs{name} n{name} {nets[2]} 0.2"]
        elif name[0] in "RC":
            lines.append(f"{name} {nets[1]} {nets[2]} {value}")
    return simulated(lines, analysis, probes)


def reverse_biases(parts, names):
    return ["v({},{})".format(*map(parts[name].nets.get, (1, 2))).replace(",0)", ")") for name in names]


@pytest.fixture
def diodes_in_wiring_order():
    write_firmware(SETUP, "pico")
    rows = csv.DictReader(Path("pico/wiring.csv").read_text().splitlines())
    return ["D" + "".join(re.findall(r"\d", row["to"])) for row in rows if row["meaning"] == "bias"]


def bias_errors(parts, names):
    """How far each diode is from the bias of its own pin, and each connector from 0 V."""
    volts = np.random.default_rng(1).permutation(np.linspace(1, 10, 21))
    found = simulate(parts, volts, "op", [*reverse_biases(parts, names), *(f"v({net})" for net in CONNECTORS)])[1:, 0]
    return np.abs(found - np.r_[volts, np.zeros(6)])


@needs_ngspice
def test_every_diode_gets_its_own_reverse_bias_and_no_connector_gets_any(diodes_in_wiring_order):
    assert sorted(diodes_in_wiring_order) == sorted(DIODES)
    assert bias_errors(PARTS, diodes_in_wiring_order).max() < 1e-5
    assert {PARTS["J7"].nets[pin] for pin in range(22, 27)} == {"0"}


@needs_ngspice
def test_that_check_sees_a_reversed_diode_and_a_bridged_capacitor(diodes_in_wiring_order):
    turned = PARTS | {"D24": Part("", {1: PARTS["D24"].nets[2], 2: PARTS["D24"].nets[1]})}
    assert bias_errors(turned, diodes_in_wiring_order).max() > 1
    bridged = PARTS | {"Rbridge": Part("0.01", PARTS["C24"].nets)}
    assert bias_errors(bridged, diodes_in_wiring_order).max() > 1


def test_a_diodes_label_names_the_two_ports_that_its_cell_joins():
    for name in DIODES:
        first, second = (CONNECTORS[int(port) - 1] for port in name[1:])
        ends = {first, "0" if first == second else second}
        (cathode, anode), capacitor = map(PARTS[name].nets.get, (1, 2)), set(PARTS[f"C{name[1:]}"].nets.values())
        assert set(PARTS[f"L{name[1:]}"].nets.values()) == {anode, *capacitor - {cathode}} == ends


@needs_ngspice
@pytest.mark.parametrize("step", ["0 1n 10", "10 1n 0"])
def test_the_cells_settle_to_half_a_code_in_the_time_that_they_are_given(step):
    analysis = f"tran 0.1u {SETUP.board.settling_s}"
    volts = simulate(PARTS, [f"pwl(0 {step})"] * 21, analysis, reverse_biases(PARTS, DIODES))[1:]
    assert np.abs(volts[:, -1] - float(step.split()[-1])).max() < 10 / 4095 / 2 < np.abs(np.ptp(volts, axis=1)).min()


@needs_ngspice
def test_the_filters_keep_a_dacs_noise_far_below_one_code():
    """For 1 µV/√Hz, which is about ten times what a precision DAC has."""
    frequency_hz, gain = simulate(
        PARTS, ["0 ac 1"] * 21, "ac dec 20 1 1g", [f"mag({reverse_biases(PARTS, ['D24'])[0]})"]
    )
    bandwidth_hz = np.sum(np.diff(frequency_hz) * (gain[1:] ** 2 + gain[:-1] ** 2) / 2)
    assert 1e4 < bandwidth_hz < 7e4
    assert 1e-6 * np.sqrt(bandwidth_hz) < 10 / 4095 / 8


def test_the_built_in_setup_has_the_boards_parts():
    values = {name: {part.value for own, part in PARTS.items() if re.fullmatch(rf"{name}\d\d", own)} for name in "LCR"}
    board = SETUP.board
    assert values == {
        "L": {f"{board.inductor_h * 1e9:g}nH"},
        "C": {f"{board.blocking_f * 1e12:g}pF"},
        "R": {f"{board.bias_ohm / 1e3:g}k"},
    }


def test_the_order_files_hold_every_part_and_layer():
    def rows(name):
        return list(csv.DictReader((FOLDER / name).read_text().splitlines()))

    listed = {name: row for row in rows("parts.csv") for name in row["Designator"].split(",")}
    assert {name: row["Comment"] for name, row in listed.items()} == {
        name: part.value for name, part in PARTS.items() if part.nets
    }
    assert all(row["Part number"] for row in listed.values())
    assert {row["Designator"] for row in rows("placement.csv")} == {name for name in listed if name[0] != "J"}
    with zipfile.ZipFile(FOLDER / "gerbers.zip") as archive:
        assert {Path(name).suffix for name in archive.namelist()} >= {".gtl", ".g2", ".g3", ".gbl", ".gm1", ".drl"}


def test_the_twin_is_the_solved_copper_with_the_boards_parts():
    """The copper's own file is closed by scikit-rf, with each part written out here."""
    omega, codes = 2 * np.pi * 9e8, np.random.default_rng(2).integers(4096, size=21)

    def coil(value, q, resonance_hz):
        henry = float(value.removesuffix("nH")) * 1e-9
        return 1 / (omega * henry * (1j + 1 / q)) + 1j * omega / ((2 * np.pi * resonance_hz) ** 2 * henry)

    diodes = 1 / (smv1405_ohm(codes / 409.5, 9e8, SETUP.board.ls_h) + 1 / (1j * omega * 100e-12))
    cells = diodes + 1 / 33e3 + coil(PARTS["L24"].value, SETUP.board.inductor_q, SETUP.board.inductor_srf_hz)
    board = skrf.Network(FOLDER / "copper.s33p")["900MHz"]
    for y in 50 * np.r_[cells, [coil(PARTS[f"L{port}"].value, 60, 8e9) for port in range(1, 7)]]:
        board = skrf.network.connect(board, 6, skrf.Network(frequency=board.frequency, s=[[[(1 - y) / (1 + y)]]]), 0)
    with open_bench(
        load_setup("desk", {"system.frequency_hz": 9e8, "twin.network": SETUP.twin.network} | CELL)
    ) as bench:
        bench.boards["main"].store(0, codes)
        bench.boards["main"].select(0)
        assert relative(bench.analyzers["main"].measure(9e8).s[0], board.s[0]) < 1e-3


def test_the_shipped_copper_is_passive_at_every_frequency():
    assert np.linalg.norm(read_touchstone(SETUP.twin.network).s, 2, axis=(1, 2)).max() < 1.005

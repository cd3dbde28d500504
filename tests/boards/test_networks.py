"""Boards that have a size, against scikit-rf and ngspice."""

import csv
from pathlib import Path

import numpy as np
import pytest
import skrf
from skrf.io.touchstone import Touchstone as TheirTouchstone
from skrf.media import MLine

from milac_hw import InputError, compile_matrix, load_setup, make_plan, open_bench
from milac_hw.circuits._copper import Substrate
from milac_hw.files._netlist import subcircuit
from spice import transient_outputs, with_real_diodes
from support import (
    bare_network,
    gaussian,
    milac,
    milac_json,
    needs_ngspice,
    ngspice_s,
    orthonormal,
    relative,
    run_blocks,
    smv1405_ohm,
    write_network,
)


def smv1405(bias_v, frequency_hz=1e9):
    omega = 2 * np.pi * frequency_hz
    diode = smv1405_ohm(bias_v, frequency_hz)
    return 1 / diode + 1 / (13.3e-9 * (1j * omega + 2e9 * np.pi / 60))


@pytest.mark.parametrize(
    ("keys", "diodes"),
    [
        ([], [1] * 21),
        (["board.diodes=2", "board.topology=stem"], [2] * 18),
        (["board.diodes=[1,3,2,1,1]", "board.topology=numbered"], [1, 3, 2, 1, 1]),
        (["board.topology=numbered"], [1] * 9),
    ],
)
@pytest.mark.exact
def test_a_field_solvers_file_gives_the_boards_s(keys, diodes):
    bare = bare_network(1, ports := 6 + sum(diodes))
    np.save("a.npy", gaussian(1, 4, 2))
    keys = [*keys, f"board.network={write_network(f'bare.s{ports}p', bare)}"]
    result = milac_json("compile", "a.npy", "--setup=desk", "--out=out", *(f"--set={key}" for key in keys))
    biases = [float(row["bias_v"]) for row in csv.DictReader(Path("out/cells.csv").read_text().splitlines())]
    board = skrf.Network(f=[1e9], s=bare[None], z0=50)
    for y in 50 * smv1405(np.repeat(biases, diodes)):
        board = skrf.network.connect(board, 6, skrf.Network(f=[1e9], s=[[[(1 - y) / (1 + y)]]], z0=50), 0)
    assert relative(TheirTouchstone("out/network.s6p").s[0], board.s[0]) < 1e-12
    assert result["bandwidth_hz"] is None


@pytest.mark.parametrize(
    ("s", "frequency_hz", "keys", "cause"),
    [
        (bare_network(1, 26), 1e9, [], "has 26 ports, but the board needs 27: 6 connectors and then 21 cells"),
        (1.2 * bare_network(1, 27), 1e9, [], "1.41 dB of gain"),
        (0.9 * orthonormal(1, 27, 27), 1e9, [], "not reciprocal"),
        (bare_network(1, 27), 2e9, [], r"leaves out 1e\+09 Hz"),
        (bare_network(1, 27), 1e9, ["board.diodes=[2,2]"], "2 numbers, but the board has 21 bias lines"),
        (bare_network(1, 27), 1e9, ["precoding.architecture=cascade"], "give board.stage_a_network"),
        (bare_network(1, 27), 1e9, ["board.cell=ideal"], "needs cells with codes"),
    ],
)
def test_a_wrong_file_is_refused_with_its_cause(s, frequency_hz, keys, cause):
    path = write_network(f"bare.s{len(s)}p", s, [frequency_hz])
    with pytest.raises(InputError, match=cause):
        make_plan(load_setup("desk", [f"board.network={path}", *keys]))


@pytest.mark.parametrize(("ohm", "permittivity"), [(50, 3.55), (80, 4.4), (30, 2.2)])
def test_microstrip_agrees_with_scikit_rf(ohm, permittivity):
    from scipy.optimize import brentq

    def line(width_m):
        frequency = skrf.Frequency.from_f([9e8], unit="Hz")
        return MLine(frequency, w=width_m, h=0.5e-3, t=1e-5, ep_r=permittivity, tand=0.01, rough=0)

    reference = line(brentq(lambda width_m: line(width_m).z0[0].real - ohm, 1e-5, 0.01))
    delay, _, dielectric = Substrate(permittivity, 0.01, 0.5e-3).microstrip(ohm, 9e8)
    assert 2 * np.pi * 9e8 * delay == pytest.approx(reference.gamma[0].imag, rel=0.02)
    assert dielectric == pytest.approx(reference.alpha_dielectric[0], rel=0.05)


@needs_ngspice
@pytest.mark.parametrize("layout", ["crossbar", "mesh"])
def test_ngspice_agrees_with_the_drawing_and_with_the_twins_copper(layout):
    keys = {"board.layout": layout, "board.pitch_m": 0.012}
    compiled = compile_matrix(gaussian(1, 4, 2), load_setup("desk", keys))
    codes = compiled.synthesis.configuration
    assert relative(ngspice_s(compiled.save("out")[2].read_text(), 6, 1e9), compiled.scattering) < 1e-9
    with open_bench(load_setup("desk", keys | {"twin.etching_error": 0.05, "twin.trace_coupling": 0.05})) as bench:
        bench.boards["main"].store(0, codes)
        bench.boards["main"].select(0)
        s, made = bench.analyzers["main"].measure(1e9).s[0], bench.boards["main"].truth._model
    assert relative(ngspice_s(subcircuit(made.topology, 1e9, made.elements(codes)), 6, 1e9), s) < 1e-9
    assert relative(s, compiled.scattering) > 0.01


def test_a_connector_reflects_what_it_is_told_to_and_loses_nothing():
    keys = {"board.cell": "lossless", "twin.connector_return_loss_db": 20}
    with open_bench(load_setup("desk", keys)) as bench:
        s = bench.analyzers["main"].measure(1e9).s[0]
    assert relative(s @ s.conj().T, np.eye(6)) < 1e-12
    assert 0.02 < np.abs(np.angle(s.diagonal())).max() <= 2 * np.arcsin(0.1) + 1e-9


@needs_ngspice
@pytest.mark.parametrize("name", ["desk", "desk-pcb"])
def test_the_linear_drive_is_that_of_a_transient_with_real_diodes(name):
    setup = load_setup(name)
    compiled = compile_matrix(orthonormal(2, 4, 2), setup)
    netlist = with_real_diodes(compiled.save("out")[2].read_text(), compiled.bias_v)
    # Four relative phases average any third-order product of two symbols exactly.
    symbols = compiled.digital @ np.array([np.ones(4), 1j ** np.arange(4)])
    volts = symbols * np.sqrt(100 * 10 ** (compiled.linear_drive_dbm / 10 - 3) / 2)
    # One drive at a time, since ngspice is much slower on many copies of the lines.
    drives = np.hstack([volts, volts / 20]).T
    waves = np.hstack([transient_outputs(netlist, 6, setup.system.frequency_hz, own[:, None]) for own in drives])
    assert relative(20 * waves[:, 4:], compiled.scattering[2:, :2] @ volts) < 0.02
    # Distortion over signal grows 2 dB for each dB of drive.
    assert 20 * np.log10(relative(waves[:, :4], 20 * waves[:, 4:])) == pytest.approx(-30, abs=2)


@pytest.mark.parametrize("keys", [[], ["board.layout=crossbar"]])
def test_the_bandwidth_is_what_an_analyzer_shows(keys):
    compiled = compile_matrix(target := orthonormal(1, 4, 2), setup := load_setup("desk", keys))
    with open_bench(setup) as bench:
        bench.boards["main"].store(0, compiled.synthesis.configuration)
        bench.boards["main"].select(0)
        network = bench.analyzers["main"].measure(0.9e9, 1.1e9, 201)
    errors = [relative(s @ np.linalg.pinv(s) @ target, target) for s in network.s[:, 2:, :2]]
    assert compiled.bandwidth_hz == pytest.approx(1e6 * np.count_nonzero(np.array(errors) < 0.1), abs=2.5e6)


def test_a_hard_drive_draws_advice_and_an_unknown_one_is_called_so():
    np.save("a.npy", gaussian(1, 4, 2))
    for command in (["run", "--blocks=2"], ["compile", "a.npy", "--setup"]):
        assert "lower system.transmit_dbm" in milac(*command, "desk").stdout
        assert "lower system.transmit_dbm" not in milac(*command, "desk-pcb").stdout
        assert "unknown for this kind of cell" in milac(*command, "desk", "--set=board.cell=dtc").stdout
    single, cascade = (run_blocks("desk", 3, precoding__architecture=a)[0].summary() for a in ("single", "cascade"))
    assert -12 < cascade["linear_drive_dbm"] < single["linear_drive_dbm"] + 3 < 8

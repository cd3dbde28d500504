"""The switched crossbar: its circuit, its small model, its calibration and its lead."""

import ast
from pathlib import Path

import numpy as np
import pytest

from milac_hw import BaseStation, Design, InputError, compile_matrix, load_setup, make_plan, open_bench, run_setup
from milac_hw.boards import Butler, FrontEnd, SwitchedCrossbar
from milac_hw.calibration import calibrate, check_drift, fit_plan, write_plan
from milac_hw.conformance import conform
from milac_hw.radio import OneRing
from milac_hw.records import open_run, write_report
from milac_hw.simulator import Twin
from milac_hw.studies import compare
from support import ROOT, band, gaussian, milac, needs_ngspice, ngspice_s, relative, virtual_lab

SMALL = load_setup("switched-16", {"system.antennas": 8, "system.users": 2})
BUTLER = {"board.cell": "butler", "precoding.tune_for": "rate", "twin.cell_spread": 0}
ERRORS = {"twin.line_phase_deg": 360, "twin.line_loss_db": 0.3, "twin.etching_error": 0.02}
ERRORS |= {"twin.connector_return_loss_db": 25, "twin.analyzer_noise_db": -60}


def rates(setup, keys, blocks):
    return np.array([own.effective_sum_rate for own in run_setup(load_setup(setup, keys), blocks=blocks).blocks])


def test_its_circuit_is_drawn_with_public_names_alone():
    tree = ast.parse((ROOT / "milac_hw/boards/_switched_circuit.py").read_text("utf-8"))
    used = [own for own in ast.walk(tree) if isinstance(own, ast.Attribute) and ast.unparse(own.value) != "self"]
    assert {"switch", "line", "inductor"} <= {own.attr for own in used}
    assert not [own.attr for own in used if own.attr.startswith("_")]


@needs_ngspice
def test_ngspice_confirms_what_compile_writes():
    compiled = compile_matrix(gaussian(2, 8, 2), SMALL)
    table, _, netlist, _ = compiled.save("out")
    s = ngspice_s(netlist.read_text(), 10, 9e8)
    assert relative(s, compiled.scattering) < 1e-7
    assert relative(s[2:, :2] / 2 @ compiled.digital / compiled.gain, gaussian(2, 8, 2)) ** 2 == pytest.approx(
        10 ** (compiled.error_db / 10), rel=1e-4
    )
    assert compiled.error_db < -5
    assert table.read_text().splitlines()[4].startswith("4,1,2,0.5,")


@pytest.mark.parametrize(("inputs", "outputs", "switches"), [(4, 16, None), (3, 21, 1), (2, 70, None)])
def test_the_small_model_predicts_the_circuit_for_the_settings_that_it_chooses(inputs, outputs, switches):
    board = SwitchedCrossbar(inputs, outputs, switches=switches, frequency_hz=9e8)
    target = np.linalg.qr(gaussian(1, outputs, inputs))[0]
    codes = compile_matrix(target, board).synthesis.configuration
    s = board.scattering(codes)
    assert relative(board.model.scattering(codes)[inputs:, :inputs], s[inputs:, :inputs]) < 0.15
    assert np.linalg.norm(s, 2) < 1
    assert np.linalg.norm(target.conj().T @ s[inputs:, :inputs]) ** 2 / inputs > 0.3


@pytest.mark.parametrize("keys", [{}, {"system.antennas": 96, "system.users": 6}, BUTLER | {"system.antennas": 96}])
def test_the_quick_path_predicts_what_the_boards_model_gives(keys):
    with open_bench(setup := load_setup("switched-16", keys)) as bench:
        station = BaseStation(setup, bench, forecasts=False)
        station.train()
    estimate, plan = station.estimate(), station.plan
    precoding, chains = station.precoder.design(estimate), plan.chains
    transfer = plan.models["main"].scattering(precoding.configuration)[chains:, :chains]
    effective = transfer.T @ plan.subspace.expand(estimate * plan.user_weights)
    assert relative(precoding.foreseen.effective, effective) < (1e-6 if not keys or "board.cell" in keys else 0.05)
    assert relative(precoding.foreseen.gram, transfer.conj().T @ transfer) < 0.05
    assert np.linalg.norm(precoding.drive) ** 2 == pytest.approx(1)


def test_it_beats_the_butler_matrix_with_a_third_of_digitals_operations():
    lead = rates("switched-16", {}, 150) - rates("switched-16", BUTLER, 150)
    assert lead.mean() - 3 * lead.std() / 150**0.5 > 0.3
    result = run_setup(load_setup("switched-16"), blocks=2)
    assert result.operations["total"] < 0.3 * result.operations["digital_total"]
    assert result.linear_drive_dbm > 45


def test_the_extra_frame_takes_out_the_models_error():
    keys = {"training.snr_db": 30, "system.transmit_dbm": 50}
    assert (
        rates("switched-16", keys, 20).mean()
        > 1.15 * rates("switched-16", keys | {"precoding.renew_digital": False}, 20).mean()
    )


@pytest.mark.parametrize(
    ("keys", "share"),
    [
        ({"precoding.power": "radiated"}, 0.75),
        ({"system.chains": 3}, 0.65),
        ({"system.users": 4, "system.chains": 2, "uplink.share": 0.3}, 0.35),
        ({"training.statistics": "learned", "precoding.method": "wmmse"}, 0.6),
        ({"channel.speed_m_per_s": 3, "precoding.hold_blocks": 2}, 0.55),
        ({"precoding.method": lambda channel, *_: np.linalg.pinv(channel.T)}, 0.6),
        (band(8, 1e7) | {"system.coherence_symbols": 20_000}, 0.55),
    ],
)
def test_it_works_with_the_other_features(keys, share):
    assert rates(SMALL, keys, 12).mean() > share * rates(SMALL, keys | {"training.scheme": "digital"}, 12).mean()


def test_it_stands_before_a_butler_matrix():
    channel = OneRing(antennas=16, users=2, spacing=0.5, path_gain_db=-95)
    design = Design(FrontEnd([SwitchedCrossbar(2, 8), Butler(8, 16)]), channel.statistics, pilot_snr_db=20)
    own, digital = (
        BaseStation(one, Twin(one, channel)).run(6).sum_rate for one in (design, design.replace(front_end=None))
    )
    assert own > 0.6 * digital


@pytest.mark.parametrize(
    ("seed", "stuck"), [(1, []), (2, []), (3, [(7, 7)]), (4, [(40, 40)]), (5, [(2, 2), (127, 127)])]
)
def test_calibration_names_stuck_switches_and_restores_the_rate(seed, stuck):
    setup = load_setup("switched-16", ERRORS | {"twin.stuck_cells": stuck or 0, "twin.chain_phase_deg": 180})
    with open_bench(setup, seed) as bench:
        board = (calibration := calibrate(setup, bench)).boards["main"]
        assert not check_drift(setup, bench, calibration, chains=False).drifted
    assert (board.states, [fault.cells[0] for fault in board.faults]) == (24, stuck)
    found = run_setup(load_setup(setup, {"board.calibration": calibration}), blocks=30, seed=seed)
    assert found.sum_rate > 0.88 * run_setup(load_setup("switched-16"), blocks=30, seed=seed).sum_rate


@pytest.mark.usefixtures("blank_figures")
def test_on_the_virtual_lab_it_calibrates_across_a_band_runs_and_conforms():
    setup = load_setup(SMALL, ERRORS | band(8, 1e7) | {"system.coherence_symbols": 20_000})
    with virtual_lab(setup) as (lab, bench):
        calibrate(lab.setup, bench).save("b.cal")
        calibrated = load_setup(lab.setup, {"board.calibration": "b.cal"})
        found = BaseStation(calibrated, bench).run(3, out="r.milac")
        assert {own.outcome for own in conform(calibrated, bench, examples=2, only=["B5", "B7", "B12", "S6"])} == {
            "passed"
        }
    assert (
        found.sum_rate
        > 0.85 * run_setup(load_setup(SMALL, band(8, 1e7) | {"system.coherence_symbols": 20_000}), blocks=3).sum_rate
    )
    with open_run("r.milac") as run:
        assert run.networks()["main"].s.shape[1:] == (10, 10)
        write_report(run, "r.html")
    with pytest.raises(InputError, match="crossbar with other parts"):
        make_plan(load_setup(setup, {"board.calibration": "b.cal", "board.inductor_q": 30}))


def test_it_is_calibrated_offline():
    write_plan(setup := load_setup(SMALL, ERRORS | {"board.serial": "x"}), "plan")
    with open_bench(setup) as bench:
        for path in Path("plan").glob("main-*.csv"):
            bench.boards["main"].store(0, np.loadtxt(path, int, delimiter=",", skiprows=1)[:, 2])
            bench.boards["main"].select(0)
            bench.analyzers["main"].measure(9e8).write_touchstone(str(path.with_suffix(".s10p")))
    assert fit_plan(setup, "plan").boards["main"].accuracy_db > 14


def test_it_conforms_on_the_twin_and_is_compared():
    assert (
        "0 failed"
        in milac("conform", "switched-16", "--examples=2", "--set=system.antennas=8", "--set=system.users=2").stdout
    )
    rows = compare(SMALL, designs=["own", "butler", "one-pass", "search"], blocks=3, drops=1, workers=1).rows
    assert [row["design"] for row in rows[::2]] == ["own", "Butler matrix", "one MiLAC, switched"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("firmware switched-16 --out=f", "not switched cells"),
        ("run switched-16 --set=system.antennas=6", "two antennas for each of its 4 inputs"),
        ("run switched-16 --set=board.layout=crossbar", "has its own circuit"),
        ("run switched-16 --set=board.options={on_ohms=2}", "no argument on_ohms"),
        ("run switched-16 --set=precoding.tuning=direct", "this board is of another kind"),
    ],
)
def test_what_it_cannot_do_is_refused(command, message):
    assert message in milac(*command.split(), status=2).stderr

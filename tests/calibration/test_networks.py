"""Calibrating boards that have a size."""

import json
from pathlib import Path

import numpy as np
import pytest

from milac_hw import CheckError, compile_matrix, load_setup, open_bench
from milac_hw.calibration import Fault, calibrate, check_drift, fit_plan, load_calibration, trim, write_plan
from milac_hw.conformance import conform
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from spice import etched_board
from support import (
    calibrated,
    gaussian,
    measured,
    milac,
    milac_json,
    needs_ngspice,
    ngspice_s,
    orthonormal,
    relative,
    run_blocks,
    true_accuracy_db,
    virtual_lab,
    write_network,
)

BLIND = ("board.layout=point", "twin.layout=crossbar")
FAULTS = ("twin.stuck_cells=[[1,3]]", "twin.dead_cells=[[2,6]]", "twin.swapped_cells=[[1,4],[3,5]]")


def pcb(*keys):
    return load_setup("desk-pcb", keys)


def measure_plan(setup, files):
    states = [np.loadtxt(path, delimiter=",", skiprows=1)[:, 2].astype(int) for path in files]
    for number, (path, s) in enumerate(zip(files, measured(setup, 1, states), strict=True)):
        write_network(Path(path).with_suffix(".s6p"), s + 3e-4 * gaussian([len(files), number], 6, 6), [9e8])


@pytest.mark.parametrize(
    ("keys", "states"),
    [((), 61), (BLIND, 100), ((*BLIND, "board.pitch_m=0.013"), 100), (("board.model=network",), 61)],
    ids=str,
)
def test_a_crossbar_is_predicted_with_a_layout_and_without(keys, states):
    board = (calibration := calibrated(pcb(*keys))).boards["main"]
    assert (board.states, board.faults) == (states, ())
    assert board.accuracy_db >= 55
    assert true_accuracy_db(calibration, pcb(*keys)) >= 53


@pytest.mark.parametrize(
    "keys", [("board.bits=3",), ("board.cell=dtc", "twin.dac_gain_error=0", "twin.dac_offset_error=0")]
)
def test_coarse_codes(keys):
    assert true_accuracy_db(calibrated(pcb(*BLIND, *keys), chains=False), pcb(*BLIND, *keys)) >= 53


def test_a_mesh_with_two_diodes_a_line_needs_no_layout():
    truth = pcb("board.layout=mesh")
    labels = [[1, 3], [1, 4], [1, 5], [1, 6], [2, 3], [2, 4], [2, 5], [2, 6]]
    keys = {"board.topology": "custom", "board.cells": labels, "board.diodes": 2, "board.model": "network"}
    drawn = load_setup(pcb(*BLIND), keys | {"board.serial": "m"})
    measure_plan(truth, write_plan(drawn, "plan", states=100))
    assert true_accuracy_db(fit_plan(drawn, "plan"), truth) >= 53
    assert true_accuracy_db(calibrated(truth), truth) >= 53


@needs_ngspice
def test_offline_from_ngspice_the_plan_is_extended_once():
    def measure():
        for path in sorted(set(Path("plan").glob("*.csv")) - done):
            s = ngspice_s(etched_board(1, 6, path, 120), 6, 9e8) + 10**-3.5 * gaussian(len(done), 6, 6)
            write_network(path.with_suffix(".s6p"), s, [9e8])
            done.add(path)

    command, done = ("calibrate", "desk", "--set=system.frequency_hz=9e8", "--set=board.serial=a"), set()
    milac(*command, "--plan=plan")
    measure()
    first = Path("plan/main-07.csv").read_text()
    for _ in range(2):
        refusal = milac(*command, "--from=plan", "--out=board.cal", status=1).stderr
        assert "electrically large" in refusal
        assert "main-25.csv to main-100.csv" in refusal
    measure()
    result = milac_json(*command, "--from=plan", "--out=board.cal")
    assert (result["states"], result["boards"]["main"]["model"]) == (100, "network")
    assert result["accuracy_db"] >= 55
    assert Path("plan/main-07.csv").read_text() == first


def test_the_accuracy_asked_for_only_accepts_or_refuses():
    for name in ("desk-pcb", "desk"):
        low, usual = (calibrated(load_setup(name, {"board.model_accuracy_db": db}), chains=False) for db in (0, 35))
        assert low.boards["main"].accuracy_db == usual.boards["main"].accuracy_db > 55
    with pytest.raises(CheckError, match=r"has an accuracy of 5\d"):
        calibrated(pcb("board.model_accuracy_db=80"))
    with pytest.raises(CheckError, match="electrically large"):
        calibrated(pcb("board.model=lumped"))


def test_offline_a_fair_lumped_fit_is_kept_and_its_plan_extended(caplog):
    setup = load_setup("desk", ["system.frequency_hz=9e8", "board.serial=a", "twin.connector_return_loss_db=38"])
    measure_plan(setup, write_plan(setup, "plan"))
    assert 35 < fit_plan(setup, "plan").boards["main"].accuracy_db < 50
    assert "main-25.csv" in caplog.text
    assert len(json.loads(Path("plan/plan.json").read_text())["boards"]["main"]["states"]) == 100


def test_moved_cables_resume_in_the_second_round_and_no_sweep_is_taken_twice():
    sweeps, stops = [], [100]

    def move_cables(instruction):
        switch.connect([int(part.split()[0].strip(".,")) - 1 for part in instruction.split("to port ")[1:]])

    def progress(done, _total):
        if done in stops:
            raise KeyboardInterrupt(stops.pop())

    with virtual_lab("desk-pcb", "emulator.analyzer_ports=4", "emulator.board=controller") as (lab, bench):
        switch, measure = bench.switches.pop("main"), bench.analyzers["main"].measure
        bench.analyzers["main"].measure = lambda *given: sweeps.append(1) or measure(*given)
        options = {"journal": "sweeps", "prompt": move_cables, "progress": progress, "chains": False}
        with pytest.raises(KeyboardInterrupt):
            calibrate(lab.setup, bench, **options)
        calibration = calibrate(lab.setup, bench, **options)
    assert len(sweeps) == 3 * 61 + 6  # three states are measured twice, to confirm the board
    assert true_accuracy_db(calibration, pcb()) >= 53


@pytest.mark.parametrize("architecture", ["single", "cascade"])
@pytest.mark.usefixtures("blank_figures")
def test_over_visa_it_keeps_the_digital_rate_and_conforms(architecture):
    keys = (f"precoding.architecture={architecture}", "training.snr_db=25")
    with emulate(pcb(*keys, "emulator.board=controller")) as lab:
        Path("lab.toml").write_text(to_toml(lab.setup), encoding="utf-8")
        milac("calibrate", "lab.toml", "--out=board.cal")
        result = milac_json("run", "lab.toml", "--blocks=6", "--calibration=board.cal", "--out=run.milac")
        with open_bench(setup := load_setup(lab.setup, {"board.calibration": "board.cal"})) as bench:
            results = conform(setup, bench, examples=2, only=["B7", "B8", "B9", "B10", "S5", "S6", "L1"])
    assert {result.outcome for result in results} == {"passed"}
    assert result["sum_rate"] >= 0.95 * run_blocks(pcb(*keys), 6, training__scheme="digital")[0].summary()["sum_rate"]
    assert milac_json("inspect", "run.milac")["linear_drive_dbm"] == result["linear_drive_dbm"]
    for command in ("report", "export", "replay"):
        milac(command, "run.milac")


def test_targets_are_met_on_the_true_board_as_expected():
    calibrated(pcb()).save("board.cal")
    targets = [orthonormal(seed, 4, 2) for seed in range(12)]
    compiled = [compile_matrix(target, pcb("board.calibration=board.cal")) for target in targets]
    true = measured(pcb(), 1, [own.synthesis.configuration for own in compiled])
    errors = [
        20 * np.log10(relative(s[2:, :2] / 2 @ own.digital, own.gain * target))
        for s, own, target in zip(true, compiled, targets, strict=True)
    ]
    assert np.median(errors) <= -40
    np.testing.assert_allclose([own.expected_error_db for own in compiled], errors, atol=6)
    assert np.median([own.error_db for own in compiled]) < np.median(errors) - 2
    drawn = [compile_matrix(target, pcb()) for target in targets]
    limits = [np.median([own.linear_drive_dbm for own in each]) for each in (compiled, drawn)]
    assert limits[0] == pytest.approx(limits[1], abs=3)


@pytest.mark.parametrize(("keys", "kinds"), [((), ("stuck", "dead")), (BLIND, ("stuck or dead",) * 2)])
@pytest.mark.usefixtures("blank_figures")
def test_faults_are_named_as_far_as_the_drawing_tells(keys, kinds):
    calibration = calibrated(pcb(*keys, *FAULTS))
    assert calibration.boards["main"].faults == (
        Fault(kinds[0], ((1, 3),)),
        Fault(kinds[1], ((2, 6),)),
        Fault("miswired", ((1, 4), (3, 5))),
    )
    assert true_accuracy_db(calibration, pcb(*keys, *FAULTS)) >= 53
    calibration.save("board.cal")
    milac("report", "board.cal")
    imitation = load_setup("desk", {"system.frequency_hz": 9e8, "twin.calibration": "board.cal"})
    assert true_accuracy_db(load_calibration("board.cal"), imitation) > 200


def test_drift_is_followed_and_a_configuration_trimmed():
    setup, matrix = pcb("twin.drift_per_block=1e-4"), orthonormal(3, 4, 2)
    with open_bench(setup) as bench:
        (calibration := calibrate(setup, bench)).save("board.cal")
        assert not check_drift(setup, bench, calibration).drifted
        bench.channel_emulator.set_block(200)
        drift = check_drift(setup, bench, calibration)
        tried = trim(matrix, load_setup(setup, {"board.calibration": "board.cal"}), bench)
    assert drift.drifted
    assert true_accuracy_db(calibration, setup, block=200) < 35 < 48 < true_accuracy_db(drift.updated, setup, block=200)
    assert min(own.error_db for own in tried) < tried[0].error_db - 15

import itertools
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import skrf
from hypothesis import given
from hypothesis import strategies as st

from milac_hw import CheckError, InputError, load_setup, open_bench
from milac_hw.calibration import Fault, calibrate, check_drift, fit_plan, load_calibration, trim, write_plan
from milac_hw.devices._capabilities import connections
from milac_hw.records import open_run
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from support import (
    calibrated,
    gaussian,
    measure_with_ngspice,
    measured,
    milac,
    milac_json,
    needs_ngspice,
    relative,
    run_blocks,
    true_accuracy_db,
    virtual_lab,
    write_cell_table,
    write_network,
)

SMALL = ("system.antennas=4", "system.users=2")
SET_SMALL = [f"--set={key}" for key in SMALL]


def imperfect(*keys):
    return load_setup("bench-imperfect", keys)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_virtual_lab_is_calibrated_and_then_runs_like_a_digital_one(seed):
    setup = imperfect("training.snr_db=20")
    with emulate(setup, seed) as lab:
        Path("lab.toml").write_text(to_toml(lab.setup), encoding="utf-8")
        result = milac("calibrate", "lab.toml", "--out=board.cal", "--json")
        with_it, without = (
            milac_json("run", "lab.toml", "--blocks=4", *flag) for flag in (["--calibration=board.cal"], [])
        )
    assert result.stderr.startswith("24 sweeps over 24 states")
    printed = json.loads(result.stdout)
    assert (printed["states"], printed["faults"]) == (24, [])
    assert printed["accuracy_db"] >= 45
    assert true_accuracy_db(load_calibration("board.cal"), setup, seed) >= 45
    digital = run_blocks("bench", 4, seed, training__scheme="digital", training__snr_db=20)[0].summary()["sum_rate"]
    assert with_it["sum_rate"] >= 0.95 * digital
    assert without["sum_rate"] < 0.5 * digital
    Path("board.cal").unlink()
    with open_run(with_it["out"]) as run:
        assert run.plan.calibration.boards["main"].accuracy_db == printed["accuracy_db"]


@pytest.mark.parametrize(
    "keys",
    [
        ("twin.cell_table=cell.csv",),
        (*SMALL, "twin.cell_table=cell.csv"),
        (*SMALL, "board.cell=table", "board.table=cell.csv"),
        (*SMALL, "board.cell=dtc", "twin.dac_gain_error=0", "twin.dac_offset_error=0"),
        ("system.antennas=8", "board.topology=stem"),
    ],
    ids=" ".join,
)
def test_other_laws_and_topologies(keys):
    write_cell_table("cell.csv")
    assert true_accuracy_db(calibrated(imperfect(*keys), chains=False), imperfect(*keys)) >= 45


@pytest.mark.parametrize(("kind", "ports", "antennas"), [("znb", 2, 9), ("pna", 4, 9), ("librevna", 2, 4)])
def test_a_small_analyzer_behind_a_switch_gives_the_same_model(kind, ports, antennas):
    keys = ("system.users=2", f"system.antennas={antennas}", "twin.analyzer_noise_db=-200")
    with virtual_lab(
        "bench-imperfect",
        *keys,
        f"emulator.analyzer={kind}",
        f"emulator.analyzer_ports={ports}",
        "emulator.board=controller",
    ) as (lab, bench):
        routed = calibrate(lab.setup, bench, states=16, chains=False).boards["main"].model
    direct = calibrated(imperfect(*keys), states=16, chains=False).boards["main"].model
    codes = np.random.default_rng(1).integers(4096, size=(5, len(direct.topology.pairs)))
    # Each fit is good to 1e-3, and the digits that an analyzer prints move where it stops by up to 1e-4.
    assert relative(routed.scattering(codes), direct.scattering(codes)) < 2e-4


@given(st.integers(2, 24), st.integers(2, 8))
def test_connections_cover_every_pair(board_ports, analyzer_ports):
    found = connections(board_ports, analyzer_ports)
    assert {len(ports) for ports in found} == {min(board_ports, analyzer_ports)}
    assert {pair for ports in found for pair in itertools.combinations(ports, 2)} == set(
        itertools.combinations(range(board_ports), 2)
    )


def test_recabling_by_hand_resumes_after_an_interruption():
    asked, reports = [], []

    def move_cables(instruction):
        if len(asked) == 4 and len(reports) < 100:
            raise KeyboardInterrupt
        asked.append(instruction)
        switch.connect([int(part.split()[0].strip(".,")) - 1 for part in instruction.split("to port ")[1:]])

    with virtual_lab("bench-imperfect", *SMALL, "emulator.analyzer_ports=2") as (lab, bench):
        switch = bench.switches.pop("main")
        options = {
            "journal": "sweeps",
            "prompt": move_cables,
            "progress": lambda *p: reports.append(p),
            "chains": False,
        }
        with pytest.raises(InputError, match="or a prompt that asks you to move the cables"):
            calibrate(lab.setup, bench)
        with pytest.raises(KeyboardInterrupt):
            calibrate(lab.setup, bench, **options)
        with pytest.raises(InputError, match="unfinished calibration with another seed or number of states"):
            calibrate(lab.setup, bench, states=20, **options)
        assert (reports[0], reports[-1]) == ((0, 360), (96, 360))
        reports += [None] * 3
        calibration = calibrate(lab.setup, bench, **options)
    assert reports[100] == (96, 360)
    assert (len(set(asked)), len(asked)) == (15, 16)  # one is made again, to confirm the board
    assert true_accuracy_db(calibration, imperfect(*SMALL)) >= 45


def test_a_finished_calibration_is_never_resumed():
    for _ in range(2):
        message = milac("calibrate", "bench-imperfect", *SET_SMALL, "--out=board.cal", "--force").stderr
        assert message.startswith("24 sweeps")
        assert "already" not in message
    assert "--force" in milac("calibrate", "bench-imperfect", "--out=board.cal", status=2).stderr


def test_faults_are_named_and_worked_around():
    keys = ("twin.stuck_cells=[[1,7],[9,9]]", "twin.swapped_cells=[[2,11],[5,6]]", "twin.dead_cells=[[3,20]]")
    with virtual_lab("bench-imperfect", *keys) as (lab, bench):
        calibration = calibrate(lab.setup, bench)
    assert set(calibration.boards["main"].faults) == {
        Fault("stuck", ((1, 7),)),
        Fault("stuck", ((9, 9),)),
        Fault("dead", ((3, 20),)),
        Fault("miswired", ((2, 11), (5, 6))),
    }
    calibration.save("board.cal")
    station, _ = run_blocks(imperfect(*keys), 4, board__calibration="board.cal", training__snr_db=20)
    digital, _ = run_blocks("bench", 4, training__scheme="digital", training__snr_db=20)
    assert station.summary()["sum_rate"] >= 0.95 * digital.summary()["sum_rate"]
    milac("report", "board.cal")
    assert "miswired: (2, 11), (5, 6)" in Path("board.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("architecture", ["single", "cascade"])
def test_chain_gains_phases_and_delays(architecture):
    setup = imperfect(
        "system.antennas=6",
        "system.users=3",
        "twin.chain_delay_s=3e-7",
        f"precoding.architecture={architecture}",
        "training.snr_db=20",
    )
    with open_bench(setup) as bench:
        calibration = calibrate(setup, bench)
        truth = bench.probe.uplink_chains, bench.probe.downlink_chains
    for found, true in zip((calibration.uplink_chains, calibration.downlink_chains), truth, strict=True):
        np.testing.assert_allclose(found.gains / found.gains[0], true.gains / true.gains[0], atol=0.01)
        np.testing.assert_allclose(found.delays_s, true.delays_s, atol=5e-9)
    calibration.save("board.cal")
    summary = run_blocks(setup, 10, board__calibration="board.cal")[0].summary()
    assert summary["nmse_db"] < -16
    assert summary["measured_sum_rate"] == pytest.approx(summary["sum_rate"], rel=0.05)


def test_crossed_chains_are_refused():
    with virtual_lab("bench-imperfect", *SMALL, defect="swapped-channels") as (lab, bench):
        with pytest.raises(CheckError, match="order of the chains"):
            calibrate(lab.setup, bench)


@pytest.mark.parametrize(
    ("keys", "defect", "cause"),
    [
        (["twin.analyzer_noise_db=-40"], None, "bandwidth_hz against noise"),
        (["twin.settling_constant_s=1e-5"], None, "raise board.settling_s"),
        (["twin.stuck_cells=21"], None, "check its bias supply"),
        ([], "analyzer-gain", "of gain; calibrate the analyzer"),
        ([], "one-way-port", "Sik and Ski"),
    ],
)
def test_a_poor_fit_is_refused_with_its_cause(keys, defect, cause):
    with (
        virtual_lab("bench-imperfect", *SMALL, *keys, defect=defect) as (lab, bench),
        pytest.raises(CheckError, match=cause),
    ):
        calibrate(lab.setup, bench, chains=False)


def test_a_file_is_tied_to_its_board_frequency_and_version():
    calibrated(imperfect(*SMALL)).save("board.cal")
    run = ("run", "bench-imperfect", *SET_SMALL, "--blocks=1", "--calibration=board.cal")
    milac(*run)
    assert "but this one is" in milac(*run, "--seed=2", status=2).stderr
    assert "1000000001 Hz" in milac(*run, "--set=system.frequency_hz=1000000001", status=2).stderr
    assert "another design" in milac(*run, "--set=board.bits=10", status=2).stderr
    with zipfile.ZipFile("board.cal") as old, zipfile.ZipFile("new.cal", "w") as new:
        new.writestr("header.json", old.read("header.json").replace(b'"version": 5', b'"version": 6'))
    assert "upgrade milac-hw" in milac("inspect", "new.cal", status=2).stderr
    Path("cut.cal").write_bytes(Path("board.cal").read_bytes()[:-500])
    assert "cut short" in milac(*run, "--calibration=cut.cal", status=2).stderr


def test_a_calibration_serves_as_a_twin_of_its_board_and_compiles():
    calibration = calibrated(setup := imperfect(*SMALL, "twin.swapped_cells=1"))
    calibration.save("board.cal")
    imitation = load_setup("desk", {"twin.calibration": "board.cal", "board.calibration": "board.cal"})
    states = np.random.default_rng(1).integers(4096, size=(3, 21))
    assert relative([*measured(imitation, 7, states)], np.array([*measured(setup, 1, states)])) < 10 ** (-45 / 20)
    assert run_blocks(imitation, 3, seed=7, training__snr_db=30)[0].summary()["nmse_db"] < -15
    np.save("a.npy", matrix := gaussian(1, 4, 2))
    result = milac_json("compile", "a.npy", "--setup=desk", "--calibration=board.cal", "--out=out")
    (s,) = measured(setup, 1, [np.array(result["codes"])])
    assert relative(s[2:, :2] / 2 @ (np.array(result["digital"]) @ [1, 1j]), result["gain"] * matrix) < 0.01


def test_drift_is_detected_and_followed():
    setup = imperfect("twin.drift_per_block=1e-4")
    with open_bench(setup) as bench:
        calibration = calibrate(setup, bench)
        assert not check_drift(setup, bench, calibration).drifted
        bench.channel_emulator.set_block(200)
        drift = check_drift(setup, bench, calibration)
    assert (drift.drifted, drift.states) == (True, 6)
    assert drift.accuracy_db == pytest.approx(true_accuracy_db(calibration, setup, block=200), abs=3)
    assert drift.accuracy_db < 30
    assert true_accuracy_db(drift.updated, setup, block=200) >= 45


def test_the_drift_check_on_the_command_line():
    command = ("calibrate", "bench-imperfect", *SET_SMALL)
    milac(*command, "--out=old.cal")
    assert not milac_json(*command, "--check=old.cal")["drifted"]
    changed = (*command, "--set=twin.cell_spread=0.06", "--check=old.cal")
    assert milac_json(*changed, status=1)["drifted"]
    assert milac_json(*changed, "--out=new.cal")["accuracy_db"] >= 45
    assert "calibrate again" in milac(*changed, "--set=twin.swapped_cells=2", status=1).stderr


def test_trimming_sharpens_a_configuration():
    setup, matrix = load_setup("desk", {"twin.cell_spread": 0.02, "twin.analyzer_noise_db": -90}), gaussian(1, 4, 2)
    with open_bench(setup) as bench:
        tried = trim(matrix, setup, bench)
        s = bench.analyzers["main"].measure(1e9).s[0]
    best = min(tried, key=lambda result: result.error_db)
    assert tried[0].error_db > -40 > -55 > 20 * np.log10(relative(s[2:, :2] / 2 @ best.digital, best.gain * matrix))
    np.save("a.npy", matrix)
    errors = milac_json("compile", "a.npy", "--setup=desk", "--set=twin.cell_spread=0.02", "--trim", "--out=out")[
        "measured_errors_db"
    ]
    assert min(errors) < errors[0] - 15


@needs_ngspice
def test_offline_with_measurements_from_ngspice():
    arguments = ("calibrate", "desk", "--set=board.serial=rev-a")
    assert "board.serial" in milac("calibrate", "desk", "--plan=plan", status=2).stderr
    files = milac_json(*arguments, "--plan=plan")["files"]
    measure_with_ngspice(1, 6, files[:-1])
    assert "main-24.s6p" in milac(*arguments, "--from=plan", "--out=board.cal", status=2).stderr
    measure_with_ngspice(1, 6, files)
    assert milac_json(*arguments, "--from=plan", "--out=board.cal")["accuracy_db"] >= 45
    assert load_calibration("board.cal").boards["main"].identity == "rev-a/main"


@pytest.mark.parametrize("fixture_ports", [2, 12])
def test_offline_in_pairs_behind_a_fixture(fixture_ports):
    setup, arguments = imperfect(*SMALL), ("calibrate", "desk", "--set=board.serial=rev-a")
    files = milac_json(*arguments, "--plan=plan", "--states=16")["files"]
    fixture = (
        0.7 * np.kron([[0, 1], [1, 0]], np.eye(fixture_ports // 2))
        + 0.3 * gaussian(1, fixture_ports, fixture_ports) / fixture_ports
    )
    write_network(f"fixture.s{fixture_ports}p", fixture := (fixture + fixture.T) / 2)
    whole = skrf.Network(f=[1e9], s=np.kron(fixture, np.eye(12 // fixture_ports))[None], z0=50)
    states = [np.loadtxt(path, delimiter=",", skiprows=1)[:, 2].astype(int) for path in files]
    for number, s in enumerate(measured(setup, 1, states), 1):
        seen = skrf.network.connect(whole, 6, skrf.Network(f=[1e9], s=s[None], z0=50), 0, 6).s[0]
        for pair in itertools.combinations(range(5, -1, -1), 2):
            write_network(
                f"plan/main-{number}-p{pair[0] + 1}-p{pair[1] + 1}.s2p", seen[np.ix_(pair, pair)], (0.9e9, 1.1e9)
            )
    milac(*arguments, "--from=plan", f"--fixture=fixture.s{fixture_ports}p", "--out=board.cal")
    assert true_accuracy_db(load_calibration("board.cal"), setup) >= 45


def test_boards_without_codes_have_no_calibration():
    assert "no tuning curve" in milac("calibrate", "paper", "--out=board.cal", status=2).stderr
    with open_bench(setup := load_setup("desk")) as bench, pytest.raises(InputError, match="4×2 matrix"):
        trim(np.ones((3, 2)), setup, bench)


def test_files_under_each_others_names_are_pointed_out():
    setup = load_setup("desk", ["board.serial=B1", "twin.analyzer_noise_db=-80"])
    with open_bench(setup) as bench:
        for number, path in enumerate(write_plan(setup, "plan"), 1):
            bench.boards["main"].store(0, np.loadtxt(path, delimiter=",", skiprows=1)[:, 2].astype(int))
            bench.boards["main"].select(0)
            name = {5: 9, 9: 5}.get(number, number)
            write_network(f"plan/main-{name}.s6p", bench.analyzers["main"].measure(1e9).s)
    with pytest.raises(CheckError, match="disagree with the others: states 5, 9;"):
        fit_plan(setup, "plan")

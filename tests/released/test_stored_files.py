"""Files that a release wrote open whole. Each JSON file beside one is what that release printed for it."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from milac_hw import BaseStation, load_setup, open_bench
from milac_hw.calibration import load_calibration
from milac_hw.circuits import Branch, Varactor
from milac_hw.files import load_statistics
from milac_hw.records import open_run, replay
from milac_hw.studies import sweep
from support import ROOT, milac, milac_json, write_network


@pytest.fixture(autouse=True)
def _stored(_in_an_empty_folder):
    for folder in (ROOT / "tests/stored").iterdir():
        shutil.copytree(folder, ".", dirs_exist_ok=True)


@pytest.fixture
def _earlier_varactor(monkeypatch):
    """The board that these files were measured on had its diodes' package capacitance behind RS."""

    def parts(law, codes, _):
        return law.fixed.around(Branch(law.rs_ohm, law.ls_h, 1 / law.capacitance_f(law.volts(codes))))

    monkeypatch.setattr(Varactor, "parts", parts)
    monkeypatch.setattr(Varactor, "branches", lambda law, codes: parts(law, codes, None))


def numbers_in(advice):
    return [re.findall(r"-?\d+", line) for line in advice]


# Operations are now counted as they are executed, and the host's power follows from them.
# The expected error now takes the synthesis error of all blocks.
CORRECTED = ("operations", "power_w", "host_w", "bits_per_joule", "expected_error_db")


def assert_holds(found, then):
    """Later releases may add keys, and may word their advice anew."""
    if isinstance(then, dict):
        for name, value in then.items():
            if name in CORRECTED:
                assert type(found[name]) is type(value)
                continue
            assert_holds(*(map(numbers_in, (found[name], value)) if name == "advice" else (found[name], value)))
    elif isinstance(then, list):
        for item, value in zip(found, then, strict=True):
            assert_holds(item, value)
    else:
        assert found == (pytest.approx(then) if isinstance(then, float) else then)


def printed(name):
    return {key: value for key, value in json.loads(Path(name).read_text()).items() if key != "out"}


@pytest.mark.parametrize("name", ["ideal", "coded"])
def test_a_run(name):
    Path("board.cal").unlink()
    assert_holds(milac_json("inspect", f"{name}.milac"), printed(f"{name}.json"))
    with open_run(f"{name}.milac") as run:
        assert replay(run, "mmse").change_db < -200
        assert len(run.configurations(1)) == run.plan.frames + len(run.plan.downlink_places)


@pytest.mark.parametrize("name", ["network", "hybrid", "tracked"])
def test_a_run_of_version_2(name):
    Path("network.cal").unlink()
    assert_holds(milac_json("inspect", f"{name}.milac"), printed(f"{name}.milac.json"))
    with open_run(f"{name}.milac") as run:
        assert replay(run, "mmse").change_db < -200
        assert len({block.epoch for block in run}) == 1 + (name == "tracked")


def test_a_run_of_version_3_holds_its_objects():
    assert_holds(milac_json("inspect", "objects.milac"), printed("objects.milac.json"))
    with open_run("objects.milac") as run, open_bench(run.setup, run.seed) as bench:
        again = BaseStation(run.setup, bench).run_block()
        np.testing.assert_allclose(again.channel, run[0].channel, rtol=1e-9)
        assert again.sum_rate == pytest.approx(run[0].sum_rate, rel=0.05)


@pytest.mark.usefixtures("_earlier_varactor")
def test_a_timed_run_and_its_tuner():
    assert_holds(milac_json("inspect", "timed.milac"), then := printed("timed.milac.json"))
    with open_run("timed.milac") as run, open_bench(run.setup, run.seed) as bench:
        station = BaseStation(load_setup(run.setup, {"precoding.tuner_file": "desk.tuner"}), bench)
        assert np.abs(station.run_block().configuration - run[0].configuration).max() < 10
    assert station.precoder.tuner.share == then["tuner"]["share"]


def test_a_network_calibration_and_learned_statistics():
    assert milac_json("inspect", "network.cal")["accuracy_db"] == printed("network.cal.json")["accuracy_db"]
    found = milac_json(
        "run", "desk-pcb", "--calibration=network.cal", "--set=training.statistics_file=learned.stats", "--blocks=1"
    )
    assert found["path_gain_db"] == pytest.approx(printed("network.milac.json")["path_gain_db"])


def test_statistics_of_version_2_know_their_array():
    assert (load_statistics("learned.stats").array, load_statistics("planar.stats").array) == (None, (2, 2))


@pytest.mark.usefixtures("_earlier_varactor")
def test_a_calibration_with_a_switchs_ways():
    assert_holds(milac_json("inspect", "switched.cal"), printed("switched.cal.json"))
    assert milac_json("calibrate", "desk-vna", "--check=switched.cal")["accuracy_db"] > 42


def test_unfinished_learning_resumes(caplog):
    setup = load_setup("desk", ["board.cell=ideal", "training.statistics=learned", "training.learning_blocks=5"])
    with open_bench(setup) as bench:
        resumed, whole = BaseStation(setup, bench, journal="unfinished.learning"), BaseStation(setup, bench)
    assert "resumes after the 3 blocks" in caplog.text
    np.testing.assert_allclose(resumed.plan.path_gains, whole.plan.path_gains, rtol=1e-5)


@pytest.mark.usefixtures("_earlier_varactor")
def test_a_setup_and_its_calibration():
    assert_holds(milac_json("inspect", "board.cal"), printed("board.json"))
    assert milac_json("calibrate", "setup.toml", "--check", "board.cal")["accuracy_db"] > 60


def test_an_unfinished_calibration_resumes():
    result = milac("calibrate", "setup.toml", "--states", 12, "--out", "unfinished.cal")
    assert "5 are there already" in result.stderr


def test_an_offline_plan():
    with open_bench(load_setup("setup.toml")) as bench:
        for number, codes in enumerate(printed("plan.json")["boards"]["main"]["states"], 1):
            bench.boards["main"].store(0, np.array(codes))
            bench.boards["main"].select(0)
            write_network(f"main-{number}.s6p", bench.analyzers["main"].measure(1e9).s)
    assert milac_json("calibrate", "setup.toml", "--from", ".", "--out", "new.cal")["accuracy_db"] > 60


@pytest.mark.usefixtures("blank_figures")
def test_a_sweep_resumes_without_running_again(monkeypatch):
    monkeypatch.setattr("milac_hw.studies._workers.run_task", None)
    arguments = ("setup.toml", "--vary", "training.snr_db=0,10", "--blocks", 2, "--workers", 1, "--out", ".")
    assert_holds(milac_json("sweep", *arguments), printed("sweep.json"))


BAND = ("system.subcarriers=8", "system.symbol_rate_hz=2e7", "channel.delay_spread_s=2e-8")


def test_a_run_of_version_4_and_its_statistics_keep_their_band():
    assert_holds(milac_json("inspect", "band.milac"), printed("band.milac.json"))
    with open_run("band.milac") as run:
        assert replay(run, "mmse").change_db < -200
        assert run[1].drive.shape == (8, 2, 2)
        assert np.array_equal(load_statistics("band.stats").delay_powers, run.plan.statistics.delay_powers)


@pytest.mark.usefixtures("_earlier_varactor")
def test_a_calibration_of_version_4_and_unfinished_sweeps_keep_their_band():
    keys = [f"--set={key}" for key in BAND]
    assert_holds(milac_json("inspect", "band.cal"), printed("band.cal.json"))
    assert milac_json("calibrate", "desk-vna", *keys, "--check=band.cal")["accuracy_db"] > 40
    assert "5 are there already" in milac("calibrate", "desk", *keys, "--states=12", "--out=unfinished-band.cal").stderr


def test_an_older_calibration_serves_a_band_and_the_run_says_so():
    found = milac_json("run", "desk-pcb", "--calibration=network.cal", "--blocks=1", *(f"--set={key}" for key in BAND))
    assert any("at the carrier alone" in line for line in found["advice"])


@pytest.mark.parametrize(("name", "stages"), [("design", ["main", "stage_b"]), ("keys", ["main"])])
def test_a_run_of_version_5_has_a_design_or_a_setup(name, stages):
    found, then = milac_json("inspect", f"{name}.milac"), printed(f"{name}.milac.json")
    assert_holds(found, then)
    assert found["operations"] == then["operations"]
    with open_run(f"{name}.milac") as run:
        assert (run.setup is None, list(run.networks())) == (name == "design", stages)
        assert replay(run, "mmse").change_db < -200


def test_a_run_and_a_calibration_of_a_crossbar_and_a_netlist():
    assert_holds(milac_json("inspect", "netlists.milac"), printed("netlists.milac.json"))
    boards = load_calibration("netlists.cal").boards
    with open_run("netlists.milac") as run:
        assert replay(run, "mmse").change_db < -200
        for (name, _), codes in run.configurations(1).items():
            np.testing.assert_allclose(run.plan.models[name].scattering(codes), boards[name].model.scattering(codes))


def test_a_stored_tuner_still_serves_the_corrected_varactor():
    with open_run("timed.milac") as run, open_bench(run.setup, run.seed) as bench:
        station = BaseStation(load_setup(run.setup, {"precoding.tuner_file": "desk.tuner"}), bench)
    assert station.precoder.tuner_share == pytest.approx(station.precoder.tuner.share, abs=0.03)


@pytest.mark.usefixtures("blank_figures")
def test_a_checkpoint_of_version_2_resumes_with_its_remarks():
    def nothing_left(done, total):
        assert done == total

    found = sweep(
        load_setup("desk"), {"system.transmit_dbm": [-20, 30]}, blocks=2, out="sweep-2", progress=nothing_left
    )
    assert [own.points for own in found.remarks if own.code == "distortion"] == [(1,)]


def test_defaults_count_as_given_only_in_a_setup_of_version_2():
    assert "timing.clock" in load_setup("setup-2.toml").given
    Path("old.toml").write_text(Path("setup-2.toml").read_text("utf-8").replace("version = 2", "version = 1"), "utf-8")
    assert load_setup("old.toml").given == load_setup("setup-2.toml").given - {"timing.clock"}
    with open_run("timed.milac") as run:
        assert "timing.clock" in run.setup.given
        assert "training.repeats" not in run.setup.given

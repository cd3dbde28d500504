"""Over all commands: nothing is replaced without --force, no input ever is, and inspect knows every output."""

import shutil
import sqlite3
from pathlib import Path, PurePath

import numpy as np
import pytest

from milac_hw import InputError, StorageError, load_setup, make_plan
from milac_hw.calibration import Calibration
from milac_hw.cli._app import app
from milac_hw.records import open_run, write_report
from support import gaussian, milac, milac_json

# Each command, with its outputs in the folder o.
COMMANDS = {
    "run": "run s.toml --blocks=1 --out=o/r.milac",
    "init": "init o/new.toml --setup=s.toml",
    "compile": "compile a.npy --setup=s.toml --out=o",
    "sweep": "sweep s.toml --vary=board.bits=4 --blocks=2 --workers=1 --out=o",
    "compare": "compare s.toml --designs=own,digital --paper-conventions --blocks=1 --workers=1 --out=o",
    "calibrate": "calibrate s.toml --states=12 --out=o/b.cal",
    "calibrate --plan": "calibrate s.toml --states=12 --plan=o",
    "calibrate --check": "calibrate s.toml --check=old.cal --out=o/b.cal",
    "conform": "conform s.toml --only=B1 --examples=1 --junit=o/c.xml",
    "report": "report r.milac --out=o/r.html",
    "export": "export r.milac --out=o",
    "replay": "replay r.milac --out=o/e.npy",
}
# These write nothing, or are tested where they run anyway.
ELSEWHERE = {"inspect", "doctor", "emulate", "firmware", "calibrate-analyzer", "reproduce", "bring-up"}


@pytest.fixture(autouse=True)
def _inputs(_in_an_empty_folder, blank_figures):
    Path("s.toml").write_text('base = "desk"\n[board]\nserial = "a"\n')
    np.save("a.npy", gaussian(1, 4, 2))
    milac("run", "s.toml", "--blocks=1", "--out=r.milac")
    milac("calibrate", "s.toml", "--states=12", "--out=old.cal")


def test_every_command_is_covered():
    assert {command.name for command in app.registered_commands} == {name.split()[0] for name in COMMANDS} | ELSEWHERE


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_each_output_is_known_and_guarded(command):
    milac(*command.split())
    outputs = sorted(path for path in Path("o").rglob("*") if path.is_file())
    assert all(milac_json("inspect", path)["kind"] for path in outputs)
    for path in {path.suffix: path for path in outputs}.values():
        shutil.rmtree("o")
        path.parent.mkdir(parents=True)
        path.write_text("mine")
        if path.name in ("sweep.pdf", "sweep.svg", "compare.png", "compare.pdf", "compare.svg"):
            # Earlier releases wrote no such file, and so ran beside one.
            assert path.name not in milac(*command.split()).stdout
            assert path.read_text() == "mine"
            continue
        milac(*command.split(), status=2)
        assert {own: own.read_text() for own in Path("o").rglob("*") if own.is_file()} == {path: "mine"}
    others = [Path("o", name) for name in ("network.s2p", "notes.txt")]
    path.unlink()
    for other in others:
        other.write_text("mine")
    for _ in range(2):
        milac(*command.split(), "--force")
    assert [other.read_text() for other in others] == ["mine"] * 2


@pytest.mark.parametrize(
    "command",
    [
        "run s.toml --out=s.toml",
        "run s.toml --calibration=old.cal --out=old.cal",
        "run s.toml --set=board.calibration=old.cal --out=link",
        "run s.toml --traffic=s.toml",
        "run s.toml --traffic=r.milac",
        "init s.toml --setup=s.toml",
        "compile cells.csv --out=.",
        "calibrate s.toml --out=s.toml",
        "calibrate s.toml --check=old.cal --out=old.cal",
        "conform s.toml --junit=s.toml",
        "emulate s.toml --write-setup=s.toml",
        "report r.milac --out=r.milac",
        "report old.cal --out=link",
        "replay r.milac --out=r.milac",
        "export r.mat",
    ],
)
def test_no_input_is_replaced_even_by_force(command):
    Path("link").hardlink_to("old.cal")
    Path("cells.csv").write_text("1,2\n3,4\n5,7\n")
    shutil.copy("r.milac", "r.mat")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    milac(*command.split(), "--force", status=2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_python_does_not_replace_a_run_with_its_report():
    with open_run("r.milac") as run, pytest.raises(InputError, match="is an input"):
        write_report(run, "r.milac", overwrite=True)


def test_a_file_that_sqlite_would_take_for_its_journal_is_kept():
    Path("lab-journal").write_text("Monday: it works")
    assert "delete it" in milac("run", "desk", "--blocks=1", "--out=lab", status=2).stderr


def test_a_resumed_sweep_keeps_a_table_that_was_edited():
    milac(*COMMANDS["sweep"].split())
    Path("o/sweep.csv").write_text("mine")
    milac(*COMMANDS["sweep"].split())
    assert Path("o/sweep.csv").read_text() == "mine"


def test_a_failed_save_keeps_the_sweeps_and_finished_ones_need_force(monkeypatch):
    def full_disk(*_, **__):
        raise StorageError("no space left")

    with monkeypatch.context() as patch:
        patch.setattr(Calibration, "save", full_disk)
        milac(*COMMANDS["calibrate"].split(), status=1)
    assert "12 are there already" in milac(*COMMANDS["calibrate"].split()).stderr
    Path("o/b.cal").unlink()
    assert "b.cal.sweeps exists already" in milac(*COMMANDS["calibrate"].split(), status=2).stderr


def test_a_tilde_is_the_home_folder_or_just_a_name(monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(Path.cwd()))
    milac("run", "~/s.toml", "--blocks=1", "--calibration=~/old.cal", "--out=~/home.milac")
    assert milac_json("inspect", "~/home.milac")["blocks"] == 1
    shutil.copy("old.cal", "~old.cal")
    milac("run", "s.toml", "--blocks=1", "--calibration=~old.cal")


@pytest.mark.parametrize("name", ["a b#1?.milac", "100%25.milac"])
def test_a_run_is_opened_by_its_path_as_a_windows_share_needs(name, monkeypatch):
    connect, named = sqlite3.connect, []
    monkeypatch.setattr(sqlite3, "connect", lambda path, **options: named.append(path) or connect(path, **options))
    shutil.copy("r.milac", name)
    assert milac_json("inspect", name)["blocks"] == 1
    assert named == [PurePath(Path.cwd(), name)]


@pytest.mark.parametrize(
    "keys",
    [
        ["system.antennas=2000", "board.cell=lossless"],
        ["system.coherence_symbols=2000000", "downlink.modulation=qpsk"],
        ["training.scheme=digital", "downlink.sounding_symbols=1000000"],
    ],
)
def test_limits_are_checked_by_the_plan(keys):
    with pytest.raises(InputError, match="over the limit"):
        make_plan(load_setup("paper", keys))


def test_a_sweep_takes_a_base_that_its_grid_mends():
    arguments = ("sweep", "--set=system.antennas=8", "--blocks=2", "--workers=1")
    assert len(milac_json(*arguments, "--vary=system.users=2,4")["rows"]) == 2
    assert "at system.chains = 9" in milac(*arguments, "--vary=system.chains=2,9", status=2).stderr

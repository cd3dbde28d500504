import contextlib
import csv
import re
import signal
import sqlite3
import subprocess
import sys
import time
from pathlib import Path

import attrs
import numpy as np
import pytest
import sigmf
from scipy.io import loadmat

from milac_hw import InputError, load_setup
from milac_hw.maths import CellValues
from milac_hw.records import open_run, replay
from support import MILAC, milac, milac_json, relative, run_blocks

SMALL = ["--set=system.antennas=32", "--set=system.users=4", "--set=downlink.modulation=16qam"]
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def as_array(configuration):
    return configuration.matrix() if isinstance(configuration, CellValues) else configuration


@pytest.mark.parametrize(
    "arguments", [SMALL, ["desk"], [*SMALL, "--set=training.scheme=digital"], [*SMALL, "--set=training.scheme=global"]]
)
def test_a_run_file_holds_the_whole_run(arguments):
    printed = milac_json("run", *arguments, "--blocks", 3, "--seed", 5, "--out", "r.milac")
    with open_run("r.milac") as run:
        station, blocks = run_blocks(run.setup, 3, seed=5)
        assert run.summary() | {"out": "r.milac"} == printed
        assert (run.seed, len(run), run.versions["numpy"]) == (5, 3, np.__version__)
        for stored, block in zip(run, blocks, strict=True):
            for name in attrs.fields_dict(type(block)).keys() - {"seconds", "epoch", "response"}:
                assert np.array_equal(as_array(getattr(stored, name)), as_array(getattr(block, name))), name
        sent = station.combiner.sent | station.precoder.sent
        assert run.configurations(2).keys() == sent.keys()
        assert all(np.array_equal(as_array(sent[place]), as_array(c)) for place, c in run.configurations(2).items())
    assert milac_json("inspect", "r.milac")["sum_rate"] == printed["sum_rate"]
    milac("report", "r.milac")


def test_an_existing_file_is_kept_unless_forced():
    Path("r.milac").write_text("precious")
    assert "--force" in milac("run", "desk", "--out", "r.milac", status=2).stderr
    milac("run", "desk", "--set=system.coherence_symbols=2", "--out", "r.milac", "--force", status=2)
    assert Path("r.milac").read_text() == "precious"
    milac("run", "desk", "--blocks", 1, "--out", "r.milac", "--force")
    assert milac_json("inspect", "r.milac")["blocks"] == 1


def stored_blocks(path):
    with contextlib.suppress(InputError), open_run(path) as run:
        return len(run)
    return 0


def check_whole(path, least):
    with open_run(path) as run:
        assert len(run) >= least
        assert [block.index for block in run] == list(range(len(run)))
        assert run[-1].sum_rate == run_blocks(run.setup, len(run))[1][-1].sum_rate
        return len(run)


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
@pytest.mark.exact
def test_finished_blocks_survive_a_signal(name):
    command = [*MILAC, "run", *SMALL, "--blocks", "1000000", "--out", "r.milac"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while (seen := stored_blocks("r.milac")) < 3 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(getattr(signal, name))
        message = process.communicate()[1]
    count = check_whole("r.milac", max(seen, 3))
    if name == "SIGINT":
        assert (process.returncode, message) == (130, f"interrupted\nr.milac holds the {count} finished blocks\n")


@posix
@pytest.mark.exact
def test_finished_blocks_survive_a_full_disk():
    import resource

    done = subprocess.run(
        [*MILAC, "run", *SMALL, "--blocks", "1000", "--out", "r.milac"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert done.stderr.startswith("error: cannot write r.milac")
    assert f"holds the {check_whole('r.milac', 5)} finished blocks" in done.stderr


def test_newer_and_damaged_files_are_named():
    milac("run", *SMALL, "--blocks", 9, "--out", "r.milac")
    Path("cut.milac").write_bytes(Path("r.milac").read_bytes()[:50_000])
    assert "damaged or cut short" in milac("inspect", "cut.milac", status=2).stderr
    with contextlib.closing(sqlite3.connect("r.milac")) as database:
        database.execute("PRAGMA user_version = 6")
    assert "upgrade milac-hw" in milac("inspect", "r.milac", status=2).stderr


def test_exports_open_in_other_tools():
    milac("run", *SMALL, "--blocks", 3, "--out", "r.milac")
    milac("export", "r.milac")
    with open_run("r.milac") as run:
        captures, rates = np.array([block.captures for block in run]), [block.sum_rate for block in run]
    assert np.array_equal(loadmat("r.mat")["captures"], captures)
    assert np.array_equal(np.load("r.npz")["captures"], captures)
    assert [float(row["sum_rate"]) for row in csv.DictReader(Path("r.csv").read_text().splitlines())] == rates
    recording = sigmf.sigmffile.fromfile("r.sigmf-meta")
    recording.validate()
    assert relative(recording.read_samples(), captures.swapaxes(2, 3).reshape(-1, 4)) < 1e-6
    assert "--force" in milac("export", "r.milac", status=2).stderr


@pytest.mark.parametrize("arguments", [SMALL, ["desk"]])
def test_replay_gives_what_the_other_estimator_would_have(arguments):
    milac("run", *arguments, "--blocks", 4, "--out", "r.milac")
    with open_run("r.milac") as run:
        station, blocks = run_blocks(load_setup(run.setup, ["training.estimator=ls"]), 4)
        assert relative(replay(run).estimates, [block.estimate for block in blocks]) < 1e-12
        assert replay(run, "mmse").change_db < -250
    assert milac_json("replay", "r.milac", "--estimator", "ls")["nmse_db"] == pytest.approx(
        station.summary()["nmse_db"]
    )


def test_the_report_is_self_contained_and_keeps_text_as_text():
    milac("run", *SMALL, "--blocks", 3, "--set=board.serial=<script>", "--out", "r.milac")
    milac("report", "r.milac")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    links = re.findall(r'(?:src|href)="(.{5})', page)
    assert len(links) >= 7
    assert set(links) == {"data:"}

"""Each command's Python form gives what the command gives."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas
import pytest

from milac_hw import InputError, StateError, inspect_file, load_setup, run_setup, write_setup
from milac_hw.cli._app import app
from milac_hw.conformance import Result, write_junit
from milac_hw.drivers import traffic_log
from milac_hw.firmware import write_firmware
from milac_hw.records import open_run, replay
from milac_hw.simulator import emulate
from support import ROOT, gaussian, milac, milac_json, run_blocks


def test_the_manual_gives_every_command_a_python_form():
    listed = re.findall(r"(?m)^\| `milac ([\w-]+)", (ROOT / "docs/python.md").read_text("utf-8"))
    assert set(listed) == {command.name for command in app.registered_commands}


def test_a_run_gives_one_table_with_or_without_its_file():
    setup = load_setup("desk")
    recorded, unrecorded = run_setup(setup, blocks=3, seed=2, out="r.milac"), run_setup(setup, blocks=3, seed=2)
    assert unrecorded.summary() == milac_json("run", "desk", "--blocks=3", "--seed=2")
    assert list(Path().iterdir()) == [recorded.path]
    table, (_, blocks) = unrecorded.to_dataframe(), run_blocks("desk", 3, seed=2)
    assert table["sum_rate"].tolist() == [block.sum_rate for block in blocks]
    assert table["sinr_db_2"].tolist() == pytest.approx([10 * np.log10(block.sinr[1]) for block in blocks])
    milac("export", "r.milac", "--out=r.csv")
    with open_run("r.milac") as run:
        for other in (recorded.to_dataframe(), run.to_dataframe(), pandas.read_csv("r.csv")):
            pandas.testing.assert_frame_equal(table, other)
        again = replay(run)
    with pytest.raises(StateError, match="is closed"):
        run.to_dataframe()
    again.save("e.npy")
    assert np.array_equal(np.load("e.npy"), again.estimates)
    assert again.recorded["sum_rate"] == pytest.approx(table["sum_rate"].mean())


def test_a_run_on_instruments_is_always_recorded():
    with emulate(load_setup("desk")) as lab, traffic_log("traffic.log"):
        result = run_setup(lab.setup, blocks=1, keep_rows=False)
    with open_run(result.path) as run:
        assert len(run) == 1
    assert "*IDN?" in Path("traffic.log").read_text("utf-8")
    assert list(result.to_dataframe()["sum_rate"]) == [result.sum_rate]
    with pytest.raises(StateError, match="keep_rows=True"):
        run_setup(load_setup("desk"), blocks=1, keep_rows=False).to_dataframe()
    with pytest.raises(InputError, match="1 block or more"):
        run_setup(lab.setup, blocks=0)


def test_a_written_setup_loads_as_itself():
    write_setup(setup := load_setup("desk", {"training.snr_db": 7}), "mine.toml")
    assert load_setup("mine.toml") == setup


def test_the_firmware_is_that_of_the_command():
    written = write_firmware(load_setup("desk-vna"), "ours")
    milac("firmware", "desk-vna", "--out=theirs")
    assert {p.name: p.read_bytes() for p in written.files} == {p.name: p.read_bytes() for p in Path("theirs").iterdir()}
    assert written.switch_ports == 6 + 2


def test_inspection_gives_arrays():
    np.save("a.npy", matrix := gaussian(1, 3, 2))
    assert np.array_equal(inspect_file(Path("a.npy")).facts["matrix"], matrix)
    assert inspect_file("desk").facts["setup"]["system"]["antennas"] == 4


def test_junit_holds_a_garbled_failure():
    results = [Result("B1", "main", "", "passed", 3, 0.1), Result("B2", "main", "", "failed", 3, 0.2, "<\x07>")]
    write_junit(results, "c.xml")
    suite = ElementTree.parse("c.xml").getroot()
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")
    assert suite.find("testcase[@name='B2-main']/failure").text == "<?>"


@pytest.mark.parametrize(
    "write",
    [
        lambda **options: write_setup(load_setup("desk"), "config.py", **options),
        lambda **options: write_firmware(load_setup("desk"), ".", **options),
        lambda **options: write_junit([], "config.py", **options),
        lambda **options: run_setup(load_setup("desk"), blocks=1, out="config.py", **options),
        lambda **options: run_setup(load_setup("desk"), blocks=1, statistics_out="config.py", **options),
    ],
)
def test_no_file_is_replaced_without_overwrite(write):
    Path("config.py").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        write()
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"config.py": "mine"}
    write(overwrite=True)
    assert Path("config.py").read_bytes() != b"mine"

"""Add samples of the newest formats: python tests/released/write_samples.py tests/stored/N.

A sample that is there already is left as it is.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np

from milac_hw import BaseStation, load_setup, make_plan, open_bench, run_setup
from milac_hw.calibration import calibrate
from milac_hw.files import Touchstone, save_statistics
from milac_hw.records import RunWriter


def switched(path):
    command = [sys.executable, "-m", "milac_hw", "calibrate", "desk-vna", "--out", path.name, "--json"]
    printed = subprocess.run(command, cwd=path.parent, stdout=subprocess.PIPE, check=True)
    Path(f"{path}.json").write_bytes(printed.stdout)
    Path(f"{path}.sweeps").unlink()


def unfinished(path):
    setup = load_setup("desk", ["board.cell=ideal", "training.statistics=learned", "training.learning_blocks=3"])
    with open_bench(setup) as bench:
        BaseStation(setup, bench, journal=path)


def objects(path):
    """A run whose setup holds an object of each kind that the twin reads."""
    keys = {"board.cell": "table", "board.table": {"code": [0, 63], "C (pF)": [0.9, 2.7], "Q": [80, 60]}}
    keys["system.antennas_file"] = Touchstone(np.array([1e9]), 0.1j * np.eye(4)[None])
    keys |= {"channel.model": "measured", "channel.file": np.random.default_rng(1).normal(0, 2e-5, (12, 4, 2, 2))}
    setup = load_setup("desk", keys | {"channel.axes": "nmkc"})
    with open_bench(setup) as bench:
        keys = {"training.statistics_file": BaseStation(setup, bench).plan.statistics}
        setup = load_setup(setup, keys | {"board.calibration": calibrate(setup, bench, states=12)})
    with open_bench(setup) as bench, RunWriter(path, station := BaseStation(setup, bench)) as writer:
        for _ in range(2):
            writer.add(station.run_block())
    Path(f"{path}.json").write_text(json.dumps(station.summary()) + "\n")


def timed(path):
    """A run with a clock, skipped blocks and a one-pass tuner, which is saved beside it."""
    keys = {"precoding.tuning": "direct", "precoding.power": "drive", "precoding.renew_digital": True}
    keys |= {"timing.clock": "modelled", "timing.link_bits_per_s": 1e5, "channel.speed_m_per_s": 3}
    result = run_setup(load_setup("desk", keys), blocks=3, out=path, tuner_out=path.with_name("desk.tuner"))
    Path(f"{path}.json").write_text(json.dumps(result.summary() | {"out": None}) + "\n")


def planar(path):
    setup = load_setup("desk", {"system.array": [2, 2]})
    save_statistics(make_plan(setup).statistics, path)


folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
samples = {"switched.cal": switched, "unfinished.learning": unfinished, "objects.milac": objects, "timed.milac": timed}
samples["planar.stats"] = planar
for name, write in samples.items():
    if not (folder / name).exists():
        write(folder / name)

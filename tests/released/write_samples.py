"""Add samples of the newest formats: python tests/released/write_samples.py tests/stored/N.

A sample that is there already is left as it is.
"""

import contextlib
import json
import subprocess
import sys
from pathlib import Path

from milac_hw import load_setup, open_bench, run_setup
from milac_hw.calibration import calibrate

BAND = {"system.subcarriers": 8, "system.symbol_rate_hz": 2e7, "channel.delay_spread_s": 2e-8}


def calibration(path):
    keys = [f"--set={key}={value}" for key, value in BAND.items()]
    command = [sys.executable, "-m", "milac_hw", "calibrate", "desk-vna", *keys, "--out", path.name, "--json"]
    printed = subprocess.run(command, cwd=path.parent, stdout=subprocess.PIPE, check=True)
    Path(f"{path}.json").write_bytes(printed.stdout)
    Path(f"{path}.sweeps").unlink()


def unfinished(path):
    def interrupt(done, _):
        if done == 5:
            raise KeyboardInterrupt

    setup = load_setup("desk", BAND)
    with open_bench(setup) as bench, contextlib.suppress(KeyboardInterrupt):
        calibrate(setup, bench, states=12, journal=path, progress=interrupt)


def run(path):
    """A run with learned statistics, which are saved beside it."""
    setup = load_setup("desk", BAND | {"training.statistics": "learned", "training.learning_blocks": 8})
    result = run_setup(setup, blocks=2, out=path, statistics_out=path.with_suffix(".stats"))
    Path(f"{path}.json").write_text(json.dumps(result.summary() | {"out": None}) + "\n")


folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
samples = {"band.cal": calibration, "unfinished-band.cal.sweeps": unfinished, "band.milac": run}
for name, write in samples.items():
    if not (folder / name).exists():
        write(folder / name)

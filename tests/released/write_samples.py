"""Add samples of the newest formats: python tests/released/write_samples.py tests/stored/N.

A run file names its calibration by the whole path, so take that path out of a new sample's header.
"""

import subprocess
import sys
from pathlib import Path

from milac_hw import BaseStation, load_setup, open_bench

COMMANDS = ("calibrate desk-vna --out switched.cal",)

folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
for command in COMMANDS:
    words = command.split()
    printed = subprocess.run(
        [sys.executable, "-m", "milac_hw", *words, "--json"], cwd=folder, stdout=subprocess.PIPE, check=True
    )
    (folder / f"{words[words.index('--out') + 1]}.json").write_bytes(printed.stdout)
(folder / "switched.cal.sweeps").unlink()
setup = load_setup("desk", ["board.cell=ideal", "training.statistics=learned", "training.learning_blocks=3"])
with open_bench(setup) as bench:
    BaseStation(setup, bench, journal=folder / "unfinished.learning")

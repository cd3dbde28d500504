"""Add samples of the newest formats: python tests/released/write_samples.py tests/stored/N.

A sample that is there already is left as it is.
"""

import json
import sys
from pathlib import Path

from milac_hw import BaseStation, Design, load_setup, run_setup, write_setup
from milac_hw.boards import Butler, FrontEnd, SwitchedCrossbar, TunableBoard
from milac_hw.calibration import calibrate
from milac_hw.circuits import Netlist, SwitchedCapacitor
from milac_hw.control import ModelledClock
from milac_hw.radio import OneRing
from milac_hw.simulator import HiddenErrors, Twin
from milac_hw.studies import sweep


def of_a_design(path):
    channel = OneRing(antennas=8, users=2, spacing=0.5, delay_spread_s=2e-8)
    stages = FrontEnd([TunableBoard(2, 4), Butler(4, 8)])
    design = Design(stages, channel.statistics, subcarriers=4, precoder="wmmse", clock=ModelledClock())
    return BaseStation(design, Twin(design, channel)).run(2, out=path)


def of_a_setup(path):
    return run_setup(load_setup("desk"), blocks=2, out=path)


def of_netlists(path):
    """A crossbar before a netlist, both calibrated."""
    net = Netlist(4, 4)
    for number, port in enumerate(net.inputs):
        net.line(port, number, 40)
        net.switch(number, [net.outputs[number], net.outputs[number - 1]])
        net.cell(number, "ground", SwitchedCapacitor())
    channel = OneRing(antennas=4, users=2, spacing=0.5)
    design = Design(FrontEnd([SwitchedCrossbar(2, 4), net]), channel.statistics)
    twin = Twin(design, channel, errors=HiddenErrors(cell_spread=0.02, line_phase_deg=90))
    calibrate(design, twin, chains=False).save(path.with_suffix(".cal"), overwrite=True)
    return BaseStation(design.replace(calibration=path.with_suffix(".cal")), twin).run(2, out=path)


folder = Path(sys.argv[1])
folder.mkdir(exist_ok=True)
for name, run in {"design.milac": of_a_design, "keys.milac": of_a_setup, "netlists.milac": of_netlists}.items():
    if not (folder / name).exists():
        (folder / f"{name}.json").write_text(json.dumps(run(folder / name).summary() | {"out": None}) + "\n")
if not (folder / "setup-2.toml").exists():
    write_setup(load_setup("desk", {"timing.clock": "ideal"}), folder / "setup-2.toml")
if not (folder / "sweep-2").exists():
    for path in sweep(load_setup("desk"), {"system.transmit_dbm": [-20, 30]}, blocks=2, out=folder / "sweep-2").files:
        path.unlink()

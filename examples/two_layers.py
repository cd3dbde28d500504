"""A MiLAC of two layers: varactors join the RF chains to hidden nodes, and those to the antennas."""

import itertools

from milac_hw import BaseStation, Design
from milac_hw.calibration import calibrate
from milac_hw.circuits import Netlist, Varactor
from milac_hw.radio import OneRing
from milac_hw.simulator import HiddenErrors, Twin

net = Netlist(inputs=2, outputs=6, frequency_hz=1e9)
hidden = ["a", "b", "c", "d"]
for port in (*net.inputs, *net.outputs):
    net.line(port, ("pad", port), degrees=30)
    net.cell(("pad", port), "ground", Varactor())
for node in hidden:
    net.cell(node, "ground", Varactor())
for port, node in itertools.product((*net.inputs, *net.outputs), hidden):
    net.cell(("pad", port), node, Varactor())

channel = OneRing(antennas=6, users=2, spacing=0.5, path_gain_db=-50)
design = Design(net, channel.statistics, transmit_dbm=-15, pilot_snr_db=10)
twin = Twin(design, channel, errors=HiddenErrors(cell_spread=0.03, line_phase_deg=360))

calibration = calibrate(design, twin, chains=False)
print(calibration)
print(BaseStation(design.replace(calibration=calibration), twin).run(blocks=10))

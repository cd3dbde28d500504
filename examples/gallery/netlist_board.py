"""
Does a MiLAC of two layers work?
================================

A ``Netlist`` describes any board. In this one, varactors join the RF chains to four hidden nodes, and those to the
antennas. You make a node by naming it.
"""

import itertools

import matplotlib.pyplot as plt

from milac_hw import BaseStation, Design
from milac_hw.calibration import calibrate
from milac_hw.circuits import Netlist, Varactor
from milac_hw.radio import OneRing
from milac_hw.simulator import HiddenErrors, Twin

net = Netlist(inputs=2, outputs=6, frequency_hz=1e9)
ports, hidden = (*net.inputs, *net.outputs), ["a", "b", "c", "d"]
for port in ports:
    net.line(port, ("pad", port), degrees=30)
    net.cell(("pad", port), "ground", Varactor())
for node in hidden:
    net.cell(node, "ground", Varactor())
for port, node in itertools.product(ports, hidden):
    net.cell(("pad", port), node, Varactor())

# %%
# The netlist is now a board like any other. Its twin has scatter and cables of unknown length, so we calibrate it
# before we run the loop.

channel = OneRing(antennas=6, users=2, spacing=0.25, path_gain_db=-50)
design = Design(net, channel.statistics, transmit_dbm=-15, pilot_snr_db=10)
twin = Twin(design, channel, errors=HiddenErrors(cell_spread=0.03, line_phase_deg=360))

calibration = calibrate(design, twin, chains=False)
result = BaseStation(design.replace(calibration=calibration), twin).run(blocks=20)
print(calibration, result, sep="\n")
result.plot(ax=plt.gca())
plt.show()

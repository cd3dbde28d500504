"""
Can 16 RF chains do the work of 256?
====================================

The paper claims that a base station with MiLACs estimates the channel as well as a digital array, and nearly keeps its
rate. We build the paper's system of 256 antennas and 16 users. One ideal board combines the pilots, and two more in
cascade form the beams, in the 60 dimensions that the users' channels span.
"""

import matplotlib.pyplot as plt

from milac_hw import BaseStation, Design
from milac_hw.boards import FrontEnd, IdealBoard
from milac_hw.radio import OneRing
from milac_hw.simulator import Twin
from milac_hw.studies import sweep

channel = OneRing(antennas=256, users=16)
cascade = FrontEnd([IdealBoard(inputs=16, outputs=60), IdealBoard(inputs=60, outputs=256)])
design = Design(cascade, channel.statistics, receive_front_end=IdealBoard(inputs=16, outputs=256))
print(BaseStation(design, Twin(design, channel)).run(blocks=50))

# %%
# The host needs about a hundredth of a digital array's operations. A sweep shows that the result holds at other pilot
# powers too. A design without a front end is a digital array.

grid = {"pilot_snr_db": [-10, -5, 0, 5, 10], "front_end": {"MiLAC": cascade, "digital array": None}}
result = sweep(design, grid, channel=channel, blocks=100, workers=1)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
result.plot(["nmse_db", "effective_sum_rate"], ax=axes)
plt.show()

# %%
# The errors are the same. The MiLAC's effective rate is a little lower, because it trains in four frames and not in
# one. These boards are ideal, and cannot be built. ``milac reproduce`` draws all ten of the paper's result panels, and
# checks its claims.

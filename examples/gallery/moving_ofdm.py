"""
How fast may the users move on a wide band?
===========================================

One board setting must serve all subcarriers, and it grows old while the users move. We send 16 subcarriers across 5
MHz, through a slow board that keeps each setting for ten blocks. The modelled clock counts the time of the host, the
link and the board.
"""

import matplotlib.pyplot as plt

from milac_hw import Design
from milac_hw.boards import LosslessBoard
from milac_hw.control import Downlink, ModelledClock
from milac_hw.radio import OneRing
from milac_hw.studies import sweep

channel = OneRing(antennas=16, users=4, spacing=0.5, path_gain_db=-95, speed_m_per_s=1)
design = Design(
    LosslessBoard(inputs=6, outputs=16),
    channel.statistics,
    subcarriers=16,
    symbol_rate_hz=5e6,
    coherence_symbols=7500,
    pilot_snr_db=20,
    clock=ModelledClock(),
    downlink=Downlink(hold_blocks=10),
)

# %%
# The RF chains can renew their digital matrices in every block, from one more pilot frame through the old setting.

grid = {
    "channel.speed_m_per_s": [3, 10, 30],
    "downlink.renew_digital": {"renewed in every block": True, "held with the board": False},
}
result = sweep(design, grid, channel=channel, blocks=30, drops=2, workers=1)

print(result.to_dataframe().pivot_table("effective_sum_rate", *grid).round(1))
result.plot("effective_sum_rate", ax=plt.gca())
plt.show()

# %%
# An old setting soon stops cancelling interference, but its beams stay useful. So a renewed digital matrix keeps much
# of the rate. The two spare RF chains give it room to do so. The bars are 95% confidence intervals.

"""
How does my own tuner compare?
==============================

In each block, a tuner turns the channel estimate into a code for every cell. Your own is a plain function. Its ``aim``
scores any codes through the whole circuit, and gives their gradient.
"""

import matplotlib.pyplot as plt
import numpy as np

from milac_hw import Design
from milac_hw.boards import TunableBoard
from milac_hw.radio import OneRing
from milac_hw.studies import compare
from milac_hw.tuning import OnePass, Search


def descent(board, aim):
    """Start from a low bias, and take ever smaller steps against the gradient."""
    top = board.encoding.max_code
    codes = np.full(len(board.topology.pairs), top // 4)
    for step in np.geomspace(top / 8, top / 100, 12).astype(int):
        trial = np.clip(codes - step * np.sign(aim.gradient(codes)).astype(int), 0, top)
        codes = min(codes, trial, key=aim.cost)
    return codes


# %%
# ``compare`` runs all designs on the same channels. It counts the solves behind ``aim`` as the host's work, and charges
# their time to the rate. Its verdict is about the first design.

channel = OneRing(antennas=16, users=4, spacing=0.5, path_gain_db=-50)
design = Design(TunableBoard(inputs=4, outputs=16), channel.statistics, transmit_dbm=-15)
tuners = {"descent": descent, "search": Search(), "one pass": OnePass()}
designs = {name: design.replace(tuner=tuner) for name, tuner in tuners.items()}

result = compare(designs, channel=channel, blocks=20, drops=3, workers=1)
print(*result.verdict(), sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(9, 2.6), layout="constrained")
result.plot("effective_sum_rate", ax=axes[0], power="drive")
result.plot("latency_s", ax=axes[1], power="drive")
plt.show()

# %%
# A slow tuner loses twice. Its precoder arrives late in the block, and until then the board holds the precoder of
# another channel.

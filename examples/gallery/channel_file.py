"""
What does a MiLAC achieve on my own channel data?
=================================================

milac-hw reads channels from NumPy, MATLAB and HDF5 files, such as those of Sionna, DeepMIMO or a channel sounder. To
have a file, we write 300 snapshots of four users, each with three paths.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.io import savemat

from milac_hw import Design
from milac_hw.boards import Butler, SwitchedCrossbar
from milac_hw.files import read_channel
from milac_hw.studies import compare

rng = np.random.default_rng(1)
angles = np.radians(rng.normal([[-50], [-20], [10], [40]], 5, (4, 3)))
waves = np.exp(1j * np.pi * np.arange(16)[:, None, None] * np.sin(angles))  # antenna, user, path
fading = rng.normal(size=(300, 4, 3, 2)) @ [1, 1j]  # snapshot, user, path
savemat("campus.mat", {"H": np.einsum("mkp,nkp->kmn", waves, fading)})

# %%
# The axes are recognised by their sizes, in any order. The file has a scale of its own, so we state the path gain.

channel = read_channel("campus.mat", antennas=16, users=4).replace(path_gain_db=-95)
print(channel.at(0).shape, [group.users for group in channel.statistics.groups])

# %%
# Each half of the file is run with the statistics of the other half, so no block is scored on data that the controller
# has seen.

design = Design(SwitchedCrossbar(inputs=4, outputs=16), channel.statistics)
designs = {
    "crossbar": design,
    "Butler matrix": design.replace(front_end=Butler(inputs=4, outputs=16)),
    "digital array": design.replace(front_end=None),
}
result = compare(designs, channel=channel, blocks=40, drops=4, workers=1)
print(*result.verdict(), sep="\n")

figure, axis = plt.subplots(figsize=(7, 2.6), layout="constrained")
result.plot("effective_sum_rate", ax=axis, power="drive")
plt.show()

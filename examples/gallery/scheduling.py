"""
Who is served when there are more users than RF chains?
=======================================================

Eight users share a crossbar of switches with four RF chains. All are trained, and a rule chooses at most four for each
block. Half of the users are 15 dB weaker than the others.
"""

import matplotlib.pyplot as plt

from milac_hw import Design
from milac_hw.boards import SwitchedCrossbar
from milac_hw.control import Downlink
from milac_hw.radio import OneRing
from milac_hw.studies import sweep

channel = OneRing(antennas=16, users=8, spacing=0.5, path_gain_db=[-90, -105])
design = Design(
    SwitchedCrossbar(inputs=4, outputs=16),
    channel.statistics,
    pilot_snr_db=10,
    precoder="rzf-equal",
    downlink=Downlink(renew_digital=True),
)

# %%
# With ``samples``, a sweep keeps each user's SINR in each block. A metric is any function of a block.

rules = {"user_selection": ["greedy", "fair", "round-robin"]}
metrics = {"users_served": lambda block: len(block.users)}
result = sweep(design, rules, channel=channel, blocks=150, workers=1, samples=True, metrics=metrics)

print(result.to_dataframe()[["user_selection", "sum_rate", "users_served"]].round(1))
print(result.user_samples().pivot_table("rate", "user_selection", "user").round(1))
result.plot_cdf(ax=plt.gca())
plt.show()

# %%
# A user that is not served has a rate of zero, which is why each curve starts at one half or more. The greedy rule
# prefers the strong users. The fair rule gives the weak ones half as much again, at about the same sum rate.

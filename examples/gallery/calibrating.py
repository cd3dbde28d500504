"""
What does calibration buy?
==========================

No real board matches its design. Here the virtual lab hides an etched board with scatter, a stuck cell and cables of
unknown length behind an emulated DAC and network analyzer. The real drivers reach them over VISA. On a real bench, only
the drivers and their addresses differ.
"""

import matplotlib.pyplot as plt
import numpy as np

from milac_hw import Design, ManualBoard
from milac_hw.boards import Crossbar, TunableBoard
from milac_hw.calibration import calibrate
from milac_hw.devices import Bench
from milac_hw.drivers import open_driver
from milac_hw.radio import OneRing
from milac_hw.simulator import HiddenErrors, emulate

board = TunableBoard(inputs=2, outputs=4, layout=Crossbar(pitch_m=5e-3))
channel = OneRing(antennas=4, users=2)
design = Design(board, channel.statistics, transmit_dbm=-15)
errors = HiddenErrors(cell_spread=0.05, etching_error=0.03, line_phase_deg=360, stuck_cells=1, analyzer_noise_db=-70)
lab = emulate(design, channel=channel, errors=errors)

dac, analyzer = lab.instruments["main"], lab.instruments["analyzer"]
print(dac["driver"], "at", dac["address"])
bench = Bench.of(
    open_driver(dac["driver"], dac["address"], board),
    open_driver(analyzer["driver"], analyzer["address"], board),
)

# %%
# Calibration first reports that its simplest model will not do, which is normal for an etched board. It names the stuck
# cell by the two ports that it joins.

calibration = calibrate(board, bench)
print(calibration)

# %%
# We now ask the board for 20 random matrices, first by its design and then by its calibration. Each time, the analyzer
# measures what the board really gives.

matrices = np.random.default_rng(1).normal(size=(20, 4, 2, 2)) @ [1, 1j]
for label, known in {"as designed": design, "calibrated": design.replace(calibration=calibration)}.items():
    by_hand, errors_db = ManualBoard(known, bench), []
    for matrix in matrices:
        by_hand.set(matrix)
        errors_db.append(by_hand.measure().error_db)
    print(f"{label}: median error {np.median(errors_db):.0f} dB")
    plt.ecdf(errors_db, label=label)

bench.close()
lab.close()
plt.gca().set(xlabel="measured error of the matrix (dB)", ylabel="share of the matrices")
plt.legend()
plt.show()

# %%
# Without a calibration, the error is as large as the matrix itself. With one, the tuner also works around the stuck
# cell. The worst errors that remain are those of matrices beyond the board's reach.

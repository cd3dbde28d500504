"""How large may a board be? `desk-pcb` against the electrical length of its traces.

Usage: python trace_length.py [TARGETS]. It writes trace-length.png.
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from milac_hw import compile_matrix, load_setup, open_bench
from milac_hw.calibration import calibrate

DEGREES = [5, 10, 20, 45, 70, 90, 120, 160, 220, 350]
# A trace has five pitches, and a millimetre of it is 1.8° at 900 MHz.
PITCH_PER_DEGREE_M = 1e-3 / 1.8 / 5
USEFUL_DEGREES = 90


def one_length(degrees, model, targets):
    """The calibration's accuracy, and the medians of error and loss on the true board. It knows no layout."""
    keys = {"board.layout": "point", "twin.layout": "crossbar", "board.pitch_m": degrees * PITCH_PER_DEGREE_M}
    setup, rows = load_setup("desk-pcb", keys | {"board.model": model, "board.model_accuracy_db": 0}), []
    with open_bench(setup) as bench, tempfile.TemporaryDirectory() as folder:
        calibration = calibrate(setup, bench, chains=False)
        calibration.save(path := Path(folder, "board.cal"))
        for target in targets:
            compiled = compile_matrix(target, load_setup(setup, {"board.calibration": path}))
            bench.boards["main"].store(0, compiled.synthesis.configuration)
            bench.boards["main"].select(0)
            s21 = np.mean([bench.analyzers["main"].measure(9e8).s[0, 2:, :2] for _ in range(16)], axis=0)
            waves, norm = s21 @ compiled.digital, np.linalg.norm
            rows.append([norm(waves / 2 / compiled.gain - target) / norm(target), norm(compiled.digital) / norm(waves)])
    return [calibration.boards["main"].accuracy_db, *20 * np.log10(np.median(rows, axis=0))]


def main(count):
    targets = np.linalg.qr(np.random.default_rng(1).standard_normal((count, 4, 4)).view(complex))[0]
    figure = Figure((11, 3.6), layout="constrained")
    axes = figure.subplots(1, 3)
    for model, lengths in (("network", DEGREES), ("lumped", [degrees for degrees in DEGREES if degrees <= 20])):
        results = np.transpose([one_length(degrees, model, targets) for degrees in lengths])
        for axis, values in zip(axes, results, strict=True):
            axis.plot(lengths, values, "o-", label=f"{model} model")
    labels = ("calibration's accuracy (dB)", "error on the true board (dB)", "insertion loss (dB)")
    for axis, label in zip(axes, labels, strict=True):
        axis.axvspan(USEFUL_DEGREES, 400, color="0.9", label="past the useful limit")
        axis.set(xlabel="electrical length of a trace (degrees)", ylabel=label, xscale="log", xlim=(4, 400))
        axis.set_xticks(ticks := [5, 10, 20, 45, 90, 180, 360], map(str, ticks))
        axis.minorticks_off()
        axis.grid(alpha=0.3)
    axes[2].legend()
    figure.savefig("trace-length.png", dpi=110)


if __name__ == "__main__":
    logging.disable()
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)

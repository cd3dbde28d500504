"""Synthesis on the `bench` board, and its whole loop beside the digital baseline.

Pass seeds to draw other sets of 100 targets.
"""

import sys
import time

import numpy as np

from milac_hw import load_setup, make_plan
from milac_hw.maths import synthesise
from milac_hw.studies import sweep

model = make_plan(load_setup("bench")).models["main"]
for seed in map(int, sys.argv[1:] or ["1"]):
    rng, rows = np.random.default_rng(seed), []
    for _ in range(100):
        target = np.linalg.qr(rng.standard_normal((16, 8)).view(complex))[0]
        start = time.perf_counter()
        result = synthesise(target, model)
        rows.append((result.error_db, result.insertion_loss_db, time.perf_counter() - start))
    errors, (error, loss, seconds) = np.array(rows)[:, 0], np.median(rows, axis=0)
    print(
        f"seed {seed}: span error median {error:.1f} dB (target -50), worst {errors.max():.1f} dB (target -30, "
        f"{(errors > -30).sum()} above), median loss {loss:.1f} dB (target 8), median {seconds:.3f} s (target 0.2)"
    )

for name in () if sys.argv[1:] else ("bench", "desk"):
    (digital,) = sweep(load_setup(name), {"training.scheme": ["digital"]}, blocks=500).rows
    for row in sweep(load_setup(name), {"precoding.architecture": ["single", "cascade"]}, blocks=500).rows:
        print(
            f"{name}, {row['precoding.architecture']}: {row['sum_rate']:.2f} of {digital['sum_rate']:.2f} bit/s/Hz "
            f"({row['sum_rate'] / digital['sum_rate']:.1%}), "
            f"NMSE {row['nmse_db']:.2f} against {digital['nmse_db']:.2f} dB "
            f"(closed forms {row['nmse_theory_db']:.2f}, {digital['nmse_theory_db']:.2f}), "
            f"insertion loss {row['insertion_loss_db']:.1f} dB"
        )

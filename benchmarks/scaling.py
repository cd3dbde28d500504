"""Time and peak memory of the loop against M, with G = 4, each size in a process of its own, on one thread."""

import os
import resource
import subprocess
import sys
import time

from milac_hw import BaseStation, load_setup, open_bench


def measure(antennas: int, blocks: int) -> None:
    keys = {"system.antennas": antennas, "channel.groups": 4, "system.coherence_symbols": 6000}
    setup, start = load_setup("paper", keys), time.perf_counter()
    with open_bench(setup) as bench:
        station = BaseStation(setup, bench)
        station.run_block()
        ready, host = time.perf_counter(), 0.0
        for _ in range(blocks):
            seconds = station.run_block().seconds
            host += seconds["estimate"] + seconds["precode"]
        each = (time.perf_counter() - ready) / blocks
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    row = (antennas, station.plan.subspace.dimension, blocks, f"{ready - start:.2f}")
    print("|", " | ".join(map(str, row)), f"| {1e3 * host / blocks:.2f} | {1e3 * each:.1f} | {peak:.0f} |")


if len(sys.argv) > 1:
    measure(*map(int, sys.argv[1:]))
else:
    print("| M | dimension | blocks | start (s) | estimate and precode (ms) | block (ms) | peak (MiB) |", flush=True)
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    for size in ((256, 20), (512, 20), (1024, 20), (2048, 20), (2048, 200), (4096, 5), (8192, 5)):
        subprocess.run([sys.executable, __file__, *map(str, size)], check=True)

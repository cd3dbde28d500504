"""Each built-in setup over VISA beside the in-process twin, and then 1,000 blocks with link faults."""

import logging

import numpy as np
from threadpoolctl import threadpool_limits

from milac_hw import BaseStation, Block, Setup, load_setup, open_bench
from milac_hw.simulator import emulate


def run(setup: Setup, blocks: int) -> list[Block]:
    with open_bench(setup) as bench:
        station = BaseStation(setup, bench)
        return [station.run_block() for _ in range(blocks)]


threadpool_limits(1)
logging.disable(logging.WARNING)
for name in ("paper", "bench", "desk"):
    with emulate(load_setup(name)) as lab:
        twin, visa = (np.mean([block.sum_rate for block in run(s, 100)]) for s in (load_setup(name), lab.setup))
    print(f"{name}: {visa:.2f} bit/s/Hz over VISA, {twin:.2f} in process ({visa / twin - 1:+.2%}, target 3%)")

for name in ("paper", "bench", "desk"):
    # With so little noise, a good block's estimate is the twin's even where a capture was repeated.
    setup = load_setup(name, ["training.snr_db=60", "emulator.fault_rate=0.001"])
    with emulate(setup) as lab:
        pairs = list(zip(run(lab.setup, 1000), run(setup, 1000), strict=True))
    distance = max(np.linalg.norm(a.estimate - b.estimate) / np.linalg.norm(b.estimate) for a, b in pairs)
    rate = max(abs(a.sum_rate - b.measured_sum_rate) / b.sum_rate for a, b in pairs)
    print(f"{name}: {len(pairs)} blocks, {lab.faults.total()} faults {dict(lab.faults)}")
    print(f"  worst block: estimate off by {distance:.2%}, sum rate by {rate:.2%}")

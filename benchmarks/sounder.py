"""The share of the digital sum rate that `desk-vna` reaches on its virtual lab, told neither board nor channel.

python benchmarks/sounder.py [SEEDS] [BLOCKS] [section.key=value ...]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from milac_hw import BaseStation, load_setup, open_bench
from milac_hw.calibration import calibrate
from milac_hw.simulator import emulate
from milac_hw.studies import interval


def mean_rate(setup, seed, blocks, first_block=0):
    with open_bench(setup, seed) as bench:
        station = BaseStation(setup, bench)
        station.next_block = first_block
        return np.mean([station.run_block().sum_rate for _ in range(blocks)])


def main(seeds, blocks, keys):
    setup = load_setup("desk-vna", keys)
    # An array with a chain for each antenna, told the statistics, on the very same blocks.
    digital = load_setup(setup, {"training.scheme": "digital", "training.statistics": "known"})
    shares = []
    print("seed  calibration dB  rate  digital  share  seconds")
    for seed in range(1, seeds + 1):
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder, emulate(setup, seed) as lab:
            with open_bench(lab.setup, seed) as bench:
                calibration = calibrate(lab.setup, bench)
            calibration.save(path := Path(folder, "board.cal"))
            rate = mean_rate(load_setup(lab.setup, {"board.calibration": path}), seed, blocks)
        best = mean_rate(digital, seed, blocks, setup.training.learning_blocks)
        accuracy_db, seconds = calibration.boards["main"].accuracy_db, time.perf_counter() - start
        print(f"{seed:4}  {accuracy_db:14.1f}  {rate:4.2f}  {best:7.2f}  {rate / best:5.1%}  {seconds:7.1f}")
        shares.append(rate / best)
    print(f"mean share {np.mean(shares):.1%} ± {interval(np.array(shares)):.1%}")


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if "=" not in word]
    main(*[*numbers, *(5, 200)[len(numbers) :]], [word for word in sys.argv[1:] if "=" in word])

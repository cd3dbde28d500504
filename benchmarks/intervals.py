"""How often the 95% intervals of a study hold the truth, which is taken as the mean of all the repeated studies.

Each repeat has its own seeds. The differences are lossless cells minus digital, paired as in a comparison's verdict.
Usage: python intervals.py [REPEATS]. The default of 200 takes five minutes.
"""

import logging
import sys

import numpy as np

from milac_hw import load_setup
from milac_hw.studies._experiments import FromSetup
from milac_hw.studies._grid import Point
from milac_hw.studies._means import interval
from milac_hw.studies._sweep import Work, run_points

SYSTEM = {"system.antennas": 8, "system.users": 2, "board.cell": "lossless", "system.uplink_noise": "receivers"}
POINTS = [Point(keys, keys) for keys in ({"training.scheme": "auto"}, {"training.scheme": "digital"})]
# Each case's keys, blocks and drops.
CASES = {
    "one drop with fixed path gains": ({"channel.path_gain_db": -95}, 100, 1),
    "six drops": ({}, 25, 6),
    "six drops, each learned": ({"training.statistics": "learned", "training.learning_blocks": 8}, 25, 6),
}


def study(keys: dict, blocks: int, drops: int, seed: int) -> dict[str, tuple[float, float]]:
    """Each result's mean, and half the width of its interval."""
    work = Work(blocks, drops, seed, folder=None, overwrite=False, workers=1, scheduler=None, progress=None)
    own, digital = run_points(FromSetup(load_setup("bench", SYSTEM | keys)), POINTS, work, {})
    found = {name: (own.row[name], own.row[f"{name}_ci"]) for name in ("nmse_db", "effective_sum_rate")}
    for name in ("effective_sum_rate", "bits_per_joule"):
        difference = own.samples[name] - digital.samples[name]
        found[f"difference in {name}"] = own.row[name] - digital.row[name], interval(difference)
    return found


def main(repeats: int) -> None:
    for label, (keys, blocks, drops) in CASES.items():
        studies = [study(keys, blocks, drops, 1 + repeat * drops) for repeat in range(repeats)]
        print(label)
        for name in studies[0]:
            means, widths = np.transpose([own[name] for own in studies])
            print(f"  {name}: {np.mean(np.abs(means - means.mean()) <= widths):.1%}", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(int(sys.argv[1]) if sys.argv[1:] else 200)

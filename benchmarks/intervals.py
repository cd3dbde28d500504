"""How often the 95% intervals of a study hold the truth, which is taken as the mean of all the repeated studies.

Each repeat has its own seeds. The differences are lossless cells minus digital, paired as in a comparison's verdict.
Usage: python intervals.py [REPEATS]. The default of 200 takes ten minutes.
"""

import logging
import sys

import numpy as np

from milac_hw import load_setup
from milac_hw.studies import compare, interval

SYSTEM = {"system.antennas": 8, "system.users": 2, "board.cell": "lossless", "system.uplink_noise": "receivers"}
# Each case's keys, blocks and drops.
CASES = {
    "one drop with fixed path gains": ({"channel.path_gain_db": -95}, 100, 1),
    "six drops": ({}, 25, 6),
    "six drops, each learned": ({"training.statistics": "learned", "training.learning_blocks": 8}, 25, 6),
}


def study(keys: dict, blocks: int, drops: int, seed: int) -> dict[str, tuple[float, float]]:
    """Each result's mean, and half the width of its interval."""
    setup = load_setup("bench", SYSTEM | keys)
    both = compare(
        setup, designs=["own", "digital"], blocks=blocks, drops=drops, seed=seed, workers=1, paper_conventions=True
    )
    (own, digital), samples = both.rows[::2], both.samples[::2]
    found = {name: (own[name], own[f"{name}_ci"]) for name in ("nmse_db", "effective_sum_rate")}
    for name in ("effective_sum_rate", "bits_per_joule"):
        found[f"difference in {name}"] = own[name] - digital[name], interval(samples[0][name] - samples[1][name])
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

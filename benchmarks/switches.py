"""Calibration of `desk-vna` through its switch, on the twin.

python switches.py figures [SEEDS]: the accuracy for switches of several grades, with two paths and with one.
python switches.py yield [SEEDS] [section.key=value ...]: how many healthy boards are refused.
"""

import logging
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from milac_hw import CheckError, load_setup, open_bench
from milac_hw.calibration import calibrate

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support import make_one_path

# Return loss and isolation, in dB.
GRADES = ((200, 200), (20, 50), (15, 50), (20, 40), (15, 35))


def accuracy_db(setup, seed, one_path=False):
    """NaN for a board that is refused."""
    with open_bench(setup, seed) as bench:
        if one_path:
            make_one_path(bench)
        try:
            return calibrate(setup, bench).boards["main"].accuracy_db
        except CheckError as error:
            print(f"seed {seed}: {error}", file=sys.stderr)
            return np.nan


def spread(accuracies):
    accepted = [value for value in accuracies if not np.isnan(value)]
    reached = f"{min(accepted):.1f} to {max(accepted):.1f} dB, " if accepted else ""
    return f"{reached}{len(accuracies) - len(accepted)} of {len(accuracies)} refused"


def main(study, count, keys):
    seeds = range(1, count + 1)
    if study == "yield":
        print(spread([accuracy_db(load_setup("desk-vna", keys), seed) for seed in seeds]))
        return
    for return_loss_db, isolation_db in GRADES:
        grade = {"twin.switch_return_loss_db": return_loss_db, "twin.switch_isolation_db": isolation_db}
        setup = load_setup("desk-vna", grade | {"board.model_accuracy_db": 20})
        two, one = (spread([accuracy_db(setup, seed, one_path) for seed in seeds]) for one_path in (False, True))
        print(f"{return_loss_db} dB, {isolation_db} dB: two paths {two}; one path {one}", flush=True)


if __name__ == "__main__":
    threadpool_limits(1)
    logging.disable()
    main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 5, sys.argv[3:])

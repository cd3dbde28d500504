"""The effective rate against the users' speed, on the calibrated bench-board with the modelled clock.

Every design is scored on the same stretches of the same channel, which lie far enough apart to be independent.
Usage: python moving.py CALIBRATION FIGURE.png. It takes six minutes.
"""

import logging
import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import t as student
from threadpoolctl import threadpool_limits

from milac_hw import BaseStation, load_setup, open_bench

SPEEDS_KMH = (0.3, 1, 3, 10, 30, 100, 300)
STRETCHES, APART, SCORED = 12, 100_000, 90
KEYS = {"precoding.power": "drive", "timing.clock": "modelled", "training.snr_db": 20}
# Each design's keys, and the blocks that it runs before it is scored, so that its first precoder has been replaced.
DESIGNS = {
    "digital, 16 chains": ({"training.scheme": "digital", "twin.chain_gain_db": 0, "twin.chain_phase_deg": 0}, 1),
    "one-pass tuner": ({"precoding.tuning": "direct"}, 1),
    "the search, with a new digital matrix in every block": ({"precoding.renew_digital": True}, 135),
    "the search": ({}, 135),
}


def stretch_rates(keys: dict, lead: int) -> tuple[np.ndarray, dict]:
    setup, means = load_setup("bench-board", keys), []
    with open_bench(setup) as bench:
        station = BaseStation(setup, bench, forecasts=False)
        for stretch in range(1, STRETCHES + 1):
            station.next_block = stretch * APART - lead
            means.append(np.mean([station.run_block().effective_sum_rate for _ in range(lead + SCORED)][lead:]))
    return np.array(means), station.summary()


def interval(samples: np.ndarray) -> np.ndarray:
    return student.ppf(0.975, STRETCHES - 1) * samples.std(axis=-1, ddof=1) / STRETCHES**0.5


def main(calibration: str, path: str) -> None:
    figure, digital = Figure(figsize=(7.5, 4.8), layout="constrained"), None
    axis = figure.add_subplot(xscale="log", xlabel="the users' speed (km/h)", ylabel="effective sum rate (bit/s/Hz)")
    for marker, (label, (own, lead)) in zip("os^v", DESIGNS.items(), strict=True):
        keys = KEYS | {"board.calibration": calibration} | own
        found = [stretch_rates(keys | {"channel.speed_m_per_s": speed / 3.6}, lead) for speed in SPEEDS_KMH]
        rates, summary = np.array([means for means, _ in found]), found[0][1]
        digital = rates if digital is None else digital
        axis.errorbar(SPEEDS_KMH, rates.mean(axis=1), interval(rates), marker=marker, capsize=2, label=label)
        print(f"{label}: latency {1e3 * summary['latency_s']:.3g} ms, {summary['operations']['total']:,} operations")
        print(
            "  rate", rates.mean(axis=1).round(1), "below digital by", (digital - rates).mean(axis=1).round(1), end=""
        )
        print(" ±", interval(digital - rates).round(1), flush=True)
    axis.set_xticks(SPEEDS_KMH, [f"{speed:g}" for speed in SPEEDS_KMH])
    axis.set(ylim=(0, None), title="The etched 16×4 board at 900 MHz, at equal input power, with a 10 GOPS host")
    axis.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        main(*sys.argv[1:])

"""Learned statistics against known ones, tracking against a frozen controller, and the automatic dimension.

Usage: python learning.py [rings|time|tracking] or python learning.py files FILE.npy ..., where each file
holds (snapshots, 64 antennas, 8 users), of an 8 by 8 array if its name ends in 8x8. It takes five minutes.
"""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from milac_hw import BaseStation, load_setup, open_bench

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support import digital_rate

SMALL = {"system.antennas": 64, "system.users": 8, "training.snr_db": 0}
LEARNED = {"training.statistics": "learned"}


def run(keys: dict, blocks: int, seed: int = 1, first: int = 0) -> tuple[BaseStation, dict]:
    setup = load_setup("paper", SMALL | keys)
    with open_bench(setup, seed) as bench:
        station = BaseStation(setup, bench)
        station.next_block = first
        for _ in range(blocks):
            station.run_block()
    return station, station.summary()


def rings() -> None:
    print("one-ring, after 8 blocks, against known statistics on the same 1,000 later blocks; 5 seeds")
    cases = {"two groups": {}, "four groups": {"channel.groups": 4}, "eight groups": {"channel.groups": 8}}
    cases |= {"two groups, 20° of phase error": {"twin.array_phase_deg": 20}}
    for name, keys in cases.items():
        excess, share, sources = [], [], set()
        for seed in range(1, 6):
            station, learned = run(keys | LEARNED | {"training.learning_blocks": 8}, 1000, seed)
            known = run(keys | {"twin.array_phase_deg": 0}, 1000, seed, first=8)[1]
            excess.append(learned["nmse_db"] - known["nmse_db"])
            share.append(100 * learned["sum_rate"] / known["sum_rate"])
            sources.add(station.plan.statistics.source)
        print(f"  {name}: NMSE {min(excess):+.2f} to {max(excess):+.2f} dB, rate {min(share):.1f} to {max(share):.1f}%")
        print("   ", *sources)


def files(*paths: str) -> None:
    for path in paths:
        snapshots, keys = np.load(path), {"channel.model": "measured", "channel.file": path}
        keys |= {"system.array": [8, 8]} if Path(path).stem.endswith("8x8") else {}
        later, system = len(snapshots) - 64, load_setup("paper").system
        powers = {"noise_w": 10 ** (system.noise_dbm / 10 - 3), "transmit_w": 10 ** (system.transmit_dbm / 10 - 3)}
        digital = np.mean([digital_rate(snapshots[64:], snapshots, seed=seed, **powers) for seed in range(3)])
        print(f"{Path(path).name}: digital with each user's covariance of the whole file, {digital:.2f} bit/s/Hz")
        for seed in range(1, 4):
            station, found = run(keys | LEARNED | {"training.learning_blocks": 64}, later, seed)
            subspace, share = station.plan.subspace, 100 * found["sum_rate"] / digital
            print(f"  {share:.1f}%, {len(subspace.groups)} groups, {subspace.dimension} dimensions,", end=" ")
            print(station.plan.statistics.source)
        for rule in ("floor", "auto"):
            station, found = run(keys | {"channel.rank_rule": rule}, len(snapshots))
            print(f"  known, {rule}: {station.plan.subspace.dimension} dimensions,", end=" ")
            print(f"effective rate {found['effective_sum_rate']:.2f}")


def timing() -> None:
    setup = load_setup("paper", LEARNED)
    with open_bench(setup) as bench:
        start = time.perf_counter()
        station = BaseStation(setup, bench)
    print(f"paper: {time.perf_counter() - start:.1f} s, {station.plan.statistics.source}")


def tracking() -> None:
    print("two groups turn by 20° in 1000 blocks; effective rate, against true and current statistics")
    for seed in (1, 2):
        turning, angles = {"twin.turn_deg_per_block": 0.02, "channel.angles_deg": [-30, 30]}, np.array([-30, 30])
        current = [
            run({"channel.angles_deg": list(angles + 0.02 * first), "channel.rank_rule": "auto"}, 20, seed, first)
            for first in range(10, 1000, 20)
        ]
        true = np.mean([found["effective_sum_rate"] for _, found in current])
        for name, share in {"frozen": 0, "tracked": 0.1}.items():
            start = time.perf_counter()
            found = run(turning | LEARNED | {"training.tracking_share": share}, 1000, seed)[1]
            print(f"  seed {seed}, {name}: {100 * found['effective_sum_rate'] / true:.1f}%,", end=" ")
            print(f"{found['reloads']} reloads, {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    studies = {"rings": rings, "time": timing, "tracking": tracking}
    with threadpool_limits(1):
        for name in sys.argv[1:2] or studies:
            (studies | {"files": files})[name](*sys.argv[2:])

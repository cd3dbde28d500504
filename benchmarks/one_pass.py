"""The one-pass tuner beside the search: its share of the rate, its time, and its operations.

Both tuners see the same channels and the same noise, so a share's 95% interval comes from paired blocks.
Usage: python one_pass.py sizes | conditions | etched CALIBRATION | files FILE... | profile
"""

import cProfile
import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np
from threadpoolctl import threadpool_limits
from tuning import share, sized

from milac_hw import BaseStation, load_setup, open_bench
from milac_hw.calibration import calibrate

DIRECT, RENEWED = {"precoding.tuning": "direct"}, {"precoding.renew_digital": True}
RADIATED, LEARNED = {"precoding.power": "radiated"}, {"training.statistics": "learned"}
SIZES = {"16×4": (sized(16, 4), 1000), "64×8": (sized(64, 8, 2), 200), "256×16": (sized(256, 16, 4), 30)}
CONDITIONS = {
    "equal radiated power": RADIATED,
    **{f"{snr} dB pilots": {"training.snr_db": snr} for snr in (-10, 10, 30)},
    "learned statistics": LEARNED,
    "6 chains": {"system.chains": 6},
    "4 bits": {"board.bits": 4},
    "switched capacitors": {"board.cell": "dtc"},
    "a cascade": {"precoding.architecture": "cascade"},
}


def digital_s(station: BaseStation) -> float:
    """R-ZF for one block in plain NumPy: the weights, their norm, and the precoding of each data symbol."""
    system, rng = station.plan.setup.system, np.random.default_rng(0)
    channel = rng.standard_normal((system.antennas, 2 * system.users)).view(complex)
    symbols = rng.standard_normal((system.users, 2 * (system.coherence_symbols - system.users))).view(complex)
    times = []
    for _ in range(50):
        started = time.perf_counter()
        weights = channel.conj() @ np.linalg.inv(channel.T @ channel.conj() + np.eye(system.users))
        weights / np.linalg.norm(weights) @ symbols
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def stations(stack: ExitStack, name: str, keys: dict, *variants: dict) -> Iterator[tuple[BaseStation, float]]:
    for variant in variants:
        setup = load_setup(name, {"precoding.power": "drive"} | keys | variant)
        bench, started = stack.enter_context(open_bench(setup)), time.perf_counter()
        yield BaseStation(setup, bench, forecasts=False), time.perf_counter() - started


def compare(label: str, name: str, keys: dict, blocks: int) -> None:
    """The stations take turns, so that all see the same load on the host."""
    with ExitStack() as stack:
        made = list(stations(stack, name, keys, {}, DIRECT, DIRECT | RENEWED))
        results = [[station.run_block() for station, _ in made] for _ in range(blocks)]
    rates = np.array([[block.effective_sum_rate for block in row] for row in results]).T
    search_s, direct_s, _ = np.median([[block.seconds["precode"] for block in row] for row in results], axis=0)
    (search, _), (direct, start_s), _ = made
    searched, counts = (station.summary()["operations"] for station in (search, direct))
    print(
        f"{label}: {share(rates[1], rates[0])}, with the extra frame {share(rates[2], rates[0])}, "
        f"own check {direct.precoder.tuner_share:.1%}; {1e3 * direct_s:.2f} ms against {1e3 * search_s:.1f} ms, "
        f"{search_s / direct_s:.1f}×, digital {1e3 * digital_s(direct):.2f} ms; operations over digital's "
        f"{counts['total'] / counts['digital_total']:.2f} against {searched['total'] / counts['digital_total']:.1f}; "
        f"start {start_s:.0f} s",
        flush=True,
    )


def sizes() -> None:
    for label, (keys, blocks) in SIZES.items():
        compare(label, "bench", keys, blocks)


def conditions() -> None:
    for label, keys in CONDITIONS.items():
        compare(label, "bench", keys, 300)
    setup = load_setup("bench-imperfect", stuck := {"twin.stuck_cells": 10})
    with open_bench(setup) as bench:
        stuck["board.calibration"] = calibrate(setup, bench)
    compare("bench-imperfect with 10 stuck cells, calibrated", "bench-imperfect", stuck, 300)


def etched(calibration: str) -> None:
    """Each line trains a tuner, which takes two minutes."""
    chosen = ("equal radiated power", "-10 dB pilots", "30 dB pilots", "learned statistics")
    for label, keys in ({"bench-board": {}} | {label: CONDITIONS[label] for label in chosen}).items():
        compare(label, "bench-board", {"board.calibration": calibration} | keys, 300)


def files(*paths: str) -> None:
    """Snapshots of 16 antennas and 4 users with unit path gains, on both boards. The etched one has no errors here."""
    drawn = {"system.frequency_hz": 9e8, "board.layout": "crossbar", "board.pitch_m": 3.5e-3}
    for path in paths:
        keys = {"channel.model": "measured", "channel.file": path, "channel.path_gain_db": -95}
        keys |= {"channel.rank_rule": "auto"}
        compare(path, "bench", keys, 96)
        compare(f"{path}, etched", "bench", keys | drawn | {"board.inductor_h": 16.4e-9}, 48)


def profile() -> None:
    for keys, blocks in SIZES.values():
        with ExitStack() as stack:
            ((station, _),) = stations(stack, "bench", keys, DIRECT)
            estimate = station.run_block().estimate
            with cProfile.Profile() as profiler:
                for _ in range(blocks):
                    station.precoder.load(estimate)
            profiler.print_stats("tottime")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    study, *arguments = sys.argv[1:] or ["sizes"]
    with threadpool_limits(1):
        {work.__name__: work for work in (sizes, conditions, etched, files, profile)}[study](*arguments)

"""OFDM: the share of the digital rate, the calibration of a band, and the cost of a block.

Usage: python wideband.py file CHANNELS.npy | calibration | cost | spread | figure FIGURE.png
"""

import logging
import os
import resource
import subprocess
import sys
import time

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import t as student
from threadpoolctl import threadpool_limits
from timing import side_by_side

from milac_hw import BaseStation, Setup, load_setup, open_bench
from milac_hw.calibration import calibrate

WIDTHS_MHZ, CHAINS = (1, 3, 10, 30), (4, 6, 8)
DROPS, BLOCKS = 6, 8
DIGITAL = {"training.scheme": "digital", "twin.chain_gain_db": 0, "twin.chain_phase_deg": 0}


def rates(setup: Setup, blocks: int, seed: int = 1) -> np.ndarray:
    with open_bench(setup, seed) as bench:
        station = BaseStation(setup, bench, forecasts=False)
        return np.array([station.run_block().sum_rate for _ in range(blocks)])


def share(ours: np.ndarray, digital: np.ndarray) -> tuple[float, float]:
    """The ratio of the means in percent, and its 95% interval from the paired differences."""
    ratio = ours.mean() / digital.mean()
    spread = (ours - ratio * digital).std(ddof=1) / len(ours) ** 0.5 / digital.mean()
    return 100 * ratio, 100 * student.ppf(0.975, len(ours) - 1) * spread


def numpy_rate(path: str) -> float:
    """Regularised zero-forcing at 10 dB on each subcarrier, without any of the package's code."""
    data = np.load(path).astype(complex)
    down = (data / np.sqrt(np.mean(np.abs(data) ** 2, axis=(0, 1, 2)))).swapaxes(2, 3)
    adjoint = down.conj().swapaxes(2, 3)
    beams = adjoint @ np.linalg.inv(down @ adjoint + 0.4 * np.eye(4))
    heard = np.abs(down @ beams / np.linalg.norm(beams, axis=(2, 3), keepdims=True)) ** 2
    own = np.einsum("...kk->...k", heard)
    return np.log2(1 + own / (heard.sum(axis=-1) - own + 0.1)).sum(axis=-1).mean()


def file(path: str) -> None:
    """32 subcarriers of 16 antennas and 4 users across 10 MHz at 900 MHz, at 10 dB with a perfect estimate."""
    keys = {"system.subcarriers": 32, "system.symbol_rate_hz": 1e7, "system.frequency_hz": 9e8}
    keys |= {"channel.model": "measured", "channel.file": path, "channel.axes": "nfmk", "channel.path_gain_db": -100}
    keys |= {"channel.rank_floor": 1e-6, "training.estimator": "perfect", "training.scheme": "global"}
    setup, blocks = load_setup("bench", keys | {"board.inductor_h": 16.4e-9}), len(np.load(path))
    digital = rates(load_setup(setup, DIGITAL), blocks)
    print(f"digital: {digital.mean():.3f} bit/s/Hz, and {numpy_rate(path):.3f} by NumPy")
    cases = {f"lossless, {chains} chains": {"board.cell": "lossless", "system.chains": chains} for chains in CHAINS}
    for tuning in ("search", "direct"):
        own = {"system.chains": 6, "precoding.power": "drive", "precoding.tuning": tuning}
        cases[f"varactors, 6 chains, equal drive, {tuning}"] = own
    for name, own in cases.items():
        print("{}: {:.1f} ± {:.1f}%".format(name, *share(rates(load_setup(setup, own), blocks), digital)), flush=True)


def calibration() -> None:
    for seed in range(1, 6):
        seconds = []
        for subcarriers in (1, 32):
            setup = load_setup("desk-pcb", {"system.subcarriers": subcarriers, "system.symbol_rate_hz": 1.8e7})
            start = time.perf_counter()
            with open_bench(setup, seed) as bench:
                board = calibrate(setup, bench).boards["main"]
            seconds.append(time.perf_counter() - start)
        edges_db = min(board.band_accuracy_db[0], board.band_accuracy_db[-1])
        print(f"seed {seed}: {edges_db:.1f} dB at the edges, {seconds[1]:.2f} s against {seconds[0]:.2f} s")


def cost() -> None:
    """Each block has 20 OFDM symbols, or 1,500 samples if that is more."""
    stations, counts = [], (1, 64, 1024)
    for count in counts:
        keys = {"system.chains": 6, "system.subcarriers": count, "system.symbol_rate_hz": 1e7}
        setup = load_setup("bench", keys | {"system.coherence_symbols": max(1500, 20 * count)})
        with open_bench(setup) as bench:
            stations.append(BaseStation(setup, bench, forecasts=False))
    seconds = side_by_side(*(station.run_block for station in stations), rounds=9, seconds=0.5)
    for count, own in zip(counts, seconds, strict=True):
        print(f"{count} subcarriers: {1e3 * own:.1f} ms per block, {own / seconds[0]:.1f} times as long as one carrier")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MiB")


def spread() -> None:
    """A 5G band, from the start to the end of one block. Each delay spread has a process of its own."""
    keys = ["board.cell=lossless", "system.subcarriers=4096", "system.symbol_rate_hz=122.88e6"]
    keys += ["system.frequency_hz=3.5e9", "system.coherence_symbols=61440"]
    for spread_s in (3e-8, 1e-7, 1e-6):
        options = [f"--set={own}" for own in (*keys, f"channel.delay_spread_s={spread_s}")]
        started = time.perf_counter()
        run = subprocess.Popen(
            [sys.executable, "-m", "milac_hw", "run", "bench", "--blocks=1", *options], stdout=subprocess.DEVNULL
        )
        _, status, used = os.wait4(run.pid, 0)
        print(
            f"{1e9 * spread_s:g} ns: {time.perf_counter() - started:.1f} s, {used.ru_maxrss / 1024:.0f} MiB, "
            f"status {status}"
        )


def drop_rates(keys: dict) -> np.ndarray:
    """The controller knows the board, so the twin has no hidden errors."""
    base = load_setup("bench-board")
    board = {f"board.{key}": getattr(base.board, key) for key in ("layout", "pitch_m", "inductor_h")}
    if keys.get("board.cell") == "lossless":
        board = {}
    keys = {"system.frequency_hz": 9e8, "system.subcarriers": 64, "channel.path_gain_db": -100} | board | keys
    keys = {"training.estimator": "perfect", "precoding.power": "drive"} | keys
    return np.array([rates(load_setup("bench", keys), BLOCKS, seed).mean() for seed in range(1, DROPS + 1)])


def figure(path: str) -> None:
    drawn = Figure(figsize=(8.5, 4), layout="constrained")
    axes = drawn.subplots(1, 2, sharey=True)
    widths = [{"system.symbol_rate_hz": 1e6 * width} for width in WIDTHS_MHZ]
    digital = [drop_rates(own | DIGITAL) for own in widths]
    boards = {"Lossless cells": {"board.cell": "lossless"}, "The etched board of varactors": {}}
    for axis, (title, board) in zip(axes, boards.items(), strict=True):
        for marker, chains in zip("os^", CHAINS, strict=True):
            found = [drop_rates(own | board | {"system.chains": chains}) for own in widths]
            means, intervals = np.transpose([*map(share, found, digital)])
            axis.errorbar(WIDTHS_MHZ, means, intervals, marker=marker, capsize=2, label=f"{chains} RF chains")
            print(f"{title}, {chains} chains:", means.round(1), "±", intervals.round(1), flush=True)
        axis.set(title=title, xscale="log", xlabel="bandwidth (MHz)", ylim=(0, 105))
        axis.set_xticks(WIDTHS_MHZ, map(str, WIDTHS_MHZ))
        axis.grid(alpha=0.3)
    axes[0].set_ylabel("share of the digital sum rate (%)")
    axes[0].legend(loc="lower left", frameon=False)
    drawn.savefig(path, dpi=120)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        {"file": file, "calibration": calibration, "cost": cost, "spread": spread, "figure": figure}[sys.argv[1]](
            *sys.argv[2:]
        )

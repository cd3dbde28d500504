"""desk-radio through the real libiio, against the same setup on the twin: python radios.py rate | endurance"""

import contextlib
import logging
import sys
import tempfile
import time

import numpy as np

from milac_hw import BaseStation, MilacError, load_setup, open_bench, run_setup
from milac_hw.calibration import calibrate
from milac_hw.simulator import emulate
from milac_hw.studies import interval


def calibrated(seed: int, keys: dict):
    """The board's calibration serves both. On the radios, each run measures the chains again."""
    with open_bench(setup := load_setup("desk-radio", {"board.serial": "desk"}), seed) as bench:
        return load_setup(setup, keys | {"board.calibration": calibrate(setup, bench)})


def rate() -> None:
    for name, keys in (("a shared reference", {}), ("their own crystals", {"twin.user_clock_ppm": 2})):
        shares, times = [], []
        for seed in range(1, 11):
            twin = run_setup(calibrated(seed, {}), blocks=40, seed=seed)
            with emulate(calibrated(seed, keys), seed) as lab, open_bench(lab.setup, seed) as bench:
                radios, start = (bench.uplink_source, bench.downlink_source), time.perf_counter()
                station = BaseStation(lab.setup, bench)
                start_s, before = (
                    time.perf_counter() - start,
                    np.sum([(own.own_s, own.transfer_s) for own in radios], 0),
                )
                found = station.run(40)
                spent = (np.sum([(own.own_s, own.transfer_s) for own in radios], 0) - before) / 40
            shares.append(found.effective_sum_rate / twin.effective_sum_rate)
            times.append([start_s, *spent])
        shares, (start_s, own_s, transfer_s) = 100 * np.array(shares), np.median(times, axis=0)
        print(f"users with {name}: {shares.mean():.1f} ± {interval(shares):.1f}% of the twin's effective rate")
        print(
            f"    start {start_s:.2f} s; a block: the layer {own_s * 1e3:.1f} ms, the transfers "
            f"{transfer_s * 1e3:.1f} ms"
        )


def impatient(setup):
    """The faults hit every instrument, and a lost reply would cost seconds."""
    return load_setup(setup, {f"instruments.{role}.timeout_s": 0.3 for role in setup.instruments})


def endurance() -> None:
    """A block is wrong if its estimate is further from the twin's than noise allows, or its rate is."""
    wrong = lost = hung = faults = 0
    worst = np.zeros(2)
    for seed in range(1, 9):
        setup = calibrated(seed, {"emulator.fault_rate": 0.01, "emulator.board": "controller", "training.snr_db": 30})
        twin = run_setup(setup, blocks=250, seed=seed).blocks
        with emulate(setup, seed) as lab, open_bench(impatient(lab.setup), seed) as bench:
            station = BaseStation(lab.setup, bench)
            for known in twin:
                start, station.next_block = time.perf_counter(), known.index
                try:
                    block = station.run_block()
                except MilacError:
                    lost += 1
                    continue
                # Each user's channel has the phase of its own radio's chain.
                overlaps = (block.estimate.conj() * known.estimate).sum(axis=0)
                missed = np.linalg.norm(block.estimate * overlaps / np.abs(overlaps) - known.estimate)
                errors = (
                    missed / np.sqrt(station.plan.path_gains.sum() * 4),
                    abs(block.sum_rate - known.measured_sum_rate),
                )
                worst, wrong = np.maximum(worst, errors), wrong + (errors[0] > 0.25 or errors[1] > 1.5)
                hung += time.perf_counter() - start > 10
        faults += sum(lab.faults.values())
    print(f"2000 blocks, {faults} faults: {wrong} wrong, {lost} lost, {hung} hung")
    print(f"worst error of the estimate {worst[0]:.1%}, and of the rate {worst[1]:.2f} bit/s/Hz")


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # every run on a lab is recorded
        {"rate": rate, "endurance": endurance}[sys.argv[1]]()

"""Seeded runs whose results are stored in runs.npz. `python pinned_runs.py NAME…` stores the named ones anew.

Renew a run only where its result was wrong and has been corrected, and say why in the commit.
"""

import hashlib
import sys
from pathlib import Path

import numpy as np
import scipy.linalg

from milac_hw import BaseStation, load_setup, open_bench

FILE, BLOCKS, SEED = Path(__file__).with_name("runs.npz"), 3, 5

SMALL = {"system.antennas": 16, "system.users": 4, "channel.spacing": 0.5, "channel.rank_floor": 0.01}
BAND = {"system.subcarriers": 8, "system.symbol_rate_hz": 2e7, "channel.delay_spread_s": 2e-8}
ONE_PASS = {"precoding.tuning": "direct", "precoding.tuner_draws": 4}
RENEWED = {"precoding.renew_digital": True, "channel.speed_m_per_s": 10.0}
# The host is so fast that no rate here depends on how its operations are counted.
CLOCK = {"timing.clock": "modelled", "timing.operations_per_s": 1e20, "timing.extra_delay_s": 2e-5}
CLOCK |= {"channel.speed_m_per_s": 10.0, "board.settling_s": 1e-6}
FAIR = {"system.uplink_noise": "receivers", "training.repeats": "auto", "precoding.power": "drive"}
CASCADE = {"precoding.architecture": "cascade"}

BOARDS = {
    "ideal": ("paper", SMALL),
    "lumped": ("desk", {}),
    "etched": ("desk-pcb", {"twin.line_phase_deg": 5, "twin.chain_phase_deg": 5}),
    "lumped, one pass": ("bench", ONE_PASS),
    "etched, one pass": ("desk-pcb", {"twin.line_phase_deg": 5, "twin.chain_phase_deg": 5} | ONE_PASS),
}
RUNS = {
    ", ".join(filter(None, (board, band_name, time_name))): (base, keys | band | time)
    for board, (base, keys) in BOARDS.items()
    for band_name, band in (("", {}), ("band", BAND))
    for time_name, time in (("", {}), ("clock", CLOCK), ("renewed", RENEWED), ("clock and renewal", CLOCK | RENEWED))
}
RUNS |= {
    "paper": ("paper", {}),
    "the paper's form": ("paper", SMALL | {"precoding.form": "paper", "channel.path_gain_db": -20}),
    "one ideal board": ("bench", {"board.cell": "ideal", "precoding.method": "zf", "training.estimator": "ls"}),
    "digital": ("desk", {"training.scheme": "digital", "precoding.method": "wmmse"} | FAIR),
    "digital, band": ("desk", {"training.scheme": "digital", "downlink.modulation": "qpsk"} | BAND),
    "lossless cascade": ("bench", {"board.cell": "lossless", "channel.rank_rule": "auto"} | CASCADE),
    "lumped cascade": ("desk", CASCADE),
    "lumped cascade, band": ("desk", CASCADE | BAND),
    "span": ("desk", {"precoding.method": "zf"}),
    "span, band": ("desk", {"precoding.tune_for": "span"} | BAND),
    "phase mixing": ("desk", {"board.mixing": "phase"}),
    "robust": ("desk", {"precoding.robust": True, "precoding.method": "rzf-equal"} | FAIR),
    "Butler": ("bench", {"board.cell": "butler"} | FAIR),
    "Butler, band": ("bench", {"board.cell": "butler"} | BAND),
    "phase shifters": ("desk", {"board.cell": "phase-shifter"}),
    "learned and tracked": (
        "bench",
        {"board.cell": "ideal", "training.statistics": "learned", "training.tracking_share": 0.5},
    ),
    "learned, band": ("desk", {"board.cell": "ideal", "training.statistics": "learned"} | BAND),
    "planar": ("bench", {"board.cell": "ideal", "system.array": [4, 4], "channel.model": "laplace"}),
    "hidden errors": (
        "desk",
        {"twin.cell_spread": 0.02, "twin.stuck_cells": 1, "twin.adc_bits": 6, "twin.dac_bits": 6}
        | {"twin.angle_offset_deg": 3, "twin.path_gain_offset_db": 1, "twin.array_phase_deg": 5},
    ),
}


def arithmetic():
    """A digest of how this processor and these libraries round. It uses none of the code under test."""
    digest = hashlib.sha256(f"{np.__version__} {scipy.__version__}".encode())
    for kind in (np.complex64, np.complex128):
        matrix = np.random.default_rng(0).standard_normal((40, 80)).view(complex).astype(kind)
        found = matrix @ matrix, scipy.linalg.inv(matrix), *np.linalg.svd(matrix), np.cos(matrix.real)
        digest.update(b"".join(own.tobytes() for own in found))
    return digest.hexdigest()


def results(station):
    """The codes, the drives' sizes and the rates of its first blocks. A drive's phases depend on the linear algebra."""
    blocks = [station.run_block() for _ in range(BLOCKS)]
    found = {
        "rates": [[block.sum_rate, block.measured_sum_rate, block.effective_sum_rate] for block in blocks],
        "drives": [np.linalg.norm(block.drive, axis=-2) for block in blocks],
        "estimates": [np.linalg.norm(block.estimate, axis=-2) for block in blocks],
    }
    if isinstance(blocks[0].configuration, np.ndarray):
        found["codes"] = [block.configuration for block in blocks]
    return {name: np.array(values) for name, values in found.items()}


def run(name):
    with open_bench(setup := load_setup(*RUNS[name]), SEED) as bench:
        return results(BaseStation(setup, bench, forecasts=False))


if __name__ == "__main__":
    stored = dict(np.load(FILE)) if FILE.exists() else {}
    for name in sys.argv[1:] or RUNS:
        stored |= {f"{name}: {part}": values for part, values in (run(name) | {"arithmetic": arithmetic()}).items()}
    np.savez_compressed(FILE, **stored)

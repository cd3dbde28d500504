"""Start-up and block times beside another release: python releases.py PATH/TO/ITS/python.

Each time is the least of several fresh processes, which take turns.
"""

import json
import subprocess
import sys
import tempfile
import time

from threadpoolctl import threadpool_limits

ROUNDS = 9
ONE_PASS = {"precoding.tuning": "direct", "precoding.tuner_draws": 4}
BAND = {"system.subcarriers": 64, "system.symbol_rate_hz": 2e7, "system.coherence_symbols": 20_000}
CASES = {
    "paper": ("paper", {}),
    "digital": ("paper", {"training.scheme": "digital"}),
    "search": ("bench", {}),
    "etched": ("desk-pcb", {}),
    "one pass": ("bench", ONE_PASS),
    "one pass, OFDM": ("bench", ONE_PASS | BAND),
}


def measure(name: str) -> list[float]:
    """The seconds from the first import to the end of the first block, and those of a later block."""
    start = time.perf_counter()
    from milac_hw import BaseStation, load_setup, open_bench

    with open_bench(setup := load_setup(*CASES[name])) as bench:
        station = BaseStation(setup, bench)
        station.run_block()
        times = [time.perf_counter() - start]
        with threadpool_limits(1):
            for _ in range(10):
                start = time.perf_counter()
                for _ in range(15):
                    station.run_block()
                times.append((time.perf_counter() - start) / 15)
    return [times[0], min(times[1:])]


def in_a_new_process(python: str, name: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run([python, __file__, "--case", name], cwd=folder, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


if sys.argv[1] == "--case":
    print(json.dumps(measure(sys.argv[2])))
else:
    for name in CASES:
        rounds = [[in_a_new_process(own, name) for own in (sys.executable, sys.argv[1])] for _ in range(ROUNDS)]
        ours, theirs = ([1e3 * min(times) for times in zip(*own, strict=True)] for own in zip(*rounds, strict=True))
        print(
            f"{name}: start-up {ours[0]:.0f} against {theirs[0]:.0f} ms, block {ours[1]:.2f} against {theirs[1]:.2f} ms"
        )

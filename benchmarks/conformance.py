"""The whole suite, at its defaults, on every broken lab and on healthy ones. Name setups to run only those."""

import logging
import sys
import time

from threadpoolctl import threadpool_limits

from milac_hw import InputError, load_setup, open_bench
from milac_hw.conformance import conform
from milac_hw.simulator import DEFECTS, emulate

SEEDS = 3
BAND = {"system.subcarriers": 8, "system.symbol_rate_hz": 2e7, "channel.delay_spread_s": 1e-8}
SEEN_ON_A_BAND = ("late-capture", "skewed-chain", "reversed-sweep", "long-cable")


def failures(name: str, seed: int, defect: str | None = None) -> list[str]:
    setup = load_setup(name, BAND if defect in SEEN_ON_A_BAND else {})
    with emulate(setup, seed, defect=defect, timeout_s=0.5) as lab, open_bench(lab.setup, seed) as bench:
        results = conform(lab.setup, bench, seed=seed)
    return list(dict.fromkeys(result.requirement for result in results if result.outcome == "failed"))


threadpool_limits(1)
logging.disable(logging.WARNING)
for name in sys.argv[1:] or ("desk", "bench", "paper"):
    for defect in DEFECTS:
        try:
            print(f"{name}, {defect}: {', '.join(failures(name, 1, defect)) or 'NOT CAUGHT'}", flush=True)
        except InputError as error:
            print(f"{name}: {error}")
    start = time.perf_counter()
    alarms = {seed: found for seed in range(1, SEEDS + 1) if (found := failures(name, seed))}
    seconds = (time.perf_counter() - start) / SEEDS
    print(
        f"{name}, healthy: {SEEDS - len(alarms)} of {SEEDS} seeds pass {alarms or ''}, {seconds:.0f} s each", flush=True
    )

"""Side-by-side timing for the benchmarks."""

import statistics
import time
from collections.abc import Callable

from threadpoolctl import threadpool_limits


def side_by_side(*works: Callable[[], object], rounds: int = 15, seconds: float = 0.05) -> list[float]:
    """Median seconds per call of each work, on one thread. Turns alternate, so all see the same load."""
    times: list[list[float]] = [[] for _ in works]
    with threadpool_limits(1):
        for _ in range(rounds):
            for work, own in zip(works, times, strict=True):
                calls, start = 0, time.perf_counter()
                while not calls or time.perf_counter() - start < seconds:
                    work()
                    calls += 1
                own.append((time.perf_counter() - start) / calls)
    return [statistics.median(own) for own in times]


def report(name: str, ours: float, baseline: float) -> None:
    print(f"{name}: {1e3 * ours:.4g} ms against {1e3 * baseline:.4g} ms, {baseline / ours:.1f}×")

"""Running tasks in this process, on local processes, or on a Dask cluster."""

import contextlib
import logging
import pickle
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeAlias

from milac_hw._errors import CheckError, InputError
from milac_hw.studies._tasks import Outcome, Task, run_task

Results: TypeAlias = Generator[tuple[Task, Outcome], None, None]
_FRUITLESS_RESTARTS = 3
_CONNECT_TIMEOUT_S = 10
_WORKER_IDLE_S = 60
_LOOK_FOR_WORKERS_S = 2.0


def run_here(tasks: Sequence[Task]) -> Results:
    for task in tasks:
        yield task, run_task(task)


def _check_portable(tasks: Sequence[Task]) -> None:
    """The pools would bury the reason why a user's function cannot travel."""
    for task in {task.experiment.code: task for task in tasks if task.experiment.code or task.metrics}.values():
        pickle.dumps(task)


def usable_workers(asked: int | None) -> int:
    """One for each core that the job may use. A pool's process has its share of them, and may start no others."""
    import multiprocessing

    from loky import cpu_count

    if multiprocessing.current_process().daemon:
        return 1
    return asked or (1 if multiprocessing.parent_process() else int(cpu_count()))


def _start_worker() -> None:
    """The parent takes the interrupts, and has said what its files gave cause to."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("milac_hw").setLevel(logging.ERROR)


def run_on_processes(tasks: Sequence[Task], workers: int) -> Results:
    """loky, unlike multiprocessing, needs no `__main__` guard in the user's script."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    _check_portable(tasks)
    waiting, fruitless = dict(enumerate(tasks)), 0
    while waiting:
        pool = ProcessPoolExecutor(workers, timeout=_WORKER_IDLE_S, initializer=_start_worker)
        try:
            running = {pool.submit(run_task, task): index for index, task in waiting.items()}
            for future in futures.as_completed(running):
                outcome, fruitless = future.result(), 0
                yield waiting.pop(running[future]), outcome
        except BrokenProcessPool:
            fruitless += 1
            if fruitless > _FRUITLESS_RESTARTS:
                raise CheckError("the worker processes keep dying, perhaps out of memory; use fewer workers") from None
        finally:
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _watching_for_workers(client: Any, address: str) -> Iterator[None]:
    """Warn whenever the cluster is left without workers. The sweep waits, since a queue may yet start some."""
    finished = threading.Event()

    def watch() -> None:
        had_workers = True
        # The sweep itself reports a scheduler that is lost.
        with contextlib.suppress(Exception):
            while not finished.wait(_LOOK_FOR_WORKERS_S):
                has_workers = bool(client.nthreads())
                if had_workers and not has_workers:
                    logging.getLogger("milac_hw.studies").warning(
                        "the Dask scheduler at %s has no workers, so the sweep waits; start one with: dask worker %s",
                        address,
                        address,
                    )
                had_workers = has_workers

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def run_on_cluster(tasks: Sequence[Task], address: str) -> Results:
    try:
        import distributed
    except ImportError:
        raise InputError('a Dask cluster needs the cluster extra: pip install ".[cluster]" in a checkout') from None
    _check_portable(tasks)
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with client, _watching_for_workers(client, address):
        running = {client.submit(run_task, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(list(running), loop=client.loop):
            try:
                outcome = future.result()
            except (distributed.KilledWorker, futures.CancelledError) as error:
                raise CheckError(f"the cluster lost a task for good ({error}); run again to resume") from None
            yield running.pop(future), outcome

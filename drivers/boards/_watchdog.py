"""Feeding a board's watchdog, for as long as this process lives and the board is biased."""

import contextlib
import threading
import time
from collections.abc import Callable

from milac_hw._errors import MilacError

_FEEDS_PER_TIMEOUT = 4


class Feeder:
    """It stays silent while the board's own commands come often enough."""

    def __init__(self, feed: Callable[[], object], timeout_s: float) -> None:
        self._feed, self._period_s = feed, timeout_s / _FEEDS_PER_TIMEOUT
        self._stop: threading.Event | None = None
        self._fed = 0.0

    def start(self) -> None:
        """The board has just been fed."""
        self._fed = time.monotonic()
        if self._stop is None:
            self._stop = threading.Event()
            threading.Thread(target=self._run, args=(self._stop,), name="milac watchdog", daemon=True).start()

    def stop(self) -> None:
        if self._stop is not None:
            self._stop.set()
        self._stop = None

    def _run(self, stop: threading.Event) -> None:
        while not stop.wait(self._period_s):
            if time.monotonic() - self._fed >= self._period_s:
                with contextlib.suppress(MilacError):  # the next command meets the same fault, and reports it
                    self._feed()

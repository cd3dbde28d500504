"""Holding Ctrl-C back while something must not be cut in half."""

import signal
import threading
from types import FrameType
from typing import Any


class Uninterrupted:
    """Delays Ctrl-C and SIGTERM until the block ends. Other threads never receive them anyway."""

    def __enter__(self) -> None:
        self._received: list[int] = []
        self._handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(signal.getsignal(number)):
                    self._handlers[number] = signal.signal(number, self._hold)

    def _hold(self, number: int, _frame: FrameType | None) -> None:
        self._received.append(number)

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._received:
            self._handlers[self._received[0]](self._received[0], None)

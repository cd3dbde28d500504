"""Sending one burst and capturing it, with the checks that hardware needs."""

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InstrumentError
from milac_hw.devices._bench import Bench, required
from milac_hw.devices._capabilities import Capture, Receiver, Source
from milac_hw.devices._milac import Milac

T = TypeVar("T")
ATTEMPTS = 4
_LEVEL_STEP = 10.0
_log = logging.getLogger("milac_hw.control")


class Exchange:
    """A source and the receiver that hears it.

    `retries` counts captures that were thrown away. `fetch_s` is how long the last one took to reach the host.
    """

    def __init__(self, source: Source, receiver: Receiver, *, hardware: bool) -> None:
        self.source, self.receiver, self.retries = source, receiver, 0
        self._hardware, self.fetch_s = hardware, 0.0

    def capture(self, burst: Array, level_w: float, milac: Milac | None = None) -> Capture:
        """Capture one burst. On hardware it is taken again if it clipped, was lost, or a board rebooted."""

        def once() -> Capture:
            nonlocal level_w
            self.source.load(burst)
            self.receiver.arm(burst.shape[1], level_w)
            self.source.fire()
            fired = time.perf_counter()
            capture = self.receiver.fetch()
            self.fetch_s = time.perf_counter() - fired
            if self._hardware and milac is not None:
                milac.verify()
            if self._hardware and capture.clipped:
                level_w *= _LEVEL_STEP
                raise CaptureError(f"{self.receiver.identity} clipped {capture.clipped} samples; attenuate its input")
            return capture

        return self.repeat(once, None if milac is None else milac.reapply)

    def repeat(self, attempt: Callable[[], T], recover: Callable[[], None] | None = None) -> T:
        for _ in range(ATTEMPTS):
            try:
                return attempt()
            except CaptureError as error:
                failure = error
                self.retries += 1
                _log.warning("capturing again: %s", error)
                if recover is not None:
                    recover()
        raise InstrumentError(f"{failure} ({ATTEMPTS} attempts)")


def exchange_on(bench: Bench, direction: str) -> Exchange:
    source, receiver = (
        required(getattr(bench, role), role) for role in (f"{direction}_source", f"{direction}_receiver")
    )
    return Exchange(source, receiver, hardware=bench.hardware)

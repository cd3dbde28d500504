"""Steps that all sources and receivers share."""

import time
from collections.abc import Callable

from milac_hw._errors import CaptureError, InstrumentError
from milac_hw.drivers.link._link import Link

# Keysight's own examples warn that faster polling can keep an InfiniiVision from triggering.
_POLL_S = 0.05


def wait_until(link: Link, condition: Callable[[], bool], failure: str, extra_s: float = 0) -> None:
    deadline = time.monotonic() + link.timeout_s + extra_s
    while not condition():
        if time.monotonic() > deadline:
            raise CaptureError(f"{link.name} {failure}")
        time.sleep(_POLL_S)


def trigger(link: Link) -> None:
    """A trigger is never sent twice, since the first may have worked. The whole capture is taken again."""
    try:
        link.write("*TRG", repeatable=False)
    except InstrumentError as error:
        raise CaptureError(str(error)) from None

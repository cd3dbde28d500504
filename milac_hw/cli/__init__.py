"""The `milac` command. Its commands and flags are the interface, not its Python names."""

import os
import signal
import sys

from milac_hw._exports import imported

__all__ = ["main"]


def _quit(*_: object) -> None:
    """Nothing is open, and an exception would be reported by whichever library is loading."""
    try:
        os.write(2, b"interrupted\n")
        if "--json" in sys.argv:
            os.write(1, b'{"error": "interrupted"}\n')
    finally:
        os._exit(130)


def main() -> None:
    if guarded := signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _quit)
    from milac_hw._interrupts import was_interrupted

    run = imported("milac_hw.cli._app").run

    try:
        if guarded:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        run()
    except (KeyboardInterrupt, Exception) as error:
        # A library that is interrupted while it loads may raise an error of its own.
        if not isinstance(error, KeyboardInterrupt) and not was_interrupted():
            raise
        _quit()

"""A log of every message to and from the instruments."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

from milac_hw._errors import InputError
from milac_hw.files._disk import PathLike, read_start


class _TrafficFile(logging.FileHandler):
    """A log that cannot be written ends with one warning, and the work goes on."""

    def handleError(self, record: logging.LogRecord) -> None:
        cause = getattr(sys.exception(), "strerror", None) or sys.exception()
        with contextlib.suppress(OSError):  # the terminal may have closed
            print(f"warning: cannot write {self.baseFilename}: {cause}; the traffic log ends here", file=sys.stderr)
        self.setLevel(logging.CRITICAL)

    def close(self) -> None:
        with contextlib.suppress(OSError):  # the line that failed is still in the buffer
            super().close()


@contextlib.contextmanager
def traffic_log(path: PathLike | None) -> Iterator[None]:
    """Append every message to and from the instruments to a file while the with block lasts, as `--traffic` does.

    Args:
        path: A text file, or None for no log.
    """
    if path is None:
        yield
        return
    if Path(path).is_file() and b"\0" in read_start(Path(path), 512):
        raise InputError(f"{path} is not a text file, and adding a log would spoil it; choose another name")
    logger = logging.getLogger("milac_hw.traffic")
    with contextlib.closing(_TrafficFile(path, encoding="utf-8")) as handler:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
        level = logger.level
        logger.addHandler(handler)
        logger.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

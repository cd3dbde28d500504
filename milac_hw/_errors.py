"""The errors that milac-hw raises on purpose."""

import difflib
from collections.abc import Iterable


class MilacError(Exception):
    """The base of the errors that milac-hw raises on purpose. Each names its cause, and needs no traceback."""


class InputError(MilacError, ValueError):
    """A setup, a file or an argument is wrong. It is also a ValueError. The command line exits with status 2."""


class MethodError(InputError):
    """A user's own function failed, or returned something that cannot be used."""


class StateError(MilacError, RuntimeError):
    """A step was called out of order, or on something that is closed. It is also a RuntimeError."""


class CheckError(MilacError):
    """A result failed its check, as a poor calibration does."""


class StorageError(MilacError):
    """A file could not be written, as on a full disk."""


class OutOfMemoryError(MilacError, MemoryError):
    """A file did not fit into the memory that was free."""


class InstrumentError(MilacError):
    """An instrument failed or refused a command."""


class CaptureError(InstrumentError):
    """One capture cannot be trusted, as after a missed trigger. Taking it again may help."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the likeliest intended word, or all of them."""
    known = list(known)
    close = [name for name in known if word and name.startswith(word.lower() + "_")]
    close += difflib.get_close_matches(word.lower(), known, 1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(known)}"

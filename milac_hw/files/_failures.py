"""Why a library could not read a file. The file itself is blamed only where nothing else is."""

import errno
import re
import sqlite3

from milac_hw._errors import InputError, MilacError, OutOfMemoryError
from milac_hw.files._disk import PathLike

# HDF5, zlib and the loader of libraries report it only in words.
_NO_MEMORY = re.compile(r"(?i)memory allocation failed|(?:cannot|unable to|can't) allocate|out of memory|failed to map")
_NO_FILTER = re.compile(r"(?i)required filter|can't open directory|compression method")
_IN_USE = "another program has locked it; close it there, or read a copy"
_SQLITE_CAUSES = {
    sqlite3.SQLITE_BUSY: _IN_USE,
    sqlite3.SQLITE_LOCKED: _IN_USE,
    sqlite3.SQLITE_READONLY: "its last write was interrupted, and undoing that needs a folder that can be written to",
    sqlite3.SQLITE_CANTOPEN: "it or its journal cannot be opened; check the permissions of its folder",
    sqlite3.SQLITE_IOERR: "the disk or the network reported an error",
    sqlite3.SQLITE_FULL: "the disk is full",
}


def _outside_cause(error: Exception) -> str | None:
    if isinstance(error, ImportError):
        return f"a package that reads it is missing or broken ({error}); install milac-hw again"
    if isinstance(error, sqlite3.Error):
        # The low byte is the primary result code.
        return _SQLITE_CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF)
    if isinstance(error, BlockingIOError):
        return _IN_USE
    if isinstance(error, RuntimeError) and "is encrypted" in str(error):
        return "it is encrypted; unpack it with its password"
    if isinstance(error, OSError | NotImplementedError) and _NO_FILTER.search(str(error)):
        return "it is compressed by a method that is not installed; save it with gzip or without compression"
    # EINVAL is a seek to an impossible place, which only a damaged file asks for.
    if isinstance(error, OSError) and error.errno not in (None, 0, errno.EINVAL):
        return error.strerror
    return None


def failure_to_read(path: PathLike, kind: str, error: Exception) -> MilacError:
    """The error to raise in place of one that arose while a `kind` of file was read."""
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        return OutOfMemoryError(f"out of memory while reading {path}; close other programs, or save a part of its data")
    if cause := _outside_cause(error):
        return InputError(f"cannot read {path}: {cause}")
    return InputError(f"{path} is damaged or cut short, or is not a {kind} file ({error})")

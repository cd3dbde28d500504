"""Versioned SQLite files, in which each finished piece of work is one transaction."""

import contextlib
import io
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, StorageError
from milac_hw._interrupts import Uninterrupted
from milac_hw.files._disk import check_version, read_start
from milac_hw.files._output import replacing
from milac_hw.files._reading import read_npy, reading

SQLITE_MARK = b"SQLite format 3\0"
_JOURNAL_MARKS = (b"", bytes(8), bytes.fromhex("d9d505f920a163d7"))
_LOCK_WAIT_S = 30


@attrs.frozen
class Format:
    """A kind of file: SQLite's application_id says which, and its user_version is the format version."""

    kind: str
    application_id: int
    version: int
    schema: str

    def create(self, path: Path, fill: Callable[[sqlite3.Connection], None]) -> sqlite3.Connection:
        """A file that was there stays whole until `fill` has written the new one's header."""
        journal = path.with_name(path.name + "-journal")
        if journal.exists() and read_start(journal, 8) not in _JOURNAL_MARKS:
            raise InputError(f"SQLite would take {journal} for its own file and delete it; choose another name")
        with replacing(path) as temporary:
            with _storing(path), contextlib.closing(sqlite3.connect(temporary)) as database:
                database.executescript(
                    f"PRAGMA journal_mode = OFF; PRAGMA application_id = {self.application_id};"
                    f"PRAGMA user_version = {self.version}; {self.schema}"
                )
                with database:
                    fill(database)
            # The journal of a killed run would be played back into the new file.
            journal.unlink(missing_ok=True)
        return self.open(path)

    def open(self, path: Path) -> sqlite3.Connection:
        if read_start(path, len(SQLITE_MARK)) != SQLITE_MARK:
            raise InputError(f"{path} is not a {self.kind} file")
        with reading(path, self.kind):
            # Writable where allowed, so that SQLite can undo a transaction that a kill left open.
            # It is named by its path, since SQLite refuses the URI of a Windows share.
            database = sqlite3.connect(path.absolute(), timeout=_LOCK_WAIT_S)
            try:
                database.execute("PRAGMA trusted_schema = OFF")
                if database.execute("PRAGMA application_id").fetchone()[0] != self.application_id:
                    raise InputError(f"{path} is not a {self.kind} file")
                check_version(path, self.kind, database.execute("PRAGMA user_version").fetchone()[0], self.version)
                database.execute("SELECT count(*) FROM sqlite_master")
            except BaseException:
                database.close()
                raise
        return database


@contextlib.contextmanager
def _storing(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StorageError(f"cannot write {path}: {error}; all that was finished before is safe") from None


@contextlib.contextmanager
def transaction(database: sqlite3.Connection, path: Path) -> Iterator[None]:
    with Uninterrupted(), _storing(path), database:
        yield


def to_blob(array: Array) -> bytes:
    buffer = io.BytesIO()
    np.lib.format.write_array(buffer, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def from_blob(blob: bytes) -> Array:
    return read_npy(io.BytesIO(blob))


def application_id(path: Path) -> int | None:
    start = read_start(path, 72)
    return int.from_bytes(start[68:], "big") if start.startswith(SQLITE_MARK) else None

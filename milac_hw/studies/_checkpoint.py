"""The finished tasks of a sweep, so that an interrupted one resumes."""

import hashlib
import json
import logging
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any

from milac_hw._errors import InputError
from milac_hw.files._database import Format, from_blob, to_blob, transaction
from milac_hw.files._reading import reading
from milac_hw.studies._tasks import Outcome

SWEEP_FORMAT = Format(
    "sweep",
    0x4D494C53,
    1,
    """
    CREATE TABLE header (json TEXT NOT NULL);
    CREATE TABLE tasks (key TEXT PRIMARY KEY, nmse_theory REAL, npy BLOB NOT NULL);
    """,
)


class Checkpoint:
    def __init__(self, path: Path, definition: dict[str, Any], overwrite: bool) -> None:
        self._path, self._overwrite, text = path, overwrite, json.dumps(definition, sort_keys=True)

        def fill(database: sqlite3.Connection) -> None:
            database.execute("INSERT INTO header VALUES (?)", (text,))

        if overwrite or not path.exists():
            self._database = SWEEP_FORMAT.create(path, fill)
            return
        self._database = SWEEP_FORMAT.open(path)
        with reading(path, "sweep"):
            stored = json.loads(self._database.execute("SELECT json FROM header").fetchone()[0])
        changed = [name for name, value in json.loads(text).items() if stored.get(name) != value]
        if changed:
            self.close()
            raise InputError(
                f"{path.parent} holds another sweep (it differs in: {', '.join(changed)}); choose another folder, "
                "or pass --force (overwrite=True in Python) to replace it"
            )

    def finished(self) -> dict[str, Outcome]:
        with reading(self._path, "sweep"):
            rows = self._database.execute("SELECT key, nmse_theory, npy FROM tasks")
            return {key: Outcome(from_blob(blob), theory) for key, theory, blob in rows}

    def add(self, key: str, outcome: Outcome) -> None:
        with transaction(self._database, self._path):
            row = (key, outcome.nmse_theory, to_blob(outcome.values))
            self._database.execute("INSERT OR REPLACE INTO tasks VALUES (?, ?, ?)", row)

    def write_output(self, path: Path, write: Callable[[Path, Any], object], rows: object) -> None:
        """Write a table or a plot, unless another file than the one that this sweep last wrote is there."""

        def digest() -> str:
            return hashlib.sha256(path.read_bytes()).hexdigest()

        with transaction(self._database, self._path):
            self._database.execute("CREATE TABLE IF NOT EXISTS outputs (name TEXT PRIMARY KEY, digest TEXT NOT NULL)")
            written = dict(self._database.execute("SELECT name, digest FROM outputs"))
            if path.exists() and not self._overwrite and written.get(path.name) != digest():
                logging.getLogger("milac_hw.studies").warning("%s is left as it is; move it away for a new one", path)
            else:
                write(path, rows)
                self._database.execute("INSERT OR REPLACE INTO outputs VALUES (?, ?)", (path.name, digest()))

    def close(self) -> None:
        self._database.close()

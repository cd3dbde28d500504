"""The finished tasks of a sweep, so that an interrupted one resumes."""

import contextlib
import hashlib
import json
import logging
import sqlite3
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from milac_hw._errors import InputError
from milac_hw._remarks import unpacked
from milac_hw.files._database import Format, from_blob, to_blob, transaction
from milac_hw.files._output import take_back
from milac_hw.files._reading import reading
from milac_hw.studies._tasks import Outcome

SWEEP_FORMAT = Format(
    "sweep",
    0x4D494C53,
    2,
    """
    CREATE TABLE header (json TEXT NOT NULL);
    CREATE TABLE tasks (key TEXT PRIMARY KEY, nmse_theory REAL, npy BLOB NOT NULL);
    """,
)
# A checkpoint of version 1 gains these as it is resumed.
_LATER_TABLES = """
    CREATE TABLE IF NOT EXISTS outputs (name TEXT PRIMARY KEY, digest TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS details (key TEXT PRIMARY KEY, json TEXT NOT NULL, sinrs BLOB);
    CREATE TABLE IF NOT EXISTS replacing (name TEXT PRIMARY KEY, digest TEXT NOT NULL);
"""


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""


class Checkpoint:
    """With `overwrite` it starts afresh, unless it holds the same sweep, which was forced and then interrupted.

    `replacing` lists the `outputs` that such a sweep has yet to replace.
    """

    def __init__(self, path: Path, definition: dict[str, Any], overwrite: bool, outputs: Collection[str]) -> None:
        self._path, self._overwrite, self._text = path, overwrite, json.dumps(definition, sort_keys=True)
        if path.exists() and not overwrite:
            self._resume()
        elif not self._resumes_forced():
            self._begin(outputs)

    def _begin(self, outputs: Collection[str]) -> None:
        def fill(database: sqlite3.Connection) -> None:
            database.executescript(_LATER_TABLES)
            database.execute("INSERT INTO header VALUES (?)", (self._text,))
            rows = [(name, _digest(self._path.with_name(name))) for name in outputs if self._overwrite]
            database.executemany("INSERT INTO replacing VALUES (?, ?)", rows)

        self._database = SWEEP_FORMAT.create(self._path, fill)

    def _resume(self) -> None:
        self._database = SWEEP_FORMAT.open(self._path)
        with contextlib.ExitStack() as stack:
            stack.callback(self.close)
            with reading(self._path, "sweep"):
                stored = json.loads(self._database.execute("SELECT json FROM header").fetchone()[0])
            if changed := [name for name, value in json.loads(self._text).items() if stored.get(name) != value]:
                raise InputError(
                    f"{self._path.parent} holds another sweep (it differs in: {', '.join(changed)}); choose another "
                    "folder, or pass --force (overwrite=True in Python) to replace it"
                )
            with transaction(self._database, self._path):
                self._database.executescript(_LATER_TABLES)
            stack.pop_all()

    def _resumes_forced(self) -> bool:
        if not self._path.exists():
            return False
        try:
            self._resume()
        except InputError:
            return False
        finally:
            take_back(self._path)
        if not (unfinished := self._database.execute("SELECT count(*) FROM replacing").fetchone()[0]):
            self.close()
        return bool(unfinished)

    def finished(self, key: str) -> Outcome | None:
        query = "SELECT npy, nmse_theory, json, sinrs FROM tasks LEFT JOIN details USING (key) WHERE key = ?"
        with reading(self._path, "sweep"):
            if (row := self._database.execute(query, (key,)).fetchone()) is None:
                return None
            values, theory, text, sinrs = row
            if text is None:
                return Outcome(from_blob(values), theory)
            details = json.loads(text)
            return Outcome(
                from_blob(values), theory, unpacked(details["remarks"]), details["metrics"], sinrs and from_blob(sinrs)
            )

    def add(self, key: str, outcome: Outcome) -> None:
        details = json.dumps({"remarks": outcome.remarks, "metrics": outcome.metrics})
        with transaction(self._database, self._path):
            row = (key, outcome.nmse_theory, to_blob(outcome.values))
            self._database.execute("INSERT OR REPLACE INTO tasks VALUES (?, ?, ?)", row)
            sinrs = None if outcome.sinrs is None else to_blob(outcome.sinrs)
            self._database.execute("INSERT OR REPLACE INTO details VALUES (?, ?, ?)", (key, details, sinrs))

    def write_output(self, path: Path, write: Callable[[Path, Any], object], result: object) -> bool:
        """Write a table or a plot, unless a file is there that this sweep neither wrote nor was told to replace."""
        query = "SELECT digest FROM outputs WHERE name = :name UNION SELECT digest FROM replacing WHERE name = :name"
        with transaction(self._database, self._path):
            ours = [digest for (digest,) in self._database.execute(query, {"name": path.name})]
            self._database.execute("DELETE FROM replacing WHERE name = ?", (path.name,))
            if path.exists() and not self._overwrite and _digest(path) not in ours:
                logging.getLogger("milac_hw.studies").warning("%s is left as it is; move it away for a new one", path)
                return False
            write(path, result)
            self._database.execute("INSERT OR REPLACE INTO outputs VALUES (?, ?)", (path.name, _digest(path)))
        return True

    def close(self) -> None:
        self._database.close()

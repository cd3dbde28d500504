"""Sweeps saved as they come, so that an interrupted calibration resumes."""

import contextlib
import datetime
import json
import sqlite3
import time
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.calibration._states import first_round
from milac_hw.circuits._sweeps import Sweeps
from milac_hw.files._database import Format, from_blob, to_blob, transaction
from milac_hw.files._output import take_back
from milac_hw.files._reading import reading

JOURNAL_FORMAT = Format(
    "measurements",
    0x4D494C4D,
    2,
    """
    CREATE TABLE header (json TEXT NOT NULL, finished INTEGER NOT NULL);
    CREATE TABLE states (board TEXT PRIMARY KEY, npy BLOB NOT NULL);
    CREATE TABLE sweeps (board TEXT, state INTEGER, ports TEXT, npy BLOB NOT NULL, PRIMARY KEY (board, state, ports));
    """,
)
_DIFFERENCES = {
    "boards": "of another board",
    "frequency_hz": "at another frequency",
    "bias": "with another bias",
    "analyzer_ports": "with another number of analyzer ports",
}


def iso_date(time_s: float | None = None) -> str:
    """Now, unless a time is given."""
    return datetime.datetime.fromtimestamp(time_s or time.time(), datetime.UTC).isoformat(timespec="seconds")


def _difference(
    stored: dict[str, Any], wanted: dict[str, Any], stored_states: dict[str, Array], states: dict[str, Array]
) -> str | None:
    """In words, what sets a stored calibration apart from the wanted one. Older files lack some keys."""
    if stored.get("band_hz", []) != wanted.get("band_hz", []):
        return "of another band"
    for key, words in _DIFFERENCES.items():
        if key in stored and stored[key] != wanted.get(key):
            return words
    for name, codes in states.items():
        kept = stored_states[name]
        if not np.array_equal(kept[: first_round(kept)], codes[: first_round(codes)]):
            return "with another seed or number of states"
    return None


class Journal:
    """A journal whose calibration was finished is started again, so old sweeps never pass for new.

    `states` are the given ones, or those of the unfinished calibration, which may have gone further. `date` is when
    its first sweep was taken, in ISO 8601.
    """

    def __init__(self, path: Path, definition: dict[str, Any], states: dict[str, Array]) -> None:
        self.path, self.date = path, iso_date()
        text = json.dumps(definition | {"date": self.date}, sort_keys=True)
        blobs = {name: to_blob(codes) for name, codes in states.items()}
        self.states = states

        def fill(database: sqlite3.Connection) -> None:
            database.execute("INSERT INTO header VALUES (?, 0)", (text,))
            database.executemany("INSERT INTO states VALUES (?, ?)", blobs.items())

        if path.exists():
            written = iso_date(path.stat().st_mtime)  # older files hold no date
            self._database = JOURNAL_FORMAT.open(path)
            with reading(path, "measurements"):
                stored, finished = self._database.execute("SELECT json, finished FROM header").fetchone()
                kept = {name: from_blob(npy) for name, npy in self._database.execute("SELECT board, npy FROM states")}
                difference = _difference(json.loads(stored), json.loads(text), kept, states)
                empty = self._database.execute("SELECT count(*) FROM sweeps").fetchone()[0] == 0
            if difference is None and not (finished or empty):
                self.states, self.date = kept, json.loads(stored).get("date", written)
                return
            self.close()
            take_back(path)
            if not (finished or empty):
                raise InputError(
                    f"{path} holds an unfinished calibration {difference}; "
                    "repeat that command to resume it, or delete the file"
                )
        self._database = JOURNAL_FORMAT.create(path, fill)

    def sweeps(self, board: str) -> Sweeps:
        with reading(self.path, "measurements"):
            rows = self._database.execute(
                "SELECT state, ports, npy FROM sweeps WHERE board = ? ORDER BY rowid", (board,)
            )
            return {(state, tuple(json.loads(ports))): from_blob(blob) for state, ports, blob in rows}

    def extend(self, board: str, states: Array) -> None:
        with transaction(self._database, self.path):
            self._database.execute("UPDATE states SET npy = ? WHERE board = ?", (to_blob(states), board))

    def add(self, board: str, state: int, ports: tuple[int, ...], s: Array) -> None:
        with transaction(self._database, self.path):
            self._database.execute(
                "INSERT INTO sweeps VALUES (?, ?, ?, ?)", (board, state, json.dumps(ports), to_blob(s))
            )

    def forget(self, board: str, states: Array) -> None:
        with transaction(self._database, self.path):
            rows = [(board, state) for state in states.tolist()]
            self._database.executemany("DELETE FROM sweeps WHERE board = ? AND state = ?", rows)

    def finish(self) -> None:
        with transaction(self._database, self.path):
            self._database.execute("UPDATE header SET finished = 1")

    def close(self) -> None:
        self._database.close()


def is_finished(path: Path) -> bool:
    with contextlib.closing(JOURNAL_FORMAT.open(path)) as database, reading(path, "measurements"):
        take_back(path)
        return bool(database.execute("SELECT finished FROM header").fetchone()[0])

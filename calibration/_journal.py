"""Sweeps saved as they come, so that an interrupted calibration resumes."""

import contextlib
import json
import sqlite3
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw.calibration._states import first_round
from milac_hw.circuits._sweeps import Sweeps
from milac_hw.files._arrays import reading
from milac_hw.files._database import Format, from_blob, to_blob, transaction
from milac_hw.files._output import take_back

JOURNAL_FORMAT = Format(
    "measurements",
    0x4D494C4D,
    1,
    """
    CREATE TABLE header (json TEXT NOT NULL, finished INTEGER NOT NULL);
    CREATE TABLE states (board TEXT PRIMARY KEY, npy BLOB NOT NULL);
    CREATE TABLE sweeps (board TEXT, state INTEGER, ports TEXT, npy BLOB NOT NULL, PRIMARY KEY (board, state, ports));
    """,
)


class Journal:
    """A journal whose calibration was finished is started again, so old sweeps never pass for new.

    `states` are the given ones, or those of the unfinished calibration, which may have gone further.
    """

    def __init__(self, path: Path, definition: dict[str, Any], states: dict[str, Array]) -> None:
        self.path, text = path, json.dumps(definition, sort_keys=True)
        blobs = {name: to_blob(codes) for name, codes in states.items()}
        self.states = states

        def fill(database: sqlite3.Connection) -> None:
            database.execute("INSERT INTO header VALUES (?, 0)", (text,))
            database.executemany("INSERT INTO states VALUES (?, ?)", blobs.items())

        if path.exists():
            self._database = JOURNAL_FORMAT.open(path)
            with reading(path, "measurements"):
                stored, finished = self._database.execute("SELECT json, finished FROM header").fetchone()
                kept = {name: from_blob(npy) for name, npy in self._database.execute("SELECT board, npy FROM states")}
                same = all(json.loads(text).get(key) == value for key, value in json.loads(stored).items()) and all(
                    np.array_equal(kept[n][: first_round(kept[n])], states[n][: first_round(states[n])]) for n in states
                )
                empty = self._database.execute("SELECT count(*) FROM sweeps").fetchone()[0] == 0
            if same and not finished:
                self.states = kept
                return
            self.close()
            take_back(path)
            if not (finished or empty):
                raise InputError(
                    f"{path} holds an unfinished calibration of another board, frequency, bias, seed or number of "
                    "states; repeat that command to resume it, or delete the file"
                )
        self._database = JOURNAL_FORMAT.create(path, fill)

    def sweeps(self, board: str) -> Sweeps:
        with reading(self.path, "measurements"):
            rows = self._database.execute("SELECT state, ports, npy FROM sweeps WHERE board = ?", (board,))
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

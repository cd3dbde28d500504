"""A sound file that cannot be read is never called damaged."""

import contextlib
import errno
import os
import sqlite3
from pathlib import Path

import h5py
import numpy as np
import pytest

from milac_hw import InputError
from milac_hw.files import _database, read_array
from support import milac


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("a.npy", "numpy.lib.format.read_array"),
        ("a.npz", "numpy.lib.format.read_array"),
        ("a.s1p", "milac_hw.files._touchstone.parse_touchstone"),
        ("a.csv", "milac_hw.files._arrays.parse_matrix"),
        ("a.stats", "numpy.lib.format.read_array"),
        ("a.milac", "numpy.lib.format.read_array"),
    ],
)
def test_memory_that_runs_out_is_named(name, step, monkeypatch):
    np.save("a.npy", np.eye(2)), np.savez("a.npz", np.eye(2)), np.savetxt("a.csv", np.eye(2))
    Path("a.s1p").write_text("# GHz S RI R 50\n1 0 0\n")
    milac("run", "desk", "--set=board.cell=ideal", "--blocks=1", "--out=a.milac", "--save-statistics=a.stats")
    monkeypatch.setattr(step, failing(MemoryError()))
    assert f"out of memory while reading {name}" in milac("inspect", name, status=1).stderr


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError("Can't read data (memory allocation failed for chunk)"), "out of memory"),
        (OSError(errno.EIO, "Input/output error"), "cannot read a.h5: Input/output error"),
        (BlockingIOError(errno.EAGAIN, "unable to lock file"), "another program has locked it"),
        (ImportError("No module named 'h5py'"), "a package that reads it is missing"),
        (OSError("truncated file"), "is damaged"),
    ],
)
def test_only_a_fault_of_the_file_is_called_damage(error, message, monkeypatch):
    with h5py.File("a.h5", "w") as file:
        file["H"] = np.eye(2)
    monkeypatch.setattr(h5py, "File", failing(error))
    with pytest.raises((InputError, MemoryError), match=message):
        read_array("a.h5")


def test_a_compression_that_is_not_installed():
    with h5py.File("a.h5", "w") as file:
        stored = file.create_dataset("H", (2, 2), float, chunks=(2, 2), compression=32015, allow_unknown_filter=True)
        stored.id.write_direct_chunk((0, 0), bytes(32))
    with pytest.raises(InputError, match="compressed by a method that is not installed"):
        read_array("a.h5")


def test_a_run_that_another_program_has_locked(monkeypatch):
    milac("run", "desk", "--set=board.cell=ideal", "--blocks=1", "--out=a.milac")
    monkeypatch.setattr(_database, "_LOCK_WAIT_S", 0)
    with contextlib.closing(sqlite3.connect("a.milac")) as other:
        other.execute("BEGIN EXCLUSIVE")
        assert "another program has locked it" in milac("inspect", "a.milac", status=2).stderr


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_not_said_to_be_absent():
    os.mkfifo("a.csv")
    with pytest.raises(InputError, match="is a pipe"):
        read_array("a.csv")

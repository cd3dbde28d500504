"""Writing a run file."""

import datetime
import functools
import hashlib
import json
import platform
import sqlite3
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._interrupts import Uninterrupted
from milac_hw._version import __version__
from milac_hw.analysis._results import Block
from milac_hw.boards._calibration import pack_calibration
from milac_hw.control._controller import Controller
from milac_hw.control._schedule import Epoch
from milac_hw.control._stored import pack_design
from milac_hw.files._archive import prefixed
from milac_hw.files._database import Format, to_blob, transaction
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing
from milac_hw.files._statistics import pack_groups, pack_statistics
from milac_hw.setup._stored import pack_setup

FIXED = -1
RUN_FORMAT = Format(
    "run",
    0x4D494C52,
    5,
    """
    CREATE TABLE header (name TEXT PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE blocks (position INTEGER PRIMARY KEY, json TEXT NOT NULL);
    CREATE TABLE blobs (digest TEXT PRIMARY KEY, npy BLOB NOT NULL);
    CREATE TABLE arrays (position INTEGER, name TEXT, digest TEXT NOT NULL, PRIMARY KEY (position, name));
    """,
)


def _insert_arrays(database: sqlite3.Connection, position: int, arrays: Mapping[str, Array | None]) -> None:
    """Equal arrays are stored once, so a block costs only the cells that changed."""
    for name, array in arrays.items():
        if array is not None:
            blob = to_blob(array)
            digest = hashlib.sha256(blob).hexdigest()
            database.execute("INSERT OR IGNORE INTO blobs VALUES (?, ?)", (digest, blob))
            database.execute("INSERT INTO arrays VALUES (?, ?, ?)", (position, name, digest))


def _epoch_part(epoch: Epoch) -> tuple[dict[str, Any], dict[str, Array | None]]:
    plan, subspace = epoch.plan, epoch.plan.subspace
    header: dict[str, Any] = {
        "scheme": subspace.scheme,
        "groups": len(subspace.groups),
        "nmse_theory": epoch.nmse_theory,
    }
    header |= {"remarks": epoch.remarks, "tuner": epoch.tuner, "repeats": plan.repeats}
    arrays: dict[str, Array | None] = {"path_gains": plan.path_gains, "frame_digital": epoch.digital}
    arrays |= {"user_weights": plan.user_weights, "directions": subspace.directions}
    arrays |= {"basis": subspace.basis if subspace.scheme == "global" else None, **pack_groups(subspace.groups)}
    if plan.statistics is not None:
        header["statistics"], own = pack_statistics(plan.statistics)
        arrays |= prefixed("statistics", own)
    if epoch.observation is not None:
        arrays |= prefixed("observation", attrs.asdict(epoch.observation))
    for (board, slot), configuration in epoch.sent.items():
        arrays |= prefixed(f"sent/{board}/{slot}", plan.models[board].encoding.pack(configuration))
    return header, arrays


@functools.cache
def _versions() -> dict[str, str]:
    own = {"milac-hw": __version__, "python": platform.python_version()}
    return own | {name: metadata.version(name) for name in ("numpy", "scipy", "pyvisa")}


def circumstances(station: Controller) -> dict[str, Any]:
    created = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    return {"created": created, "versions": _versions(), "bench": station.bench.describe()}


def _fixed_part(station: Controller) -> tuple[dict[str, Any], dict[str, Array | None]]:
    plan, (header, arrays) = station.plan, _epoch_part(station.epoch)
    if plan.setup is None:
        header |= {"design": pack_design(plan.design), "scene": plan.scene._replace(remarks=())._asdict()}
    else:
        setup, objects = pack_setup(plan.setup)
        header, arrays = header | setup, arrays | objects
    header |= circumstances(station) | {"seed": plan.seed, "models": {}, "calibration": None}
    arrays |= {
        "antennas": plan.antennas,
        "band_antennas": plan.band_antennas,
        "used_subcarriers": plan.used_subcarriers,
    }
    if station.learning_sweeps is not None:
        arrays |= prefixed("learning", attrs.asdict(station.learning_sweeps))
    for name, model in plan.models.items():
        header["models"][name], own = model.pack()
        arrays |= prefixed(f"model/{name}", own)
    if plan.calibration is not None:
        header["calibration"], own = pack_calibration(plan.calibration)
        arrays |= prefixed("calibration", own)
    return header, arrays


class RunWriter:
    """Records a station's blocks, each in one transaction. Use it as a context manager.

    The file also holds the design or the setup with its objects, the boards' models, the statistics and the
    instruments' settings.

    Args:
        path: The run file to write.
        station: The station whose blocks will be added.
        overwrite: Whether a file that exists may be replaced.

    Attributes:
        path: The run file.
        blocks: How many blocks it holds so far.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> station = BaseStation(design, Twin(design, channel))
        >>> with RunWriter("mine.milac", station) as writer:
        ...     writer.add(station.run_block())
        >>> writer.blocks
        1
    """

    def __init__(self, path: PathLike, station: Controller, *, overwrite: bool = False) -> None:
        self.path, self.blocks = Path(path), 0
        refuse_existing(self.path, overwrite)
        header, arrays = _fixed_part(station)
        self._epoch, self._number = station.epoch, 0

        def fill(database: sqlite3.Connection) -> None:
            database.executemany("INSERT INTO header VALUES (?, ?)", [(k, json.dumps(v)) for k, v in header.items()])
            _insert_arrays(database, FIXED, arrays)

        self._database = RUN_FORMAT.create(self.path, fill)

    def add(self, block: Block) -> None:
        """Append a block, and return once it is on the disk.

        Args:
            block: What the station's `sound` or `run_block` returned.
        """
        values = attrs.asdict(
            block, recurse=False, filter=lambda field, _: field.name not in ("configuration", "epoch", "response")
        )
        arrays = {name: values.pop(name) for name in list(values) if isinstance(values[name], np.ndarray)}
        epoch = block.epoch or self._epoch
        if block.configuration is not None:
            arrays |= prefixed("configuration", epoch.plan.models[epoch.place[0]].encoding.pack(block.configuration))
        values["epoch"] = number = self._number + (epoch is not self._epoch)
        with Uninterrupted():
            with transaction(self._database, self.path):
                if epoch is not self._epoch:
                    header, fixed = _epoch_part(epoch)
                    self._database.execute("INSERT INTO header VALUES (?, ?)", (f"epoch {number}", json.dumps(header)))
                    _insert_arrays(self._database, FIXED - number, fixed)
                self._database.execute("INSERT INTO blocks VALUES (?, ?)", (self.blocks, json.dumps(values)))
                _insert_arrays(self._database, self.blocks, arrays)
            self.blocks, self._epoch, self._number = self.blocks + 1, epoch, number

    def close(self) -> None:
        """Release the file. Every block that was added is in it already."""
        self._database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def add_to_header(writer: RunWriter, name: str, value: object) -> None:
    with transaction(writer._database, writer.path):
        writer._database.execute("INSERT INTO header VALUES (?, ?)", (name, json.dumps(value)))

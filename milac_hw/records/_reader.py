"""Reading a run file, which needs none of the files that its setup named."""

import functools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, dataframe, shown
from milac_hw._errors import InputError, StateError
from milac_hw._parts import kind_of
from milac_hw._remarks import Remark, coded, unpacked
from milac_hw.analysis._results import Block
from milac_hw.analysis._summary import Summary
from milac_hw.analysis._wording import summary_lines
from milac_hw.boards._calibration import Calibration, unpack_calibration
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stored import unpack_model
from milac_hw.circuits._values import Configuration
from milac_hw.control._adapters import Recipe
from milac_hw.control._design import Design
from milac_hw.control._plan import Plan
from milac_hw.control._schedule import Epoch
from milac_hw.control._stored import unpack_design
from milac_hw.files._archive import with_prefix
from milac_hw.files._database import from_blob
from milac_hw.files._disk import PathLike
from milac_hw.files._reading import reading
from milac_hw.files._statistics import unpack_groups, unpack_statistics
from milac_hw.radio._estimation import Observation
from milac_hw.radio._models import Scene
from milac_hw.radio._statistics import Subspace
from milac_hw.records._rows import table_row, with_remarks
from milac_hw.records._writer import FIXED, RUN_FORMAT
from milac_hw.setup._loading import to_toml
from milac_hw.setup._stored import unpack_setup

if TYPE_CHECKING:
    import pandas
    import skrf

# A longer run takes too long to read whenever it is printed.
_MOST_BLOCKS_SHOWN = 2000


@shown
class Run:
    """A recorded run: a sequence of blocks, read one at a time. Use it as a context manager.

    The file has four tables. "header" holds the design or the setup, the seed, the versions and the instruments, and
    "blocks" each block's results, as JSON. "arrays" names the .npy data in "blobs", by the block's position. Position
    −1 − n holds what the n-th change of the statistics brought.

    Runs of version 1 have no rate at equal input power, no tuning operations and no power. Versions 1 and 2 used the
    ideal clock. Before version 5, the steps of WMMSE were not counted.

    Args:
        path: The run file.

    Attributes:
        path: The run file.
        setup: Its setup, with the objects that stood for files. Of users' functions and channels, only names are kept.
            It is None for a run of objects, and `design` then says what ran.
        seed: The seed of its bench.
        created: When it began, in UTC and ISO 8601.
        versions: The versions of Python and of the packages that made it.
        bench: Each instrument's identity and settings, by role.

    Example:
        >>> result = run_setup(load_setup("desk"), blocks=2, out="desk.milac")
        >>> with open_run("desk.milac") as run:
        ...     len(run), run.networks()["main"].nports
        (2, 6)
    """

    def __init__(self, path: Path) -> None:
        self.path, self._epoch = path, functools.lru_cache(maxsize=4)(self._read_epoch)
        self._database, self._closed = RUN_FORMAT.open(path), False
        try:
            with reading(path, "run"):
                rows = self._database.execute("SELECT name, json FROM header")
                self._header = header = {name: json.loads(text) for name, text in rows}
                self._count: int = self._database.execute("SELECT count(*) FROM blocks").fetchone()[0]
                self.setup: Any = (
                    unpack_setup(header, self._fixed if header.get("objects") else {}) if "setup" in header else None
                )
                self.seed: int = header["seed"]
                self.created: str = header["created"]
                self.versions: dict[str, str] = header["versions"]
                self.bench: dict[str, dict[str, Any]] = header["bench"]
        except BaseException:
            self.close()
            raise

    def _arrays(self, position: int) -> dict[str, Array]:
        if self._closed:
            raise StateError(f"{self.path} is closed; read it inside the with block of open_run")
        query = "SELECT name, npy FROM arrays JOIN blobs USING (digest) WHERE position = ?"
        with reading(self.path, "run"):
            return {name: from_blob(blob) for name, blob in self._database.execute(query, (position,)).fetchall()}

    @functools.cached_property
    def _fixed(self) -> dict[str, Array]:
        return self._arrays(FIXED)

    @functools.cached_property
    def _boards(self) -> tuple[dict[str, BoardKind], Array | None, Calibration | None]:
        header, fixed = self._header, self._fixed
        models = {name: unpack_model(m, with_prefix(fixed, f"model/{name}")) for name, m in header["models"].items()}
        calibration = header["calibration"] and unpack_calibration(
            header["calibration"], with_prefix(fixed, "calibration")
        )
        return models, fixed.get("antennas"), calibration

    @functools.cached_property
    def _recipe(self) -> Recipe | None:
        """A plan makes that of a setup by itself."""
        if (stored := self._header.get("design")) is None:
            return None
        models, _, calibration = self._boards
        statistics = unpack_statistics(self._header["statistics"], with_prefix(self._fixed, "statistics"))
        known = {"calibration": calibration, "used_subcarriers": self._fixed.get("used_subcarriers")}
        return Recipe(unpack_design(stored, models, statistics, **known), Scene(**self._header["scene"]))

    @property
    def design(self) -> Design:
        """What ran, with the boards' stored models. Of users' functions, only names are kept."""
        return self.plan.design

    @property
    def description(self) -> str:
        """What ran, as text: the setup in TOML, or else the design as it printed."""
        return to_toml(self.setup) if self.setup else str(self._header["design"]["text"])

    def _read_epoch(self, number: int) -> Epoch:
        with reading(self.path, "run"):
            header, fixed = (
                (self._header[f"epoch {number}"], self._arrays(FIXED - number))
                if number
                else (self._header, self._fixed)
            )
            groups, basis = unpack_groups(fixed, header["groups"]), fixed.get("basis")
            if header["scheme"] == "virtual":
                basis = np.concatenate([group.basis for group in groups], axis=1)
            known = header.get("statistics") and unpack_statistics(
                header["statistics"], with_prefix(fixed, "statistics")
            )
            plan = Plan(
                self.setup,
                self.seed,
                Subspace(header["scheme"], groups, basis, fixed.get("directions")),
                fixed["path_gains"],
                *self._boards,
                known,
                repeats=header.get("repeats", 1),
                user_weights=fixed.get("user_weights"),
                used_subcarriers=self._fixed.get("used_subcarriers"),
                band_antennas=self._fixed.get("band_antennas"),
                _recipe=self._recipe,
            )
            places = sorted({(name.split("/")[0], int(name.split("/")[1])) for name in with_prefix(fixed, "sent")})
            sent = {(b, n): plan.models[b].encoding.unpack(with_prefix(fixed, f"sent/{b}/{n}")) for b, n in places}
            observation = Observation(**stored) if (stored := with_prefix(fixed, "observation")) else None
            remarks = unpacked(header["remarks"]) if "remarks" in header else coded("advice", header["advice"])
            described = header["nmse_theory"], remarks, header.get("tuner")
            return Epoch(plan, fixed.get("frame_digital"), observation, sent, *described)

    @functools.cached_property
    def plan(self) -> Plan:
        """The statistics, subspace and board models with which the run began. `block.epoch.plan` has each block's."""
        return self._epoch(0).plan

    @property
    def frame_digital(self) -> Array | None:
        """The matrices (F, …, L, L) that turn the captures into the paper's Z."""
        return self._fixed.get("frame_digital")

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: int) -> Block:
        position = range(self._count)[position]
        arrays = self._arrays(position)
        with reading(self.path, "run"):
            (text,) = self._database.execute("SELECT json FROM blocks WHERE position = ?", (position,)).fetchone()
            values = json.loads(text) | {name: array for name, array in arrays.items() if "/" not in name}
            values["epoch"] = epoch = self._epoch(values.get("epoch", 0))
            values["remarks"] = tuple(unpacked(values.get("remarks", ())))
            if sent := with_prefix(arrays, "configuration"):
                values["configuration"] = epoch.plan.models[epoch.place[0]].encoding.unpack(sent)
            return Block(**values)

    def __iter__(self) -> Iterator[Block]:
        return (self[position] for position in range(self._count))

    def configurations(self, position: int | None = None) -> dict[tuple[str, int], Configuration]:
        """What the boards held during a block.

        Args:
            position: The block's place in the file, from 0. Without it, only what was fixed at the start is given.

        Returns:
            The codes or cell values of each (board, slot).
        """
        if position is None:
            return dict(self._epoch(0).sent)
        return sent_in(self[position])

    def networks(self, position: int = -1) -> dict[str, "skrf.Network"]:
        """Each precoding stage at the carrier, by its model and its name, in the block at this `position`."""
        plan, sent = epoch_of(self[position]).plan, self.configurations(position)
        return {name: plan.models[name].to_network(sent[name, slot]) for name, slot in plan.downlink_places}

    def summary(self) -> dict[str, Any]:
        """What `milac run --json` printed, for the blocks that the file holds."""
        return self._summary.as_dict()

    @functools.cached_property
    def _summary(self) -> Summary:
        summary = Summary(self._epoch(0))
        for block in self:
            summary.add(block)
        return summary

    @property
    def remarks(self) -> list[Remark]:
        """All that its results must be read with."""
        return self._summary.remarks()

    def close(self) -> None:
        """Release the file. Blocks that were read stay usable, and so does the setup."""
        self._database.close()
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each block, with the columns of `milac export --format csv`."""
        return dataframe(with_remarks(map(table_row, self), self.remarks))

    def _view(self) -> View:
        lines = [("File", f"{self.path}, {len(self)} blocks, recorded {self.created}")]
        if self._closed or len(self) > _MOST_BLOCKS_SHOWN:
            return View(lines, notes=["It is closed." if self._closed else "summary() reads them all."])
        return View(lines + recorded_lines(self, self.summary()))


def recorded_lines(run: Run, summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    return summary_lines(summary, run.plan.design, run._header.get("digital"))


def open_run(path: PathLike) -> Run:
    """Open a file that `milac run --out` or `RunWriter` wrote.

    Args:
        path: The run file, of this release or an earlier one.

    Returns:
        The run, whose blocks are read as they are asked for.
    """
    return Run(Path(path))


def check_run(run: object, function: str) -> None:
    if not isinstance(run, Run):
        raise InputError(f"{function} takes what open_run returns for a run's file, not {kind_of(run)}")


def require_blocks(run: Run) -> None:
    if not len(run):
        raise InputError(f"{run.path} holds no finished block")


def epoch_of(block: Block) -> Epoch:
    """A block from a run or a station always has one."""
    return cast(Epoch, block.epoch)


def sent_in(block: Block) -> dict[tuple[str, int], Configuration]:
    epoch = epoch_of(block)
    return {**epoch.sent, **({} if block.configuration is None else {epoch.place: block.configuration})}

"""The architectures side by side, on the same channels."""

import statistics
import time
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._errors import InputError, MilacError
from milac_hw._progress import working_on
from milac_hw.boards._specimen import Flaws
from milac_hw.control._station import BaseStation
from milac_hw.devices._bench import open_bench
from milac_hw.files._disk import PathLike
from milac_hw.files._tables import write_table
from milac_hw.planning._power import cell_count
from milac_hw.planning._statistics import block_limit, check_block_count
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import BoardSetup, Setup, TwinSetup
from milac_hw.studies._comparison import Comparison
from milac_hw.studies._grid import Point
from milac_hw.studies._sweep import Progress, Rows, Work, run_points
from milac_hw.studies._tasks import single_threaded

_BLOCKS, _TIMED_BLOCKS = 300, 5
_POWERS = ("radiated", "drive")
_OF_BOARDS = (
    *(name for name in attrs.fields_dict(Flaws) if name in attrs.fields_dict(TwinSetup) and name != "seed"),
    *("calibration", "layout", "settling_constant_s", "chain_gain_db", "chain_phase_deg", "chain_delay_s"),
)


def _cases(setup: Setup) -> dict[tuple[str, str, str], dict[str, Any]]:
    """The keys of each (family, architecture, cells). Hidden errors stay only where a calibration answers them."""
    board, shifters = setup.board, setup.board.cell == "phase-shifter"
    drawn = {f"twin.{name}": None for name in _OF_BOARDS}
    bare = drawn | {f"board.{name}": None for name in attrs.fields_dict(BoardSetup) if not name.endswith("_loss_db")}
    scheme = "auto" if setup.training.scheme == "digital" else setup.training.scheme
    real = ({} if board.calibration else drawn) if board.coded and not shifters else bare | {"board.cell": "varactor"}
    cases: dict[tuple[str, str, str], dict[str, Any]] = {
        ("digital", "digital", ""): bare | {"training.scheme": "digital"}
    }
    for name, topology in (("hybrid, fully connected", "full"), ("hybrid, subarrays", "subarrays")):
        keys = {
            "board.cell": "phase-shifter",
            "board.topology": topology,
            "board.bits": board.bits if shifters else None,
        }
        cases["hybrid", name, ""] = bare | keys | {"precoding.architecture": "single", "training.scheme": scheme}
    for name, architecture in (("one MiLAC", "single"), ("cascade", "cascade")):
        own = {"precoding.architecture": architecture, "training.scheme": scheme}
        cases |= {("bound", name, cell): bare | own | {"board.cell": cell} for cell in ("ideal", "lossless")}
        cases["milac", name, str(real.get("board.cell", board.cell))] = real | own
    return {case: keys | {"system.backend": "twin", "precoding.form": None} for case, keys in cases.items()}


def _tried(setup: Setup, seed: int) -> dict[str, Any]:
    """The counts, and the host's time for a block: the estimate, the precoder, and any mixing of the data symbols."""
    with open_bench(setup, seed) as bench, single_threaded():
        station, seconds = BaseStation(setup, bench, forecasts=False), []
        plan = station.plan
        symbols = np.ones((setup.system.users, min(plan.data_symbols, 4096)), complex)
        for _ in range(min(_TIMED_BLOCKS, block_limit(setup) or _TIMED_BLOCKS)):
            block, start = station.run_block(), time.perf_counter()
            if not plan.models or plan.operations.synthesis:
                block.drive.dot(symbols)
            mixing_s = (time.perf_counter() - start) * plan.data_symbols / symbols.shape[1]
            seconds.append(block.seconds["estimate"] + block.seconds["precode"] + mixing_s)
    return {"chains": plan.chains, "cells": cell_count(plan), "host_s": statistics.median(seconds)}


def compare(
    setup: Setup,
    *,
    blocks: int | None = None,
    drops: int = 1,
    seed: int = 1,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run each architecture on the twin, designed once for equal radiated power and once for equal drive.

    Args:
        setup: The system and the channel, which all architectures share, and the MiLAC's cells.
        blocks: The blocks for each architecture and drop: 300 by default, or all of a shorter channel.
        drops: How many drops of the users are averaged. Each takes the next seed.
        seed: The first drop's seed.
        out: A folder for compare.csv, compare.html and a checkpoint, from which the same call resumes.
        overwrite: Whether the folder's earlier results may be replaced.
        workers: The number of local processes: one for each core by default.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called as `progress(done, total)`, in blocks, as work finishes.

    Returns:
        A row for each architecture and way of holding the power, and the reason why any could not run.
    """
    setup = attrs.evolve(setup, instruments={}, system=attrs.evolve(setup.system, backend=None))
    blocks = min(_BLOCKS, block_limit(setup) or _BLOCKS) if blocks is None else blocks
    work = Work(blocks, drops, seed, None if out is None else Path(out), overwrite, workers, scheduler, progress)
    work.refuse_existing("compare.csv", "compare.html")
    check_block_count(setup, blocks)
    points, heads, skipped = [], [], {}
    for (family, architecture, cell), keys in _cases(setup).items():
        working_on(f"trying {(name := ', '.join(filter(None, (architecture, cell))))}")
        both = [keys | {"precoding.power": power} for power in _POWERS]
        try:
            counts = [_tried(load_setup(setup, own), seed) for own in both]
        except MilacError as error:
            skipped[name] = str(error)
            continue
        points += [Point(own, own) for own in both]
        heads += [{"design": name, "family": family, "power": p} | own for p, own in zip(_POWERS, counts, strict=True)]
    if not points:
        raise InputError(f"no architecture can run: {next(iter(skipped.values()))}")

    def result(rows: Rows) -> Comparison:
        own = [head | {k: v for k, v in row.items() if "." not in k} for head, row in zip(heads, rows, strict=True)]
        return Comparison(setup, own, skipped)

    outputs = {
        "compare.csv": lambda path, rows: write_table(path, result(rows).rows),
        "compare.html": lambda path, rows: result(rows)._write_page(path),
    }
    return result(run_points(setup, points, work, outputs))

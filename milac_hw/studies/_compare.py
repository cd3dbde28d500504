"""The architectures side by side, on the same channels."""

import statistics
import time
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._errors import InputError, MilacError
from milac_hw._progress import working_on
from milac_hw.control._station import BaseStation
from milac_hw.devices._bench import open_bench
from milac_hw.files._disk import PathLike
from milac_hw.files._tables import write_table
from milac_hw.planning._power import board_drive_dbm, cell_count
from milac_hw.planning._statistics import block_limit, check_block_count
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup
from milac_hw.studies._comparison import Comparison
from milac_hw.studies._designs import designs, fair_keys
from milac_hw.studies._grid import Point
from milac_hw.studies._means import Means
from milac_hw.studies._sweep import Outputs, Progress, Work, run_points
from milac_hw.studies._tasks import single_threaded

_BLOCKS, _DROPS, _TIMED_BLOCKS = 300, 6, 5
_POWERS = ("radiated", "drive")


def _tried(setup: Setup, seed: int) -> dict[str, Any]:
    """The counts, and the host's time for a block: the estimate, the precoder, and any mixing of the data symbols."""
    # A one-pass tuner takes the same time however well it is fitted.
    quick = load_setup(setup, {"precoding.tuner_draws": 1} if setup.precoding.tuning == "direct" else {})
    with open_bench(quick, seed) as bench, single_threaded():
        station, seconds = BaseStation(quick, bench, forecasts=False), []
        plan = station.plan
        band = plan.band
        count = max(min(plan.data_symbols, 4096) // band.symbol_samples, 1)
        symbols = np.ones((*band.shape, setup.system.users, count), complex)
        for _ in range(min(_TIMED_BLOCKS, block_limit(setup) or _TIMED_BLOCKS)):
            block, start = station.run_block(), time.perf_counter()
            if not plan.models or plan.operations.synthesis:
                band.modulate(block.drive @ symbols)
            mixing_s = (time.perf_counter() - start) * plan.data_symbols / (count * band.symbol_samples)
            if len(block.captures):  # a slow host skips blocks, and those cost it nothing
                seconds.append(block.seconds["estimate"] + block.seconds["precode"] + mixing_s)
    return {"chains": plan.chains, "cells": cell_count(plan), "host_s": statistics.median(seconds)}


def _drives(setup: Setup, row: dict[str, Any]) -> dict[str, Any]:
    """The power into the first board, with the setup's amplifiers and with them behind, and whether it distorts."""
    setup, limit = load_setup(setup, {"precoding.power": row["power"]}), row.get("linear_drive_dbm")
    found: dict[str, Any] = {}
    for suffix, behind in (("", setup.power.amplifiers == "behind"), ("_behind", True)):
        drive_dbm = board_drive_dbm(setup, row["amplifier_gain_db"], behind=behind and row["family"] != "digital")
        found |= {f"drive{suffix}_dbm": drive_dbm, f"distorts{suffix}": limit is not None and drive_dbm > limit}
    return found


def compare(
    setup: Setup,
    *,
    blocks: int | None = None,
    drops: int | None = None,
    seed: int = 1,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    paper_conventions: bool = False,
) -> Comparison:
    """Run each architecture on the twin, designed once for equal radiated power and once for equal input power.

    By default each design trains for the length that suits it, the uplink's noise is in the receivers, the modelled
    clock runs, and every precoder has its boards tuned for the rate. A choice of the setup's own is kept.

    Args:
        setup: The system and the channel, which all architectures share, and the MiLAC's cells.
        blocks: The blocks for each architecture and drop. By default the drops share 300, and each has 50 at least.
        drops: How many drops of the users are averaged, each with the next seed and its own learning. The default is
            6, or 1 with the paper's conventions.
        seed: The first drop's seed.
        out: A folder for compare.csv, compare.html and a checkpoint, from which the same call resumes.
        overwrite: Whether the folder's earlier results may be replaced.
        workers: The number of local processes: one for each core by default.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called as `progress(done, total)`, in blocks, as work finishes.
        paper_conventions: Whether to leave the setup as it is. Unless it says otherwise, pilots are then sent once,
            loss in the uplink is free, and nothing takes time.

    Returns:
        A row for each architecture and way of holding the power, and the reason why any could not run.
    """
    setup = attrs.evolve(setup, instruments={}, system=attrs.evolve(setup.system, backend=None))
    setup = setup if paper_conventions else load_setup(setup, fair_keys(setup))
    drops = (1 if paper_conventions else _DROPS) if drops is None else drops
    usual = _BLOCKS // min(max(drops, 1), _DROPS)
    blocks = min(usual, block_limit(setup) or usual) if blocks is None else blocks
    work = Work(blocks, drops, seed, None if out is None else Path(out), overwrite, workers, scheduler, progress)
    work.refuse_existing("compare.csv", "compare.html")
    check_block_count(setup, blocks)
    points, heads, skipped = [], [], {}
    for family, name, keys in designs(setup, fair=not paper_conventions):
        working_on(f"trying {name}")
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

    def result(found: list[Means]) -> Comparison:
        rows = [
            head | {k: v for k, v in own.row.items() if "." not in k} for head, own in zip(heads, found, strict=True)
        ]
        rows = [row | _drives(setup, row) for row in rows]
        return Comparison(setup, rows, skipped, drops, [own.samples for own in found])

    outputs: Outputs = {
        "compare.csv": lambda path, found: write_table(path, result(found).rows),
        "compare.html": lambda path, found: result(found)._write_page(path),
    }
    return result(run_points(setup, points, work, outputs, distortion=True))

"""The architectures side by side, on the same channels."""

import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import attrs
import numpy as np

from milac_hw._errors import InputError, MilacError
from milac_hw._progress import working_on
from milac_hw._remarks import OUTSIDE
from milac_hw.analysis._power import board_drive_dbm, cell_count
from milac_hw.control._design import Design, first_block, quickly_fitted
from milac_hw.control._plan import cost_in
from milac_hw.files._disk import PathLike
from milac_hw.files._tables import write_table
from milac_hw.radio._channel import Channel
from milac_hw.records._rows import remark_columns
from milac_hw.records._station import block_limit, check_block_count
from milac_hw.setup._builder import design_around, first_block_of
from milac_hw.setup._channels import scene_of
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup
from milac_hw.simulator._options import HiddenErrors
from milac_hw.studies._comparison import Comparison
from milac_hw.studies._conditions import OwnRows
from milac_hw.studies._designs import designs, fair_arguments, fair_keys, family_of, key_remarks
from milac_hw.studies._experiments import Experiment, FromSetup, experiment_of
from milac_hw.studies._grid import Point
from milac_hw.studies._means import Means
from milac_hw.studies._remarks import gathered
from milac_hw.studies._sweep import Progress, Work, run_points
from milac_hw.studies._tasks import single_threaded

_BLOCKS, _DROPS, _TIMED_BLOCKS = 300, 6, 5
_POWERS = ("radiated", "drive")


class _Entry(NamedTuple):
    """One architecture: an `experiment` of its own, or else `keys` that change the setup. `design` has its powers."""

    family: str
    name: str
    experiment: Experiment | None
    keys: dict[str, Any]
    design: Design


def _tried(experiment: Experiment, seed: int) -> dict[str, Any]:
    """The counts, and the host's time for a block: the estimate, the precoder, and any mixing of the data symbols."""
    with single_threaded(), experiment.station(seed, quickly_fitted) as station:
        seconds = []
        plan = station.plan
        band = plan.band
        count = max(min(plan.data_symbols, 4096) // band.symbol_samples, 1)
        symbols = np.ones((*band.shape, plan.design.users, count), complex)
        for _ in range(min(_TIMED_BLOCKS, block_limit(plan.scene, first_block(plan.design)) or _TIMED_BLOCKS)):
            block, start = station.run_block(), time.perf_counter()
            if cost_in(plan).each_symbol:
                band.modulate(block.drive @ symbols)
            mixing_s = (time.perf_counter() - start) * plan.data_symbols / (count * band.symbol_samples)
            if len(block.captures):  # a slow host skips blocks, and those cost it nothing
                seconds.append(block.seconds["estimate"] + block.seconds["precode"] + mixing_s)
    return {"chains": plan.chains, "cells": cell_count(plan), "host_s": statistics.median(seconds)}


def _drives(design: Design, row: dict[str, Any]) -> dict[str, Any]:
    """The power into the first board, with the setup's amplifiers and with them behind, and whether it distorts."""
    design, limit = design.replace(downlink=design.downlink.replace(power=row["power"])), row.get("linear_drive_dbm")
    found: dict[str, Any] = {}
    for suffix, behind in (("", design.power.amplifiers == "behind"), ("_behind", True)):
        drive_dbm = board_drive_dbm(design, row["amplifier_gain_db"], behind=behind and row["family"] != "digital")
        found |= {f"drive{suffix}_dbm": drive_dbm, f"distorts{suffix}": limit is not None and drive_dbm > limit}
    return found


def _architectures(setup: Setup, *, fair: bool) -> tuple[Setup, list[_Entry]]:
    setup = _on_the_twin(setup, fair=fair)
    stated = design_around(setup, {}, None, None)
    return setup, [_Entry(family, name, None, keys, stated) for family, name, keys in designs(setup, fair=fair)]


def _on_the_twin(setup: Setup, *, fair: bool) -> Setup:
    setup = attrs.evolve(setup, instruments={}, system=attrs.evolve(setup.system, backend=None))
    return attrs.evolve(load_setup(setup, fair_keys(setup)), given=setup.given) if fair else setup


def _own_entry(
    name: str, given: Setup | Design, channel: Channel | None, errors: HiddenErrors | None, seed: int, *, fair: bool
) -> _Entry:
    if isinstance(given, Setup):
        own = {"channel.model": channel} if channel is not None else {}
        experiment: Experiment = FromSetup(load_setup(_on_the_twin(given, fair=fair), own))
    else:
        experiment = experiment_of(given, "compare", channel, errors)
        experiment = experiment.changed(fair_arguments(given)) if fair else experiment
    design = experiment.recipe(seed).design
    return _Entry(family_of(design), str(name), experiment, {}, design)


def compare(
    setup: Setup | Mapping[str, Design | Setup],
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
    channel: Channel | None = None,
    errors: HiddenErrors | None = None,
) -> Comparison:
    """Run each architecture on the twin, designed once for equal radiated power and once for equal input power.

    By default each design trains for the length that suits it, the uplink's noise is in the receivers, the modelled
    clock runs, and every precoder has its boards tuned for the rate. Any other choice is kept.

    Args:
        setup: Your own designs or setups by name, and the verdict is then about the first. One setup instead gives
            the system, the channel and the MiLAC's cells for all of our architectures.
        blocks: The blocks for each architecture and drop. By default the drops share 300, and each has 50 at least.
        drops: How many drops of the users are averaged, each with the next seed and its own learning. The default is
            6, or 1 with the paper's conventions.
        seed: The first drop's seed.
        out: A folder for compare.csv, compare.html and a checkpoint, from which the same call resumes.
        overwrite: Whether the folder's earlier results may be replaced.
        workers: The number of local processes: by default, one for each core that the job may use.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called as `progress(done, total)`, in blocks, as work finishes.
        paper_conventions: Whether to leave the setup as it is. Unless it says otherwise, pilots are then sent once,
            loss in the uplink is free, and nothing takes time.
        channel, errors: Those of the designs' twins, as for `sweep`.

    Returns:
        A row for each architecture and way of holding the power, and the reason why any could not run.
    """
    fair, shared = not paper_conventions, None
    if isinstance(setup, Mapping) and setup:
        entries = [_own_entry(name, own, channel, errors, seed, fair=fair) for name, own in setup.items()]
        experiment = cast(Experiment, entries[0].experiment)
        scene, first, told = experiment.recipe(seed).scene, max(first_block(own.design) for own in entries), False
    elif isinstance(setup, Setup) and channel is None and errors is None:
        shared, entries = _architectures(setup, fair=fair)
        experiment, scene, first = FromSetup(shared), scene_of(shared), first_block_of(shared)
        told = not shared.training.learns and shared.training.statistics_file is None
    else:
        raise InputError(
            'compare takes one Setup, or your designs by name with their channel: {"mine": design}, channel=…'
        )
    drops = (_DROPS if fair else 1) if drops is None else drops
    usual = _BLOCKS // min(max(drops, 1), _DROPS)
    blocks = min(usual, block_limit(scene, first) or usual) if blocks is None else blocks
    work = Work(blocks, drops, seed, None if out is None else Path(out), overwrite, workers, scheduler, progress)
    work.refuse_existing("compare.csv", "compare.html")
    check_block_count(scene, first, blocks, told=told)
    work.check_points(len(_POWERS) * len(entries))
    points, heads, skipped = [], [], {}
    for family, name, own, keys, design in entries:
        working_on(f"trying {name}")
        both = [keys | {"precoding.power": power} for power in _POWERS]
        try:
            counts = [_tried((own or experiment).changed(values), seed) for values in both]
        except MilacError as error:
            if own is not None:
                raise InputError(f"the design {name} cannot run: {error}") from error.__cause__
            skipped[name] = str(error)
            continue
        points += [Point(values, values, own) for values in both]
        heads += [
            ({"design": name, "family": family, "power": p} | c, design) for p, c in zip(_POWERS, counts, strict=True)
        ]
    if not points:
        raise InputError(f"no architecture can run: {next(iter(skipped.values()))}")

    def result(found: list[Means]) -> Comparison:
        rows, remarks = [], [[own for own in means.remarks if own.code != "unused-key"] for means in found]
        of_keys = (
            key_remarks(setup, shared, [own.values for own in points]) if isinstance(setup, Setup) and shared else None
        )
        for (head, design), means, said in zip(heads, found, remarks, strict=True):
            row = head | {name: value for name, value in means.row.items() if "." not in name}
            said += [own for own in means.remarks if own.code == "unused-key"] if of_keys is None else of_keys
            outside = any(own.kind == OUTSIDE and own.code != "distortion" for own in said)
            rows.append(row | _drives(design, row) | remark_columns(said) | {"otherwise_outside": outside})
        own = None if shared else OwnRows({entry.name: entry.design for entry in entries}, scene)
        return Comparison(shared, rows, skipped, drops, [means.samples for means in found], gathered(remarks), _own=own)

    outputs: dict[str, Callable[[Path, Comparison], object]] = {
        "compare.csv": lambda path, found: write_table(path, found.rows),
        "compare.html": lambda path, found: found._write_page(path),
    }
    comparison, files = run_points(experiment, points, work, result, outputs)
    return attrs.evolve(comparison, files=files)

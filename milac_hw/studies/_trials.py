"""A few blocks of each design before a comparison: whether it runs, its precoder, its tuner and its host's time."""

import statistics
import time
from typing import Any, NamedTuple

import numpy as np

from milac_hw._parts import part_from
from milac_hw.analysis._power import cell_count
from milac_hw.control._clock import IdealClock
from milac_hw.control._design import Design, first_block, quickly_fitted
from milac_hw.control._plan import cost_in
from milac_hw.records._station import BaseStation, block_limit
from milac_hw.studies._experiments import Experiment
from milac_hw.studies._fairness import WMMSE_BELOW
from milac_hw.studies._tasks import single_threaded
from milac_hw.tuning._direct_tuner import DirectTuner
from milac_hw.tuning._tuners import OnePass, Search

_BLOCKS = 5


class Trial(NamedTuple):
    """`rate` is each served user's. `tuner` is a one-pass tuner that serves every drop."""

    counts: dict[str, Any]
    rate: float
    tuner: DirectTuner | None


def _played(station: BaseStation) -> Trial:
    """The host's time for a block is that of the estimate, the precoder, and any mixing of the data symbols."""
    plan, band, seconds, rates = station.plan, station.plan.band, [], []
    count = max(min(plan.data_symbols, 4096) // band.symbol_samples, 1)
    symbols = np.ones((*band.shape, plan.design.streams, count), complex)
    for _ in range(min(_BLOCKS, block_limit(plan.scene, first_block(plan.design)) or _BLOCKS)):
        block, start = station.run_block(), time.perf_counter()
        if cost_in(plan).each_symbol:
            band.modulate(block.drive[..., : plan.design.streams] @ symbols)
        mixing_s = (time.perf_counter() - start) * plan.data_symbols / (count * band.symbol_samples)
        if len(block.captures):  # a slow host skips blocks, and those cost it nothing
            seconds.append(block.seconds["estimate"] + block.seconds["precode"] + mixing_s)
            rates.append(block.sum_rate / plan.design.streams)
    counts: dict[str, Any] = {"chains": plan.chains, "cells": cell_count(plan), "host_s": statistics.median(seconds)}
    counts |= {"method": str(plan.design.precoder.name)}
    return Trial(counts, statistics.mean(rates), station.precoder.tuner)


def _searching(design: Design) -> Design:
    return design.replace(tuner=part_from(Search, design.tuner), clock=IdealClock())


def tried(experiment: Experiment, keys: dict[str, Any], seed: int, *, choose: bool) -> tuple[dict[str, Any], Trial]:
    """The `keys`, with WMMSE if it is to `choose` a precoder and the rate is low. `seed` is that of no scored drop.

    A tuner is fitted in earnest only if all drops have the same statistics. Each drop fits its own otherwise.
    """
    design, scene, *_ = (own := experiment.changed(keys)).recipe(seed)
    is_shared = (
        not design.learning_blocks and not design.training.tracking_share and set(scene.dropped) <= {"path gains"}
    )
    is_quick = isinstance(design.tuner, OnePass) and not is_shared
    change = quickly_fitted if is_quick else lambda same: same
    with single_threaded():
        with own.station(seed, change) as station:
            trial = _played(station)
        rate = trial.rate
        if choose and is_quick:
            with own.station(seed, _searching) as station:
                rate = _played(station).rate
        if choose and rate < WMMSE_BELOW:
            keys = keys | {"precoding.method": "wmmse"}
            with experiment.changed(keys).station(seed, change, tuner=trial.tuner) as station:
                trial = _played(station)
    is_fitted = isinstance(design.tuner, OnePass) and design.tuner.fitted is None
    return keys, trial._replace(tuner=trial.tuner if is_shared and is_fitted else None)

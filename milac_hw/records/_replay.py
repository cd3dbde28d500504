"""Estimating again from stored captures."""

import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, decibels, energy, stacked
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw._functions import InBlock, serving
from milac_hw._remarks import Remark, remark_lines
from milac_hw.analysis._scoring import estimation_error
from milac_hw.analysis._summary import Summary
from milac_hw.devices._combiner import stack_frames
from milac_hw.files._archive import with_prefix
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing, replacing
from milac_hw.radio._estimation import estimation_method
from milac_hw.radio._learning import BasisSweeps, learn
from milac_hw.radio._precoding import PrecodingMethod, precoded_rate, precoding_method
from milac_hw.radio._statistics import Statistics, group_of_user
from milac_hw.records._reader import Run, check_run, epoch_of, require_blocks


@shown
@attrs.frozen(eq=False)
class Replay:
    """What another estimator makes of a run's captures.

    Attributes:
        estimator: Its name.
        estimates: The new estimates, (blocks, …, dimension, K). Blocks without training are left out.
        change_db: Their squared distance from the recorded estimates, relative to those, in dB.
        nmse_db: ‖Ĥ − H‖²/‖H‖² over all blocks, in dB. None if the run knew no true channel.
        nmse_theory_db: The closed form of that NMSE. None for an estimator of your own, or statistics that misfit.
        sum_rate: The mean rate of an exact precoder for the new estimates, in bit/s/Hz. None without a true channel.
        statistics_change_db: If the run learned its statistics, they are learned again from its stored measurements.
            This is their relative squared distance from the recorded ones, in dB.
        recorded: The run's own summary, to compare with.
    """

    estimator: str
    estimates: Array
    change_db: float
    nmse_db: float | None
    nmse_theory_db: float | None
    sum_rate: float | None
    statistics_change_db: float | None = None
    recorded: Mapping[str, Any] | None = None

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `estimates` to `path` in NumPy's .npy format. A file that exists is replaced only with `overwrite`."""
        refuse_existing(Path(path), overwrite)
        with replacing(Path(path)) as temporary, temporary.open("wb") as file:
            np.save(file, self.estimates)

    def _view(self) -> View:
        return View(replay_lines(self))


def replay_lines(result: Replay) -> list[tuple[str, str]]:
    recorded = result.recorded or {"estimator": "an unknown one", "nmse_db": np.nan, "sum_rate": np.nan}
    lines = [
        ("Estimator", f"{result.estimator} on {len(result.estimates)} blocks, recorded with {recorded['estimator']}"),
        ("Change", f"{result.change_db:.1f} dB from the recorded estimates"),
    ]
    if result.nmse_theory_db is not None:
        lines.append(("Closed-form NMSE", f"{result.nmse_theory_db:.2f} dB"))
    if result.statistics_change_db is not None:
        lines.append(
            ("Statistics", f"learned again; they differ from the recorded ones by {result.statistics_change_db:.0f} dB")
        )
    if result.nmse_db is not None:
        lines.append(("NMSE", f"{result.nmse_db:.2f} dB (recorded {recorded['nmse_db']:.2f})"))
        aged = recorded.get("clock", "ideal") != "ideal" or recorded.get("precoders") != recorded.get("blocks")
        beside = "and with no ageing, unlike the recorded rate" if aged else f"(recorded {recorded['sum_rate']:.2f})"
        lines.append(("Sum rate", f"{result.sum_rate:.2f} bit/s/Hz, precoded exactly {beside}"))
    return lines + remark_lines(Remark(**own) for own in recorded.get("remarks", ()))


def replay(
    run: Run, estimator: str | Callable[..., Any] | None = None, *, method: str | Callable[..., Any] | None = None
) -> Replay:
    """Estimate the channel again from a run's stored captures, without a bench.

    Args:
        run: An open run.
        estimator: "ls", "mmse", or your own, by name or as a function. The default is "ls" for a run of "mmse", and
            else "mmse".
        method: The precoder for the sum rate. The default is the run's, which is imported if it is your own.
    """
    check_run(run, "replay")
    found = estimation_method(estimator or ("ls" if run.design.estimator.name == "mmse" else "mmse"))
    require_blocks(run)
    estimator_of = functools.lru_cache(maxsize=1)(lambda epoch: epoch.plan.estimator(epoch.observation, found))
    if found.reads_truth:
        raise InputError(f"captures can be replayed with ls, mmse or an estimator of your own, not {found.name!r}")
    precode = None if run[0].channel is None else _precoder(method or run.design.precoder.name)
    estimates, rates, theories, summary = [], [], list[Any](), Summary(run._epoch(0))
    change = recorded = error = truth = 0.0
    for block in run:
        summary.add(block)
        if not len(block.captures):
            continue
        with InBlock(block.index, run.design.block_s):
            plan, estimate_from = (epoch := epoch_of(block)).plan, estimator_of(epoch)
            estimate = estimate_from(stack_frames(epoch.digital, block.captures))
            if block.channel is not None and precode is not None:
                error, truth = error + estimation_error(plan, estimate, block.channel), truth + energy(block.channel)
                served = slice(None) if block.users is None else block.users
                known, true = (
                    plan.band.in_use(own)[..., served] for own in (plan.subspace.expand(estimate), block.channel)
                )
                with serving(block.users):
                    rate = precoded_rate(precode, known, true, plan.noise_w, plan.transmit_w)
                rates.append(rate.sum() / plan.band.subcarriers)
        estimates.append(estimate)
        theories.append(None if block.misfit else estimate_from.nmse)
        change, recorded = change + energy(estimate - block.estimate), recorded + energy(block.estimate)
    return Replay(
        str(found.name),
        stacked(estimates),
        decibels(change / recorded),
        decibels(error / truth) if truth else None,
        None if None in theories else decibels(np.mean(theories)),
        float(np.mean(rates)) if rates else None,
        _relearned_change_db(run),
        summary.as_dict(),
    )


def _precoder(given: Any) -> PrecodingMethod:
    try:
        return precoding_method(given)
    except InputError as error:
        raise InputError(
            f"{error}; choose another precoder for the replay with --method (method= in Python)"
        ) from error.__cause__


def _relearned_change_db(run: Run) -> float | None:
    if not (stored := with_prefix(run._fixed, "learning")) or run.plan.statistics is None:
        return None

    def covariances(statistics: Statistics) -> Iterator[Array]:
        for user, index in enumerate(group_of_user([group.users for group in statistics.groups])):
            root = statistics.groups[index].whole_root
            yield statistics.path_gains[user] * root @ root.conj().T

    again = covariances(learn(BasisSweeps(**stored), run.design.shape, run.plan.band))
    pairs = list(zip(again, covariances(run.plan.statistics), strict=True))
    return decibels(sum(energy(new - old) / energy(old) for new, old in pairs) / len(pairs))

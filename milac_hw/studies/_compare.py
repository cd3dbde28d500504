"""The architectures side by side, on the same channels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

import attrs

from milac_hw._arrays import Array
from milac_hw._errors import InputError, MilacError
from milac_hw._progress import about
from milac_hw._remarks import OUTSIDE
from milac_hw.analysis._power import board_drive_dbm
from milac_hw.analysis._results import Block
from milac_hw.control._adapters import check_given
from milac_hw.control._design import Design, first_block
from milac_hw.files._disk import PathLike
from milac_hw.radio._channel import Channel
from milac_hw.radio._models import Scene
from milac_hw.records._rows import remark_columns
from milac_hw.records._station import block_limit, check_block_count
from milac_hw.setup._builder import first_block_of
from milac_hw.setup._channels import scene_of
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup
from milac_hw.simulator._options import HiddenErrors
from milac_hw.studies._comparison import Comparison
from milac_hw.studies._conditions import Ran
from milac_hw.studies._designs import (
    NAMES,
    SMALL_DIGITAL,
    Rival,
    chosen_names,
    family_of,
    key_remarks,
    of_a_design,
    of_a_setup,
    usual_names,
)
from milac_hw.studies._experiments import Experiment, FromSetup, experiment_of
from milac_hw.studies._fairness import fair_changes, may_choose_precoder
from milac_hw.studies._grid import Point
from milac_hw.studies._means import Means
from milac_hw.studies._metrics import as_metrics
from milac_hw.studies._remarks import gathered
from milac_hw.studies._running import Progress, Work, run_points
from milac_hw.studies._table import OUR_COLUMNS
from milac_hw.studies._trials import tried

_BLOCKS, _DROPS = 300, 6
_POWERS = ("radiated", "drive")


class _Entry(NamedTuple):
    """One design: a `rival` whose keys change the `experiment`. If it `is_own`, it is an error that it cannot run."""

    experiment: Experiment
    rival: Rival
    is_own: bool = False


def _drives(design: Design, row: dict[str, Any]) -> dict[str, Any]:
    """The power into the first board, with the setup's amplifiers and with them behind, and whether it distorts."""
    design, limit = design.replace(downlink=design.downlink.replace(power=row["power"])), row.get("linear_drive_dbm")
    found: dict[str, Any] = {}
    for suffix, behind in (("", design.power.amplifiers == "behind"), ("_behind", True)):
        drive_dbm = board_drive_dbm(design, row["amplifier_gain_db"], behind=behind and bool(design.stages))
        found |= {f"drive{suffix}_dbm": drive_dbm, f"distorts{suffix}": limit is not None and drive_dbm > limit}
    return found


def _experiment(given: Setup | Design, channel: Channel | None, errors: HiddenErrors | None) -> Experiment:
    """Always on the twin."""
    if not isinstance(given, Setup):
        return experiment_of(given, "compare", channel, errors)
    setup = attrs.evolve(given, instruments={}, system=attrs.evolve(given.system, backend=None))
    return FromSetup(setup if channel is None else load_setup(setup, {"channel.model": channel}))


def _ours(experiment: Experiment, names: Iterable[str] | str, seed: int) -> list[_Entry]:
    if isinstance(experiment, FromSetup):
        offered = of_a_setup(experiment.setup)
    else:
        offered = of_a_design(experiment.recipe(seed).design, cast(HiddenErrors, experiment.errors))
    chosen = chosen_names(names, [own for own in NAMES if own in offered])
    return [_Entry(experiment, rival, name == "own") for name in chosen for rival in offered[name]]


def _entries(
    given: Any,
    names: Iterable[str] | None,
    channel: Channel | None,
    errors: HiddenErrors | None,
    seed: int,
    *,
    fair: bool,
) -> list[_Entry]:
    if isinstance(given, Setup) and channel is None and errors is None:
        return _ours(_experiment(given, None, None), usual_names(given, fair=fair) if names is None else names, seed)
    if not isinstance(given, Mapping) or not given:
        raise InputError(
            'compare takes one Setup, or your designs by name with their channel: {"mine": design}, channel=…'
        )
    for own in given.values():
        check_given(own, "compare")
    sizes = {name: (of.antennas, of.users) for name, own in given.items() if (of := getattr(own, "system", own))}
    if len(set(sizes.values())) > 1:
        each = "; ".join(f"{name} has {antennas} and {users}" for name, (antennas, users) in sizes.items())
        raise InputError(f"designs share their channels, so they need the same numbers of antennas and users: {each}")
    entries = [_Entry(_experiment(own, channel, errors), Rival("", str(name), {}), True) for name, own in given.items()]
    entries += [] if names is None else _ours(entries[0].experiment, names, seed)
    if len({own.rival.name for own in entries}) < len(entries):
        raise InputError("one of your designs has the name of one of ours; call it something else")
    return entries


class _Row(NamedTuple):
    """A design at one way of holding the power. `head` begins its row."""

    head: dict[str, Any]
    point: Point
    antennas: int | None


def _rows_of(entry: _Entry, work: Work, *, fair: bool, is_shared: bool) -> list[_Row]:
    """An experiment that `is_shared` is that of the whole study."""
    experiment, (family, name, keys, antennas), _ = entry
    design, scene, *_ = recipe = experiment.changed(keys).recipe(work.seed)
    keys, rows = keys | (fair_changes(design, scene, recipe.setup) if fair else {}), []
    for power in _POWERS:
        choose = fair and may_choose_precoder(design)
        values, trial = tried(experiment, keys | {"precoding.power": power}, work.seed + work.drops, choose=choose)
        head = {"design": name, "family": family or family_of(design), "power": power} | trial.counts
        labels = values if is_shared else {"design": name, "precoding.power": power}
        own = None if is_shared else experiment.changed(values)
        point = Point(labels, values if is_shared else {}, own, name, trial.tuner)
        rows.append(_Row(head, point, antennas))
    return rows


def _with_one_small_array(done: Sequence[tuple[_Row, Means]], about: str | None) -> list[tuple[_Row, Means]]:
    """The smallest that has the rate of the MiLAC, or else the largest. Both get the same power."""
    rates = [(row, means.row["effective_sum_rate"]) for row, means in done if row.head["power"] == "radiated"]
    wanted = max(
        (rate for row, rate in rates if (row.head["design"] == about if about else row.head["family"] == "milac")),
        default=0,
    )
    sizes = {row.antennas: rate for row, rate in rates if row.antennas}
    chosen = min((size for size, rate in sizes.items() if rate >= wanted), default=max(sizes, default=None))
    return [(row, means) for row, means in done if row.antennas in (None, chosen)]


def _comparison(
    done: Sequence[tuple[_Row, Means]],
    setup: Setup | None,
    about: str | None,
    scene: Scene,
    work: Work,
    skipped: dict[str, str],
) -> Comparison:
    """`setup` is the one that all designs were derived from, if there is one."""
    done, rows, remarks = _with_one_small_array(done, about), [], []
    of_keys = None if setup is None else key_remarks(setup, [row.point.values for row, _ in done])
    for row, means in done:
        said = (
            list(means.remarks)
            if of_keys is None
            else [*(own for own in means.remarks if own.code != "unused-key"), *of_keys]
        )
        results = row.head | {name: value for name, value in means.row.items() if name not in row.point.labels}
        outside = any(own.kind == OUTSIDE and own.code != "distortion" for own in said)
        rows.append(
            results
            | _drives(cast(Design, means.design), results)
            | remark_columns(said)
            | {"otherwise_outside": outside}
        )
        remarks.append(said)
    ran = {row.head["design"]: cast(Design, means.design) for row, means in done}
    return Comparison(
        setup,
        rows,
        skipped,
        work.drops,
        [means.samples for _, means in done],
        gathered(remarks),
        metrics=tuple(own.name for own in work.metrics),
        _ran=Ran(ran, scene, about),
        _sinrs=[cast(Array, means.sinrs) for _, means in done] if work.samples else None,
    )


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
    designs: Iterable[str] | None = None,
    samples: bool = False,
    metrics: Mapping[str, Callable[[Block], float]] | None = None,
    formats: Sequence[str] = ("csv", "html"),
) -> Comparison:
    """Run each architecture on the twin, designed once for equal radiated power and once for equal input power.

    By default the uplink's noise is in the receivers and the modelled clock runs. Each design gets the length of
    training, the precoder, the robustness and the renewal that suit it. Whatever you have chosen yourself is kept.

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
        designs: Which of ours to run, such as "digital", "butler", or "own" for the setup as it stands. docs/studies.md
            lists them. Beside your own designs, they are derived from the first.
        samples, metrics: As for `sweep`.
        formats: Those of the files in `out`, of "csv", "html", "png", "pdf" and "svg".

    Returns:
        A row for each architecture and way of holding the power, and the reason why any could not run.
    """
    fair, measures = not paper_conventions, as_metrics(metrics, OUR_COLUMNS)
    entries = _entries(setup, designs, channel, errors, seed, fair=fair)
    experiment, own_names = entries[0].experiment, [own.rival.name for own in entries if own.is_own]
    shared = experiment.setup if isinstance(experiment, FromSetup) and isinstance(setup, Setup) else None
    if (
        any(own.rival.antennas for own in entries)
        and not own_names
        and all(own.rival.family != "milac" for own in entries)
    ):
        raise InputError(f"{SMALL_DIGITAL} is sized for the rate of a MiLAC, so add own, search or one-pass")
    if shared is not None:
        scene, first = scene_of(shared), first_block_of(shared)
    else:
        scene = experiment.recipe(seed).scene
        first = max(first_block(own.experiment.recipe(seed).design) for own in entries if own.is_own)
    drops = (_DROPS if fair else 1) if drops is None else drops
    usual = _BLOCKS // min(max(drops, 1), _DROPS)
    blocks = min(usual, block_limit(scene, first) or usual) if blocks is None else blocks
    work = Work(
        blocks,
        drops,
        seed,
        None if out is None else Path(out),
        overwrite,
        workers,
        scheduler,
        progress,
        samples,
        measures,
    )
    outputs = Comparison._writers(formats, samples=samples)
    work.refuse_existing(*outputs.keys() & {"compare.csv", "compare.html"})
    work.check_points(len(_POWERS) * len(entries))
    check_block_count(scene, first, blocks, told=False)
    rows, skipped = list[_Row](), {}
    for entry in entries:
        try:
            with about(f"trying {entry.rival.name}"):
                rows += _rows_of(entry, work, fair=fair, is_shared=shared is not None)
        except MilacError as error:
            if entry.is_own:
                raise InputError(f"the design {entry.rival.name} cannot run: {error}") from error.__cause__
            skipped["a smaller digital array" if entry.rival.antennas else entry.rival.name] = str(error)
    if not rows:
        raise InputError(f"no architecture can run: {next(iter(skipped.values()))}")

    if designs is not None and not own_names and all(row.head["family"] != "milac" for row in rows):
        own_names = [rows[0].head["design"]]

    def result(found: list[Means]) -> Comparison:
        return _comparison(
            list(zip(rows, found, strict=True)), shared, next(iter(own_names), None), scene, work, skipped
        )

    comparison: Comparison
    comparison, files = run_points(experiment, [row.point for row in rows], work, result, outputs)
    return attrs.evolve(comparison, files=files)

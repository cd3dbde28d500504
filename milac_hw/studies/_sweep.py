"""Monte Carlo studies over a grid of arguments or keys."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import attrs

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._remarks import Remark
from milac_hw.analysis._results import Block
from milac_hw.control._design import Design, in_its_words
from milac_hw.devices._bench import Bench
from milac_hw.files._disk import PathLike
from milac_hw.radio._channel import Channel
from milac_hw.records._rows import remark_columns
from milac_hw.setup._schema import Setup
from milac_hw.setup._spelling import plain_key
from milac_hw.simulator._options import HiddenErrors
from milac_hw.studies._experiments import experiment_of
from milac_hw.studies._grid import grid_points
from milac_hw.studies._means import Means
from milac_hw.studies._metrics import as_metrics
from milac_hw.studies._remarks import gathered
from milac_hw.studies._running import Progress, Work, run_points
from milac_hw.studies._table import OUR_COLUMNS, Sweep


def sweep(
    setup: Setup | Design,
    grid: Mapping[str, Iterable[Any]],
    *,
    blocks: int = 1000,
    drops: int = 1,
    seed: int = 1,
    out: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    channel: Channel | None = None,
    errors: HiddenErrors | None = None,
    bench: Bench | None = None,
    samples: bool = False,
    metrics: Mapping[str, Callable[[Block], float]] | None = None,
    formats: Sequence[str] = ("csv", "png"),
) -> Sweep:
    """Run a Monte Carlo study at every point of a grid. Every point sees the same draws.

    Args:
        setup: What all points share: a design or a setup.
        grid: The values of each argument of the design, such as {"pilot_snr_db": [0, 10]}, or of each key of the setup.
            Dots lead into objects: "front_end.cell.rs_ohm", "channel.spread_deg" or "errors.cell_spread".
            A mapping gives the values labels for the table and the plot: {"precoder": {"R-ZF": "rzf", "mine": f}}.
        blocks: The blocks at each point, for each drop.
        drops: How many drops of the users are averaged. Each takes the next seed.
        seed: The first drop's seed.
        out: A folder for sweep.csv, sweep.png and a checkpoint, from which the same call resumes.
        overwrite: Whether the folder's earlier results may be replaced.
        workers: The number of local processes: by default, one for each core that the job may use.
        scheduler: The address of a Dask scheduler, to use in their place.
        progress: Called as `progress(done, total)`, in blocks, as work finishes.
        channel, errors: Those of a design's twin. Each drop is `channel.drop(seed)`, and if the design has this
            channel's statistics, it is told that drop's.
        bench: Open instruments for a design, in place of a twin. The sweep then needs `out`, and runs in this process.
        samples: Whether to keep each user's SINR in each block, for `user_samples`. Without them, memory does not grow.
        metrics: Your own measures by name. Each is a function of a `Block`, and becomes a column with an interval.
        formats: Those of the files in `out`, of "csv", "png", "pdf" and "svg".

    Returns:
        A row for each point, with each result's mean and its 95% confidence interval.
    """
    folder, own = None if out is None else Path(out), as_metrics(metrics, {*OUR_COLUMNS, *grid})
    work = Work(blocks, drops, seed, folder, overwrite, workers, scheduler, progress, samples, own)
    outputs = Sweep._writers(formats, samples=samples)
    work.refuse_existing(*outputs.keys() & {"sweep.csv", "sweep.png"})
    if len({plain_key(key) for key in grid}) < len(grid):
        raise InputError("a key is varied twice, in different letter case; list all its values once")
    # The table has a column "frames" of its own.
    grid = {"training.frames" if key == "frames" else plain_key(key): values for key, values in grid.items()}
    experiment = experiment_of(setup, "sweep", channel, errors, bench)
    points = grid_points(experiment, grid, work.check_points)

    def result(found: list[Means]) -> Sweep:
        shared = _fixed_noise(found)
        remarks = [[*own.remarks, *shared] for own in found]
        rows = [own.row | remark_columns(said) for own, said in zip(found, remarks, strict=True)]
        kept = [cast(Array, own.sinrs) for own in found] if samples else None
        return Sweep(tuple(grid), rows, gathered(remarks), metrics=tuple(metrics or ()), _sinrs=kept)

    found: Sweep
    found, files = run_points(experiment, points, work, result, outputs)
    return attrs.evolve(found, files=files)


def _fixed_noise(points: Sequence[Means]) -> list[Remark]:
    """A wider band has more noise, unless the user has chosen a noise for each."""
    designs = [cast(Design, own.design) for own in points]
    bands = {(own.symbol_rate_hz, own.noise_w) for own in designs}
    if len(bands) == len({noise_w for _, noise_w in bands}):
        return []
    text = (
        "the bandwidth changes while the noise power stays the same, which flatters the wide bands; set "
        'system.noise_dbm = "thermal" and system.noise_figure_db to let it follow'
    )
    return [Remark("fixed-noise", in_its_words(designs[0], text))]

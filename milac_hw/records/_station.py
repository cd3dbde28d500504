"""The base station: the controller, with the observers that score it and the file that records it."""

import contextlib
import datetime
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw._parts import kind_of
from milac_hw.analysis._forecast import Forecaster
from milac_hw.analysis._misfit import StatisticsCheck
from milac_hw.analysis._results import Block, block_of
from milac_hw.analysis._scoring import Scorer
from milac_hw.analysis._summary import Summary
from milac_hw.analysis._wording import summary_lines
from milac_hw.circuits._values import CellValues
from milac_hw.control._adapters import recipe_of
from milac_hw.control._controller import Controller, finish
from milac_hw.control._design import Design, first_block
from milac_hw.control._plan import plan_from
from milac_hw.devices._bench import Bench, base_radio
from milac_hw.files._disk import PathLike
from milac_hw.radio._models import Scene
from milac_hw.radio._samples import FAR_BLOCK
from milac_hw.records._result import RunResult
from milac_hw.records._rows import table_row
from milac_hw.records._writer import RunWriter, add_to_header, circumstances
from milac_hw.records._yardstick import digital_rates
from milac_hw.setup._schema import Setup

DEFAULT_BLOCKS = 100
# A run without a file keeps its blocks while their arrays take no more than this.
_KEPT_BYTES = 256 << 20


def block_limit(scene: Scene, first: int) -> int | None:
    """How many blocks the twin can play from block `first` on, where its channel ends."""
    return max(scene.blocks - first, 0) if scene.simulated and scene.blocks is not None else None


def check_block_count(scene: Scene, first: int, blocks: int, *, told: bool) -> None:
    """With `told`, the controller has the channel's own statistics."""
    if not isinstance(blocks, int | np.integer) or blocks < 1:
        raise InputError(f"a run needs 1 block or more, not {blocks}")
    if (limit := block_limit(scene, first)) is not None and blocks > limit:
        after = f" after the {first} of learning" if first else ""
        what = "snapshots" if scene.period_s is None else "blocks' worth of snapshots"
        raise InputError(
            f"{scene.source} holds {scene.blocks} {what}, too few for {blocks} blocks{after}; ask for fewer"
        )
    if told and scene.recorded and scene.blocks is None and blocks > FAR_BLOCK:
        raise InputError(
            f"{scene.source} gives its statistics from block {FAR_BLOCK} on, "
            f"so {blocks} blocks would be scored with statistics that have seen them; ask for fewer"
        )


def is_told(design: Design) -> bool:
    return getattr(design.statistics, "origin", None) is not None


def _dated_name() -> Path:
    stem = datetime.datetime.now().strftime("run-%Y%m%d-%H%M%S")
    return Path(f"{stem}-{taken + 1}.milac" if (taken := len(list(Path().glob(f"{stem}*")))) else f"{stem}.milac")


@contextlib.contextmanager
def _naming_the_record(writer: RunWriter, learned: bool) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        error.add_note(
            f"{writer.path} holds the {writer.blocks} finished blocks" if writer.blocks else "no block finished"
        )
        if learned:
            error.add_note(
                f"it also holds the learned statistics; to use them again, run milac export {writer.path} "
                "--out learned.stats, and set training.statistics_file to that file"
            )
        raise


def _size(block: Block) -> int:
    sent = block.configuration.arrays().values() if isinstance(block.configuration, CellValues) else ()
    arrays = (block.captures, block.estimate, block.drive, block.channel, block.transfer, block.constellation, *sent)
    arrays += (block.response,) * (block.configuration is not None)
    return 4096 + sum(own.nbytes for own in arrays if own is not None)


@shown
class BaseStation(Controller):
    """Runs the protocol on any bench, one coherence block at a time.

    `run` takes many blocks. `run_block` is `train`, `estimate`, `precode` and `sound` in turn, and each may be called
    alone. Statistics that are to be learned are learned as the station is made, and a one-pass tuner is fitted then.

    With a clock or `downlink.hold_blocks`, a block may send no training frames and begin no precoder. Its `train` then
    returns no captures, and `estimate` and `precode` return the newest results.

    Args:
        setup: What to run: a `Design`, or a `Setup`.
        bench: The instruments: a `Twin`, drivers in a `Bench`, or what `open_bench` opened.
        journal: A file in which each block of learning is saved. The same call resumes from it.
        forecasts: Whether the first blocks get an expected error, a linear range and a bandwidth, which takes time.
            With "range", they get only the linear range.

    Attributes:
        next_block: The index of the block that `train` takes next. It may be set, and the clock then starts afresh.
        plan: The plan in use. It changes with the statistics, and so do `combiner`, `precoder` and `epoch`.
        learning_sweeps: What learning measured, or None.

    Example:
        >>> channel = OneRing(antennas=16, users=4, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=4, outputs=16), channel.statistics)
        >>> len(BaseStation(design, Twin(design, channel)).run(blocks=3).blocks)
        3
    """

    def __init__(
        self, setup: Design | Setup, bench: Bench, *, journal: PathLike | None = None, forecasts: bool | str = True
    ) -> None:
        if not isinstance(bench, Bench):
            raise InputError(f"the bench must be a Twin, or come from Bench.of or open_bench; it is {kind_of(bench)}")
        plan = plan_from(recipe_of(setup, bench.seed, "BaseStation", bench.scene), bench.seed)
        forecaster = Forecaster(hardware=bench.hardware, everything=forecasts != "range")
        observers = [Scorer(bench.probe), StatisticsCheck(), *[forecaster] * bool(forecasts)]
        upkeep = None
        if base_radio(bench) is not None:
            from milac_hw.calibration._radios import upkeep_for

            upkeep = upkeep_for(plan, bench)
        super().__init__(plan, bench, journal, observers, upkeep)
        self._summary = Summary(self.epoch)

    def summary(self) -> dict[str, Any]:
        """Means over the finished blocks: what `milac run --json` prints."""
        return self._summary.as_dict()

    def sound(self) -> Block:
        """Measure the downlink, send data if the design asks for it, and finish the block."""
        self._summary.add(block := block_of(finish(self)))
        return block

    def run_block(self) -> Block:
        """Run one whole block. If it fails, the station is idle again and the block can be repeated."""
        self.train()
        try:
            self.estimate()
            self.precode()
            return self.sound()
        finally:
            self.abandon()

    def run(
        self,
        blocks: int | None = None,
        *,
        out: PathLike | None = None,
        overwrite: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> RunResult:
        """Run block after block. A second call goes on where the first ended.

        Args:
            blocks: The number of coherence blocks. The default is 100, or all that the channel has if that is fewer.
            out: The file to record in, and memory then does not grow. Without one, a run on instruments is recorded in
                run-DATE-TIME.milac.
            overwrite: Whether `out` may replace a file that exists.
            progress: Called after each block with the number that are done, and the total.

        Returns:
            The means of these blocks, and the blocks themselves.
        """
        plan, first = self.plan, first_block(self.plan.design) + self.next_block
        if blocks is None:
            blocks = min(DEFAULT_BLOCKS, block_limit(plan.scene, first) or DEFAULT_BLOCKS)
        check_block_count(plan.scene, first, blocks, told=is_told(plan.design))
        return run_blocks(self, blocks, None if out is None else Path(out), overwrite, progress, keep_rows=out is None)

    def _view(self) -> View:
        return View([("State", self.state), *summary_lines(self.summary(), self.plan.design)])


def summary_of(station: BaseStation) -> Summary:
    return station._summary


def run_blocks(
    station: BaseStation,
    count: int,
    record: Path | None,
    overwrite: bool,
    progress: Callable[[int, int], None] | None,
    *,
    keep_rows: bool,
    journal: Path | None = None,
) -> RunResult:
    """The `journal` of the station's learning is deleted once the record holds its sweeps."""
    record = _dated_name() if record is None and station.bench.hardware else record
    summary = Summary(station.epoch) if station._summary.blocks else station._summary
    about, writer = circumstances(station), None
    digital = functools.partial(digital_rates, station.plan.design, station.bench.twin_for, station.next_block, count)
    rows: list[dict[str, Any]] = []
    kept: list[Block] = []
    room = _KEPT_BYTES if keep_rows and record is None else 0
    with contextlib.ExitStack() as stack:
        if record is not None:
            writer = stack.enter_context(RunWriter(record, station, overwrite=overwrite))
            stack.enter_context(_naming_the_record(writer, learned=journal is not None))
        if journal is not None:
            journal.unlink()
        for done in range(1, count + 1):
            block = station.run_block()
            if summary is not station._summary:
                summary.add(block)
            if writer is not None:
                writer.add(block)
            kept.append(block)
            if (room := room - _size(block)) < 0:
                rows += map(table_row, kept if keep_rows else ())
                kept = []
            if progress is not None:
                progress(done, count)
        if writer is not None:
            add_to_header(writer, "digital", rates := digital())
            about |= {"digital": rates}
    return RunResult(station.plan, record, summary.as_dict(), rows or None, kept or None, about, digital)

"""The controller: one block of training, estimation, precoding and sounding at a time."""

import contextlib
import copy
import logging
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from milac_hw._arrays import Array
from milac_hw._display import View, shown
from milac_hw._errors import InputError, StateError
from milac_hw._functions import blaming
from milac_hw.control._advice import band_advice
from milac_hw.control._checks import LevelCheck, StatisticsCheck
from milac_hw.control._clock import Latency, Work, make_clock
from milac_hw.control._downlink import Downlink
from milac_hw.control._forecast import forecast
from milac_hw.control._learning import sweep_whole_basis
from milac_hw.control._results import Block, Epoch, Summary
from milac_hw.control._scoring import errors
from milac_hw.control._sending import Sender, longest
from milac_hw.control._sources import Told, Tracked
from milac_hw.control._timeline import Timeline
from milac_hw.control._uplink import Uplink, every_frame
from milac_hw.control._wording import summary_lines
from milac_hw.devices._bench import Bench, calibration_advice, check_identity
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.devices._precoders import Precoder, make_precoder
from milac_hw.files._disk import PathLike
from milac_hw.planning._plan import Plan, make_plan
from milac_hw.planning._statistics import first_block, statistics_advice
from milac_hw.radio._learning import learn
from milac_hw.setup._schema import Setup
from milac_hw.tuning._goal import Precoding

# Each step: the state that it needs, and the state that it leaves.
_STEPS = {
    "train": ("idle", "trained"),
    "estimate": ("trained", "estimated"),
    "precode": ("estimated", "loaded"),
    "sound": ("loaded", "idle"),
}
_log = logging.getLogger("milac_hw.control")


class _Finished(NamedTuple):
    """What the last block leaves to the next."""

    block: int
    timeline: Timeline
    estimate: Array
    precoding: Precoding


def _on_these_boards(plan: Plan, combiner: TrainingCombiner, precoder: Precoder) -> Plan:
    """The boards' errors and losses change how long training should last, and how much its error matters."""
    if not plan.models or (plan.setup.training.repeats != "auto" and not plan.setup.precoding.robust):
        return plan
    losses_db = [0.0]
    if plan.loop.goal.at_drive:
        losses_db = [precoder.design(estimate).amplifier_gain_db for estimate in plan.drawn_estimates(3)]
    return plan.trained_with(combiner.observation, 10 ** (float(np.mean(losses_db)) / 10))


@shown
class BaseStation:
    """Runs the protocol on any bench, one coherence block at a time.

    `run_block` is `train`, `estimate`, `precode` and `sound` in turn, and each may be called alone.
    Statistics that are to be learned are learned as the station is made, and a one-pass tuner is fitted then.
    With a clock or `precoding.hold_blocks`, a block may send no training frames and begin no precoder. Its `train` then
    returns no captures, and `estimate` and `precode` return the newest results.

    Args:
        setup: What to run.
        bench: The instruments, from `open_bench`.
        journal: A file in which each block of learning is saved. The same call resumes from it.
        forecasts: Whether the first blocks get an expected error, a linear range and a bandwidth, which takes time.

    Attributes:
        next_block: The index of the block that `train` takes next. It may be set, and the clock then starts afresh.
        plan: The plan in use. It changes with the statistics, and so do `combiner`, `precoder` and `epoch`.
        learning_sweeps: What learning measured, or None.
    """

    def __init__(self, setup: Setup, bench: Bench, *, journal: PathLike | None = None, forecasts: bool = True) -> None:
        plan = make_plan(setup, bench.seed)
        self.bench, self.state, self.next_block = bench, "idle", 0
        self._uplink, self._downlink, self._level = Uplink(plan, bench), Downlink(plan, bench), LevelCheck()
        self._forecasts, self._first_block = forecasts, first_block(setup)
        for name in plan.models:
            check_identity(plan, bench, name)
        for advice in calibration_advice(plan, bench):
            _log.warning("%s", advice)
        self.learning_sweeps = None
        if setup.training.learns:
            self.learning_sweeps = sweep_whole_basis(plan, bench, self._uplink, journal)
            plan = plan.knowing(learn(self.learning_sweeps, setup.system.shape, plan.band))
        self._source = Tracked(plan, bench) if setup.training.tracking_share else Told(plan)
        self._adopt(plan)
        self._seconds: dict[str, float] = {}
        self._summary = Summary(self.epoch)

    def _adopt(self, offered: Plan) -> None:
        """Set the frames and stage B. If that fails, the next block tries again."""
        combiner, precoder = TrainingCombiner(offered, self.bench.boards), make_precoder(offered, self.bench.boards)
        plan = _on_these_boards(offered, combiner, precoder)
        estimator = plan.estimator(combiner.observation)
        if estimator.method.reads_truth and self.bench.probe is None:
            raise InputError(
                'training.estimator = "perfect" needs the true channel, which this bench does not know; use '
                '"mmse" or "ls"'
            )
        combiner.prepare()
        precoder.prepare()
        self.plan, self.combiner, self.precoder, self._estimator = plan, combiner, precoder, estimator
        self._offered, self._clock, self._check = offered, make_clock(plan), StatisticsCheck(plan, combiner)
        self._uplink.combs, precoder.user_weights = plan.combs, plan.user_weights
        self._sender = Sender(plan, self.bench, precoder, estimator, self._clock, (self._uplink, self._downlink))
        self._finished: _Finished | None = None
        advice = combiner.advice + precoder.advice + statistics_advice(plan.setup, plan.subspace, plan.statistics)
        advice += [self.bench.sounding.remark(plan.path_gains.min())] if self.bench.sounding else []
        advice += calibration_advice(plan, self.bench) + band_advice(plan)
        sent = combiner.sent | precoder.sent
        tuner = None if precoder.tuner is None else {"method": precoder.tuner.method, "share": precoder.tuner_share}
        self.epoch = Epoch(plan, combiner.digital, combiner.observation, sent, self.nmse_theory, advice, tuner)

    @property
    def nmse_theory(self) -> float | None:
        """The estimator's closed-form NMSE, as a ratio. None for the "perfect" one and for a user's own.

        It rests on the plan's statistics. `summary` withdraws it once the pilots contradict those.
        """
        return None if self._estimator.method.reads_truth else self._estimator.nmse

    def summary(self) -> dict[str, Any]:
        """Means over the finished blocks: what `milac run --json` prints."""
        return self._summary.as_dict()

    @contextlib.contextmanager
    def _step(self, name: str) -> Iterator[None]:
        needed, following = _STEPS[name]
        if self.state != needed:
            due = next(step for step, (state, _) in _STEPS.items() if state == self.state)
            raise StateError(f"cannot {name} in the state {self.state!r}; call {due}() next, or abandon()")
        start = time.perf_counter()
        with blaming(self.next_block):
            yield
        self._seconds[name] = time.perf_counter() - start
        self.state = following

    def abandon(self) -> None:
        """Give up the block in progress. `train` starts it again."""
        self.state = "idle"

    def train(self) -> Array:
        """Send the pilots once per frame, and return the captures: (F, L, K), or (F, N, L, symbols)."""
        with self._step("train"):
            self._seconds, self._uplink.exchange.retries, self._downlink.exchange.retries = {}, 0, 0
            if (offered := self._source.plan_for(self.next_block, self.precoder.tuner)) is not self._offered:
                self._adopt(offered)
            plan = self.plan
            self._uplink.present(self._first_block + self.next_block if self.next_block >= 0 else self.next_block)
            self._timeline, self._sender.on_board = Timeline(plan), None
            if (last := self._finished) is not None and last.block + 1 == self.next_block:
                self._timeline, self._estimate, self._precoding = last.timeline.following(), *last[2:]
            self._tunes = self._timeline.may_tune(self._clock.switch_s)
            self._captures = np.zeros((0, *plan.band.shape, plan.chains, self._estimator.pilots.shape[-1]), complex)
            self._probe_frames = self._uplink.clipped = 0
            if self._tunes or (self._sender.reuses_training and self._timeline.has_air):
                self._send_frames()
        return self._captures

    def _send_frames(self) -> None:
        probes = self._source.probes(self.combiner)
        frames = every_frame(self.combiner) + probes
        times = self._timeline.train(len(frames), self._clock.switch_s)
        captures = self._uplink.capture(
            frames, self._estimator.pilots, before=lambda frame: self._sender.move_to(times[frame])
        )
        self._source.observe(self.combiner, captures, self.plan)
        self._captures, self._probe_frames = captures[: self.plan.frames], len(probes)
        if self.bench.hardware:
            self._level.check(self._uplink.powers_w[: self.plan.frames], self.combiner.levels_w)

    def estimate(self) -> Array:
        """The low-dimensional estimate, (…, dimension, K). `plan.subspace.expand` takes it to the antennas."""
        with self._step("estimate"):
            self._estimate_lost = 0.0
            if len(self._captures) and self._estimator.method.reads_truth and self.bench.probe is not None:
                self._estimate = self.plan.subspace.project(self.bench.probe.channel())
            elif len(self._captures):
                self._estimate, self._estimate_lost = self._estimator.split(self.combiner.combine(self._captures))
        self._errors = errors(self.plan, self.bench.probe, self._estimate) if len(self._captures) else {}
        return self._estimate

    def precode(self) -> Precoding:
        """Load the precoder for the estimate."""
        with self._step("precode"):
            if self._tunes:
                self._precoding = self.precoder.load(self._estimate)
                self._sender.on_board = self._precoding.configuration
        return self._precoding

    def _begin_precoder(self, timeline: Timeline) -> Latency:
        precoding, precoder = self._precoding, self.precoder
        host_s = self._seconds["estimate"] + self._seconds["precode"] - precoder.store_s - precoder.select_s
        link_s = self._uplink.exchange.fetch_s + precoder.store_s
        operations = self.plan.latency_operations + precoding.operations
        latency = self._clock.latency(Work(operations, precoding.configuration, host_s, link_s, precoder.select_s))
        timeline.begin(precoding, latency)
        return latency

    def sound(self) -> Block:
        """Measure the downlink, send data if the setup asks for it, and finish the block."""
        plan, sender = self.plan, self._sender
        with self._step("sound"):
            timeline = copy.copy(self._timeline)  # a step that fails may be called again
            latency = self._begin_precoder(timeline) if self._tunes else None
            results = dict(self._errors)
            spans = sender.spans(timeline, self._estimate)
            results |= sender.sound(spans, self.next_block)
        if len(self._captures):
            self._check.add(self._captures)
        precoding = longest(spans).precoding
        data_share = sum(span.length for span in spans) / plan.setup.system.coherence_symbols
        if self._forecasts and precoding.configuration is not None:
            sent = self.precoder.sent | {self.precoder.place: precoding.configuration}
            results |= forecast(plan, precoding, sent, self._summary.blocks, hardware=self.bench.hardware)
        block = Block(
            index=self.next_block,
            captures=self._captures,
            estimate=self._estimate,
            drive=precoding.drive,
            tuning_operations=self._precoding.operations * self._tunes + sender.operations,
            effective_sum_rate=results["sum_rate"] * data_share * plan.band.efficiency,
            amplifier_gain_db=precoding.amplifier_gain_db,
            insertion_loss_db=precoding.insertion_loss_db,
            seconds=self._seconds,
            configuration=precoding.configuration,
            gain=precoding.gain,
            synthesis_error_db=precoding.error_db,
            advice=self._precoding.advice if self._tunes else None,
            estimate_lost=self._estimate_lost,
            precoder_lost=precoding.lost,
            probe_frames=self._probe_frames,
            renewal_frames=sender.frames,
            switches=timeline.switches,
            data_share=data_share,
            latency_parts=latency and latency._asdict(),
            transfer=precoding.transfer if plan.band.shape else None,
            misfit=self._check.misfit,
            epoch=self.epoch,
            clipped=self._uplink.clipped,
            retries=self._uplink.exchange.retries + self._downlink.exchange.retries,
            **results,
        )
        self._summary.add(block)
        self._finished = _Finished(self.next_block, timeline, self._estimate, self._precoding)
        self.next_block += 1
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

    def _view(self) -> View:
        return View([("State", self.state), *summary_lines(self.summary())])

"""The controller: one block of training, estimation, precoding and sounding at a time."""

import abc
import copy
import logging
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from milac_hw._arrays import Array, transpose
from milac_hw._errors import InputError, MilacError, StateError
from milac_hw._functions import InBlock
from milac_hw._remarks import Noticing, Remark, announce, coded
from milac_hw.control._advice import band_advice, statistics_advice
from milac_hw.control._checks import LevelCheck
from milac_hw.control._design import first_block, in_its_words, speaking_for
from milac_hw.control._downlink import DownlinkPath
from milac_hw.control._fitness import calibration_advice, check_boards, check_bursts
from milac_hw.control._learning import sweep_whole_basis
from milac_hw.control._plan import Plan
from milac_hw.control._renewal import renewal_of
from milac_hw.control._schedule import Epoch, Observer, Played, Slot
from milac_hw.control._selection import History
from milac_hw.control._sending import Sender
from milac_hw.control._sources import Told, Tracked
from milac_hw.control._timeline import Timeline
from milac_hw.control._uplink import UplinkPath, every_frame, ties_of
from milac_hw.devices._bench import Bench, check_open
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.devices._precoders import Precoder, make_precoder
from milac_hw.files._disk import PathLike
from milac_hw.radio._learning import learn
from milac_hw.radio._precoding import Iterations
from milac_hw.tuning._goal import Precoding

# Each step: the state that it needs, and the state that it leaves.
_STEPS = {
    "train": ("idle", "trained"),
    "estimate": ("trained", "estimated"),
    "precode": ("estimated", "loaded"),
    "sound": ("loaded", "idle"),
}
T = TypeVar("T")
_log = logging.getLogger("milac_hw.control")


class _Finished(NamedTuple):
    """What the last block leaves to the next."""

    block: int
    timeline: Timeline
    estimate: Array
    precoding: Precoding


class Upkeep(abc.ABC):
    """What keeps RF chains calibrated that may change while a bench is open."""

    @abc.abstractmethod
    def calibrate(self) -> None:
        """It may overwrite the boards' slots."""

    @abc.abstractmethod
    def has_changed(self, combiner: TrainingCombiner) -> bool: ...


def _on_these_boards(plan: Plan, combiner: TrainingCombiner, precoder: Precoder) -> Plan:
    """The boards' errors and losses change how long training should last, and how much its error matters."""
    if not plan.models or (plan.design.training.repeats != "auto" and not plan.design.downlink.robust):
        return plan
    losses_db = [0.0]
    if plan.loop.goal.at_drive:
        losses_db = [precoder.design(estimate).amplifier_gain_db for estimate in plan.drawn_estimates(3)]
    return plan.trained_with(combiner.observation, 10 ** (float(np.mean(losses_db)) / 10))


class Controller:
    """Plays the protocol on a bench. It scores nothing: its `observers` do, and `finish` returns what they report."""

    def __init__(
        self,
        plan: Plan,
        bench: Bench,
        journal: PathLike | None,
        observers: Sequence[Observer],
        upkeep: Upkeep | None = None,
    ) -> None:
        check_open(bench)
        design, self._observers, self._upkeep = plan.design, observers, upkeep
        self.bench, self.state, self.next_block, self._first_block = bench, "idle", 0, first_block(design)
        self.learning_sweeps, self._history = None, History.new(design.users)
        self._seconds: dict[str, float] = {}
        self._seen: list[tuple[Slot, list[Any]]] = []
        self._noticed: list[Remark] = []
        with speaking_for(design), Noticing(self._noticed):
            self._uplink, self._downlink, self._level = UplinkPath(plan, bench), DownlinkPath(plan, bench), LevelCheck()
            check_boards(plan, bench)
            for role in ("uplink_source", "downlink_source"):
                check_bursts(design, bench, role, lambda: plan.data_symbols, learns=design.learning_blocks > 0)
            for advice in calibration_advice(plan, bench):
                _log.warning("%s", in_its_words(design, advice.text))
            if upkeep is not None:
                upkeep.calibrate()
            if design.learning_blocks:
                self.learning_sweeps = sweep_whole_basis(plan, bench, self._uplink, journal)
                plan = plan.knowing(learn(self.learning_sweeps, design.shape, plan.band))
            self._source = Tracked(plan, bench) if design.training.tracking_share else Told(plan)
            self._adopt(plan)

    def _adopt(self, offered: Plan) -> None:
        """Set the frames, and the stages that follow the statistics. If that fails, the next block tries again."""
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
        self._offered, self._uplink.combs, precoder.user_weights = offered, plan.combs, plan.user_weights
        self._sender = Sender(plan, self.bench, precoder, estimator, (self._uplink, self._downlink))
        self._no_captures = np.zeros((0, *plan.band.shape, plan.chains, estimator.pilots.shape[-1]), complex)
        self._finished: _Finished | None = None
        self._ties = ties_of(plan, combiner)
        of_tuner = precoder.tuner_advice
        remarks = coded("frame-out-of-reach", combiner.advice) + coded("poor-tuner", of_tuner)
        remarks += coded("stage-out-of-reach", (own for own in precoder.advice if own not in of_tuner))
        remarks += statistics_advice(plan)
        remarks += [self.bench.sounding.remark(plan.path_gains.min())] if self.bench.sounding else []
        remarks += calibration_advice(plan, self.bench) + band_advice(plan)
        sent = combiner.sent | precoder.sent
        tuner = None if precoder.tuner is None else {"method": precoder.tuner.method, "share": precoder.tuner_share}
        self.epoch = Epoch(plan, combiner.digital, combiner.observation, sent, self.nmse_theory, remarks, tuner)

    @property
    def nmse_theory(self) -> float | None:
        """The estimator's closed-form NMSE, as a ratio. None for the "perfect" one and for a user's own.

        It rests on the plan's statistics. `summary` withdraws it once the pilots contradict those.
        """
        return None if self._estimator.method.reads_truth else self._estimator.nmse

    def _step(self, name: str, work: Callable[[], T]) -> T:
        needed, following = _STEPS[name]
        if self.state != needed:
            due = next(step for step, (state, _) in _STEPS.items() if state == self.state)
            raise StateError(f"cannot {name} in the state {self.state!r}; call {due}() next, or abandon()")
        start, design = time.perf_counter(), self.plan.design
        with InBlock(self.next_block, design.block_s), Noticing(self._noticed):
            try:
                result = work()
            except MilacError:
                with speaking_for(design):
                    raise
        self._seconds[name], self.state = time.perf_counter() - start, following
        return result

    def _show(self, slot: Slot) -> None:
        self._seen.append((slot, [own.see(self.plan, slot, self._sender.move_to) for own in self._observers]))

    def abandon(self) -> None:
        """Give up the block in progress. `train` starts it again."""
        self.state = "idle"

    def train(self) -> Array:
        """Send the pilots once per frame, and return the captures: (F, L, K), or (F, N, L, symbols)."""
        return self._step("train", self._train)

    def _train(self) -> Array:
        check_open(self.bench)
        self._seconds, self._seen, self._uplink.exchange.retries, self._downlink.exchange.retries = {}, [], 0, 0
        if (offered := self._source.plan_for(self.next_block, self.precoder.tuner)) is not self._offered:
            self._adopt(offered)
        if self._upkeep is not None and self._upkeep.has_changed(self.combiner):
            self._recalibrate(self._upkeep)
        self._uplink.present(self._first_block + self.next_block if self.next_block >= 0 else self.next_block)
        self._sender.forget()
        if (last := self._finished) is not None and last.block + 1 == self.next_block:
            self._timeline, self._estimate, self._precoding = last.timeline.following(), *last[2:]
        else:
            self._timeline = Timeline(self.plan)
        self._tunes, self._captures = self._timeline.may_tune(self._sender.switch_s), self._no_captures
        self._probe_frames = self._iterating = self._uplink.clipped = 0
        if self._tunes or (self._sender.reuses_training and self._timeline.has_air):
            self._send_frames()
        return self._captures

    def _recalibrate(self, upkeep: Upkeep) -> None:
        announce(
            _log,
            "chains-changed",
            f"the RF chains changed before block {self.next_block}, as they do when a radio is retuned. They were "
            "calibrated again, but the block before may be wrong",
        )
        try:
            upkeep.calibrate()
        finally:
            self._adopt(self._offered)
        upkeep.has_changed(self.combiner)

    def _send_frames(self) -> None:
        plan, probes = self.plan, self._source.probes(self.combiner)
        frames, length = every_frame(self.combiner) + probes, plan.frame_symbols
        times = self._timeline.train(len(frames), self._sender.switch_s)
        captures = self._uplink.capture(
            frames, self._estimator.pilots, before=lambda frame: self._sender.move_to(times[frame])
        )
        if self._ties is not None:
            captures = self._ties(captures, self._estimator.pilots, self._estimator.despreader)
        self._source.observe(self.combiner, captures, plan)
        self._captures, self._probe_frames = captures[: plan.frames], len(probes)
        if self.bench.hardware:
            self._level.check(self._uplink.powers_w[: plan.frames], self.combiner.levels_w)
        for kind, part in (("pilots", slice(plan.frames)), ("probes", slice(plan.frames, None))):
            if own := times[part]:
                self._show(Slot(kind, own[0] - length / 2, own[-1] - own[0] + length, captures[part]))

    def estimate(self) -> Array:
        """The low-dimensional estimate, (…, dimension, K). `plan.subspace.expand` takes it to the antennas."""
        return self._step("estimate", self._estimate_channel)

    def _estimate_channel(self) -> Array:
        self._estimate_lost = 0.0
        if len(self._captures) and self._estimator.method.reads_truth and self.bench.probe is not None:
            self._estimate = self.plan.subspace.project(self.bench.probe.channel())
        elif len(self._captures):
            self._estimate, self._estimate_lost = self._estimator.split(self.combiner.combine(self._captures))
        return self._estimate

    def precode(self) -> Precoding:
        """Load the precoder for the estimate."""
        return self._step("precode", self._precode)

    def renewed(self, precoding: Precoding, estimate: Array, capture: Array) -> Precoding:
        """The `precoding` that was just designed for an `estimate`, with the digital matrix of `renew_digital`.

        `capture`, (…, L, symbols), is one pilot frame as heard through its setting. No board is touched.
        """
        sent = {**self.precoder.sent, self.precoder.place: precoding.configuration}
        renewal = renewal_of(self.plan, precoding, estimate, cast(Any, sent), is_new=True)
        return renewal.precoding(capture @ transpose(self._estimator.despreader))

    def _select(self) -> Array | None:
        design, weights = self.plan.design, self.plan.user_weights
        if design.streams == design.users:
            return None
        return design.user_selection(
            self.plan.loop, self._estimate * (1 if weights is None else weights), self._history
        )

    def _remember(self) -> None:
        """What the users report of the block that has ended."""
        data, band = [slot for slot, _ in self._seen if slot.kind == "data"], self.plan.band
        rates = [np.log2(1 + band.steady(slot.heard[1])) for slot in data]
        mean = np.average(rates, 0, [slot.length or 1 for slot in data])
        self._history = self._history.after(mean, self._precoding.users if self._tunes else None)

    def _precode(self) -> Precoding:
        if self._tunes:
            with Iterations() as iterations:
                precoding = self.precoder.design(self._estimate, self._select())
            if self._sender.reception is not None:
                precoding = self._sender.reception.prepared(precoding, self._estimate)
            self._sender.apply(precoding)
            self._precoding, self._iterating = precoding, iterations.operations
        return self._precoding

    def _send(self) -> tuple[Timeline, Played]:
        """A step that fails may be called again, so it works on copies."""
        timeline, latency = copy.copy(self._timeline), None
        self._seen = [own for own in self._seen if own[0].precoding is None]
        if self._tunes:
            seconds = self._seconds["estimate"] + self._seconds["precode"]
            latency = self._sender.begin(timeline, self._precoding, self._iterating, seconds)
        precoding, fields = self._sender.play(timeline, self._estimate, self.next_block, self._show)
        fields["tuning_operations"] += self._precoding.operations * self._tunes
        fields |= {
            "index": self.next_block,
            "iteration_operations": self._iterating,
            "captures": self._captures,
            "estimate": self._estimate,
            "estimate_lost": self._estimate_lost,
            "seconds": self._seconds,
            "advice": self._precoding.advice if self._tunes else None,
            "remarks": tuple(self._noticed),
            "probe_frames": self._probe_frames,
            "switches": timeline.switches,
            "latency_parts": latency and latency._asdict(),
            "clipped": self._uplink.clipped,
            "retries": self._uplink.exchange.retries + self._downlink.exchange.retries,
        }
        return timeline, Played(self.epoch, self.combiner, precoding, fields)


def finish(controller: Controller) -> Played:
    """Take the block's last step. Its `fields` include what the observers report."""
    timeline, played = controller._step("sound", controller._send)
    for place, observer in enumerate(controller._observers):
        played.fields.update(observer.report(played, [(slot, notes[place]) for slot, notes in controller._seen]))
    controller._finished = _Finished(controller.next_block, timeline, controller._estimate, controller._precoding)
    if controller._precoding.users is not None:
        controller._remember()
    controller.next_block += 1
    controller._noticed.clear()
    return played

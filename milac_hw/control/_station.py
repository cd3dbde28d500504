"""The controller: one block of training, estimation, precoding and sounding at a time."""

import contextlib
import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from milac_hw._arrays import Array, decibels, energy, power
from milac_hw._errors import InputError, StateError
from milac_hw._functions import blaming
from milac_hw._random import BlockStream, Purpose
from milac_hw.boards._beamformers import Precoding
from milac_hw.boards._outlook import bandwidth_hz, expected_error_db, linear_drive_dbm
from milac_hw.control._exchange import exchange_on
from milac_hw.control._learning import sweep_whole_basis
from milac_hw.control._results import Block, Epoch, Summary
from milac_hw.control._sources import Told, Tracked
from milac_hw.control._uplink import Uplink, every_frame
from milac_hw.devices._bench import Bench, calibration_advice, check_identity
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.devices._precoders import make_precoder
from milac_hw.files._disk import PathLike
from milac_hw.planning._plan import Plan, make_plan, radiated_beams
from milac_hw.planning._statistics import first_block, statistics_advice
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._learning import learn
from milac_hw.radio._precoding import sinr, sum_rate
from milac_hw.radio._signals import bit_error_rate, measure_sinr, random_symbols
from milac_hw.setup._schema import Setup

# Each step: the state that it needs, and the state that it leaves.
_STEPS = {
    "train": ("idle", "trained"),
    "estimate": ("trained", "estimated"),
    "precode": ("estimated", "loaded"),
    "sound": ("loaded", "idle"),
}
_CONSTELLATION_SYMBOLS = 128
_FEW_ANTENNAS = 32
_BLOCKS_FOR_LEVEL, _LEVEL_TOLERANCE_DB = 5, 8.0
_log = logging.getLogger("milac_hw.control")


def estimation_error(plan: Plan, estimate: Array, channel: Array) -> float:
    """‖Ĥ − H‖². A calibration fixes the chains only up to one common phase, which no precoder sees."""
    rebuilt = plan.subspace.expand(estimate)
    if plan.calibration is not None:
        rebuilt = rebuilt * np.exp(1j * np.angle(np.vdot(rebuilt, channel)))
    return energy(rebuilt - channel)


class BaseStation:
    """Runs the protocol on any bench.

    `run_block` is `train`, `estimate`, `precode` and `sound` in turn, and each may be called
    alone. `next_block` is the index that `train` takes next, and may be set. Statistics that are
    to be learned are learned as the station is made. With a `journal`, each block of that is saved in
    this file, and the same call resumes from it. `plan` and the devices change with the statistics.
    """

    _outlook_blocks = 5

    def __init__(self, setup: Setup, bench: Bench, *, journal: PathLike | None = None) -> None:
        plan = make_plan(setup, bench.seed)
        self.bench, self.state, self.next_block = bench, "idle", 0
        self._uplink, self._downlink = Uplink(plan, bench), exchange_on(bench, "downlink")
        for name in plan.models:
            check_identity(plan, bench, name)
        self._calibration_advice = calibration_advice(plan, bench)
        for advice in self._calibration_advice:
            _log.warning("%s", advice)
        self._sweeps, self._first_block = None, first_block(setup)
        if setup.training.learns:
            self._sweeps = sweep_whole_basis(plan, bench, self._uplink, None if journal is None else Path(journal))
            plan = plan.knowing(learn(self._sweeps, setup.system.shape))
        self._source = Tracked(plan, bench) if setup.training.tracking_share else Told(plan)
        self._adopt(plan)
        users = setup.system.users
        self._sounding = dft_pilots(users, max(setup.downlink.sounding_symbols, 2 * users))
        self._data = BlockStream(bench.seed, Purpose.DATA)
        self._seconds: dict[str, float] = {}
        self._levels: list[Array] = []
        self._summary = Summary(self._epoch)

    def _adopt(self, plan: Plan) -> None:
        """Set the frames and stage B. If that fails, the next block tries again."""
        combiner, precoder = TrainingCombiner(plan, self.bench.boards), make_precoder(plan, self.bench.boards)
        estimator = plan.estimator(combiner.observation)
        if estimator.method.reads_truth and self.bench.probe is None:
            raise InputError('training.estimator = "perfect" needs the true channel, which this bench does not know')
        combiner.prepare()
        precoder.prepare()
        self.plan, self.combiner, self.precoder, self._estimator = plan, combiner, precoder, estimator
        advice = combiner.advice + precoder.advice + statistics_advice(plan.setup, plan.subspace)
        advice += [self.bench.sounding.remark(plan.path_gains.min())] if self.bench.sounding else []
        advice += self._calibration_advice
        fixed = combiner.digital, combiner.observation, combiner.sent | precoder.sent, precoder.place
        self._epoch = Epoch(plan, *fixed, self.nmse_theory, advice)

    @property
    def nmse_theory(self) -> float | None:
        """The estimator's closed-form NMSE, as a ratio. None for the "perfect" one, and for a user's own."""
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
        """Send the pilots once per frame, and return the captures (F, L, K)."""
        with self._step("train"):
            self._seconds, self._uplink.exchange.retries, self._downlink.retries = {}, 0, 0
            if (plan := self._source.plan_for(self.next_block)) is not self.plan:
                self._adopt(plan)
            self._uplink.present(self._first_block + self.next_block if self.next_block >= 0 else self.next_block)
            probes = self._source.probes(self.combiner)
            captures = self._uplink.capture(every_frame(self.combiner) + probes, self._estimator.pilots)
            self._source.observe(self.combiner, captures)
            self._captures, self._probe_frames = captures[: plan.frames], len(probes)
            if self.bench.hardware and len(self._levels) < _BLOCKS_FOR_LEVEL:
                self._levels.append(np.mean(power(self._captures).mean(axis=-1).max(axis=-1) / self.combiner.levels_w))
                if len(self._levels) == _BLOCKS_FOR_LEVEL:
                    self._check_level()
        return self._captures

    def _check_level(self) -> None:
        """A wrong IF, gain or path gain gives plausible rates, so the first blocks' power is held to the setup's."""
        excess_db = decibels(float(np.mean(self._levels)))
        if abs(excess_db) > _LEVEL_TOLERANCE_DB:
            _log.warning(
                "the pilots arrive at %+.0f dB from what the setup predicts; "
                "check if_hz, gain_db, channel.path_gain_db and system.noise_dbm",
                excess_db,
            )

    def estimate(self) -> Array:
        """The low-dimensional estimate, (dimension, K). `plan.subspace.expand` takes it to the antennas."""
        with self._step("estimate"):
            if self._estimator.method.reads_truth and self.bench.probe is not None:
                self._estimate, self._estimate_lost = self.plan.subspace.project(self.bench.probe.channel()), 0.0
            else:
                self._estimate, self._estimate_lost = self._estimator.split(self.combiner.combine(self._captures))
        return self._estimate

    def precode(self) -> Precoding:
        """Load the precoder for the estimate."""
        with self._step("precode"):
            self._precoding = self.precoder.load(self._estimate)
        return self._precoding

    def sound(self) -> Block:
        """Measure the downlink, send data if the setup asks for it, and finish the block."""
        plan, precoding = self.plan, self._precoding
        with self._step("sound"):
            gains, measured = measure_sinr(self._sounding, self._send(self._sounding))
            data = self._send_data(gains)
        truth = self._score()
        both = truth.pop("sinr", None) or self._measured_both_ways(gains, measured)
        sinrs, (radiated, at_drive) = both[plan.loop.goal.at_drive], (float(sum_rate(own)) for own in both)
        rate = at_drive if plan.loop.goal.at_drive else radiated
        block = Block(
            index=self.next_block,
            captures=self._captures,
            estimate=self._estimate,
            drive=precoding.drive,
            sinr=sinrs,
            measured_sinr=measured,
            sum_rate=rate,
            sum_rate_radiated=radiated,
            sum_rate_at_drive=at_drive,
            tuning_operations=precoding.operations,
            effective_sum_rate=rate
            * (plan.data_share - self._probe_frames * len(sinrs) / plan.setup.system.coherence_symbols),
            measured_sum_rate=float(sum_rate(measured)),
            amplifier_gain_db=precoding.amplifier_gain_db,
            insertion_loss_db=precoding.insertion_loss_db,
            seconds=self._seconds,
            configuration=precoding.configuration,
            gain=precoding.gain,
            synthesis_error_db=precoding.error_db,
            advice=precoding.advice,
            estimate_lost=self._estimate_lost,
            precoder_lost=precoding.lost,
            probe_frames=self._probe_frames,
            epoch=self._epoch,
            clipped=self._uplink.clipped,
            retries=self._uplink.exchange.retries + self._downlink.retries,
            **data,
            **truth,
            **self._outlook(),
        )
        self._summary.add(block)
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

    def _measured_both_ways(self, gains: Array, measured: Array) -> list[Array]:
        """At equal radiated power and at equal drive. For the one not sent, the model's loss rescales the noise."""
        loss, at_drive = 10 ** (self._precoding.amplifier_gain_db / 10), self.plan.loop.goal.at_drive
        noise_share = np.minimum(self.plan.noise_w * measured / np.maximum(power(gains), 1e-300), 1)
        other = measured / (1 + noise_share * ((1 / loss if at_drive else loss) - 1))
        return [other, measured] if at_drive else [measured, other]

    def _send(self, symbols: Array) -> Array:
        plan = self.plan
        burst = plan.without_chains("downlink", self._precoding.drive @ symbols)
        level_w = plan.noise_w + plan.transmit_w * plan.path_gains.max() * plan.subspace.antennas / len(symbols)
        return self._downlink.capture(burst, level_w, self.precoder).symbols

    def _send_data(self, gains: Array) -> dict[str, Any]:
        setup = self.plan.setup
        if (modulation := setup.downlink.modulation) == "none":
            return {}
        sent = random_symbols(self._data.at(self.next_block), modulation, (setup.system.users, self.plan.data_symbols))
        equalised = self._send(sent) / gains[:, None]
        return {
            "constellation": equalised[:, :_CONSTELLATION_SYMBOLS].copy(),
            "evm": math.sqrt(energy(equalised - sent) / sent.size),
            "bit_error_rate": bit_error_rate(sent, equalised, modulation),
        }

    def _outlook(self) -> dict[str, Any]:
        plan, precoding = self.plan, self._precoding
        if precoding.error_db is None or self._summary.blocks >= self._outlook_blocks:
            return {}
        if self._summary.blocks and plan.setup.system.antennas > _FEW_ANTENNAS:
            return {}
        stages = [(plan.models[name], self.precoder.sent[name, slot]) for name, slot in plan.downlink_places]
        known = [plan.calibration.boards[name] for name, _ in plan.downlink_places] if plan.calibration else []
        error_db = None  # nothing is known of how far a real board is from its design
        if known or not self.bench.hardware:
            error_db = expected_error_db(precoding.error_db, stages, known, precoding.drive, plan.array)
        return {
            "expected_error_db": error_db,
            "linear_drive_dbm": linear_drive_dbm(stages, precoding.drive, plan.array),
            "bandwidth_hz": bandwidth_hz(stages, radiated_beams(plan, precoding.drive, self.precoder.sent), plan.array),
        }

    def _score(self) -> dict[str, Any]:
        plan, probe = self.plan, self.bench.probe
        if probe is None:
            return {}
        channel, drive = probe.channel(), self._precoding.drive
        if plan.calibration is not None and (chains := plan.calibration.downlink_chains) is not None:
            drive = drive / chains.gains[:, None]
        (response, radiated_w), driven_w = probe.downlink(drive), energy(self._precoding.drive)
        return {
            "sinr": [sinr(response, plan.noise_w * held / plan.transmit_w) for held in (radiated_w, driven_w)],
            "channel": channel,
            "error_energy": estimation_error(plan, self._estimate, channel),
            "channel_energy": energy(channel),
        }

"""The part of a block that follows training: loading each precoder in its turn, renewing it, and sending its data."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from milac_hw._arrays import Array, transpose
from milac_hw.control._clock import Latency, Work, link_bits
from milac_hw.control._downlink import DownlinkPath, data_fields
from milac_hw.control._plan import Plan, cost_in
from milac_hw.control._reception import Reception
from milac_hw.control._renewal import listens, renewal_of
from milac_hw.control._schedule import Slot
from milac_hw.control._timeline import Span, Timeline, split_spans
from milac_hw.control._uplink import UplinkPath
from milac_hw.devices._bench import Bench
from milac_hw.devices._precoders import Precoder
from milac_hw.radio._band_estimation import BandEstimator
from milac_hw.radio._estimation import Estimator
from milac_hw.tuning._goal import Precoding


class Sender:
    """It alone sets the precoder's boards, and so knows what they hold.

    A bench does not run in real time, so the slots of a block are played one after another, however long that takes.

    Attributes:
        listens: Whether the digital matrix is renewed from a pilot frame of its own.
        reuses_training: Whether it is renewed from the training frames, which every block then sends.
        reception: What takes uplink data, if the design has any.
        switch_s: The time that the next switch of a board will take.
    """

    def __init__(
        self,
        plan: Plan,
        bench: Bench,
        precoder: Precoder,
        estimator: Estimator | BandEstimator,
        links: tuple[UplinkPath, DownlinkPath],
    ) -> None:
        self._plan, self._precoder, self._estimator, self._clock = plan, precoder, estimator, plan.design.clock
        (self._uplink, self._downlink), self._emulator = links, bench.channel_emulator if self._clock.runs else None
        self._renews = plan.design.downlink.renew_digital and bool(plan.models)
        self.listens = self._renews and listens(plan)
        self.reuses_training = self._renews and not self.listens
        self.switch_s = self._settling_s = plan.design.settling_s * self._clock.runs
        self._on_board: object = None
        self._newest: Precoding | None = None
        self.reception = Reception(plan, bench, self._uplink) if plan.design.uplink.share else None

    def move_to(self, symbols: float) -> None:
        """Present the channel as it is so long after the block's start."""
        if self._emulator is not None:
            self._emulator.set_time(symbols / self._plan.design.symbol_rate_hz)

    def forget(self) -> None:
        """Between blocks, anyone may have set the boards."""
        self._on_board = self._newest = None

    def apply(self, precoding: Precoding) -> None:
        if precoding.configuration is not self._on_board:
            self._on_board = None
            self._precoder.apply(precoding)
            self._on_board = precoding.configuration

    def begin(self, timeline: Timeline, precoding: Precoding, iterating: int, seconds: float) -> Latency:
        """Put a new precoder on its way. Its method's steps took `iterating` operations, and all of it `seconds`."""
        plan, precoder, bits = self._plan, self._precoder, 0
        if self._clock.runs and precoding.configuration is not None:
            bits = link_bits(plan.models[precoder.place[0]].encoding, precoding.configuration)
        if self._clock.runs and precoding.receiving is not None:
            bits += link_bits(plan.models[plan.routes[0].tuned].encoding, precoding.receiving[0])
        host_s = seconds - precoder.store_s - precoder.select_s
        link_s = self._uplink.exchange.fetch_s + precoder.store_s
        work = Work(plan.latency_operations + precoding.operations + iterating, bits, host_s, link_s, precoder.select_s)
        if precoding.foreseen is not None:
            work = work._replace(meanwhile=precoding.foreseen.meanwhile + cost_in(plan).beamforming)
        timeline.begin(precoding, latency := self._clock.latency(work, self._settling_s))
        self.switch_s, self._newest = latency.settling_s, precoding
        return latency

    def play(
        self, timeline: Timeline, estimate: Array, block: int, show: Callable[[Slot], None]
    ) -> tuple[Precoding, dict[str, Any]]:
        """The rest of the block. It gives the precoder that sent the most, and fields of `Block`.

        Any data symbols go out in the middle of each span, as many as its length earns.
        """
        plan, fields = self._plan, dict[str, Any](tuning_operations=0, renewal_frames=0)
        effective: dict[int, Array] = {}  # what each setting was renewed for

        def renew(loaded: Precoding, symbols: float | None) -> tuple[Precoding, float]:
            self.apply(loaded)
            started, measured, fetch_s = time.perf_counter(), None, 0.0
            renewal = renewal_of(
                plan, loaded, estimate, self._precoder.sent, is_new=loaded is self._newest and self.listens
            )
            if self.listens and symbols is not None:
                self.move_to(symbols)
                capture = self._uplink.listen(self._precoder, self._estimator.pilots, renewal.level_w)
                show(Slot("renewal", symbols - plan.frame_symbols / 2, plan.frame_symbols, capture, loaded))
                started, fetch_s, fields["renewal_frames"] = time.perf_counter(), self._uplink.exchange.fetch_s, 1
                measured = capture @ transpose(self._estimator.despreader)
            renewed = renewal.precoding(measured)
            effective[id(loaded.configuration)] = renewal.effective
            fields["tuning_operations"] += renewal.operations
            operations = renewal.operations + cost_in(plan).estimation * (measured is None)
            latency = self._clock.latency(Work(operations, 0, time.perf_counter() - started, fetch_s), 0.0)
            return renewed, latency.host_s + latency.link_s

        # After a quick beamformer, going back to the antennas for an old setting may take longer than the new one.
        is_quick = self._newest is not None and self._newest.foreseen is not None
        at_antennas = Work(16 * plan.subspace.antennas * plan.subspace.dimension * plan.chains, 0)
        renewal_s = self._clock.latency(at_antennas, 0.0).host_s if is_quick else 0.0
        spans = timeline.send(
            self.switch_s, renew if self._renews else None, plan.frame_symbols * self.listens, renewal_s
        )
        upward: list[Span] = []
        if self.reception is not None:
            # A board that also precodes must switch to its other setting, and back.
            switches = 2 * (plan.is_single and self.reception.combiner is not None)
            lost, timeline.switches = (
                switches * self.switch_s * plan.design.symbol_rate_hz,
                timeline.switches + switches,
            )
            spans, upward = split_spans(spans, plan.design.uplink.share, lost)
        fields |= self._send_down(spans, block, show)
        if self.reception is not None:
            fields |= self._send_up(self.reception, upward, (estimate, effective), block, show)
        return max(spans, key=lambda span: span.length).precoding, fields

    def _send_down(self, spans: Sequence[Span], block: int, show: Callable[[Slot], None]) -> dict[str, Any]:
        plan, data = self._plan, []
        for (precoding, start, length), share in _with_shares(spans):
            self.apply(precoding)
            self.move_to(start + length / 2)
            heard = self._downlink.sound(plan, self._precoder, precoding.drive)
            if plan.design.downlink.modulation != "none":
                data.append(self._downlink.send_data(plan, self._precoder, precoding.drive, heard[0], block, share))
            show(Slot("data", start, length, heard, precoding))
        return {"data_share": _share_of_block(plan, spans)} | (data_fields(plan, data) if data else {})

    def _send_up(
        self,
        reception: Reception,
        spans: Sequence[Span],
        known: tuple[Array, Mapping[int, Array]],
        block: int,
        show: Callable[[Slot], None],
    ) -> dict[str, Any]:
        """What is `known` is the newest estimate, and Fᵀ·H for each setting that was renewed."""
        plan, precoder, (estimate, effective), data = self._plan, self._precoder, known, []
        for (precoding, start, length), share in _with_shares(spans):
            if reception.combiner is None or precoding.receiving is None:
                self.apply(precoding)
            else:
                reception.combiner.apply(precoding.receiving[0])
                self.forget()
            self.move_to(start + length / 2)
            found = reception.detector(precoding, precoder, estimate, effective.get(id(precoding.configuration)))
            heard = reception.sound(found, precoder)
            if plan.design.downlink.modulation != "none":
                data.append(reception.send_data(found, precoder, heard[0], block, share))
            show(Slot("uplink", start, length, heard, precoding, found))
        shown = data_fields(plan, data) if data else {}
        fields = {f"uplink_{name}": shown.get(name) for name in ("evm", "bit_error_rate")}
        return fields | {"uplink_share": _share_of_block(plan, spans)}


def _with_shares(spans: Sequence[Span]) -> list[tuple[Span, float]]:
    total = sum(span.length for span in spans)
    return [(span, span.length / total if total else 1.0) for span in spans]


def _share_of_block(plan: Plan, spans: Sequence[Span]) -> float:
    return sum(span.length for span in spans) / plan.design.coherence_symbols

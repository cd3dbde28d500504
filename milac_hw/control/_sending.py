"""The part of a block that follows training: loading each precoder in its turn, renewing it, and scoring its data."""

import time
from typing import Any

from milac_hw._arrays import Array, transpose
from milac_hw.control._clock import Clock, Work
from milac_hw.control._downlink import Downlink
from milac_hw.control._renewal import Renewal, listens
from milac_hw.control._scoring import Sinrs, measured_sinrs, over_time, rates, true_sinrs
from milac_hw.control._timeline import Span, Timeline
from milac_hw.control._uplink import Uplink
from milac_hw.devices._bench import Bench
from milac_hw.devices._precoders import Precoder
from milac_hw.planning._plan import Plan
from milac_hw.radio._band_estimation import BandEstimator
from milac_hw.radio._estimation import Estimator
from milac_hw.tuning._goal import Precoding

# Gauss-Legendre's three points in a span, and their weights.
_INSTANTS = ((0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18))


class Sender:
    """A bench does not run in real time, so the spans of a block are played one after another, however long that takes.

    Attributes:
        on_board: The configuration that the precoder's board applies now, or None if that is not known.
        listens: Whether the digital matrix is renewed from a pilot frame of its own.
        reuses_training: Whether it is renewed from the training frames, which every block then sends.
        operations, frames: What renewing took in the last block.
    """

    def __init__(
        self,
        plan: Plan,
        bench: Bench,
        precoder: Precoder,
        estimator: Estimator | BandEstimator,
        clock: Clock,
        links: tuple[Uplink, Downlink],
    ) -> None:
        self._plan, self._bench, self._precoder, self._estimator, self._clock = plan, bench, precoder, estimator, clock
        self._uplink, self._downlink = links
        self._renews = plan.setup.precoding.renew_digital and bool(plan.models)
        self.listens = self._renews and listens(plan, reads_truth=estimator.method.reads_truth)
        self.reuses_training = self._renews and not self.listens
        self.on_board: object = None
        self.operations = self.frames = 0

    def move_to(self, symbols: float) -> None:
        """Present the channel as it is so long after the block's start."""
        if self._clock.runs and self._bench.channel_emulator is not None:
            self._bench.channel_emulator.set_time(symbols / self._plan.setup.system.symbol_rate_hz)

    def _apply(self, precoding: Precoding) -> None:
        if precoding.configuration is not self.on_board:
            self.on_board = None
            self._precoder.apply(precoding)
            self.on_board = precoding.configuration

    def _renewed(self, precoding: Precoding, estimate: Array, symbols: float | None) -> tuple[Precoding, float]:
        self._apply(precoding)
        started = time.perf_counter()
        renewal = Renewal(self._plan, precoding, estimate, self._precoder.sent)
        measured, fetch_s = None, 0.0
        if self.listens and symbols is not None:
            self.move_to(symbols)
            capture = self._uplink.listen(self._precoder, self._estimator.pilots, renewal.level_w)
            started, fetch_s, self.frames = time.perf_counter(), self._uplink.exchange.fetch_s, 1
            measured = capture @ transpose(self._estimator.despreader)
        renewed = renewal.precoding(measured)
        self.operations += renewal.operations
        operations = renewal.operations + self._plan.operations.estimation * (measured is None)
        latency = self._clock.latency(Work(operations, None, time.perf_counter() - started, fetch_s))
        return renewed, latency.host_s + latency.link_s

    def spans(self, timeline: Timeline, estimate: Array) -> list[Span]:
        self.operations = self.frames = 0
        renew = (lambda loaded, symbols: self._renewed(loaded, estimate, symbols)) if self._renews else None
        return timeline.send(self._clock.switch_s, renew, self._plan.frame_symbols * self.listens)

    def _true_sinrs(self, span: Span) -> list[tuple[Sinrs, float]]:
        found = []
        if (probe := self._bench.probe) is not None:
            for place, weight in _INSTANTS if self._clock.runs else [(0.5, 1.0)]:
                self.move_to(span.start + place * span.length)
                found.append((true_sinrs(self._plan, probe, span.precoding), weight))
        return found

    def sound(self, spans: list[Span], block: int) -> dict[str, Any]:
        """The rates over the spans, as fields of `Block`. Any data symbols go out in the middle of the longest."""
        plan, results, sounded, sinrs = self._plan, dict[str, Any](), [], []
        total = sum(span.length for span in spans)
        for span in spans:
            precoding, share = span.precoding, span.length / total if total else 1.0
            self._apply(precoding)
            self.move_to(span.start + span.length / 2)
            gains, measured = self._downlink.sound(plan, self._precoder, precoding.drive)
            if span is longest(spans):
                results = self._downlink.send_data(plan, self._precoder, precoding.drive, gains, block)
            sounded.append((measured, share))
            instants = self._true_sinrs(span) or [(measured_sinrs(plan, precoding, gains, measured), 1.0)]
            sinrs += [(own, share * weight) for own, weight in instants]
        return results | rates(plan, Sinrs(*over_time(sinrs)), over_time(sounded))


def longest(spans: list[Span]) -> Span:
    return max(spans, key=lambda span: span.length)

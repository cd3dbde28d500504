"""What is on the air when: training frames, switches, and data through the precoder that has arrived by then.

Times are in symbols from the start of the present block.
"""

import copy
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias, cast

import attrs

from milac_hw.control._clock import Latency
from milac_hw.control._plan import Plan
from milac_hw.tuning._goal import Precoding

# From the loaded precoder and the middle of any pilot frame, to the renewed precoder and the host's time in seconds.
Renew: TypeAlias = Callable[[Precoding, float | None], tuple[Precoding, float]]
# A precoder that is this near to being ready counts as ready, since no whole symbol would use the old one.
_SOON = 1.0
# An old setting that sends for more than this share of a block before it is replaced is worth a new digital matrix.
_WORTH_RENEWING = 0.05


class Span(NamedTuple):
    """Data that one precoder sends."""

    precoding: Precoding
    start: float
    length: float


class _Coming(NamedTuple):
    precoding: Precoding
    ready: float


@attrs.define(eq=False)
class Timeline:
    """One block's. `following` gives the next block a copy, so a block that fails leaves no trace.

    Attributes:
        now: When the air is next free. A slow board can keep it busy into later blocks.
        host_free: When the host and the link can take another estimate.
        since_tuning: Blocks since the last one that began a precoder.
        loaded: The precoder that sends. A run's first is loaded at once, since there is no older one.
        coming: Board settings that are on their way, in order.
        renewed: A digital matrix for the loaded setting that is on its way.
        displaced: Whether a training frame has taken the precoder's place on a single board.
        switches: How often a board has switched in this block.
    """

    plan: Plan
    now: float = 0.0
    host_free: float = 0.0
    since_tuning: int = 0
    loaded: Precoding | None = None
    coming: tuple[_Coming, ...] = ()
    renewed: _Coming | None = None
    displaced: bool = False
    switches: int = 0

    def __copy__(self) -> Self:
        return type(self)(*_FIELDS(self))

    def following(self) -> Self:
        end, later = self._end, copy.copy(self)
        later.now, later.host_free = max(self.now - end, 0), self.host_free - end
        later.since_tuning, later.switches = self.since_tuning + 1, 0
        later.coming = tuple(_Coming(own.precoding, own.ready - end) for own in self.coming)
        later.renewed = self.renewed and _Coming(self.renewed.precoding, self.renewed.ready - end)
        return later

    @property
    def _end(self) -> int:
        return self.plan.design.coherence_symbols

    def _symbols(self, seconds: float) -> float:
        return seconds * self.plan.design.symbol_rate_hz

    def _switch(self, switch_s: float) -> None:
        if self.plan.models:
            self.now, self.switches = self.now + self._symbols(switch_s), self.switches + 1

    @property
    def has_air(self) -> bool:
        return self.now < self._end

    def may_tune(self, switch_s: float) -> bool:
        """Whether a precoder can begin in this block: the host must be free by the last pilot."""
        if self.loaded is None:
            return True
        held = bool(self.plan.models) and self.since_tuning < self.plan.design.downlink.hold_blocks
        last_pilot = self.now + self.plan.training_symbols + self.plan.frames * self._symbols(switch_s)
        return self.has_air and not held and self.host_free <= last_pilot + _SOON

    def train(self, frames: int, switch_s: float) -> list[float]:
        """The middle of each frame. A cascade's training board stays as it is if it has only one."""
        length, middles, self.displaced = self.plan.frame_symbols, [], self.plan.is_single
        for _ in range(frames):
            if frames > 1 or self.displaced:
                self._switch(switch_s)
            middles.append(self.now + length / 2)
            self.now += length
        return middles

    def begin(self, precoding: Precoding, latency: Latency) -> None:
        """The last pilot has just ended. The link carries one precoder while the host works on the next."""
        waiting = self._symbols(latency.host_s + latency.link_s + latency.extra_delay_s)
        self.coming += (_Coming(precoding, self.now + waiting * (self.loaded is not None)),)
        self.host_free, self.since_tuning = self.now + self._symbols(max(latency.host_s, latency.link_s)), 0

    def _load(self, switch_s: float) -> None:
        """Switch to the newest setting that is ready, or else back to the loaded one.

        A setting is worth waiting for if the board would still be on its way back to the old one.
        """
        soon = self.now + max(_SOON, self._symbols(switch_s) * self.displaced)
        if ready := [index for index, own in enumerate(self.coming) if own.ready <= soon]:
            arrived, self.coming = self.coming[ready[-1]], self.coming[ready[-1] + 1 :]
            self.loaded, self.renewed = arrived.precoding, None
            self.now = max(self.now, arrived.ready) if self.displaced else self.now
        if ready or self.displaced:
            self._switch(switch_s)
        self.displaced = False

    def _in_use(self) -> Precoding:
        if self.renewed is not None and self.renewed.ready <= self.now + _SOON:
            self.loaded, self.renewed = self.renewed.precoding, None
        return cast(Precoding, self.loaded)

    def _next_change(self, *, renews: bool) -> float:
        """With a digital matrix to renew, an earlier block's setting waits for the next block's pilot frame."""
        settings = self.coming if not renews else self.coming[-1:] * (self.since_tuning == 0)
        changes = [own.ready for own in (*settings, self.renewed) if own is not None]
        return min([self._end, *changes])

    def _renew_from_estimate(self, renew: Renew) -> None:
        """The block's one pilot frame is kept for the setting that is about to arrive."""
        if self.renewed is None:
            precoding, host_s = renew(self._in_use(), None)
            self.renewed = _Coming(precoding, self.now + self._symbols(host_s))

    def send(self, switch_s: float, renew: Renew | None, frame_symbols: int, renewal_s: float = 0) -> list[Span]:
        """The rest of the block. If no time is left for data, the one span has no length.

        `renewal_s` is how long the host is known to take for a digital matrix from the estimate alone.
        """
        spans, has_renewed = [], False
        if self.has_air or not self.since_tuning:
            self._load(switch_s)
        worth_until = self.now + _WORTH_RENEWING * self._end + self._symbols(renewal_s)
        if renew is not None and worth_until < self._next_change(renews=True) < self._end:
            self._renew_from_estimate(renew)
        while self.has_air:
            in_use, until = self._in_use(), self._next_change(renews=renew is not None)
            if renew is not None and not has_renewed and self.renewed is None and until == self._end:
                precoding, host_s = renew(in_use, self.now + frame_symbols / 2)
                self.now += frame_symbols
                self.renewed, has_renewed = _Coming(precoding, self.now + self._symbols(host_s)), True
            elif until > self.now:
                spans.append(Span(in_use, self.now, until - self.now))
                self.now = until
            if self.has_air and not has_renewed:
                self._load(switch_s)
        return spans or [Span(self._in_use(), self._end, 0.0)]


def split_spans(spans: Sequence[Span], share: float, lost: float) -> tuple[list[Span], list[Span]]:
    """The downlink's, and the uplink's, which are the last `share` of the time but for the `lost` symbols of switching.

    Each direction keeps one span, even if it has no length.
    """
    total, down, up = sum(span.length for span in spans), [], []
    left = (1 - share) * total
    for precoding, start, length in spans:
        kept, skipped = (min(max(own, 0), length) for own in (left, left + lost))
        down.append(Span(precoding, start, kept))
        up.append(Span(precoding, start + skipped, length - skipped))
        left -= length
    return [own for own in down if own.length] or down[:1], [own for own in up if own.length] or up[-1:]


# The usual way of copying would take a hundredth of a block.
_FIELDS = operator.attrgetter(*attrs.fields_dict(Timeline))

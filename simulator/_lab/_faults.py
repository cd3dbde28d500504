"""Seeded faults of one instrument's link."""

import collections

import numpy as np

REPLY_FAULTS = ("late", "truncated", "corrupted", "missing", "unterminated", "dropped")
FAULTS = (*REPLY_FAULTS, "rebooted", "missed-trigger", "stale", "clipped", "retuned")


class Faults:
    """`injected` holds faults that wait for a command, and `counts` what has happened."""

    def __init__(self, rng: np.random.Generator, rate: float, counts: collections.Counter[str]) -> None:
        self._rng, self._rate, self._counts = rng, rate, counts
        self.injected: collections.deque[tuple[str, bytes]] = collections.deque()
        self._due: str | None = None
        self.terminator = b"\n"

    def saw(self, message: bytes) -> None:
        if self.injected and self._due is None and self.injected[0][1] in message[:200].upper():
            self._due = self.injected.popleft()[0]

    def draw(self, kinds: tuple[str, ...], by_chance: tuple[str, ...] | None = None) -> str | None:
        """Only those `by_chance` happen unless they were injected. By default all `kinds` do."""
        kind, by_chance = None, by_chance or kinds
        if self._due in kinds:
            kind, self._due = self._due, None
        elif self._rate and self._rng.random() < self._rate:
            kind = by_chance[self._rng.integers(len(by_chance))]
        if kind is not None:
            self._counts[kind] += 1
        return kind

    def spoil(self, kind: str | None, reply: bytes) -> bytes:
        """The bytes that arrive in place of the reply and its terminator."""
        if kind == "corrupted":
            spoilt = bytearray(reply)
            spoilt[self._rng.integers(len(reply))] ^= 1 << int(self._rng.integers(8))
            return bytes(spoilt) + self.terminator
        if kind == "truncated":
            return reply[: self._rng.integers(len(reply))]
        return b"" if kind == "missing" else reply if kind == "unterminated" else reply + self.terminator

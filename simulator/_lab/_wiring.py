"""Where a driver author's own mock joins the twin."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError, suggest
from milac_hw.devices._capabilities import check_burst
from milac_hw.simulator._lab._rig import BiasLines, Rig


class _Listener(NamedTuple):
    heard: Callable[[Array], object]
    armed: bool = True

    def hear(self, symbols: Array, reference: Array) -> None:
        self.heard(symbols)


class Wiring:
    """The pins and cables between a virtual lab's instruments and its twin. `VirtualLab.wiring` gives it.

    A mock of your own instrument calls these methods, from any thread, as its outputs change. `VirtualLab.replace` then
    puts its driver on the bench. Ports count from 0.

    Args:
        rig, lock, analyzers: The lab's own.

    Example:
        >>> with emulate(load_setup("desk")) as lab:
        ...     lab.wiring.set_bias(np.full(21, 2.5))
        ...     lab.wiring.sweep([1e9]).shape
        (1, 6, 6)
    """

    def __init__(self, rig: Rig, lock: threading.Lock, analyzers: Mapping[str, tuple[int, dict[int, int]]]) -> None:
        self._rig, self._lock, self._analyzers = rig, lock, analyzers

    def _lines(self, board: str, values: Array) -> BiasLines:
        if board not in self._rig.boards or (lines := self._rig.boards[board]).info.max_code is None:
            raise InputError(f"this lab has no board {board!r} that takes codes; {suggest(board, self._rig.boards)}")
        if values.shape != (count := len(lines.info.topology.pairs),) or not np.isfinite(values).all():
            raise InputError(f"board {board} takes {count} finite numbers, one for each bias line, not {values.shape}")
        return lines

    def set_codes(self, codes: Sequence[int] | Array, board: str = "main") -> None:
        """Give the cells of a `board` these `codes`, one for each bias line. As on a real board, none is refused."""
        lines = self._lines(board, values := np.asarray(codes))
        with self._lock:
            lines.driven, lines.refresh = np.rint(values).astype(np.int64), lambda: None

    def set_bias(self, volts: Sequence[float] | Array, board: str = "main") -> None:
        """Put these `volts` of reverse bias on the pins of a `board`, one for each bias line."""
        lines, stage = self._lines(board, values := np.asarray(volts)), self._rig.twin.stages[board]
        if stage.model.volts(0, stage.bias_range_v) is None:
            raise InputError(f"the cells of board {board} take no bias; use set_codes")
        low, high = stage.bias_range_v
        self.set_codes((values - low) / (high - low) * lines.info.max_code, board)

    def _analyzer(self, board: str) -> tuple[int, dict[int, int]]:
        if board not in self._analyzers:
            raise InputError(f"this lab has no analyzer on board {board!r}; {suggest(board, self._analyzers)}")
        return self._analyzers[board]

    def set_switch(self, paths: Mapping[int, int], board: str = "main") -> None:
        """Join each port of the analyzer on a `board` to the cable that `paths` gives for it. The others are open."""
        ports, present = self._analyzer(board)
        if (
            not set(paths) <= set(range(ports))
            or len(set(paths.values())) < len(paths)
            or min(paths.values(), default=0) < 0
        ):
            raise InputError(f"paths must join some of the analyzer's ports 0 to {ports - 1} to different cables")
        with self._lock:
            present.clear()
            present.update(paths)

    def sweep(self, frequencies_hz: Sequence[float] | Array, board: str = "main") -> Array:
        """What the analyzer on a `board` sees at `frequencies_hz`, with its noise, as S (frequencies, ports, ports)."""
        with self._lock:
            return self._rig.sweep(board, np.array(frequencies_hz, float, ndmin=1), *self._analyzer(board))

    def _check(self, direction: str) -> None:
        if direction not in self._rig.sinks:
            raise InputError(
                'the direction must be "uplink" or "downlink", in a lab whose signals are "baseband" or "passband"'
            )

    def send(self, direction: str, burst: Array) -> None:
        """Play a `burst`, (channels, n), in √W: from the users if the `direction` is "uplink", or else "downlink"."""
        self._check(direction)
        check_burst(burst, self._rig.design.users if direction == "uplink" else self._rig.design.chains)
        with self._lock:
            self._rig.send(direction, burst)

    def listen(self, direction: str, heard: Callable[[Array], object]) -> None:
        """Call `heard` with each burst, (channels, n), in √W, that reaches the receiver of this `direction`.

        The lab's own receiver then hears nothing. `heard` must not call this object.
        """
        self._check(direction)
        self._rig.sinks[direction] = _Listener(heard)

"""Training frames on the bench."""

from collections.abc import Callable, Sequence

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw.control._checks import RepeatCheck, check_references
from milac_hw.control._exchange import exchange_on
from milac_hw.control._plan import Plan
from milac_hw.devices._bench import Bench
from milac_hw.devices._capabilities import Capture
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.devices._milac import Milac
from milac_hw.radio._tying import Ties


class UplinkPath:
    """Sends pilots through a combiner's frames. `clipped` counts the last call's clipped samples.

    The users repeat the pilots as `combs` says, and a capture is the mean of those that are alike. On instruments,
    `powers_w` is the power of each frame's strongest chain, before that mean.
    """

    def __init__(self, plan: Plan, bench: Bench) -> None:
        self._plan, self._bench, self.clipped = plan, bench, 0
        self.combs, self.powers_w = plan.combs, list[float]()
        self.exchange = exchange_on(bench, "uplink")
        self._tolerance_deg = plan.design.training.phase_tolerance_deg
        self._is_tied = plan.design.training.tie_frames
        self._repeat = RepeatCheck(
            plan.noise_w * plan.loop.antenna_noise + plan.loop.receiver_noise_w, self._tolerance_deg
        )

    def present(self, block: int) -> None:
        if self._bench.channel_emulator is not None:
            self._bench.channel_emulator.set_block(block)

    def capture(
        self,
        frames: Sequence[tuple[TrainingCombiner, int]],
        pilots: Array,
        level: float = 1.0,
        before: Callable[[int], None] = lambda _: None,
    ) -> Array:
        """The captures (frames, …, L, symbols), with the chains' calibration applied. `before` is told each index."""
        band, symbols = self._plan.band, self.combs.repeated(pilots)
        burst = band.modulate(symbols)

        def one(index: int) -> Capture:
            combiner, frame = frames[index]
            before(index)
            combiner.select(frame)
            return self.exchange.capture(burst, level * combiner.levels_w[frame], combiner)

        def all_in_phase() -> list[Capture]:
            captures = [one(index) for index in range(len(frames))]
            # An analyzer divides by its own reference, so no phase can slip on a sounder.
            if self._bench.hardware and self._bench.sounding is None and len(captures) > 1 and not self._is_tied:
                check_references(captures, burst[0], self._tolerance_deg)
                if captures[0].reference is None or len(burst) > 1:
                    self._repeat.check(band.demodulate(captures[0].symbols), band.demodulate(one(0).symbols), symbols)
            return captures

        captures = self.exchange.repeat(all_in_phase)
        self.clipped = sum(capture.clipped for capture in captures)
        heard = np.array([self._symbols(capture) for capture in captures])
        if self._bench.hardware:
            by_chain = power(heard).mean(axis=-1).reshape(len(heard), band.subcarriers, -1).mean(axis=1)
            self.powers_w = by_chain.max(axis=-1).tolist()
        return self.combs.averaged(heard)

    def _symbols(self, capture: Capture) -> Array:
        return self._plan.without_chains("uplink", self._plan.band.demodulate(capture.symbols))

    def hear(self, milac: Milac, symbols: Array, level_w: float) -> Array:
        """One capture, (…, L, n), through what the board applies now. Its clipped samples add to `clipped`."""
        capture = self.exchange.capture(self._plan.band.modulate(symbols), level_w, milac)
        self.clipped += capture.clipped
        return self._symbols(capture)

    def listen(self, milac: Milac, pilots: Array, level_w: float) -> Array:
        """As `hear`, for one frame of pilots."""
        return self.combs.averaged(self.hear(milac, self.combs.repeated(pilots), level_w))


def ties_of(plan: Plan, combiner: TrainingCombiner) -> Ties | None:
    if (
        not plan.design.training.tie_frames
        or plan.frames < 2
        or combiner.observation is None
        or combiner.digital is None
    ):
        return None
    return Ties(plan.subspace, combiner.observation, combiner.digital, plan.frame_snr)


def every_frame(combiner: TrainingCombiner) -> list[tuple[TrainingCombiner, int]]:
    return [(combiner, frame) for frame in range(len(combiner.levels_w))]

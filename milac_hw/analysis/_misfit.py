"""Whether the pilots still fit the controller's statistics."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from milac_hw._arrays import Array
from milac_hw.control._plan import Plan
from milac_hw.control._schedule import Epoch, Observer, Played, Slot
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.radio._estimation import views
from milac_hw.radio._misfit import GroupTest

_BLOCKS_PER_TEST = 5


class StatisticsCheck(Observer):
    """It says how the pilots since the last change of statistics contradict them, if they do."""

    def __init__(self) -> None:
        self._start(None)

    def _start(self, epoch: Epoch | None) -> None:
        self._epoch, self._captures, self._tests = epoch, list[Array](), list[GroupTest]()
        self._misfit: str | None = None

    def report(self, played: Played, notes: Sequence[tuple[Slot, Any]]) -> dict[str, Any]:
        if played.epoch is not self._epoch:
            self._start(played.epoch)
        self._captures += [slot.heard for slot, _ in notes if slot.kind == "pilots"]
        if len(self._captures) == _BLOCKS_PER_TEST:
            self._test(played.epoch.plan, played.combiner)
        return {"misfit": self._misfit}

    def _test(self, plan: Plan, combiner: TrainingCombiner) -> None:
        subspace, captures, self._captures = plan.subspace, self._captures, []
        if not self._tests:
            observation = combiner.observation and combiner.seen()
            self._tests = [GroupTest(own) for own in views(subspace, plan.frame_snr, observation)]
        # The blocks are combined side by side, and then despread one below the other.
        frames = combiner.combine(np.concatenate(captures, axis=-1))
        despread = plan.despread(frames.reshape(*frames.shape[:-2], -1, captures[0].shape[-1]))
        by_block = (despread / np.sqrt(plan.path_gains)).reshape(-1, len(captures), subspace.users).transpose(1, 2, 0)
        for test, group, rows in zip(self._tests, subspace.groups, subspace.heard, strict=True):
            test.add(by_block[:, group.index, rows])
        self._misfit = next(filter(None, (test.misfit(number) for number, test in enumerate(self._tests, 1))), None)

"""Where the controller's statistics come from: told, or followed as they change."""

import math
from typing import cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.control._design import first_block
from milac_hw.control._plan import Plan
from milac_hw.control._rate_model import RateModel
from milac_hw.devices._bench import Bench
from milac_hw.devices._combiner import TrainingCombiner
from milac_hw.radio._estimation import Observation
from milac_hw.radio._learning import whole_basis
from milac_hw.radio._statistics import Statistics, Subspace
from milac_hw.radio._tracking import Follower
from milac_hw.tuning._direct_tuner import DirectTuner

_BLOCKS_PER_LOOK = 25
_WORTH_A_RELOAD = 0.01


class Told:
    """Statistics that stay as they are, but for the second half of a file of snapshots."""

    def __init__(self, plan: Plan) -> None:
        origin = getattr(plan.design.statistics, "origin", None)
        self._first, self._later_blocks = plan, origin.later_blocks if origin else range(0)
        self._later = plan.knowing(origin.later) if origin and origin.later else plan

    def plan_for(self, block: int, tuner: DirectTuner | None) -> Plan:
        """A new plan may go on with the `tuner` in use. Here it never does, as that has seen the other half."""
        return self._later if block in self._later_blocks else self._first

    def probes(self, combiner: TrainingCombiner) -> list[tuple[TrainingCombiner, int]]:
        """The frames that this block spends outside the subspace."""
        return []

    def observe(self, combiner: TrainingCombiner, captures: Array, plan: Plan) -> None:
        """The block's captures: the training frames, and then the probes. They were sent by the station's `plan`."""


class Tracked(Told):
    """Probes go round what the subspace leaves out. A new plan is made when it promises a higher rate."""

    def __init__(self, plan: Plan, bench: Bench) -> None:
        self._plan, self._boards, self._follower = plan, bench.boards, Follower(cast(Statistics, plan.statistics))
        self._credit, self._blocks, self._turn = 0.0, 0, 0
        self._outside: TrainingCombiner | None = None
        self._chosen: tuple[int, ...] = ()
        self._seen: dict[tuple[int, ...], Observation] = {}

    def plan_for(self, block: int, tuner: DirectTuner | None) -> Plan:
        if self._blocks >= _BLOCKS_PER_LOOK:
            self._blocks, statistics = 0, self._follower.statistics()
            statistics = attrs.evolve(statistics, blocks_seen=first_block(self._plan.design) + block)
            plan, rate = self._plan.knowing(statistics), RateModel(statistics, self._plan.design)
            moved = np.abs(np.log(plan.path_gains / self._plan.path_gains)).max() > math.log(2)
            if moved or rate(plan.subspace, plan.repeats) > (1 + _WORTH_A_RELOAD) * rate(
                self._plan.subspace, plan.repeats
            ):
                self._plan, self._outside, self._seen = attrs.evolve(plan, tuner=tuner), None, {}
        return self._plan

    def probes(self, combiner: TrainingCombiner) -> list[tuple[TrainingCombiner, int]]:
        plan, subspace, self._chosen = self._plan, self._plan.subspace, ()
        if subspace.dimension >= subspace.antennas:
            return []
        if self._outside is None:
            rest = np.linalg.svd(subspace.columns)[0][:, subspace.dimension :]
            # Each probe sees a little of every direction, so none is missed for long.
            outside = Subspace("global", subspace.groups, rest @ whole_basis(rest.shape[1]))
            self._outside = TrainingCombiner(
                attrs.evolve(plan.loop, subspace=outside, kept=None), self._boards, first_slot=plan.frames + 1
            )
            self._outside.prepare()
        self._credit += plan.design.training.tracking_share * plan.frames
        count, frames = min(int(self._credit), len(self._outside.levels_w)), len(self._outside.levels_w)
        self._credit, self._turn = self._credit % 1, self._turn + count
        self._chosen = tuple((self._turn - back) % frames for back in range(count))
        return [(self._outside, frame) for frame in self._chosen]

    def observe(self, combiner: TrainingCombiner, captures: Array, plan: Plan) -> None:
        from scipy.linalg import block_diag

        outside, chains = self._outside, plan.chains
        rows = [combiner.combine(captures[: plan.frames])[..., : plan.subspace.listened.shape[1], :]]
        spans = [
            slice(frame * chains, min((frame + 1) * chains, plan.subspace.antennas - plan.subspace.dimension))
            for frame in self._chosen
        ]
        for frame, span, capture in zip(self._chosen, spans, captures[plan.frames :], strict=True):
            rows.append(
                (cast(Array, cast(TrainingCombiner, outside).digital)[frame] @ capture)[
                    ..., : span.stop - span.start, :
                ]
            )
        if self._chosen not in self._seen:
            inside, beyond = combiner.seen(), (outside or combiner).seen()
            self._seen[self._chosen] = Observation(
                np.concatenate([inside.combiner, *(beyond.combiner[span] for span in spans)]),
                block_diag(inside.noise, *(beyond.noise[span, span] for span in spans)),
            )
        self._follower.add(
            self._seen[self._chosen], plan.despread(np.concatenate(rows, axis=-2)), plan.path_gains / plan.frame_snr
        )
        self._blocks += 1

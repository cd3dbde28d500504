"""The rate of a digital array on a run's channels, which summaries show beside the run's own."""

from collections.abc import Callable
from typing import Any

from milac_hw._errors import MilacError
from milac_hw._remarks import Noticing
from milac_hw.analysis._results import block_of
from milac_hw.analysis._scoring import Scorer
from milac_hw.analysis._summary import Summary
from milac_hw.control._adapters import Recipe
from milac_hw.control._controller import Controller, finish
from milac_hw.control._design import Design
from milac_hw.control._plan import plan_from
from milac_hw.control._selection import OwnSelection
from milac_hw.devices._bench import Bench
from milac_hw.radio._estimation import CalledEstimator
from milac_hw.radio._precoding import CalledMethod

_MOST_BLOCKS = 1000


def digital_rates(
    design: Design, twin_for: Callable[[Design], Bench] | None, first: int, blocks: int
) -> dict[str, Any] | None:
    """Users' own methods may keep state or take long, so they are not called again."""
    methods = design.estimator, design.precoder, design.user_selection
    users_own = any(isinstance(own, CalledEstimator | CalledMethod | OwnSelection) for own in methods)
    if twin_for is None or not design.stages or users_own:
        return None
    try:
        with Noticing([]):
            design = design.replace(front_end=None, receive_front_end=None, calibration=None)
            twin = twin_for(design)
            digital = Controller(plan_from(Recipe(design, twin.scene), twin.seed), twin, None, [Scorer(twin.probe)])
            digital.next_block, summary = first, Summary(digital.epoch)
            for _ in range(min(blocks, _MOST_BLOCKS)):
                digital.train()
                digital.estimate()
                digital.precode()
                summary.add(block_of(finish(digital)))
    except MilacError:
        return None  # such an array may be too large, or the design may mean nothing without its boards
    means = summary.as_dict()
    return {name: means[name] for name in ("blocks", "sum_rate", "effective_sum_rate")}

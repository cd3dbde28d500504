"""How long the host, the link and the boards take: not at all, by a model, or as measured."""

from typing import NamedTuple

from milac_hw.circuits._values import Configuration
from milac_hw.planning._plan import Plan

# A cell that takes a value, not a code, is sent this many bits for its susceptance, and as many for any conductance.
_VALUE_BITS = 16


class Latency(NamedTuple):
    """The parts of the time from the last pilot to the new precoder."""

    host_s: float = 0.0
    link_s: float = 0.0
    settling_s: float = 0.0
    extra_delay_s: float = 0.0


class Work(NamedTuple):
    """What a new precoder took: as counted, and in seconds on this host and bench."""

    operations: int
    configuration: Configuration | None
    host_s: float = 0.0
    link_s: float = 0.0
    switch_s: float = 0.0


def link_bits(plan: Plan, configuration: Configuration | None) -> int:
    if configuration is None:
        return 0
    encoding = plan.models[plan.downlink_places[0][0]].encoding
    if encoding.max_code is None and not encoding.lossless:
        return 2 * _VALUE_BITS * sum(part.size for part in encoding.pack(configuration).values())
    return len(encoding.topology.pairs) * (_VALUE_BITS if encoding.max_code is None else encoding.max_code.bit_length())


class Clock:
    """The paper's: nothing takes time, and the channel stands still through a block.

    `switch_s` is the time that the next switch of a board will take.
    """

    runs = False

    def __init__(self, plan: Plan) -> None:
        self._plan, self._keys = plan, plan.setup.timing
        self.switch_s = self._settling_s = plan.setup.board.settling_s * (self.runs and bool(plan.models))

    def latency(self, work: Work) -> Latency:
        return Latency()


class ModelledClock(Clock):
    runs = True

    def latency(self, work: Work) -> Latency:
        link_s = link_bits(self._plan, work.configuration) / self._keys.link_bits_per_s
        return Latency(work.operations / self._keys.operations_per_s, link_s, self.switch_s, self._keys.extra_delay_s)


class MeasuredClock(Clock):
    """A real board's switch includes its settling. The twin's does not wait, so the settling time is the least."""

    runs = True

    def latency(self, work: Work) -> Latency:
        if work.configuration is not None:
            self.switch_s = max(work.switch_s, self._settling_s)
        return Latency(work.host_s, work.link_s, self.switch_s, self._keys.extra_delay_s)


def make_clock(plan: Plan) -> Clock:
    return {"ideal": Clock, "modelled": ModelledClock, "measured": MeasuredClock}[plan.setup.timing.clock](plan)

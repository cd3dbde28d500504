"""How fast a bench can follow its users, timed without changing an output."""

import math
import statistics
import time
from collections.abc import Callable

from milac_hw.analysis._timing import duration
from milac_hw.control._clock import Latency
from milac_hw.control._design import quickly_fitted
from milac_hw.control._plan import Plan, with_design
from milac_hw.devices._bench import Bench
from milac_hw.devices._precoders import make_precoder
from milac_hw.radio._motion import doppler_hz

_LEFT_OUT = '. The receiver\'s time is not included; a run with timing.clock = "measured" includes it'
_MOST_REPEATS, _ENOUGH_S = 5, 0.2
# J0 of this is 0.95, where what has changed in the channel is 10 dB below what has not.
_PHASE_LIMIT = 0.4501


def _seconds(work: Callable[[], object]) -> float:
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_S:
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _host_s(plan: Plan) -> float:
    precoder = make_precoder(with_design(plan, quickly_fitted(plan.design)), {})
    estimate = plan.drawn_estimates(1)[0]
    return _seconds(lambda: precoder.design(estimate))


def pace(plan: Plan, bench: Bench, extra_delay_s: float) -> dict[str, float]:
    """Reading every cell back stands for sending it, and asking for the active slot stands for a switch's command."""
    design, block_s, link_s, switch_s = plan.design, plan.design.block_s, 0.0, 0.0
    for name, _ in plan.downlink_places[:1]:
        link_s = _seconds(bench.boards[name].read_back)
        switch_s = _seconds(bench.boards[name].active_slot) + design.settling_s
    latency = Latency(_host_s(plan), link_s, switch_s, extra_delay_s)
    switching_s = (plan.frames + 1) * switch_s
    blocks = max(math.ceil(max(latency.host_s, link_s, switching_s) / block_s), design.downlink.hold_blocks)
    age_s = sum(latency) + blocks * block_s / 2
    speed = _PHASE_LIMIT / (2 * math.pi * age_s * doppler_hz(1, design.frequency_hz))
    speed *= bench.sounding is None
    return latency._asdict() | {"latency_s": sum(latency), "age_s": age_s, "speed_m_per_s": speed}


def pace_text(figures: dict[str, float], plan: Plan, bench: Bench) -> str:
    if bench.sounding is not None:
        captures = plan.frames + 1 + plan.design.downlink.renew_digital
        return (
            f"an analyzer stands in for the RF chains, so a block takes {captures} or more captures of up to "
            f"{plan.chains * plan.design.users} sweeps each. Nothing may move during a block"
        )
    host, link, switch, latency = (duration(figures[f"{name}_s"]) for name in ("host", "link", "settling", "latency"))
    speed = figures["speed_m_per_s"]
    return (
        f"a new precoder takes about {latency}: {host} on this host, {link} on the link, and {switch} for the board "
        f"to switch. The users may move at up to {speed:.3g} m/s ({3.6 * speed:.3g} km/h)"
    ) + bench.hardware * _LEFT_OUT

"""How long the host, the link and the boards take: not at all, by a model, or as measured."""

import abc
from typing import Any, ClassVar, NamedTuple

import attrs

from milac_hw._errors import InputError
from milac_hw._parts import Part, argument, kind_of
from milac_hw.boards._encodings import Encoding
from milac_hw.circuits._values import Configuration

# A cell that takes a value, not a code, is sent this many bits for its susceptance, and as many for any conductance.
_VALUE_BITS = 16


class Latency(NamedTuple):
    """The parts of the time from the last pilot to the new precoder."""

    host_s: float = 0.0
    link_s: float = 0.0
    settling_s: float = 0.0
    extra_delay_s: float = 0.0


class Work(NamedTuple):
    """What a new precoder took: as counted, and in seconds on this host and bench. A digital matrix takes no `bits`.

    Of the operations, those of `meanwhile` can be done while the link carries the codes.
    """

    operations: int
    bits: int
    host_s: float = 0.0
    link_s: float = 0.0
    switch_s: float = 0.0
    meanwhile: int = 0


def link_bits(encoding: Encoding, configuration: Configuration) -> int:
    if encoding.max_code is None and not encoding.lossless:
        return 2 * _VALUE_BITS * sum(part.size for part in encoding.pack(configuration).values())
    return len(encoding.topology.pairs) * (_VALUE_BITS if encoding.max_code is None else encoding.max_code.bit_length())


class Clock(Part, abc.ABC):
    """On a clock that `runs`, the users move within a block, and each new precoder arrives late."""

    name: ClassVar[str]
    runs: ClassVar[bool] = True

    @abc.abstractmethod
    def latency(self, work: Work, settling_s: float) -> Latency:
        """How long a precoder takes that needed this `work`, on boards that take `settling_s` to switch."""


def _speed() -> Any:
    return argument(1e10, "The host's real operations per second, for the modelled clock.", low=1)


def _extra_delay() -> Any:
    return argument(
        0.0, "An extra delay of each new precoder, on the modelled and on the measured clock.", low=0, high=3600
    )


@attrs.frozen(kw_only=True, repr=False)
class IdealClock(Clock):
    """The paper's clock: nothing takes time. A run says so if its work would not fit in a block on a host this fast."""

    name = "ideal"
    runs = False

    operations_per_s: float = _speed()

    def latency(self, work: Work, settling_s: float) -> Latency:
        return Latency()


@attrs.frozen(kw_only=True, repr=False)
class ModelledClock(Clock):
    """Times follow from the counted operations, the bits that are sent to the board, and its settling.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> design = design.replace(clock=ModelledClock(extra_delay_s=1e-4))
        >>> BaseStation(design, Twin(design, channel)).run(blocks=3).latency_s > 1e-4
        True
    """

    name = "modelled"

    operations_per_s: float = _speed()
    link_bits_per_s: float = argument(1e8, "The speed of the link to the boards, for the modelled clock.", low=1)
    extra_delay_s: float = _extra_delay()

    def latency(self, work: Work, settling_s: float) -> Latency:
        host_s, link_s = work.operations / self.operations_per_s, work.bits / self.link_bits_per_s
        host_s -= min(work.meanwhile / self.operations_per_s, link_s)
        return Latency(host_s, link_s, settling_s, self.extra_delay_s)


@attrs.frozen(kw_only=True, repr=False)
class MeasuredClock(Clock):
    """Times are measured on this host and bench. On the twin too, a switch takes at least the settling time."""

    name = "measured"

    extra_delay_s: float = _extra_delay()

    def latency(self, work: Work, settling_s: float) -> Latency:
        return Latency(work.host_s, work.link_s, max(work.switch_s, settling_s), self.extra_delay_s)


CLOCKS: dict[str, type[Clock]] = {kind.name: kind for kind in (IdealClock, ModelledClock, MeasuredClock)}


def as_clock(given: Any) -> Clock:
    if isinstance(given, str) and given in CLOCKS:
        return CLOCKS[given]()
    if not isinstance(given, Clock):
        raise InputError(f"clock must be an IdealClock, a ModelledClock or a MeasuredClock, not {kind_of(given)}")
    return given

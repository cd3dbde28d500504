"""The stages between the RF chains and the antennas, and the names by which benches and files know them."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import attrs

from milac_hw._errors import InputError
from milac_hw._parts import Part, argument, kind_of
from milac_hw.boards._stage import FixedNetwork, Stage, as_stage

# The name of the board that is set for each training frame.
TRAINING_BOARD = "main"


def _as_stages(value: Any) -> tuple[Stage, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"stages must be a list of one or more boards and networks, not {kind_of(value)}")
    return tuple(map(as_stage, value))


def _is_open(stage: Stage) -> bool:
    return isinstance(stage, FixedNetwork) and stage.inputs is None


def _sized(stages: Sequence[Stage], antennas: int | None) -> tuple[Stage, ...]:
    """A network's inputs follow from the stage before it, or else its outputs from what comes after it."""
    sized, after = list(stages), antennas
    for place, stage in enumerate(sized):
        if _is_open(stage) and place and not _is_open(sized[place - 1]):
            sized[place] = stage.replace(inputs=sized[place - 1].size[1])
    for place, stage in reversed(list(enumerate(sized))):
        if _is_open(stage) and after is not None:
            if (inputs := cast(FixedNetwork, stage).network.s.shape[1] - after) < 1:
                raise InputError(f"{_titled(place, stage)} has too few ports to feed the {after} that follow it")
            sized[place] = stage = stage.replace(inputs=inputs)
        after = None if _is_open(stage) else stage.size[0]
    return tuple(sized)


def _titled(place: int, stage: Stage) -> str:
    return f"stage {place + 1}, a {type(stage).__name__},"


@attrs.frozen(eq=False, repr=False)
class FrontEnd(Part):
    """Stages in cascade. One is set in every block, and the other tunable ones from the statistics.

    Example:
        >>> FrontEnd([TunableBoard(inputs=4, outputs=8), Butler(inputs=8, outputs=16)])
        FrontEnd(stages=[TunableBoard(inputs=4, outputs=8), Butler(inputs=8, outputs=16)])
    """

    stages: Sequence[Stage] = argument(
        attrs.NOTHING,
        "Boards and networks, from the RF chains to the antennas. A skrf.Network has its inputs first.",
        convert=_as_stages,
    )
    tuned: int | None = argument(
        None,
        "The place in stages of the one that is set in every block, from 0. If unset, it is the first tunable one.",
        low=0,
    )

    def _faults(self) -> Iterator[str]:
        object.__setattr__(self, "stages", _sized(self.stages, None))
        for place, (first, second) in enumerate(itertools.pairwise(self.stages)):
            if not _is_open(first) and first.size[1] != second.size[0]:
                yield (
                    f"{_titled(place, first)} has {first.size[1]} outputs, but {_titled(place + 1, second)} has "
                    f"{second.size[0]} inputs"
                )
        if self.tuned is not None and self.tuned not in self._tunable:
            yield f"tuned must be the place of a tunable stage, from 0, which {self.tuned} is not"

    @property
    def _tunable(self) -> list[int]:
        return [place for place, stage in enumerate(self.stages) if not isinstance(stage, FixedNetwork)]


class Route(NamedTuple):
    """The names of the stages that one direction passes, from the RF chains on, and of the one that is `tuned`."""

    names: tuple[str, ...] = ()
    tuned: str = ""


def as_front_end(value: Any) -> Stage | FrontEnd:
    return (
        value
        if isinstance(value, FrontEnd)
        else FrontEnd(value)
        if isinstance(value, list | tuple)
        else as_stage(value)
    )


def stages_in(front_end: Stage | FrontEnd | None) -> Sequence[Stage]:
    return () if front_end is None else front_end.stages if isinstance(front_end, FrontEnd) else (front_end,)


def _routed(
    given: Stage | FrontEnd, prefix: str, antennas: int, carrier_hz: float, *, trains: bool
) -> tuple[dict[str, Stage], Route]:
    front_end = FrontEnd(_sized(stages_in(given), antennas), given.tuned if isinstance(given, FrontEnd) else None)
    tuned, named = next(iter(front_end._tunable), 0) if front_end.tuned is None else front_end.tuned, {}
    for place, stage in enumerate(front_end.stages):
        if stage.frequency_hz not in (None, carrier_hz):
            raise InputError(
                f"{_titled(place, stage)} is made for {stage.frequency_hz:g} Hz, but the carrier is {carrier_hz:g} Hz"
            )
        name = TRAINING_BOARD if trains and place == tuned else f"{prefix}_{chr(ord('a') + place)}"
        named[name] = stage if stage.frequency_hz else stage.replace(frequency_hz=carrier_hz)
    if stage.size[1] != antennas:
        raise InputError(f"{_titled(place, stage)} has {stage.size[1]} outputs, but there are {antennas} antennas")
    return named, Route(tuple(named), list(named)[tuned])


def named_stages(
    transmit: Stage | FrontEnd | None, receive: Stage | FrontEnd | None, antennas: int, carrier_hz: float
) -> tuple[dict[str, Stage], Route, Route]:
    """Every stage on the carrier, with the training board first, and the routes of the uplink and the downlink."""
    if transmit is None:
        return {}, Route(), Route()
    sending, down = _routed(transmit, "stage", antennas, carrier_hz, trains=receive is None)
    listening, up = (
        (sending, down) if receive is None else _routed(receive, "receive", antennas, carrier_hz, trains=True)
    )
    if (chains := listening[up.names[0]].size[0]) != (inputs := sending[down.names[0]].size[0]):
        raise InputError(
            f"receive_front_end has {chains} inputs, and front_end has {inputs}; both serve the same RF chains"
        )
    return {up.tuned: listening[up.tuned]} | listening | sending, up, down


def usual_routes(names: Iterable[str]) -> tuple[Route, Route]:
    """For models that come without routes: the first by name trains, and any others precode."""
    first, *others = sorted(names) or [""]
    up = Route((first,) * bool(first), first)
    return up, Route(tuple(others), others[0]) if others else up


def board_role(kind: str, board: str) -> str:
    """The role of a board's "analyzer" or "switch"."""
    return kind if board == TRAINING_BOARD else f"{board}_{kind}"


def board_of(role: str, kind: str) -> str | None:
    """The inverse of `board_role`, or None for a role of another kind."""
    return TRAINING_BOARD if role == kind else role.removesuffix(f"_{kind}") if role.endswith(f"_{kind}") else None

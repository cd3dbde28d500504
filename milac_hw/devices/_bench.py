"""A bench is a set of instruments, which are left safe however its use ends."""

import contextlib
import copy
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar, cast

import attrs

from milac_hw._arrays import Array
from milac_hw._display import View, shown
from milac_hw._errors import InputError, InstrumentError, MilacError, StateError
from milac_hw._interrupts import Uninterrupted, adopt_new_handlers, catching_signals, rescued_by
from milac_hw._parts import kind_of
from milac_hw._remarks import Remark
from milac_hw.boards._front_end import board_of, board_role
from milac_hw.devices._board import Board
from milac_hw.devices._capabilities import (
    ChannelEmulator,
    Instrument,
    NetworkAnalyzer,
    Probe,
    Receiver,
    Source,
    Switch,
)
from milac_hw.devices._radio import Radio
from milac_hw.radio._models import Scene

T = TypeVar("T")
SIGNAL_ROLES = ("uplink_source", "uplink_receiver", "downlink_source", "downlink_receiver")


@attrs.frozen
class Sounding:
    """The main board's analyzer stands in for the sources and receivers, so there are no RF chains to calibrate.

    With `shares_cables` it reaches either the users or the board's outputs, and a person moves the cables.
    `remark(weakest path gain)` is what a run's summary must say of its captures. `input_routes` lists the
    board's inputs that it puts on the analyzer's first ports. `raw_uplink()` measures the gains, (…, L, K), with no
    correction and no added noise.
    """

    shares_cables: bool
    remark: Callable[[float], Remark]
    input_routes: tuple[tuple[int, ...], ...] = ()
    raw_uplink: Callable[[], Array] | None = None


@shown
@attrs.define(eq=False)
class Bench:
    """The instruments of one bench. Any that it lacks are None, or missing from their dictionary.

    `Bench.of` puts one together from drivers, `Twin` is a simulated one, and `open_bench` opens a setup's. It stays
    open until `close`, or the end of a with block. One that is left open is made safe when Python exits.

    Attributes:
        seed: The seed that it was opened with.
        boards: Each `Board` by its name: "main", and for a cascade "stage_a" and "stage_b".
        uplink_source, downlink_receiver: The K users.
        uplink_receiver, downlink_source: The base station's L RF chains.
        analyzers, switches: Each board's network analyzer and switch, by the board's name.
        channel_emulator: What presents each block's channel.
        probe: The twin's knowledge of the true channel.
        hardware: Whether the instruments may fail, so that captures are checked.
        sounding: Present where the analyzer stands in for the sources and receivers.
        scene: What a simulated channel tells of itself, for a run's advice.
        options: The options of each driver that was opened with any, by its role.
        twin_for: On the twin, it makes a flawless twin of another `Design`, with the same channel.

    Example:
        >>> with open_bench(load_setup("desk")) as bench:
        ...     list(bench.boards), bench.analyzers["main"].ports
        (['main'], 6)
    """

    seed: int = 1
    boards: dict[str, Board] = attrs.field(factory=dict)
    uplink_source: Source | None = None
    uplink_receiver: Receiver | None = None
    downlink_source: Source | None = None
    downlink_receiver: Receiver | None = None
    analyzers: dict[str, NetworkAnalyzer] = attrs.field(factory=dict)
    switches: dict[str, Switch] = attrs.field(factory=dict)
    channel_emulator: ChannelEmulator | None = None
    probe: Probe | None = None
    hardware: bool = False
    sounding: Sounding | None = None
    scene: Scene = attrs.field(default=Scene(), kw_only=True)
    options: Mapping[str, Mapping[str, Any]] = attrs.field(default=types.MappingProxyType({}), kw_only=True)
    twin_for: Callable[[Any], "Bench"] | None = attrs.field(default=None, kw_only=True)
    _holding: contextlib.AbstractContextManager[object] | None = attrs.field(default=None, init=False)
    _closed: bool = attrs.field(default=False, init=False)

    @classmethod
    def of(cls, *drivers: Instrument, seed: int = 1) -> "Bench":
        """Put a bench together from `drivers` that `open_driver` opened. Closing it closes them.

        The `seed` chooses the test data and a calibration's states.
        """
        roles: dict[str, Any] = {}
        options: dict[str, Mapping[str, Any]] = {}
        for driver in drivers:
            if (own := lender(driver))._closed:
                raise StateError(f"the driver of {next(iter(own.instruments()))} is closed; open it again")
            if doubled := roles.keys() & (found := roles_of(own)).keys():
                raise InputError(f"two drivers have the role {doubled.pop()}; open one of them with another role")
            roles, options = roles | found, options | dict(own.options)

        @contextlib.contextmanager
        def together() -> Iterator[Bench]:
            with contextlib.ExitStack() as stack:
                for driver in drivers:
                    stack.callback(lender(driver).close)
                yield attrs.evolve(assemble(roles, seed), options=options)

        return held_open(together(), real=True)

    def close(self) -> None:
        """Make it safe, and let go of its instruments. A second call does nothing."""
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        check_open(self)
        if self._holding is None:
            held_open(contextlib.nullcontext(self), real=self.hardware)
        return self

    def __exit__(self, *failure: Any) -> None:
        holding, was_closed, self._holding, self._closed = self._holding, self._closed, None, True
        if holding is not None:
            holding.__exit__(*failure)
        elif not was_closed:
            self.safe()

    def __deepcopy__(self, copies: dict[int, Any]) -> Self:
        """Only the original lets go of the instruments."""
        copies[id(self._holding)] = None
        copies[id(self)] = twin = object.__new__(type(self))
        for name in attrs.fields_dict(Bench):
            setattr(twin, name, copy.deepcopy(getattr(self, name), copies))
        return twin

    def instruments(self) -> dict[str, Instrument]:
        """Every instrument, by its role in the setup file."""
        roles: dict[str, Instrument | None] = dict(self.boards)
        roles |= {role: getattr(self, role) for role in (*SIGNAL_ROLES, "channel_emulator")}
        roles |= {board_role("analyzer", name): analyzer for name, analyzer in self.analyzers.items()}
        roles |= {board_role("switch", name): switch for name, switch in self.switches.items()}
        return {role: instrument for role, instrument in roles.items() if instrument is not None}

    def describe(self) -> dict[str, dict[str, Any]]:
        """Each instrument's identity and settings by its role, as a run file keeps them."""
        return {role: {"identity": item.identity, **item.settings()} for role, item in self.instruments().items()}

    def safe(self) -> None:
        """Switch every output off and put every board in its safe state, even if some fail."""
        # A back end of a user's own may hold instruments that are no subclass of ours.
        ours = {role: item for role, item in self.instruments().items() if isinstance(item, Instrument)}
        outputs = [(item.switch_off, f"{role} may still be on") for role, item in ours.items()]
        boards = [
            (
                board.safe,
                f"run milac doctor with --make-safe, because board {name} may still be biased",
            )
            for name, board in reversed(self.boards.items())
        ]
        failures = []
        with Uninterrupted():
            # The boards go first: a source that is down takes many timeouts, and the process may not have that long.
            for step, risk in boards + outputs:
                try:
                    step()
                except Exception as error:
                    failures.append(f"{risk}: {error}")
            if failures:
                raise InstrumentError("\n".join(failures))

    def _view(self) -> View:
        return View([(role, item.identity) for role, item in self.instruments().items()])


def check_open(bench: Bench) -> None:
    """A twin holds nothing, so it goes on working."""
    if bench._closed and bench.hardware:
        raise StateError("this bench is closed; open it again")


def required(instrument: T | None, role: str) -> T:
    if instrument is None:
        raise InputError(
            f"this job needs [instruments.{role}]; add that table to the setup, or that driver to the bench"
        )
    return instrument


def base_radio(bench: Bench) -> Radio | None:
    """The base station's, if it serves as its receiver too."""
    source = bench.downlink_source
    return source if isinstance(source, Radio) and source is bench.uplink_receiver else None


def roles_of(bench: Bench) -> dict[str, Any]:
    return bench.instruments() | ({"sounder": bench.sounding} if bench.sounding else {})


def assemble(roles: Mapping[str, Any], seed: int) -> Bench:
    """The inverse of `roles_of`, for real instruments."""

    def by_board(kind: str) -> dict[str, Any]:
        return {name: own for role, own in roles.items() if (name := board_of(role, kind))}

    signals: dict[str, Any] = {role: roles.get(role) for role in (*SIGNAL_ROLES, "channel_emulator")}
    return Bench(
        seed,
        {role: own for role, own in roles.items() if isinstance(own, Board)},
        analyzers=by_board("analyzer"),
        switches=by_board("switch"),
        hardware=True,
        sounding=roles.get("sounder"),
        **signals,
    )


def lend(bench: Bench, role: str) -> Instrument:
    """An instrument of a bench that holds nothing else. Closing the instrument closes that bench."""
    object.__setattr__(instrument := bench.instruments()[role], "_lender", bench)
    return instrument


def lender(instrument: Instrument) -> Bench:
    if (bench := getattr(instrument, "_lender", None)) is None:
        raise InputError(f"{kind_of(instrument)} is not a driver that open_driver has opened")
    return cast(Bench, bench)


def rest_switches(bench: Bench) -> None:
    """Leave each switch on its first cables, where its analyzer is calibrated. Nothing is at risk if that fails."""
    for name, switch in bench.switches.items():
        with contextlib.suppress(MilacError):
            switch.connect(range(bench.analyzers[name].ports if name in bench.analyzers else 2))


@contextlib.contextmanager
def _left_safe(bench: Bench) -> Iterator[None]:
    try:
        yield
    except BaseException as first:
        try:
            bench.safe()
            rest_switches(bench)
        except MilacError as second:
            first.add_note(str(second))
        raise
    bench.safe()
    rest_switches(bench)


@contextlib.contextmanager
def _guarded(opening: contextlib.AbstractContextManager[Bench], *, real: bool) -> Iterator[Bench]:
    with catching_signals() if real else contextlib.nullcontext(), contextlib.ExitStack() as stack:
        stack.push(closing := Uninterrupted())
        bench = stack.enter_context(opening)

        def rescue() -> None:
            with stack:
                bench.safe()  # another thread may have begun to, and been stopped

        if real:
            stack.enter_context(rescued_by(rescue))
        stack.enter_context(_left_safe(bench))
        if real:
            # These run first on the way out. The block may have set handlers of its own, which are held too.
            stack.callback(closing.__enter__)
            stack.callback(adopt_new_handlers)
        yield bench


def held_open(opening: contextlib.AbstractContextManager[Bench], *, real: bool) -> Bench:
    """The bench that `opening` gives, until it is closed. If it is `real`, a deadly signal raises SystemExit."""
    bench = (holding := _guarded(opening, real=real)).__enter__()
    bench._holding, bench._closed = holding, False
    return bench

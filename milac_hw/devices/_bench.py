"""A bench is a set of capabilities, opened by the back end that the setup names."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import attrs
import numpy as np

from milac_hw._display import View, shown
from milac_hw._errors import InputError, InstrumentError, MilacError
from milac_hw._interrupts import Uninterrupted, adopt_new_handlers, catching_signals, rescued_by
from milac_hw._plugins import load_entry_point
from milac_hw.boards._calibration import Calibration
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
from milac_hw.planning._plan import Plan, check_seed, make_plan, sounding_symbols
from milac_hw.radio._band import Band
from milac_hw.radio._combs import Combs
from milac_hw.setup._schema import Setup, check_setup

T = TypeVar("T")
SIGNAL_ROLES = ("uplink_source", "uplink_receiver", "downlink_source", "downlink_receiver")


@attrs.frozen
class Sounding:
    """The main board's analyzer stands in for the sources and receivers, so there are no RF chains to calibrate.

    With `shares_cables` it reaches either the users or the board's outputs, and a person moves the cables.
    `remark(weakest path gain)` is what a run's summary must say of its captures. `input_routes` lists the
    board's inputs that it puts on the analyzer's first ports.
    """

    shares_cables: bool
    remark: Callable[[float], str]
    input_routes: tuple[tuple[int, ...], ...] = ()


@shown
@attrs.define(eq=False)
class Bench:
    """The instruments of one bench. Any that it lacks are None, or missing from their dictionary.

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
    """

    seed: int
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


def board_role(kind: str, board: str) -> str:
    return kind if board == "main" else f"{board}_{kind}"


def serial_identity(setup: Setup, name: str) -> str:
    return f"{setup.board.serial}/{name}"


def board_identity(setup: Setup, bench: Bench, name: str) -> str:
    """What a calibration is tied to."""
    return serial_identity(setup, name) if setup.board.serial else required(bench.boards.get(name), name).identity


def check_identity(plan: Plan, bench: Bench, name: str) -> None:
    """Refuse a calibration of another board."""
    required(bench.boards.get(name), name)
    present = board_identity(plan.setup, bench, name)
    if plan.calibration is not None and (known := plan.calibration.boards[name].identity) != present:
        raise InputError(
            f"the calibration is of board {known!r}, but this one is {present!r}; use this board's own "
            "calibration, or run milac calibrate"
        )


def calibration_advice(plan: Plan, bench: Bench) -> list[str]:
    """What a run must say where the boards' models cannot be trusted on this bench."""
    return _bench_advice(plan, bench) + _band_advice(plan)


def calibration_covers(calibration: Calibration, band: Band) -> bool:
    return bool(calibration.bandwidth_hz >= 2 * np.abs(band.in_use(band.offsets_hz)).max() - 1)


def _band_advice(plan: Plan) -> list[str]:
    if not plan.band.shape or not plan.models:
        return []
    width = f"{plan.band.width_hz / 1e6:g} MHz"
    if plan.calibration is not None:
        if calibration_covers(plan.calibration, plan.band):
            return []
        known_hz = plan.calibration.bandwidth_hz
        known = f"covers only {known_hz / 1e6:g} MHz" if known_hz else "was made at the carrier alone"
        return [
            f"the calibration {known}, and this run uses it across {width}. The model assumes that the board does not "
            "change away from the calibrated frequencies, which costs rate; calibrate again with this "
            "system.subcarriers and system.symbol_rate_hz"
        ]
    model = plan.models["main"]
    edges_hz = model.frequency_hz + plan.band.offsets_hz[[0, -1]]
    if model.flat or all(model.off_carrier(model.encoding.safe(), own) is not None for own in edges_hz):
        return []
    return [
        f"the board's model does not cover this band of {width}, so the board is assumed to be the same as at the "
        "carrier; calibrate across the band, or give a file that covers it"
    ]


def _bench_advice(plan: Plan, bench: Bench) -> list[str]:
    board = plan.setup.board
    if plan.calibration is None and bench.hardware and plan.models and board.coded:
        return [
            "no calibration is used, so the boards are assumed to match their design exactly, which real boards "
            "never do; run milac calibrate, and pass its file with --calibration"
        ]
    ways = plan.ways("main")
    if ways is not None and ways.spread_db < board.model_accuracy_db and bench.sounding is None:
        return [
            "the board was calibrated through an imperfect switch, and its model includes the switch's last "
            "cables and reflections. This run does not pass through that switch, so the model is less accurate "
            "than stated; calibrate without the switch"
        ]
    return []


def required(instrument: T | None, role: str) -> T:
    if instrument is None:
        raise InputError(f"this job needs [instruments.{role}]; add that table to the setup")
    return instrument


def check_bursts(setup: Setup, bench: Bench, role: str) -> None:
    """Refuse a setup whose longest burst does not fit the source in this role."""
    system, downlink, most = setup.system, setup.downlink, getattr(getattr(bench, role), "max_symbols", math.inf)
    band, repeats = system.band, setup.training.repeats
    combs = Combs(band, system.users)
    frame, samples = combs.samples, band.symbol_samples
    sizes = "system.subcarriers" if band.shape else "system.users"
    bursts = {sizes: frame} | ({"training.repeats": frame * repeats} if isinstance(repeats, int) else {})
    if setup.training.learns:
        bursts[sizes] *= combs.period
    if role == "downlink_source":
        bursts = {sizes: 2 * system.users * samples, "downlink.sounding_symbols": sounding_symbols(setup) * samples}
        if downlink.modulation != "none" and downlink.data_symbols:
            bursts["downlink.data_symbols"] = downlink.data_symbols
        elif downlink.modulation != "none" and system.coherence_symbols > most:
            data = system.coherence_symbols - make_plan(setup, bench.seed).training_symbols
            bursts["system.coherence_symbols, or set downlink.data_symbols"] = data
    for name, length in bursts.items():
        if length > most:
            unit = "samples" if band.shape else "symbols"
            raise InputError(f"a burst of {length} {unit} is too long for {role}, which holds {most}; lower {name}")


@contextlib.contextmanager
def _left_safe(bench: Bench) -> Iterator[None]:
    try:
        yield
    except BaseException as first:
        try:
            bench.safe()
        except MilacError as second:
            first.add_note(str(second))
        raise
    bench.safe()


@contextlib.contextmanager
def open_bench(setup: Setup, seed: int = 1) -> Iterator[Bench]:
    """Open the setup's bench. Its boards go to their safe state, and its outputs off, however the block is left.

    On instruments, a signal that would kill the process raises SystemExit meanwhile.

    Args:
        setup: Its back end decides between the twin and instruments. Another back end is an entry point in
            "milac_hw.backends": a function of (setup, seed) that returns a context manager for a `Bench`.
        seed: Chooses every random draw: the users' places, the channels, the noise and the twin's hidden errors.

    Returns:
        A context manager for the `Bench`.
    """
    check_seed(seed)
    check_setup(setup, "open_bench")
    backend, real = load_entry_point("milac_hw.backends", setup.backend, "back end"), setup.backend != "twin"
    with catching_signals() if real else contextlib.nullcontext(), contextlib.ExitStack() as stack:
        stack.push(closing := Uninterrupted())
        bench = stack.enter_context(backend(setup, seed))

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
        for role in ("uplink_source", "downlink_source"):
            check_bursts(setup, bench, role)
        yield bench

"""A board as its user describes it. Each class draws the `BoardKind` that tuning and the twin work with."""

import abc
import contextlib
import copy
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._limits import MAX_ANTENNAS, MAX_BITS
from milac_hw._parts import Pairs, Part, argument, as_type, kind_of
from milac_hw._words import naming_arguments
from milac_hw.boards._butler import ButlerBoard
from milac_hw.boards._encodings import Encoding
from milac_hw.boards._fixed import FixedModel
from milac_hw.boards._ideal import IdealModel
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._layouts import Diodes, Layout, SolvedCopper, as_layout
from milac_hw.boards._lossless import LosslessModel
from milac_hw.boards._netlist import NetlistModel
from milac_hw.boards._phase_shifters import PhaseShifterBoard
from milac_hw.circuits._cells import CellLaw, TableCell
from milac_hw.circuits._netlist import Drawn, Netlist, drawn
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._tuned_parts import USUAL_CARRIER_HZ, SwitchedCapacitor, Varactor
from milac_hw.files._objects import as_touchstone, is_network
from milac_hw.files._touchstone import Touchstone

if TYPE_CHECKING:
    import skrf

USUAL_BIAS_V, USUAL_ACCURACY_DB = (0.0, 10.0), 35.0


class _Usual:
    """What a stage has unless its class takes it as an argument."""

    bias_v: tuple[float, float] | None = None
    safe_bias_v = (0.0, 30.0)
    range_s: float | None = None
    fitted_model = "auto"
    diodes: Diodes = 1


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Stage(Part, _Usual, abc.ABC):
    """One board or network of a front end. Its inputs face the RF chains, and its outputs the antennas."""

    # What a comparison counts it as: a "milac", a "hybrid" rival, or a "bound" that cannot be built.
    family: ClassVar[str] = "milac"

    frequency_hz: float | None = argument(
        None, "The carrier that it is made for. If unset, it is the design's, or 1 GHz on its own.", positive=True
    )
    settling_s: float = argument(
        1e-5, "The time that the cells are given to settle after a change of setting.", low=0, high=60
    )
    serial: str | None = argument(
        None, "Your own name for the boards. A calibration is accepted only for boards of the same name."
    )
    model_accuracy_db: float = argument(
        USUAL_ACCURACY_DB, "The lowest accuracy that calibration and the conformance tests accept.", low=0, high=200
    )

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.frequency_hz is not None:
            _ = self.model

    @abc.abstractmethod
    def _draw(self, frequency_hz: float) -> BoardKind: ...

    @property
    @abc.abstractmethod
    def size(self) -> tuple[int, int]:
        """The number of its inputs, and that of its outputs."""

    @functools.cached_property
    def model(self) -> BoardKind:
        """Its circuit as designed."""
        with naming_arguments(type(self).__name__):
            if not (model := self._draw(self.frequency_hz or USUAL_CARRIER_HZ)).exact:
                model.topology.check_size()
            return model

    @property
    def encoding(self) -> Encoding:
        """The form of its configurations. `encoding.safe()` gives one; `encoding.topology.pairs` lists the cells."""
        return self.model.encoding

    @property
    def bias_range_v(self) -> tuple[float, float]:
        """The bias at the lowest and at the highest code, for cells that take one."""
        return self.bias_v or USUAL_BIAS_V

    def scattering(self, configuration: Any) -> Array:
        """S at the carrier, (N, N), with the inputs first, for a `configuration`."""
        self.encoding.check(configuration)
        return self.model.scattering(configuration)

    def to_network(self, configuration: Any, frequencies_hz: Sequence[float] | Array | None = None) -> "skrf.Network":
        """The board in a `configuration`, with its inputs first: at the carrier, or else at `frequencies_hz`."""
        return self.model.to_network(configuration, frequencies_hz)


def _as_port_lines(value: Any) -> str | tuple[float, ...]:
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(value, str) and value == "chirp":
            return value
        if min(lengths := as_type(value, tuple[float, ...])) >= 0:
            return cast(tuple[float, ...], lengths)
    raise InputError('port_lines must be "chirp", or a list of lengths of 0 degrees or more')


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class _OfCells(Stage):
    bias_v: tuple[float, float] | None = argument(
        None, "The bias at the lowest and at the highest code. If unset, it is the varactor's own, or else 0 to 10 V."
    )
    safe_bias_v: tuple[float, float] = argument((0.0, 30.0), "The lowest and the highest bias that the cells tolerate.")
    diodes: int | tuple[int, ...] = argument(
        1,
        "The number of cells on each bias line. Give one number for all lines, or one for each line.",
        low=1,
        high=1024,
    )
    fitted_model: str = argument("auto", "The model that calibration fits.", choices=("auto", "lumped", "network"))
    port_lines: str | tuple[float, ...] | None = argument(
        None, 'The length in degrees of a matched transmission line at each port, or "chirp".', convert=_as_port_lines
    )

    def _faults(self) -> Iterator[str]:
        (low, high), (safe_low, safe_high) = self.bias_range_v, self.safe_bias_v
        if low >= high:
            yield "bias_v must rise from its first value to its second"
        if low < safe_low or high > safe_high:
            yield f"a bias of {low:g} to {high:g} V leaves safe_bias_v, which is {safe_low:g} to {safe_high:g} V"

    def _with_lines(self, model: BoardKind) -> BoardKind:
        """A chirp turns antenna m by π·m²/M."""
        inputs, outputs = self.size
        if self.port_lines is None:
            return model
        if self.port_lines == "chirp":
            return model.with_lines(np.pad(180 * (-(np.arange(outputs) ** 2) % (2 * outputs)) / outputs, (inputs, 0)))
        if len(self.port_lines) != inputs + outputs:
            raise InputError(
                f"board.port_lines has {len(self.port_lines)} lengths, but the board has {inputs + outputs} ports"
            )
        return model.with_lines(np.array(self.port_lines, float))


@attrs.frozen(eq=False, slots=False, repr=False)
class Sized(Stage):
    inputs: int = argument(attrs.NOTHING, "The number of ports that face the RF chains.", low=1, high=MAX_ANTENNAS)
    outputs: int = argument(attrs.NOTHING, "The number of ports that face the antennas.", low=1, high=MAX_ANTENNAS)

    @property
    def size(self) -> tuple[int, int]:
        return self.inputs, self.outputs


def _as_topology(value: Any) -> str | Pairs:
    if isinstance(value, str) and value in ("full", "stem", "numbered"):
        return value
    with contextlib.suppress(TypeError, ValueError):
        return cast(Pairs, as_type(value, Pairs))
    raise InputError(f'topology must be "full", "stem", "numbered", or a list of pairs of ports, not {value!r}')


_LABELS: dict[type, str] = {Varactor: "varactor", SwitchedCapacitor: "dtc", TableCell: "table"}


@attrs.frozen(eq=False, slots=False, repr=False)
class TunableBoard(_OfCells, Sized):
    """A MiLAC of real cells. Each joins two ports, or a port and ground, and is set by a code.

    The names of a network's ports may be in1, input1 or chain1; out1, output1, ant1 or antenna1; sma1, conn1 or coax1
    for all connectors; and cell1, diode1, var1 or dtc1, or any word before a pair of connectors, as in cell_1_3.

    Example:
        >>> board = TunableBoard(inputs=2, outputs=4, cell=Varactor(), frequency_hz=1e9)
        >>> board.to_network(board.encoding.safe()).s.shape
        (1, 6, 6)
    """

    cell: CellLaw = argument(Varactor(), "How each cell's circuit follows its code.")
    topology: str | Pairs = argument(
        "full",
        'Which ports have a cell between them: "full", "stem", or a list of pairs, counted from 1 with the inputs '
        'first. The cells of a network may instead be "numbered".',
        convert=_as_topology,
        kw_only=True,
    )
    layout: Layout | None = argument(
        None,
        "What joins the cells: a Crossbar, a Mesh, or a field solver's network of the bare board, with a port for each "
        "connector and then for each cell. If unset, the board is lumped.",
        convert=as_layout,
        kw_only=True,
    )
    label: str | None = argument(None, "What summaries and files call its cells.", kw_only=True)

    @property
    def bias_range_v(self) -> tuple[float, float]:
        return self.cell.bias_v if isinstance(self.cell, Varactor) else super().bias_range_v

    def _faults(self) -> Iterator[str]:
        yield from super()._faults()
        if self.bias_v not in (None, self.bias_range_v):
            yield "a Varactor has a bias_v of its own; give it there"
        if self.topology == "numbered" and not isinstance(self.layout, SolvedCopper):
            yield 'topology = "numbered" needs a network as the layout'

    def _draw(self, frequency_hz: float) -> BoardKind:
        if isinstance(self.topology, str):
            topology = Topology(self.topology, *self.size)
        else:
            topology = Topology("custom", *self.size, [(first - 1, second - 1) for first, second in self.topology])
        label = self.label or _LABELS.get(type(self.cell), type(self.cell).__name__)
        law = self.cell.on_board(frequency_hz)
        return self._with_lines((self.layout or Layout()).join(topology, law, label, frequency_hz, self.diodes))


@attrs.frozen(eq=False, slots=False, repr=False)
class IdealBoard(Sized):
    """The paper's board. Its cells take any complex value and need not be reciprocal, so it cannot be built.

    Example:
        >>> compile_matrix(np.array([[1, 2j], [3, 4]]), IdealBoard(inputs=2, outputs=2)).error_db < -100
        True
    """

    family = "bound"

    range_s: float | None = argument(
        None, "The largest admittance of an ideal or lossless cell, in siemens.", positive=True, kw_only=True
    )

    def _draw(self, frequency_hz: float) -> BoardKind:
        return IdealModel(Topology("full", *self.size), "ideal", frequency_hz)


@attrs.frozen(eq=False, slots=False, repr=False)
class LosslessBoard(IdealBoard):
    """A board of reciprocal susceptances that take any value. It bounds what real cells can give.

    Example:
        >>> compile_matrix(np.eye(4, 2), LosslessBoard(inputs=2, outputs=4)).to_network().is_lossless()
        True
    """

    topology: str = argument(
        "full", "Which pairs of ports have a cell between them.", choices=("full", "stem"), kw_only=True
    )

    def _draw(self, frequency_hz: float) -> BoardKind:
        return LosslessModel(Topology(self.topology, *self.size), "lossless", frequency_hz)


@attrs.frozen(eq=False, slots=False, repr=False)
class _Hybrid(Sized):
    family = "hybrid"

    splitter_loss_db: float = argument(
        0.3, "The excess loss of each two-way splitter or coupler.", low=0, high=20, kw_only=True
    )


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class PhaseShifters(_Hybrid):
    """Hybrid beamforming: trees of splitters and combiners, with a phase shifter in each path.

    Example:
        >>> Design(PhaseShifters(inputs=2, outputs=8, subarrays=True)).chains
        2
    """

    bits: int = argument(6, "The number of bits in a code.", low=1, high=MAX_BITS)
    shifter_loss_db: float = argument(3.0, "The loss of each phase shifter.", low=0, high=60)
    subarrays: bool = argument(False, "Whether each input feeds only its own share of the outputs.")

    def _draw(self, frequency_hz: float) -> BoardKind:
        losses_db = self.shifter_loss_db, self.splitter_loss_db
        return PhaseShifterBoard.drawn(*self.size, frequency_hz, self.bits, losses_db, subarrays=self.subarrays)


@attrs.frozen(eq=False, slots=False, kw_only=True, repr=False)
class Butler(_Hybrid):
    """A Butler matrix of fixed beams, with a switch that joins each input to one of them. A code is a beam's number.

    Example:
        >>> Butler(inputs=2, outputs=8).to_network(np.array([1, 5])).nports
        10
    """

    selector_loss_db: float = argument(
        1.0, "The loss of the switch that selects a beam of a Butler matrix.", low=0, high=60
    )

    def _faults(self) -> Iterator[str]:
        if self.outputs < (least := max(self.inputs, 2)):
            yield f"a Butler matrix for {self.inputs} inputs needs {least} antennas, not {self.outputs}"

    def _draw(self, frequency_hz: float) -> BoardKind:
        return ButlerBoard.drawn(*self.size, frequency_hz, self.splitter_loss_db, self.selector_loss_db)


@attrs.frozen(eq=False, slots=False, repr=False)
class FixedNetwork(Stage):
    """A stage that is never set. A bare `skrf.Network` in a front end becomes one."""

    family = "hybrid"

    network: Touchstone = argument(
        attrs.NOTHING, "A skrf.Network or a Touchstone file, with its inputs first.", convert=as_touchstone
    )
    inputs: int | None = argument(None, "The number of its inputs. If unset, it follows from its neighbours.", low=1)
    settling_s: float = attrs.field(default=0.0, init=False)

    @property
    def size(self) -> tuple[int, int]:
        if self.inputs is None:
            raise InputError("a FixedNetwork on its own needs the number of its inputs")
        return self.inputs, self.network.s.shape[1] - self.inputs

    def _faults(self) -> Iterator[str]:
        if (self.inputs or 0) >= (ports := self.network.s.shape[1]):
            yield f"it has only {ports} ports, which {self.inputs} inputs leave no output of"

    def _draw(self, frequency_hz: float) -> BoardKind:
        self.network.at(frequency_hz)
        return FixedModel(Topology.numbered(*self.size, 0), "fixed", frequency_hz, self.network)


@attrs.frozen(eq=False, slots=False, repr=False)
class OwnBoard(_OfCells):
    """A stage from a `BoardKind` of your own. A bare one in a front end becomes one with the defaults."""

    kind: BoardKind = argument(attrs.NOTHING, "The board's model.")
    range_s: float | None = argument(
        None, "The largest admittance of a cell that takes values.", positive=True, kw_only=True
    )

    def __attrs_post_init__(self) -> None:
        if isinstance(self.kind, BoardKind) and self.frequency_hz is None:
            object.__setattr__(self, "frequency_hz", self.kind.frequency_hz)
        super().__attrs_post_init__()

    @property
    def size(self) -> tuple[int, int]:
        return self.kind.topology.inputs, self.kind.topology.outputs

    def _draw(self, frequency_hz: float) -> BoardKind:
        if frequency_hz != self.kind.frequency_hz:
            raise InputError(f"its kind is for {self.kind.frequency_hz:g} Hz, not for {frequency_hz:g} Hz")
        return self._with_lines(self.kind)


@attrs.frozen(eq=False, slots=False, repr=False)
class NetlistBoard(_OfCells):
    """A board of any circuit. A bare `Netlist` in a front end becomes one with the defaults.

    All its controls share one range of codes, that of the finest. One with fewer states shares that range out evenly.

    Example:
        >>> net = Netlist(inputs=1, outputs=2, frequency_hz=1e9)
        >>> control = net.switch("in1", ["out1", "out2"], on_ohm=1.0, off_f=1e-13)
        >>> np.abs(NetlistBoard(net).to_network(np.array([1])).s[0, 1:, 0]).round(1)
        array([0., 1.])
    """

    netlist: Netlist = argument(attrs.NOTHING, "Its circuit. Parts that are added to it later do not count.")
    label: str = argument("netlist", "What summaries and files call it.", kw_only=True)
    diodes: int = attrs.field(default=1, init=False)
    fitted_model: str = attrs.field(default="auto", init=False)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.netlist, Netlist):
            object.__setattr__(self, "netlist", copy.deepcopy(self.netlist))
            object.__setattr__(self, "frequency_hz", self.frequency_hz or self.netlist.frequency_hz)
        super().__attrs_post_init__()

    @property
    def size(self) -> tuple[int, int]:
        return len(self.netlist.inputs), len(self.netlist.outputs)

    @functools.cached_property
    def _drawn(self) -> Drawn:
        return drawn(self.netlist)

    @property
    def bias_range_v(self) -> tuple[float, float]:
        return next((law.bias_v for law in self._drawn.laws if isinstance(law, Varactor)), super().bias_range_v)

    def _draw(self, frequency_hz: float) -> BoardKind:
        if frequency_hz != self.netlist.frequency_hz:
            raise InputError(f"its netlist is for {self.netlist.frequency_hz:g} Hz, not for {frequency_hz:g} Hz")
        model = NetlistModel.of(self._drawn, self.size[0], self.label)
        model.whole(frequency_hz).check(model.admittances(np.zeros_like(model.held), frequency_hz))
        return self._with_lines(model)


def as_stage(value: Any) -> Stage:
    if isinstance(value, Stage):
        return value
    if isinstance(value, Netlist):
        return NetlistBoard(value)
    if isinstance(value, BoardKind):
        return OwnBoard(value)
    if is_network(value) or isinstance(value, Touchstone):
        return FixedNetwork(value)
    raise InputError(f"a stage must be a board, such as a TunableBoard, or a skrf.Network, not {kind_of(value)}")


def has_cells(model: BoardKind) -> bool:
    """Whether it is made of tunable admittances, which scatter, can fail and are calibrated."""
    return not isinstance(model, ButlerBoard | PhaseShifterBoard | FixedModel)

"""The keys of the real and the simulated hardware, with their defaults, ranges and meanings."""

import attrs

from milac_hw._functions import Plugin
from milac_hw._keys import key, key_like
from milac_hw._limits import MAX_BITS
from milac_hw._parts import Pairs, Table
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._layouts import Crossbar
from milac_hw.boards._stage import Butler, IdealBoard, PhaseShifters, Stage, TunableBoard
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._netlist import Netlist
from milac_hw.circuits._tuned_parts import SwitchedCapacitor, Varactor
from milac_hw.control._options import PowerModel
from milac_hw.devices._dacs import BiasDacs
from milac_hw.simulator._options import ErrorSizes, VirtualInstruments
from milac_hw.tuning._tuners import Search

BOARDS = Plugin("milac_hw.boards", "kind of board", (Stage, BoardKind, CellLaw, Netlist))
# Our kinds of board that have no lines of their own. A netlist has.
WITHOUT_LINES = ("ideal", "lossless", "varactor", "dtc", "table", "phase-shifter", "butler")


@attrs.frozen
class BoardSetup:
    """The nominal design of the boards. Ports count from 1, and the inputs come first."""

    cell: str = key(
        "ideal",
        'The kind of cell: "ideal", "lossless", "varactor", "dtc", "table", "switched", "phase-shifter", "butler", '
        "or your own.",
        plugin=BOARDS,
    )
    topology: str = key(
        "full",
        "Which pairs of ports have a cell between them.",
        choices=("full", "stem", "custom", "numbered", "subarrays"),
    )
    cells: Pairs | None = key(
        None, "The cells of a custom topology, each as [port, port]. The cell [k, k] goes from port k to ground.", low=1
    )
    mixing: str = key_like(Search, "mixing")
    loss_weight: float = key_like(Search, "loss_weight")
    bits: int | None = key(
        None,
        "The number of bits in a code. If unset, it is 12 for a varactor, 5 for a dtc and 6 for a phase shifter, "
        "and lossless cells are continuous.",
        low=1,
        high=MAX_BITS,
    )
    range_s: float | None = key_like(IdealBoard, "range_s")
    settling_s: float = key_like(TunableBoard, "settling_s")
    bias_v: tuple[float, float] = key((0.0, 10.0), "The reverse bias at the lowest and at the highest code.")
    safe_bias_v: tuple[float, float] = key_like(TunableBoard, "safe_bias_v")
    cjo_f: float = key_like(
        Varactor,
        "cjo_f",
        "The varactor's junction capacitance at 0 V (CJO in SPICE). The defaults describe an SMV1405.",
    )
    vj_v: float = key_like(Varactor, "vj_v")
    grading: float = key_like(Varactor, "grading")
    cp_f: float = key_like(Varactor, "cp_f")
    rs_ohm: float = key_like(Varactor, "rs_ohm")
    ls_h: float = key_like(Varactor, "ls_h")
    capacitance_f: tuple[float, float] = key_like(
        SwitchedCapacitor, "capacitance_f", "The range of a digitally tuned capacitor. The default describes a PE64907."
    )
    capacitor_q: float = key_like(SwitchedCapacitor, "capacitor_q")
    inductor_h: float = key_like(Varactor, "inductor_h")
    inductor_q: float = key_like(Varactor, "inductor_q")
    table: str | None = key(
        None,
        'The file for cell = "table". It gives admittances, capacitances or Touchstone files against code or bias.',
        holds="cell table",
    )
    calibration: str | None = key(
        None, "A file from milac calibrate. Its model replaces the nominal design.", holds="calibration"
    )
    serial: str | None = key_like(TunableBoard, "serial")
    model_accuracy_db: float = key_like(TunableBoard, "model_accuracy_db")
    options: Table | None = key(
        None, "A table of options for a kind of board of your own, or of arguments for a SwitchedCrossbar.", table=True
    )
    model: str = key_like(TunableBoard, "fitted_model")
    network: str | None = key(
        None,
        "A Touchstone file of the board without its cells. It has a port for each connector, and then one "
        "for each cell.",
        holds="network",
    )
    stage_a_network: str | None = key(None, "A file like board.network, for stage A of a cascade.", holds="network")
    stage_b_network: str | None = key(None, "A file like board.network, for stage B of a cascade.", holds="network")
    diodes: int | tuple[int, ...] = key_like(TunableBoard, "diodes")
    layout: str = key(
        "point",
        'The layout of the copper. A "point" board is lumped: its traces have no length.',
        choices=("point", "crossbar", "mesh"),
    )
    pitch_m: float = key_like(Crossbar, "pitch_m")
    trace_ohm: float = key_like(Crossbar, "trace_ohm")
    permittivity: float = key_like(Crossbar, "permittivity")
    loss_tangent: float = key_like(Crossbar, "loss_tangent")
    height_m: float = key_like(Crossbar, "height_m")
    port_lines: str | tuple[float, ...] | None = key(
        None, 'The length in degrees of a matched transmission line at each port of the main board, or "chirp".'
    )
    shifter_loss_db: float = key_like(PhaseShifters, "shifter_loss_db")
    splitter_loss_db: float = key_like(PhaseShifters, "splitter_loss_db")
    selector_loss_db: float = key_like(Butler, "selector_loss_db")
    inductor_srf_hz: float | None = key_like(Varactor, "inductor_srf_hz")
    blocking_f: float | None = key_like(Varactor, "blocking_f")
    bias_ohm: float | None = key_like(Varactor, "bias_ohm")

    @property
    def coded(self) -> bool:
        """Whether the board is sent codes, not cell values."""
        return self.cell != "ideal" and (self.cell != "lossless" or self.bits is not None)


@attrs.frozen
class PowerSetup(PowerModel):
    """The power consumption of the parts. These keys change no rate."""


@attrs.frozen
class TwinSetup(ErrorSizes):
    """The twin's hidden errors. The controller never reads them."""

    cell_table: str | None = key(
        None, "A cell table with the true tuning curve, if that differs from the design.", holds="cell table"
    )
    calibration: str | None = key(
        None, "A file from milac calibrate. The twin then simulates the board that it describes.", holds="calibration"
    )
    layout: str | None = key(
        None, "The true layout of a board that the controller assumes to be lumped.", choices=("crossbar",)
    )
    network: str | None = key(
        None,
        "The true copper of the main board, as a file like board.network. The controller does not see it.",
        holds="network",
    )


@attrs.frozen
class EmulatorSetup(VirtualInstruments):
    """The instruments of the virtual lab that milac emulate serves."""


@attrs.frozen
class FirmwareSetup(BiasDacs):
    """The hardware that milac firmware writes a program for."""

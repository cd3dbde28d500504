"""What the twin and the virtual lab are told, and the controller is not."""

import attrs

from milac_hw._parts import Pairs, Part, argument, is_default
from milac_hw.boards._bias import as_calibration
from milac_hw.boards._calibration import Calibration
from milac_hw.boards._layouts import Layout, as_layout
from milac_hw.boards._specimen import Flaws
from milac_hw.circuits._cells import CellLaw
from milac_hw.files._objects import as_touchstone
from milac_hw.files._touchstone import Touchstone


@attrs.frozen(repr=False)
class ErrorSizes(Part):
    """The hidden errors that are plain numbers."""

    seed: int | None = argument(None, "The seed of the hidden errors. It is the run's seed if unset.", low=0)
    cell_spread: float = argument(
        0.0, "The relative standard deviation of each component of each cell.", low=0, high=0.25
    )
    stray_coupling_db: float | None = argument(
        None,
        "The stray capacitance between every two ports, given as the rms magnitude of the S21 that it causes.",
        high=0,
    )
    line_loss_db: float = argument(0.0, "The largest loss of the transmission line at each port.", low=0, high=30)
    line_phase_deg: float = argument(0.0, "The largest electrical length of the transmission line at each port.", low=0)
    dac_gain_error: float = argument(0.0, "The standard deviation of each bias DAC's gain.", low=0, high=0.1)
    dac_offset_error: float = argument(
        0.0, "The standard deviation of each bias DAC's offset, as a share of its full scale.", low=0, high=0.1
    )
    drift_per_block: float = argument(
        0.0, "The typical relative change of a cell from one block to the next.", low=0, high=0.1
    )
    stuck_cells: int | Pairs = argument(
        0, "The cells of the main board that ignore their code. Say how many there are, or list them.", low=0
    )
    dead_cells: int | Pairs = argument(
        0, "The cells of the main board that are open circuits. Say how many there are, or list them.", low=0
    )
    swapped_cells: int | Pairs = argument(
        0,
        "The crossed bias lines of the main board. Say how many pairs there are, or list their cells two by two.",
        low=0,
    )
    settling_constant_s: float = argument(
        0.0,
        "The cells' true time constant. They do not settle fully if the board's settling_s is too short for it.",
        low=0,
    )
    receiver_noise_dbm: float | None = argument(
        None, "The true noise of each RF chain. It is what the controller assumes if unset.", low=-300, high=300
    )
    adc_bits: int | None = argument(
        None, "The resolution of the RF chains' receive converters, for I and for Q.", low=1, high=32
    )
    adc_headroom_db: float = argument(
        12.0, "How far the receive converters' full scale is above the expected rms level.", low=-60, high=100
    )
    chain_gain_db: float = argument(0.0, "The largest gain error of an RF chain.", low=0, high=30)
    chain_phase_deg: float = argument(0.0, "The largest phase error of an RF chain.", low=0, high=180)
    chain_delay_s: float = argument(0.0, "The largest delay of an RF chain.", low=0)
    user_clock_ppm: float | None = argument(
        None,
        "Each user's own crystal is off by up to this, and has phase noise. If unset, all share one reference.",
        low=0,
        high=2,
    )
    analyzer_noise_db: float | None = argument(
        None, "The analyzer's noise on each S-parameter, at an IF bandwidth of 1 kHz.", low=-400, high=0
    )
    etching_error: float = argument(0.0, "The relative standard deviation of the traces' impedance.", low=0, high=0.2)
    trace_coupling: float = argument(
        0.0, "The capacitance between neighbouring traces, as a share of a trace's own capacitance.", low=0, high=0.5
    )
    connector_return_loss_db: float | None = argument(None, "The return loss of each connector.", low=3, high=200)
    angle_offset_deg: float | tuple[float, ...] = argument(
        0.0,
        "How far the groups are from their stated angles. Give one value for all groups, or one for each.",
        low=-360,
        high=360,
    )
    turn_deg_per_block: float | tuple[float, ...] = argument(
        0.0, "How fast the groups' angles change. Give one value for all groups, or one for each.", low=-90, high=90
    )
    path_gain_offset_db: float | tuple[float, ...] = argument(
        0.0,
        "How far the path gains are from the stated ones. Give one value for all users, or one for each.",
        low=-200,
        high=200,
    )
    array_phase_deg: float = argument(0.0, "The standard deviation of each antenna's phase error.", low=0, high=360)
    dac_bits: int | None = argument(None, "The resolution of the RF chains' transmit converters.", low=1, high=32)
    dac_headroom_db: float = argument(
        9.0,
        "How far the transmit converters' full scale is above the rms level of the strongest chain.",
        low=-60,
        high=100,
    )
    switch_return_loss_db: float | None = argument(
        None,
        "The rms return loss of each switch between the analyzer and the board, in both its on and off states.",
        low=6,
        high=200,
    )
    switch_isolation_db: float | None = argument(
        None, "The isolation of each switch between the analyzer and the board.", low=20, high=200
    )
    switch_loss_db: float = argument(
        0.0, "The largest loss of a path through a switch. The smallest is half of it.", low=0, high=10
    )
    cable_phase_deg: float = argument(
        0.0, "The largest error in the electrical length of a switch's cable.", low=0, high=180
    )
    reversed_diodes: int | Pairs = argument(
        0, "The varactors of the main board that are fitted the wrong way round.", low=0
    )
    missing_diodes: int | Pairs = argument(0, "The varactors of the main board that are missing.", low=0)
    shorted_diodes: int | Pairs = argument(0, "The varactors of the main board that are short circuits.", low=0)
    missing_inductors: int | Pairs = argument(0, "The varactors of the main board that lack their inductor.", low=0)

    @property
    def has_switch(self) -> bool:
        """Whether the analyzer reaches the board through a switch with errors."""
        return any((self.switch_return_loss_db, self.switch_isolation_db, self.switch_loss_db, self.cable_phase_deg))


@attrs.frozen(eq=False, kw_only=True, repr=False)
class HiddenErrors(ErrorSizes):
    """How the twin differs from its design. The controller never reads them.

    Faulty cells are on the main board, or else on the first stage whose cells take codes.
    Beside a board of cells, a Butler matrix, phase shifters or a network get only the errors of lines and connectors.

    Example:
        >>> HiddenErrors(cell_spread=0.03).replace(line_phase_deg=360)
        HiddenErrors(cell_spread=0.03, line_phase_deg=360)
    """

    cell: CellLaw | None = argument(None, "The cells' true law, if that differs from the design.")
    calibration: Calibration | None = argument(
        None,
        "A calibration, or its file. The twin then simulates the boards that it describes.",
        convert=as_calibration,
    )
    layout: Layout | None = argument(
        None, "The true layout of tunable boards that the controller assumes to be lumped.", convert=as_layout
    )
    network: Touchstone | None = argument(
        None, "The true copper of the main board, as a field solver gives it.", convert=as_touchstone
    )


@attrs.frozen(repr=False)
class VirtualInstruments(Part):
    """The instruments of the virtual lab that `emulate` serves."""

    board: str = argument(
        "auto",
        "The instrument that sets the boards' cells.",
        choices=("auto", "controller", "qdac2", "scpi-dac", "firmware"),
    )
    serial: bool = argument(
        False, "Whether the main board, and any NanoVNA, appear as serial ports (pseudo-terminals)."
    )
    signals: str = argument(
        "auto",
        "The instruments that send and receive signals.",
        choices=("auto", "baseband", "passband", "analyzer", "radio"),
    )
    analyzer: str = argument(
        "pna",
        "The model of network analyzer.",
        choices=("pna", "znb", "librevna", "ena", "copper-mountain", "nanovna", "litevna"),
    )
    analyzer_ports: int | None = argument(
        None, "The number of the analyzer's ports. If the board has more, a switch is added.", low=2
    )
    fault_rate: float = argument(
        0.0, "The probability that a reply or a trigger is hit by a link fault.", low=0, high=1
    )
    switch: str = argument(
        "scpi-switch", "The model of switch, if one is added.", choices=("scpi-switch", "mini-circuits", "controller")
    )
    hostile: bool = argument(
        False,
        "Whether the lab serves the more difficult instrument models, with the wrong settings that an earlier "
        "user might leave.",
    )
    cables: str = argument(
        "switched",
        'Where the cables are with signals = "analyzer". Either the switch reaches both the board and the users, '
        "or the cables are on only one of them.",
        choices=("switched", "board", "users"),
    )
    real_time: bool | None = argument(
        None,
        "Whether a NanoVNA sweeps as slowly as a real one. If unset, it does under milac emulate, and not in Python.",
    )


# The errors that make the boards or the RF chains differ from their design.
BOARD_ERRORS = (
    *(name for name in attrs.fields_dict(Flaws) if name in attrs.fields_dict(ErrorSizes) and name != "seed"),
    *("cell_table", "calibration", "layout", "network", "settling_constant_s"),
    *("chain_gain_db", "chain_phase_deg", "chain_delay_s"),
)


def changes_boards(errors: ErrorSizes) -> bool:
    """Whether any error makes the boards or the RF chains differ from their design."""
    fields = attrs.fields_dict(type(errors))
    return any(
        not is_default(fields[name], getattr(errors, name)) for name in (*BOARD_ERRORS, "cell") if name in fields
    )


def is_flawless(errors: ErrorSizes) -> bool:
    ignored = ("seed", "analyzer_noise_db")
    return all(
        is_default(own, getattr(errors, own.name)) for own in attrs.fields(type(errors)) if own.name not in ignored
    )

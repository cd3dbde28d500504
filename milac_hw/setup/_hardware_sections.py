"""The keys of the real and the simulated hardware, with their defaults, ranges and meanings."""

import attrs

from milac_hw._functions import Plugin
from milac_hw._limits import MAX_BITS
from milac_hw.setup._keys import Table, key
from milac_hw.tuning._synthesis import DEFAULT_LOSS_WEIGHT

BOARDS = Plugin("milac_hw.boards", "kind of board")
Pairs = tuple[tuple[int, int], ...]


@attrs.frozen
class BoardSetup:
    """The nominal design of the boards. Ports count from 1, and the inputs come first."""

    cell: str = key(
        "ideal",
        'The kind of cell: "ideal", "lossless", "varactor", "dtc", "table", "phase-shifter", "butler", or your own.',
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
    mixing: str = key(
        "full",
        "What the RF chains can apply digitally: any L×L matrix, or only a gain and a phase for each chain.",
        choices=("full", "phase"),
    )
    loss_weight: float = key(
        DEFAULT_LOSS_WEIGHT,
        "The weight of insertion loss when a board is tuned or a matrix is compiled. Raise it to get less loss "
        "and more error.",
        low=1e-9,
        high=1,
    )
    bits: int | None = key(
        None,
        "The number of bits in a code. If unset, it is 12 for a varactor, 5 for a dtc and 6 for a phase shifter, "
        "and lossless cells are continuous.",
        low=1,
        high=MAX_BITS,
    )
    range_s: float | None = key(None, "The largest admittance of an ideal or lossless cell, in siemens.", positive=True)
    settling_s: float = key(
        1e-5, "The time that the cells are given to settle after a change of setting.", low=0, high=60
    )
    bias_v: tuple[float, float] = key((0.0, 10.0), "The reverse bias at the lowest and at the highest code.")
    safe_bias_v: tuple[float, float] = key((0.0, 30.0), "The lowest and the highest bias that the cells tolerate.")
    cjo_f: float = key(
        2.37e-12,
        "The varactor's junction capacitance at 0 V (CJO in SPICE). The defaults describe an SMV1405.",
        positive=True,
    )
    vj_v: float = key(0.77, "The varactor's junction potential (VJ in SPICE).", positive=True)
    grading: float = key(0.5, "The varactor's grading coefficient (M in SPICE).", positive=True)
    cp_f: float = key(0.29e-12, "The varactor's package capacitance.", low=0)
    rs_ohm: float = key(0.8, "The varactor's series resistance.", low=0)
    ls_h: float = key(0.7e-9, "The varactor's series inductance.", low=0)
    capacitance_f: tuple[float, float] = key(
        (0.85e-12, 2.4e-12), "The range of a digitally tuned capacitor. The default describes a PE64907.", positive=True
    )
    capacitor_q: float = key(40.0, "The Q of a digitally tuned capacitor at the carrier.", positive=True)
    inductor_h: float = key(
        13.3e-9, "The inductor in parallel with a varactor, a dtc or a part from a table. 0 leaves it out.", low=0
    )
    inductor_q: float = key(60.0, "The Q of the cell's inductor at the carrier.", positive=True)
    table: str | None = key(
        None,
        'The file for cell = "table". It gives admittances, capacitances or Touchstone files against code or bias.',
        holds="cell table",
    )
    calibration: str | None = key(
        None, "A file from milac calibrate. Its model replaces the nominal design.", holds="calibration"
    )
    serial: str | None = key(
        None, "Your own name for the boards. A calibration is accepted only for boards of the same name."
    )
    model_accuracy_db: float = key(
        35.0, "The lowest accuracy that calibration and the conformance tests accept.", low=0, high=200
    )
    options: Table | None = key(None, "A table of options for a kind of board of your own.", table=True)
    model: str = key("auto", "The model that calibration fits.", choices=("auto", "lumped", "network"))
    network: str | None = key(
        None,
        "A Touchstone file of the board without its cells. It has a port for each connector, and then one "
        "for each cell.",
        holds="network",
    )
    stage_a_network: str | None = key(None, "A file like board.network, for stage A of a cascade.", holds="network")
    stage_b_network: str | None = key(None, "A file like board.network, for stage B of a cascade.", holds="network")
    diodes: int | tuple[int, ...] = key(
        1,
        "The number of cells on each bias line. Give one number for all lines, or one for each line.",
        low=1,
        high=1024,
    )
    layout: str = key(
        "point",
        'The layout of the copper. A "point" board is lumped: its traces have no length.',
        choices=("point", "crossbar", "mesh"),
    )
    pitch_m: float = key(5e-3, "The distance between neighbouring taps of a crossbar.", low=1e-5, high=1)
    trace_ohm: float = key(50.0, "The characteristic impedance of a crossbar's traces.", low=10, high=200)
    permittivity: float = key(3.55, "The substrate's relative permittivity.", low=1, high=20)
    loss_tangent: float = key(0.0027, "The substrate's loss tangent.", low=0, high=0.2)
    height_m: float = key(0.508e-3, "The substrate's thickness.", low=1e-6, high=0.01)
    port_lines: str | tuple[float, ...] | None = key(
        None, 'The length in degrees of a matched transmission line at each port of the main board, or "chirp".'
    )
    shifter_loss_db: float = key(3.0, "The loss of each phase shifter.", low=0, high=60)
    splitter_loss_db: float = key(
        0.3,
        "The excess loss of each two-way splitter or coupler, in a network of phase shifters or a Butler matrix.",
        low=0,
        high=20,
    )
    selector_loss_db: float = key(1.0, "The loss of the switch that selects a beam of a Butler matrix.", low=0, high=60)
    inductor_srf_hz: float | None = key(None, "The self-resonant frequency of the cell's inductor.", positive=True)
    blocking_f: float | None = key(
        None,
        "The capacitor in series with the tuned part. It keeps the inductor from shorting the bias.",
        positive=True,
    )
    bias_ohm: float | None = key(
        None, "The resistor that feeds the bias. The model puts it in parallel with the cell.", positive=True
    )

    @property
    def coded(self) -> bool:
        """Whether the board is sent codes, not cell values."""
        return self.cell != "ideal" and (self.cell != "lossless" or self.bits is not None)


@attrs.frozen
class PowerSetup:
    """The power consumption of the parts. These keys change no rate."""

    amplifiers: str = key(
        "before",
        "Whether there is a power amplifier for each RF chain, before the board, or one for each antenna, behind it.",
        choices=("before", "behind"),
    )
    amplifier_efficiency: float = key(
        0.5, "A power amplifier's RF output power, divided by its supply power.", positive=True, high=1
    )
    amplifier_idle_w: float = key(0.01, "The power that each power amplifier draws even without a signal.", low=0)
    chain_w: float = key(0.0286, "The power of each RF chain's two mixers and two filters.", low=0)
    oscillator_w: float = key(0.0225, "The power of the local oscillator that all RF chains share.", low=0)
    dac_bits: int | None = key(
        None, "The resolution of the transmit converters. If unset, it is twin.dac_bits, or else 10.", low=1, high=32
    )
    adc_bits: int | None = key(
        None, "The resolution of the receive converters. If unset, it is twin.adc_bits, or else 10.", low=1, high=32
    )
    oversampling: float = key(2.0, "The number of samples that the converters take for each symbol.", low=1)
    dac_level_w: float = key(1.5e-5, "A transmit converter's power for each of its levels.", low=0)
    dac_bit_j: float = key(9e-12, "A transmit converter's energy for each bit of each sample.", low=0)
    adc_step_j: float = key(494e-15, "A receive converter's energy for each level of each sample.", low=0)
    cell_w: float = key(1e-4, "The bias power of each cell or phase shifter.", low=0)
    operations_per_joule: float = key(
        75e9, "The number of operations that the host computes with one joule.", positive=True
    )
    amplifier_gain_db: float = key(
        40.0, "The gain of power amplifiers behind the board. It sets the board's input power.", low=0, high=100
    )
    lna_w: float = key(
        0.02,
        "The power of each low-noise amplifier. None is counted if the uplink noise arises at the antennas.",
        low=0,
    )


@attrs.frozen
class TwinSetup:
    """The twin's hidden errors. The controller never reads them."""

    seed: int | None = key(None, "The seed of the hidden errors. It is the run's seed if unset.", low=0)
    cell_spread: float = key(0.0, "The relative standard deviation of each component of each cell.", low=0, high=0.25)
    stray_coupling_db: float | None = key(
        None,
        "The stray capacitance between every two ports, given as the rms magnitude of the S21 that it causes.",
        high=0,
    )
    line_loss_db: float = key(0.0, "The largest loss of the transmission line at each port.", low=0, high=30)
    line_phase_deg: float = key(0.0, "The largest electrical length of the transmission line at each port.", low=0)
    dac_gain_error: float = key(0.0, "The standard deviation of each bias DAC's gain.", low=0, high=0.1)
    dac_offset_error: float = key(
        0.0, "The standard deviation of each bias DAC's offset, as a share of its full scale.", low=0, high=0.1
    )
    drift_per_block: float = key(
        0.0, "The typical relative change of a cell from one block to the next.", low=0, high=0.1
    )
    stuck_cells: int | Pairs = key(
        0, "The cells of the main board that ignore their code. Say how many there are, or list them.", low=0
    )
    dead_cells: int | Pairs = key(
        0, "The cells of the main board that are open circuits. Say how many there are, or list them.", low=0
    )
    swapped_cells: int | Pairs = key(
        0,
        "The crossed bias lines of the main board. Say how many pairs there are, or list their cells two by two.",
        low=0,
    )
    settling_constant_s: float = key(
        0.0, "The cells' true time constant. They do not settle fully if board.settling_s is too short for it.", low=0
    )
    receiver_noise_dbm: float | None = key(
        None, "The true noise of each RF chain. It is system.receiver_noise_dbm if unset.", low=-300, high=300
    )
    adc_bits: int | None = key(
        None, "The resolution of the RF chains' receive converters, for I and for Q.", low=1, high=32
    )
    adc_headroom_db: float = key(
        12.0, "How far the receive converters' full scale is above the expected rms level.", low=-60, high=100
    )
    chain_gain_db: float = key(0.0, "The largest gain error of an RF chain.", low=0, high=30)
    chain_phase_deg: float = key(0.0, "The largest phase error of an RF chain.", low=0, high=180)
    chain_delay_s: float = key(0.0, "The largest delay of an RF chain.", low=0)
    analyzer_noise_db: float | None = key(
        None, "The analyzer's noise on each S-parameter, at an IF bandwidth of 1 kHz.", low=-400, high=0
    )
    cell_table: str | None = key(
        None, "A cell table with the true tuning curve, if that differs from the design.", holds="cell table"
    )
    calibration: str | None = key(
        None, "A file from milac calibrate. The twin then simulates the board that it describes.", holds="calibration"
    )
    layout: str | None = key(
        None, "The true layout of a board that the controller assumes to be lumped.", choices=("crossbar",)
    )
    etching_error: float = key(0.0, "The relative standard deviation of the traces' impedance.", low=0, high=0.2)
    trace_coupling: float = key(
        0.0, "The capacitance between neighbouring traces, as a share of a trace's own capacitance.", low=0, high=0.5
    )
    connector_return_loss_db: float | None = key(None, "The return loss of each connector.", low=3, high=200)
    angle_offset_deg: float | tuple[float, ...] = key(
        0.0,
        "How far the groups are from their stated angles. Give one value for all groups, or one for each.",
        low=-360,
        high=360,
    )
    turn_deg_per_block: float | tuple[float, ...] = key(
        0.0, "How fast the groups' angles change. Give one value for all groups, or one for each.", low=-90, high=90
    )
    path_gain_offset_db: float | tuple[float, ...] = key(
        0.0,
        "How far the path gains are from the stated ones. Give one value for all users, or one for each.",
        low=-200,
        high=200,
    )
    array_phase_deg: float = key(0.0, "The standard deviation of each antenna's phase error.", low=0, high=360)
    dac_bits: int | None = key(None, "The resolution of the RF chains' transmit converters.", low=1, high=32)
    dac_headroom_db: float = key(
        9.0,
        "How far the transmit converters' full scale is above the rms level of the strongest chain.",
        low=-60,
        high=100,
    )
    switch_return_loss_db: float | None = key(
        None,
        "The rms return loss of each switch between the analyzer and the board, in both its on and off states.",
        low=6,
        high=200,
    )
    switch_isolation_db: float | None = key(
        None, "The isolation of each switch between the analyzer and the board.", low=20, high=200
    )
    switch_loss_db: float = key(
        0.0, "The largest loss of a path through a switch. The smallest is half of it.", low=0, high=10
    )
    cable_phase_deg: float = key(
        0.0, "The largest error in the electrical length of a switch's cable.", low=0, high=180
    )
    network: str | None = key(
        None,
        "The true copper of the main board, as a file like board.network. The controller does not see it.",
        holds="network",
    )
    reversed_diodes: int | Pairs = key(0, "The varactors of the main board that are fitted the wrong way round.", low=0)
    missing_diodes: int | Pairs = key(0, "The varactors of the main board that are missing.", low=0)
    shorted_diodes: int | Pairs = key(0, "The varactors of the main board that are short circuits.", low=0)

    @property
    def has_switch(self) -> bool:
        """Whether the analyzer reaches the board through a switch with errors."""
        return any((self.switch_return_loss_db, self.switch_isolation_db, self.switch_loss_db, self.cable_phase_deg))


@attrs.frozen
class EmulatorSetup:
    """The instruments of the virtual lab that milac emulate serves."""

    board: str = key(
        "auto",
        "The instrument that sets the boards' cells.",
        choices=("auto", "controller", "qdac2", "scpi-dac", "firmware"),
    )
    serial: bool = key(False, "Whether the main board, and any NanoVNA, appear as serial ports (pseudo-terminals).")
    signals: str = key(
        "auto", "The instruments that send and receive signals.", choices=("auto", "baseband", "passband", "analyzer")
    )
    analyzer: str = key(
        "pna",
        "The model of network analyzer.",
        choices=("pna", "znb", "librevna", "ena", "copper-mountain", "nanovna", "litevna"),
    )
    analyzer_ports: int | None = key(
        None, "The number of the analyzer's ports. If the board has more, a switch is added.", low=2
    )
    fault_rate: float = key(0.0, "The probability that a reply or a trigger is hit by a link fault.", low=0, high=1)
    switch: str = key(
        "scpi-switch", "The model of switch, if one is added.", choices=("scpi-switch", "mini-circuits", "controller")
    )
    hostile: bool = key(
        False,
        "Whether the lab serves the more difficult instrument models, with the wrong settings that an earlier "
        "user might leave.",
    )
    cables: str = key(
        "switched",
        'Where the cables are with signals = "analyzer". Either the switch reaches both the board and the users, '
        "or the cables are on only one of them.",
        choices=("switched", "board", "users"),
    )


@attrs.frozen
class FirmwareSetup:
    """The hardware that milac firmware writes a program for."""

    dac: str = key("ltc2668", "The DAC chip that biases the cells.", choices=("ltc2668", "ltc2656"))
    full_scale_v: float = key(10.0, "The bias at a DAC's full scale, after any amplifier.", positive=True)
    dac_check: str = key(
        "chain",
        "What the firmware reads back from the DACs: nothing, their frames through SDO, or also the LTC2668's "
        "output span through MUX.",
        choices=("none", "chain", "span"),
    )

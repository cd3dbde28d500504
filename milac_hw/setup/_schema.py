"""Every key of a setup, with its default, range and meaning."""

import math
from collections.abc import Mapping
from typing import Any

import attrs

from milac_hw._arrays import watts
from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError
from milac_hw._functions import Plugin
from milac_hw._limits import MAX_ANTENNAS, MAX_BAND_BYTES, MAX_BITS, MAX_SUBCARRIERS, MAX_SYMBOLS, MAX_USERS
from milac_hw.files._objects import hold, refusal
from milac_hw.radio._band import Band, Ofdm
from milac_hw.radio._channel import Channel
from milac_hw.radio._signals import BITS_PER_SYMBOL
from milac_hw.setup._keys import Table, key
from milac_hw.tuning._synthesis import DEFAULT_LOSS_WEIGHT

FORMAT_VERSION = 1
BOARD_NAMES = ("main", "stage_a", "stage_b")
BOARDS = Plugin("milac_hw.boards", "kind of board")
CHANNELS = Plugin("", "channel")  # no entry point names one
ESTIMATORS = Plugin("milac_hw.estimators", "estimator")
PRECODERS = Plugin("milac_hw.precoders", "precoder")
Pairs = tuple[tuple[int, int], ...]
# That of LTE.
_LONGEST_PREFIX_S = 4.7e-6


@attrs.frozen
class SystemSetup:
    """The base station and its block."""

    antennas: int = key(256, "Antennas, M.", low=1, high=MAX_ANTENNAS)
    users: int = key(16, "Users, K.", low=1, high=MAX_USERS)
    coherence_symbols: int = key(1500, "Symbols per block, T. With subcarriers they are samples.", low=1)
    noise_dbm: float = key(-80.0, "Noise at each antenna and each user.", low=-300, high=300)
    receiver_noise_dbm: float | None = key(None, "Each RF chain's own noise, where known.", low=-300, high=300)
    transmit_dbm: float = key(30.0, "Downlink power, P_T.", low=-300, high=300)
    frequency_hz: float = key(1e9, "Carrier frequency.", positive=True)
    symbol_rate_hz: float = key(1e6, "Symbols per second, which is also the bandwidth.", positive=True)
    antennas_file: str | None = key(None, "The array's Touchstone file, for mismatch and coupling.", holds="network")
    backend: str | None = key(None, 'The bench\'s entry point: "visa" with [instruments], else "twin".')
    chains: int | None = key(
        None, "RF chains, L: as many as the users if unset, and never fewer.", low=1, high=MAX_ANTENNAS
    )

    array: tuple[int, int] | None = key(
        None, "[rows, columns] of a planar array, counted row by row; linear if unset.", low=1
    )
    uplink_noise: str = key(
        "antennas",
        "Where the uplink's noise arises: at the antennas as in the paper, in the receivers behind the board, or "
        "mostly in low-noise amplifiers at the antennas.",
        choices=("antennas", "receivers", "lnas"),
    )
    noise_figure_db: float = key(3.0, "The noise figure of a receiver whose noise is noise_dbm.", low=0, high=40)
    lna_noise_figure_db: float = key(3.0, "The noise figure of the amplifiers at the antennas.", low=0, high=40)
    lna_gain_db: float = key(20.0, "Their gain.", low=0, high=80)
    subcarriers: int = key(1, "OFDM subcarriers, N, evenly spaced across the bandwidth.", low=1, high=MAX_SUBCARRIERS)
    prefix_samples: int | None = key(
        None, "The cyclic prefix: if unset, a quarter of the subcarriers, but no longer than 4.7 µs needs.", low=0
    )

    @property
    def band(self) -> Band:
        if self.subcarriers == 1:
            return Band(self.symbol_rate_hz)
        usual = math.ceil(min(self.subcarriers / 4, _LONGEST_PREFIX_S * self.symbol_rate_hz - 1e-9))
        return Ofdm(
            self.symbol_rate_hz, self.subcarriers, usual if self.prefix_samples is None else self.prefix_samples
        )

    @property
    def relative_width(self) -> float:
        """The bandwidth over the carrier. One carrier is taken to have none."""
        return self.symbol_rate_hz / self.frequency_hz * (self.subcarriers > 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.array or (1, self.antennas)

    @property
    def rf_chains(self) -> int:
        return self.chains or self.users

    @property
    def block_s(self) -> float:
        return self.coherence_symbols / self.symbol_rate_hz

    @property
    def noise_w(self) -> float:
        return watts(self.noise_dbm)

    @property
    def antenna_noise(self) -> float:
        """The uplink's noise in front of the board, over σ². Behind amplifiers, all is referred to their inputs."""
        lnas = 10 ** ((self.lna_noise_figure_db - self.noise_figure_db) / 10)
        return float({"antennas": 1.0, "receivers": 0.0, "lnas": lnas}[self.uplink_noise])

    def chain_noise_w(self, own_dbm: float | None) -> float:
        """The uplink's noise behind the board, where the chains add `own_dbm` of their own."""
        gain = 10 ** (self.lna_gain_db / 10) if self.uplink_noise == "lnas" else 1
        own_w = 0.0 if own_dbm is None else watts(own_dbm)
        return float((own_w + self.noise_w * (self.uplink_noise != "antennas")) / gain)

    @property
    def transmit_w(self) -> float:
        return watts(self.transmit_dbm)


@attrs.frozen
class ChannelSetup:
    """Where the users are."""

    model: str = key(
        "one-ring",
        "Channel model, unless you give a Channel of your own.",
        choices=("one-ring", "gaussian", "laplace", "iid", "measured"),
        own=Channel,
    )
    groups: int | None = key(None, "User groups, G: 2 unless other keys or the data say.", low=1)
    angles_deg: tuple[float, ...] | None = key(None, "Each group's angle; the paper's if unset.", low=-180, high=180)
    group_sizes: tuple[int, ...] | None = key(None, "Users in each group, in order; even if unset.", low=1)
    path_gain_db: float | tuple[float, ...] | None = key(
        None, "Path gain of all users, each group or each user. Replaces the paper's drop.", low=-300, high=300
    )
    spread_deg: float = key(8.0, "Angular standard deviation.", low=0, high=45)
    spacing: float = key(0.25, "Antenna spacing in wavelengths.", positive=True, high=10)
    rank_floor: float = key(
        1e-6, "The controller keeps the unit-diagonal correlation's eigenvalues above it.", low=1e-12
    )
    file: str | None = key(None, "Covariances or snapshots, for the measured model.", holds="array")
    variable: str | None = key(None, "The variable to read, where the file holds several.")
    axes: str | None = key(None, "A letter for each of the file's axes, where sizes do not tell.")
    rank_rule: str | None = key(
        None,
        "By rank_floor, or for the best effective rate, as for learned statistics if unset.",
        choices=("floor", "auto"),
    )
    elevations_deg: tuple[float, ...] | None = key(None, "Each group's elevation; 0 if unset.", low=-90, high=90)
    elevation_spread_deg: float = key(
        4.0, "Its standard deviation, on a planar array or with elevations.", low=0, high=45
    )
    subcarrier: int | None = key(
        None, "Which of the file's subcarriers, from 1; the usable one nearest the middle if unset.", low=1
    )
    pick_users: tuple[int, ...] | None = key(
        None, "Which of the file's users, from 1; the first that have a channel if unset.", low=1
    )
    speed_m_per_s: float | None = key(
        None, "The users' speed, for Clarke's fading. Blocks fade independently if unset.", low=0, high=10_000
    )
    snapshot_period_s: float | None = key(
        None, "The time between a file's snapshots; one block if unset.", positive=True, high=3600
    )
    delay_spread_s: float = key(
        1e-7, "The rms delay spread of a modelled channel, whose profile is exponential.", low=0, high=1e-3
    )

    @property
    def own(self) -> bool:
        """Whether `model` is a user's own `Channel`."""
        return ":" in self.model


@attrs.frozen
class TrainingSetup:
    """Uplink pilots and estimation."""

    scheme: str = key("auto", "What is estimated.", choices=("auto", "virtual", "global", "digital"))
    estimator: str = key("mmse", 'How it is estimated: "mmse", "ls", "perfect", or your own.', plugin=ESTIMATORS)
    snr_db: float = key(0.0, "Pilot SNR, p·β·K/σ².", low=-300, high=300)
    phase_tolerance_deg: float = key(10.0, "Phase slip between frames that spoils a block.", positive=True, high=180)
    statistics: str = key("known", "Told to the controller, or learned from pilots.", choices=("known", "learned"))
    learning_blocks: int = key(32, "Blocks spent on learning, before those that are counted.", low=1, high=4096)
    statistics_file: str | None = key(
        None, "Statistics that an earlier run saved, used in place of either.", holds="statistics"
    )
    tracking_share: float = key(
        0.0, "Frames spent outside the subspace to follow the users, per training frame.", low=0, high=1
    )
    repeats: int | str = key(
        1, 'How often each frame\'s pilots are sent, or "auto" for the best effective rate.', low=1, high=MAX_SYMBOLS
    )

    @property
    def snr(self) -> float:
        """The pilots' SNR, as a ratio."""
        return float(10 ** (self.snr_db / 10))

    @property
    def learns(self) -> bool:
        return self.statistics == "learned" and self.statistics_file is None


@attrs.frozen
class PrecodingSetup:
    """The downlink precoder."""

    method: str = key(
        "rzf", 'The precoder: "rzf", "rzf-equal", "zf", "matched", "wmmse", or your own.', plugin=PRECODERS
    )
    architecture: str = key("cascade", "Two boards in cascade, or the main board.", choices=("cascade", "single"))
    form: str = key("passive", "Admittances of ideal cells. The paper's are active.", choices=("passive", "paper"))
    sign: int = key(1, "The sign of λ in the paper's form.", choices=(1, -1))
    stage_ports: int | None = key(
        None,
        "Ports between the stages: the dimension if unset, or M if that is to be learned.",
        low=1,
        high=MAX_ANTENNAS,
    )
    power: str = key(
        "radiated", "Where P_T is held: at the antennas, or into the first board.", choices=("radiated", "drive")
    )
    tuning: str = key(
        "search", "How real cells are set in each block: by a search, or in one pass.", choices=("search", "direct")
    )
    tuner_file: str | None = key(
        None, "A one-pass tuner that an earlier run saved, to use without fitting.", holds="tuner"
    )
    tuner_draws: int | None = key(
        None, "The channels that a one-pass tuner is fitted on; by the board's size if unset.", low=1, high=100_000_000
    )
    renew_digital: bool = key(
        False, "Renew the digital matrix in every block, from one pilot frame through the loaded precoder."
    )
    hold_blocks: int = key(1, "The boards keep each precoder for at least this many blocks.", low=1)
    tune_for: str = key(
        "auto",
        "What real boards are tuned for: the sum rate, or the precoder's span. R-ZF and WMMSE choose the rate.",
        choices=("auto", "rate", "span"),
    )
    robust: bool = key(False, "Count the estimation error as noise, in the precoder and in the boards' objective.")


@attrs.frozen
class TimingSetup:
    """What takes time. docs/timing.md explains the clocks."""

    clock: str = key(
        "ideal",
        "Whether nothing takes time, or it is modelled from the keys below, or measured.",
        choices=("ideal", "modelled", "measured"),
    )
    operations_per_s: float = key(1e10, "The host's real operations per second, for the modelled clock.", low=1)
    link_bits_per_s: float = key(1e8, "The speed of the link to the boards, for the modelled clock.", low=1)
    extra_delay_s: float = key(
        0.0, "A pure delay of each new precoder, on the modelled and the measured clock.", low=0, high=3600
    )


@attrs.frozen
class DownlinkSetup:
    """What is sent through the precoder."""

    sounding_symbols: int = key(
        256,
        "Symbols that measure each user's SINR, or an eighth as many OFDM symbols; 2K at least.",
        low=2,
        high=MAX_SYMBOLS,
    )
    modulation: str = key("none", "Data for EVM and bit error rate.", choices=("none", *BITS_PER_SYMBOL))
    data_symbols: int | None = key(
        None, "Data symbols per block, or samples with OFDM; T less the training if unset.", low=1, high=MAX_SYMBOLS
    )


@attrs.frozen
class BoardSetup:
    """How the boards are drawn. Ports count from 1, inputs first."""

    cell: str = key(
        "ideal",
        '"ideal", "lossless", "varactor", "dtc", "table", "phase-shifter", "butler", or your own.',
        plugin=BOARDS,
    )
    topology: str = key("full", "Which ports are joined.", choices=("full", "stem", "custom", "numbered", "subarrays"))
    cells: Pairs | None = key(None, "A custom topology's cells, as [port, port]. [k, k] is a shunt.", low=1)
    mixing: str = key(
        "full", "What the RF chains absorb: any matrix, or a gain and phase each.", choices=("full", "phase")
    )
    loss_weight: float = key(DEFAULT_LOSS_WEIGHT, "Raise it for less insertion loss and more error.", low=1e-9, high=1)
    bits: int | None = key(
        None,
        "Bits per code: 12 for a varactor, 5 for a dtc, 6 for a phase shifter, continuous if lossless.",
        low=1,
        high=MAX_BITS,
    )
    range_s: float | None = key(None, "Largest admittance of an ideal or lossless cell.", positive=True)
    settling_s: float = key(1e-5, "Time that the cells are given after a switch.", low=0, high=60)
    bias_v: tuple[float, float] = key((0.0, 10.0), "Reverse bias at the lowest and the highest code.")
    safe_bias_v: tuple[float, float] = key((0.0, 30.0), "Bias that the cells tolerate.")
    cjo_f: float = key(2.37e-12, "Varactor: SPICE CJO. The defaults are an SMV1405.", positive=True)
    vj_v: float = key(0.77, "Varactor: SPICE VJ.", positive=True)
    grading: float = key(0.5, "Varactor: SPICE M.", positive=True)
    cp_f: float = key(0.29e-12, "Varactor: package capacitance.", low=0)
    rs_ohm: float = key(0.8, "Varactor: series resistance.", low=0)
    ls_h: float = key(0.7e-9, "Varactor: series inductance.", low=0)
    capacitance_f: tuple[float, float] = key(
        (0.85e-12, 2.4e-12), "Digitally tuned capacitor: its range. The default is a PE64907.", positive=True
    )
    capacitor_q: float = key(40.0, "Digitally tuned capacitor: Q at the carrier.", positive=True)
    inductor_h: float = key(13.3e-9, "The inductor beside a varactor, a dtc or a part from a table; 0 for none.", low=0)
    inductor_q: float = key(60.0, "That inductor's Q at the carrier.", positive=True)
    table: str | None = key(
        None,
        "A table cell's file: admittance, capacitance or Touchstone files, by code or bias.",
        holds="cell table",
    )
    calibration: str | None = key(
        None, "A file from milac calibrate, used in place of the drawing.", holds="calibration"
    )
    serial: str | None = key(None, "Your own name for the boards, which ties a calibration to them.")
    model_accuracy_db: float = key(35.0, "The least that calibration and conformance accept.", low=0, high=200)
    options: Table | None = key(None, "Whatever a kind of your own reads.", table=True)
    model: str = key("auto", "What calibration fits.", choices=("auto", "lumped", "network"))
    network: str | None = key(
        None, "The bare board's Touchstone file: its connectors, then its cells.", holds="network"
    )
    stage_a_network: str | None = key(None, "The same, for stage A of a cascade.", holds="network")
    stage_b_network: str | None = key(None, "The same, for stage B.", holds="network")
    diodes: int | tuple[int, ...] = key(
        1, "Cells on each bias line of a network: one number, or one a line.", low=1, high=1024
    )
    layout: str = key("point", "How the copper is laid out.", choices=("point", "crossbar", "mesh"))
    pitch_m: float = key(5e-3, "Crossbar: the distance between taps.", low=1e-5, high=1)
    trace_ohm: float = key(50.0, "Crossbar: the traces' impedance.", low=10, high=200)
    permittivity: float = key(3.55, "The substrate's relative permittivity.", low=1, high=20)
    loss_tangent: float = key(0.0027, "The substrate's loss tangent.", low=0, high=0.2)
    height_m: float = key(0.508e-3, "The substrate's thickness.", low=1e-6, high=0.01)
    port_lines: str | tuple[float, ...] | None = key(
        None, 'The length in degrees of a line at each port of the main board, or "chirp".'
    )
    shifter_loss_db: float = key(3.0, "Phase shifters: the loss of each.", low=0, high=60)
    splitter_loss_db: float = key(
        0.3, "Phase shifters and Butler matrices: the excess loss of each two-way splitter or coupler.", low=0, high=20
    )
    selector_loss_db: float = key(1.0, "Butler matrix: the loss of the switch that chooses a beam.", low=0, high=60)
    inductor_srf_hz: float | None = key(None, "The self-resonant frequency of the cell's inductor.", positive=True)
    blocking_f: float | None = key(
        None, "The capacitor in series with the tuned part, which keeps the inductor off its bias.", positive=True
    )
    bias_ohm: float | None = key(None, "The resistor that feeds the bias, taken to be across the cell.", positive=True)

    @property
    def coded(self) -> bool:
        """Whether the board is sent codes, not cell values."""
        return self.cell != "ideal" and (self.cell != "lossless" or self.bits is not None)


@attrs.frozen
class PowerSetup:
    """What the parts draw. It changes no rate. docs/comparing.md gives the sources."""

    amplifiers: str = key("before", "One on each chain, or one at each antenna.", choices=("before", "behind"))
    amplifier_efficiency: float = key(0.5, "RF power out over supply power in.", positive=True, high=1)
    amplifier_idle_w: float = key(0.01, "What each amplifier draws besides.", low=0)
    chain_w: float = key(0.0286, "Each RF chain's two mixers and two filters.", low=0)
    oscillator_w: float = key(0.0225, "The oscillator that they share.", low=0)
    dac_bits: int | None = key(None, "The transmit converters' bits; the twin's if unset, or 10.", low=1, high=32)
    adc_bits: int | None = key(None, "The receive converters' bits; the twin's if unset, or 10.", low=1, high=32)
    oversampling: float = key(2.0, "The converters' samples for each symbol.", low=1)
    dac_level_w: float = key(1.5e-5, "A transmit converter's power for each of its levels.", low=0)
    dac_bit_j: float = key(9e-12, "Its energy for each bit of each sample.", low=0)
    adc_step_j: float = key(494e-15, "A receive converter's energy for each level of each sample.", low=0)
    cell_w: float = key(1e-4, "The bias of each cell or phase shifter.", low=0)
    operations_per_joule: float = key(75e9, "The host's efficiency.", positive=True)
    amplifier_gain_db: float = key(
        40.0, "The gain of amplifiers behind the board, which sets its drive.", low=0, high=100
    )
    lna_w: float = key(0.02, "Each low-noise amplifier, unless the uplink's noise is at the antennas.", low=0)


@attrs.frozen
class TwinSetup:
    """The twin's hidden errors. The controller never reads them."""

    seed: int | None = key(None, "Chooses the hidden errors; the run's seed if unset.", low=0)
    cell_spread: float = key(0.0, "Relative standard deviation of each part of each cell.", low=0, high=0.25)
    stray_coupling_db: float | None = key(None, "Stray capacitance between every two ports, as rms |S21|.", high=0)
    line_loss_db: float = key(0.0, "Each port's line loses up to this.", low=0, high=30)
    line_phase_deg: float = key(0.0, "Each port's line is up to this long.", low=0)
    dac_gain_error: float = key(0.0, "Standard deviation of each DAC's gain.", low=0, high=0.1)
    dac_offset_error: float = key(0.0, "Standard deviation of each DAC's offset, over full scale.", low=0, high=0.1)
    drift_per_block: float = key(0.0, "Typical relative change of a cell in one block.", low=0, high=0.1)
    stuck_cells: int | Pairs = key(0, "Cells of the main board that ignore their code: how many, or which.", low=0)
    dead_cells: int | Pairs = key(0, "Cells of the main board that are open circuits.", low=0)
    swapped_cells: int | Pairs = key(0, "Pairs of crossed bias lines on it, or their cells two by two.", low=0)
    settling_constant_s: float = key(0.0, "The cells' true time constant, against board.settling_s.", low=0)
    receiver_noise_dbm: float | None = key(None, "The chains' true noise; the system's if unset.", low=-300, high=300)
    adc_bits: int | None = key(None, "Resolution of the chains' I and Q converters.", low=1, high=32)
    adc_headroom_db: float = key(12.0, "Their full scale over the expected rms level.", low=-60, high=100)
    chain_gain_db: float = key(0.0, "Each RF chain's gain is off by up to this.", low=0, high=30)
    chain_phase_deg: float = key(0.0, "Each RF chain's phase is off by up to this.", low=0, high=180)
    chain_delay_s: float = key(0.0, "Each RF chain is late by up to this.", low=0)
    analyzer_noise_db: float | None = key(
        None, "Noise on each S-parameter, at 1 kHz of IF bandwidth.", low=-400, high=0
    )
    cell_table: str | None = key(None, "A table of the law that the cells truly follow.", holds="cell table")
    calibration: str | None = key(
        None, "A file from milac calibrate: the twin becomes that board.", holds="calibration"
    )
    layout: str | None = key(None, "The true layout of boards that are drawn as points.", choices=("crossbar",))
    etching_error: float = key(0.0, "Relative standard deviation of the traces' impedance.", low=0, high=0.2)
    trace_coupling: float = key(0.0, "Capacitance between neighbouring traces, over their own.", low=0, high=0.5)
    connector_return_loss_db: float | None = key(None, "Each connector reflects this much.", low=3, high=200)
    angle_offset_deg: float | tuple[float, ...] = key(
        0.0, "How far all groups, or each, are from their stated angles.", low=-360, high=360
    )
    turn_deg_per_block: float | tuple[float, ...] = key(0.0, "How fast all groups, or each, move.", low=-90, high=90)
    path_gain_offset_db: float | tuple[float, ...] = key(
        0.0, "How far all users' path gains, or each, are from the stated.", low=-200, high=200
    )
    array_phase_deg: float = key(0.0, "Standard deviation of each antenna's unknown phase.", low=0, high=360)
    dac_bits: int | None = key(None, "Resolution of the chains' transmit converters.", low=1, high=32)
    dac_headroom_db: float = key(9.0, "Their full scale over the strongest chain's rms level.", low=-60, high=100)
    switch_return_loss_db: float | None = key(
        None, "The rms return loss of each switch between analyzer and board, on and off.", low=6, high=200
    )
    switch_isolation_db: float | None = key(None, "The isolation of each of those switches.", low=20, high=200)
    switch_loss_db: float = key(0.0, "Each path through a switch loses from half of this to all of it.", low=0, high=10)
    cable_phase_deg: float = key(0.0, "The length of each cable of that switch is off by up to this.", low=0, high=180)
    network: str | None = key(
        None, "The main board's true copper, as a file like board.network. The controller is not told.", holds="network"
    )
    reversed_diodes: int | Pairs = key(0, "Varactors of the main board that are fitted the wrong way round.", low=0)
    missing_diodes: int | Pairs = key(0, "Varactors of the main board that are left out.", low=0)
    shorted_diodes: int | Pairs = key(0, "Varactors of the main board that are short circuits.", low=0)

    @property
    def has_switch(self) -> bool:
        """Whether the analyzer reaches the board through a switch with errors."""
        return any((self.switch_return_loss_db, self.switch_isolation_db, self.switch_loss_db, self.cable_phase_deg))


@attrs.frozen
class EmulatorSetup:
    """Which instruments milac emulate serves."""

    board: str = key("auto", "The boards' control.", choices=("auto", "controller", "qdac2", "scpi-dac", "firmware"))
    serial: bool = key(False, "Put the main board, and a NanoVNA, on pseudo-terminals.")
    signals: str = key("auto", "Sources and receivers.", choices=("auto", "baseband", "passband", "analyzer"))
    analyzer: str = key(
        "pna",
        "The network analyzer.",
        choices=("pna", "znb", "librevna", "ena", "copper-mountain", "nanovna", "litevna"),
    )
    analyzer_ports: int | None = key(None, "Its ports. With fewer than the board, a switch is added.", low=2)
    fault_rate: float = key(0.0, "Chance that a reply or a trigger meets a fault.", low=0, high=1)
    switch: str = key(
        "scpi-switch", "The switch, where one is added.", choices=("scpi-switch", "mini-circuits", "controller")
    )
    hostile: bool = key(False, "Serve the more awkward models, as a careless user left them.")
    cables: str = key(
        "switched",
        'With signals = "analyzer": the switch reaches both the board and the users, or the cables are on one of them.',
        choices=("switched", "board", "users"),
    )


@attrs.frozen
class FirmwareSetup:
    """What milac firmware drives."""

    dac: str = key("ltc2668", "The DACs of cells that take a bias.", choices=("ltc2668", "ltc2656"))
    full_scale_v: float = key(10.0, "The bias at a DAC's full scale, after any amplifier.", positive=True)
    dac_check: str = key(
        "chain",
        "What is read back from the DACs: nothing, their frames through SDO, or also the LTC2668's span through MUX.",
        choices=("none", "chain", "span"),
    )


def _with_held_corrections(instruments: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Mapping[str, Any]]:
    """Drivers check their options as they open, but an object must be copied as the setup is made."""
    tables, kind = dict(instruments), "analyzer correction"
    for role, table in instruments.items():
        if table.get("driver") == "nanovna" and "correction" in table:
            if why := refusal(correction := hold(table["correction"], kind), kind):
                raise InputError(f"instruments.{role}.correction {why}")
            tables[role] = {**table, "correction": correction}
    return tables


@shown
@attrs.frozen
class Setup:
    """A whole experiment, checked and frozen. `load_setup` makes one, and docs/setup.md explains every key.

    A key that was given an object in place of a file holds a copy of it, and prints as a label. The file's reader
    gives the object back, as in `load_calibration(setup.board.calibration)`.

    Attributes:
        system: The base station and its block.
        channel: Where the users are.
        training: Uplink pilots and estimation.
        precoding: The downlink precoder.
        downlink: What is sent through the precoder.
        board: The boards as they are designed.
        twin: The twin's hidden errors.
        emulator: The instruments of the virtual lab.
        instruments: Each role's driver and options.
        power: What the parts draw from the supply.
        firmware: What the board's firmware drives.
        timing: What takes time.
    """

    system: SystemSetup = attrs.field(factory=SystemSetup)
    channel: ChannelSetup = attrs.field(factory=ChannelSetup)
    training: TrainingSetup = attrs.field(factory=TrainingSetup)
    precoding: PrecodingSetup = attrs.field(factory=PrecodingSetup)
    downlink: DownlinkSetup = attrs.field(factory=DownlinkSetup)
    board: BoardSetup = attrs.field(factory=BoardSetup)
    twin: TwinSetup = attrs.field(factory=TwinSetup)
    emulator: EmulatorSetup = attrs.field(factory=EmulatorSetup)
    instruments: Mapping[str, Mapping[str, Any]] = attrs.field(
        factory=dict, hash=False, converter=_with_held_corrections
    )
    power: PowerSetup = attrs.field(default=PowerSetup())
    firmware: FirmwareSetup = attrs.field(default=FirmwareSetup())
    timing: TimingSetup = attrs.field(default=TimingSetup())

    def __attrs_post_init__(self) -> None:
        faults = [fault for broken, fault in (*_loop_rules(self), *_band_rules(self), *_board_rules(self)) if broken]
        if faults:
            raise InputError("\n".join(faults))

    @property
    def backend(self) -> str:
        """The kind of bench: `system.backend`, or else "visa" where there are instruments and "twin" where not."""
        return self.system.backend or ("visa" if self.instruments else "twin")

    def _view(self) -> View:
        lines = [("System", f"{self.system.antennas} antennas, {self.system.users} users, back end {self.backend}")]
        for name in SECTIONS:
            if changed := attrs.asdict(getattr(self, name), recurse=False, filter=lambda key, own: own != key.default):
                lines.append((f"[{name}]", ", ".join(f"{key} = {brief(value)}" for key, value in changed.items())))
        lines += [(f"[instruments.{role}]", brief(table)) for role, table in self.instruments.items()]
        return View(lines, notes=["All other keys have their defaults."])


SECTIONS: dict[str, Any] = {field.name: field.type for field in attrs.fields(Setup) if field.name != "instruments"}


def _loop_rules(setup: Setup) -> list[tuple[object, str]]:
    system, channel, precoding = setup.system, setup.channel, setup.precoding
    counts = {
        count
        for count in (
            channel.groups,
            len(channel.angles_deg or ()),
            len(channel.group_sizes or ()),
            len(channel.elevations_deg or ()),
        )
        if count
    }
    paper = precoding.form == "paper"
    return [
        (system.users > system.antennas, f"{system.users} users need as many antennas, not {system.antennas}"),
        (
            system.rf_chains < system.users,
            f"system.chains = {system.chains} is fewer than the {system.users} users, whose streams need a chain each",
        ),
        (
            (system.chains or 0) > system.antennas,
            f"system.chains = {system.chains} is more than the {system.antennas} antennas can use",
        ),
        (
            math.prod(system.shape) != system.antennas,
            f"system.array holds {math.prod(system.shape)} antennas, but system.antennas is {system.antennas}",
        ),
        (
            (channel.own or channel.model in ("iid", "measured"))
            and (setup.twin.angle_offset_deg or setup.twin.turn_deg_per_block),
            "the twin can move only the users of a model with angles",
        ),
        (
            channel.pick_users and {len(channel.pick_users), len(set(channel.pick_users))} != {system.users},
            f"channel.pick_users must list {system.users} different users",
        ),
        (
            len(counts) > 1,
            "channel.groups, angles_deg, elevations_deg and group_sizes disagree on the number of groups",
        ),
        (max(counts, default=0) > system.users, f"there are more groups than the {system.users} users"),
        (
            channel.group_sizes is not None and sum(channel.group_sizes) != system.users,
            f"channel.group_sizes must add up to the {system.users} users",
        ),
        (channel.model == "measured" and not channel.file, 'channel.model = "measured" needs channel.file'),
        (channel.model != "measured" and channel.file, 'channel.file is read only with channel.model = "measured"'),
        (
            channel.own and channel.speed_m_per_s is not None,
            "channel.speed_m_per_s is for modelled channels; a Channel of your own moves by its method during()",
        ),
        (channel.snapshot_period_s and not channel.file, "channel.snapshot_period_s needs a channel.file of snapshots"),
        (
            precoding.tuning != "direct" and precoding.tuner_file,
            'precoding.tuner_file is read only with precoding.tuning = "direct"',
        ),
        (
            setup.board.mixing != "full" and (precoding.tuning == "direct" or precoding.renew_digital),
            'precoding.tuning = "direct" and precoding.renew_digital need a digital matrix, so board.mixing = "full"',
        ),
        (
            isinstance(setup.training.repeats, str) and setup.training.repeats != "auto",
            f'training.repeats must be a whole number or "auto", not {setup.training.repeats!r}',
        ),
        (
            precoding.tune_for == "rate" and setup.board.mixing != "full",
            'precoding.tune_for = "rate" needs a digital matrix, so board.mixing = "full"',
        ),
        (
            precoding.tune_for == "span" and precoding.tuning == "direct",
            'a one-pass tuner seeks the rate, so precoding.tune_for = "span" needs precoding.tuning = "search"',
        ),
        (
            paper and precoding.renew_digital,
            'precoding.form = "paper" has no digital matrix for precoding.renew_digital to renew; use "passive"',
        ),
        (paper and setup.board.cell != "ideal", 'precoding.form = "paper" is active, so it needs ideal cells'),
        (paper and setup.backend != "twin", 'precoding.form = "paper" oscillates, so it runs only on the twin'),
        (
            paper and precoding.method not in ("rzf", "zf"),
            'the paper has a form for "rzf" and "zf" alone; use "passive"',
        ),
        (paper and system.antennas_file, 'precoding.form = "paper" assumes matched antennas; use "passive"'),
        (
            setup.training.estimator == "perfect" and setup.backend == "visa",
            'training.estimator = "perfect" needs the true channel, which only the twin knows',
        ),
    ]


def _band_rules(setup: Setup) -> list[tuple[object, str]]:
    system = setup.system
    if system.subcarriers == 1:
        return []
    return [
        (
            system.symbol_rate_hz > system.frequency_hz,
            "system.symbol_rate_hz is the bandwidth, which must not be above the carrier, system.frequency_hz",
        ),
        (
            (system.prefix_samples or 0) > system.subcarriers,
            f"system.prefix_samples must not be longer than the symbol, which has {system.subcarriers} samples",
        ),
        (
            setup.board.mixing != "full" and setup.training.scheme != "digital",
            'each subcarrier needs its own digital matrix, so set board.mixing = "full"',
        ),
        (
            setup.channel.subcarrier,
            "channel.subcarrier picks one of a file's subcarriers, so it needs system.subcarriers = 1",
        ),
        (
            16 * system.subcarriers * system.antennas * system.rf_chains > MAX_BAND_BYTES,
            f"{system.subcarriers} subcarriers are too many for {system.antennas} antennas and {system.rf_chains} "
            f"chains; set system.subcarriers to {MAX_BAND_BYTES // (16 * system.antennas * system.rf_chains)} or fewer",
        ),
    ]


def _board_rules(setup: Setup) -> list[tuple[object, str]]:
    board, twin = setup.board, setup.twin
    (low, high), (safe_low, safe_high) = board.bias_v, board.safe_bias_v
    dac_errors = twin.dac_gain_error or twin.dac_offset_error
    coded_errors = dac_errors or twin.stuck_cells or twin.dead_cells or twin.swapped_cells or twin.cell_table
    etched = board.layout != "point" or twin.layout
    return [
        ((etched or board.network) and not board.coded, "a layout or board.network needs cells with codes"),
        (twin.network and not board.coded, 'twin.network needs cells with codes; set twin.network = "" to go without'),
        (twin.network and twin.layout, "twin.network describes the copper already, so it takes no twin.layout"),
        (
            twin.network and (twin.etching_error or twin.trace_coupling),
            "twin.network holds the copper as it is, so set twin.etching_error and twin.trace_coupling to 0",
        ),
        (
            (twin.reversed_diodes or twin.missing_diodes or twin.shorted_diodes)
            and (board.cell != "varactor" or twin.cell_table or twin.calibration),
            'the twin\'s faulty diodes need board.cell = "varactor", and no twin.cell_table or twin.calibration',
        ),
        (
            twin.reversed_diodes and board.bias_ohm is None,
            "twin.reversed_diodes needs board.bias_ohm, which limits their forward current",
        ),
        (
            board.inductor_srf_hz and not board.inductor_h,
            "board.inductor_srf_hz needs an inductor, in board.inductor_h",
        ),
        (
            board.inductor_srf_hz and board.inductor_srf_hz <= setup.system.frequency_hz,
            "board.inductor_srf_hz must be above the carrier, since the inductor is a capacitor beyond it",
        ),
        (
            board.port_lines not in (None, "chirp")
            and (isinstance(board.port_lines, str) or min(board.port_lines or [-1]) < 0),
            'board.port_lines must be "chirp", or a list of lengths of 0 degrees or more',
        ),
        (board.topology == "subarrays" and board.cell != "phase-shifter", "subarrays are for phase shifters"),
        (etched and board.network, "board.network describes the copper already, so it takes no layout"),
        (twin.layout and board.layout != "point", "twin.layout is for boards that are drawn without board.layout"),
        (
            board.layout == "mesh" and board.topology != "full",
            "a mesh has cells of its own, so it takes no board.topology",
        ),
        (board.topology == "numbered" and not board.network, 'board.topology = "numbered" needs board.network'),
        (board.layout != "point" and board.diodes != 1, "a layout has cells of its own, so it takes no board.diodes"),
        (
            (twin.etching_error or twin.trace_coupling) and not etched,
            "the twin's etching and trace coupling need a layout",
        ),
        (
            twin.stray_coupling_db is not None and etched,
            "an etched board has twin.trace_coupling, not stray_coupling_db",
        ),
        (board.cell == "ideal" and board.topology != "full", 'ideal cells need board.topology = "full"'),
        (board.cell == "ideal" and board.bits, 'ideal cells have no bits; use board.cell = "lossless" or a real cell'),
        (board.cell == "lossless" and board.bits and not board.range_s, "lossless cells with bits need board.range_s"),
        (board.cell not in ("ideal", "lossless") and board.range_s, "board.range_s is for ideal and lossless cells"),
        ((board.topology == "custom") != bool(board.cells), 'board.topology = "custom" and board.cells go together'),
        (board.topology == "custom" and not board.coded, "a custom topology needs cells with a range and bits"),
        ((board.cell == "table") != bool(board.table), 'board.cell = "table" and board.table go together'),
        (low >= high, "board.bias_v must rise from its first value to its second"),
        (board.cell == "varactor" and min(low, safe_low) < 0, "a varactor's bias below 0 V is forward bias"),
        (low < safe_low or high > safe_high, f"board.bias_v leaves the safe limits of {safe_low:g} to {safe_high:g} V"),
        (board.capacitance_f[0] >= board.capacitance_f[1], "board.capacitance_f must rise"),
        (coded_errors and not board.coded, "the twin's DAC errors, cell faults and cell table need cells with codes"),
        (dac_errors and board.cell == "dtc", "a digitally tuned capacitor has no DAC, so it has no DAC errors"),
        ((board.calibration or twin.calibration) and not board.coded, "only cells with codes have a calibration"),
    ]


def check_setup(setup: object, function: str) -> None:
    if not isinstance(setup, Setup):
        raise InputError(f"{function} takes a Setup; pass it load_setup({setup!r})")

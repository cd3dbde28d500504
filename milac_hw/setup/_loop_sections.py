"""The keys of the base station, its channel and its loop, with their defaults, ranges and meanings."""

import math

import attrs

from milac_hw._arrays import watts
from milac_hw._functions import Plugin
from milac_hw._limits import MAX_ANTENNAS, MAX_SUBCARRIERS, MAX_SYMBOLS, MAX_USERS
from milac_hw.radio._band import Band, Ofdm
from milac_hw.radio._channel import Channel
from milac_hw.radio._signals import BITS_PER_SYMBOL
from milac_hw.setup._keys import key

CHANNELS = Plugin("", "channel")  # no entry point names one
ESTIMATORS = Plugin("milac_hw.estimators", "estimator")
PRECODERS = Plugin("milac_hw.precoders", "precoder")
# That of LTE.
_LONGEST_PREFIX_S = 4.7e-6


@attrs.frozen
class SystemSetup:
    """The base station, its powers and its band."""

    antennas: int = key(256, "The number of antennas, M.", low=1, high=MAX_ANTENNAS)
    users: int = key(16, "The number of users, K.", low=1, high=MAX_USERS)
    coherence_symbols: int = key(1500, "The length of a block in symbols, T. With OFDM it counts samples.", low=1)
    noise_dbm: float = key(-80.0, "The noise power at each antenna and at each user.", low=-300, high=300)
    receiver_noise_dbm: float | None = key(
        None, "More noise that each RF chain adds behind the board. There is none if unset.", low=-300, high=300
    )
    transmit_dbm: float = key(30.0, "The total downlink power, P_T.", low=-300, high=300)
    frequency_hz: float = key(1e9, "The carrier frequency.", positive=True)
    symbol_rate_hz: float = key(1e6, "The number of symbols per second, which is also the bandwidth.", positive=True)
    antennas_file: str | None = key(
        None,
        "A Touchstone file of the antenna array, which gives its mismatch and its mutual coupling.",
        holds="network",
    )
    backend: str | None = key(
        None,
        'The back end that opens the bench. If unset, it is "visa" for a setup with [instruments], and otherwise '
        '"twin".',
    )
    chains: int | None = key(
        None,
        "The number of RF chains, L. If unset, it equals the number of users. It must not be smaller.",
        low=1,
        high=MAX_ANTENNAS,
    )

    array: tuple[int, int] | None = key(
        None,
        "The [rows, columns] of a planar array, whose antennas are counted row by row. The array is linear if unset.",
        low=1,
    )
    uplink_noise: str = key(
        "antennas",
        "Where the uplink noise arises: at the antennas as in the paper, in the receivers behind the board, or "
        "mostly in low-noise amplifiers at the antennas.",
        choices=("antennas", "receivers", "lnas"),
    )
    noise_figure_db: float = key(3.0, "The noise figure of a receiver whose noise is noise_dbm.", low=0, high=40)
    lna_noise_figure_db: float = key(
        3.0, "The noise figure of the low-noise amplifiers at the antennas.", low=0, high=40
    )
    lna_gain_db: float = key(20.0, "The gain of the low-noise amplifiers at the antennas.", low=0, high=80)
    subcarriers: int = key(
        1,
        "The number of OFDM subcarriers, N. They are evenly spaced across the bandwidth.",
        low=1,
        high=MAX_SUBCARRIERS,
    )
    prefix_samples: int | None = key(
        None, "The length of the cyclic prefix. If unset, it is N/4 samples, or 4.7 µs if that is shorter.", low=0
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
    """The radio channel between the antennas and the users."""

    model: str = key(
        "one-ring",
        "The channel model. In Python, it may also be a Channel of your own.",
        choices=("one-ring", "gaussian", "laplace", "iid", "measured"),
        own=Channel,
    )
    groups: int | None = key(
        None,
        "The number of user groups, G. If unset, it follows from other keys or from the data, or else it is 2.",
        low=1,
    )
    angles_deg: tuple[float, ...] | None = key(
        None, "The mean angle of each group. If unset, the paper's angles are used.", low=-180, high=180
    )
    group_sizes: tuple[int, ...] | None = key(
        None, "The number of users in each group. If unset, the users are divided evenly.", low=1
    )
    path_gain_db: float | tuple[float, ...] | None = key(
        None,
        "The path gain of all users, of each group or of each user. If unset, it comes from the channel data, or "
        "else from a random drop of the users as in the paper.",
        low=-300,
        high=300,
    )
    spread_deg: float = key(8.0, "The standard deviation of each group's angles.", low=0, high=45)
    spacing: float = key(0.25, "The distance between antennas, in wavelengths.", positive=True, high=10)
    rank_floor: float = key(
        1e-6,
        "The controller keeps the eigenvalues above this value, of each correlation matrix with a unit diagonal.",
        low=1e-12,
    )
    file: str | None = key(
        None, 'A file of covariances or of channel snapshots, for model = "measured".', holds="array"
    )
    variable: str | None = key(None, "The variable to read, if the file holds several.")
    axes: str | None = key(
        None,
        "One letter for each axis of the file: m antenna, k user, n snapshot, f subcarrier, c real and imaginary "
        "part, x take the first, g group. It is needed if the sizes leave the order open.",
    )
    rank_rule: str | None = key(
        None,
        "How the subspace's dimension is chosen: by rank_floor, or for the best effective rate. If unset, it is "
        '"floor" for known statistics and otherwise "auto".',
        choices=("floor", "auto"),
    )
    elevations_deg: tuple[float, ...] | None = key(
        None, "The mean elevation of each group. It is 0 if unset.", low=-90, high=90
    )
    elevation_spread_deg: float = key(
        4.0,
        "The standard deviation of the elevations. It applies to a planar array, or if elevations_deg is set.",
        low=0,
        high=45,
    )
    subcarrier: int | None = key(
        None,
        "The file's subcarrier for a run on one carrier, counted from 1. If unset, it is the usable one "
        "nearest the middle.",
        low=1,
    )
    pick_users: tuple[int, ...] | None = key(
        None, "The file's users to take, counted from 1. If unset, they are the first ones that have a channel.", low=1
    )
    speed_m_per_s: float | None = key(
        None,
        "The users' speed in Clarke's fading model. If unset, each block has an independent channel.",
        low=0,
        high=10_000,
    )
    snapshot_period_s: float | None = key(
        None, "The time between the snapshots of a file. It is one block if unset.", positive=True, high=3600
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
    """The uplink pilots and the channel estimate."""

    scheme: str = key(
        "auto",
        'The basis in which the channel is estimated. "digital" has an RF chain for each antenna, and no board.',
        choices=("auto", "virtual", "global", "digital"),
    )
    estimator: str = key(
        "mmse", 'The channel estimator: "mmse", "ls", "perfect", or your own function.', plugin=ESTIMATORS
    )
    snr_db: float = key(0.0, "The pilot SNR at each antenna after despreading, p·β·K/σ².", low=-300, high=300)
    phase_tolerance_deg: float = key(
        10.0,
        "A block is trained again if the phase slips by more than this between its frames.",
        positive=True,
        high=180,
    )
    statistics: str = key(
        "known",
        "Whether the controller is told the channel statistics, or learns them from pilots.",
        choices=("known", "learned"),
    )
    learning_blocks: int = key(
        32,
        "The number of blocks for learning the statistics. They come before the blocks that are scored.",
        low=1,
        high=4096,
    )
    statistics_file: str | None = key(
        None,
        "A file of statistics that an earlier run saved. It replaces both known and learned statistics.",
        holds="statistics",
    )
    tracking_share: float = key(
        0.0,
        "The number of extra frames that follow the moving users, for each training frame. 0 turns tracking off.",
        low=0,
        high=1,
    )
    repeats: int | str = key(
        1,
        'How many times each frame\'s pilots are sent, or "auto" for the number with the best effective rate.',
        low=1,
        high=MAX_SYMBOLS,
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
        "rzf", 'The precoder: "rzf", "rzf-equal", "zf", "matched", "wmmse", or your own function.', plugin=PRECODERS
    )
    architecture: str = key(
        "cascade",
        "Whether two more boards in cascade precode the downlink, or the main board does.",
        choices=("cascade", "single"),
    )
    form: str = key(
        "passive",
        "How ideal cells are set. The paper's form is an active network that would oscillate.",
        choices=("passive", "paper"),
    )
    sign: int = key(1, "The sign of λ in the paper's form.", choices=(1, -1))
    stage_ports: int | None = key(
        None,
        "The number of ports between the two stages of a cascade. If unset, it is the subspace's dimension, or M "
        "if the statistics are learned.",
        low=1,
        high=MAX_ANTENNAS,
    )
    power: str = key(
        "radiated",
        "Whether P_T is the power that the antennas radiate, or the input power of the first board.",
        choices=("radiated", "drive"),
    )
    tuning: str = key(
        "search",
        "How real cells are set in each block: by an iterative search, or directly in one pass.",
        choices=("search", "direct"),
    )
    tuner_file: str | None = key(
        None, "A one-pass tuner that an earlier run saved. The run then does not fit a new one.", holds="tuner"
    )
    tuner_draws: int | None = key(
        None,
        "The number of random channels that a one-pass tuner is fitted on. If unset, it depends on the board's size.",
        low=1,
        high=100_000_000,
    )
    renew_digital: bool = key(
        False,
        "Whether the digital matrix is renewed in every block, from one pilot frame that passes through the "
        "loaded precoder.",
    )
    hold_blocks: int = key(1, "The boards keep each precoder for at least this many blocks.", low=1)
    tune_for: str = key(
        "auto",
        'What real boards are tuned for: the sum rate, or the precoder\'s column space ("span"). "auto" takes the '
        "rate for R-ZF, for WMMSE and on a band.",
        choices=("auto", "rate", "span"),
    )
    robust: bool = key(False, "Whether the precoder and the tuning treat the estimation error as extra noise.")


@attrs.frozen
class TimingSetup:
    """The time that the host, the link and the boards take."""

    clock: str = key(
        "ideal",
        "How time is counted: nothing takes time, or times are modelled from the keys below, or they are measured.",
        choices=("ideal", "modelled", "measured"),
    )
    operations_per_s: float = key(1e10, "The host's real operations per second, for the modelled clock.", low=1)
    link_bits_per_s: float = key(1e8, "The speed of the link to the boards, for the modelled clock.", low=1)
    extra_delay_s: float = key(
        0.0, "An extra delay of each new precoder, on the modelled and on the measured clock.", low=0, high=3600
    )


@attrs.frozen
class DownlinkSetup:
    """The signals that are sent through the precoder."""

    sounding_symbols: int = key(
        256,
        "The number of symbols that measure each user's SINR. With OFDM, an eighth as many OFDM symbols are "
        "sent. At least 2K are always sent.",
        low=2,
        high=MAX_SYMBOLS,
    )
    modulation: str = key(
        "none",
        "The modulation of test data, which gives the EVM and the bit error rate.",
        choices=("none", *BITS_PER_SYMBOL),
    )
    data_symbols: int | None = key(
        None,
        "The number of data symbols in a block, or of samples with OFDM. If unset, the data fills what "
        "training leaves of the block.",
        low=1,
        high=MAX_SYMBOLS,
    )

"""The keys of the base station, its channel and its loop, with their defaults, ranges and meanings."""

import attrs

from milac_hw._arrays import watts
from milac_hw._functions import Plugin
from milac_hw._keys import key, key_like
from milac_hw._limits import MAX_ANTENNAS, MAX_USERS
from milac_hw._parts import part_from
from milac_hw.control._clock import ModelledClock
from milac_hw.control._design import Design
from milac_hw.control._frames import FRAMES
from milac_hw.control._options import Downlink, Receivers, Training, Uplink, noise_power_w, uplink_noises
from milac_hw.control._selection import RULES
from milac_hw.radio._band import Band, make_band
from milac_hw.radio._channel import Channel
from milac_hw.radio._estimation import ESTIMATORS
from milac_hw.radio._learning import Learned
from milac_hw.radio._precoding import PRECODERS
from milac_hw.radio._recordings import Snapshots
from milac_hw.radio._scattering import OneRing
from milac_hw.tuning._objective import TUNERS
from milac_hw.tuning._tuners import OnePass, PaperForm, Tuner

CHANNELS = Plugin("", "channel")  # no entry point names one


@attrs.frozen
class SystemSetup:
    """The base station, its powers and its band."""

    antennas: int = key(256, "The number of antennas, M.", low=1, high=MAX_ANTENNAS)
    users: int = key(16, "The number of users, K.", low=1, high=MAX_USERS)
    coherence_symbols: int = key_like(Design, "coherence_symbols")
    noise_dbm: float | str = key_like(Design, "noise_dbm")
    receiver_noise_dbm: float | None = key_like(Receivers, "noise_dbm")
    transmit_dbm: float = key_like(Design, "transmit_dbm")
    frequency_hz: float = key(1e9, "The carrier frequency.", positive=True)
    symbol_rate_hz: float = key_like(Design, "symbol_rate_hz")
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
        "The number of RF chains, L. If unset, it equals the number of users, or that of the antennas if that is less.",
        low=1,
        high=MAX_ANTENNAS,
    )

    array: tuple[int, int] | None = key(
        None,
        "The [rows, columns] of a planar array, whose antennas are counted row by row. The array is linear if unset.",
        low=1,
    )
    uplink_noise: str = key_like(Receivers, "uplink_noise")
    noise_figure_db: float = key_like(Receivers, "noise_figure_db")
    lna_noise_figure_db: float = key_like(Receivers, "lna_noise_figure_db")
    lna_gain_db: float = key_like(Receivers, "lna_gain_db")
    subcarriers: int = key_like(Design, "subcarriers")
    prefix_samples: int | None = key_like(Design, "prefix_samples")

    @property
    def band(self) -> Band:
        return make_band(self.symbol_rate_hz, self.subcarriers, self.prefix_samples)

    @property
    def relative_width(self) -> float:
        """The bandwidth over the carrier. One carrier is taken to have none."""
        return self.band.relative_width(self.frequency_hz)

    @property
    def shape(self) -> tuple[int, int]:
        return self.array or (1, self.antennas)

    @property
    def rf_chains(self) -> int:
        return self.chains or min(self.users, self.antennas)

    @property
    def block_s(self) -> float:
        return self.coherence_symbols / self.symbol_rate_hz

    @property
    def noise_w(self) -> float:
        return noise_power_w(self.noise_dbm, self.symbol_rate_hz, self.noise_figure_db)

    @property
    def antenna_noise(self) -> float:
        """The uplink's noise in front of the board, over σ². Behind amplifiers, all is referred to their inputs."""
        return uplink_noises(self.receivers, self.noise_w)[0]

    def chain_noise_w(self, own_dbm: float | None) -> float:
        """The uplink's noise behind the board, where the chains add `own_dbm` of their own."""
        return uplink_noises(self.receivers.replace(noise_dbm=own_dbm), self.noise_w)[1]

    @property
    def receivers(self) -> Receivers:
        return part_from(Receivers, self, noise_dbm=self.receiver_noise_dbm)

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
    groups: int | None = key_like(OneRing, "groups")
    angles_deg: tuple[float, ...] | None = key_like(OneRing, "angles_deg")
    group_sizes: tuple[int, ...] | None = key_like(OneRing, "group_sizes")
    path_gain_db: float | tuple[float, ...] | None = key_like(OneRing, "path_gain_db")
    spread_deg: float = key_like(OneRing, "spread_deg")
    spacing: float = key_like(OneRing, "spacing")
    rank_floor: float = key_like(Training, "rank_floor")
    file: str | None = key(
        None, 'A file of covariances or of channel snapshots, for model = "measured".', holds="array"
    )
    variable: str | None = key(None, "The variable to read, if the file holds several.")
    axes: str | None = key(
        None,
        "One letter for each axis of the file: m antenna, k user, n snapshot, f subcarrier, p path, c real and "
        "imaginary part, x take the first, g group. It is needed if the sizes leave the order open.",
    )
    rank_rule: str | None = key_like(Training, "rank_rule")
    elevations_deg: tuple[float, ...] | None = key_like(OneRing, "elevations_deg")
    elevation_spread_deg: float = key_like(OneRing, "elevation_spread_deg")
    subcarrier: int | None = key(
        None,
        "The file's subcarrier for a run on one carrier, counted from 1. If unset, it is the usable one "
        "nearest the middle.",
        low=1,
    )
    pick_users: tuple[int, ...] | None = key(
        None, "The file's users to take, counted from 1. If unset, they are the first ones that have a channel.", low=1
    )
    speed_m_per_s: float | None = key_like(OneRing, "speed_m_per_s")
    snapshot_period_s: float | None = key_like(
        Snapshots, "period_s", "The time between the snapshots of a file. It is one block if unset."
    )
    delay_spread_s: float = key_like(OneRing, "delay_spread_s")
    pick_antennas: tuple[int, ...] | None = key(
        None, "The file's antennas to take, counted from 1, if it has more than the array.", low=1
    )
    drop: str = key_like(OneRing, "each_drop")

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
    snr_db: float = key_like(Design, "pilot_snr_db")
    phase_tolerance_deg: float = key_like(Training, "phase_tolerance_deg")
    tie_frames: bool | None = key(
        None,
        "Whether the users have their own crystals, so that more frames must tie their phases together. If unset, "
        "they have if twin.user_clock_ppm is set.",
    )
    statistics: str = key(
        "known",
        "Whether the controller is told the channel statistics, or learns them from pilots.",
        choices=("known", "learned"),
    )
    learning_blocks: int = key_like(Learned, "blocks")
    statistics_file: str | None = key(
        None,
        "A file of statistics that an earlier run saved. It replaces both known and learned statistics.",
        holds="statistics",
    )
    tracking_share: float = key_like(Training, "tracking_share")
    repeats: int | str = key_like(Training, "repeats")
    frames: str = key(
        "eigen",
        'What the training frames listen to: "eigen" for the subspace\'s basis, or your own function.',
        plugin=FRAMES,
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
    sign: int = key_like(PaperForm, "sign")
    stage_ports: int | None = key(
        None,
        "The number of ports between the two stages of a cascade. If unset, it is the subspace's dimension, or M "
        "if the statistics are learned or the positions are drawn.",
        low=1,
        high=MAX_ANTENNAS,
    )
    power: str = key_like(Downlink, "power")
    tuning: str = key(
        "search",
        'How real cells are set in each block: by a "search", "direct" in one pass, or by your own function.',
        plugin=TUNERS._replace(objects=(Tuner,)),
    )
    tuner_file: str | None = key(
        None, "A one-pass tuner that an earlier run saved. The run then does not fit a new one.", holds="tuner"
    )
    tuner_draws: int | None = key_like(OnePass, "draws")
    renew_digital: bool = key_like(Downlink, "renew_digital")
    hold_blocks: int = key_like(Downlink, "hold_blocks")
    tune_for: str = key_like(OnePass, "tune_for")
    robust: bool = key_like(Downlink, "robust")
    user_selection: str = key(
        "fair",
        'Who is served where there are more users than chains: "fair" for proportional fairness, "greedy" for the sum '
        'rate, "round-robin", or your own function.',
        plugin=RULES,
    )


@attrs.frozen
class TimingSetup:
    """The time that the host, the link and the boards take."""

    clock: str = key(
        "ideal",
        "How time is counted: nothing takes time, or times are modelled from the keys below, or they are measured.",
        choices=("ideal", "modelled", "measured"),
    )
    operations_per_s: float = key_like(ModelledClock, "operations_per_s")
    link_bits_per_s: float = key_like(ModelledClock, "link_bits_per_s")
    extra_delay_s: float = key_like(ModelledClock, "extra_delay_s")


@attrs.frozen
class DownlinkSetup:
    """The signals that are sent through the precoder."""

    sounding_symbols: int = key_like(Downlink, "sounding_symbols")
    modulation: str = key_like(Downlink, "modulation")
    data_symbols: int | None = key_like(Downlink, "data_symbols")


@attrs.frozen
class UplinkSetup:
    """The data that the users send."""

    share: float = key_like(Uplink, "share")
    transmit_dbm: float | None = key_like(Uplink, "transmit_dbm")

"""The small objects of which a `Design` is made: its training, its two links, its receivers and its power model."""

from collections.abc import Iterator

import attrs

from milac_hw._arrays import watts
from milac_hw._limits import MAX_SYMBOLS
from milac_hw._parts import Part, UsualFalse, UsualNumber, UsualText, argument
from milac_hw.radio._signals import BITS_PER_SYMBOL

_BOLTZMANN_J_PER_K = 1.380649e-23


@attrs.frozen(kw_only=True, repr=False)
class Training(Part):
    """The uplink pilots, and the subspace in which the channel is estimated.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> design = design.replace(training=Training(repeats=4))
        >>> BaseStation(design, Twin(design, channel)).plan.repeats
        4
    """

    scheme: str = argument(
        "auto", "The basis in which the channel is estimated.", choices=("auto", "virtual", "global")
    )
    rank_floor: float = argument(
        1e-6,
        "The controller keeps the eigenvalues above this value, of each correlation matrix with a unit diagonal.",
        low=1e-12,
    )
    rank_rule: str | None = argument(
        None,
        "How the subspace's dimension is chosen: by rank_floor, or for the best effective rate. If unset, it is "
        '"floor" for known statistics and otherwise "auto".',
        choices=("floor", "auto"),
    )
    repeats: int | str = argument(
        UsualNumber(1),
        'How many times each frame\'s pilots are sent, or "auto" for the number with the best effective rate.',
        low=1,
        high=MAX_SYMBOLS,
    )
    tracking_share: float = argument(
        0.0,
        "The number of extra frames that follow the moving users, for each training frame. 0 turns tracking off.",
        low=0,
        high=1,
    )
    phase_tolerance_deg: float = argument(
        10.0,
        "A block is trained again if the phase slips by more than this between its frames.",
        positive=True,
        high=180,
    )
    tie_frames: bool = argument(
        False,
        "Whether the users have their own crystals, so that each frame has unknown phases. More frames then tie them "
        "together.",
    )
    delay_spread_s: float = argument(
        1e-7,
        "The rms delay spread that is assumed on a band, if the statistics hold no delay profile.",
        low=0,
        high=1e-3,
    )

    def _faults(self) -> Iterator[str]:
        if isinstance(self.repeats, str) and self.repeats != "auto":
            yield f'repeats must be a whole number or "auto", not {self.repeats!r}'
        if self.tie_frames and (self.tracking_share or self.scheme == "virtual"):
            yield 'tie_frames shows all groups together in fixed frames, so it takes neither tracking nor "virtual"'


@attrs.frozen(kw_only=True, repr=False)
class Downlink(Part):
    """How the precoder is used, and the signals that are sent through it.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> design = design.replace(downlink=Downlink(power="drive", modulation="qpsk"))
        >>> BaseStation(design, Twin(design, channel)).run(blocks=2).bit_error_rate < 0.5
        True
    """

    power: str = argument(
        "radiated",
        "Whether P_T is the power that the antennas radiate, or the input power of the first board.",
        choices=("radiated", "drive"),
    )
    robust: bool = argument(
        UsualFalse(), "Whether the precoder and the tuning treat the estimation error as extra noise."
    )
    renew_digital: bool = argument(
        UsualFalse(),
        "Whether the digital matrix is renewed in every block, from one pilot frame that passes through the "
        "loaded precoder.",
    )
    hold_blocks: int = argument(1, "The boards keep each precoder for at least this many blocks.", low=1)
    sounding_symbols: int = argument(
        256,
        "The number of symbols that measure each user's SINR. With OFDM, an eighth as many OFDM symbols are "
        "sent. At least 2K are always sent.",
        low=2,
        high=MAX_SYMBOLS,
    )
    modulation: str = argument(
        "none",
        "The modulation of test data, which gives the EVM and the bit error rate.",
        choices=("none", *BITS_PER_SYMBOL),
    )
    data_symbols: int | None = argument(
        None,
        "The number of data symbols in a block, or of samples with OFDM. If unset, the data fills what "
        "training leaves of the block.",
        low=1,
        high=MAX_SYMBOLS,
    )


@attrs.frozen(kw_only=True, repr=False)
class Uplink(Part):
    """Data that the served users send at the end of each block. The host detects it by linear MMSE.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> design = design.replace(uplink=Uplink(share=0.5))
        >>> BaseStation(design, Twin(design, channel)).run(blocks=2).uplink_sum_rate > 0
        True
    """

    share: float = argument(0.0, "The share of the data symbols that go up.", low=0, high=1)
    transmit_dbm: float | None = argument(
        None, "Each user's power. If unset, each sends as strongly as it sends its pilots.", low=-300, high=300
    )


@attrs.frozen(kw_only=True, repr=False)
class Receivers(Part):
    """The noise of the base station's receivers."""

    uplink_noise: str = argument(
        UsualText("antennas"),
        "Where the uplink noise arises: at the antennas as in the paper, in the receivers behind the board, or "
        "mostly in low-noise amplifiers at the antennas.",
        choices=("antennas", "receivers", "lnas"),
    )
    noise_dbm: float | None = argument(
        None, "More noise that each RF chain adds behind the board. There is none if unset.", low=-300, high=300
    )
    noise_figure_db: float = argument(
        3.0, "The noise figure of a receiver that has the system's noise power.", low=0, high=40
    )
    lna_noise_figure_db: float = argument(
        3.0, "The noise figure of the low-noise amplifiers at the antennas.", low=0, high=40
    )
    lna_gain_db: float = argument(20.0, "The gain of the low-noise amplifiers at the antennas.", low=0, high=80)


def noise_power_w(noise_dbm: float | str, width_hz: float, noise_figure_db: float) -> float:
    """Thermal noise is that of 290 K."""
    if isinstance(noise_dbm, str):
        return float(_BOLTZMANN_J_PER_K * 290 * width_hz * 10 ** (noise_figure_db / 10))
    return watts(noise_dbm)


def uplink_noises(receivers: Receivers, noise_w: float) -> tuple[float, float]:
    """The noise in front of the board over σ², and that behind it in W. All is referred to any amplifiers' inputs."""
    place, lnas = receivers.uplink_noise, 10 ** ((receivers.lna_noise_figure_db - receivers.noise_figure_db) / 10)
    gain = 10 ** (receivers.lna_gain_db / 10) if place == "lnas" else 1
    own_w = 0.0 if receivers.noise_dbm is None else watts(receivers.noise_dbm)
    return {"antennas": 1.0, "receivers": 0.0, "lnas": lnas}[place], (own_w + noise_w * (place != "antennas")) / gain


@attrs.frozen(repr=False)
class PowerModel(Part):
    """The power consumption of the parts. It changes no rate."""

    amplifiers: str = argument(
        "before",
        "Whether there is a power amplifier for each RF chain, before the board, or one for each antenna, behind it.",
        choices=("before", "behind"),
    )
    amplifier_efficiency: float = argument(
        0.5, "A power amplifier's RF output power, divided by its supply power.", positive=True, high=1
    )
    amplifier_idle_w: float = argument(0.01, "The power that each power amplifier draws even without a signal.", low=0)
    chain_w: float = argument(0.0286, "The power of each RF chain's two mixers and two filters.", low=0)
    oscillator_w: float = argument(0.0225, "The power of the local oscillator that all RF chains share.", low=0)
    dac_bits: int | None = argument(
        None,
        "The resolution of the transmit converters. If unset, it is 10, or in a setup twin.dac_bits.",
        low=1,
        high=32,
    )
    adc_bits: int | None = argument(
        None,
        "The resolution of the receive converters. If unset, it is 10, or in a setup twin.adc_bits.",
        low=1,
        high=32,
    )
    oversampling: float = argument(2.0, "The number of samples that the converters take for each symbol.", low=1)
    dac_level_w: float = argument(1.5e-5, "A transmit converter's power for each of its levels.", low=0)
    dac_bit_j: float = argument(9e-12, "A transmit converter's energy for each bit of each sample.", low=0)
    adc_step_j: float = argument(494e-15, "A receive converter's energy for each level of each sample.", low=0)
    cell_w: float = argument(1e-4, "The bias power of each cell or phase shifter.", low=0)
    operations_per_joule: float = argument(
        75e9, "The number of operations that the host computes with one joule.", positive=True
    )
    amplifier_gain_db: float = argument(
        40.0, "The gain of power amplifiers behind the board. It sets the board's input power.", low=0, high=100
    )
    lna_w: float = argument(
        0.02,
        "The power of each low-noise amplifier. None is counted if the uplink noise arises at the antennas.",
        low=0,
    )

"""What the controller knows of a setup's band: the delay profile, and what its pilots are worth."""

from milac_hw._arrays import Array
from milac_hw.radio._band import Band
from milac_hw.radio._band_estimation import common_snr, smoothers, visible_modes
from milac_hw.radio._combs import Combs
from milac_hw.radio._delays import DelayProfile, exponential_profile
from milac_hw.radio._statistics import Statistics
from milac_hw.setup._schema import Setup


def measured_profile(statistics: Statistics | None, band: Band) -> DelayProfile | None:
    """A profile that was found on a narrower band is too coarse to use."""
    if statistics is None or statistics.delays_s is None or statistics.delay_powers is None:
        return None
    is_fine_enough = band.width_hz <= (statistics.bandwidth_hz or band.width_hz)
    return DelayProfile(statistics.delays_s, statistics.delay_powers) if is_fine_enough else None


def delay_profile(setup: Setup, statistics: Statistics | None, band: Band) -> DelayProfile:
    """That of the statistics, or else the one that the setup states."""
    return measured_profile(statistics, band) or exponential_profile(
        setup.channel.delay_spread_s, setup.system.users, band
    )


def delay_modes(setup: Setup, statistics: Statistics | None, combs: Combs) -> list[Array]:
    profile = delay_profile(setup, statistics, combs.band)
    return visible_modes(profile, combs, setup.training.snr, setup.system.antennas)


def estimate_snr(setup: Setup, statistics: Statistics, combs: Combs) -> float:
    """The SNR at which pilots on one carrier would give as good an estimate as these give on each subcarrier."""
    if not combs.band.shape:
        return setup.training.snr * combs.repeats
    users = smoothers(statistics.groups, delay_modes(setup, statistics, combs), combs, setup.training.snr)
    return common_snr(users)

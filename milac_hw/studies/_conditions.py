"""The conditions of a comparison, in words."""

from collections.abc import Sequence

from milac_hw.control._timing import duration
from milac_hw.setup._schema import Setup
from milac_hw.studies._verdict import Row


def _system(setup: Setup, blocks: int, drops: int) -> str:
    system, training = setup.system, setup.training
    statistics = "learned in each drop" if training.learns else "known"
    draws = f"{drops} drops of {blocks // drops} blocks" if drops > 1 else f"one drop of {blocks} blocks"
    recorded = " Every drop plays the same recorded channels." * bool(setup.channel.own or setup.channel.file)
    return (
        f"System: {system.antennas} antennas, {system.users} users, P_T of {system.transmit_dbm:g} dBm, the precoder "
        f"{setup.precoding.method} and the estimator {training.estimator}. The statistics are {statistics}. "
        f"All designs see the same {draws}.{recorded * (drops > 1)}"
    )


def _pilots(setup: Setup) -> str:
    training, power = setup.training, f"Pilots: all are sent at an SNR of {setup.training.snr_db:g} dB."
    if training.repeats == "auto":
        return f"{power} Each design repeats them as often as suits it, and its rate pays for that pilot energy."
    return f"{power} A design with more frames therefore gets more pilot energy than digital."


def _noise(setup: Setup) -> str:
    system = setup.system
    places = {
        "antennas": "at the antennas, so a board's loss costs no pilot SNR",
        "receivers": "in the receivers, behind any board",
        "lnas": f"in amplifiers at the antennas, of {system.lna_noise_figure_db:g} dB noise figure and "
        f"{system.lna_gain_db:g} dB gain",
    }
    return f"Noise: it arises {places[system.uplink_noise]}."


def _time(setup: Setup) -> str:
    timing, channel = setup.timing, setup.channel
    if timing.clock == "ideal":
        return "Time: tuning and switching take none."
    clock = f"a {timing.operations_per_s / 1e9:g} GOPS host and a {timing.link_bits_per_s / 1e6:g} Mbit/s link"
    motion = f"The channel is new in each block of {duration(setup.system.block_s)}."
    if channel.speed_m_per_s is not None:
        motion = f"The users move at {channel.speed_m_per_s:g} m/s."
    elif channel.own or channel.snapshot_period_s:
        motion = "The channel moves as it was given."
    return (
        f"Time: {clock if timing.clock == 'modelled' else 'this host'}, and {duration(setup.board.settling_s)} for "
        f"every switch of any board. {motion}"
    )


def _band(setup: Setup) -> list[str]:
    if not (band := setup.system.band).shape:
        return []
    return [
        f"Band: {band.width_hz / 1e6:g} MHz in {band.subcarriers} subcarriers, with a prefix of {band.prefix} samples. "
        "Lossless and real cells change with frequency. Phase shifters, Butler matrices and ideal cells are assumed "
        "not to, which favours them."
    ]


def _assumed(setup: Setup) -> str:
    board, power = setup.board, setup.power
    lnas = f"A low-noise amplifier draws {1e3 * power.lna_w:g} mW. " * (setup.system.uplink_noise != "antennas")
    return (
        f"Assumed: the times above, and the converters' bits. A phase shifter loses {board.shifter_loss_db:g} dB, "
        f"a splitter {board.splitter_loss_db:g} dB and a beam switch {board.selector_loss_db:g} dB, and they never "
        f"distort. A cell draws {1e3 * power.cell_w:g} mW. {lnas}A power amplifier draws "
        f"{1e3 * power.amplifier_idle_w:g} mW when idle, and has {power.amplifier_gain_db:g} dB of gain."
    )


def conditions(setup: Setup, rows: Sequence[Row], drops: int) -> list[str]:
    boards = "Boards: all match their design exactly."
    if setup.board.calibration is not None:
        boards = "Boards: the real cells are exactly the board that the calibration describes."
    lines = [_system(setup, rows[0]["blocks"], drops), _pilots(setup), _noise(setup), _time(setup), boards]
    return [*lines, *_band(setup), _assumed(setup)]

"""The conditions of a comparison, in words."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from milac_hw.analysis._timing import duration
from milac_hw.control._clock import ModelledClock
from milac_hw.control._design import Design
from milac_hw.radio._models import Scene
from milac_hw.setup._builder import design_around
from milac_hw.setup._channels import stated_scene
from milac_hw.setup._schema import Setup
from milac_hw.studies._verdict import Row


class OwnRows(NamedTuple):
    """A user's own designs by name, and their channel."""

    designs: Mapping[str, Design]
    scene: Scene


def _system(design: Design, scene: Scene, blocks: int, drops: int, *, learns: bool) -> str:
    statistics = "learned in each drop" if learns else "known"
    draws = f"{drops} drops of {blocks // drops} blocks" if drops > 1 else f"one drop of {blocks} blocks"
    recorded = " Every drop plays the same recorded channels." * scene.recorded
    return (
        f"System: {design.antennas} antennas, {design.users} users, P_T of {design.transmit_dbm:g} dBm, the precoder "
        f"{design.precoder.name} and the estimator {design.estimator.name}. The statistics are {statistics}. "
        f"All designs see the same {draws}.{recorded * (drops > 1)}"
    )


def _pilots(design: Design) -> str:
    power = f"Pilots: all are sent at an SNR of {design.pilot_snr_db:g} dB."
    if design.training.repeats == "auto":
        return f"{power} Each design repeats them as often as suits it, and its rate pays for that pilot energy."
    return f"{power} A design with more frames therefore gets more pilot energy than digital."


def _noise(design: Design) -> str:
    receivers = design.receivers
    places = {
        "antennas": "at the antennas, so a board's loss costs no pilot SNR",
        "receivers": "in the receivers, behind any board",
        "lnas": f"in amplifiers at the antennas, of {receivers.lna_noise_figure_db:g} dB noise figure and "
        f"{receivers.lna_gain_db:g} dB gain",
    }
    return f"Noise: it arises {places[receivers.uplink_noise]}."


def _time(design: Design, scene: Scene, settling_s: float) -> str:
    if not (clock := design.clock).runs:
        return "Time: tuning and switching take none."
    host = "this host"
    if isinstance(clock, ModelledClock):
        host = f"a {clock.operations_per_s / 1e9:g} GOPS host and a {clock.link_bits_per_s / 1e6:g} Mbit/s link"
    motion = f"The channel is new in each block of {duration(design.block_s)}."
    if scene.speed_m_per_s is not None:
        motion = f"The users move at {scene.speed_m_per_s:g} m/s."
    elif scene.period_s or (scene.recorded and scene.lists_paths):
        motion = "The channel moves as it was given."
    return f"Time: {host}, and {duration(settling_s)} for every switch of any board. {motion}"


def _band(design: Design) -> list[str]:
    if not (band := design.band).shape:
        return []
    return [
        f"Band: {band.width_hz / 1e6:g} MHz in {band.subcarriers} subcarriers, with a prefix of {band.prefix} samples. "
        "Lossless and real cells change with frequency. Phase shifters, Butler matrices and ideal cells are assumed "
        "not to, which favours them."
    ]


def _assumed(design: Design, losses: str) -> str:
    power = design.power
    lnas = f"A low-noise amplifier draws {1e3 * power.lna_w:g} mW. " * (design.receivers.uplink_noise != "antennas")
    return (
        f"Assumed: the times above, and the converters' bits. {losses} A cell draws {1e3 * power.cell_w:g} mW. {lnas}"
        f"A power amplifier draws {1e3 * power.amplifier_idle_w:g} mW when idle, and has {power.amplifier_gain_db:g} "
        "dB of gain."
    )


def conditions(setup: Setup, rows: Sequence[Row], drops: int) -> list[str]:
    design, scene, board = design_around(setup, {}, None, None), stated_scene(setup), setup.board
    boards = "Boards: all match their design exactly."
    if board.calibration is not None:
        boards = "Boards: the real cells are exactly the board that the calibration describes."
    losses = (
        f"A phase shifter loses {board.shifter_loss_db:g} dB, a splitter {board.splitter_loss_db:g} dB and a beam "
        f"switch {board.selector_loss_db:g} dB, and they never distort."
    )
    system = _system(design, scene, rows[0]["blocks"], drops, learns=setup.training.learns)
    lines = [system, _pilots(design), _noise(design), _time(design, scene, board.settling_s), boards]
    return [*lines, *_band(design), _assumed(design, losses)]


def own_conditions(own: OwnRows, rows: Sequence[Row], drops: int) -> list[str]:
    """Those of the first design, and then those of any other that differ."""
    settling_s, stated = max(design.settling_s for design in own.designs.values()), list[str]()
    for name, design in own.designs.items():
        system = _system(design, own.scene, rows[0]["blocks"], drops, learns=bool(design.learning_blocks))
        lines = [system, _pilots(design), _noise(design), _time(design, own.scene, design.settling_s or settling_s)]
        lines += [*_band(design), _assumed(design, "Phase shifters and Butler matrices never distort.")]
        stated += [f'For "{name}" instead. {line}' for line in lines if line not in stated] if stated else lines
    return stated

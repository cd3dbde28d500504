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
from milac_hw.simulator._options import changes_boards
from milac_hw.studies._verdict import Row


class Ran(NamedTuple):
    """The designs by name as they ran, their channel, and the user's own one that the verdict is `about`."""

    designs: Mapping[str, Design]
    scene: Scene
    about: str | None


def _system(design: Design, blocks: int, drops: int) -> str:
    statistics = "learned in each drop" if design.learning_blocks else "known"
    draws = f"{drops} drops of {blocks // drops} blocks" if drops > 1 else f"one drop of {blocks} blocks"
    return (
        f"System: {design.antennas} antennas, {design.users} users, P_T of {design.transmit_dbm:g} dBm and "
        f"the estimator {design.estimator.name}. The statistics are {statistics}. All designs see the same {draws}."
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


def _precoders(ran: Ran) -> str:
    designs = list(ran.designs.values())

    def which(what: str, chosen: list[bool]) -> str:
        names = "; ".join(name for name, own in zip(ran.designs, chosen, strict=True) if own)
        return "" if not names else f" All {what}." if all(chosen) else f" These {what}: {names}."

    robust = which("count the estimation error as noise", [bool(own.downlink.robust) for own in designs])
    renewed = which("renew their digital matrix", [bool(own.downlink.renew_digital and own.stages) for own in designs])
    return f"Precoders: the table names each design's.{robust}{renewed}"


def _boards(setup: Setup, ran: Ran) -> str:
    boards = "Boards: all match their design exactly."
    if setup.board.calibration is not None:
        boards = "Boards: the real cells are exactly the board that the calibration describes."
    return boards + ' The exception is "own", which keeps the hidden errors of its twin.' * (
        "own" in ran.designs and changes_boards(setup.twin)
    )


def conditions(setup: Setup | None, ran: Ran, rows: Sequence[Row], drops: int) -> list[str]:
    """Those of the first design, and then those of any other that differ."""
    settling_s, stated = max(design.settling_s for design in ran.designs.values()), list[str]()
    losses = "Phase shifters and Butler matrices never distort."
    if setup is not None:
        settling_s = setup.board.settling_s
        losses = (
            f"A phase shifter loses {setup.board.shifter_loss_db:g} dB, a splitter {setup.board.splitter_loss_db:g} dB "
            f"and a beam switch {setup.board.selector_loss_db:g} dB, and they never distort."
        )
    small = {row["design"] for row in rows if row["family"] == "small digital"}
    for name, design in sorted(ran.designs.items(), key=lambda own: own[0] in small):
        lines = [_system(design, rows[0]["blocks"], drops)] * (name not in small)
        lines += [_pilots(design), _noise(design), _time(design, ran.scene, design.settling_s or settling_s)]
        lines += [
            _precoders(ran),
            *([] if setup is None else [_boards(setup, ran)]),
            *_band(design),
            _assumed(design, losses),
        ]
        stated += [f'For "{name}" instead. {line}' for line in lines if line not in stated] if stated else lines
    return stated


def stated_by(setup: Setup) -> Ran:
    """For rows that a user put together."""
    return Ran({"": design_around(setup, {}, None, None)}, stated_scene(setup), None)

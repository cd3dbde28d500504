"""milac firmware and calibrate-analyzer, and the instruments that milac init writes."""

import math
from pathlib import Path
from typing import Annotated

import typer

from milac_hw._errors import InputError, suggest
from milac_hw.cli._terminal import Force, Json, Overrides, SetupArgument, Traffic, ask_to_recable, setup_from, show
from milac_hw.devices._bench import board_role
from milac_hw.devices._correction import BARREL_DELAY_S
from milac_hw.drivers.analyzers._sounder import user_ports
from milac_hw.drivers.analyzers._standards import measure_standards
from milac_hw.files._output import refuse_existing, write_text
from milac_hw.firmware._design import Design
from milac_hw.planning._boards import drawn_models
from milac_hw.setup._schema import Setup

_INSTRUMENTS = """
# The board's controller: milac firmware writes its program.
# python -m serial.tools.list_ports -v lists the ports: COM3 or the like on Windows, /dev/ttyACM0 on Linux.
[instruments.main]
driver = "milac-board"
address = "COM3"

# The driver is ena, copper-mountain, pna, znb or librevna. A nanovna has a serial port for its address, takes
# averages = 100 in place of bandwidth_hz, and needs milac calibrate-analyzer.
[instruments.analyzer]
driver = "ena"
address = "TCPIP::192.0.2.10::5025::SOCKET"
ports = 2
bandwidth_hz = 10

# On the controller's own pins. The other drivers are mini-circuits and scpi-switch.
[instruments.switch]
driver = "milac-switch"

# The analyzer stands in for all sources and receivers. The users' antennas are on the switch's ports {after}.
# If you move the cables from the board's outputs to the users by hand, set user_ports = {moved}.
[instruments.sounder]
driver = "sounder"
"""


def instruments_to_start_from(setup: Setup) -> str:
    """The tables of an analyzer's bench, for a setup that describes one and has none yet."""
    models = drawn_models(setup) if setup.emulator.signals == "analyzer" and not setup.instruments else {}
    if "main" not in models:
        return ""
    topology, users = models["main"].topology, range(1, setup.system.users + 1)
    return _INSTRUMENTS.format(after=[topology.ports + n for n in users], moved=[topology.inputs + n for n in users])


def _switch_ports(setup: Setup, name: str, ports: int) -> int:
    """By the setup's instruments, or else by those of its virtual lab."""
    if setup.instruments:
        on_pins = setup.instruments.get(board_role("switch", name), {}).get("driver") == "milac-switch"
        sounded = "sounder" in setup.instruments
    else:
        on_pins, sounded = setup.emulator.switch == "controller", setup.emulator.signals == "analyzer"
    users = user_ports(setup) if on_pins and sounded and name == "main" else []
    return max([ports, *(port + 1 for port in users)]) * on_pins


def firmware(
    setup: SetupArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the Pico's files and wiring.csv.")],
    board: Annotated[str, typer.Option(metavar="NAME", help="Which board of a cascade.")] = "main",
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a board's MicroPython firmware for a Raspberry Pi Pico, and its wiring table."""
    loaded = setup_from(setup, overrides)
    if board not in (models := drawn_models(loaded)):
        raise InputError(f"this setup has no board {board}" + f"; {suggest(board, models)}" * bool(models))
    design = Design.of(loaded, models[board], _switch_ports(loaded, board, models[board].topology.ports))
    files = {out / name: text for name, text in design.files().items()}
    for path in files:
        refuse_existing(path, force)
    for path, text in files.items():
        write_text(path, text)
    result = {"chip": design.chip, "chips": design.chips, "cells": design.cells, "slots": design.slots}
    lines = [
        ("Board", f"{design.cells} cells on {design.chips} × {design.chip.upper()}, {design.slots} slots"),
        ("Switch", f"{design.switch_ports} ports on the Pico's pins" if design.switch_ports else "none"),
        ("Wrote", f"{len(files)} files in {out}"),
        ("Next", f"wire it as in {out / 'wiring.csv'}, and copy every .py file to the Pico"),
    ]
    show(result | {"switch_ports": design.switch_ports, "files": [*map(str, files)]}, lines, as_json)


def calibrate_analyzer(
    setup: SetupArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The correction to write.")],
    overrides: Overrides = None,
    traffic: Traffic = None,
    force: Force = False,
    as_json: Json = False,
    thru_delay_ps: Annotated[
        float, typer.Option(metavar="PS", help="The thru's one-way delay. The default is a usual SMA barrel's.")
    ] = round(BARREL_DELAY_S * 1e12),
) -> None:
    """Calibrate a NanoVNA V2 or a LiteVNA with a short, an open, a load and a thru."""
    loaded = setup_from(setup, overrides)
    refuse_existing(out, force)
    correction = measure_standards(loaded, ask_to_recable, thru_delay_ps * 1e-12)
    correction.save(out)
    match_db, (low, *_, high) = -20 * math.log10(max(correction.load_match, 1e-15)), correction.frequencies_hz
    lines = [("Range", f"{low / 1e6:g} to {high / 1e6:g} MHz"), ("Port 2", f"{match_db:.0f} dB of return loss")]
    thru_deg = 360 * loaded.system.frequency_hz * thru_delay_ps * 1e-12
    lines.append(("Thru", f"taken as {thru_delay_ps:g} ps, or {thru_deg:.1f}° at the carrier; see --thru-delay-ps"))
    if match_db < loaded.board.model_accuracy_db:
        lines.append(("Advice", "that limits the accuracy; put a 10 dB attenuator on port 2, and calibrate again"))
    lines += [("Wrote", str(out)), ("Next", "name it as correction in [instruments.analyzer]")]
    result = {"out": str(out), "start_hz": low, "stop_hz": high, "load_match_db": match_db}
    show(result | {"thru_delay_ps": thru_delay_ps}, lines, as_json)

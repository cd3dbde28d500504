"""Writing the firmware of one of a setup's boards."""

from pathlib import Path

import attrs

from milac_hw._display import View, shown
from milac_hw._errors import InputError, suggest
from milac_hw.devices._bench import board_role
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing, write_text
from milac_hw.firmware._design import Design
from milac_hw.planning._boards import drawn_models
from milac_hw.planning._user_ports import user_ports
from milac_hw.setup._schema import Setup, check_setup


@shown
@attrs.frozen
class Firmware:
    """What `write_firmware` wrote.

    Attributes:
        chip: The part that drives the cells: "ltc2668", "ltc2656" or "74hc595".
        chips: How many of them the chain has.
        cells: The board's cells.
        slots: How many configurations the Pico can store.
        switch_ports: The ports of a switch on the Pico's pins, or 0.
        files: The files for the Pico, and wiring.csv.
    """

    chip: str
    chips: int
    cells: int
    slots: int
    switch_ports: int
    files: list[Path]

    def _view(self) -> View:
        return View(firmware_lines(self))


def firmware_lines(firmware: Firmware) -> list[tuple[str, str]]:
    folder, ports = firmware.files[0].parent, firmware.switch_ports
    return [
        ("Board", f"{firmware.cells} cells on {firmware.chips} × {firmware.chip.upper()}, {firmware.slots} slots"),
        ("Switch", f"{ports} ports on the Pico's pins" if ports else "none"),
        ("Wrote", f"{len(firmware.files)} files in {folder}"),
        ("Next", f"wire it as in {folder / 'wiring.csv'}, and copy every .py file to the Pico"),
    ]


def _switch_ports(setup: Setup, name: str, ports: int) -> int:
    """By the setup's instruments, or else by those of its virtual lab."""
    if setup.instruments:
        on_pins = setup.instruments.get(board_role("switch", name), {}).get("driver") == "milac-switch"
        sounded = "sounder" in setup.instruments
    else:
        on_pins, sounded = setup.emulator.switch == "controller", setup.emulator.signals == "analyzer"
    if not on_pins:
        return 0
    users = user_ports(setup) if sounded and name == "main" else []
    return max([ports, *(port + 1 for port in users)])


def write_firmware(setup: Setup, folder: PathLike, *, board: str = "main", overwrite: bool = False) -> Firmware:
    """Write a board's MicroPython firmware for a Raspberry Pi Pico, and its wiring table, as `milac firmware` does.

    Args:
        setup: The board, its `[firmware]` keys, and the switch if the Pico drives one.
        folder: Where the files go.
        board: "main", or "stage_a" or "stage_b" of a cascade.
        overwrite: Whether files that exist may be replaced.
    """
    check_setup(setup, "write_firmware")
    if board not in (models := drawn_models(setup)):
        advice = f"; {suggest(board, models)}" if models else ""
        raise InputError(f"this setup has no board {board}{advice}")
    design = Design.of(setup, models[board], _switch_ports(setup, board, models[board].topology.ports))
    files = {Path(folder, name): text for name, text in design.files().items()}
    for path in files:
        refuse_existing(path, overwrite)
    for path, text in files.items():
        write_text(path, text)
    return Firmware(design.chip, design.chips, design.cells, design.slots, design.switch_ports, list(files))

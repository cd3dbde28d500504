"""Writing the firmware of one of a setup's boards."""

from pathlib import Path

import attrs

from milac_hw._display import View, shown
from milac_hw.boards._front_end import TRAINING_BOARD, board_role
from milac_hw.boards._stage import Stage
from milac_hw.control._adapters import Setup, as_designed
from milac_hw.control._design import Design, named_stage, speaking_for
from milac_hw.control._user_ports import user_ports
from milac_hw.devices._dacs import BiasDacs
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing, write_text
from milac_hw.firmware._design import Program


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


def _switch_ports(setup: Setup, design: Design, name: str) -> int:
    """By the setup's instruments, or else by those of its virtual lab."""
    if setup.instruments:
        on_pins = setup.instruments.get(board_role("switch", name), {}).get("driver") == "milac-switch"
        sounded = "sounder" in setup.instruments
    else:
        on_pins, sounded = setup.emulator.switch == "controller", setup.emulator.signals == "analyzer"
    if not on_pins:
        return 0
    users = user_ports(design, setup.instruments) if sounded and name == TRAINING_BOARD else []
    return max([sum(design.stages[name].size), *(port + 1 for port in users)])


def write_firmware(
    setup: Setup | Design | Stage,
    folder: PathLike,
    *,
    board: str = "main",
    overwrite: bool = False,
    dacs: BiasDacs | None = None,
    switch_ports: int | None = None,
) -> Firmware:
    """Write a board's MicroPython firmware for a Raspberry Pi Pico, and its wiring table, as `milac firmware` does.

    Args:
        setup: The board, or a design or a setup that has it.
        folder: Where the files go.
        board: The stage that is meant, by its name.
        overwrite: Whether files that exist may be replaced.
        dacs: The chips that bias the cells. By default they are a setup's `[firmware]`, or else the usual ones.
        switch_ports: The ports of a switch on the Pico's pins. By default they are a setup's, or else there is none.
    """
    stage = named_stage(known := as_designed(setup, "write_firmware"), board)
    if isinstance(setup, Setup):
        dacs = dacs or setup.firmware
        switch_ports = _switch_ports(setup, known, board) if switch_ports is None else switch_ports
    with speaking_for(known):
        design = Program.of(stage, dacs or BiasDacs(), switch_ports or 0)
    files = {Path(folder, name): text for name, text in design.files().items()}
    for path in files:
        refuse_existing(path, overwrite)
    for path, text in files.items():
        write_text(path, text)
    return Firmware(design.chip, design.chips, design.cells, design.slots, design.switch_ports, list(files))

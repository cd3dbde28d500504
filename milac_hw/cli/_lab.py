"""milac emulate and doctor."""

import contextlib
import time
import zlib
from pathlib import Path
from typing import Annotated

import attrs
import typer

from milac_hw.cli._terminal import (
    CalibrationOption,
    Force,
    Json,
    Overrides,
    Seed,
    SetupArgument,
    Traffic,
    note,
    print_json,
    print_table,
    setup_from,
    show,
)
from milac_hw.files._output import refuse_existing, refuse_input, write_text
from milac_hw.setup._loading import format_value, to_toml


def _marked(text: str) -> str:
    """The checksum tells an earlier lab's file, which may be replaced, from one that a user has edited."""
    checksum = zlib.crc32(text.encode())
    return f"# Written by milac emulate ({checksum:08x}). These addresses hold only while it runs.\n{text}"


def emulate_command(
    setup: SetupArgument = "paper",
    seed: Seed = 1,
    write_setup: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="Write the setup that connects to this lab. The file appears when the lab is ready."
        ),
    ] = Path("virtual-lab.toml"),
    defect: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Give the lab one defect, to see the conformance tests catch it. milac conform --list names them.",
        ),
    ] = None,
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Serve a virtual lab of emulated instruments on this computer, until you press Ctrl-C."""
    from milac_hw.simulator import emulate

    loaded, before = setup_from(setup, overrides), ""
    if loaded.emulator.real_time is None:
        loaded = attrs.evolve(loaded, emulator=attrs.evolve(loaded.emulator, real_time=True))
    refuse_input(write_setup)
    if write_setup.is_file():
        before = write_setup.read_text("utf-8", "replace")
    if before == _marked(before.partition("\n")[2]):
        write_setup.unlink()
    refuse_existing(write_setup, force)
    with contextlib.suppress(KeyboardInterrupt), emulate(loaded, seed, defect=defect) as lab:
        write_text(write_setup, _marked(to_toml(lab.setup)))
        instruments = lab.setup.instruments
        lines = [
            (role, item["driver"] + (f" at {format_value(item['address'])}" if "address" in item else ""))
            for role, item in instruments.items()
        ]
        show({"setup": str(write_setup), "defect": defect, "instruments": instruments}, lines, as_json)
        note(f"Listening. Try milac doctor {write_setup} in another terminal. Ctrl-C ends the lab.")
        while True:
            time.sleep(0.2)


def doctor(
    setup: SetupArgument,
    calibration: CalibrationOption = None,
    overrides: Overrides = None,
    traffic: Traffic = None,
    make_safe: Annotated[
        bool, typer.Option("--make-safe", help="Switch the outputs off, and put the boards in their safe state.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Check the connection to every instrument, list what is wrong or unsafe, and time the loop."""
    from milac_hw.drivers import diagnose

    findings = diagnose(setup_from(setup, overrides, calibration), make_safe=make_safe)
    faults = sum(not finding.ok for finding in findings)
    unsafe = [("UNSAFE", item.subject, item.unsafe) for item in findings if item.unsafe]
    if as_json:
        print_json({"ok": not (faults or unsafe), "findings": [attrs.asdict(finding) for finding in findings]})
    else:
        rows = [("ok" if item.ok else "FAULT", item.subject, item.detail) for item in findings]
        print_table((), rows + unsafe)
        print(f"\n{faults} of {len(findings)} checks found a fault." if faults else "\nNo faults.")
        if unsafe:
            print("The lab is not in its safe state." + ("" if make_safe else " Add --make-safe to put it there."))
    if faults or unsafe:
        raise typer.Exit(1)

"""milac firmware, calibrate-analyzer and bring-up."""

from pathlib import Path
from typing import Annotated

import attrs
import typer

from milac_hw.cli._terminal import (
    Force,
    Json,
    Overrides,
    Seed,
    SetupArgument,
    Traffic,
    ask_to_recable,
    setup_from,
    show,
)
from milac_hw.devices._correction import BARREL_DELAY_S, correction_lines
from milac_hw.files._output import refuse_existing
from milac_hw.setup._benches import open_for_boards


def firmware(
    setup: SetupArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Write the Pico's files and wiring.csv to this folder.")],
    board: Annotated[str, typer.Option(metavar="NAME", help="The board to use: main, stage_a or stage_b.")] = "main",
    overrides: Overrides = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a board's MicroPython firmware for a Raspberry Pi Pico, and its wiring table."""
    from milac_hw.firmware._writing import firmware_lines, write_firmware

    written = write_firmware(setup_from(setup, overrides), out, board=board, overwrite=force)
    show(attrs.asdict(written) | {"files": [*map(str, written.files)]}, firmware_lines(written), as_json)


def calibrate_analyzer_command(
    setup: SetupArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Write the analyzer's error correction to this file.")],
    overrides: Overrides = None,
    traffic: Traffic = None,
    force: Force = False,
    as_json: Json = False,
    thru_delay_ps: Annotated[
        float,
        typer.Option(
            metavar="PS", help="The one-way delay of the thru. The default is that of a usual SMA barrel adapter."
        ),
    ] = round(BARREL_DELAY_S * 1e12),
) -> None:
    """Calibrate a NanoVNA V2 or a LiteVNA with a short, an open, a load and a thru."""
    from milac_hw.drivers.analyzers._standards import calibrate_analyzer

    loaded = setup_from(setup, overrides)
    refuse_existing(out, force)
    correction = calibrate_analyzer(loaded, ask_to_recable, thru_delay_s=thru_delay_ps * 1e-12)
    correction.save(out, overwrite=force)
    match_db, (low, *_, high), lines = correction.load_match_db, correction.frequencies_hz, correction_lines(correction)
    thru_deg = 360 * loaded.system.frequency_hz * thru_delay_ps * 1e-12
    lines.append(
        ("Thru", f"assumed to be {thru_delay_ps:g} ps, or {thru_deg:.1f}° at the carrier; --thru-delay-ps changes that")
    )
    if match_db < loaded.board.model_accuracy_db:
        lines.append(("Advice", "that limits the accuracy; put a 10 dB attenuator on port 2, and calibrate again"))
    lines += [("Wrote", str(out)), ("Next", "set correction in [instruments.analyzer] to this file")]
    result = {"out": str(out), "start_hz": low, "stop_hz": high, "load_match_db": match_db}
    show(result | {"thru_delay_ps": thru_delay_ps}, lines, as_json)


def bring_up_command(
    setup: SetupArgument,
    board: Annotated[str, typer.Option(metavar="NAME", help="The board to use: main, stage_a or stage_b.")] = "main",
    seed: Seed = 1,
    overrides: Overrides = None,
    traffic: Traffic = None,
    as_json: Json = False,
) -> None:
    """Check a new varactor board port by port and cell by cell. It exits with 1 if a part is faulty."""
    from milac_hw.calibration._bring_up import bring_up, bring_up_lines

    loaded = setup_from(setup, overrides)
    with open_for_boards(loaded, seed) as bench:
        result = bring_up(loaded, bench, board=board, prompt=ask_to_recable)
    show(attrs.asdict(result) | {"passed": result.passed}, bring_up_lines(result), as_json)
    raise typer.Exit(int(not result.passed))

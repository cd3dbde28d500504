"""milac calibrate."""

import contextlib
from collections import Counter
from pathlib import Path
from typing import Annotated

import typer

from milac_hw._errors import CheckError, InputError
from milac_hw.boards._calibration import Calibration
from milac_hw.calibration._states import DEFAULT_STATES
from milac_hw.cli._terminal import (
    FixtureOption,
    Force,
    Json,
    Overrides,
    Seed,
    SetupArgument,
    Traffic,
    ask_to_recable,
    note,
    progress_bar,
    setup_from,
    show,
)
from milac_hw.files._output import refuse_existing
from milac_hw.setup._benches import open_for_boards
from milac_hw.setup._schema import Setup


def _measure(
    setup: Setup, seed: int, states: int, fixture: Path | None, chains: bool, out: Path, force: bool
) -> Calibration:
    from milac_hw.calibration import calibrate
    from milac_hw.calibration._journal import is_finished

    journal, announced = out.with_name(out.name + ".sweeps"), False
    over = "" if setup.board.model == "network" else f" over {states} states"
    if journal.exists() and is_finished(journal):
        refuse_existing(journal, force)

    def report(done: int, total: int) -> None:
        nonlocal announced
        if not announced:
            note(f"{total} sweeps{over}, saved in {journal}" + f"; {done} are there already" * bool(done))
        announced = True
        advance(done, total)

    with open_for_boards(setup, seed) as bench, contextlib.ExitStack() as stack:
        # A live bar would draw over the prompts.
        unattended = all(
            name in bench.switches or analyzer.ports >= bench.boards[name].info.topology.ports
            for name, analyzer in bench.analyzers.items()
        )
        advance = stack.enter_context(
            progress_bar("sweeps", shown=unattended and bench.analyzers.keys() == bench.boards.keys())
        )
        return calibrate(
            setup,
            bench,
            states=states,
            fixture=fixture,
            chains=chains,
            journal=journal,
            prompt=ask_to_recable,
            progress=report,
            save=lambda calibration: calibration.save(out, overwrite=force),
        )


def calibrate_command(
    setup: SetupArgument,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the calibration to this file.")] = None,
    states: Annotated[
        int,
        typer.Option(
            help="The number of board settings to measure first. By default, more follow if the board needs the "
            "network model."
        ),
    ] = DEFAULT_STATES,
    fixture: FixtureOption = None,
    chains: Annotated[
        bool, typer.Option(help="Also measure the RF chains, from what the board reflects back into them.")
    ] = True,
    check: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Check whether the board has drifted from this calibration. With --out, also save an updated one.",
        ),
    ] = None,
    plan: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Measure nothing, but write the board settings to this folder, so that you can measure them yourself.",
        ),
    ] = None,
    source: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="DIR",
            help="Fit the Touchstone files in this folder. They follow a plan from --plan, or are listed in its "
            "states.csv.",
        ),
    ] = None,
    seed: Seed = 1,
    overrides: Overrides = None,
    traffic: Traffic = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Measure the boards with a network analyzer, and fit a model of each."""
    from milac_hw._inspection import describe_calibration
    from milac_hw.calibration import check_drift, fit_plan, load_calibration, write_plan
    from milac_hw.calibration._drift import drift_lines

    loaded = setup_from(setup, overrides)
    if sum(option is not None for option in (check, plan, source)) > 1 or (plan and out):
        raise InputError("--check, --plan and --from exclude each other, and --plan writes no --out")
    if plan is not None:
        files = [str(path) for path in write_plan(loaded, plan, states=states, seed=seed, overwrite=force)]
        show(
            {"states": max(Counter(Path(file).name.split("-")[0] for file in files).values()), "files": files},
            [("Wrote", f"{len(files)} states"), ("Next", plan / "README.txt")],
            as_json,
        )
        return
    if out is not None:
        refuse_existing(out, force)
    extra, extra_lines = {}, []
    if check is not None:
        with open_for_boards(loaded, seed) as bench:
            old = load_calibration(check)
            drift = check_drift(loaded, bench, old, fixture=fixture, chains=chains, prompt=ask_to_recable)
        if drift.updated is None:
            raise CheckError(
                f"{check} now has an accuracy of {drift.accuracy_db:.1f} dB, and an update from {drift.states} "
                "states is not enough; calibrate again"
            )
        extra = {
            "drifted": drift.drifted,
            "checked_accuracy_db": drift.accuracy_db,
            "chains_change_db": drift.chains_change_db,
        }
        extra_lines = drift_lines(drift, str(check))
        if out is None:
            advice = [("Next", "add --out FILE to save an updated calibration")] * drift.drifted
            show({"states": drift.states, "accuracy_db": drift.accuracy_db, **extra}, extra_lines + advice, as_json)
            raise typer.Exit(int(drift.drifted))
        calibration = drift.updated
    elif out is None:
        raise InputError("name the calibration to write with --out FILE")
    elif source is not None:
        calibration = fit_plan(loaded, source, fixture=fixture)
    else:
        calibration = _measure(loaded, seed, states, fixture, chains, out, force)
    if check is not None or source is not None:
        calibration.save(out, overwrite=force)
    result, lines = describe_calibration(calibration)
    show(result | extra | {"out": str(out)}, [*extra_lines[:1], *lines, ("Wrote", out)], as_json)

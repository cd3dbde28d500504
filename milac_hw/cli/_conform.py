"""milac conform."""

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
    print_json,
    print_table,
    progress_bar,
    setup_from,
)
from milac_hw.files._output import refuse_existing
from milac_hw.setup._benches import open_bench
from milac_hw.simulator._lab._defects import CAUGHT_BY, DEFECTS


def _list(wanted: bool) -> None:
    if wanted:
        from milac_hw.conformance._requirements import REQUIREMENTS

        print_table(("Requirement", "What must hold"), ((own.number, own.text) for own in REQUIREMENTS))
        print("\nmilac emulate --defect NAME serves a lab with one of these defects:\n")
        print_table(("Defect", "Caught by", "What is wrong"), ((own, CAUGHT_BY[own], DEFECTS[own]) for own in DEFECTS))
        raise typer.Exit


def conform_command(
    setup: SetupArgument,
    seed: Seed = 1,
    budget: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            help="The time in seconds that all requirements share. Each still gets three examples, so a slow bench "
            "takes longer.",
        ),
    ] = 60,
    examples: Annotated[
        int, typer.Option(min=1, help="The largest number of random examples for each requirement.")
    ] = 12,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NUMBER", help="Test only this requirement, such as B7. Repeat this option for more."),
    ] = None,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the results to this file as JUnit XML.")
    ] = None,
    calibration: CalibrationOption = None,
    overrides: Overrides = None,
    traffic: Traffic = None,
    force: Force = False,
    as_json: Json = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Fail the requirements that cannot be tested on this bench.")
    ] = False,
    listing: Annotated[
        bool,
        typer.Option(
            "--list", callback=_list, is_eager=True, help="List the requirements, and the defects that they catch."
        ),
    ] = False,
) -> None:
    """Run the conformance tests on a bench, to check its drivers, firmware and wiring."""
    # Hypothesis is slow to import.
    from milac_hw.conformance import Verdict, conform
    from milac_hw.conformance._junit import details, repeat_command, write_junit
    from milac_hw.conformance._verdict import verdict_lines

    loaded = setup_from(setup, overrides, calibration)
    if junit is not None:
        refuse_existing(junit, force)
    with open_bench(loaded, seed) as bench, progress_bar("requirements") as advance:
        results = conform(
            loaded,
            bench,
            seed=seed,
            budget_s=budget,
            examples=examples,
            only=only or (),
            progress=advance,
            strict=strict,
        )
        instruments = bench.describe()
    command = ["milac", "conform", setup, *(f"--set={text}" for text in overrides or ())]
    command += [f"--calibration={calibration}"] * bool(calibration)
    command += [f"--seed={seed}", f"--budget={budget:g}", f"--examples={examples}"]
    command, verdict = command + ["--strict"] * strict, Verdict(results)
    rows = [attrs.asdict(r) | {"repeat": repeat_command(r, command), "details": details(r, command)} for r in results]
    if junit is not None:
        write_junit(results, junit, name=f"milac conform {setup}", command=command, overwrite=force)
    if as_json:
        totals = {name: getattr(verdict, name) for name in ("ok", "passed", "failed", "skipped", "complete", "unknown")}
        print_json(totals | {"verdict": verdict.text, "seed": seed, "bench": instruments, "results": rows})
    else:
        marks = {"passed": "pass", "failed": "FAIL", "skipped": "skip"}
        print_table(
            (),
            (
                (marks[r.outcome], r.requirement, r.subject, r.message if r.outcome == "skipped" else r.text)
                for r in results
            ),
        )
        for result in results:
            if result.outcome == "passed" and result.message:
                print(f"\n{result.requirement} on {result.subject}: {result.message}")
        for row in (row for row in rows if row["outcome"] == "failed"):
            print(f"\n{row['requirement']} on {row['subject']}: " + row["details"].replace("\n", "\n  "))
        print()
        print_table((), verdict_lines(verdict))
    if not verdict.ok:
        raise typer.Exit(1)

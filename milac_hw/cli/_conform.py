"""milac conform."""

import collections
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any
from xml.etree import ElementTree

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
from milac_hw.devices._bench import open_bench
from milac_hw.files._output import refuse_existing, write_text


def _junit(name: str, rows: Sequence[dict[str, Any]], counts: collections.Counter[str]) -> str:
    totals = {"tests": len(rows), "failures": counts["failed"], "skipped": counts["skipped"], "errors": 0}
    suite = ElementTree.Element("testsuite", {"name": name} | {key: str(value) for key, value in totals.items()})
    for row in rows:
        title = f"{row['requirement']}-{row['subject']}"
        case = ElementTree.SubElement(suite, "testcase", classname="milac_hw", name=title, time=f"{row['seconds']:.3f}")
        if row["outcome"] != "passed":
            tag = "failure" if row["outcome"] == "failed" else "skipped"
            ElementTree.SubElement(case, tag, message=row["message"]).text = row["details"]
    # XML cannot hold the control characters that a garbled reply may have.
    return re.sub(r"[\x00-\x08\x0b-\x1f]", "?", ElementTree.tostring(suite, "unicode", xml_declaration=False)) + "\n"


def conform_command(
    setup: SetupArgument,
    seed: Seed = 1,
    budget: Annotated[float, typer.Option(metavar="SECONDS", help="Time that the requirements share.")] = 60,
    examples: Annotated[int, typer.Option(min=1, help="The most examples for each requirement.")] = 12,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NUMBER", help="Try only this requirement, such as B7.")
    ] = None,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write JUnit XML.")] = None,
    calibration: CalibrationOption = None,
    overrides: Overrides = None,
    traffic: Traffic = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Test whether a bench keeps the contract."""
    from milac_hw.conformance import conform  # Hypothesis is slow to import

    loaded = setup_from(setup, overrides, calibration)
    if junit is not None:
        refuse_existing(junit, force)
    with open_bench(loaded, seed) as bench, progress_bar("requirements") as advance:
        results = conform(
            loaded, bench, seed=seed, budget_s=budget, examples=examples, only=only or (), progress=advance
        )
        instruments = bench.describe()
    command = ["milac", "conform", setup, *(f"--set={text}" for text in overrides or ())]
    command += [f"--calibration={calibration}"] * bool(calibration)
    command += [f"--seed={seed}", f"--budget={budget:g}", f"--examples={examples}"]
    rows, counts = [], collections.Counter(result.outcome for result in results)
    for result in results:
        repeat = shlex.join([*command, f"--only={result.requirement}"])
        details = result.explain() + f"\nrepeat: {repeat}" * (result.outcome == "failed")
        rows.append(attrs.asdict(result) | {"repeat": repeat, "details": details})
    ok = counts["passed"] > 0 and not counts["failed"]
    if junit is not None:
        write_text(junit, _junit(f"milac conform {setup}", rows, counts))
    if as_json:
        totals = {outcome: counts[outcome] for outcome in ("passed", "failed", "skipped")}
        print_json({"ok": ok, **totals, "seed": seed, "bench": instruments, "results": rows})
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
        print(f"\n{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped.")
    if not ok:
        raise typer.Exit(1)

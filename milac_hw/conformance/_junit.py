"""The suite's results for other programs."""

import collections
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from milac_hw.conformance._runner import Result
from milac_hw.files._disk import PathLike
from milac_hw.files._output import refuse_existing, write_text


def repeat_command(result: Result, command: Sequence[str]) -> str:
    return shlex.join([*command, f"--only={result.requirement}"])


def details(result: Result, command: Sequence[str]) -> str:
    if result.outcome == "failed" and command:
        return f"{result.explain()}\nrepeat: {repeat_command(result, command)}"
    return result.explain()


def write_junit(
    results: Sequence[Result],
    path: PathLike,
    *,
    name: str = "milac conform",
    command: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write conformance results as JUnit XML, as `milac conform --junit` does.

    Args:
        results: What `conform` returned.
        path: The file.
        name: The name of the test suite.
        command: The words of a `milac conform` command for this bench. With them, each failure says how to repeat it.
        overwrite: Whether a file that exists may be replaced.
    """
    refuse_existing(Path(path), overwrite)
    counts = collections.Counter(result.outcome for result in results)
    totals = {"tests": len(results), "failures": counts["failed"], "skipped": counts["skipped"], "errors": 0}
    suite = ElementTree.Element("testsuite", {"name": name} | {key: str(value) for key, value in totals.items()})
    for result in results:
        title = f"{result.requirement}-{result.subject}"
        case = ElementTree.SubElement(suite, "testcase", classname="milac_hw", name=title, time=f"{result.seconds:.3f}")
        if result.outcome != "passed":
            tag = "failure" if result.outcome == "failed" else "skipped"
            ElementTree.SubElement(case, tag, message=result.message or "").text = details(result, command)
    text = ElementTree.tostring(suite, "unicode", xml_declaration=False)
    # XML cannot hold the control characters that a garbled reply may have.
    write_text(Path(path), re.sub(r"[\x00-\x08\x0b-\x1f]", "?", text) + "\n")

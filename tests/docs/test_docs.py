"""The manual's examples run, and its lists are those of the code."""

import contextlib
import importlib
import re
import runpy
import shlex
import socket
from pathlib import Path

import pytest

from milac_hw import load_setup, open_bench
from milac_hw.simulator import emulate
from support import ROOT, milac, milac_json, served_lab

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "examples/desk-board/README.md"]


def fences(page):
    return re.findall(r"(?ms)^```(python|sh|toml)\n(.*?)^```$", page.read_text("utf-8"))


def run_page(page):
    """An example that starts with a file's name is saved under it. A trailing & serves a lab."""
    names = {"__name__": "example"}
    with contextlib.ExitStack() as stack:
        for language, code in fences(page):
            if language == "python" and (named := re.match(r"# (\S+\.py)\n", code)):
                Path(named[1]).write_text(code)
            elif language == "python":
                exec(code, names)
            elif language == "toml" and (named := re.match(r"# (\S+\.toml)\n", code)):
                Path(named[1]).write_text(code)
                load_setup(named[1])
            for program, *arguments in map(shlex.split, code.splitlines() if language == "sh" else ()):
                assert program == "milac"
                if arguments[-1] == "&":
                    stack.enter_context(served_lab(*arguments[1:-1]))
                else:
                    assert milac(*arguments).stdout
    return names


@pytest.mark.parametrize("page", [page for page in PAGES if fences(page)], ids=lambda page: page.name)
@pytest.mark.usefixtures("own_modules")
def test_the_examples_run(page, monkeypatch):
    # The examples need only run, so their one-pass tuners train briefly.
    monkeypatch.setattr("milac_hw.tuning._learned_map._DRAWS_PER_CELL", 250)
    run_page(page)


def test_the_firmware_examples_bytes_set_a_cell():
    messages = run_page(ROOT / "docs/board-commands.md")["messages"]
    with emulate(load_setup("bench")) as lab, open_bench(lab.setup) as bench:
        _, host, port, _ = lab.setup.instruments["main"]["address"].split("::")
        with socket.create_connection((host, port)) as raw, raw.makefile("rb") as replies:
            raw.sendall(b"".join(messages))
            assert replies.readline() == replies.readline() == b'+0,"No error"\n'
        assert bench.boards["main"].read_back()[:4].tolist() == [0, 0, 1000, 0]


def test_the_lab_guides_setup_needs_only_its_addresses_changed():
    Path("desk.toml").write_text(
        next(code for language, code in fences(ROOT / "docs/waveforms.md") if language == "toml")
    )
    setup = load_setup("desk.toml")
    with emulate(setup) as lab:
        keys = [f"instruments.{role}.address={lab.setup.instruments[role]['address']}" for role in setup.instruments]
        on_instruments = milac_json("run", "desk.toml", "--blocks=1", *(f"--set={key}" for key in keys))
    on_the_twin = milac_json("run", "desk.toml", "--blocks=1", "--set=system.backend=twin")
    assert on_instruments["sum_rate"] == pytest.approx(on_the_twin["sum_rate"], rel=0.1)


def test_the_board_design_example_draws_its_plot():
    example = runpy.run_path(str(ROOT / "examples/board_design.py"))
    for values, _ in example["QUESTIONS"].values():
        del values[1:]
    example["main"](2)
    assert Path("board-design.png").stat().st_size > 10_000


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)$", page.read_text("utf-8").lower())
    return {re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / (target or page.name)
            assert path.exists(), (page.name, target)
            assert not anchor or anchor in anchors(path), (page.name, anchor)


def test_the_setup_page_is_current():
    written = runpy.run_path(str(ROOT / "docs/write_keys.py"))
    assert written["PAGE"].read_text("utf-8") == written["page"](), "run python docs/write_keys.py"


def test_the_python_page_lists_exactly_the_public_names():
    sections = re.findall(r"(?ms)^## `(\S+)`\n(.*?)(?=^## |\Z)", (ROOT / "docs/python.md").read_text("utf-8"))
    assert len(sections) == 17
    for module, text in sections:
        listed = re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (.+?) \|", text)))
        assert sorted(listed) == sorted(importlib.import_module(module).__all__), module


def test_the_papers_equations_are_where_the_manual_says():
    rows = re.findall(
        r"(?m)^\| [IV]+-[A-D].* \| `(\S+)` \| (.+) \|$", (ROOT / "docs/architecture.md").read_text("utf-8")
    )
    assert len(rows) >= 15
    for module, names in rows:
        assert set(re.findall(r"`(\w+)`", names)) <= set(vars(importlib.import_module(f"milac_hw.{module}"))), module


def test_the_trace_length_example_draws_its_plot():
    example = runpy.run_path(str(ROOT / "examples/trace_length.py"))
    del example["DEGREES"][1:]
    example["main"](2)
    assert Path("trace-length.png").stat().st_size > 10_000

"""The manual's examples run, and its lists are those of the code."""

import contextlib
import importlib
import io
import re
import runpy
import shlex
import shutil
import socket
from pathlib import Path

import numpy as np
import pytest

from milac_hw import load_setup, open_bench, run_setup
from milac_hw.radio import Channel
from milac_hw.simulator import emulate
from support import ROOT, calibrated, milac, milac_json, needs_libiio, served_lab

PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md")), ROOT / "examples/desk-board/README.md"]
WITH_OUTPUTS = ("README.md", "tutorial.md")
# An example, and any text block that directly follows it.
EXAMPLE = re.compile(r"(?ms)^```(\w+)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?")


def examples(page):
    return [found for found in EXAMPLE.finditer(page.read_text("utf-8")) if found[1] != "text" or found[3] is not None]


def run_example(language, code, names, stack):
    """What it prints. An example that starts with a file's name is saved under it. A trailing & serves a lab."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if named := re.match(r"# (\S+\.(py|toml))\n", code):
            Path(named[1]).write_text(code)
            if language == "toml":
                load_setup(named[1])
        elif language == "python":
            exec(code, names)
    lines = {"sh": code.splitlines(), "text": re.findall(r"&& (milac .*)", code)}.get(language, ())
    for program, *arguments in map(shlex.split, lines):
        assert program == "milac"
        if arguments[-1] == "&":
            stack.enter_context(served_lab(*arguments[1:-1]))
        else:
            assert printed.write(milac(*arguments).stdout)
    return printed.getvalue()


def run_page(page):
    """The names that its Python code defines, and each example with what it printed."""
    names = {"__name__": "example"}
    with contextlib.ExitStack() as stack:
        return names, [(found, run_example(found[1], found[2], names, stack)) for found in examples(page)]


def words(output):
    """Numbers, and the units of times, differ from one computer to another."""
    return re.sub(r"\b([mµn]?s)\b", "", " ".join(re.findall(r"[^\W\d]+", output))).split()


def as_shown(printed, shown):
    """An output that ends in a line of dots shows only its first lines."""
    kept = shown.count("\n") - 1
    return "".join(printed.splitlines(keepends=True)[:kept]) + "…\n" if shown.endswith("…\n") else printed


def rewrite_outputs(page, outputs):
    text = page.read_text("utf-8")
    for found, printed in reversed(outputs):
        text = text[: found.start(3)] + printed + text[found.end(3) :]
    page.write_text(text, "utf-8")
    for figure in Path().glob("tutorial-*.png"):
        shutil.copy(figure, ROOT / "docs/figures")


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
@pytest.mark.usefixtures("own_modules")
def test_the_examples_run_and_print_what_is_shown(page, monkeypatch, request):
    # The examples need only run, so their one-pass tuners train briefly.
    monkeypatch.setattr("milac_hw.tuning._learned_map._DRAWS_PER_CELL", 250)
    if page.name == "radios.md" and needs_libiio.args[0]:
        pytest.skip(needs_libiio.kwargs["reason"])
    if not (rewrite := request.config.getoption("--rewrite-outputs")):
        request.getfixturevalue("blank_figures")
    shown = [own for own in run_page(page)[1] if own[0][3] is not None and page.name in WITH_OUTPUTS]
    outputs = [(found, as_shown(printed, found[3])) for found, printed in shown]
    if outputs and rewrite:
        rewrite_outputs(page, outputs)
    else:
        assert [words(printed) for _, printed in outputs] == [words(found[3]) for found, _ in outputs]


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\((\S+\.md)\) \|", (ROOT / "README.md").read_text("utf-8").partition("## The manual")[2])
    assert {ROOT / name for name in [*listed, "README.md"]} == set(PAGES)


def test_the_firmware_examples_bytes_set_a_cell():
    messages = run_page(ROOT / "docs/firmware.md")[0]["messages"]
    with emulate(load_setup("bench")) as lab, open_bench(lab.setup) as bench:
        _, host, port, _ = lab.setup.instruments["main"]["address"].split("::")
        with socket.create_connection((host, port)) as raw, raw.makefile("rb") as replies:
            raw.sendall(b"".join(messages))
            assert replies.readline() == replies.readline() == b'+0,"No error"\n'
        assert bench.boards["main"].read_back()[:4].tolist() == [0, 0, 1000, 0]


def test_the_lab_guides_setup_needs_only_its_addresses_changed():
    Path("desk.toml").write_text(next(found[2] for found in examples(ROOT / "docs/lab.md") if found[1] == "toml"))
    setup = load_setup("desk.toml")
    with emulate(setup) as lab:
        keys = [f"instruments.{role}.address={lab.setup.instruments[role]['address']}" for role in setup.instruments]
        on_instruments = milac_json("run", "desk.toml", "--blocks=1", *(f"--set={key}" for key in keys))
    on_the_twin = milac_json("run", "desk.toml", "--blocks=1", "--set=system.backend=twin")
    assert on_instruments["sum_rate"] == pytest.approx(on_the_twin["sum_rate"], rel=0.1)


@pytest.mark.parametrize("row", range(3))
def test_the_board_calibrates_and_runs_on_each_licence_free_carrier(row):
    carrier = re.findall(r"(?m)^\| `([\d.]+e6)` \|", (ROOT / "docs/lab.md").read_text("utf-8"))[row]
    keys = [f"system.frequency_hz={carrier}", "training.statistics=known", "training.snr_db=20"]
    setup = load_setup("desk-board", keys)
    with emulate(load_setup(setup, {"board.calibration": calibrated(setup)})) as lab:
        rate = run_setup(lab.setup, blocks=8).sum_rate
    assert rate > 0.9 * run_setup(load_setup(setup, {"training.scheme": "digital"}), blocks=8).sum_rate


def test_the_cabled_channel_serves_both_users():
    class Cabled(Channel):
        def at(self, block):
            return 10 ** (-44 / 20) * np.array([[1, 0], [0.9j, 0], [0, -1], [0, 0.7 + 0.7j]])

    keys = {"channel.model": Cabled(), "channel.path_gain_db": -47, "training.learning_blocks": 8}
    keys |= {"training.snr_db": 20, "board.calibration": calibrated(load_setup("desk-board"))}
    with emulate(load_setup("desk-board", keys)) as lab:
        assert min(run_setup(lab.setup, blocks=3).measured_sinr_db) > 8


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


def test_the_papers_equations_are_where_the_manual_says():
    rows = re.findall(r"(?m)^\| [IV]+-[A-D].* \| `(\S+)` \| (.+) \|$", (ROOT / "CONTRIBUTING.md").read_text("utf-8"))
    assert len(rows) >= 15
    for module, names in rows:
        assert set(re.findall(r"`(\w+)`", names)) <= set(vars(importlib.import_module(f"milac_hw.{module}"))), module


def test_the_summary_leads_with_the_rate_beside_a_digital_arrays():
    moved = ("--set=twin.angle_offset_deg=5", "--blocks=4")
    lines = milac("run", "desk", "--set=board.cell=lossless", *moved, "--out=a.milac").stdout.splitlines()
    digital = milac_json("run", "desk", "--set=training.scheme=digital", *moved)
    assert [line.split("  ")[0] for line in lines[:3]] == ["Sum rate", "Effective sum rate", "Digital array"]
    assert "{sum_rate:.2f} bit/s/Hz, or {effective_sum_rate:.2f}".format_map(digital) in lines[2]
    assert not re.search(r"-[1-3]\d\d\.\d dB|unknown", "".join(lines))
    assert lines[2] in milac("inspect", "a.milac").stdout


def test_the_help_groups_the_commands():
    assert re.findall(r"(?m)^(\w.*):$", milac("-h").stdout) == ["Options", "Studies", "The lab", "Files"]
    assert milac("run", "-h").stdout == milac("run", "--help").stdout

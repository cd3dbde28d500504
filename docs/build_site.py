"""Build the manual as a site: python docs/build_site.py FOLDER. Any warning, such as a broken link, is an error.

It runs every example of the gallery, which takes about two minutes.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = "paper_result own_tuner netlist_board scheduling moving_ofdm channel_file calibrating driver own_board"


def by_topic(file):
    return EXAMPLES.split().index(Path(file).stem)


def for_the_site(text):
    """Links to the README and to the examples' scripts lead to their pages."""
    text = re.sub(r"examples/gallery/(\w+)\.py\)", r"gallery/\1.rst)", text)
    return text.replace("examples/gallery)", "gallery/index.rst)").replace("](../README.md", "](../index.md")


def toctree(pages, *options):
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def navigation(readme):
    """From the README's table of pages, in which only the first row of each part names that part."""
    parts = {}
    for part, page in re.findall(r"(?m)^\|([^|\n]*)\| \[.+?\]\((\S+)\.md\) \|", readme.partition("## The manual")[2]):
        if part.strip():
            pages = parts[part.strip()] = []
        pages.append(page)
    parts["Getting started"].insert(1, "gallery/index")
    parts["Reference"].append("api/index")
    return "".join(toctree(pages, ":hidden:", f":caption: {part}") for part, pages in parts.items())


def write_api(folder):
    """A page for each module that docs/python.md lists."""
    modules = re.findall(r"(?m)^\| `(milac_hw[\w.]*)` \|", (ROOT / "docs/python.md").read_text("utf-8"))
    folder.mkdir()
    for module in modules:
        (folder / f"{module}.rst").write_text(f"{module}\n{'=' * len(module)}\n\n.. automodule:: {module}\n")
    text = "# API reference\n\nThese pages describe every public name, with its arguments, shapes and units.\n"
    (folder / "index.md").write_text(text + toctree(modules, ":maxdepth: 1"))


def build(out):
    with tempfile.TemporaryDirectory() as name:
        source = Path(name)
        for folder in ("docs", "examples"):
            shutil.copytree(ROOT / folder, source / folder)
        for file in ("CONTRIBUTING.md", "CITATION.cff"):
            shutil.copy(ROOT / file, source)
        readme = (ROOT / "README.md").read_text("utf-8")
        (source / "index.md").write_text(for_the_site(readme) + navigation(readme), "utf-8")
        for page in (source / "docs").glob("*.md"):
            page.write_text(for_the_site(page.read_text("utf-8")), "utf-8")
        write_api(source / "api")
        return build_main(["-q", "-W", "-c", str(ROOT / "docs"), "-d", str(source / ".doctrees"), name, out])


if __name__ == "__main__":
    sys.exit(build(sys.argv[1]) if len(sys.argv) == 2 else __doc__)

"""Sphinx's settings. build_site.py gathers the pages that they apply to."""

import inspect
import re
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

from milac_hw import __version__

project, release = "milac-hw", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["examples/gallery"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, since the quotes around a TOML value must stay straight

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
maximum_signature_line_length = 88
python_use_unqualified_type_names = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

sys.path.append(str(Path(__file__).parent.parent / "examples/third-party-board"))
sphinx_gallery_conf = {
    "examples_dirs": "examples/gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "within_subsection_order": "build_site.by_topic",
    "download_all_examples": False,
    "show_signature": False,
    "write_computation_times": False,
    "capture_repr": (),
    "abort_on_example_error": True,
    "thumbnail_size": (480, 300),
}

html_theme = "furo"
html_title = "milac-hw"
html_show_copyright = html_show_sourcelink = False
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]


def _as_mathml(display):
    """Browsers draw MathML by themselves, so the site needs no network."""

    def visit(writer, node):
        # Browsers stretch and lower the bar of a norm that has a subscript, unless it is plain text.
        latex = re.sub(r"\\[lr]Vert", r"\\text{‖}", node.astext())
        latex = re.sub(r"\\mathbf (\w)", r"\\mathbf{\1}", latex)  # the converter needs the braces
        writer.body.append(convert(latex, display=display))
        raise nodes.SkipNode

    return visit, None


def _escape_formulas(app, what, name, thing, options, lines):
    """In a docstring, * is a conjugate and |x| is a magnitude. Neither is markup."""
    for number, line in enumerate(lines):
        lines[number] = re.sub(r"(`[^`]*`)|([*|])", lambda found: found[1] or "\\" + found[2], line)


def _plain_signature(app, what, name, thing, options, signature, returned):
    """Without private arguments, with arrays under one name, and with the defaults that attrs makes by a factory."""

    def plain(text):
        text = re.sub(r"~?(numpy\.)?ndarray\[tuple\[[^]]*\], ~?(numpy\.)?dtype\[[^]]*\]\]", "ndarray", text)
        return re.sub(r"= ?(NOTHING|<[^>]*>)", "= ...", re.sub(r", _\w+: .*\)$", ")", text))

    return signature and plain(signature), None if what == "class" else returned and plain(returned)


def _for_subclasses(app, what, name, member, skip, options):
    """A driver must write its abstract methods, even those whose names are private."""
    return False if inspect.isfunction(member) and getattr(member, "__isabstractmethod__", False) else None


def setup(app):
    app.connect("autodoc-process-signature", _plain_signature)
    app.connect("autodoc-skip-member", _for_subclasses)
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
    app.connect("autodoc-process-docstring", _escape_formulas, priority=400)

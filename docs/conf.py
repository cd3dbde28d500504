"""Sphinx's settings. build_site.py gathers the pages that they apply to."""

import re

from docutils import nodes
from latex2mathml.converter import convert

from milac_hw import __version__

project, release = "milac-hw", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only, since the quotes around a TOML value must stay straight

default_role = "code"
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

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


def setup(app):
    app.add_html_math_renderer("mathml", _as_mathml("inline"), _as_mathml("block"))
    app.connect("autodoc-process-docstring", _escape_formulas, priority=400)

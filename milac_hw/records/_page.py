"""A self-contained HTML page, which loads nothing from elsewhere and runs no script."""

import base64
import io
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from milac_hw.files._output import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1040px; margin: 2em auto; padding: 0 1em; color: #1c2430 }
h2 { border-bottom: 1px solid #ccd3dc; margin-top: 1.6em } img { max-width: 100%; height: auto }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .8em; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e8ee }
.tight { font-size: 13px; margin-bottom: 2em } .tight td { white-space: nowrap }
pre { background: #f4f6f9; padding: 1em; overflow-x: auto } summary { cursor: pointer; margin: .5em 0 }
"""


def image(figure: "Figure", description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=140)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" width="{100 * figure.get_figwidth():.0f}" src="{source}">'


def folded(title: str, body: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{body}</details>"


def write_page(path: Path, title: str, sections: Mapping[str, str]) -> None:
    body = "\n".join(f"<h2>{escape(heading)}</h2>\n{content}" for heading, content in sections.items())
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">'
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}<title>{escape(title)}</title><style>{_STYLE}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>\n{body}\n</body></html>\n",
    )

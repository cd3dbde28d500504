"""How results show themselves: in a terminal, in a notebook, and as a pandas table."""

import codecs
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import attrs
import numpy as np

if TYPE_CHECKING:
    import pandas

T = TypeVar("T")
_MOST_ROWS, _MOST_ITEMS = 40, 8
_STYLE = "<style>.milac-hw th, .milac-hw td { text-align: left; vertical-align: top; white-space: pre-wrap }</style>"
# The error handler, for a console whose code page lacks these.
SPELL_OUT = "milac-hw"
_SPELLED = {"−": "-", "×": "x", "µ": "u", "Ω": "ohm", "λ": "lambda", "β": "beta", "σ": "sigma", "√": "sqrt", "±": "+/-"}
_SPELLED |= {"†": "+", "…": "...", "°": " deg", "·": "*", "²": "^2", "‖": "|", "≈": "~", "–": "-"}


def _spelled_out(error: Any) -> tuple[str, int]:
    return "".join(_SPELLED.get(letter, "?") for letter in error.object[error.start : error.end]), error.end


codecs.register_error(SPELL_OUT, _spelled_out)


def printable(text: str) -> str:
    """As the standard output can take it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


class View(NamedTuple):
    """A table of texts, with `notes` after it and a `lead` before it.

    Without a `header`, each row is a label and its text.
    """

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()
    lead: Sequence[str] = ()


def shown(cls: type[T]) -> type[T]:
    """Give a class a brief `repr` and a form for notebooks. Both show its `_view()`, or else its attrs fields."""
    for name, method in (("__repr__", _as_text), ("_repr_html_", _as_html)):
        setattr(cls, name, method)
    return cls


def brief(value: object) -> str:
    """A value in a few words. An array is given by its shape, and any larger object by its class."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype} array {value.shape}"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return "{" + _listed([f"{name}: {brief(item)}" for name, item in value.items()]) + "}"
    if isinstance(value, tuple | list):
        return "[" + _listed([brief(item) for item in value]) + "]"
    if value is None or isinstance(value, str | int | complex | np.generic):
        return str(value)
    return type(value).__name__


def _listed(texts: list[str]) -> str:
    if len(texts) > _MOST_ITEMS:
        texts = [*texts[:_MOST_ITEMS], f"and {len(texts) - _MOST_ITEMS} more"]
    return ", ".join(texts)


def _short_view(result: Any) -> View:
    if hasattr(result, "_view"):
        view: View = result._view()
    else:
        names = [field.name for field in attrs.fields(type(result)) if not field.name.startswith("_")]
        view = View([(name, brief(getattr(result, name))) for name in names if getattr(result, name) is not None])
    if (hidden := len(view.rows) - _MOST_ROWS) > 0:
        return view._replace(rows=view.rows[:_MOST_ROWS], notes=[f"{hidden} more rows are not shown.", *view.notes])
    return view


def _as_text(result: object) -> str:
    view = _short_view(result)
    rows = [view.header, *view.rows] if view.header else view.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return printable("\n  ".join([type(result).__name__, *view.lead, *lines, *view.notes]))


def _as_html(result: object) -> str:
    view = _short_view(result)
    lead, notes = ("".join(f"<div>{escape(line)}</div>" for line in own) for own in (view.lead, view.notes))
    title = escape(type(result).__name__)
    return f'<div class="milac-hw">{_STYLE}<b>{title}</b>{lead}{html_table(view.header, view.rows)}{notes}</div>'


def html_table(header: Sequence[str], rows: Iterable[Iterable[object]], *, tight: bool = False) -> str:
    def line(tag: str, cells: Iterable[object]) -> str:
        texts = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells)
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>"

    body = "\n".join(([line("th", header)] if header else []) + [line("td", row) for row in rows])
    style = "table tight" if tight else "table"
    return f'<div class="{style}"><table>{body}</table></div>'


def dataframe(rows: Iterable[Mapping[str, Any]]) -> "pandas.DataFrame":
    """None becomes NaN, so that a column which no row has a value for is still one of numbers."""
    import pandas

    return pandas.DataFrame([{name: math.nan if cell is None else cell for name, cell in row.items()} for row in rows])

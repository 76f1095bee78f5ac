"""Renders the HTML templates, and defines the tables and images that they show.

All text is escaped. A page's content security policy blocks external resources and every script but the one that
sorts its tables.
"""

import base64
import hashlib
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from bidsdl._version import __version__

_TEMPLATES = Path(__file__).parent / "templates"


@dataclass(frozen=True)
class Cell:
    """A table cell."""

    text: str
    value: float | None = None
    """The number to sort by. Cells without one are sorted by their text."""


@dataclass(frozen=True)
class Table:
    """A sortable table."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    kinds: Sequence[str] = ()
    """The CSS class of each row: "failed", "outlier" or an empty string."""


def number(value: float | None, format_spec: str = ",") -> Cell:
    """Return a cell for a number. It is empty if the number is None or NaN."""
    if value is None or math.isnan(value):
        return Cell("")
    return Cell(format(value, format_spec), float(value))


def picture(figure: Figure | None) -> str | None:
    """Return a figure as a data URL for an `<img>` tag. Unlike inline SVG, such an image cannot run scripts."""
    if figure is None:
        return None
    content = io.BytesIO()
    figure.savefig(content, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


def render(template: str, **values: Any) -> str:
    """Return the HTML of a page, given the file name of its template and the template's variables."""
    script = (_TEMPLATES / "sort.js").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = environment.get_template(template)
    return page.render(script=script, script_hash=script_hash, version=__version__, **values)

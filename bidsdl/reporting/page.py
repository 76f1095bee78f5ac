"""Fills in the templates. All text is escaped, and a page may load nothing and run only its own script."""

import base64
import hashlib
import io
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
    text: str
    value: float | None = None
    """What it sorts by, if that is not its text."""


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    kinds: Sequence[str] = ()
    """Of each row: `failed`, `outlier` or nothing."""


def number(value: float | None, form: str = ",") -> Cell:
    return Cell("") if value is None or value != value else Cell(format(value, form), float(value))


def picture(figure: Figure | None) -> str | None:
    """Return a figure as the address of an image, in which a browser runs nothing."""
    if figure is None:
        return None
    content = io.BytesIO()
    figure.savefig(content, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(content.getvalue()).decode()}"


def render(template: str, **values: Any) -> str:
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

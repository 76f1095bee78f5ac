"""The tables that notebooks show for a store and a run."""

from collections.abc import Iterable, Sequence
from html import escape

_LEFT = 'style="text-align: left"'
# MathJax would typeset whatever stands between two dollar signs in a label or a path.
_NO_MATH = 'class="tex2jax_ignore mathjax_ignore"'


def html_table(rows: Iterable[Sequence[object]], caption: str = "", header: Sequence[str] = ()) -> str:
    """Return a table whose first column holds the titles of the rows. All text is escaped."""
    lines = [f"<caption {_LEFT}><b>{escape(caption)}</b></caption>"] if caption else []
    if header:
        lines.append(f"<tr>{_cells('th', header)}</tr>")
    lines += [f"<tr>{_cells('th', row[:1])}{_cells('td', row[1:])}</tr>" for row in rows]
    return "\n".join([f"<table {_NO_MATH}>", *lines, "</table>"])


def _cells(tag: str, values: Sequence[object]) -> str:
    return "".join(f"<{tag} {_LEFT}>{escape(str(value))}</{tag}>" for value in values)

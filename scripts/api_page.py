"""A hook of MkDocs that puts every public function and class on the manual's API page."""

import importlib
from collections.abc import Iterator
from typing import Any

_MARKER = "<!-- scripts/api_page.py inserts the docstrings here. -->"
_MODULES = ("bidsdl", "bidsdl.models", "bidsdl.preprocess")


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(_MARKER, "\n\n".join(_directives())) if _MARKER in markdown else markdown


def _directives() -> Iterator[str]:
    """Yield a heading for each module, and the directive of mkdocstrings for each of its names."""
    for name in _MODULES:
        yield f"## `{name}`"
        yield from (f"::: {name}.{member}" for member in importlib.import_module(name).__all__)

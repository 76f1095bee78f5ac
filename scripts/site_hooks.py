"""The hook of MkDocs that turns the manual's Markdown, as written for GitHub, into the pages of the site."""

import importlib
import re
from collections.abc import Iterator
from typing import Any

_MARKER = "<!-- scripts/site_hooks.py inserts the docstrings here. -->"
_MODULES = {
    "bidsdl": ["EpochDataModule", "stream.loader.Loader"],
    "bidsdl.models": [],
    "bidsdl.preprocess": [],
}
"""The public modules, each with the public classes that its `__all__` leaves out."""


def on_page_markdown(markdown: str, **_: Any) -> str:
    if _MARKER in markdown:
        return markdown.replace(_MARKER, "\n\n".join(_directives()))
    return re.sub(r"^\|.*", lambda row: _unescape_pipes(row[0]), markdown, flags=re.MULTILINE)


def _directives() -> Iterator[str]:
    """Yield a heading for each module, and the directive of mkdocstrings for each of its names."""
    for name, others in _MODULES.items():
        yield f"## `{name}`"
        members = [*importlib.import_module(name).__all__, *others]
        yield from (f"::: {name}.{member}" for member in sorted(members, key=_functions_first))


def _functions_first(member: str) -> tuple[bool, str]:
    name = member.rpartition(".")[2]
    return name[0].isupper(), name


def _unescape_pipes(row: str) -> str:
    """GitHub needs a backslash before a pipe in a table's code, and MkDocs would show that backslash."""
    return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row)

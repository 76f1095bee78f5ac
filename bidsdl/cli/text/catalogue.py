"""Formats the datasets of the catalogue for the terminal."""

import textwrap
from typing import Any

from bidsdl.cli.text.lines import align_columns, join_lines
from bidsdl.core.formatting import join_truncated, pluralize

_MAX_DETAILED = 5
_HEADER = ("Dataset", "Subjects", "Hours", "Channels", "Hz", "Licence", "Title")


def catalogue_summary(entries: list[dict[str, Any]]) -> str:
    """Format the result of `bidsdl.datasets`: a few datasets in full, and more as a table."""
    if not entries:
        return "No dataset in the catalogue matches. Use fewer words or conditions."
    if len(entries) <= _MAX_DETAILED:
        return "\n\n".join(map(_details, entries))
    footer = (
        f"{pluralize(len(entries), 'dataset')}. To see the tasks, targets, tags and command of one: "
        f"bidsdl datasets {entries[0]['id']}"
    )
    return join_lines([*align_columns([_HEADER, *map(_row, entries)], indent=""), "", footer])


def _row(entry: dict[str, Any]) -> tuple[str, ...]:
    numbers = (_format_number(entry[key]) for key in ("subjects", "hours", "channels", "rate"))
    return entry["id"], *numbers, _shorten(entry["license"], 12), _shorten(entry["title"], 64)


def _details(entry: dict[str, Any]) -> str:
    size = [pluralize(entry["subjects"], "subject"), pluralize(entry["recordings"], "recording")]
    if entry["hours"] is not None:
        size.append(f"{_format_number(entry['hours'])} h")
    rows = [
        ("Licence", entry["license"] or "n/a"),
        ("DOI", entry["doi"] or "n/a"),
        ("Size", ", ".join(size)),
        ("Cap", entry["cap"] or "n/a"),
        ("EEG channels", _format_number(entry["channels"])),
        ("Rate (Hz)", _format_number(entry["rate"])),
        ("Tasks", join_truncated(entry["tasks"], 12)),
        ("Targets", join_truncated(entry["targets"], 12)),
        ("HED tags", join_truncated(entry["tags"], 12)),
        ("Inferred tags", join_truncated(entry["inferred_tags"], 12)),
        ("To convert it", entry["command"]),
    ]
    return join_lines([f"{entry['id']}: {entry['title'] or 'Unnamed dataset'}", *align_columns(rows)])


def _format_number(number: float | None) -> str:
    return "n/a" if number is None else f"{number:,g}"


def _shorten(text: str | None, width: int) -> str:
    return textwrap.shorten(text or "n/a", width, placeholder="…")

"""Formats the report of `inspect` for the terminal."""

import textwrap
from collections import Counter
from typing import Any

from bidsdl.cli.text import align_columns, join_lines
from bidsdl.core.formatting import join_truncated, pluralize

_MAX_ROWS = 40


def dataset_summary(report: dict[str, Any]) -> str:
    """Format the result of `bidsdl.inspect`, followed by the command that converts the dataset."""
    duration = _format_duration(report["seconds"])
    if unknown := report["recordings_of_unknown_length"]:
        duration += f" (and {unknown:,} of unknown length)"
    lines = [
        f"{report['name'] or 'Unnamed dataset'}: {pluralize(report['subjects'], 'subject')}, "
        f"{pluralize(report['recordings'], 'recording')}, {duration}"
    ]
    participants = {f"{name}: {_format_values(entry)}": entry for name, entry in report["participant_columns"].items()}
    sections = {
        "HED tags (--hed)": report["tags"],
        "Definitions (--hed)": report["definitions"],
        "Tasks (--where task=…)": report["tasks"],
        **{f"Event values (--where {name}=…)": values for name, values in report["event_values"].items()},
        "Participant columns": participants,
        "Rates (Hz)": report["rates"],
    }
    for title, entries in sections.items():
        rows = [
            (textwrap.shorten(name, 70) if " " in name else name, *_coverage_cells(entry))
            for name, entry in entries.items()
        ]
        lines += ["", title, *(align_columns(rows[:_MAX_ROWS]) or ["  none"])]
        if len(rows) > _MAX_ROWS:
            lines.append(f"  and {len(rows) - _MAX_ROWS:,} more, which --json lists")
    lines += ["", "Channel sets"]
    for entry in report["channel_sets"][:10]:
        types = ", ".join(f"{count} {kind}" for kind, count in Counter(entry["channels"].values()).items())
        lines += [
            f"  {types}  {'  '.join(_coverage_cells(entry))}".rstrip(),
            f"    {join_truncated(entry['channels'], 32)}",
        ]
    if report["unreadable"]:
        lines += ["", "Unreadable", *align_columns(list(report["unreadable"].items())[:10])]
    if report["problem"]:
        lines += ["", f"Fix this before running the command below. {report['problem']}"]
    return join_lines([*lines, "", "To convert it:", f"  {report['command']}"])


def _coverage_cells(entry: dict[str, Any]) -> tuple[str, str, str]:
    events = pluralize(entry["events"], "event") if entry.get("events") else ""
    return pluralize(entry["recordings"], "recording"), _format_duration(entry["seconds"]), events


def _format_values(entry: dict[str, Any]) -> str:
    if "range" in entry:
        return "{:g} to {:g}".format(*entry["range"])
    return join_truncated((f"{value} ({count})" for value, count in entry["values"].items()), 4)


def _format_duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

"""Formats the report of `inspect` for the terminal.

Values are printed whole and with their own spacing, so that they can be pasted into `--where`.
"""

import textwrap
from collections import Counter
from typing import Any

from bidsdl.cli.text.lines import align_columns, join_lines
from bidsdl.core.formatting import join_truncated, pluralize

_MAX_ROWS = 40
_MAX_LISTED = 10
_MAX_VALUES_OF_A_COLUMN = 8
_MAX_DESCRIPTION = 160

Entries = dict[str, dict[str, Any]]


def dataset_summary(report: dict[str, Any]) -> str:
    """Format the result of `bidsdl.inspect`, followed by the command that converts the dataset."""
    duration = _format_duration(report["seconds"])
    if unknown := report["recordings_of_unknown_length"]:
        duration += f" (and {unknown:,} of unknown length)"
    lines = [
        f"{report['name'] or 'Unnamed dataset'}: {pluralize(report['subjects'], 'subject')}, "
        f"{pluralize(report['recordings'], 'recording')}, {duration}"
    ]
    sections = {
        "HED tags (--hed)": _coverage_lines(report["tags"]) or ["  none"],
        "Definitions (--hed)": _coverage_lines(report["definitions"]),
        "Inferred tags (--hed), read from the dataset's words": _inferred_lines(report["inferred_tags"]),
        "Tasks (--where 'task=…')": _coverage_lines(report["tasks"]),
    }
    for title, columns in (("Entity values", report["entities"]), ("Event values", report["event_values"])):
        sections |= {f"{title} (--where '{name}=…')": _coverage_lines(values) for name, values in columns.items()}
    sections |= {
        "Participant columns (--where, --label)": _participant_lines(report["participant_columns"]),
        "Rates (Hz)": _coverage_lines(report["rates"]),
        "Caps": _cap_lines(report["channel_sets"]),
        "Event times that do not fit the recording": _failure_lines(report["mistimed"]),
        "Unreadable": _failure_lines(report["unreadable"]),
    }
    for title, content in sections.items():
        lines += ["", title, *content] if content else []
    return join_lines([*lines, *_command_lines(report)])


def _coverage_lines(entries: Entries) -> list[str]:
    rows = [
        (value, *_coverage_cells(entry), _shorten(entry.get("description", "")))
        for value, entry in list(entries.items())[:_MAX_ROWS]
    ]
    return align_columns(rows) + _more(len(entries) - _MAX_ROWS)


def _inferred_lines(entries: Entries) -> list[str]:
    sources = list(dict.fromkeys(source for entry in entries.values() for source in entry["from"]))
    listed = [f"    {source}" for source in sources[:_MAX_ROWS]]
    return _coverage_lines(entries) + listed + _more(len(sources) - _MAX_ROWS, indent="    ")


def _participant_lines(columns: Entries) -> list[str]:
    """Return a line for each column, and under it a line for each of its first values if they are not numbers."""
    shown = list(columns.items())[:_MAX_ROWS]
    headings = align_columns([(name, *_coverage_cells(entry)[:2], _format_range(entry)) for name, entry in shown])
    lines = []
    for heading, (_, entry) in zip(headings, shown, strict=True):
        values, descriptions = entry.get("values", {}), entry.get("descriptions", {})
        rows = [
            (value, pluralize(count, "subject"), _shorten(descriptions.get(value, "")))
            for value, count in list(values.items())[:_MAX_VALUES_OF_A_COLUMN]
        ]
        lines += [heading, *align_columns(rows, indent="    "), *_more(len(values) - len(rows), indent="    ")]
    return lines + _more(len(columns) - _MAX_ROWS)


def _cap_lines(channel_sets: list[dict[str, Any]]) -> list[str]:
    lines = []
    for entry in channel_sets[:_MAX_LISTED]:
        types = ", ".join(f"{count} {kind}" for kind, count in Counter(entry["channels"].values()).items())
        lines += [
            f"  {entry['name']}: {types}  {'  '.join(_coverage_cells(entry))}".rstrip(),
            f"    {join_truncated(entry['channels'], 32)}",
        ]
    return lines + _more(len(channel_sets) - _MAX_LISTED)


def _failure_lines(failures: dict[str, str]) -> list[str]:
    return align_columns(list(failures.items())[:_MAX_LISTED]) + _more(len(failures) - _MAX_LISTED)


def _command_lines(report: dict[str, Any]) -> list[str]:
    notes = [report["adaptation"]] if report["adaptation"] else []
    if excluded := report["excluded"]:
        name, reason = next(iter(excluded.items()))
        notes.append(f"The command below leaves out {pluralize(len(excluded), 'recording')}. {name}: {reason}")
    if report["problem"]:
        notes.append(f"Fix this before running the command below. {report['problem']}")
    return [*(line for note in notes for line in ("", note)), "", "To convert it:", f"  {report['command']}"]


def _more(count: int, indent: str = "  ") -> list[str]:
    return [f"{indent}and {count:,} more, which --json lists"] if count > 0 else []


def _shorten(description: str) -> str:
    return textwrap.shorten(description, _MAX_DESCRIPTION, placeholder="…")


def _coverage_cells(entry: dict[str, Any]) -> tuple[str, str, str]:
    events = pluralize(entry["events"], "event") if entry.get("events") else ""
    return pluralize(entry["recordings"], "recording"), _format_duration(entry["seconds"]), events


def _format_range(entry: dict[str, Any]) -> str:
    return "" if "values" in entry else "{:.15g} to {:.15g}".format(*entry["range"])


def _format_duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

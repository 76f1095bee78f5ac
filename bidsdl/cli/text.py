"""Formats datasets, stores and estimates for the terminal."""

import json
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from bidsdl.core.formatting import format_drop_counts, join_truncated, pluralize
from bidsdl.core.tsv import printable

_MAX_ROWS = 40
_MAX_FAILURES = 10
_STATUS_WORDS = {"converted": "converted", "empty": "without epochs", "failed": "failed"}


def join_lines(lines: list[str]) -> str:
    """Join lines, and make control characters harmless, because names can come from untrusted files."""
    return "\n".join(map(printable, lines))


def align_columns(rows: Sequence[tuple[str, ...]], indent: str = "  ") -> list[str]:
    """Return one line per row, with the cells padded so that the columns line up."""
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]) - 1)] if rows else []
    return [(indent + "  ".join([*map(str.ljust, row, widths), row[-1]])).rstrip() for row in rows]


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))


def store_summary(info: dict[str, Any]) -> str:
    """Format the result of `bidsdl.info`, followed by the code that streams the store."""
    shape = f"{len(info['channels'])} × {info['n_times']} at {info['sfreq']:g} Hz"
    url = json.dumps(info["url"], ensure_ascii=False)
    split = ', split="train"' if info["splits"]["train"]["epochs"] else ""
    return join_lines(
        [
            f"{info['url']}: {pluralize(info['epochs'], 'epoch')} of {shape}, as {info['format']}",
            *align_columns(_store_rows(info)),
            "",
            "To stream it:",
            "  import bidsdl",
            f"  batches = bidsdl.loader({url}{split}, shuffle=True)",
        ]
    )


def _store_rows(info: dict[str, Any]) -> list[tuple[str, str]]:
    splits = [
        f"{name} {split['epochs']:,} ({pluralize(split['subjects'], 'subject')})"
        for name, split in info["splits"].items()
    ]
    content_rows = [
        ("Labels", join_truncated((f"{label} {count:,}" for label, count in info["labels"].items()), 20)),
        ("Splits", ", ".join(splits)),
        ("Channels", join_truncated(info["channels"], 32)),
    ]
    outcomes = info["recordings"]
    if not outcomes:  # A store of simulated sources has no recordings.
        return content_rows
    statuses = Counter(outcome["status"] for outcome in outcomes)
    recordings = [f"{statuses[status]:,} {word}" for status, word in _STATUS_WORDS.items() if statuses[status]]
    references = Counter("/".join(outcome["reference"]) or "as recorded" for outcome in outcomes if outcome["epochs"])
    bad_channels = Counter(name for outcome in outcomes for name in outcome["bad_channels"])
    failures = {outcome["name"]: outcome["reason"] for outcome in outcomes if outcome["status"] == "failed"}
    return [
        ("Recordings", ", ".join(recordings)),
        *content_rows,
        ("Reference", _format_recording_counts(references)),
        ("Bad channels", _format_recording_counts(bad_channels)),
        ("Interpolated", _format_recording_counts(Counter(info["filled_channels"]))),
        *_titled_rows("Dropped", format_drop_counts(info["dropped"]) or ["nothing"]),
        *_titled_rows("Failed", _failure_lines(failures, ", which `bidsdl info --json` lists")),
    ]


def estimate_summary(estimate: dict[str, Any]) -> str:
    """Format the result of a dry run of `bidsdl.convert`."""
    to_read = f"{estimate['recordings_to_read']:,} to read, {estimate['jobs']} at a time"
    rows = [
        ("Recordings", f"{estimate['recordings']:,} ({to_read})"),
        ("Epochs", f"at most {estimate['epochs']:,} ({estimate['epochs_to_write']:,} to write)"),
        ("To read", _format_bytes(estimate["bytes_to_read"])),
        ("To write", f"{_format_bytes(estimate['bytes_to_write'])}, plus the same amount in temporary files"),
        *_titled_rows("Will fail", _failure_lines(estimate["failures"])),
    ]
    return join_lines([f"{estimate['url']}: a dry run, so nothing is written", *align_columns(rows)])


def _titled_rows(title: str, lines: list[str]) -> list[tuple[str, str]]:
    """Return one row per line, with the title in the first row only."""
    return [(title if number == 0 else "", line) for number, line in enumerate(lines)]


def _failure_lines(failures: dict[str, str], hint: str = "") -> list[str]:
    """List the first few failures. If there are more, count them, and append `hint`."""
    lines = [f"{name}: {reason}" for name, reason in failures.items()]
    if len(lines) > _MAX_FAILURES:
        return [*lines[:_MAX_FAILURES], f"and {len(lines) - _MAX_FAILURES} more{hint}"]
    return lines


def _format_bytes(count: int) -> str:
    power = min((len(str(count)) - 1) // 3, 4)
    return f"{count / 1000**power:.1f} {'kMGT'[power - 1]}B" if power else f"{count} bytes"


def _format_recording_counts(counts: Counter[str]) -> str:
    return join_truncated((f"{name} (in {count:,})" for name, count in counts.most_common()), 12)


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

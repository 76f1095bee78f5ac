"""Results as text for a terminal."""

import json
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

from bidsdl.core.formatting import format_drop_counts, join_truncated, pluralize
from bidsdl.core.tsv import printable

_MAX_ROWS = 40


def join_lines(lines: list[str]) -> str:
    """Join lines. Names come from other people's files, and must not steer the terminal."""
    return "\n".join(map(printable, lines))


def align_columns(rows: Sequence[tuple[str, ...]], indent: str = "  ") -> list[str]:
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]) - 1)] if rows else []
    return [(indent + "  ".join([*map(str.ljust, row, widths), row[-1]])).rstrip() for row in rows]


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=2))


def store_summary(info: dict[str, Any]) -> str:
    outcomes = info["recordings"]
    statuses = Counter(outcome["status"] for outcome in outcomes)
    words = {"converted": "converted", "empty": "without epochs", "failed": "failed"}
    references = Counter("/".join(outcome["reference"]) or "as recorded" for outcome in outcomes if outcome["epochs"])
    bad = Counter(name for outcome in outcomes for name in outcome["bad_channels"])
    splits = [
        f"{name} {split['epochs']:,} ({pluralize(split['subjects'], 'subject')})"
        for name, split in info["splits"].items()
    ]
    dropped = format_drop_counts(info["dropped"]) or ["nothing"]
    failed = [f"{outcome['name']}: {outcome['reason']}" for outcome in outcomes if outcome["status"] == "failed"]
    failed[10:] = [f"and {len(failed) - 10} more, which `bidsdl info --json` lists"] * (len(failed) > 10)
    rows = [
        ("Recordings", ", ".join(f"{statuses[status]:,} {word}" for status, word in words.items() if statuses[status])),
        ("Labels", join_truncated((f"{label} {count:,}" for label, count in info["labels"].items()), 20)),
        ("Splits", ", ".join(splits)),
        ("Channels", join_truncated(info["channels"], 32)),
        ("Reference", _format_recording_counts(references)),
        ("Bad channels", _format_recording_counts(bad)),
        ("Filled in", _format_recording_counts(Counter(info["filled_channels"]))),
        *(("Dropped" * (i == 0), line) for i, line in enumerate(dropped)),
        *(("Failed" * (i == 0), line) for i, line in enumerate(failed)),
    ]
    if not outcomes:  # It was simulated, not converted.
        rows = [row for row in rows if row[0] in ("Labels", "Splits", "Channels")]
    shape = f"{len(info['channels'])} × {info['n_times']} at {info['sfreq']:g} Hz"
    split = ', split="train"' * bool(info["splits"]["train"]["epochs"])
    return join_lines(
        [
            f"{info['url']}: {pluralize(info['epochs'], 'epoch')} of {shape}, as {info['format']}",
            *align_columns(rows),
            "",
            "To stream it:",
            "  import bidsdl",
            f"  batches = bidsdl.loader({json.dumps(info['url'], ensure_ascii=False)}{split}, shuffle=True)",
        ]
    )


def estimate_summary(estimate: dict[str, Any]) -> str:
    to_read = f"{estimate['recordings_to_read']:,} to read, {estimate['jobs']} at a time"
    failing = [f"{name}: {reason}" for name, reason in estimate["failures"].items()]
    failing[10:] = [f"and {len(failing) - 10} more"] * (len(failing) > 10)
    rows = [
        ("Recordings", f"{estimate['recordings']:,} ({to_read})"),
        ("Epochs", f"at most {estimate['epochs']:,} ({estimate['epochs_to_write']:,} to write)"),
        ("To read", _format_bytes(estimate["bytes_to_read"])),
        ("To write", f"{_format_bytes(estimate['bytes_to_write'])}, and as much again of scratch until the end"),
        *(("Will fail" * (i == 0), line) for i, line in enumerate(failing)),
    ]
    return join_lines([f"{estimate['url']}: a dry run, so nothing is written", *align_columns(rows)])


def _format_bytes(count: int) -> str:
    power = min((len(str(count)) - 1) // 3, 4)
    return f"{count / 1000**power:.1f} {'kMGT'[power - 1]}B" if power else f"{count} bytes"


def _format_recording_counts(counts: Counter[str]) -> str:
    return join_truncated((f"{name} (in {count:,})" for name, count in counts.most_common()), 12)


def dataset_summary(report: dict[str, Any]) -> str:
    unknown = report["recordings_of_unknown_length"]
    lines = [
        f"{report['name'] or 'Unnamed dataset'}: {pluralize(report['subjects'], 'subject')}, "
        f"{pluralize(report['recordings'], 'recording')}, {_format_duration(report['seconds'])}"
        + f" (and {unknown:,} of unknown length)"
        * bool(unknown)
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
        more = [f"  and {len(rows) - _MAX_ROWS:,} more, which --json lists"] * (len(rows) > _MAX_ROWS)
        lines += ["", title, *(align_columns(rows[:_MAX_ROWS]) or ["  none"]), *more]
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
        lines += ["", f"The command below needs this put right first. {report['problem']}"]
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

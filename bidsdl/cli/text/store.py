"""Formats stores and estimates for the terminal."""

import json
from collections import Counter
from typing import Any

from bidsdl.cli.text.lines import align_columns, join_lines
from bidsdl.core.formatting import format_drop_counts, join_truncated, pluralize, source_details

_MAX_FAILURES = 10
_STATUS_WORDS = {"converted": "converted", "empty": "without epochs", "failed": "failed"}


def store_summary(info: dict[str, Any]) -> str:
    """Format the result of `bidsdl.info`, followed by the code that streams the store."""
    shape = f"{len(info['channels'])} × {info['n_times']} at {info['sfreq']:g} Hz"
    precision = "" if info["dtype"] == "float32" else f" in {info['dtype']}"
    url = json.dumps(info["url"], ensure_ascii=False)
    split = ', split="train"' if info["splits"]["train"]["epochs"] else ""
    return join_lines(
        [
            f"{info['url']}: {pluralize(info['epochs'], 'epoch')} of {shape}, as {info['format']}{precision}",
            *align_columns(_store_rows(info)),
            "",
            "To stream it:",
            "  import bidsdl",
            f"  batches = bidsdl.loader({url}{split}, shuffle=True)",
        ]
    )


def _store_rows(info: dict[str, Any]) -> list[tuple[str, str]]:
    from bidsdl.store.summary import contents

    content_rows = contents(info)
    outcomes = info["recordings"]
    if not outcomes:  # A store of simulated sources has no recordings.
        return content_rows
    statuses = Counter(outcome["status"] for outcome in outcomes)
    recordings = [f"{statuses[status]:,} {word}" for status, word in _STATUS_WORDS.items() if statuses[status]]
    references = Counter("/".join(outcome["reference"]) or "as recorded" for outcome in outcomes if outcome["epochs"])
    bad_channels = Counter(name for outcome in outcomes for name in outcome["bad_channels"])
    failures = {outcome["name"]: outcome["reason"] for outcome in outcomes if outcome["status"] == "failed"}
    source, details = info["source"], source_details(info["source"])
    dataset = ", ".join([str(source.get("accession") or source.get("name") or source.get("folder")), *details])
    return [
        *([("Dataset", dataset)] if details else []),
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

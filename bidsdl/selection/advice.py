"""Describes what a dataset offers, for the error that is raised when a selection matches nothing."""

from collections import Counter, defaultdict

from bidsdl.bids.events.recording_events import MARKER_COLUMNS
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.selection.metadata import DatasetMetadata

_MAX_CODES = 32
"""An integer column with more distinct values than this holds measurements, not event codes."""


def count_event_values(metadata: DatasetMetadata) -> dict[str, Counter[str]]:
    """Count the values of each categorical event column, by column key. Columns of measurements are left out."""
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    categorical = set(MARKER_COLUMNS)
    for recording in metadata.recordings:
        events = metadata.events[recording.name]
        for key in events.columns:
            if key in ("onset", "duration", "sample", "hed"):
                continue
            totals[key].update(event.cells[key] for event in events.events if key in event.cells)
            entry = events.sidecar.get(key, {})
            if entry.get("levels") or isinstance(entry.get("hed"), dict):
                categorical.add(key)
    return {
        key: counts
        for key, counts in totals.items()
        if counts and (key in categorical or _are_event_codes(counts) or not cells.are_numbers(counts))
    }


def _are_event_codes(counts: Counter[str]) -> bool:
    return len(counts) <= _MAX_CODES and all(value.lstrip("-").isdigit() for value in counts)


def count_values_by_column_name(metadata: DatasetMetadata) -> dict[str, Counter[str]]:
    """Count the tasks, and the values of each categorical event column, by the name that a selection uses."""
    names = {column.key: column.name for column in metadata.columns if column.source == "event"}
    tasks = Counter(recording.entities["task"] for recording in metadata.recordings if "task" in recording.entities)
    return {"task": tasks} | {names[key]: counts for key, counts in count_event_values(metadata).items()}


def format_column_values(metadata: DatasetMetadata) -> list[str]:
    """Return one line with the tasks, and one line with the values of each categorical event column."""
    columns = count_values_by_column_name(metadata)
    return [f"  {name}: {join_truncated(dict(counts.most_common()), 12)}" for name, counts in columns.items() if counts]

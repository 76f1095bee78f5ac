"""Describes what a dataset offers, for the error that is raised when a selection matches nothing."""

import re
from collections import Counter, defaultdict

from bidsdl.bids.events import MARKER_COLUMNS
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import command, option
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


def _count_values_by_column_name(metadata: DatasetMetadata) -> dict[str, Counter[str]]:
    names = {column.key: column.name for column in metadata.columns if column.source == "event"}
    tasks = Counter(recording.entities["task"] for recording in metadata.recordings if "task" in recording.entities)
    return {"task": tasks} | {names[key]: counts for key, counts in count_event_values(metadata).items()}


def format_column_values(metadata: DatasetMetadata) -> list[str]:
    """Return one line with the tasks, and one line with the values of each categorical event column."""
    columns = _count_values_by_column_name(metadata)
    return [f"  {name}: {join_truncated(dict(counts.most_common()), 12)}" for name, counts in columns.items() if counts]


def describe_alternatives(metadata: DatasetMetadata, tags: list[str], missing: list[str]) -> str:
    """List the dataset's tags, tasks and event values, and suggest a command that selects one of them.

    Args:
        metadata: The dataset's metadata.
        tags: The tags that occur in the dataset, most common first.
        missing: The query terms that matched nothing. The suggestion is the tag or value most similar to these.
    """
    if tags:
        lines = ["The dataset has", f"  tags: {join_truncated(tags, 20)}"]
    else:
        lines = ["The dataset has no HED tags. It has"]
    lines += format_column_values(metadata)

    url = metadata.dataset.url
    lines += [
        f"Select by one of those, as in: {command('convert', url, **_most_similar_selection(metadata, tags, missing))}",
        f"Or tag its events yourself: run {command('inspect', url, starter='FILE')}, fill in that file, and add "
        f"{option('annotate', 'FILE')}.",
    ]
    return "\n".join(lines)


def _most_similar_selection(metadata: DatasetMetadata, tags: list[str], missing: list[str]) -> dict[str, str]:
    """Return the `hed` or `where` argument whose tag or value contains the most word stems of the missing terms."""
    words = {word for text in missing for word in re.findall(r"[a-z]{3,}", text.casefold())}
    candidates = [(tag, {"hed": tag}) for tag in tags]
    for name, values in _count_values_by_column_name(metadata).items():
        candidates += [(value, {"where": f"{name}={value}"}) for value in values]
    if not candidates:
        return {}
    _, selection = max(candidates, key=lambda candidate: sum(word[:5] in candidate[0].casefold() for word in words))
    return selection

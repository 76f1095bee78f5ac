"""Says what there is to select, when a selection finds nothing."""

import re
import shlex
from collections import Counter, defaultdict

from bidsdl.bids.events import MARKER_COLUMNS
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.selection.metadata import DatasetMetadata

_MAX_CODES = 32


def event_values(metadata: DatasetMetadata) -> dict[str, Counter[str]]:
    """Count the values of each column that names kinds of event, as opposed to measuring them, by column key."""
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    described = set(MARKER_COLUMNS)
    for events in (metadata.events[recording.name] for recording in metadata.recordings):
        for key in (key for key in events.columns if key not in ("onset", "duration", "sample", "hed")):
            totals[key].update(event.cells[key] for event in events.events if key in event.cells)
            entry = events.sidecar.get(key, {})
            if entry.get("levels") or isinstance(entry.get("hed"), dict):
                described.add(key)
    return {
        key: counts
        for key, counts in totals.items()
        if counts and (key in described or _are_codes(counts) or not cells.are_numbers(counts))
    }


def _are_codes(counts: Counter[str]) -> bool:
    return len(counts) <= _MAX_CODES and all(value.lstrip("-").isdigit() for value in counts)


def _values_by_name(metadata: DatasetMetadata) -> dict[str, Counter[str]]:
    names = {column.key: column.name for column in metadata.columns if column.source == "event"}
    tasks = Counter(recording.entities["task"] for recording in metadata.recordings if "task" in recording.entities)
    return {"task": tasks} | {names[key]: counts for key, counts in event_values(metadata).items()}


def columns_and_values(metadata: DatasetMetadata) -> list[str]:
    """Return a line for the tasks, and one for each event column's values."""
    columns = _values_by_name(metadata)
    return [f"  {name}: {join_truncated(dict(counts.most_common()), 12)}" for name, counts in columns.items() if counts]


def what_exists(metadata: DatasetMetadata, tags: dict[str, int], sought: list[str]) -> str:
    """List the tags, tasks and event values, with the command that selects the one most like what was sought."""
    columns = _values_by_name(metadata)
    lines = [f"  tags: {join_truncated(tags, 20)}"] * bool(tags) + columns_and_values(metadata)
    words = {word for text in sought for word in re.findall(r"[a-z]{3,}", text.casefold())}
    options = [(f"--where {shlex.quote(f'{name}={value}')}", value) for name in columns for value in columns[name]]
    options = [(f"--hed {shlex.quote(tag)}", tag) for tag in tags] + options
    flags = max(options, key=lambda option: sum(word[:5] in option[1].casefold() for word in words), default=("",))[0]
    root = shlex.quote(metadata.dataset.url)
    return "\n".join(
        [
            "The dataset has" if tags else "The dataset has no HED tags. It has",
            *lines,
            f"Select by one of those, as in: bidsdl convert {root} {flags}",
            f"Or tag its events yourself: bidsdl inspect {root} --starter FILE, fill that in, and add --annotate FILE.",
        ]
    )

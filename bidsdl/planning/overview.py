"""Describes what a dataset offers to select by: its tags, tasks, columns, rates and caps."""

import math
from collections import Counter, defaultdict
from contextlib import suppress
from functools import cache
from typing import Any

from bidsdl.bids.channels.montage import Montage, read_montage
from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals.signal_file import read_header
from bidsdl.bids.tables.sidecars import describe_value
from bidsdl.core import cells
from bidsdl.core.text import get_entry
from bidsdl.errors import BidsdlError, RecordingError, suppress_messages
from bidsdl.planning.coverage import Coverage, EventCoverage
from bidsdl.selection.advice import count_event_values
from bidsdl.selection.columns import ENTITIES, Column
from bidsdl.selection.criteria import Selection
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.inference import infer_tags, with_inferred_tags
from bidsdl.selection.metadata import DatasetMetadata

Entries = dict[str, dict[str, Any]]


def describe_dataset(metadata: DatasetMetadata, selection: Selection) -> dict[str, Any]:
    """Return the report of `inspect`, without the suggested command."""
    categorical = count_event_values(metadata)
    columns = [column for column in metadata.columns if column.source == "event" and column.key in categorical]
    events = EventCoverage(metadata, DatasetHed(metadata, selection), columns)
    failures = dict(metadata.failures)
    for recording in metadata.recordings:
        try:
            events.add(recording)
        except BidsdlError as error:
            failures[recording.name] = str(error)

    lengths = {recording.name: metadata.events[recording.name].timeline.length for recording in metadata.recordings}
    seconds = {name: length if math.isfinite(length) else 0 for name, length in lengths.items()}
    tasks, rates = Coverage(), Coverage()
    for recording in metadata.recordings:
        tasks.add(recording.entities.get("task", "n/a"), seconds[recording.name])
        rates.add(_format_sfreq(recording), seconds[recording.name])
    channel_sets, unreadable_caps = _describe_caps(metadata.recordings, seconds)

    tags = events.tags.ranked()
    return {
        "name": get_entry(metadata.dataset.description, "Name"),
        "subjects": len({recording.entities["subject"] for recording in metadata.dataset.recordings}),
        "recordings": len(metadata.dataset.recordings),
        "seconds": round(sum(seconds.values()), 3),
        "recordings_of_unknown_length": sum(map(math.isinf, lengths.values())),
        "tags": {name: counts for name, counts in tags.items() if not name.startswith("Def/")},
        "definitions": {name: counts for name, counts in tags.items() if name.startswith("Def/")},
        "inferred_tags": _describe_inferred_tags(metadata, selection, tags) if selection.auto_annotate else {},
        "tasks": tasks.ranked(),
        "entities": _describe_entities(metadata, seconds),
        "event_values": events.values(),
        "participant_columns": _describe_participant_columns(metadata, seconds),
        "rates": rates.ranked(),
        "channel_sets": channel_sets,
        "mistimed": {name: each.problem for name, each in metadata.events.items() if each.problem},
        "unreadable": unreadable_caps | failures,
    }


def _describe_inferred_tags(metadata: DatasetMetadata, selection: Selection, own_tags: Entries) -> Entries:
    """Count the tags that can be inferred. One that the dataset uses itself is never inferred for a query."""
    inferred = infer_tags(metadata)
    sources: dict[str, list[str]] = defaultdict(list)
    for each in inferred:
        for name in each.tag_names:
            if name not in own_tags:
                sources[name].append(each.describe())
    if not sources:
        return {}

    tagged = with_inferred_tags(metadata, inferred)
    with suppress_messages():
        coverage = EventCoverage(tagged, DatasetHed(tagged, selection))
    for recording in metadata.recordings:
        if any(recording.name in each.recordings for each in inferred):
            with suppress(BidsdlError):  # The recording is listed as unreadable already.
                coverage.add(recording)
    ranked = coverage.tags.ranked()
    return {name: counts | {"from": sources[name]} for name, counts in ranked.items() if name in sources}


def _describe_entities(metadata: DatasetMetadata, seconds: dict[str, float]) -> dict[str, Entries]:
    """Count the values of the entities that may name a condition, such as `session` and `acquisition`."""
    coverage: dict[str, Coverage] = defaultdict(Coverage)
    for recording in metadata.recordings:
        for key, value in recording.entities.items():
            if key == "session" or key not in ENTITIES:
                coverage[key].add(value, seconds[recording.name])
    return {key: each.ranked() for key, each in coverage.items()}


def _describe_participant_columns(metadata: DatasetMetadata, seconds: dict[str, float]) -> Entries:
    entries = {}
    for column in metadata.columns:
        if column.table is None or column.is_optional or column.table.columns[column.key].is_alias:
            continue
        filled = [(each, cell) for each in metadata.recordings if (cell := column.cell(each)) is not None]
        if filled:
            counts = {"recordings": len(filled), "seconds": round(sum(seconds[each.name] for each, _ in filled), 3)}
            # A subject counts once for each value that it has: a column of sessions.tsv can give it several.
            pairs = dict.fromkeys((recording.entities["subject"], cell) for recording, cell in filled)
            entries[column.name] = counts | _summarize_values(metadata, column, Counter(cell for _, cell in pairs))
    return dict(sorted(entries.items(), key=lambda item: -item[1]["recordings"]))


def _summarize_values(metadata: DatasetMetadata, column: Column, n_subjects: Counter[str]) -> dict[str, Any]:
    """Return the range of a numeric column, the number of subjects with each value of a categorical one, or both."""
    kind = metadata.kind(column)
    numbers = [number for value in n_subjects if (number := cells.number(value)) is not None]
    summary: dict[str, Any] = {"range": [min(numbers), max(numbers)]} if numbers and kind != "text" else {}
    if kind != "number" or not numbers:
        summary["values"] = dict(n_subjects.most_common())
        if descriptions := {value: text for value in n_subjects if (text := describe_value(column.levels, value))}:
            summary["descriptions"] = descriptions
    return summary


def _describe_caps(
    recordings: list[Recording], seconds: dict[str, float]
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """Return each set of channels with its counts, and the error message of each recording whose channels fail."""
    numbers: dict[tuple[str, tuple[tuple[str, str], ...]], int] = {}

    @cache
    def number_of(montage: Montage) -> int:
        key = (montage.name, tuple((channel.name, channel.type) for channel in montage.channels))
        return numbers.setdefault(key, len(numbers))

    coverage, failures = Coverage(), {}
    for recording in recordings:
        try:
            if recording.nearest("channels.tsv") or _format_sfreq(recording, use_sidecar=False) != "n/a":
                coverage.add(number_of(read_montage(recording)), seconds[recording.name])
        except BidsdlError as error:
            failures[recording.name] = str(error)
    caps = [{"name": name, "channels": dict(channels)} for name, channels in numbers]
    return [caps[number] | counts for number, counts in coverage.ranked().items()], failures


def _format_sfreq(recording: Recording, use_sidecar: bool = True) -> str:
    """Return the sampling rate in the sidecar, or else that in the signal file's header, or else `n/a`."""
    try:
        stated = recording.stated("SamplingFrequency") if use_sidecar else None
        return f"{stated or read_header(recording).rate:g}"
    except RecordingError:
        return "n/a"

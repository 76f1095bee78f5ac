"""Writes a starter: an annotation file that lists the values of a dataset, with the inferred tags filled in."""

import json
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from bidsdl.bids.tables.sidecars import describe_value
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify
from bidsdl.hed import annotation_files
from bidsdl.hed.inference.spans import Timing
from bidsdl.selection.advice import count_event_values
from bidsdl.selection.inference import InferredTag, infer_tags, make_sidecar
from bidsdl.selection.metadata import DatasetMetadata

_MAX_VALUES = 1000


def write_starter(path: Path, metadata: DatasetMetadata, auto_annotate: bool) -> None:
    """Write a new annotation file for the user to fill in."""
    inferred = _find_uniform_tags(metadata, infer_tags(metadata) if auto_annotate else [])
    filled = make_sidecar((tag, _common_timing(tag)) for tag in inferred)
    has_states = any("until" in entry for entry in filled.values())
    header: dict[str, Any] = {
        "format_version": annotation_files.NEWEST_FORMAT_VERSION if has_states else annotation_files.FORMAT_VERSION,
        "description": 'Write HED for the values that you need, such as "Eyes-closed", and pass this file to '
        f"{option('annotate')}. A value that stays empty keeps the dataset's own HED. A task's HED covers whole "
        "recordings.",
    }
    if inferred:
        header["inferred"] = [tag.describe() for tag in inferred]

    content: dict[str, Any] = {annotation_files.HEADER: header}
    entities = {
        key: Counter(recording.entities[key] for recording in metadata.recordings if key in recording.entities)
        for key in ("task", *(tag.column for tag in inferred if tag.task is None))
    }
    for key, values in (entities | count_event_values(metadata)).items():
        if len(values) > _MAX_VALUES:
            notify(f"The starter file leaves out {key}, which has over {_MAX_VALUES} values.")
        elif values:
            content[key] = _make_entry(metadata, key, sorted(values, key=cells.natural), filled.get(key, {}))
    try:
        with path.open("x", encoding="utf-8", errors="backslashreplace") as file:
            file.write(json.dumps(content, indent=2, ensure_ascii=False) + "\n")
    except OSError as error:
        raise BidsdlError(f"Cannot write the starter file {path}: {error.strerror}. Name a new file.") from None


def _find_uniform_tags(metadata: DatasetMetadata, tags: list[InferredTag]) -> list[InferredTag]:
    """Return the tags that hold wherever their value occurs, once each. A file cannot say more than that."""
    merged: dict[tuple[str, str, tuple[str, ...]], InferredTag] = {}
    for tag in tags:
        merged.setdefault((tag.column, tag.value, tag.tags), tag).recordings.update(tag.recordings)

    uniform, left_out = [], []
    for tag in merged.values():
        names = _recordings_with(metadata, tag.column, tag.value)
        if names <= tag.recordings.keys() and len(_own_hed(metadata, tag.column, tag.value)) == 1:
            uniform.append(tag)
        else:
            left_out.append(tag.describe())
    if left_out:
        notify(
            "The starter file leaves out inferred tags that hold only in some of the recordings with their value: "
            f"{join_truncated(left_out, 3)}. A query that matches nothing still gets them."
        )
    return uniform


def _recordings_with(metadata: DatasetMetadata, key: str, value: str) -> set[str]:
    return {
        recording.name
        for recording in metadata.recordings
        if recording.entities.get(key) == value
        or any(event.cells.get(key) == value for event in metadata.events[recording.name].events)
    }


def _own_hed(metadata: DatasetMetadata, key: str, value: str) -> set[str]:
    """Return the annotations that a value has in the recordings in which it occurs."""
    sidecars = (metadata.events[name].sidecar for name in _recordings_with(metadata, key, value))
    return {annotation_files.get_hed(sidecar.get(key, {}).get("hed"), value) for sidecar in sidecars}


def _common_timing(tag: InferredTag) -> Timing | None:
    """Return one timing for all recordings. Where they differ, it errs on the side of shorter states."""
    timings = [timing for timing in tag.recordings.values() if timing]
    if len(timings) < len(tag.recordings):
        return None
    values = {value for timing in timings for value in timing.values}
    ends = {value for timing in timings for value in timing.until}
    pause = min((timing.pause for timing in timings if timing.pause), default=None)
    return Timing(tuple(sorted(values)), tuple(sorted(ends - values)), pause)


def _make_entry(metadata: DatasetMetadata, key: str, values: list[str], filled: dict[str, Any]) -> dict[str, Any]:
    """Return a sidecar entry with HED for each value, and with the dataset's descriptions of the values."""
    by_task: dict[str, dict[str, str]] = defaultdict(dict)
    seen: list[tuple[str, Any]] = []
    for recording in metadata.recordings:
        task = recording.entities.get("task", "n/a")
        levels = metadata.events[recording.name].sidecar.get(key, {}).get("levels")
        if levels and (task, levels) not in seen:
            seen.append((task, levels))
            by_task[task] |= {value: text for value in values if (text := describe_value(levels, value))}

    entry: dict[str, Any] = {}
    if any(levels != seen[0][1] for _, levels in seen):
        # `Levels` would replace the dataset's own in every task.
        entry["Descriptions by task"] = by_task
    elif descriptions := next(iter(by_task.values()), None):
        entry["Levels"] = descriptions
    entry["HED"] = dict.fromkeys(values, "")
    for value, hed in filled.get("hed", {}).items():
        entry["HED"][value] = ", ".join(filter(None, (*_own_hed(metadata, key, value), hed)))
    return entry | {name: filled[name.lower()] for name in ("Until", "Join") if name.lower() in filled}

"""`inspect`: what there is to select by in a dataset."""

import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from os.path import expanduser
from pathlib import Path
from typing import Any

from bidsdl.bids.channels import read_channels
from bidsdl.bids.dataset import Recording, open_dataset
from bidsdl.bids.signals import open_signal
from bidsdl.core import cells
from bidsdl.core.text import get_entry
from bidsdl.core.timeline import Timeline, union
from bidsdl.errors import BidsdlError, RecordingError, notify
from bidsdl.hed import annotation_files
from bidsdl.planning.command_hint import suggest_command
from bidsdl.planning.request import Request
from bidsdl.selection.advice import event_values
from bidsdl.selection.criteria import Files
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.extents import Extents
from bidsdl.selection.metadata import DatasetMetadata, read_metadata
from bidsdl.selection.segments import Extent

_MAX_VALUES = 1000


def inspect(
    dataset: str | Path,
    *,
    annotate: Files = None,
    auto_annotate: bool = True,
    schema: Files = None,
    starter: str | Path | None = None,
    storage_options: dict[str, Any] | None = None,
) -> dict[str, Any]:
    """Describe what a dataset offers to select by, in values that JSON can hold. No signal is read.

    Args:
        dataset: The top folder of a BIDS dataset: a path or an fsspec URL.
        annotate: Annotation files to lay over the dataset's own sidecars.
        auto_annotate: Apply the bundled annotation of a known dataset.
        schema: HED schema files, for versions that are not bundled.
        starter: Where to write an annotation file that lists the dataset's event values, ready to fill in.
        storage_options: For the file system of a URL.

    Returns:
        The tags, definitions, tasks, event values, participant columns, rates and channel sets, each with the
        recordings and the seconds that it covers; and under `command`, a `convert` command for this dataset.
    """
    selection = Request.from_options({"annotate": annotate, "auto_annotate": auto_annotate, "schema": schema}).selection
    metadata = read_metadata(open_dataset(dataset, storage_options), selection)
    census = _Census(metadata, DatasetHed(metadata, selection))
    if starter is not None:
        _write_starter(Path(expanduser(starter)), metadata)
    for recording in metadata.recordings:
        census.add(recording)
    tags = census.listed("tags")
    report: dict[str, Any] = {
        "name": get_entry(metadata.dataset.description, "Name"),
        "subjects": len({recording.entities["subject"] for recording in metadata.dataset.recordings}),
        "recordings": len(metadata.dataset.recordings),
        "seconds": round(sum(census.lengths), 3),
        "recordings_of_unknown_length": len(metadata.recordings) - len(census.lengths),
        "tags": {name: entry for name, entry in tags.items() if not name.startswith("Def/")},
        "definitions": {name: entry for name, entry in tags.items() if name.startswith("Def/")},
        "tasks": census.listed("tasks"),
        "event_values": {c.name: v for c in metadata.columns if c.source == "event" and (v := census.listed(c))},
        "participant_columns": {
            name: entry | _participant_values(metadata, name) for name, entry in census.listed("participants").items()
        },
        "rates": census.listed("rates"),
        "channel_sets": [{"channels": dict(cap)} | entry for cap, entry in census.listed("caps").items()],
        "unreadable": metadata.failures | census.failures,
    }
    return report | suggest_command(metadata, selection, report)


class _Census:
    """Counts the recordings, events and seconds that each value of each kind covers."""

    def __init__(self, metadata: DatasetMetadata, hed: DatasetHed) -> None:
        self._metadata, self._hed = metadata, hed
        named = event_values(metadata)
        self._columns = [column for column in metadata.columns if column.source == "event" and column.key in named]
        self._counts: dict[Any, dict[Any, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
        self.lengths: list[float] = []
        self.failures: dict[str, str] = {}

    def listed(self, kind: Any) -> dict[Any, dict[str, float]]:
        ranked = sorted(self._counts[kind].items(), key=lambda item: (-item[1]["recordings"], -item[1]["seconds"]))
        return {value: {name: round(count, 3) for name, count in counts.items()} for value, counts in ranked}

    def add(self, recording: Recording) -> None:
        metadata, timeline = self._metadata, self._metadata.events[recording.name].timeline
        known = math.isfinite(timeline.length)
        self.lengths += [timeline.length] * known
        whole: dict[str, Any] = {"recordings": 1, "seconds": timeline.length if known else 0}
        self._counts["tasks"][recording.entities.get("task", "n/a")].update(whole)
        for column in metadata.columns:
            if column.source == "participant" and metadata.cell(column, recording, {}) is not None:
                self._counts["participants"][column.name].update(whole)
        self._counts["rates"][_rate(recording)].update(whole)
        try:
            self._add_events(recording)
            if recording.nearest("channels.tsv") or _rate(recording, from_file=True) != "n/a":
                self._counts["caps"][tuple((c.name, c.type) for c in read_channels(recording))].update(whole)
        except BidsdlError as error:
            self.failures[recording.name] = str(error)

    def _add_events(self, recording: Recording) -> None:
        events = self._metadata.events[recording.name]
        annotated = self._hed.annotate(recording)
        extents = Extents(events, annotated.events, use_durations=not events.durations_look_wrong)
        covered: dict[tuple[Any, str], list[list[Extent]]] = defaultdict(list)
        for number, (event, items) in enumerate(zip(events.events, annotated.events, strict=True)):
            own = extents.of_event(number)
            for column in self._columns:
                if column.key in event.cells:
                    covered[column, event.cells[column.key]].append([own])
            timed: dict[str, list[Extent]] = defaultdict(list)
            for item in (item for item in items if item.marker != "offset"):
                extent = extents.of_group(number, item)
                for title in filter(None, map(self._hed.title, item.tags)):
                    timed[title] += [extent] if extent else []
            for title, lasting in timed.items():
                covered["tags", title].append(lasting or [own])
        whole = {title for item in annotated.whole for title in map(self._hed.title, item.tags) if title}
        for kind, value in dict.fromkeys([*covered, *(("tags", title) for title in sorted(whole))]):
            spans = [extent for each in covered[kind, value] for extent in each]
            spans += [Extent(0, events.timeline.length)] * (kind == "tags" and value in whole)
            counts: dict[str, Any] = {"recordings": 1, "seconds": _seconds(spans, events.timeline)}
            self._counts[kind][value].update(counts, events=len(covered[kind, value]))


def _seconds(extents: Iterable[Extent], timeline: Timeline) -> float:
    spans = union(part for extent in extents for part in extent.parts(timeline) if math.isfinite(part[1]))
    return sum(stop - start for start, stop in spans)


def _rate(recording: Recording, from_file: bool = False) -> str:
    try:
        return f"{(not from_file and recording.stated('SamplingFrequency')) or open_signal(recording).rate:g}"
    except RecordingError:
        return "n/a"


def _participant_values(metadata: DatasetMetadata, name: str) -> dict[str, Any]:
    """Return a column's range or, for text, how many subjects have each value."""
    column = next(column for column in metadata.columns if column.name == name)
    by_subject = {
        recording.entities["subject"]: metadata.cell(column, recording, {}) for recording in metadata.recordings
    }
    values = [value for value in by_subject.values() if value is not None]
    numbers = [number for value in values if (number := cells.number(value)) is not None]
    if numbers and not column.has_levels and cells.are_numbers(values):
        return {"range": [min(numbers), max(numbers)]}
    return {"values": dict(Counter(values).most_common())}


def _write_starter(path: Path, metadata: DatasetMetadata) -> None:
    content: dict[str, Any] = {
        annotation_files.HEADER: {
            "format_version": annotation_files.FORMAT_VERSION,
            "description": 'Write HED for the values that you need, such as "Eyes-closed", and pass this file to '
            "--annotate. A value that stays empty keeps the dataset's own HED. A task's HED covers whole recordings.",
        }
    }
    tasks = sorted({recording.entities["task"] for recording in metadata.recordings if "task" in recording.entities})
    for key, values in {"task": Counter(tasks), **event_values(metadata)}.items():
        if 0 < len(values) <= _MAX_VALUES:
            ordered = sorted(values, key=cells.natural)
            described = (events.sidecar.get(key, {}).get("levels") for events in metadata.events.values())
            levels = next((entry for entry in described if isinstance(entry, dict)), {})
            meanings = {value: meaning for value in ordered if (meaning := cells.level(levels, value))}
            content[key] = ({"Levels": meanings} if meanings else {}) | {"HED": dict.fromkeys(ordered, "")}
        elif values:
            notify(f"The starter file leaves out {key}, which has over {_MAX_VALUES} values.")
    try:
        with path.open("x", encoding="utf-8", errors="backslashreplace") as file:
            file.write(json.dumps(content, indent=2, ensure_ascii=False) + "\n")
    except OSError as error:
        raise BidsdlError(f"Cannot write the starter file {path}: {error.strerror}. Name a new file.") from None

"""Counts the recordings, events and seconds that each tag, task and event value of a dataset covers."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from bidsdl.bids.dataset import Recording
from bidsdl.bids.events.recording_events import Events
from bidsdl.bids.tables.sidecars import describe_value
from bidsdl.core.timeline import Timeline, union
from bidsdl.hed.annotator import HedElement
from bidsdl.selection.columns import Column
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.extents import Extents
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.segments import Extent


@dataclass(slots=True)
class _Counts:
    recordings: int = 0
    seconds: float = 0
    events: int = 0


class Coverage:
    """The recordings, seconds and events that each of some values covers."""

    def __init__(self, counts_events: bool = False) -> None:
        self._counts_events = counts_events
        self._counts: dict[Any, _Counts] = defaultdict(_Counts)

    def add(self, value: Hashable, seconds: float, events: int = 0) -> None:
        """Count one recording that has the value."""
        counts = self._counts[value]
        counts.recordings += 1
        counts.seconds += seconds
        counts.events += events

    def ranked(self) -> dict[Any, dict[str, Any]]:
        """Return the counts of each value, sorted by recordings and then by seconds, largest first."""
        entries = {}
        for value, counts in sorted(self._counts.items(), key=lambda item: (-item[1].recordings, -item[1].seconds)):
            entries[value] = {"recordings": counts.recordings, "seconds": round(counts.seconds, 3)}
            if self._counts_events:
                entries[value]["events"] = counts.events
        return entries


class EventCoverage:
    """Counts the tags of a dataset and the values of some of its event columns, one recording at a time."""

    def __init__(self, metadata: DatasetMetadata, hed: DatasetHed, columns: Iterable[Column] = ()) -> None:
        self._metadata, self._hed = metadata, hed
        self.tags = Coverage(counts_events=True)
        self._values = {column: Coverage(counts_events=True) for column in columns}
        self._tasks_by_description: dict[tuple[str, str], dict[str, set[str]]] = {}
        """For each column key and value, the tasks whose sidecars give it each description."""
        self._tag_names = cache(self._find_tag_names)

    def add(self, recording: Recording) -> None:
        events = self._metadata.events[recording.name]
        annotations = self._hed.annotate(recording)
        extents = Extents(events, annotations.events, use_durations=not events.durations_look_wrong)
        event_extents = [extents.event_extent(index) for index in range(len(events.events))]
        self._add_values(events, event_extents, recording.entities.get("task", "n/a"))

        # For each tag, this holds one list of extents per event.
        occurrences: dict[str, list[list[Extent]]] = defaultdict(list)
        for index, elements in enumerate(annotations.events):
            timed_by_tag: dict[str, list[Extent]] = defaultdict(list)
            for element in elements:
                if element.marker != "offset":
                    extent = extents.group_extent(index, element)
                    if extent is None and element.delay:
                        extent = extents.event_extent(index, element.delay)
                    for name in self._tag_names(element):
                        timed_by_tag[name] += [extent] if extent else []
            for name, timed in timed_by_tag.items():
                occurrences[name].append(timed or [event_extents[index]])

        recording_tags = {name for element in annotations.whole_recording for name in self._tag_names(element)}
        for name in sorted(recording_tags):
            occurrences.setdefault(name, [])
        for name, by_event in occurrences.items():
            covered = [Extent(0, events.timeline.length)] if name in recording_tags else []
            covered += [extent for each in by_event for extent in each]
            self.tags.add(name, _covered_seconds(covered, events.timeline), len(by_event))

    def values(self) -> dict[str, dict[str, dict[str, Any]]]:
        """Return the counts of each value, and its description if it has one, by the name of its column."""
        ranked = {column: coverage.ranked() for column, coverage in self._values.items()}
        for column, entries in ranked.items():
            for value, entry in entries.items():
                if description := _join_descriptions(self._tasks_by_description.get((column.key, value), {})):
                    entry["description"] = description
        return {column.name: entries for column, entries in ranked.items() if entries}

    def _add_values(self, events: Events, event_extents: list[Extent], task: str) -> None:
        for column, coverage in self._values.items():
            if column.key not in events.columns:
                continue
            by_value: dict[str, list[Extent]] = defaultdict(list)
            for event, extent in zip(events.events, event_extents, strict=True):
                if column.key in event.cells:
                    by_value[event.cells[column.key]].append(extent)
            levels = events.sidecar.get(column.key, {}).get("levels")
            for value, covered in by_value.items():
                coverage.add(value, _covered_seconds(covered, events.timeline), len(covered))
                descriptions = self._tasks_by_description.setdefault((column.key, value), {})
                descriptions.setdefault(describe_value(levels, value), set()).add(task)

    def _find_tag_names(self, element: HedElement) -> list[str]:
        return [name for name in map(self._hed.display_name, element.tags) if name]


def _join_descriptions(tasks_by_description: dict[str, set[str]]) -> str:
    """Return a value's description. A code can mean different things in different tasks, which are then named."""
    if len(tasks_by_description) == 1:
        return next(iter(tasks_by_description))
    return "; ".join(f"{', '.join(sorted(tasks))}: {text}" for text, tasks in tasks_by_description.items() if text)


def _covered_seconds(extents: Iterable[Extent], timeline: Timeline) -> float:
    spans = union(part for extent in extents for part in extent.parts(timeline) if math.isfinite(part[1]))
    return sum(stop - start for start, stop in spans)

"""Counts the recordings, events and seconds that each tag, task and event value of a dataset covers."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from bidsdl.bids.channels import read_channels
from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals import read_header
from bidsdl.core.timeline import Timeline, union
from bidsdl.errors import BidsdlError, RecordingError
from bidsdl.hed.annotator import HedElement
from bidsdl.selection.advice import count_event_values
from bidsdl.selection.columns import Column
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.extents import Extents
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.segments import Extent

Category = str | Column
"""`tags`, `tasks`, `participants`, `rates`, `caps`, or an event column."""


class CoverageCounter:
    """Accumulates the counts that `inspect` reports, one recording at a time."""

    def __init__(self, metadata: DatasetMetadata, hed: DatasetHed) -> None:
        self._metadata, self._hed = metadata, hed
        categorical = count_event_values(metadata)
        self._columns = [each for each in metadata.columns if each.source == "event" and each.key in categorical]
        self._counts: dict[Category, dict[Any, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
        self.lengths: list[float] = []
        """The length in seconds of each recording whose length is known."""
        self.failures: dict[str, str] = {}
        """The error message of each recording whose events or channels could not be read."""

    def ranked(self, category: Category) -> dict[Any, dict[str, float]]:
        """Return the counts of each value in a category, sorted by recordings and then by seconds, largest first."""
        items = sorted(self._counts[category].items(), key=lambda item: (-item[1]["recordings"], -item[1]["seconds"]))
        return {value: {name: round(count, 3) for name, count in counts.items()} for value, counts in items}

    def add(self, recording: Recording) -> None:
        length = self._metadata.events[recording.name].timeline.length
        counts: dict[str, Any] = {"recordings": 1, "seconds": 0}
        if math.isfinite(length):
            self.lengths.append(length)
            counts["seconds"] = length

        self._counts["tasks"][recording.entities.get("task", "n/a")].update(counts)
        for column in self._metadata.columns:
            if column.source == "participant" and not column.is_optional and column.cell(recording) is not None:
                self._counts["participants"][column.name].update(counts)
        self._counts["rates"][_format_sfreq(recording)].update(counts)
        try:
            self._add_events(recording)
            if recording.nearest("channels.tsv") or _format_sfreq(recording, use_sidecar=False) != "n/a":
                cap = tuple((channel.name, channel.type) for channel in read_channels(recording))
                self._counts["caps"][cap].update(counts)
        except BidsdlError as error:
            self.failures[recording.name] = str(error)

    def _add_events(self, recording: Recording) -> None:
        events = self._metadata.events[recording.name]
        annotations = self._hed.annotate(recording)
        extents = Extents(events, annotations.events, use_durations=not events.durations_look_wrong)

        # For each value in each category, this holds one list of extents per event.
        occurrences: dict[tuple[Category, str], list[list[Extent]]] = defaultdict(list)
        for index, (event, elements) in enumerate(zip(events.events, annotations.events, strict=True)):
            event_extent = extents.event_extent(index)
            for column in self._columns:
                if column.key in event.cells:
                    occurrences[column, event.cells[column.key]].append([event_extent])
            timed_by_tag: dict[str, list[Extent]] = defaultdict(list)
            for element in elements:
                if element.marker != "offset":
                    extent = extents.group_extent(index, element)
                    if extent is None and element.delay:
                        extent = extents.event_extent(index, element.delay)
                    for name in self._tag_names(element):
                        timed_by_tag[name] += [extent] if extent else []
            for name, timed in timed_by_tag.items():
                occurrences["tags", name].append(timed or [event_extent])

        recording_tags = {name for element in annotations.whole_recording for name in self._tag_names(element)}
        for name in sorted(recording_tags):
            occurrences.setdefault(("tags", name), [])
        for (category, value), by_event in occurrences.items():
            covered = [extent for event_extents in by_event for extent in event_extents]
            if category == "tags" and value in recording_tags:
                covered.append(Extent(0, events.timeline.length))
            counts: dict[str, Any] = {"recordings": 1, "seconds": _covered_seconds(covered, events.timeline)}
            self._counts[category][value].update(counts, events=len(by_event))

    def _tag_names(self, element: HedElement) -> list[str]:
        return [name for name in map(self._hed.display_name, element.tags) if name]


def _covered_seconds(extents: Iterable[Extent], timeline: Timeline) -> float:
    spans = union(part for extent in extents for part in extent.parts(timeline) if math.isfinite(part[1]))
    return sum(stop - start for start, stop in spans)


def _format_sfreq(recording: Recording, use_sidecar: bool = True) -> str:
    """Return the sampling rate in the sidecar, or else that in the signal file's header, or else `n/a`."""
    try:
        stated = recording.stated("SamplingFrequency") if use_sidecar else None
        return f"{stated or read_header(recording).rate:g}"
    except RecordingError:
        return "n/a"

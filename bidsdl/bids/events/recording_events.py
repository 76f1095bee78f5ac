"""Reads a recording's events.tsv into events, discontinuities and bad segments, with all times in seconds."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

from bidsdl.bids.events.lengths import Length, find_length
from bidsdl.bids.events.markers import MARKER_COLUMNS, ColumnValue, MarkerFinder
from bidsdl.bids.events.sidecars import Sidecar, merge_sidecars
from bidsdl.bids.events.times import MAX_OVERRUN_SECONDS, EventTimes, read_times
from bidsdl.bids.recording import Recording
from bidsdl.bids.signals.signal_file import open_signal
from bidsdl.bids.tables.table import Row, Table, read_table
from bidsdl.core import limits
from bidsdl.core.timeline import MarkerKind, Timeline
from bidsdl.errors import BidsdlError, RecordingError

_BIDS_COLUMNS = ("onset", "duration", "sample", "response_time", "stim_file", *MARKER_COLUMNS)
_ROUNDING_SECONDS = 1e-3

_TimedMarker = tuple[str, float, float | None]
"""The text, onset and duration of a marker."""


@dataclass(frozen=True)
class Event:
    """One row of events.tsv. Times are in seconds."""

    onset: float
    duration: float | None
    """The value in the `duration` column, or None if that is missing or not positive."""
    cells: Row
    members: tuple[Row, ...] = ()
    """The rows that this event replaces, if it is a marked state. Its duration then applies whatever the `extent`."""
    written: Row | None = None
    """The row as written, if its times were converted to seconds. HED annotations attach their own units to it."""
    table: str = ""
    """The table that the row comes from, if not the recording's own. Events end only those of their own table."""
    status: MarkerKind | None = None
    """Set if the row is an amplifier's status that the selection does not name. Only its own HED then selects it."""


@dataclass(frozen=True)
class Events:
    """The events of one recording, sorted by onset, with their sidecar and the recording's timeline."""

    path: Path | None
    events: list[Event]
    columns: dict[str, str]
    """The name under which each column is shown, by its key in the rows."""
    sidecar: Sidecar
    timeline: Timeline
    untimed: int = 0
    """The number of rows that were skipped because they have no onset."""
    notes: tuple[str, ...] = ()
    """Messages for the user about choices that were made while reading."""
    problem: str | None = None
    """An error message, if the onsets cannot be right. It stops only a selection that depends on them."""

    @property
    def durations_look_wrong(self) -> bool:
        """Whether the durations are unlikely to be in seconds.

        That is so if most events of a table overlap the next one, and at least one ends long after the recording.
        """
        timed = [event for event in self.events if not event.members]
        tables = ([event for event in timed if event.table == table] for table in {event.table for event in timed})
        return any(_durations_look_wrong(events, self.timeline.length) for events in tables)


def _durations_look_wrong(events: list[Event], length: float) -> bool:
    onsets = sorted({event.onset for event in events})
    next_onsets = dict(zip(onsets, [*onsets[1:], length], strict=False))
    ends = [(event.onset + event.duration, next_onsets[event.onset]) for event in events if event.duration]
    n_overlapping = sum(end > next_onset + _ROUNDING_SECONDS for end, next_onset in ends)
    return n_overlapping > len(ends) / 2 and any(end > length + MAX_OVERRUN_SECONDS for end, _ in ends)


def read_events(
    recording: Recording,
    overlay: Callable[[Sidecar], Sidecar] = dict,
    asked_for: Collection[ColumnValue] = (),
    trust_sidecar: bool = False,
) -> Events:
    """Read a recording's events. A recording without events.tsv has none.

    Args:
        recording: The recording.
        overlay: Receives the dataset's sidecar and returns the one to use, so that annotation files can change it.
        asked_for: The values that the selection names. They are events even if they look like breaks or bad segments.
        trust_sidecar: Whether to accept `RecordingDuration` without opening the signal file, unless the events
            contradict it. That is always done for a remote recording, whose file would have to be downloaded.
    """
    notes: list[str] = []
    trust_sidecar = trust_sidecar or recording.mirror is not None
    length = find_length(recording, trust_sidecar)
    sidecar = overlay(merge_sidecars(recording.sidecars.get("events.json", ()), notes))
    path = recording.nearest("events.tsv")
    if path is None:
        return Events(None, [], {}, sidecar, _make_timeline(recording, length, [], 0), notes=(*notes, *length.notes))
    table = read_table(path, ["onset"], notes, sidecar)
    if table.twins:
        sidecar = overlay(merge_sidecars(recording.sidecars.get("events.json", ()), notes, table.twins))

    def read_marker_times() -> list[float]:
        return [onset for _, onset, _ in _read_file_markers(recording)]

    times = read_times(table, sidecar, length, read_marker_times)
    if times.problem and trust_sidecar and not length.header:
        length = find_length(recording, trust_sidecar=False)
        times = read_times(table, sidecar, length, read_marker_times)

    finder = MarkerFinder(table.rows, sidecar, asked_for)
    events, markers = _split_rows(table, times, finder)
    timeline = _make_timeline(recording, length, markers, events[-1].onset if events else 0)
    timeline = replace(timeline, event_names=frozenset(finder.event_names))
    notes += [*length.notes, *filter(None, [times.note]), *finder.notes]
    if times.problem and any(start > 1 for start, _ in (*timeline.gaps, *timeline.bad_segments)):
        notes.append("The onsets in events.tsv do not fit the recording, so its breaks and BAD spans may be misplaced")
    columns = {key: key if key in _BIDS_COLUMNS else name for key, name in table.columns.items()}
    n_untimed = times.onsets.count(None)
    return Events(path, events, columns, sidecar, timeline, n_untimed, tuple(dict.fromkeys(notes)), times.problem)


def _split_rows(table: Table, times: EventTimes, finder: MarkerFinder) -> tuple[list[Event], list[_TimedMarker]]:
    """Return the events and the markers of a table, each sorted by onset."""
    events: list[Event] = []
    markers: list[_TimedMarker] = []
    for line, row, onset, duration in zip(table.lines, table.rows, times.onsets, times.durations, strict=True):
        if onset is None:
            continue
        if max(abs(onset), duration or 0) > limits.EVENT_SECONDS:
            raise BidsdlError(
                f"{table.path}, line {line}: a time is past the limit of {limits.EVENT_SECONDS:,} s. "
                "Write times in seconds from the start of the recording."
            )
        marker = finder.find(row)
        if marker and not (marker.is_asked_for and marker.kind == "bad"):
            markers.append((marker.text, onset, duration))
        status = marker.kind if marker and not marker.is_asked_for else None
        if status in (None, "status", "check"):
            row_in_seconds = row | {"onset": repr(onset)}
            if duration:
                row_in_seconds["duration"] = repr(duration)
            written = row if times.is_converted else None
            events.append(Event(onset, duration, row_in_seconds, written=written, status=status))
    events.sort(key=lambda event: (event.onset, sorted(event.cells.items())))
    return events, sorted(markers, key=lambda marker: (marker[1], marker[2] or 0))


def _make_timeline(recording: Recording, length: Length, markers: list[_TimedMarker], last_onset: float) -> Timeline:
    timeline = Timeline.from_markers(length.seconds, markers)
    if joins := length.joins(last_onset):
        timeline = Timeline(length.seconds, tuple(joins)).with_file(timeline, length.rate or math.inf)
    elif length.is_epoched and not length.trial_seconds and length.header and not recording.mirror:
        gaps = Timeline.from_markers(length.seconds, [*markers, *_read_file_markers(recording)]).gaps
        if all(start < 2 / length.header.rate for start, _ in gaps):
            raise RecordingError(
                f'{recording.name} has the RecordingType "epoched", but nothing says where its trials are joined. '
                'Give EpochLength in seconds in its eeg.json, or write "continuous" if it is one piece.'
            )
    return timeline


def _read_file_markers(recording: Recording) -> list[_TimedMarker]:
    """Return the markers of a local signal file. There are none if it cannot be read."""
    try:
        return [] if recording.mirror else [*open_signal(recording).markers]
    except RecordingError:
        return []

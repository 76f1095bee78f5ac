"""Reads a recording's events.tsv into events, discontinuities and bad segments, with all times in seconds."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Recording
from bidsdl.bids.event_markers import MARKER_COLUMNS, ColumnValue, MarkerFinder
from bidsdl.bids.signals import open_signal
from bidsdl.bids.tables import Row, Table, read_table
from bidsdl.core import limits
from bidsdl.core.text import normalize_name, read_json
from bidsdl.core.timeline import MarkerKind, Timeline
from bidsdl.errors import BidsdlError, RecordingError

Sidecar = dict[str, dict[str, Any]]
"""The content of events.json, as {column: {entry: value}}. Column and entry names are in lower case."""

_BIDS_COLUMNS = ("onset", "duration", "sample", "response_time", "stim_file", *MARKER_COLUMNS)
_TIME_UNITS = {"ms": "ms", "msec": "ms", "millisecond": "ms", "sample": "samples"}
_MAX_OVERRUN_SECONDS = 10.0
"""How far an event can plausibly last past the end of the recording."""
_ROUNDING_SECONDS = 1e-3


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

    @property
    def durations_look_wrong(self) -> bool:
        """Whether the durations are unlikely to be in seconds.

        That is so if most events overlap the next one, and at least one ends long after the recording.
        """
        onsets = sorted({event.onset for event in self.events})
        next_onsets = dict(zip(onsets, [*onsets[1:], self.timeline.length], strict=False))
        ends = [(event.onset + event.duration, next_onsets[event.onset]) for event in self.events if event.duration]
        n_overlapping = sum(end > next_onset + _ROUNDING_SECONDS for end, next_onset in ends)
        overruns = any(end > self.timeline.length + _MAX_OVERRUN_SECONDS for end, _ in ends)
        return n_overlapping > len(ends) / 2 and overruns


def read_events(
    recording: Recording, overlay: Callable[[Sidecar], Sidecar] = dict, asked_for: Collection[ColumnValue] = ()
) -> Events:
    """Read a recording's events. A recording without events.tsv has none.

    Args:
        recording: The recording.
        overlay: Receives the dataset's sidecar and returns the one to use, so that annotation files can change it.
        asked_for: The values that the selection names. They are events even if they look like breaks or bad segments.
    """
    length = _recording_length(recording)
    notes: list[str] = []
    sidecar = overlay(_merge_sidecars(recording.sidecars.get("events.json", ()), notes))
    path = recording.nearest("events.tsv")
    if path is None:
        return Events(None, [], {}, sidecar, Timeline(length))
    table = read_table(path, ["onset"], notes)
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    onset_unit, duration_unit = _choose_units(table, sidecar, onsets, durations, length, notes)
    onset_scale, duration_scale = _seconds_per(onset_unit, recording), _seconds_per(duration_unit, recording)

    events: list[Event] = []
    markers: list[tuple[str, float, float | None]] = []
    finder = MarkerFinder(table.rows, sidecar, asked_for)
    for line, row, onset, duration in zip(table.lines, table.rows, onsets, durations, strict=True):
        if onset is None:
            continue
        onset *= onset_scale
        duration = duration * duration_scale if duration and duration > 0 else None
        if max(abs(onset), duration or 0) > limits.EVENT_SECONDS:
            raise BidsdlError(
                f"{path}, line {line}: a time is past the limit of {limits.EVENT_SECONDS:,} s. "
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
            written = None if onset_scale == duration_scale == 1 else row
            events.append(Event(onset, duration, row_in_seconds, written=written, status=status))
    events.sort(key=lambda event: (event.onset, sorted(event.cells.items())))
    columns = {key: key if key in _BIDS_COLUMNS else name for key, name in table.columns.items()}
    timeline = Timeline.from_markers(length, sorted(markers, key=lambda marker: (marker[1], marker[2] or 0)))
    timeline = replace(timeline, event_names=frozenset(finder.event_names))
    notes += finder.notes
    return Events(path, events, columns, sidecar, timeline, onsets.count(None), tuple(dict.fromkeys(notes)))


def _recording_length(recording: Recording) -> float:
    """Return the length in seconds from eeg.json or else from the signal file. It is infinite if neither gives it."""
    if stated := recording.stated("RecordingDuration"):
        return stated
    try:
        return open_signal(recording).timeline.length
    except RecordingError:
        return math.inf


def normalize_sidecar(content: dict[str, Any]) -> Sidecar:
    """Keep the column descriptions of an events.json, with column and entry names in lower case."""
    return {
        normalize_name(column): {normalize_name(key): value for key, value in entries.items()}
        for column, entries in content.items()
        if isinstance(entries, dict)
    }


def _merge_sidecars(paths: tuple[Path, ...], notes: list[str]) -> Sidecar:
    """Merge sidecars entry by entry, so that a more specific file that only describes a column keeps its HED."""
    merged: Sidecar = {}
    for path in paths:
        for column, entries in normalize_sidecar(read_json(path, notes)).items():
            if not entries.get("hed"):
                entries.pop("hed", None)
            merged[column] = merged.get(column, {}) | entries
    return merged


def _choose_units(
    table: Table,
    sidecar: Sidecar,
    onsets: list[float | None],
    durations: list[float | None],
    length: float,
    notes: list[str],
) -> tuple[str | None, str | None]:
    """Return the units of the onsets and of the durations: "ms", "samples", or None for seconds.

    The unit that the sidecar states is checked against the length of the recording.
    """
    onset_unit, duration_unit = _stated_unit(sidecar, "onset"), _stated_unit(sidecar, "duration")
    nonzero_onsets = [onset for onset in onsets if onset]
    last_onset = max(nonzero_onsets, default=0)
    longest_duration = max(filter(None, durations), default=0)
    mostly_past_end = sum(onset > length for onset in nonzero_onsets) > len(nonzero_onsets) / 2
    if not onset_unit and mostly_past_end and last_onset > 20 * length:
        raise BidsdlError(
            f"{table.path} has onsets up to {last_onset:g} in a recording of {length:g} s, so they are not seconds. "
            'Write them in seconds, or give {"onset": {"Units": "ms"}}, or "samples", in the sidecar or an '
            "annotation file."
        )
    unit = onset_unit or (duration_unit if longest_duration else None)
    if not unit:
        return None, None

    # Milliseconds or samples that are read as seconds run far past the end. Mislabelled seconds still fit.
    durations_overrun = longest_duration > length + _MAX_OVERRUN_SECONDS
    times_overrun = (mostly_past_end or last_onset > 2 * length) if nonzero_onsets else durations_overrun
    statement = f"The sidecar gives event {'times' if onset_unit else 'durations'} in {unit}"
    if math.isinf(length):
        notes.append(f"{statement}. This could not be checked, because the recording's length is unknown")
    elif onset_unit and not times_overrun:
        notes.append(f"{statement}, but they fit the recording as seconds: taken as seconds")
        return None, None
    else:
        notes.append(f"{statement}, which fits the recording's length: taken as {unit}")
    # Durations without a unit share that of the onsets if they are too long to be seconds.
    if not duration_unit and durations_overrun:
        duration_unit = unit
    return onset_unit, duration_unit


def _stated_unit(sidecar: Sidecar, column: str) -> str | None:
    """Return "ms" or "samples" if the sidecar gives a column that unit, and None otherwise."""
    unit = normalize_name(str(sidecar.get(column, {}).get("units")))
    return _TIME_UNITS.get(unit) or _TIME_UNITS.get(unit.removesuffix("s"))


def _seconds_per(unit: str | None, recording: Recording) -> float:
    if unit == "samples":
        return 1 / (recording.stated("SamplingFrequency") or open_signal(recording).rate)
    return 1e-3 if unit == "ms" else 1

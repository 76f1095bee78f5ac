"""Reads a recording's events table: ordered events in seconds, apart from the markers of breaks and bad spans."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bidsdl.bids.dataset import Recording
from bidsdl.bids.signals import open_signal
from bidsdl.bids.tables import Row, Table, read_table
from bidsdl.core import cells, limits
from bidsdl.core.text import normalize_name, read_json
from bidsdl.core.timeline import Span, Timeline, is_bad_marker, parse_gap
from bidsdl.errors import BidsdlError, RecordingError

Sidecar = dict[str, dict[str, Any]]
"""An events sidecar: each column's entries, both by folded name."""

MARKER_COLUMNS = ("trial_type", "event_type", "value", "type")
_BIDS_COLUMNS = ("onset", "duration", "sample", "response_time", "stim_file", *MARKER_COLUMNS)
_UNITS = {"ms": "ms", "msec": "ms", "millisecond": "ms", "sample": "samples"}
_OVERRUN = 10.0
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Event:
    onset: float
    duration: float | None
    """From the `duration` column, where that is positive."""
    cells: Row
    is_run: bool = False
    """Whether it stands for a run of markers. Its duration is then measured, and holds under any `--extent`."""
    written: Row | None = None
    """The cells before times were converted to seconds, where they were. HED gives its own units to these."""


@dataclass(frozen=True)
class Events:
    path: Path | None
    events: list[Event]
    columns: dict[str, str]
    sidecar: Sidecar
    timeline: Timeline
    untimed: int = 0
    """How many rows were skipped for having no onset."""
    notes: tuple[str, ...] = ()
    """The choices that were made in reading it."""

    @property
    def durations_look_wrong(self) -> bool:
        """Whether most durations run past later events, and some far past the end: samples, say, not seconds."""
        onsets = sorted({event.onset for event in self.events})
        following = dict(zip(onsets, [*onsets[1:], self.timeline.length], strict=False))
        ends = [(event.onset + event.duration, following[event.onset]) for event in self.events if event.duration]
        overlapping = sum(end > limit + _ROUNDING for end, limit in ends)
        return overlapping > len(ends) / 2 and any(end > self.timeline.length + _OVERRUN for end, _ in ends)


def read_events(recording: Recording, overlay: Callable[[Sidecar], Sidecar] = dict) -> Events:
    """Read a recording's events, with the sidecar that `overlay` makes of its own. One without a table has none."""
    length = _length(recording)
    notes: list[str] = []
    sidecar = overlay(_inherit(recording.sidecars.get("events.json", ()), notes))
    path = recording.nearest("events.tsv")
    if path is None:
        return Events(None, [], {}, sidecar, Timeline(length))
    table = read_table(path, ["onset"], notes)
    onsets, durations = table.numbers("onset"), table.numbers("duration")
    onset_unit, duration_unit = _units(recording, table, sidecar, onsets, durations, length, notes)

    events: list[Event] = []
    gaps: list[Span] = []
    bad_segments: list[Span] = []
    for line, row, onset, duration in zip(table.lines, table.rows, onsets, durations, strict=True):
        if onset is None:
            continue
        onset *= onset_unit
        duration = duration * duration_unit if duration and duration > 0 else None
        if max(abs(onset), duration or 0) > limits.EVENT_SECONDS:
            raise BidsdlError(
                f"{path}, line {line}: a time is past the limit of {limits.EVENT_SECONDS:,} s. "
                "Write times in seconds from the start of the recording."
            )
        markers = _markers(row, sidecar, notes)
        if gap := next(filter(None, (parse_gap(marker, onset, duration) for marker in markers)), None):
            gaps.append(gap)
        elif markers:
            bad_segments.append((onset, onset + (duration or 0)))
        else:
            seconds = {"onset": repr(onset)} | ({"duration": repr(duration)} if duration else {})
            written = None if onset_unit == duration_unit == 1 else row
            events.append(Event(onset, duration, row | seconds, written=written))
    events.sort(key=lambda event: (event.onset, sorted(event.cells.items())))
    columns = {key: key if key in _BIDS_COLUMNS else name for key, name in table.columns.items()}
    timeline = Timeline(length, tuple(sorted(gaps)), tuple(sorted(bad_segments)))
    return Events(path, events, columns, sidecar, timeline, onsets.count(None), tuple(dict.fromkeys(notes)))


def _markers(row: Row, sidecar: Sidecar, notes: list[str]) -> list[str]:
    """Return the cells of a row that mark a discontinuity or a spoilt span."""
    markers = []
    for key, cell in row.items():
        marker = cell.removeprefix("Comment/")
        if parse_gap(marker, 0, None):
            kind, is_certain = "a discontinuity", key in MARKER_COLUMNS or normalize_name(marker) != "boundary"
        elif is_bad_marker(marker) and (key in MARKER_COLUMNS or (marker.startswith("BAD_") and key != "stim_file")):
            kind, is_certain = "a BAD span", key in MARKER_COLUMNS and not marker.startswith(("bad_", "Bad_"))
        else:
            continue
        # `bad_outcome` may be a condition, and `boundary` a word on the screen. If they are, they can have HED.
        hed = sidecar.get(key, {}).get("hed")
        if is_certain or not (cells.level(hed, cell) if isinstance(hed, dict) else hed):
            markers.append(marker)
            if not is_certain and not any(parse_gap(row.get(other, ""), 0, None) for other in MARKER_COLUMNS):
                notes.append(
                    f'"{cell}" in the column {key} was taken as {kind}. If it is an event, give it HED with --annotate'
                )
    return markers


def _length(recording: Recording) -> float:
    if stated := recording.stated("RecordingDuration"):
        return stated
    try:
        return open_signal(recording).timeline.length
    except RecordingError:
        return math.inf


def normalize_sidecar(content: dict[str, Any]) -> Sidecar:
    entries = ((normalize_name(column), entry) for column, entry in content.items() if isinstance(entry, dict))
    return {column: {normalize_name(key): value for key, value in entry.items()} for column, entry in entries}


def _inherit(paths: tuple[Path, ...], notes: list[str]) -> Sidecar:
    """Merge entry by entry, so that a nearer file that only describes a column does not hide its HED."""
    merged: Sidecar = {}
    for path in paths:
        for column, entry in normalize_sidecar(read_json(path, notes)).items():
            if not entry.get("hed"):
                entry.pop("hed", None)
            merged[column] = merged.get(column, {}) | entry
    return merged


def _units(
    recording: Recording,
    table: Table,
    sidecar: Sidecar,
    onsets: list[float | None],
    durations: list[float | None],
    length: float,
    notes: list[str],
) -> tuple[float, float]:
    """Return the seconds per unit of onset and of duration. A sidecar's other unit is checked against the length."""
    units = [normalize_name(str(sidecar.get(key, {}).get("units"))) for key in ("onset", "duration")]
    onset_claim, duration_claim = (_UNITS.get(unit) or _UNITS.get(unit.removesuffix("s")) for unit in units)
    times = [onset for onset in onsets if onset]
    last, longest = max(times, default=0), max(filter(None, durations), default=0)
    mostly_outside = sum(onset > length for onset in times) > len(times) / 2
    if not onset_claim and mostly_outside and last > 20 * length:
        raise BidsdlError(
            f"{table.path} has onsets up to {last:g} in a recording of {length:g} s, so they are not seconds. Write "
            'them in seconds, or give {"onset": {"Units": "ms"}}, or "samples", in the sidecar or an annotation file.'
        )
    claim = onset_claim or (duration_claim if longest else None)
    if not claim:
        return 1, 1
    said = f"The sidecar gives event {'times' if onset_claim else 'durations'} in {claim}"
    too_long = longest > length + _OVERRUN
    if math.isinf(length):
        notes.append(f"{said}. With no recording length to check that against, it was believed")
    # Small units read as seconds overshoot the recording by far; seconds under another name still fit it.
    elif onset_claim and not (mostly_outside or last > 2 * length if times else too_long):
        notes.append(f"{said}, but they fit the recording as seconds: taken as seconds")
        return 1, 1
    else:
        notes.append(f"{said}, which fits the recording's length: taken as {claim}")
    # Where only the onsets have a unit, durations that could not be seconds have it too.
    return _seconds_per(onset_claim, recording), _seconds_per(
        duration_claim or (claim if too_long else None), recording
    )


def _seconds_per(unit: str | None, recording: Recording) -> float:
    if unit == "samples":
        return 1 / (recording.stated("SamplingFrequency") or open_signal(recording).rate)
    return 1e-3 if unit == "ms" else 1

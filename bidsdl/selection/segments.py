"""Turns matches into segments.

Matches are split at discontinuities, and overlapping matches with the same label are merged. Time that has two labels
is a *conflict*, and is dropped.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

from bidsdl.bids.tables.table import Row
from bidsdl.core.timeline import INSTANT, Span, Timeline, clip, complement, union

# Stores save these reasons, so their text must not change.
OUTSIDE = "events that lie outside the recorded time"
CONFLICTING_SECONDS = "seconds claimed by two labels"
CONFLICTING_EVENTS = "events that two labels match"


@dataclass(frozen=True)
class Extent:
    """The time that a match covers, in seconds from the start of the recording."""

    start: float
    stop: float
    """Infinite if the match lasts to the end of the recording, which only the signal file knows for certain."""
    open_since: float | None = None
    """Set if the dataset states no end. The first discontinuity after this time then ends the extent."""

    def intersection(self, other: "Extent") -> "Extent":
        open_times = [extent.open_since for extent in (self, other) if extent.open_since is not None]
        return Extent(max(self.start, other.start), min(self.stop, other.stop), min(open_times, default=None))

    def parts(self, timeline: Timeline) -> list[Span]:
        """Return the spans of recorded time that the extent covers, split at discontinuities."""
        if self.open_since is None:
            return clip((self.start, self.stop), timeline.stretches)
        stretch = timeline.stretch_at(max(self.open_since, 0))
        return clip((self.start, self.stop), [stretch]) if stretch else []


WHOLE_RECORDING = Extent(0, math.inf)


class Hit(NamedTuple):
    """A match that has not been filtered or labeled yet."""

    event: int | None
    """The event's index, or None for the whole recording."""
    extents: tuple[Extent, ...]
    """The time that it covers. The extents of an event all start together."""


@dataclass(frozen=True)
class LabeledMatch:
    """A selected event or whole recording, with its label and the time that it covers."""

    label: str
    extents: tuple[Extent, ...]
    event: int | None
    """The index among the recording's events. None for a whole recording."""
    cells: Row


@dataclass(frozen=True)
class RecordingMatches:
    """The result of matching a selection against one recording."""

    matches: tuple[LabeledMatch, ...]
    during: tuple[Extent, ...] | None = None
    """The extents that the `during` query matched. None if the selection has no such query."""

    def allowed_spans(self, timeline: Timeline) -> list[Span] | None:
        """Return the spans to which `during` restricts the selection, or None if it is unrestricted."""
        if self.during is None:
            return None
        return union(part for extent in self.during for part in extent.parts(timeline))


@dataclass(frozen=True)
class Segment:
    """A labeled span of a recording from which epochs are cut. Times are in seconds."""

    label: str
    onset: float
    stop: float
    cells: Row
    """The event's row. For merged events, the first onset and the cells that are equal in all of them."""
    limit: float = 0
    """For tiled epochs: the time that no epoch may pass, even within the tolerance for clock jitter."""
    locked_to: float | None = None
    """For a locked epoch: the time of the event, including any `Delay`."""

    @property
    def event_onset(self) -> float | None:
        """The time of the event that the segment comes from. None for a whole recording."""
        if self.locked_to is not None:
            return self.locked_to
        return float(self.cells["onset"]) if "onset" in self.cells else None


def tiled_segments(matches: RecordingMatches, timeline: Timeline) -> tuple[list[Segment], Counter[str]]:
    """Return the segments for tiled epochs, sorted by onset, and the counts of what was dropped."""
    dropped: Counter[str] = Counter()
    allowed = matches.allowed_spans(timeline)
    by_label: dict[str, list[Segment]] = defaultdict(list)
    for match in matches.matches:
        parts = [part for extent in match.extents for part in extent.parts(timeline)]
        if not parts and any(timeline.stretch_at(extent.start) is None for extent in match.extents):
            dropped[OUTSIDE] += 1
        if len(match.extents) > 1:
            parts = [part for span in union(parts) for part in clip(span, timeline.stretches)]
        if allowed is not None:
            parts = [piece for part in parts for piece in clip(part, allowed)]
        by_label[match.label] += [Segment(match.label, *part, match.cells) for part in parts]

    merged = [segment for segments in by_label.values() for segment in _merge_overlapping(segments)]
    conflicts = _find_conflicts(merged)
    if seconds := sum(stop - start for start, stop in conflicts if stop < math.inf):
        dropped[CONFLICTING_SECONDS] = round(seconds, 3)  # type: ignore[assignment]
    conflict_free = complement(conflicts, timeline.length)
    pieces = [
        replace(segment, onset=start, stop=stop)
        for segment in merged
        for start, stop in clip((segment.onset, segment.stop), conflict_free)
    ]
    return _set_limits(sorted(pieces, key=lambda segment: segment.onset), conflicts, timeline), dropped


def _merge_overlapping(segments: list[Segment]) -> list[Segment]:
    """Merge the segments of one label that overlap. Those that only touch stay separate."""
    merged: list[Segment] = []
    for segment in sorted(segments, key=lambda segment: (segment.onset, segment.stop)):
        if merged and segment.onset < merged[-1].stop - INSTANT:
            last = merged[-1]
            cells = {key: cell for key, cell in last.cells.items() if key == "onset" or segment.cells.get(key) == cell}
            merged[-1] = replace(last, stop=max(last.stop, segment.stop), cells=cells)
        else:
            merged.append(segment)
    return merged


def _find_conflicts(merged: list[Segment]) -> list[Span]:
    """Return the spans in which segments overlap. After merging, overlapping segments have different labels."""
    overlaps = []
    latest_stop = -math.inf
    for segment in sorted(merged, key=lambda segment: segment.onset):
        if segment.onset < latest_stop - INSTANT:
            overlaps.append((segment.onset, min(latest_stop, segment.stop)))
        latest_stop = max(latest_stop, segment.stop)
    return union(overlaps)


def _set_limits(segments: list[Segment], conflicts: list[Span], timeline: Timeline) -> list[Segment]:
    """Set each segment's limit to the next discontinuity, other label or conflict, whichever comes first."""
    conflict_starts = [start for start, _ in conflicts] + [math.inf]
    limited: list[Segment] = []
    next_other_label = math.inf
    for segment in reversed(segments):
        if limited and limited[-1].label != segment.label:
            next_other_label = limited[-1].onset
        _, stretch_stop = timeline.stretch_at(segment.onset) or (segment.onset, segment.stop)
        next_conflict = conflict_starts[bisect_left(conflict_starts, segment.stop - INSTANT)]
        limited.append(replace(segment, limit=min(stretch_stop, next_other_label, next_conflict)))
    return limited[::-1]


def locked_segments(matches: RecordingMatches, timeline: Timeline, window: Span) -> tuple[list[Segment], Counter[str]]:
    """Return a segment that spans `window` around each time with exactly one label, and the drop counts."""
    allowed = matches.allowed_spans(timeline)
    by_time: dict[float, list[LabeledMatch]] = defaultdict(list)
    for match in matches.matches:
        if match.event is not None:
            by_time[round(match.extents[0].start, 6)].append(match)

    tmin, tmax = window
    segments = []
    dropped: Counter[str] = Counter()
    for simultaneous in by_time.values():
        time = simultaneous[0].extents[0].start
        # `clip` ignores overlaps of up to an instant at either end, so the probe has to be longer than two.
        if allowed is not None and not clip((time, time + 3 * INSTANT), allowed):
            continue
        if len({match.label for match in simultaneous}) > 1:
            dropped[CONFLICTING_EVENTS] += 1
        else:
            cells = _agreeing_cells([match.cells for match in simultaneous])
            segments.append(Segment(simultaneous[0].label, time + tmin, time + tmax, cells, locked_to=time))
    return sorted(segments, key=lambda segment: segment.onset), dropped


def _agreeing_cells(rows: list[Row]) -> Row:
    """Return the first onset of the rows of one event, and each other cell that none of the rows contradicts."""
    if len(rows) == 1:
        return rows[0]
    merged = {key: cell for row in reversed(rows) for key, cell in row.items()}
    return {
        key: cell for key, cell in merged.items() if key == "onset" or all(row.get(key, cell) == cell for row in rows)
    }

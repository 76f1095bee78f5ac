"""Turns matched time into segments: split at discontinuities, merged within a label, contested time dropped."""

from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from bidsdl.bids.tables import Row
from bidsdl.core.timeline import INSTANT, Span, Timeline, clip, complement, union

OUTSIDE = "events that lie outside the recorded time"
CONTESTED_SECONDS = "seconds claimed by two labels"
CONTESTED_EVENTS = "events that two labels match"


@dataclass(frozen=True)
class Extent:
    """How long a match lasts."""

    start: float
    stop: float
    open_since: float | None = None
    """Where no end is stated: the time after which a discontinuity ends it for good."""

    def shared_with(self, other: "Extent") -> "Extent":
        since = [extent.open_since for extent in (self, other) if extent.open_since is not None]
        return Extent(max(self.start, other.start), min(self.stop, other.stop), min(since, default=None))

    def parts(self, timeline: Timeline) -> list[Span]:
        """Return the continuous parts of the recording that it covers."""
        if self.open_since is None:
            return clip((self.start, self.stop), timeline.stretches)
        stretch = timeline.stretch_at(max(self.open_since, 0))
        return clip((self.start, self.stop), [stretch]) if stretch else []


@dataclass(frozen=True)
class LabeledMatch:
    """An event, or a whole recording, and the label that it gives to some time."""

    label: str
    extents: tuple[Extent, ...]
    event: int | None
    """Its number among the recording's events. None for a whole recording."""
    cells: Row


@dataclass(frozen=True)
class RecordingMatches:
    """All that a selection says of one recording."""

    matches: tuple[LabeledMatch, ...]
    during: tuple[Extent, ...] | None = None

    def allowed(self, timeline: Timeline) -> list[Span] | None:
        return None if self.during is None else union(part for span in self.during for part in span.parts(timeline))


@dataclass(frozen=True)
class Segment:
    label: str
    onset: float
    stop: float
    cells: Row
    """The event's cells; of merged events, those in which they agree."""
    limit: float = 0
    """For tiling: the time that no epoch may pass."""
    locked_to: float | None = None
    """For an epoch that is locked to an event: the event's time, with any `Delay`."""

    @property
    def event_onset(self) -> float | None:
        if self.locked_to is not None:
            return self.locked_to
        return float(self.cells["onset"]) if "onset" in self.cells else None


def tiled_segments(matches: RecordingMatches, timeline: Timeline) -> tuple[list[Segment], Counter[str]]:
    """Return the segments in order, and counts of what was dropped."""
    dropped: Counter[str] = Counter()
    allowed = matches.allowed(timeline)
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

    merged = {label: _merge(segments) for label, segments in by_label.items()}
    contested = _contested([segment for segments in merged.values() for segment in segments])
    if seconds := sum(stop - start for start, stop in contested if stop < float("inf")):
        dropped[CONTESTED_SECONDS] = round(seconds, 3)  # type: ignore[assignment]
    free = complement(contested, timeline.length)
    pieces = [
        replace(segment, onset=start, stop=stop)
        for segments in merged.values()
        for segment in segments
        for start, stop in clip((segment.onset, segment.stop), free)
    ]
    return _with_limits(sorted(pieces, key=lambda segment: segment.onset), contested, timeline), dropped


def _merge(segments: list[Segment]) -> list[Segment]:
    merged: list[Segment] = []
    for segment in sorted(segments, key=lambda segment: (segment.onset, segment.stop)):
        if merged and segment.onset < merged[-1].stop - INSTANT:
            last = merged[-1]
            cells = {key: cell for key, cell in last.cells.items() if key == "onset" or segment.cells.get(key) == cell}
            merged[-1] = replace(last, stop=max(last.stop, segment.stop), cells=cells)
        else:
            merged.append(segment)
    return merged


def _contested(segments: list[Segment]) -> list[Span]:
    """Return the time in two or more segments, which after merging have different labels."""
    overlaps, reach = [], -float("inf")
    for segment in sorted(segments, key=lambda segment: segment.onset):
        if segment.onset < reach - INSTANT:
            overlaps.append((segment.onset, min(reach, segment.stop)))
        reach = max(reach, segment.stop)
    return union(overlaps)


def _with_limits(segments: list[Segment], contested: list[Span], timeline: Timeline) -> list[Segment]:
    """Note how far each segment's last epoch may overrun: not past a discontinuity, nor into another label."""
    starts = [start for start, _ in contested] + [float("inf")]
    limited: list[Segment] = []
    other_label = float("inf")
    for segment in reversed(segments):
        if limited and limited[-1].label != segment.label:
            other_label = limited[-1].onset
        stretch = timeline.stretch_at(segment.onset) or (segment.onset, segment.stop)
        limit = min(stretch[1], other_label, starts[bisect_left(starts, segment.stop - INSTANT)])
        limited.append(replace(segment, limit=limit))
    return limited[::-1]


def locked_segments(matches: RecordingMatches, timeline: Timeline, window: Span) -> tuple[list[Segment], Counter[str]]:
    """Return one segment, `window` around it, for each event that has one label, and counts of what was dropped."""
    allowed = matches.allowed(timeline)
    by_event: dict[int | None, list[LabeledMatch]] = defaultdict(list)
    for match in matches.matches:
        by_event[match.event].append(match)
    by_event.pop(None, None)
    segments = []
    dropped: Counter[str] = Counter()
    for rivals in by_event.values():
        time = min(extent.start for match in rivals for extent in match.extents)
        if allowed is not None and not clip((time, time + 3 * INSTANT), allowed):
            continue
        if len({match.label for match in rivals}) > 1:
            dropped[CONTESTED_EVENTS] += 1
        else:
            segments.append(Segment(rivals[0].label, time + window[0], time + window[1], rivals[0].cells, 0, time))
    return sorted(segments, key=lambda segment: segment.onset), dropped

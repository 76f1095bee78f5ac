"""Works out how long events last, from their HED timing tags, their durations or the next event."""

import math
from bisect import bisect_right
from collections import defaultdict
from typing import TYPE_CHECKING

from bidsdl.bids.events.recording_events import Events
from bidsdl.core.timeline import INSTANT
from bidsdl.selection.segments import Extent

if TYPE_CHECKING:
    from bidsdl.hed.annotator import HedElement


class Extents:
    """Computes extents in one recording, and records those that may need a warning.

    A *timed group* is a HED group with an `Onset` or `Duration` tag.

    Args:
        events: The recording's events.
        annotations: The HED elements of each event. Empty if the selection uses no HED.
        use_durations: Whether to use the `duration` column. If False, an event lasts until the next one.
    """

    def __init__(self, events: Events, annotations: list[tuple["HedElement", ...]], use_durations: bool) -> None:
        self._events = events.events
        self._onsets = [event.onset for event in events.events]
        self._endings: dict[str, list[float]] = defaultdict(list)
        """The sorted times at which an event without a duration ends, by table."""
        for event, elements in zip(events.events, annotations or [()] * len(events.events), strict=True):
            if event.status != "status":
                delayed = [event.onset + element.delay for element in elements if element.delay]
                self._endings[event.table] += [event.onset, *delayed]
        for times in self._endings.values():
            times.sort()
        self._use_durations = use_durations
        self.from_durations: set[Extent] = set()
        """The extents returned so far that came from the `duration` column."""
        self.never_closed: dict[Extent, str] = {}
        """The extents returned so far whose `Onset` is never closed, each with its anchor."""
        self._end_times: dict[tuple[str, float], float] = {}
        """The time at which each `Onset` is closed, by its anchor and its start time."""
        self.n_stray_offsets = self._pair_markers(annotations)

    def _pair_markers(self, annotations: list[tuple["HedElement", ...]]) -> int:
        """Find the marker that closes each `Onset`, and return the number of `Offset` groups that close nothing."""
        markers: dict[str, dict[float, set[str]]] = defaultdict(lambda: defaultdict(set))
        for onset, elements in zip(self._onsets, annotations, strict=False):
            for element in elements:
                if element.marker:
                    markers[element.anchor][round(onset + element.delay, 6)].add(element.marker)

        n_stray = 0
        for anchor, kinds_by_time in markers.items():
            opened_at = None
            # Simultaneous markers are handled together, so that the order of rows does not matter.
            for time, kinds in sorted(kinds_by_time.items()):
                if opened_at is not None:
                    self._end_times[anchor, opened_at] = time
                elif kinds == {"onset", "offset"}:
                    self._end_times[anchor, time] = time
                    continue
                elif "offset" in kinds:
                    n_stray += 1
                opened_at = time if "onset" in kinds else None
        return n_stray

    def event_extent(self, index: int, delay: float = 0) -> Extent:
        """Return an event's extent without regard to timed groups: its duration, or the time until the next event."""
        event = self._events[index]
        start = event.onset + delay
        if event.duration and event.members:
            return Extent(start, start + event.duration)
        if event.duration and self._use_durations:
            extent = Extent(start, start + event.duration)
            self.from_durations.add(extent)
            return extent
        endings = self._endings[event.table]
        following = bisect_right(endings, start + INSTANT)
        stop = endings[following] if following < len(endings) else math.inf
        return Extent(start, stop, open_since=min(start, event.onset))

    def group_extent(self, index: int, element: "HedElement") -> Extent | None:
        """Return the extent of one of an event's HED elements, or None if the element is not a timed group."""
        start = self._events[index].onset + element.delay
        closed_at = self._end_times.get((element.anchor, round(start, 6))) if element.marker else None
        if element.duration is not None:
            stop = start + max(element.duration, 0)
            return Extent(start, stop if closed_at is None else min(closed_at, stop))
        if closed_at is not None:
            return Extent(start, max(closed_at, start))
        if element.marker:
            extent = Extent(start, math.inf, open_since=start)
            self.never_closed[extent] = element.anchor
            return extent
        return None

"""How long events and their timed groups last."""

from bisect import bisect_right
from collections import defaultdict
from typing import TYPE_CHECKING

from bidsdl.bids.events import Events
from bidsdl.core.timeline import INSTANT
from bidsdl.selection.segments import Extent

if TYPE_CHECKING:
    from bidsdl.hed.annotator import HedElement


class Extents:
    """The extents in one recording. It notes the doubtful ones that were asked for."""

    def __init__(self, events: Events, annotations: list[tuple["HedElement", ...]], use_durations: bool) -> None:
        self._events = events.events
        self._length = events.timeline.length
        self._onsets = [event.onset for event in events.events]
        self._use_durations = use_durations
        self.durations_used: set[Extent] = set()
        """The extents that came from the `duration` column."""
        self.never_closed: dict[Extent, str] = {}
        """The extents of an `Onset` that nothing closes, with its definition."""
        self._closes: dict[tuple[str, float], float] = {}
        self.stray_offsets = self._pair(annotations)

    def _pair(self, annotations: list[tuple["HedElement", ...]]) -> int:
        """Find what closes each `Onset`, and count the `Offset`s that close nothing."""
        markers: dict[str, dict[float, set[str]]] = defaultdict(lambda: defaultdict(set))
        for onset, items in zip(self._onsets, annotations, strict=False):
            for item in items:
                if item.marker:
                    markers[item.anchor][round(onset + item.delay, 6)].add(item.marker)
        stray = 0
        for anchor, times in markers.items():
            opened = None
            # Markers at one time are taken together, so that the order of rows cannot matter.
            for time, kinds in sorted(times.items()):
                if opened is not None:
                    self._closes[anchor, opened] = time
                elif len(kinds) == 2:
                    self._closes[anchor, time] = time
                    continue
                elif "offset" in kinds:
                    stray += 1
                opened = time if "onset" in kinds else None
        return stray

    def of_event(self, number: int, delay: float = 0) -> Extent:
        event = self._events[number]
        start = event.onset + delay
        if event.duration and (self._use_durations or event.is_run):
            extent = Extent(start, start + event.duration)
            self.durations_used.add(extent)
            return extent
        following = bisect_right(self._onsets, start + INSTANT)
        stop = self._onsets[following] if following < len(self._onsets) else max(self._length, start)
        return Extent(start, stop, min(start, event.onset))

    def of_items(self, number: int, items: tuple["HedElement", ...]) -> list[Extent]:
        """Return all the time of an event: that of its timed groups, or else its own."""
        timed = (self.of_group(number, item) for item in items if item.marker != "offset")
        return list(filter(None, timed)) or [self.of_event(number)]

    def of_group(self, number: int, item: "HedElement") -> Extent | None:
        """Return the extent that a group states, or None for one that is not timed."""
        start = self._events[number].onset + item.delay
        close = self._closes.get((item.anchor, round(start, 6))) if item.marker else None
        if item.duration is not None:
            stop = start + max(item.duration, 0)
            return Extent(start, stop if close is None else min(close, stop))
        if close is not None:
            return Extent(start, max(close, start))
        if item.marker:
            extent = Extent(start, max(self._length, start), start)
            self.never_closed[extent] = item.anchor
            return extent
        return self.of_event(number, item.delay) if item.delay else None

"""Finds the events of one recording that a HED query matches, and the time that each match covers."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from bidsdl.bids.events.recording_events import Events
from bidsdl.core.timeline import complement
from bidsdl.hed.annotator import HedElement, RecordingAnnotations
from bidsdl.selection.extents import Extents
from bidsdl.selection.moments import Moment, find_moments
from bidsdl.selection.query import Match, Place, Query
from bidsdl.selection.segments import WHOLE_RECORDING, Extent, Hit


class RecordingSearch:
    """Runs queries on the annotated events of one recording."""

    def __init__(self, events: Events, annotations: RecordingAnnotations, extents: Extents) -> None:
        self._moments = find_moments(events.events, annotations)
        self._recording_elements = annotations.whole_recording
        self._extents = extents

    def matches_recording(self, query: Query) -> bool:
        """Return whether the tags of the recording as a whole meet a query."""
        match = query.match(self._recording_elements, lambda element: None)
        return match is not None and match.by_tag

    def find(self, query: Query, by_event: bool) -> list[Hit]:
        """Return the hits of a query. A recording that matches as a whole is a single hit, unless `by_event` is set."""
        matches = [(moment, self._match(query, moment, moment.rows)) for moment in self._moments]
        hits = [hit for moment, match in matches if match for hit in self._hits(moment, match)]
        if not self.matches_recording(query):
            return hits
        if by_event:
            return hits or [Hit(None, (WHOLE_RECORDING,))]

        # Every event has the recording's tags, so one that does not match everywhere has a tag that the query negates.
        negated = [moment for moment, match in matches if not (match and match.everywhere)]
        excluded = [(each.start, each.stop) for moment in negated for each in self._negated_extents(query, moment)]
        remaining = tuple(Extent(*span) for span in complement(excluded, math.inf))
        # The other side of an `||` may select an event by its own tags, in time that a negation took away.
        placed = [(moment, Match(match.places)) for moment, match in matches if match and excluded]
        own_hits = [hit for moment, match in placed for hit in self._hits(moment, match)]
        return [Hit(None, remaining), *own_hits] if remaining else own_hits

    def _match(self, query: Query, moment: Moment, elements: Iterable[HedElement]) -> Match | None:
        return query.match((*elements, *self._recording_elements), partial(self._locate, moment))

    def _locate(self, moment: Moment, element: HedElement) -> list[Place] | None:
        if element in self._recording_elements:
            return None
        places = []
        for row in moment.rows[element]:
            timed = self._extents.group_extent(row, element)
            places.append(Place(row, timed or self._extents.event_extent(row, element.delay), timed is not None))
        return places

    def _hits(self, moment: Moment, match: Match) -> list[Hit]:
        """Return one hit for each row that has a part in a match."""
        by_row: dict[int, list[Extent]] = defaultdict(list)
        for place in match.places:
            by_row[place.row].append(place.extent)
        if match.everywhere:
            for row, delay in moment.delays.items():
                # A delayed group with a Duration lasts for that, not as long as the row that it is written in.
                delayed = [element for element, rows in moment.rows.items() if delay and row in rows]
                own = [
                    place.extent for each in delayed for place in self._locate(moment, each) or () if place.row == row
                ]
                by_row[row] += own or [self._extents.event_extent(row, delay)]
        return [Hit(row, tuple(dict.fromkeys(extents))) for row, extents in sorted(by_row.items())]

    def _negated_extents(self, query: Query, moment: Moment) -> list[Extent]:
        """Return the time of the elements that keep an event from matching: of all, if none does so alone."""
        alone = [each for each in moment.rows if not ((m := self._match(query, moment, [each])) and m.everywhere)]
        return [place.extent for element in alone or moment.rows for place in self._locate(moment, element) or ()]

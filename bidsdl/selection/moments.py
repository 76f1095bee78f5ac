"""Regroups the annotated rows of a table into the events that HED means by them.

Rows of one onset are one event, and a `Delay` group is an event of its own. Such an event is called a *moment* here.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from bidsdl.bids.events.recording_events import Event
from bidsdl.hed.annotator import HedElement, RecordingAnnotations


@dataclass(frozen=True)
class Moment:
    """One event, which may be written in several rows or as a part of one."""

    delays: dict[int, float]
    """The index of each row that has a part in the moment, with the time from that row's onset to the moment."""
    rows: dict[HedElement, list[int]]
    """Each element of the moment, with the rows that have it. The recording's own elements are not included."""


class _Part(NamedTuple):
    """The elements of one row that start at one time."""

    row: int
    delay: float
    elements: list[HedElement]


def find_moments(events: list[Event], annotations: RecordingAnnotations) -> list[Moment]:
    """Return the moments that a query can match."""
    by_time: dict[object, list[_Part]] = defaultdict(list)
    for index, (event, elements) in enumerate(zip(events, annotations.events, strict=True)):
        own = elements[: len(elements) - len(annotations.whole_recording)]
        by_delay: dict[float, list[HedElement]] = defaultdict(list)
        for element in own:
            if element.marker != "offset":
                by_delay[element.delay].append(element)
        # A row without tags is still an event, unless it is an amplifier's status. One that only ends spans is none.
        if not (by_delay or event.status) and (not own or annotations.whole_recording):
            by_delay[0] = []
        for delay, starting in by_delay.items():
            # A marked state is not the same event as whatever happens to coincide with its start.
            time = index if event.members and not delay else (event.table, round(event.onset + delay, 6))
            by_time[time].append(_Part(index, delay, starting))
    return [_make_moment(group) for parts in by_time.values() for group in _group_by_kind(parts)]


def _group_by_kind(parts: list[_Part]) -> list[list[_Part]]:
    """Keep apart simultaneous rows that name different kinds of event, such as a key press and a stimulus.

    A row without a tag under `Event` describes each of the others.
    """
    if len(parts) == 1:
        return [parts]
    kinds = [
        frozenset(tag.name for element in part.elements for tag in element.tags if tag.path[:1] == ("event",))
        for part in parts
    ]
    return [
        [part for part, kind in zip(parts, kinds, strict=True) if kind == wanted or not kind]
        for wanted in dict.fromkeys(filter(None, kinds))
    ] or [parts]


def _make_moment(parts: list[_Part]) -> Moment:
    rows: dict[HedElement, list[int]] = {}
    for part in parts:
        for element in part.elements:
            rows.setdefault(element, []).append(part.row)
    return Moment({part.row: part.delay for part in parts}, rows)

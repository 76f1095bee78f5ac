"""Turns the markers of a state into one event that lasts as long as the state, as `Join` and `Until` say."""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import Any

from bidsdl.bids.events.recording_events import Event, Events
from bidsdl.core import cells
from bidsdl.core.timeline import INSTANT, Timeline
from bidsdl.hed.annotation_files import get_hed
from bidsdl.hed.states import Join, parse_joins, parse_until


def join_markers(events: Events) -> Events:
    """Apply the `Join` and `Until` entries of the sidecar."""
    for column, entry in events.sidecar.items():
        if not (parse_joins(entry.get("join")) or parse_until(entry.get("until"))):
            continue
        by_table: dict[str, list[Event]] = defaultdict(list)
        for event in events.events:
            by_table[event.table].append(event)
        merged = [event for table in by_table.values() for event in _merge_table(table, column, entry, events.timeline)]
        events = replace(events, events=sorted(merged, key=lambda event: event.onset))
    return events


def _merge_table(events: list[Event], column: str, entry: dict[str, Any], timeline: Timeline) -> list[Event]:
    present = {event.cells[column] for event in events if column in event.cells}
    listed_joins = {value: join for join in parse_joins(entry.get("join")) or () for value in join.values}
    joins = {cell: join for cell in present if (join := cells.level(listed_joins, cell))}
    joins = _join_alternating(events, column, joins, entry.get("hed"))

    listed_ends = parse_until(entry.get("until")) or {}
    ends = {}
    for cell in present:
        if (values := cells.level(listed_ends, cell)) is not None:
            ends[cell] = {other for other in present if cells.level(dict.fromkeys(values, True), other)}

    result = [event for event in events if event.cells.get(column) not in joins.keys() | ends.keys()]
    result += _merge_runs(events, column, joins, ends, timeline)
    for cell in sorted(ends.keys() - joins.keys()):
        result += _merge_states(events, column, cell, ends[cell])
    return result


def _join_alternating(events: list[Event], column: str, joins: dict[str, Join], hed: Any) -> dict[str, Join]:
    """Combine the joins of values that have the same HED, if their markers alternate. They mark one state."""
    joins = dict(joins)
    markers = [(event.onset, event.cells[column]) for event in events if event.cells.get(column) in joins]
    last_seen: dict[str, float] = {}
    for (_, previous), (onset, cell) in pairwise([(0.0, ""), *markers]):
        resumes = onset - last_seen.get(cell, -math.inf) <= joins[cell].pause + INSTANT
        last_seen[cell] = onset
        if resumes and joins[previous] != joins[cell] and get_hed(hed, cell) == get_hed(hed, previous) != "":
            pair = joins[cell], joins[previous]
            both = Join(tuple(sorted(pair[0].values + pair[1].values)), max(join.pause for join in pair))
            joins = {value: both if join in pair else join for value, join in joins.items()}
    return joins


def _merge_runs(
    events: list[Event], column: str, joins: dict[str, Join], ends: dict[str, set[str]], timeline: Timeline
) -> list[Event]:
    """Return one event for each run of joined markers."""
    runs: list[list[Event]] = []
    limits: list[float] = []
    for event in events:
        cell = event.cells.get(column, "")
        is_open = bool(runs) and math.isinf(limits[-1])
        if is_open:
            previous = runs[-1][-1]
            if cell in ends.get(previous.cells[column], ()) and event.onset > runs[-1][0].onset:
                limits[-1] = event.onset
            elif (
                joins.get(cell) == joins[previous.cells[column]]
                and event.onset - previous.onset <= joins[cell].pause + INSTANT
                and timeline.stretch_at(previous.onset) == timeline.stretch_at(event.onset)
            ):
                runs[-1].append(event)
                continue
            elif cell in joins and event.onset > runs[-1][0].onset:
                limits[-1] = event.onset
        if cell in joins:
            runs.append([event])
            limits.append(math.inf)

    merged = []
    for run, limit in zip(runs, limits, strict=True):
        # The last marker lasts one typical period, unless the run's limit or a discontinuity comes first.
        join = joins[run[0].cells[column]]
        periods = [after.onset - before.onset for before, after in pairwise(run) if after.onset > before.onset]
        stop = min(run[-1].onset + (median(periods) if periods else join.pause), limit)
        if stretch := timeline.stretch_at(run[-1].onset):
            stop = min(stop, stretch[1])
        ranks = {value: rank for rank, value in enumerate(join.values)}
        name = min({event.cells[column] for event in run}, key=lambda cell: (cells.level(ranks, cell) or 0, cell))
        merged.append(_merge(run, stop, column, name))
    return merged


def _merge_states(events: list[Event], column: str, value: str, ends: set[str]) -> list[Event]:
    """Return one event from each marker of a value to the next marker that ends it, or to the recording's end."""
    merged = []
    markers: list[Event] = []
    # A marker that ends a state comes before one that starts it at the same time, whatever the order of the rows.
    for event in sorted(events, key=lambda event: (event.onset, event.cells.get(column) == value)):
        cell = event.cells.get(column)
        if markers and cell in ends:
            merged.append(_merge(markers, event.onset, column, value))
            markers = []
        if cell == value:
            markers.append(event)
    if markers:
        merged.append(_merge(markers, math.inf, column, value))
    return merged


def _merge(markers: list[Event], stop: float, column: str, value: str) -> Event:
    """Return one event for several markers. It keeps the cells that are equal in all of them."""
    first = markers[0]
    duration = stop - first.onset
    shared = {key: cell for key, cell in first.cells.items() if all(each.cells.get(key) == cell for each in markers)}
    row = shared | {column: value, "onset": first.cells["onset"], "duration": repr(duration)}
    if math.isinf(duration):
        del row["duration"]
    members = tuple(member for marker in markers for member in marker.members or (marker.cells,))
    return replace(first, duration=duration, cells=row, members=members, written=None)

"""Joins each run of repeated markers into one event that lasts as long as the run."""

from dataclasses import replace
from itertools import pairwise
from statistics import median

from bidsdl.bids.events import Event, Events
from bidsdl.core import cells
from bidsdl.core.timeline import INSTANT, Timeline


def join_markers(events: Events) -> Events:
    """Apply the sidecar's `Join` entries, which give the longest pause allowed within a run of each value."""
    for column, entry in events.sidecar.items():
        if isinstance(entry.get("join"), dict):
            events = replace(events, events=_join_column(events.events, column, entry["join"], events.timeline))
    return events


def _join_column(events: list[Event], column: str, max_pauses: dict[str, object], timeline: Timeline) -> list[Event]:
    def get_max_pause(event: Event) -> float | None:
        return cells.number(cells.level(max_pauses, event.cells.get(column, "")))

    def continues(previous: Event, event: Event, max_pause: float) -> bool:
        return (
            previous.cells[column] == event.cells[column]
            and event.onset - previous.onset <= max_pause + INSTANT
            and timeline.stretch_at(previous.onset) == timeline.stretch_at(event.onset)
        )

    result: list[Event] = []
    runs: list[list[Event]] = []
    for event in events:
        max_pause = get_max_pause(event)
        if max_pause is None:
            result.append(event)
        elif runs and continues(runs[-1][-1], event, max_pause):
            runs[-1].append(event)
        else:
            runs.append([event])

    for i, run in enumerate(runs):
        # The last marker lasts one typical period, unless the next run or a discontinuity comes first.
        periods = [after.onset - before.onset for before, after in pairwise(run) if after.onset > before.onset]
        period = median(periods) if periods else get_max_pause(run[0]) or 0
        stop = run[-1].onset + period
        if i + 1 < len(runs) and runs[i + 1][0].onset > run[0].onset:
            stop = min(stop, runs[i + 1][0].onset)
        if stretch := timeline.stretch_at(run[-1].onset):
            stop = min(stop, stretch[1])
        result.append(_merge_run(run, stop))
    return sorted(result, key=lambda event: event.onset)


def _merge_run(run: list[Event], stop: float) -> Event:
    """Return one event for a run. It keeps the cells that are equal in all of the run's markers."""
    first = run[0]
    duration = stop - first.onset
    shared = {key: cell for key, cell in first.cells.items() if all(event.cells.get(key) == cell for event in run)}
    timing = {"onset": first.cells["onset"], "duration": repr(duration)}
    return Event(first.onset, duration, shared | timing, is_run=True)

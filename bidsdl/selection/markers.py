"""Joins a run of repeated markers into one event that lasts as long as the run."""

from dataclasses import replace
from itertools import pairwise
from statistics import median

from bidsdl.bids.events import Event, Events
from bidsdl.core import cells
from bidsdl.core.timeline import INSTANT, Timeline


def join_markers(events: Events) -> Events:
    """Apply the `Join` entries of the sidecar, which give the longest pause within a run of each value."""
    for column, entry in events.sidecar.items():
        if isinstance(entry.get("join"), dict):
            events = replace(events, events=_join(events.events, column, entry["join"], events.timeline))
    return events


def _join(events: list[Event], column: str, pauses: dict[str, object], timeline: Timeline) -> list[Event]:
    others: list[Event] = []
    runs: list[list[Event]] = []
    for event in events:
        pause = cells.number(cells.level(pauses, event.cells.get(column, "")))
        if pause is None:
            others.append(event)
            continue
        last = runs[-1][-1] if runs else None
        if (
            last
            and last.cells[column] == event.cells[column]
            and event.onset - last.onset <= pause + INSTANT
            and timeline.stretch_at(last.onset) == timeline.stretch_at(event.onset)
        ):
            runs[-1].append(event)
        else:
            runs.append([event])

    for i, run in enumerate(runs):
        first, last = run[0], run[-1]
        # The last marker stands for as long as the others do, unless another state or a break comes first.
        periods = [after.onset - before.onset for before, after in pairwise(run) if after.onset > before.onset]
        period = median(periods) if periods else cells.number(cells.level(pauses, first.cells[column])) or 0
        following = [later[0].onset for later in runs[i + 1 : i + 2] if later[0].onset > first.onset]
        stretch = timeline.stretch_at(last.onset)
        duration = min([last.onset + period, *following, *(stretch[1:] if stretch else ())]) - first.onset
        shared = {key: cell for key, cell in first.cells.items() if all(e.cells.get(key) == cell for e in run)}
        timing = {"onset": first.cells["onset"], "duration": repr(duration)}
        others.append(Event(first.onset, duration, shared | timing, is_run=True))
    return sorted(others, key=lambda event: event.onset)

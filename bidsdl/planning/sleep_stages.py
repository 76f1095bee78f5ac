"""Labels epochs by their sleep stage, for the preset `sleep`."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import TypeVar

from bidsdl.bids.events.recording_events import Event
from bidsdl.core.hints import option
from bidsdl.errors import notify, warn
from bidsdl.hed.inference import sleep
from bidsdl.hed.inference.words import has_any, split_words, word_set
from bidsdl.selection.columns import Column, lookup_column
from bidsdl.selection.criteria import Selection
from bidsdl.selection.metadata import DatasetMetadata
from bidsdl.selection.no_match import NoMatchError

STAGE_QUERIES = tuple(zip(("W", "N1", "N2", "N3", "REM"), sleep.STAGES, strict=True))
"""The label and the query of each stage."""

_AUTOMATIC = word_set("ai auto automatic automated predicted prediction model")
_MARKER_SECONDS = 1.0
"""The longest duration of a mere marker. EEGLAB gives each marker one sample, which is often exported as 1."""
_MIN_REGULAR_FRACTION = 0.8

T = TypeVar("T")


def match_stages(
    metadata: DatasetMetadata, selection: Selection, match: Callable[[Selection], T]
) -> tuple[Selection, T]:
    """Complete a selection that names no classes, and return it with what `match` gives for it.

    The classes are the stages that the dataset's HED, or its own words, tell apart. Failing that, they are the codes
    in its column of stages, or else the tasks.
    """
    queries, columns = STAGE_QUERIES, _stage_columns(metadata)
    # Outside a column of stages, `Awake` alone does not show that sleep was scored.
    while any(columns or query != sleep.AWAKE for _, query in queries):
        try:
            # The selection lists every stage, so that a store can grow by a recording that has one more.
            return replace(selection, hed=STAGE_QUERIES), match(replace(selection, hed=queries))
        except NoMatchError as error:
            remaining = tuple((label, query) for label, query in queries if query not in error.queries)
            if remaining == queries:
                raise
            queries = remaining

    if columns:
        selection = replace(selection, label=columns[0].name)
        notify(f"Labeling epochs with the codes in {selection.label}, since nothing says which stage each of them is.")
    else:
        warn(f"No sleep stages were found, so the label is the task. Name their column with {option('label')}.")
    return selection, match(selection)


def with_stage_durations(metadata: DatasetMetadata, selection: Selection) -> DatasetMetadata:
    """Give a duration to stages that are scored at regular times but have none.

    Otherwise an arousal would cut its stage short, and the last stage would label the rest of the recording.
    """
    named = lookup_column(metadata.columns, selection.label) if selection.label else None
    keys = [column.key for column in [named, *_stage_columns(metadata)] if column and column.source == "event"]
    tables = dict(metadata.events)
    for name, table in tables.items():
        for key in dict.fromkeys(keys):
            tables[name] = table = replace(table, events=_with_durations(table.events, key))
    return replace(metadata, events=tables)


def _stage_columns(metadata: DatasetMetadata) -> list[Column]:
    """Return the event columns whose names say that they hold stages, with the automatic scores last."""
    columns = [
        each for each in metadata.columns if each.source == "event" and sleep.is_stage_column(split_words(each.name))
    ]
    return sorted(columns, key=lambda column: has_any(split_words(column.name), _AUTOMATIC))


def _with_durations(events: list[Event], key: str) -> list[Event]:
    scored = [number for number, event in enumerate(events) if key in event.cells]
    if len(scored) < 2 or any((events[number].duration or 0) > _MARKER_SECONDS for number in scored):
        return events
    gaps = [events[second].onset - events[first].onset for first, second in pairwise(scored)]
    period = median(gaps)
    if not period or sum(abs(gap - period) <= 0.01 * period for gap in gaps) < _MIN_REGULAR_FRACTION * len(gaps):
        return events
    durations = {number: min(gap or period, period) for number, gap in zip(scored, [*gaps, period], strict=True)}
    return [replace(event, duration=durations.get(number, event.duration)) for number, event in enumerate(events)]

"""Finds the columns of a dataset that are likely to hold its experimental conditions."""

import re
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from bidsdl.bids.events.recording_events import MARKER_COLUMNS
from bidsdl.selection.columns import Column
from bidsdl.selection.metadata import DatasetMetadata

_MAX_CLASSES = 40
_MAX_ITEMS = 200
_MAX_GROUPS = 8
_MIN_EVENTS_PER_VALUE = 2
_MIN_STAGE_SECONDS = 28

_STAGE_WORDS = {"stage", "stages", "staging", "hypnogram"}
_CONDITION_WORDS = {"condition", "conditions", "cond", "class", *_STAGE_WORDS}
_GROUP_WORDS = {"group", "groups", "diagnosis", "dx", "cohort", "condition", "treatment", "drug", "type"}
_COMPUTED_WORDS = {"ai", "auto", "automatic", "predicted"}
_BOOKKEEPING = re.compile(
    r"\b(block|run|session|subject|participant|sequence|seq|order|index|idx|id|nr|no|n|urevent|epoch|lag|dist|channel"
    r"|rt|response|resp|key|button|correct|accuracy|acc)\b|^trials?$"
    r"|(num|number|count|counter|time|latency|sample|onset|offset|duration|dur|file|filename|path)\b"
)
"""Matches the words of a column that counts or times the events, or that records what the subject pressed."""
_KIND_WORDS = {
    *("stimulus", "stimuli", "stim", "response", "resp", "trigger", "trig", "marker", "mark", "event", "code"),
    *("comment", "status", "sync", "syncstatus", "new", "segment", "boundary", "din", "keyboard", "ttl", "condition"),
    *("start", "begin", "end", "stop", "finish", "on", "off", "and", "trial", "block", "unknown", "empty"),
}
"""Words that say what kind of marker a value is, but not what happened."""
_TYPED_CODE = re.compile(r".*/\s*[A-Za-z]?\s*[0-9]*")
"""Matches a marker as MNE names those of BrainVision, such as `Stimulus/S  1` or `Out/A`."""


class Evidence(IntEnum):
    """Why an event column may hold the conditions, from the strongest reason to the weakest."""

    COLUMN_NAME = 0
    """The column is called `condition`, `stage` or the like."""
    NAMED_VALUES = 1
    """Its values are words, codes with a description, or the two values of a flag such as `funded`."""
    CODES = 2
    """Its values are bare trigger codes, and most recordings have them."""
    ITEMS = 3
    """It has many values, or codes that few recordings have."""


@dataclass(frozen=True)
class LabelColumn:
    """An event column that can serve as the label."""

    name: str
    evidence: Evidence
    values: dict[str, dict[str, Any]]
    """The entry of each value in the report of `inspect`."""
    where: tuple[str, ...] = ()
    """The condition that picks the stimuli, if the column has values for the responses too."""

    @property
    def holds_sleep_stages(self) -> bool:
        """Whether the column is named for stages, and its events last as long as the pages that a scorer reads."""
        seconds, events = (sum(entry[key] for entry in self.values.values()) for key in ("seconds", "events"))
        return not _STAGE_WORDS.isdisjoint(_words(self.name)) and seconds >= _MIN_STAGE_SECONDS * events


def rank_event_columns(metadata: DatasetMetadata, event_values: dict[str, dict[str, Any]]) -> list[LabelColumn]:
    """Return the event columns that may hold conditions, the most likely first.

    Args:
        metadata: The dataset's metadata.
        event_values: The values of each categorical event column, as `inspect` reports them.
    """
    columns = {column.name: column for column in metadata.columns if column.name in event_values}
    stimuli = _find_stimulus_marker(event_values)
    ranked = []
    for name, values in event_values.items():
        where: tuple[str, ...] = ()
        if stimuli and stimuli[0] != name:
            of_stimuli = _values_where(metadata, columns[name], columns[stimuli[0]], stimuli[1])
            if of_stimuli != values.keys():
                values = {value: entry for value, entry in values.items() if value in of_stimuli}
                where = ("=".join(stimuli),)
        evidence = _weigh(name, values, len(metadata.recordings))
        if evidence is not None:
            ranked.append(LabelColumn(name, evidence, values, where))
    return sorted(ranked, key=_preference)


def find_group_column(participant_columns: dict[str, dict[str, Any]]) -> str | None:
    """Return the column that divides the subjects into a few groups, such as patients and controls, or None."""
    groups = [
        name
        for name, entry in participant_columns.items()
        if _GROUP_WORDS.intersection(_words(name)) and 2 <= len(entry.get("values", ())) <= _MAX_GROUPS
    ]
    return min(groups, key=lambda name: len(_words(name)), default=None)


def _words(text: str) -> list[str]:
    """Split text at everything but letters, and where a capital follows a small letter."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())


def _find_stimulus_marker(event_values: dict[str, dict[str, Any]]) -> tuple[str, str] | None:
    """Return the column and the value that tell stimuli from responses, if a column does only that."""
    for name, values in event_values.items():
        spellings = {value.casefold(): value for value in values}
        if {"stimulus", "response"} <= spellings.keys():
            return name, spellings["stimulus"]
    return None


def _values_where(metadata: DatasetMetadata, column: Column, other: Column, value: str) -> set[str]:
    """Return the values that `column` has in the events whose `other` column has `value`."""
    rows = (event.cells for events in metadata.events.values() for event in events.events)
    return {row[column.key] for row in rows if row.get(other.key) == value and column.key in row}


def _classify(value: str, entry: dict[str, Any]) -> str:
    """Return whether a value is a `name` of what happened, a bare `code`, or only a `kind` of marker."""
    words = [word for word in _words(value) if len(word) > 1]
    if words and _KIND_WORDS.issuperset(words) and not re.search(r"[0-9/]", value):
        return "kind"
    is_code = _KIND_WORDS.issuperset(words) or _TYPED_CODE.fullmatch(value)
    return "code" if is_code and "description" not in entry else "name"


def _weigh(name: str, values: dict[str, dict[str, Any]], n_recordings: int) -> Evidence | None:
    words = _words(name)
    if _BOOKKEEPING.search(" ".join(words)):
        return None
    n_values: Counter[str] = Counter()
    n_events: Counter[str] = Counter()
    for value, entry in values.items():
        kind = _classify(value, entry)
        n_values[kind] += 1
        n_events[kind] += entry["events"]
    if n_values["name"] + n_values["code"] < 2 or n_events["kind"] > 2 * (n_events["name"] + n_events["code"]):
        return None
    if len(values) > _MAX_CLASSES:
        repeats = n_events.total() >= _MIN_EVENTS_PER_VALUE * len(values)
        return Evidence.ITEMS if repeats and len(values) <= _MAX_ITEMS else None

    if _CONDITION_WORDS.intersection(words):
        return Evidence.COLUMN_NAME
    is_flag = len(values) == 2 and name not in MARKER_COLUMNS and not _KIND_WORDS.issuperset(words)
    if is_flag or (n_values["name"] >= 2 and n_events["name"] >= n_events["code"]):
        return Evidence.NAMED_VALUES
    in_most_recordings = 3 * max(entry["recordings"] for entry in values.values()) >= 2 * n_recordings
    return Evidence.CODES if in_most_recordings else Evidence.ITEMS


def _preference(column: LabelColumn) -> tuple[int, bool, int]:
    """Among equals, prefer a scorer to a program, and the column that BIDS has for conditions to the others."""
    if column.name in ("trial_type", "event_type"):
        place = MARKER_COLUMNS.index(column.name) - len(MARKER_COLUMNS)
    elif column.name in MARKER_COLUMNS:
        # `value` is the usual place for codes, but a column that the authors added has the better words.
        place = 1 if column.evidence == Evidence.NAMED_VALUES else -1
    else:
        place = 0
    return column.evidence, bool(_COMPUTED_WORDS.intersection(_words(column.name))), place
